"""A first time tree that keeps every clade and calibration, and is near a guide. On the host."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.dating.applying import dated_taxa
from jaxphylo.dating.choice import Dating
from jaxphylo.dating.clocks import INDEPENDENT
from jaxphylo.dating.fitted_starts import Fitted, StartFitter
from jaxphylo.dating.settling import Settled, settle
from jaxphylo.dating.time_prior import FORBIDDEN, DatedTree
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import is_concrete

_TRIES = 60
_APART = 1 + 1e-6  # the least ratio of two ages that float32 is sure to tell apart


def _walk(mate: list[int], start: int) -> tuple[list[int], list[int], dict[int, int]]:
    """Go depth first from an inner node's half-edge.

    Return the tips as they come, the depth at which each parts from the one before, in branches,
    and for every half-edge that is entered the one by which its parent was.
    """
    taxa = (len(mate) + 6) // 4
    first, tips, partings, parents = start - (start - taxa) % 3, [], [], {}
    waiting, least = [(mate[own], start, 0) for own in range(first, first + 3)], 0
    while waiting:
        entry, parent, depth = waiting.pop()
        parents[entry], least = parent, min(least, depth)
        if entry < taxa:
            tips.append(entry)
            partings.append(least)
            least = taxa
            continue
        first = entry - (entry - taxa) % 3
        waiting += [
            (mate[own], entry, depth + 1) for own in range(first, first + 3) if own != entry
        ]
    return tips, partings, parents


def _from_the_middle(mate: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return `_walk`'s tips and partings, from the middle of the tree's longest path."""
    path = [0]
    for _ in range(2):
        depths = {(start := mate[path[0]]): 0}
        for entry, parent in (parents := _walk(mate, start)[2]).items():
            depths[entry] = depths[parent] + 1
        path = [max(depths, key=depths.__getitem__)]
        while path[-1] != start:
            path.append(parents[path[-1]])
    tips, partings, _ = _walk(mate, path[max(len(path) // 2, 1)])
    return np.array(tips), np.array(partings, float)


def _from_the_root(joins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the like of `_walk`'s tips and partings for a rooted tree."""
    count, found = len(joins) + 1, []
    waiting = [(2 * count - 2, 0, 0)]
    while waiting:
        node, depth, parting = waiting.pop()
        if node < count:
            found.append((node, parting))
        else:
            one, other = joins[node - count].tolist()
            waiting += [(other, depth + 1, depth), (one, depth + 1, parting)]
    tips, partings = np.array(found).T
    return tips, partings.astype(float)


def _joins(order: np.ndarray, partings: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Aho et al. (1981): a clade stays together for as long as a taxon outside it is there.

    What the clades leave open follows a guide, given as `_walk`'s tips and partings.
    """
    from scipy.sparse import coo_array  # SciPy is slow to import, so only dating does
    from scipy.sparse.csgraph import connected_components

    count, joins = len(order), list[list[int]]()

    def build(places: np.ndarray) -> int:
        if len(tips := order[places]) == 1:
            return int(tips[0])
        rows, clades = np.nonzero(sides[tips][:, sides[tips, :, 1].any(axis=0), 0])
        size = len(tips) + sides.shape[1]
        links = coo_array((np.ones(len(rows)), (rows, len(tips) + clades)), (size, size))
        labels = connected_components(links, directed=False)[1][: len(tips)]
        ranked = np.argsort(labels, kind="stable")
        groups = np.split(places[ranked], np.flatnonzero(np.diff(labels[ranked])) + 1)
        if len(groups) == 1:
            raise InputError("the clades contradict each other")
        groups.sort(key=lambda own: own[len(own) // 2])
        middles, nodes = np.array([own[len(own) // 2] for own in groups]), list(map(build, groups))
        depths = np.minimum.reduceat(partings[: middles[-1] + 1], middles[:-1] + 1)
        ends = list(range(len(groups)))  # for either end of a run that is joined, its other end
        for gap in np.argsort(-depths, kind="stable").tolist():
            first, last = ends[gap], ends[gap + 1]
            joins.append([nodes[gap], nodes[gap + 1]])
            ends[first], ends[last] = last, first
            nodes[first] = nodes[last] = count + len(joins) - 1
        return nodes[0]

    build(np.arange(count))
    return np.array(joins, np.int32)


def _ages(
    settled: Settled, joins: np.ndarray, random: np.random.Generator, fitted: Fitted | None
) -> np.ndarray | None:
    """Return None if the topology allows none. A `fitted` age is kept wherever it is allowed."""
    tips, time_prior = len(joins) + 1, settled.time_prior
    counts, levels = list(time_prior.sides), [0] * tips
    for one, other in joins:
        counts.append(counts[one] + counts[other])
        levels.append(1 + max(levels[one], levels[other]))
    table = np.array(counts)
    tops = np.argmax(table[..., 0] == table[-1, :, 0], axis=0)
    if ((table[tops, np.arange(len(tops)), 1] == 0) == (time_prior.kinds == FORBIDDEN)).any():
        return None
    low, high, typical = np.zeros(len(table)), np.full(len(table), np.inf), np.zeros(len(table))
    for node, age in zip([*range(tips), *tops, -1], settled.ages, strict=True):
        low[node], high[node] = max(low[node], age.bounds[0]), min(high[node], age.bounds[1])
        typical[node] = max(typical[node], age.typical)
    if time_prior.settings.has_origin:
        high[-1] = min(high[-1], time_prior.value_rows[-1, 1])
    if (low > high).any():
        return None
    is_fixed = low == high
    for node, pair in enumerate(joins, tips):
        if low[pair].max() >= high[node]:
            return None
        low[node] = max(low[node], low[pair].max())
        typical[node] = max(typical[node], 1.1 * typical[pair].max())

    ages, shares = np.zeros(len(table)), random.uniform(0.3, 0.7, len(table))
    wanted = max(typical[-1], 1.2 * low[-1]) or 0.2 / settled.values[0].start
    ages[-1] = low[-1] + shares[-1] * min(2 * (wanted - low[-1]), high[-1] - low[-1])
    if fitted and low[-1] < fitted.ages[-1] < high[-1]:
        ages[-1] = fitted.ages[-1]
    for node in range(len(table) - 1, tips - 1, -1):
        for child in joins[node - tips]:
            room = min(ages[node], high[child]) - low[child]
            if child < tips:
                room = min(room, 2 * (typical[child] - low[child]))
            share = (levels[child] + shares[child]) / (levels[child] + 1)
            ages[child] = low[child] + room * share * (not is_fixed[child])
            if (
                fitted
                and low[child] * _APART < fitted.ages[child] < min(ages[node], high[child]) / _APART
            ):
                ages[child] = fitted.ages[child]
    return ages


def _topologies(
    settled: Settled,
    mate: np.ndarray | None,
    random: np.random.Generator,
    fitter: StartFitter | None,
) -> Iterator[np.ndarray]:
    """Yield joins that keep the clades. The guide's hold on them loosens as they go."""
    time_prior = settled.time_prior
    order, partings = random.permutation(count := time_prior.tips), np.zeros(count)
    if mate is not None:
        rooted = fitter.rooted(mate) if fitter else None
        order, partings = (
            _from_the_middle(mate.tolist()) if rooted is None else _from_the_root(rooted)
        )
    sides = np.asarray(time_prior.sides[:, time_prior.kinds != FORBIDDEN])
    for attempt in range(_TRIES):
        noise = random.random((2, count)) * 0.01 * 2 ** min(attempt, 30)
        yield _joins(order[np.argsort(np.arange(count) + noise[0])], partings + noise[1], sides)


def _values(
    settled: Settled, ages: np.ndarray, random: np.random.Generator, fitted: Fitted | None
) -> np.ndarray:
    """Return the parameters near their typical values, or those that a fitted tree suggests."""
    low, high = settled.time_prior.value_rows[:, :2].T
    typical = np.array([value.start for value in settled.values], float)
    room = np.minimum(typical - low, high - typical)
    values = typical + np.where(room < np.inf, room, 0) * random.uniform(-0.5, 0.5, len(room))
    if not fitted:
        return values
    order, settings = np.argsort(ages), settled.time_prior.settings
    lineages = np.where(order <= len(ages) // 2, 1, -1).cumsum()[:-1]
    size = (lineages * (lineages - 1) * np.diff(ages[order])).sum() / len(ages) / settings.copies
    suggested = {"clock_rate": fitted.rate, "population": size}
    wanted = np.array([suggested.get(name, np.nan) for name in settings.arguments])
    return np.where((low < wanted) & (wanted < high), wanted, values)


def first_dates(
    settled: Settled,
    mate: np.ndarray | None,
    random: np.random.Generator,
    fitter: StartFitter | None = None,
    fixed: np.ndarray | None = None,
) -> DatedTree:
    """Return a start with `fixed` joins, or else near the unrooted guide `mate`, or else random."""
    time_prior = settled.time_prior
    for joins in _topologies(settled, mate, random, fitter) if fixed is None else [fixed]:
        fitted = fitter.dated(joins, random) if fitter else None
        if (ages := _ages(settled, joins, random, fitted)) is not None:
            break
    else:
        raise InputError(
            ("no tree was found that fits" if fixed is None else "the fixed tree does not fit")
            + " the clades and the ages: each clade, and the root, must be allowed to be older "
            "than all that it holds"
        )
    values = _values(settled, ages, random, fitted)
    high = time_prior.value_rows[:, 1]
    if time_prior.settings.has_origin and values[-1] <= ages[-1]:
        values[-1] = min(1.5 * ages[-1], (ages[-1] + high[-1]) / 2)
    logs = np.zeros((time_prior.settings.relaxed_clocks, len(ages)))
    if time_prior.settings.clock in INDEPENDENT:
        durations = ages[len(joins) + 1 :, None] - ages[joins]
        logs[:, joins] = np.log(durations * values[0])
    return DatedTree(joins, ages, logs, values)  # type: ignore[arg-type]


def random_tree(key: Array, taxa: Sequence[str], dating: Dating) -> TimeTree:
    """Return a time tree that keeps the dating's clades, calibrations and tip dates.

    It is a place to start a chain, and no draw from the prior. Its tips are the `taxa`, and then
    any that only the tip dates name. It works under `jit` and `vmap`.

    >>> dating = jp.dating.Dating(tip_dates={"c": 2.0})
    >>> jp.dating.random_tree(jax.random.key(1), ["a", "b", "c"], dating).ages[:3].tolist()
    [0.0, 0.0, 2.0]
    """
    names, dating = dated_taxa(tuple(taxa), dating, "the taxa")
    settled, dtype = settle(dating, names, [0]), jnp.result_type(float)

    def draw(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dates = first_dates(settled, None, np.random.default_rng(np.asarray(words)))
        return np.asarray(dates.children), np.asarray(dates.ages, dtype)

    words = jax.random.bits(key, (4,), jnp.uint32)
    example = draw(np.asarray(words) if is_concrete(words) else np.zeros(4, np.uint32))
    if is_concrete(words):
        return TimeTree(*map(jnp.asarray, example))
    return TimeTree(*jax.pure_callback(draw, example, words, vmap_method="sequential"))
