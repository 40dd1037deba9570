"""Dating a tree from its tips' dates by least squares: its root, outliers, signal and intervals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.dating import clock_fit
from jaxphylo.dating.applying import dated_taxa
from jaxphylo.dating.choice import Dating, Prior
from jaxphylo.dating.clock_fit import ClockFit, Dates, Weights, fit_clock
from jaxphylo.dating.contrasts import Levels
from jaxphylo.dating.settling import tip_ages
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import choose_seed
from jaxphylo.runtime.errors import InputError, listing, warn
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.rooted import node_depths, outgroup_branch, rooted_lengths, rooted_on
from jaxphylo.trees.tree import Tree, flatten, from_joins, on_host

_ROOTS_REFINED, _PLACES_ON_A_BRANCH = 4, 11
_ROUGH = 1e-3  # the tolerance of fits that are only compared
_FEWEST_FOR_TESTS = 10  # dated tips; with fewer, no test has any power
_OUTLIER_DEVIATIONS, _MOST_OUTLIERS = 4.0, 0.1
_PERMUTATIONS, _LEVEL = 199, 0.025
_RATE_SPREAD = 0.2  # of the branches' rates in a replicate, as in LSD2


class LeastSquares(NamedTuple):
    """What `least_squares` found. Without a clock signal, the first five are None."""

    tree: Tree | None
    """Rooted, with lengths in units of time."""
    clock_rate: float | None
    root_age: float | None
    clock_rate_interval: tuple[float, float] | None
    """It and the next are 95% intervals, and None if there were no replicates."""
    root_age_interval: tuple[float, float] | None
    outliers: list[str]
    """The tips whose dates were set aside, and estimated."""
    signal_p: float
    """The share of shuffled dates that show as much of a clock signal."""
    rooted: Tree
    """With the same root, and the lengths that were given."""
    given_ages: np.ndarray
    """Each tip's age, or the middle of its range; NaN where it is hardly known."""
    root_choice: str
    """How the root was found, in words."""
    objective: float
    seed: int

    @property
    def distances(self) -> np.ndarray:
        """Each tip's distance from the root, in changes for each site."""
        return node_depths(flatten(self.rooted))[0, : len(self.given_ages)]


def _arrays(tree: Tree) -> tuple[Levels, np.ndarray]:
    return Levels(np.asarray(tree.children)), rooted_lengths(flatten(tree))[0]


def _best_root(tree: Tree, dates: Dates, weights: Weights, branches: Sequence[int] = ()) -> Tree:
    """Fit the constrained clock along these branches, or along those that a scan ranks first."""
    if not len(branches):
        scan = clock_fit.scan_roots(
            *_arrays(tree), dates.typical[:, None], dates.are_close, weights
        )
        branches = np.argsort(scan.objective[:, 0], kind="stable")[:_ROOTS_REFINED].tolist()
    best, shares = (np.inf, 0, 0.0), np.linspace(0, 1, _PLACES_ON_A_BRANCH)
    for is_fine in (False, True):
        for branch in branches:
            levels, lengths = _arrays(rooted_on(tree, branch, 1.0))
            pair, columns = levels.children[-1], np.tile(lengths[:, None], len(shares))
            columns[pair] = np.outer(lengths[pair], shares) + np.outer(
                lengths[pair[::-1]], 1 - shares
            )
            found = fit_clock(levels, columns, dates, weights, _ROUGH).objective
            best = min(best, (found.min(), branch, shares[found.argmin()]))
        if not is_fine:
            branches, shares = [best[1]], np.clip(best[2] + (shares - 0.5) * 2 * shares[1], 0, 1)
    return rooted_on(tree, *best[1:])


