"""Profile parsimony (Faith & Trueman 2001): how rarely a tree fits a character so well."""

import functools
import itertools
import math

import numpy as np

_MOST_WORK = 3e7  # multiplications, for an exact count of more than two states
_TREES_PER_LEVEL = 200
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
    return np.where(left & right, left & right, left | right)


def _branch_sets(trees: np.ndarray, first: int) -> np.ndarray:
    """Return the Fitch set of the branch above each node. The trees hang from one more tip.

    A tree is a column, in prefix order: a tip is its state's bit, and an inner node 0.
    """
    size, columns = len(trees), np.arange(trees.shape[1])
    down, ends = np.pad(trees, ((0, 1), (0, 0))), np.full((size + 1, len(columns)), size)
    for node in reversed(range(size)):
        right, is_tip = ends[node + 1], trees[node] > 0
        down[node] = np.where(is_tip, trees[node], _fitch(down[node + 1], down[right, columns]))
        ends[node] = np.where(is_tip, node + 1, ends[right, columns])
    up = np.full_like(down, first)
    for node in range(size - 1):
        inner = np.flatnonzero(trees[node] == 0)
        right, above = ends[node + 1, inner], up[node, inner]
        up[node + 1, inner] = _fitch(above, down[right, inner])
        up[right, inner] = _fitch(above, down[node + 1, inner])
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
        lengths = (steps[None] + (_branch_sets(trees, first) & tip == 0)).T.ravel()
        size, chosen, weights = len(trees), [], []
        for level in np.unique(lengths):
            own = np.flatnonzero(lengths == level)
            top = logs[own // size].max()
            sums = np.cumsum(np.exp(logs[own // size] - top))
            points = (
                (np.arange(_TREES_PER_LEVEL) + random.random(_TREES_PER_LEVEL))
                / _TREES_PER_LEVEL
                * sums[-1]
            )
            chosen.append(own[np.searchsorted(sums, points)])
            weights.append(top + math.log(sums[-1] / _TREES_PER_LEVEL / size))
        kept, logs = np.concatenate(chosen), np.repeat(weights, _TREES_PER_LEVEL)
        (parents, places), steps = np.divmod(kept, size), lengths[kept]
        rows = np.arange(size + 2)[:, None]
        moved = trees[np.where(rows < places, rows, rows - 2).clip(0, size - 1), parents]
        trees = np.where(rows == places, 0, np.where(rows == places + 1, tip, moved)).astype(kind)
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
