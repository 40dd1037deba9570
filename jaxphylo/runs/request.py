"""What a user asks of a run, and the settings that follow from it."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.matrix import Matrix, fingerprint
from jaxphylo.dating import applying
from jaxphylo.dating.choice import Dating, Prior
from jaxphylo.dating.settling import settle
from jaxphylo.io.checkpoints import Archive, model_digest
from jaxphylo.io.samples import sample_paths
from jaxphylo.io.trees import stream_trees
from jaxphylo.mcmc.moves.schedule import AnyMove
from jaxphylo.models.distributions import age_prior
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.priors import BranchPrior, LogDensity, own_priors
from jaxphylo.models.priors import branch_prior as prior_named
from jaxphylo.models.sharing import sharing_of
from jaxphylo.posterior.site_classes import can_sample_classes
from jaxphylo.posterior.starting_trees import digest_of, fixed_joins, starting_edges
from jaxphylo.posterior.target import OwnPriors
from jaxphylo.runs import checkpoint
from jaxphylo.runs.parallel_chains import Arrangement
from jaxphylo.runs.settings import (
    DEFAULT_RUNS,
    READING_RULES,
    heating_is_tuned,
    layout,
)
from jaxphylo.runtime.control import (
    choose_seed,
)
from jaxphylo.runtime.errors import InputError, listing, option, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.constraints import (
    Constraints,
    ResolvedConstraints,
    find_outgroup,
    resolve_constraints,
)
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.tree import Tree

OWN = "custom"  # stands in the settings for a user's function, which cannot be stored


@dataclasses.dataclass(frozen=True)
class Request:
    """`run_mcmc`'s arguments. None is the checkpoint's value when resuming, else the default."""

    branch_prior: str | BranchPrior | LogDensity | None = None
    priors: OwnPriors | None = None
    moves: AnyMove | None = None
    extra_moves: Sequence[AnyMove] = ()
    chains: int | None = None
    temperatures: int | None = None
    runs: int | None = None
    generations: int | None = None
    sample_every: int | None = None
    seed: int | None = None
    prior_only: bool | None = None
    constraints: Constraints = ()
    outgroup: Sequence[str] = ()
    dating: Dating | None = None
    resume: bool = False
    force: bool = False
    start_tree: Tree | None = None
    split_error: float | None = None
    fixed_tree: Tree | None = None
    script: "Script | None" = None
    most_generations: int | None = None  # at which it stops even if it has not converged
    cycle_unit: int = 100  # as in `Context`
    is_one_of_many: bool = (
        False  # so its program is worth optimising, and it needs no summary files
    )


@dataclasses.dataclass(frozen=True)
class Script:
    """What a MrBayes file adds to a request."""

    commands: list[str]  # the model, as it was understood
    arrange: Arrangement
    most_generations: int | None
    summaries: Sequence["Sumt"]  # the first has the run's own prefix


class Sumt(NamedTuple):
    """How to summarize the trees. The verdict always drops a quarter, and keeps every taxon."""

    burn_in: float = 0.25
    threshold: float = 0.5
    without: tuple[str, ...] = ()


def _earlier_tip_dates(stored: Archive, prefix: str, given: Mapping[str, Prior]) -> Json:
    """Return the ages with which an earlier release began a run, and warn where ours differ."""
    taxa = next(iter(stream_trees(sample_paths(prefix, 0)[0], None, "ignore"))).taxa
    ages = dict.fromkeys(taxa, "fixed(0)") | stored.header["settings"]["dating"]["tip_dates"]
    index = NameIndex(taxa)
    now = {index.find(name): age_prior(age).spelling for name, age in given.items()}
    undated = age_prior(getattr(given, "unknown", 0)).spelling
    if changed := [name for tip, name in enumerate(taxa) if now.get(tip, undated) != ages[name]]:
        warn(
            f"{stored.path} was begun by an earlier release, with other dates for "
            f"{listing(changed)} than are read now. It carries on with those; to correct them, "
            "start afresh"
        )
    return ages


def with_dating(
    data: Matrix, model: AnyModel, request: Request, stored: Archive | None, prefix: str
) -> tuple[Matrix, AnyModel, Request]:
    """Constraints and the outgroup become clades of the dating."""
    if not (dating := request.dating):
        return data, model, request
    has_dated_samples = (
        stored and stored.header["file_sizes"] and stored.header["settings"].get("dating")
    )
    if (
        stored
        and has_dated_samples
        and checkpoint.is_of_earlier_rules(stored)
        and dating.tip_dates
        and not request.script
    ):
        ages = _earlier_tip_dates(stored, prefix, dating.tip_dates)
        dating = dataclasses.replace(dating, tip_dates=ages)
    if request.branch_prior is not None:
        raise InputError("a time tree has its own prior, so it takes no branch_prior")
    data, model, dating = applying.applied(
        data, model, dating, request.constraints, request.outgroup
    )
    return data, model, dataclasses.replace(request, dating=dating, constraints=(), outgroup=())


def given_starts(
    data: Matrix, request: Request, constraints: ResolvedConstraints = ()
) -> list[HalfEdges]:
    trees = request.start_tree if request.fixed_tree is None else request.fixed_tree
    return [] if trees is None else starting_edges(trees, data, constraints)


def fixed_joins_of(data: Matrix, request: Request) -> np.ndarray | None:
    if request.fixed_tree is None:
        return None
    if request.start_tree is not None:
        raise InputError(f"give {option('--fixed-tree')} or {option('--start-tree')}, not both")
    return fixed_joins(request.fixed_tree, data, bool(request.dating))


def asked_settings(data: Matrix, model: AnyModel, request: Request) -> Json:
    prior = request.branch_prior
    names = ("chains", "temperatures", "runs", "sample_every", "seed", "prior_only")
    outgroup = find_outgroup(data.taxa, request.outgroup)
    given = [request.constraints] if isinstance(request.constraints, Tree) else request.constraints
    clades = [*given, *[request.outgroup] * (1 < len(outgroup) < len(data.taxa) - 1)]
    constraints = resolve_constraints(data.taxa, clades)
    clocks = [part.role.clock for part in submodels(model)]
    joins = fixed_joins_of(data, request)
    return {name: getattr(request, name) for name in names} | {
        "fixed_tree": None if joins is None else hashlib.sha256(joins.tobytes()).hexdigest(),
        "dating": request.dating
        and settle(request.dating, data.taxa, clocks, own_priors(request.priors)).description,
        "commands": request.script and request.script.commands,
        "data": fingerprint(data),
        "model": model.spelling.upper(),
        "parameters": model_digest(model),
        "precision": jnp.dtype(jnp.result_type(float)).name,
        "branch_prior": OWN if callable(prior) else prior and prior_named(prior).spelling,
        "priors": sorted(request.priors or ()) or None,
        "moves": request.moves if isinstance(request.moves, str | None) else OWN,
        "constraints": [list(r.inside) for r in constraints if len(r.taxa) == len(data.taxa)]
        or None,
        "backbone": [list(map(list, r)) for r in constraints if len(r.taxa) < len(data.taxa)]
        or None,
        "outgroup": list(outgroup) or None,
        "extra_moves": len(request.extra_moves),
        "lengths": sharing_of(model),
        "starting_trees": digest_of(given_starts(data, request, constraints)),
    }


def may_sample_classes(data: Matrix, model: AnyModel, settings: Json) -> bool:
    is_plain = not (settings.get("dating") or settings["prior_only"])
    return is_plain and can_sample_classes(data, model)


def with_defaults(data: Matrix, model: AnyModel, asked: Json, is_scripted: bool) -> Json:
    defaults = {"branch_prior": prior_named().spelling, "moves": "default", "prior_only": False}
    settings = asked | {name: asked[name] or value for name, value in defaults.items()}
    rungs, chains = asked["temperatures"], asked["chains"]
    # Heating is for crossing between topologies, and a heated chain must sum over all classes.
    if not rungs and (asked["fixed_tree"] or may_sample_classes(data, model, settings)):
        rungs, chains = 1, chains or max(asked["runs"] or DEFAULT_RUNS, jax.device_count())
    shape = layout(chains, rungs, asked["runs"], settings["moves"] == "local", data)
    is_open = heating_is_tuned(
        *((None, None) if is_scripted else (asked["chains"], asked["temperatures"]))
    )
    return (
        settings
        | shape
        | READING_RULES
        | {"heating_is_tuned": is_open, "seed": choose_seed(asked["seed"])}
    )