def _outliers(tree: Tree, dates: Dates, weights: Weights, sites: float) -> list[int]:
    """Take out the tip that its neighbours contradict most, until none is left."""
    arrays, are_known, found = _arrays(tree), dates.are_close, list[int]()
    for _ in range(int(_MOST_OUTLIERS * are_known.sum())):
        sizes = np.abs(clock_fit.tip_surprises(*arrays, dates.typical, are_known, weights))
        # Sampling sets the least deviation. An uneven clock shows in the typical residual.
        deviation = max(sites**-0.5, 1.4826 * float(np.median(sizes[are_known])))
        if sizes[worst := int(np.argmax(sizes * are_known))] <= _OUTLIER_DEVIATIONS * deviation:
            break
        are_known[worst] = False
        found.append(worst)
    return found


def _signal_p(
    tree: Tree, dates: Dates, weights: Weights, seeks_root: bool, random: np.random.Generator
) -> float:
    """The date-randomisation test (Ramsden et al. 2009), with the root sought anew each time."""
    table, are_known = np.tile(dates.typical[:, None], 1 + _PERMUTATIONS), dates.are_close
    table[are_known, 1:] = random.permuted(table[are_known, 1:], axis=0)
    arguments = (*_arrays(tree), table, are_known, weights)
    if seeks_root:
        scan = clock_fit.scan_roots(*arguments)
        signals = scan.signal[scan.objective.argmin(axis=0), np.arange(table.shape[1])]
    else:
        signals = clock_fit.signal_at_root(*arguments)
    return float(np.mean(signals >= signals[0]))


def _intervals(
    levels: Levels,
    fit: ClockFit,
    dates: Dates,
    weights: Weights,
    sites: float,
    count: int,
    random: np.random.Generator,
) -> list[tuple[float, float]]:
    """Refit lengths that are simulated under the fit, and turn their errors around.

    Least squares favours branches that are short by chance, so its rate is too low. Percentiles of
    the replicates would double that bias; the basic bootstrap takes it out. An interval is then
    widened, if need be, to hold the estimate.
    """
    means = sites * fit.rate * (fit.dates[:-1] - fit.dates[levels.parents])
    spread = np.sqrt(np.log1p(_RATE_SPREAD**2))
    factors = random.lognormal(-(spread**2) / 2, spread, (len(means), count))
    others, found = (
        fit_clock(levels, random.poisson(means * factors) / sites, dates, weights, _ROUGH),
        [],
    )
    for own, replicates in ((fit.rate, others.rate), (-fit.dates[-1], -others.dates[-1])):
        errors = np.quantile(np.log(np.maximum(replicates / own, 1e-30)), [0.975, 0.025])
        low, high = (own * np.exp(-errors)).tolist()
        found.append((min(low, own.item()), max(high, own.item())))
    return found


def _dates_of(taxa: tuple[str, ...], tip_dates: Mapping[str, Prior]) -> Dates:
    index, dating = NameIndex(taxa), Dating(tip_dates=tip_dates)
    if others := [name for name in tip_dates if index.find(name) is None]:
        raise InputError(f"these have dates, but are not in the tree: {listing(others)}")
    ages = tip_ages(dated_taxa(taxa, dating, "the tree")[1], taxa)
    return Dates(*-np.array([(age.bounds[1], age.typical, age.bounds[0]) for age in ages], float).T)


