"""From `lset`, `prset` and `unlink` to each part's model and priors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.alphabets import KINDS, PROTEIN, SEQUENCE_STATES, STANDARD
from jaxphylo.characters.matrix import Matrix, cells, count_states, state_flags
from jaxphylo.models.choice import used_characters
from jaxphylo.models.distributions import Dirichlet, prior
from jaxphylo.models.gamma import MOST_CATEGORIES
from jaxphylo.models.interpolation import LEAST_SHAPE, MOST_SHAPE
from jaxphylo.models.model import AnyModel, Model, PartitionedModel, Role
from jaxphylo.models.priors import PART_RATES
from jaxphylo.models.spelling import parse_model
from jaxphylo.models.tied_rates import TiedPrior
from jaxphylo.mrbayes.options import DEFAULTS, Value, in_full
from jaxphylo.mrbayes.state import State, meaning
from jaxphylo.patterns.prepared import layout_of
from jaxphylo.patterns.sites import unobservable_characters
from jaxphylo.runtime.errors import InputError, listing
from jaxphylo.runtime.types import Json

_PROTEINS = {"jones": "JTT", "blosum": "Blosum62", "equalin": "Poisson+FO", "gtr": ""}
_PROTEINS |= {n.lower(): n for n in ("Poisson", "Dayhoff", "mtREV", "mtMAM", "WAG", "rtREV")}
_PROTEINS |= {n.lower(): n for n in ("cpREV", "VT", "LG")}
_NUCLEOTIDES = {"1": "F81+FO", "2": "HKY+FO", "6": "GTR+FO", "mixed": "MIXED+FO"}
_CODINGS = {"all": "", "variable": "+ASC", "informative": "+ASC_INF"}
# By MrBayes' name for a parameter: ours, and its prior's option.
_PARAMETERS = {
    "tratio": ("rates", "tratiopr"),
    "revmat": ("rates", "revmatpr"),
    "revrate": ("rates", "revratepr"),
    "statefreq": ("frequencies", "statefreqpr"),
    "symdir": ("dirichlet_shape", "symdirihyperpr"),
    "shape": ("gamma_shape", "shapepr"),
    "sigma": ("log_variance", "shapepr"),
    "pinvar": ("invariable", "pinvarpr"),
}
_LINKED_AS = {"revrate": "revmat", "symdir": "statefreq", "sigma": "shape"}
_CATEGORIES = {"shape": "ngammacat", "sigma": "nlnormcat", "symdir": "nbetacat"}
_UNSUPPORTED_RATES = {"adgamma": "autocorrelated", "kmixture": "mixed"}


class _Part(NamedTuple):
    number: int  # MrBayes', from 0
    name: str
    characters: np.ndarray
    kind: str
    spelling: str
    priors: dict[str, Value]  # by MrBayes' name for the parameter


class Built(NamedTuple):
    model: AnyModel
    priors: Json
    numbers: list[int]  # MrBayes' for our parts, of which none is empty
    lines: list[str]


def _categories(state: State, part: int, name: str) -> int:
    if (count := state.get(part, _CATEGORIES[name])).whole(2) > MOST_CATEGORIES:
        state.lacks(f"more than {MOST_CATEGORIES} categories", count)
    return count.whole(2)


def _family(state: State, part: int, kind: str) -> tuple[str, list[str]]:
    """Return its spelling, and its parameters."""
    for option, feature in (("covarion", "covarion models"), ("parsmodel", "the parsimony model")):
        if (value := state.get(part, option)).name == "yes":
            state.lacks(feature, value)
    if kind == STANDARD:
        coding, spread = state.get(part, "coding"), state.get(part, "symdirihyperpr")
        if coding.name not in _CODINGS:
            state.lacks("codings other than all, variable and informative", coding)
        if spread.name == "fixed" and "infinity".startswith("".join(spread.arguments).lower()):
            return "MK" + _CODINGS.get(coding.name, ""), []
        count = _categories(state, part, "symdir")
        return f"MK+FDIR{count}{_CODINGS.get(coding.name, '')}", ["symdir"]
    if kind == PROTEIN:
        value = state.get(part, "aamodelpr")
        is_fixed, name = value.name == "fixed", "".join(value.arguments)
        if not (
            spelling := is_fixed and _PROTEINS[value.checked(lambda _: in_full(name, _PROTEINS))]
        ):
            state.lacks("GTR for proteins" if is_fixed else "averaging over protein models", value)
        return spelling or "Poisson", ["statefreq"] * (spelling or "").endswith("+FO")
    structure, nst = state.get(part, "nucmodel"), state.get(part, "nst")
    if structure.name != "4by4":
        state.lacks(f"MrBayes' {structure.name} models of DNA", structure)
    rates = {"2": ["tratio"], "6": ["revmat"], "mixed": ["revrate"]}.get(nst.name, [])
    return _NUCLEOTIDES.get(nst.name, "JC69"), [*rates, "statefreq"]


def _part(state: State, data: Matrix, number: int, name: str, characters: np.ndarray) -> _Part:
    if len(kinds := np.unique(data.kinds[characters])) > 1:
        raise InputError(f"part {number + 1} of the partition mixes data types")
    (spelling, parameters), rates = (
        _family(state, number, KINDS[kinds[0]]),
        state.get(number, "rates"),
    )
    if rates.name in _UNSUPPORTED_RATES:
        state.lacks(f"{_UNSUPPORTED_RATES[rates.name]} rates among sites", rates)
    if rates.name in ("propinv", "invgamma"):
        spelling, parameters = spelling + "+I", [*parameters, "pinvar"]
    if varied := {"gamma": "shape", "invgamma": "shape", "lnorm": "sigma"}.get(rates.name):
        spelling += f"+{'G' if varied == 'shape' else 'LN'}{_categories(state, number, varied)}"
        parameters = [*parameters, varied]
    priors = {name: state.get(number, _PARAMETERS[name][1]) for name in parameters}
    return _Part(number, name, characters, KINDS[kinds[0]], spelling, priors)


def _empirical(data: Matrix, parts: Sequence[_Part]) -> np.ndarray:
    """As in MrBayes, a cell that is ambiguous, missing or a gap counts evenly for its states."""
    columns = np.concatenate([part.characters for part in parts])
    masks, counts = np.unique(cells(data, columns), return_counts=True)
    allowed = state_flags(masks, range(len(SEQUENCE_STATES[parts[0].kind])))
    allowed |= ~allowed.any(axis=1, keepdims=True)
    return counts @ (allowed / allowed.sum(axis=1, keepdims=True)) / counts.sum()


def _size(name: str, part: _Part) -> int:
    return {"tratio": 2, "revmat": 6}.get(name) or len(SEQUENCE_STATES[part.kind])


def _dirichlet(state: State, name: str, part: _Part) -> tuple[float, ...]:
    """Return a Dirichlet prior's parameters. To MrBayes a single number is their sum."""
    value, size = part.priors[name], _size(name, part)
    if value == DEFAULTS[value.option] or "".join(value.arguments).lower()[:1] == "e":
        return (1.0,) * size
    numbers = value.positive(1, size)
    is_sum = len(numbers) == 1 and name != "tratio" and not state.as_earlier
    return tuple((np.resize(numbers, size) / (size if is_sum else 1)).tolist())


