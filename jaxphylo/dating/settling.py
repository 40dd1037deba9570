"""Filling in a dating's defaults for some taxa, which gives its `TimeTreePrior`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.dating.choice import TAKEN_BY, Dating, Prior, shift_lists
from jaxphylo.dating.time_prior import (
    CALIBRATED,
    COALESCENTS,
    FORBIDDEN,
    PLAIN,
    RATES,
    DatedTree,
    TimeTreePrior,
    TimeTreeSettings,
)
from jaxphylo.models.columns import marked
from jaxphylo.models.distributions import Distribution, age_prior, flat, prior, signed_prior
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.priors import TREE, LogDensity
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.names import find_taxa
from jaxphylo.trees.time_tree import TimeTree

ANY_AGE = Distribution("any", (0, math.inf, *[0] * 7), 0)
_EPOCH_NAMES = ("net_speciation", "relative_extinction", "relative_fossilization")
_EPOCH_ARGUMENTS = ("diversification", "turnover", "fossilization")
_VAGUE = 2.3  # the spread of a log that may be ten times off
_GRID_POINTS, _GROWTH = 20, 5  # the second is the spread of the growth up to the oldest date
_TYPICAL_DEPTH = 0.1  # in expected changes


class Settled(NamedTuple):
    """A dating with its defaults filled in, for some taxa."""

    time_prior: TimeTreePrior
    ages: list[Distribution]  # as `TimeTreePrior.age_rows`
    values: list[Parameter]
    description: Json

    def dated(self, tree: TimeTree, given: Mapping[str, ArrayLike]) -> DatedTree:
        """Return a tree with these parameters. One that is not given has its typical value."""
        settings, nodes = self.time_prior.settings, 2 * self.time_prior.tips - 1
        if tree.ages.shape != (nodes,):
            raise InputError(f"the time tree has {tree.tips} tips, for {self.time_prior.tips} taxa")
        values = jnp.array([parameter.start for parameter in self.values], float)
        if settings.has_origin:  # its typical age may be below this tree's root
            root = tree.ages.max()
            above = jnp.minimum(1.5 * root, (root + self.time_prior.value_rows[-1, 1]) / 2)
            values = values.at[-1].set(jnp.where(values[-1] > root, values[-1], above))
        dates = settings.dated(tree, values, jnp.zeros((settings.relaxed_clocks, nodes)))
        usual = settings.parameters(dates)
        for name, value in given.items():
            if name not in usual or jnp.shape(value) not in ((), usual[name].shape):
                shapes = ", ".join(f"{name} {list(own.shape)}" for name, own in usual.items())
                raise InputError(f"parameters has a wrong {name!r}; this dating has {shapes}")
            values = values if name == RATES else values.at[settings.places(name)].set(value)
        has_rate = jnp.broadcast_to(dates.expected > 0, usual[RATES].shape)
        rates = jnp.where(has_rate, given.get(RATES, 1), 1)
        return settings.dated(tree, values, jnp.broadcast_to(jnp.log(rates), dates.logs.shape))


def _named(what: str, read: Callable[[Prior], Distribution], given: Prior) -> Distribution:
    try:
        return read(given)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def tip_ages(dating: Dating, taxa: tuple[str, ...]) -> list[Distribution]:
    ages = [age_prior(0)] * len(taxa)
    tips = find_taxa(taxa, dating.tip_dates, "the list of tip dates")
    if len(tips) < len(dating.tip_dates):
        raise InputError("the tip dates name a taxon twice")
    for tip, (name, given) in zip(tips, dating.tip_dates.items(), strict=True):
        ages[tip] = _named(f"the age of {shorten(name)}", age_prior, given)
    dated = [shorten(name) for name, age in zip(taxa, ages, strict=True) if age.bounds[1]]
    if dated and dating.tree_prior == "birth-death":
        raise InputError(f"birth-death is for extant tips, but these have dates: {listing(dated)}")
    if dating.diversified and len(dated) == len(taxa):
        raise InputError("diversified sampling needs extant tips")
    return ages


def _clades(
    dating: Dating, taxa: tuple[str, ...]
) -> tuple[np.ndarray, list[int], list[Distribution]]:
    sides, kinds, ages = np.zeros((len(taxa), len(dating.clades), 2), np.int32), [], []
    for i, clade in enumerate(dating.clades):
        what = f"clade {i + 1}"
        inside, free = (list(find_taxa(taxa, names, what)) for names in (clade.taxa, clade.free))
        sides[:, i, 1] = 1
        sides[inside, i, 0], sides[inside + free, i, 1] = 1, 0
        if len(inside) < 2 or (clade.forbidden and (clade.age is not None or free)):
            raise InputError(
                f"{what} needs at least two taxa, and a forbidden clade can have no age or free "
                "taxa"
            )
        is_dated = clade.age is not None
        kinds.append(FORBIDDEN if clade.forbidden else CALIBRATED if is_dated else PLAIN)
        ages.append(_named(what, age_prior, clade.age) if clade.age is not None else ANY_AGE)
    return sides, kinds, ages


def _check_nesting(taxa: tuple[str, ...], sides: np.ndarray, ages: Sequence[Distribution]) -> None:
    """Refuse clades that overlap, or that must be younger than something within them.

    `sides` are those of the clades that must occur. `ages` are the tips', theirs and the root's.
    """
    inside, outside = sides[..., 0].astype(float), sides[..., 1].astype(float)
    names = [f"clade {listing([taxa[tip] for tip in np.flatnonzero(own)], 4)}" for own in inside.T]
    beyond = inside.T @ outside > 0
    for one, other in np.argwhere((inside.T @ inside > 0) & beyond & beyond.T):
        raise InputError(f"{names[one]} and {names[other]} contradict each other")
    holders = np.pad(inside, ((0, 0), (0, 1)), constant_values=1)
    holds = np.concatenate([holders > 0, holders.T @ (1 - holders) == 0])
    low, high = np.array([age.bounds for age in ages]).T
    is_same = np.pad(holds[len(taxa) :].T, ((len(taxa), 0), (0, 0)))  # one node, named twice
    names, top = [*map(shorten, taxa), *names, "the root"], high[len(taxa) :]
    for one, other in np.argwhere(
        holds & np.where(is_same, low[:, None] > top, low[:, None] >= top)
    ):
        raise InputError(
            f"no tree was found that fits the ages: {names[one]} has an age of at least "
            f"{low[one]:g}, but {names[len(taxa) + other]}, which holds it, of at most "
            f"{top[other]:g}"
        )


def _warn_of_one_date(dating: Dating, tips: Sequence[Distribution], is_calibrated: bool) -> None:
    is_alike = len({age.row for age in tips}) == 1 and tips[0].is_fixed
    if dating.tip_dates and is_alike and not is_calibrated and dating.clock_rate is None:
        warn(
            "all tips have the same date, and one date cannot give a rate, so the ages will mean "
            f"nothing; add {option('--calibrate')}, {option('--root-age')} or "
            f"{option('--clock-rate')}"
        )


class _Values:
    """Declares the numbers that a dating estimates. `own` are a user's priors on them."""

    def __init__(self, dating: Dating, own: Mapping[str, LogDensity]) -> None:
        self.dating, self.own = dating, dict(own)
        self.parameters: list[Parameter] = []
        self.priors: list[Distribution] = []

    def add(self, argument: str, label: str, default: Prior, most: float = math.inf) -> int:
        """Declare one of `Dating`'s, which files call `label`.

        Return its place among the values.
        """
        given = getattr(self.dating, argument, None)
        read = {"origin": age_prior, "growth": signed_prior}.get(argument, prior)
        if isinstance(own := self.own.get(argument), Distribution):
            given, own = own, None
        found = _named(label, read, default if given is None else given)
        if argument == "growth":
            return self._add(Parameter(argument, found.typical, "real", own or found), found)
        may_be_zero = most == 1
        if found.bounds[1] > most or not (may_be_zero or found.typical) or found.typical >= most:
            wanted = "from 0 to below 1" if may_be_zero else "above 0"
            raise InputError(f"{label} must lie {wanted}, so it cannot be {found.spelling}")
        support = "unit_interval" if may_be_zero else "positive"
        parameter = Parameter(argument, found.typical, support, own or found, [label])
        return self._add(parameter, flat(most, found.typical) if own else found)

    def _add(self, parameter: Parameter, row: Distribution) -> int:
        self.parameters.append(parameter)
        self.priors.append(row)
        return len(self.priors) - 1

    def add_population(self, default: Prior, scale: float) -> tuple[float, ...]:
        """Declare a coalescent's parameters, and return the points of any skygrid."""
        dating = self.dating
        is_grid = dating.tree_prior == "skygrid"
        first = self.add("population", "popsize" + "_1" * is_grid, default)
        if dating.tree_prior == "exponential":
            if callable(self.own.get("growth")) and not isinstance(
                self.own["growth"], Distribution
            ):
                raise InputError("the prior on growth must be spelled, such as normal(0,1)")
            self.add("growth", "growth", f"normal(0,{_GROWTH / (scale or _TYPICAL_DEPTH):.2g})")
        if not is_grid:
            return ()
        if "population" in self.own or self.priors[first].is_fixed:
            raise InputError("a skygrid's first population needs a spelled prior, not a fixed one")
        if not (end := dating.grid_end or scale):
            raise InputError(f"without dates, a skygrid needs {option('--grid-end')}")
        points, start = dating.grid_points or _GRID_POINTS, self.priors[first].typical
        for number in range(2, points + 2):
            label, row = f"popsize_{number}", flat(math.inf, start)
            self._add(Parameter("population", start, labels=[label]), row)
        self.add("grid_precision", "grid_precision", "gamma(1,0.1)")
        return tuple(float(f"{end * (i + 1) / points:.6g}") for i in range(points))

    def add_own(self, parameter: Parameter) -> None:
        most = {"positive": math.inf, "unit_interval": 1}.get(parameter.support)
        is_taken = parameter.name in (
            RATES,
            TREE,
            *vars(self.dating).keys() - {"growth"},  # which is taken only where it is used
            *(p.name for p in self.parameters),
        )
        if most is None or parameter.shape or is_taken:
            raise InputError(
                f"the parameter {parameter.name!r} of a dating needs a name of its own, and is one "
                "number that is positive or in the unit interval"
            )
        default = parameter.log_prior or prior("uniform(0,1)" if most == 1 else "exp(1)")
        self.own.setdefault(parameter.name, default)
        self.add(parameter.name, parameter.columns[0], float(parameter.start), most)

    def add_epochs(self, scale: float) -> tuple[tuple, tuple]:
        """Return the ages of the shifts, and each epoch's places. Names count from the past."""
        dating = self.dating
        lists, places = shift_lists(dating), []
        defaults = (f"exp({scale / 3 or 10:.2g})", "beta(1,1)", "beta(1,1)")
        for kind in range(2 + (dating.tree_prior == "fossilized")):
            count, most = len(lists[kind]) + 1, 1 if kind else math.inf
            names = [_EPOCH_NAMES[kind] + f"_{i + 1}" * (count > 1) for i in range(count)]
            places.append(
                [self.add(_EPOCH_ARGUMENTS[kind], name, defaults[kind], most) for name in names]
            )
        shifts = sorted({float(age) for own in lists for age in own})
        epochs = tuple(
            tuple(
                own[sum(age > start for age in ages)]
                for own, ages in zip([*places, [0]], lists, strict=False)
            )
            for start in (0, *shifts)
        )
        return tuple(shifts), epochs


