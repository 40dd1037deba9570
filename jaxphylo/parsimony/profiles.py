"""Profile parsimony (Faith & Trueman 2001): how rarely a tree fits a character so well."""

import functools
import itertools
import math

import numpy as np

_MOST_WORK = 1.5e8  # multiplications, for an exact count of more than two states
_TREES_PER_LEVEL = 100
_lgamma = np.vectorize(math.lgamma)


def _log_trees(tips: int) -> float:
    """The log of (2 tips - 5)!!, the number of unrooted binary trees."""
    return math.lgamma(2 * tips - 3) - math.lgamma(tips - 1) - (tips - 2) * math.log(2)


def _two_states(a: int, b: int) -> np.ndarray:
    """Carter et al. (1990)."""
    n, s = a + b, np.arange(1, min(a, b) + 1)
    forests = (
        _lgamma(2 * x - s) - _lgamma(x - s + 1) - _lgamma(s) - (x - s) * math.log(2) for x in (a, b)
    )
    others = np.array([_log_trees(n - steps + 2) for steps in s.tolist()])
    return _lgamma(s) + np.log(2 * n - 3 * s) + sum(forests) - others


def _by_recursion(counts: tuple[int, ...]) -> np.ndarray:
    """Maddison & Slatkin (1991): add up over the ways to part the tips at the root.

    A table holds rooted trees by Fitch set and steps, divided by the counts' factorials.
    """
    sets, most = np.arange(1 << len(counts)), sum(counts) - max(counts) + 1
    left, right = (x.ravel() for x in np.meshgrid(sets, sets, indexing="ij"))
    joined, apart = np.where(left & right, left & right, left | right), left & right == 0
    steps = apart[:, None, None] + np.add.outer(np.arange(most), np.arange(most))
    targets = joined[:, None, None] * 2 * most + steps
    targets = targets.reshape(len(sets), len(sets), most, most).swapaxes(1, 2).ravel()
    tables = np.zeros((*(count + 1 for count in counts), len(sets) * most))
    for own in np.ndindex(tables.shape[:-1]):
        if sum(own) == 1:
            tables[own][(1 << own.index(1)) * most] = 1
            continue
        parts = tables[tuple(slice(count + 1) for count in own)].reshape(-1, tables.shape[-1])
        pairs = np.bincount(targets, (parts.T @ parts[::-1]).ravel(), len(sets) * 2 * most)
        tables[own] = pairs.reshape(len(sets), -1)[:, :most].ravel() / 2
    trees = tables[counts].reshape(len(sets), most).sum(axis=0)[len(counts) - 1 :]
    return np.log(np.trim_zeros(trees, "b") / trees.sum())


def _fitch(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    both = left & right
    return both | (left | right) * (both == 0)


def _branch_sets(trees: np.ndarray, first: int) -> np.ndarray:
    """Return the Fitch set of the branch above each node. The trees hang from one more tip.

    A tree is a column, in prefix order: a tip is its state's bit, and an inner node 0.
    """
    (size, count), is_inner = trees.shape, trees == 0
    down = np.pad(trees, ((0, 1), (0, 0)))
    # Each subtree's end, as a flat index of the next cell in its column.
    ends = np.minimum(np.arange(1, size + 2), size)[:, None] * count + np.arange(count)
    for node in reversed(range(size)):
        right = ends[node + 1]
        down[node] |= _fitch(down[node + 1], down.take(right)) * is_inner[node]
        np.copyto(ends[node], ends.take(right), where=is_inner[node])
    up = np.full_like(down, first)
    for node in range(size - 1):
        right = np.where(is_inner[node], ends[node + 1], ends[-1])
        np.copyto(up[node + 1], _fitch(up[node], down.take(right)), where=is_inner[node])
        up.put(right, _fitch(up[node], down[node + 1]))
    return _fitch(down, up)[:-1]


def _by_sampling(counts: tuple[int, ...]) -> np.ndarray:
    """Add tips at every branch, and keep a weighted sample of the trees of each length.

    Unlike a sample of random trees, this reaches the shortest, which are too rare ever to be drawn.
    """
    random, kind = np.random.default_rng(0), np.min_scalar_type((1 << len(counts)) - 1)
    shares = [((i + 0.5) / count, 1 << s) for s, count in enumerate(counts) for i in range(count)]
    first, second, *others = (tip for _, tip in sorted(shares))
    trees, steps, logs = (
        np.full((1, 1), second, kind),
        np.array([int(first != second)]),
        np.zeros(1),
    )
    for tip in others:
        size, is_free = len(trees), _branch_sets(trees, first) & tip != 0
        # A tree has two kinds of offspring: those with no more steps, and those with one more.
        ways = np.append(free := is_free.sum(axis=0), size - free)
        lengths, weights = np.append(steps, steps + 1), np.tile(logs, 2)
        chosen, totals = [], []
        for level in np.unique(lengths[ways > 0]):
            own = np.flatnonzero((lengths == level) & (ways > 0))
            sums = np.cumsum(ways[own] * np.exp(weights[own] - weights[own].max()))
            points = (np.arange(_TREES_PER_LEVEL) + random.random()) / _TREES_PER_LEVEL
            chosen.append(own[np.searchsorted(sums, points * sums[-1])])
            totals.append(weights[own].max() + math.log(sums[-1] / _TREES_PER_LEVEL / size))
        kept, logs = np.concatenate(chosen), np.repeat(totals, _TREES_PER_LEVEL)
        (costs, parents), steps = np.divmod(kept, len(steps)), lengths[kept]
        ranks = (is_free[:, parents] != (costs > 0)).cumsum(axis=0, dtype=np.int16)
        places = (ranks <= random.integers(ways[kept]).astype(np.int16)).sum(axis=0)
        rows, old = np.arange(size + 2)[:, None], np.pad(trees[:, parents], ((2, 2), (0, 0)))
        trees = np.where(rows < places, old[2:], old[:-2])
        trees[places, np.arange(len(kept))], trees[places + 1, np.arange(len(kept))] = 0, tip
    levels = range(len(counts) - 1, steps.max() + 1)
    return np.array([np.logaddexp.reduce(logs[steps == s], initial=-np.inf) for s in levels])


def is_exact(counts: tuple[int, ...]) -> bool:
    cells = (1 << len(counts)) * (sum(counts) - max(counts, default=0) + 1)
    tables = math.prod(count + 1 for count in counts)
    pairs = math.prod((count + 1) * (count + 2) / 2 for count in counts)
    return len(counts) <= 2 or (tables + pairs / 50) * cells**2 <= _MOST_WORK


@functools.cache
def log_shares(counts: tuple[int, ...]) -> np.ndarray:
    """Return the log share of the trees with each number of steps, from the least.

    `counts` are the tips in each state, at least two of each.
    """
    if len(counts) <= 2:
        return _two_states(*counts) if len(counts) == 2 else np.zeros(1)
    return _by_recursion(counts) if is_exact(counts) else _by_sampling(counts)


def lost_bits(counts: tuple[int, ...], most_steps: int) -> np.ndarray:
    """Return the cost of 0 steps and up: the information lost against a perfect fit."""
    at_most = np.array(list(itertools.accumulate(log_shares(counts), np.logaddexp)))
    at_most = np.maximum(at_most, at_most[np.isfinite(at_most)][0])
    extra = np.clip(np.arange(most_steps + 1) - max(len(counts) - 1, 0), 0, len(at_most) - 1)
    return (at_most[extra] - at_most[0]) / math.log(2)