def _sharing_key(state: State, name: str, part: _Part) -> tuple | None:
    """Parts share a parameter if they are linked, and agree in data type and in its prior.

    For the shape of a distribution they must also agree in their number of categories.
    """
    if not (value := part.priors.get(name)):
        return None
    key = (part.kind, state.link(_LINKED_AS.get(name, name), part.number))
    if state.as_earlier:
        return *key, meaning(value)
    if name in _CATEGORIES:
        return *key, meaning(value), _categories(state, part.number, name)
    return *key, _dirichlet(state, name, part) if value.name in ("dirichlet", "beta") else meaning(
        value
    )


def _start_and_prior(
    state: State, data: Matrix, name: str, sharing: Sequence[_Part]
) -> tuple[Any, Any]:
    """The prior is None if the parameter is fixed."""
    value = sharing[0].priors[name]
    if name == "revrate":
        return np.ones(5), TiedPrior(*value.positive(1))
    if name in (*_CATEGORIES, "pinvar"):
        found = value.checked(prior)
        low, high = (0, 1) if name == "pinvar" else (LEAST_SHAPE, MOST_SHAPE)
        start = 1.0 if found.bounds[0] < 1 < found.bounds[1] else found.typical
        if not low <= start < high or (name == "pinvar" and found.bounds[1] > 1):
            raise value.error(f"it must lie from {low} to {high:g}")
        return start, None if found.is_fixed else found
    size, word = _size(name, sharing[0]), "".join(value.arguments).lower()
    if value.name != "fixed":
        weights = np.array(_dirichlet(state, name, sharing[0]))
        shares, found = weights / weights.sum(), Dirichlet(tuple(weights.tolist()))
    elif name == "tratio":
        return value.positive(1), None
    elif name == "statefreq" and word.isalpha():
        is_equal = value.checked(lambda _: in_full(word, ("equal", "empirical"))) == "equal"
        shares, found = np.full(size, 1 / size) if is_equal else _empirical(data, sharing), None
    else:
        shares, found = np.array(value.positive(size)) / sum(value.positive(size)), None
    return shares if name == "statefreq" else shares[:-1] / shares[-1], found


def _model(
    state: State, data: Matrix, parts: list[_Part], own: _Part, role: Role
) -> tuple[Model, list[str]]:
    model, lines = parse_model(own.spelling), []
    for name, value in own.priors.items():
        key, ours = _sharing_key(state, name, own), _PARAMETERS[name][0]
        sharing = [part for part in parts if _sharing_key(state, name, part) == key]
        start, density = _start_and_prior(state, data, name, sharing)
        model = model.replace(**{ours: jnp.asarray(np.asarray(start, float))})
        follows = density is not None and sharing[0] is not own
        if follows:
            leader = next(i for i, part in enumerate(parts) if part is sharing[0])
            role = role._replace(follows=(*role.follows, (ours, leader)))
        elif density is not None:
            role = role._replace(priors=(*role.priors, (ours, density)))
        if follows or density is None:
            model = dataclasses.replace(model, fixed=model.fixed | {ours})
        text = value.text
        if isinstance(density, Dirichlet) and not state.as_earlier:
            text = f"{value.name}({','.join(f'{weight:.6g}' for weight in density.weights)})"
        lines.append(f"{name} = part {sharing[0].number + 1}'s" if follows else f"{name} ~ {text}")
    return dataclasses.replace(model, role=role), lines


