"""From `prset`, `constraint` and `calibrate` to the prior on trees."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxphylo.dating.choice import Clade, Dating
from jaxphylo.io.nexus_lists import set_key
from jaxphylo.io.tokens import whole_number
from jaxphylo.models.distributions import LengthsByKind, age_prior, prior
from jaxphylo.models.priors import branch_prior
from jaxphylo.mrbayes.options import Value
from jaxphylo.mrbayes.state import Constraint, State
from jaxphylo.runtime.errors import listing, option, shorten
from jaxphylo.runtime.types import Json
from jaxphylo.trees.constraints import Constraint as SplitConstraint
from jaxphylo.trees.constraints import resolve_constraints

_CLOCKS = {"strict": "strict", "tk02": "tk02", "bm": "tk02", "iln": "iln"}
_CLOCKS |= dict.fromkeys(("igr", "ibr", "wn"), "igr")
_TREE_PRIORS = {
    "uniform": "uniform",
    "birthdeath": "birth-death",
    "fossilization": "fossilized",
    "coalescence": "coalescent",
}
_COPIES = {"haploid": 1.0, "diploid": 2.0, "zlinked": 1.5}
_OF_ALL_PARTS = ("topology", "brlens")
_OF_PROCESS = ("speciationrate", "extinctionrate", "fossilizationrate", "popsize")


class TreePrior(NamedTuple):
    arguments: Json  # of a `Request`
    clocks: list[int]  # a label for each part
    lines: list[str]


def _constraints(state: State, taxa: tuple[str, ...]) -> Iterator[tuple[str, Constraint]]:
    """Yield those in force, without the taxa that were deleted."""
    value, defined = state.common("topologypr"), list(state.constraints)
    for given in value.arguments if value.name == "constraints" else ():
        names = [set_key(given)]
        if names[0] not in defined and (span := re.fullmatch(r"(\d+)(?:-(\d+))?", given)):
            last = int(span[2] or span[1])
            names = defined[int(span[1]) - 1 : last] if last <= len(defined) else []
        if not names or names[0] not in defined:
            raise value.error(f"there is no constraint {shorten(given)}")
        for name in names:
            kind, *sides = state.constraints[name]
            yield name, Constraint(kind, *([n for n in side if n in taxa] for side in sides))


def _lengths(value: Value) -> Any:
    counts = {"exponential": 1, "uniform": 2, "twoexp": 2}.get(value.detail, 4)
    numbers = value.numbers(counts) if value.detail == "uniform" else value.positive(counts)
    if value.detail in ("invgamdir", "twoexp") or numbers[2:] not in ((), (1, 1)):
        return LengthsByKind(value.detail, numbers)
    kind = value.detail.removesuffix("onential")
    return value.checked(lambda _: branch_prior(f"{kind}:{','.join(map(str, numbers[:2]))}"))


def _unrooted(state: State, taxa: tuple[str, ...], lengths: Value) -> TreePrior:
    rules, lines, topology = [], [f"unrooted; lengths ~ {lengths.text}"], state.common("topologypr")
    for name, (kind, *sides) in _constraints(state, taxa):
        if kind == "negative":
            state.lacks("negative constraints without a clock", topology)
        elif min(map(len, sides)) < 2:
            state.notes.append(f"constraint {name} holds in every unrooted tree")
        else:
            rules.append(SplitConstraint(*(tuple(map(taxa.index, side)) for side in sides)))
            lines.append(f"{kind} constraint {name}: {listing(sides[0], 4)}")
    if len({rule.taxa for rule in rules} - {frozenset(range(len(taxa)))}) > 1:
        state.lacks("partial constraints on different sets of taxa, without a clock", topology)
    else:
        topology.checked(lambda _: resolve_constraints(taxa, rules))
    if state.calibrations:
        state.notes.append("as in MrBayes, calibrations have no effect without a clock")
    outgroup = [state.outgroup] * (state.outgroup in taxa)
    arguments = {"branch_prior": _lengths(lengths), "constraints": rules, "outgroup": outgroup}
    return TreePrior(arguments, [0] * len(state.parts), lines)


def _shifts(value: Value) -> list[list[float]]:
    """`3: 250 100 60, 1: 150, 0` are those of fossilization, speciation and extinction."""
    lists: list[list[float]] = []
    for entry in " ".join(value.arguments).split(",") if value.arguments else ():
        count, _, ages = entry.partition(":")
        if whole_number(count.strip()) != len(ages.split()) or len(lists) == 3:
            raise value.error(
                "write the shifts as MrBayes 3.2.7a does, such as 2: 252 66; sampling in slices of "
                "time is not supported"
            )
        lists.append([value._replace(arguments=(age,)).positive(1)[0] for age in ages.split()])
    lists += [[]] * 3
    return [lists[1], lists[2], lists[0]]


def _process(state: State, tree_prior: str) -> Json:
    def of(name: str) -> Any:
        return state.common(name).checked(prior)

    if tree_prior == "coalescent":
        if (growth := state.common("growthpr")).name[:1].lower() != "f" or growth.numbers(1)[0]:
            state.lacks("a growing population", growth)
        return {"population": of("popsizepr"), "copies": _COPIES[state.common("ploidy").name]}
    if tree_prior == "uniform":
        return {}
    strategy, sampled = state.common("samplestrat"), state.common("sampleprob")
    if strategy.name == "cluster":
        state.lacks("cluster sampling", strategy)
    needs_extant = tree_prior != "fossilized" or strategy.name == "diversity"
    if sampled.numbers(1)[0] > 1 or (needs_extant and not sampled.numbers(1)[0]):
        raise sampled.error(f"it is a share {'above 0' if needs_extant else 'from 0'}, up to 1")
    given = {"diversification": of("speciationpr"), "turnover": of("extinctionpr")}
    given |= {"sampled": sampled.numbers(1)[0], "diversified": strategy.name == "diversity"}
    if tree_prior == "fossilized":
        given |= {"fossilization": of("fossilizationpr"), "shifts": _shifts(strategy)}
        given["ancestors"] = strategy.name != "fossiltip"
    return given


def _calibrated(state: State, taxa: tuple[str, ...], dating: Dating) -> Dating:
    ages = {name: value.checked(age_prior) for name, value in state.calibrations.items()}
    if state.common("nodeagepr").name != "calibrated" and ages:
        state.notes.append("as in MrBayes, calibrations have no effect until nodeagepr=calibrated")
        ages = {}
    tips = {name: ages.pop(set_key(name)) for name in taxa if set_key(name) in ages}
    clades, root = [], None if "root" in state.constraints else ages.pop("root", None)
    for name, (kind, inside, outside) in _constraints(state, taxa):
        age = ages.pop(name, None) if kind == "hard" else None
        if len(inside) == len(taxa) and kind == "hard":
            root = age or root
        elif len(inside) < 2:
            state.notes.append(f"constraint {name} has under two taxa, and is passed over")
        else:
            free = [taxon for taxon in taxa if taxon not in inside and taxon not in outside]
            clades.append(Clade(inside, age, free, kind == "negative"))
    if ages:
        cause = "are of no taxon or hard constraint in force"
        state.notes.append(f"as in MrBayes, these calibrations {cause}: {listing(list(ages))}")
    if not root and dating.tree_prior != "coalescent":
        root = state.common("treeagepr").checked(age_prior)
    return dataclasses.replace(dating, tip_dates=tips, clades=clades, root_age=root)


def _dated(state: State, taxa: tuple[str, ...], lengths: Value) -> TreePrior:
    model, parts = state.common("clockvarpr"), range(len(state.parts))
    if model.name not in _CLOCKS:
        state.lacks(f"the {model.name} clock", model)
    for parameter in _OF_PROCESS:
        if value := state.unlinking(parameter):
            state.lacks("a tree prior for each part", value)
    clock, tree_prior = _CLOCKS.get(model.name, "strict"), _TREE_PRIORS[lengths.detail]
    given, labels = _process(state, tree_prior), [0] * len(parts)
    if clock != "strict":
        labels = [state.link(f"{model.name}var", part) for part in parts]
        finer = {(labels[part], state.link(f"{model.name}branchrates", part)) for part in parts}
        if len(finer) > len(set(labels)) and (value := state.unlinking(f"{model.name}branchrates")):
            state.lacks(f"separate branch rates that share a {model.name}var", value)
        given["variance"] = state.common(f"{model.name}varpr").checked(prior)
    rate = state.common("clockratepr").checked(prior)
    dating = _calibrated(state, taxa, Dating(clock, tree_prior, clock_rate=rate, **given))
    if state.outgroup:
        state.notes.append("as in MrBayes, the outgroup does not root a clock tree")
    if tree_prior == "coalescent" and (dating.tip_dates or not rate.is_fixed):
        state.notes.append(
            "this is the coalescent of the tips' and nodes' ages. MrBayes 3.2.7a's leaves out tip "
            "dates and the Jacobian of the clock's rate, so its posterior will differ"
        )
    return TreePrior({"dating": dating}, labels, [])


def build_tree_prior(state: State, taxa: tuple[str, ...], has_tree: bool) -> TreePrior:
    """`has_tree` says that the topology is given apart from the file."""
    lengths, topology = state.common("brlenspr"), state.common("topologypr")
    if topology.name == "fixed" and not has_tree:
        state.lacks(
            f"a fixed topology, unless its tree is given by {option('--fixed-tree')}", topology
        )
    for value in (lengths, topology):
        if "speciestree" in value.name + value.detail:
            state.lacks("species trees", value)
            state.refuse_missing()
    for parameter in _OF_ALL_PARTS:
        if unlinking := state.unlinking(parameter):
            state.lacks("a tree or branch lengths for each part", unlinking)
    if (rates := state.common("generatepr")).name[:1].lower() != "f":
        state.lacks("rates of gene trees", rates)
    if "fixed" in (lengths.name, lengths.detail):
        state.lacks("fixed branch lengths", lengths)
        state.refuse_missing()
    return (_dated if lengths.name == "clock" else _unrooted)(state, taxa, lengths)