def settle(
    dating: Dating,
    taxa: tuple[str, ...],
    part_clocks: Sequence[int],
    own: Mapping[str, LogDensity] | None = None,
) -> Settled:
    """Fill in the defaults. `part_clocks` number each part's clock; `own` are a user's priors."""
    own = own or {}
    tips, (sides, kinds, clade_ages) = tip_ages(dating, taxa), _clades(dating, taxa)
    root = ANY_AGE if dating.root_age is None else _named("the root", age_prior, dating.root_age)
    kept = [i for i, kind in enumerate(kinds) if kind != FORBIDDEN]
    _check_nesting(taxa, sides[:, kept], [*tips, *(clade_ages[i] for i in kept), root])
    _warn_of_one_date(dating, tips, CALIBRATED in kinds or root is not ANY_AGE)
    # With no date at all, time is measured in expected changes, and the defaults are MrBayes'.
    scale = max(age.typical for age in (*tips, *clade_ages, root))
    if (
        root is ANY_AGE
        and dating.tree_prior not in COALESCENTS
        and dating.origin is None
        and TREE not in own
    ):
        oldest = max(age.bounds[0] for age in (*tips, *clade_ages))
        root = age_prior(f"offsetexp({oldest},{2 * scale:.3g})" if scale else "gamma(1,1)")

    def around(centre: float, otherwise: str) -> str:
        return f"lognormal({math.log(centre):.1f},{_VAGUE})" if scale else otherwise

    values, clocks = _Values(dating, own), max(part_clocks) + 1
    values.add("clock_rate", "clockrate", around(_TYPICAL_DEPTH / (scale or 1), "1"))
    for clock in range(clocks * (dating.clock != "strict")):
        name, parts = f"{dating.clock}var", np.flatnonzero(np.equal(part_clocks, clock))
        default = "exp(10)" if dating.clock == "igr" else "exp(1)"
        values.add("variance", marked(name, parts) if clocks > 1 else name, default)
    for parameter in dating.parameters:
        values.add_own(parameter)
    shifts, epochs = tuple[float, ...](), ()
    if dating.tree_prior in TAKEN_BY["turnover"]:
        shifts, epochs = values.add_epochs(scale)
    if dating.tree_prior in COALESCENTS:
        shifts = values.add_population(around(scale or 1, "gamma(1,10)"), scale)
    if dating.origin is not None:
        values.add("origin", "origin", "")

    priors, ages = values.priors, [*tips, *clade_ages, root]
    labels, arguments = zip(*((p.columns[0], p.name) for p in values.parameters), strict=True)
    functions = {name: own for name, own in values.own.items() if name in (*arguments, TREE)}
    for name in functions.keys() & {
        name for name in arguments if getattr(dating, name, None) is not None
    }:
        raise InputError(f"{name} has a prior in the dating, and another in priors")
    settings = TimeTreeSettings(
        *(dating.clock, clocks, dating.tree_prior, labels, arguments),
        tuple(i for i, own in enumerate(priors) if not own.is_fixed),
        *(float(dating.sampled), dating.diversified, float(dating.removal or not dating.ancestors)),
        *(not dating.ancestors, dating.origin is not None, dating.conditioned),
        *(float(dating.copies), shifts, epochs),
        any(age.bounds[1] for age in tips) or not dating.sampled,
    )
    tables: list = [
        *(np.array([own.row for own in each]) for each in (ages, priors)),
        sides,
        np.array(kinds, np.int32),
    ]
    in_jax = sorted(pair for pair in functions.items() if not isinstance(pair[1], Distribution))
    time_prior = TimeTreePrior(*tables, settings=settings, functions=tuple(in_jax))  # type: ignore[misc]
    clades = [
        {
            "taxa": [taxa[tip] for tip in np.flatnonzero(sides[:, i, 0])],
            "free": [taxa[tip] for tip in np.flatnonzero(~sides[:, i].any(axis=1))],
            "age": "forbidden" if kinds[i] == FORBIDDEN else age.spelling,
        }
        for i, age in enumerate(clade_ages)
    ]
    taken = (name for name, own in TAKEN_BY.items() if dating.tree_prior in own)
    walking = labels[settings.first_population + 1 : -1] if dating.tree_prior == "skygrid" else ()
    description = {
        "clock": dating.clock,
        "tree_prior": "custom" if TREE in own else dating.tree_prior,
        "priors": {"root_age": root.spelling}
        | {n: p.spelling for n, p in zip(labels, priors, strict=True) if n not in walking},
        "options": {
            n: getattr(dating, n) for n in taken if n in (*TimeTreeSettings._fields, "ancestors")
        }
        | ({"shifts": shift_lists(dating)} if dating.tree_prior == "fossilized" else {})
        | ({"grid_points": len(shifts), "grid_end": shifts[-1]} if walking else {}),
        "tip_dates": {n: a.spelling for n, a in zip(taxa, tips, strict=True) if a.bounds[1]},
        "clades": clades,
    }
    return Settled(time_prior, ages, values.parameters, description)


def _spell_option(name: str, value: object) -> str:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, list) and not any(value):
        value = "none"
    return f"{name}: {value}"


def spell_dating(description: Json) -> list[str]:
    options = ", ".join(_spell_option(*pair) for pair in description["options"].items())
    dates = [f"{name} {age}" for name, age in description["tip_dates"].items()]
    lines = [
        f"clock: {description['clock']}",
        f"tree prior: {description['tree_prior']}" + f" ({options})" * bool(options),
        *(f"  {name} ~ {spelling}" for name, spelling in description["priors"].items()),
        *[f"{len(dates)} tips are older than 0: {listing(dates, 4)}"] * bool(dates),
    ]
    for clade in description["clades"]:
        free = f" ({len(clade['free'])} taxa free)" * bool(clade["free"])
        lines.append(f"clade {listing(clade['taxa'], 4)}{free}: age {clade['age']}")
    return lines