def _state_counts(data: Matrix, whole: Matrix, characters: np.ndarray) -> dict[int, int]:
    """MrBayes merges the characters that agree in the taxa left, and counts the first's states."""
    firsts: dict[tuple[bytes, bool], int] = {}
    counts = {
        i: firsts.setdefault((cells(data, i).tobytes(), bool(data.ordered[i])), int(count))
        for i, count in zip(characters.tolist(), count_states(whole, characters), strict=True)
    }
    shown = zip(counts.items(), count_states(data, characters), strict=True)
    return {i: count for (i, count), least in shown if count > least}


def matrix_in_use(state: State, data: Matrix, whole: Matrix) -> Matrix:
    """Return the characters as MrBayes counts them. `whole` still has the deleted taxa.

    A character keeps the states that deleted taxa showed. One that the coding rules out
    is dropped, and so has no weight in the mean of the parts' rates.
    """
    if state.as_earlier:
        return data
    standard = np.flatnonzero(data.kinds == KINDS.index(STANDARD))
    parts = [
        np.intersect1d(used_characters(data, tuple(m)), standard) for m in state.parts.values()
    ]
    counts = {i: n for own in parts for i, n in _state_counts(data, whole, own).items()}
    data = dataclasses.replace(data, state_counts=counts)
    varying = [i for i in range(len(parts)) if state.get(i, "ratepr").name != "fixed"]
    constant: list[int] = []
    for number in varying if len(varying) > 1 else ():
        coding = state.get(number, "coding").name if len(own := parts[number]) else "all"
        if term := _CODINGS.get(coding):
            (needs,) = layout_of(parse_model("MK" + term)).needs
            dropped = unobservable_characters(data, own, needs._replace(as_binary=True))
            if 0 < len(dropped) < len(own):
                kind = "constant" if coding == "variable" else "uninformative"
                numbers, constant = listing([str(i + 1) for i in dropped]), constant + dropped
                state.notes.append(
                    f"as in MrBayes, coding={coding} drops the {kind} character {numbers}"
                )
    return data.assume(excluded=[*np.flatnonzero(data.excluded), *constant])


def build_model(state: State, data: Matrix, clocks: Sequence[int]) -> Built:
    """`clocks` label the parts that share their branches' rates."""
    used = [used_characters(data, tuple(members)) for members in state.parts.values()]
    counts = np.bincount(np.concatenate(used), minlength=data.characters)
    if (wrong := np.flatnonzero(~data.excluded & (counts != 1))).size:
        raise InputError(
            f"character {wrong[0] + 1} is in {counts[wrong[0]]} parts of the partition"
        )
    named = enumerate(zip(state.parts, used, strict=True))
    parts = [_part(state, data, i, name, members) for i, (name, members) in named if len(members)]
    rates = [state.get(part.number, "ratepr") for part in parts]
    varying = [rate for rate in rates if rate.name != "fixed"]
    if varying and (value := state.unlinking("ratemultiplier")):
        state.lacks("several sets of the parts' rates", value)
    state.refuse_missing()
    if not parts:
        raise InputError("every character is excluded")

    models, lines = [], []
    labels = list(dict.fromkeys(clocks[part.number] for part in parts))
    for part, rate in zip(parts, rates, strict=True):
        varies, is_conditioned = rate.name != "fixed" and len(varying) > 1, "ASC" in part.spelling
        role = Role((), (), varies, labels.index(clocks[part.number]), is_conditioned)
        model, own = _model(state, data, parts, part, role)
        models.append(model)
        ordered = int(data.ordered[part.characters].sum())
        lines.append(
            f"part {part.number + 1}: {len(part.characters)} {part.kind} characters"
            f"{f', {ordered} ordered' * bool(ordered)}: {part.spelling}"
        )
        own += [f"rate ~ {rate.text}"] * varies + [f"clock {role.clock + 1}"] * (len(labels) > 1)
        lines += [f"  {'; '.join(own)}"] * bool(own)
    numbers = [part.number for part in parts]
    if len(models) == 1:
        return Built(models[0], {}, numbers, lines)
    weights = tuple(rate.positive(1)[0] if rate.arguments else 1.0 for rate in varying)
    priors = {PART_RATES: Dirichlet(weights)} if len(weights) > 1 and set(weights) != {1} else {}
    names, members = zip(*((p.name, tuple(p.characters.tolist())) for p in parts), strict=True)
    whole = PartitionedModel(tuple(models), jnp.asarray(np.ones(len(models))), names, members)
    return Built(whole, priors, numbers, lines)