def least_squares(
    tree: Tree,
    tip_dates: Mapping[str, Prior],
    sites: float,
    *,
    reroot: bool | None = None,
    outgroup: Sequence[str] = (),
    outliers: bool = True,
    replicates: int = defaults.DATE_REPLICATES,
    seed: int | None = None,
) -> LeastSquares:
    """Date a tree under a strict clock by least squares, as LSD2 does (To et al. 2016).

    The tree's lengths are changes for each of so many `sites`. `tip_dates` are ages or their
    ranges, as from `read_tip_dates`. The root is sought if the tree has none, or with `reroot`; an
    `outgroup` settles its branch. With `outliers`, dates that the tree contradicts are set aside.
    The intervals come from so many `replicates`. Dates with no clock signal give a warning, and
    no rate.

    >>> tree = jp.parse_trees("((a:0.03,b:0.01):0.01,(c:0.02,d:0.01):0.01);")[0]
    >>> found = jp.dating.least_squares(tree, {"a": 0, "b": 20, "c": 10, "d": 20}, 1000, seed=1)
    >>> round(found.clock_rate, 4), round(found.root_age)
    (0.001, 40)
    """
    if not isinstance(tree, Tree) or tree.shape or len(tree.taxa) < 3:
        raise InputError("`tree` must be one Tree of at least three taxa, such as trees[0]")
    tree, seed = on_host(tree), choose_seed(seed)
    if not ((tree.lengths >= 0) & (tree.lengths < np.inf)).all():
        raise InputError(
            "dating needs a length on every branch, and none negative; `fit` gives them"
        )
    if not sites > 0 or replicates < 0:
        raise InputError("the number of sites must be above 0, and that of replicates at least 0")
    is_rooted = not tree.collapsed[-1] and not (
        tree.children[-1].min() >= len(tree.taxa)
        and tree.collapsed[tree.children[-1].min() - len(tree.taxa)]
    )
    if reroot is False and (outgroup or not is_rooted):
        raise InputError(
            "an outgroup moves the root" if outgroup else "the tree has no root to keep"
        )
    seeks_root = not outgroup and (reroot or not is_rooted)
    dates, random = _dates_of(tree.taxa, tip_dates), np.random.default_rng(seed)
    given = np.where(dates.are_close, -dates.typical, np.nan)
    branches = [outgroup_branch(tree, outgroup)] if outgroup else []
    if np.isnan(tree.root_share):  # the root's branch is known, but not its place there
        tree = dataclasses.replace(tree, root_share=np.array(0.5))  # type: ignore[arg-type]
        branches = branches if seeks_root or outgroup else [int(tree.children[-1, 0])]
    weights = Weights.of(_arrays(tree)[1], sites)

    def with_root(dates: Dates) -> Tree:
        return _best_root(tree, dates, weights, branches) if seeks_root or branches else tree

    rooted = with_root(dates)
    if wrong := _outliers(rooted, dates, weights, sites) if outliers else []:
        rooted = with_root(dates := dates.without(wrong))
    levels, lengths = _arrays(rooted)
    fit = fit_clock(levels, lengths[:, None], dates, weights)
    p, names = (
        _signal_p(rooted, dates, weights, bool(seeks_root), random),
        [tree.taxa[tip] for tip in wrong],
    )
    choice = (
        "the best of all" if seeks_root else "at the outgroup" if outgroup else "the tree's own"
    )
    rest = (names, p, rooted, given, choice, float(fit.objective[0]), seed)
    known = dates.typical[dates.are_close]
    if cause := _lack_of_signal(known, float(fit.rate[0]), p):
        warn(f"the dates show no clock signal, so they give no rate and no ages: {cause}")
        return LeastSquares(None, None, None, None, None, *rest)
    if p > _LEVEL:
        warn(f"{len(known)} dated tips are too few to show that there is a clock signal")
    intervals: list = (
        _intervals(levels, fit, dates, weights, sites, replicates, random)
        if replicates
        else [None] * 2
    )
    if intervals[1]:  # the root is no younger than its oldest tip
        intervals[1] = (max(intervals[1][0], -float(dates.high.min())), intervals[1][1])
    durations = np.append(fit.dates[:-1, 0] - fit.dates[levels.parents, 0], 0)
    dated = from_joins(
        levels.children[None], durations[None], np.zeros((1, levels.tips - 1), bool), tree.taxa
    )[0]
    return LeastSquares(
        dated, float(fit.rate[0]), -float(fit.dates[-1, 0]), intervals[0], intervals[1], *rest
    )


def _lack_of_signal(known: np.ndarray, rate: float, p: float) -> str:
    if len(set(known.tolist())) < 2:
        return "no two tips have clearly different dates"
    if rate * np.ptp(known) < 1e-9:
        return "later tips lie no further from the root"
    if len(known) >= _FEWEST_FOR_TESTS and p > _LEVEL:
        return f"{p:.0%} of shuffled dates fit as well"
    return ""
