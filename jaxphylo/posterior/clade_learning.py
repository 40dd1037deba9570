"""What burn-in teaches about clades: how each divides, and how long the branches there are."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.posterior.clade_table import SUBSPLITS, CladeTable, bucket_of, empty_table, tip_keys
from jaxphylo.posterior.history import History
from jaxphylo.trees.splits import fold_up

_COLDNESS = 3  # a tree counts by this power of its chain's beta
_FLATTENING = 0.75  # rare subsplits get more than their share, so that they are tried
_PRIOR_TREES = 2  # how many trees' worth a subsplit borrows from what holds for its clades overall
_UNAIMED = 1e-3  # the weight of a jump that moves none of the aimed splits
Worth = Callable[[History, np.ndarray, np.ndarray], np.ndarray]
"""What each change of a subsplit is worth to the aimed move, as `SplitWeights.between_subsplits`
gives it.
"""


def _gammas(
    lengths: np.ndarray, betas: np.ndarray, clades: np.ndarray, subsplits: np.ndarray
) -> np.ndarray:
    """Fit gamma distributions to lengths [sightings, 3], by their clades and their subsplits.

    A branch with k changes in n sites has a gamma of shape k beta + 1 and rate n beta. So heating
    adds (1 / beta - 1) / n to the mean, which is taken off again here.
    """
    betas = np.broadcast_to(betas[:, None], lengths.shape).ravel()
    lengths, clades, weights = lengths.ravel(), clades.ravel(), betas**_COLDNESS

    def average(
        groups: np.ndarray, values: np.ndarray, prior: ArrayLike = 0.0, strength: float = 0
    ) -> np.ndarray:
        sums = np.bincount(groups, weights * values) + strength * prior
        return sums / np.maximum(np.bincount(groups, weights) + strength, 1e-300)

    means, counts = average(clades, lengths)[clades], np.bincount(clades)[clades]
    spreads = betas * (lengths - means) ** 2 / means * counts / np.maximum(counts - 1, 1)
    typical = max(np.average(spreads, weights=weights * (counts > 1) + 1e-300), 1e-12)
    scales = average(clades, spreads, typical, 4 * _PRIOR_TREES)
    cooled = lengths - scales[clades] * (1 / betas - 1)
    branches = (3 * subsplits[:, None] + np.arange(3)).ravel()
    clade_of = np.zeros(branches.max() + 1, int)
    clade_of[branches] = clades
    fitted = average(branches, cooled, average(clades, cooled)[clade_of], _PRIOR_TREES)
    return np.stack([np.maximum(fitted, scales[clade_of]), scales[clade_of]], axis=-1).reshape(
        -1, 3, 2
    )


def _ranks(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each item's place within its group, the heaviest first."""
    order = np.lexsort((-weights, groups))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def subsplits_of(children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes [trees, subsplits, 3] of each subsplit's halves and top, and their keys."""
    taxa, trees = children.shape[1] + 1, np.arange(len(children))[:, None, None]
    words, pairs = fold_up(children, tip_keys(taxa)[:, :2], np.add), children[:, :-1]
    order = np.argsort(words[trees, pairs, 0], axis=-1, kind="stable")
    own = np.broadcast_to(taxa + np.arange(taxa - 2), pairs.shape[:2])
    nodes = np.dstack([np.take_along_axis(pairs, order, -1), own])
    return nodes, np.ascontiguousarray(words[trees, nodes])


def learn(
    history: History, worth: Worth | None = None, by_bucket: bool = True, room: int = 0
) -> CladeTable:
    """A move finds subsplits `by_bucket`, so of two that share one, the rarer is left out.

    The table has the size of one for `room` taxa, if that is more.
    """
    count, taxa = len(history.betas), history.children.shape[1] + 1
    table = empty_table(max(taxa, room))
    if not count:
        return table
    trees = np.arange(count)[:, None, None]
    nodes, keys = subsplits_of(history.children)
    pairs, keys = nodes[..., :2], keys.reshape(-1, 3, 2)
    clades = np.unique(keys.view(np.uint64).ravel(), return_inverse=True)[1].reshape(-1, 3)
    _, first, subsplits = np.unique(clades[:, 2] * clades.size + clades[:, 0], True, True)
    betas = np.repeat(history.betas, taxa - 2)
    # The top node's branch is the first taxon's.
    gammas = _gammas(
        history.lengths[trees, nodes % (2 * taxa - 3)].reshape(-1, 3).astype(float),
        betas,
        clades,
        subsplits,
    )

    weights, halves, clades = (
        np.bincount(subsplits, betas**_COLDNESS),
        keys[first, :2],
        clades[first],
    )
    buckets = bucket_of(halves, len(table.buckets))
    usable = (_ranks(clades[:, 2], weights) < SUBSPLITS) & (
        (_ranks(buckets, weights) == 0) | (not by_bucket)
    )
    kept = np.argsort(-weights * usable, kind="stable")[: min(usable.sum(), len(table.firsts))]
    kept = kept[np.argsort(clades[kept, 2], kind="stable")]
    rows, row_of = np.arange(len(kept)), np.full(len(weights), -1)
    row_of[kept] = table.buckets[buckets[kept]] = rows
    table.halves[rows], table.gammas[rows] = halves[kept], gammas[kept]

    first_of = np.full(clades.max() + 1, -1)
    first_of[clades[kept, 2]] = np.searchsorted(clades[kept, 2], clades[kept, 2])
    firsts, below = first_of[clades[kept, 2]], first_of[clades[kept, :2]]
    table.firsts[rows], table.below[rows] = firsts, below
    siblings = firsts[:, None] + np.arange(SUBSPLITS)
    siblings[np.pad(firsts, (0, SUBSPLITS), constant_values=-1)[siblings] != firsts[:, None]] = -1
    chances = _normalise(weights[kept][siblings] ** _FLATTENING * (siblings >= 0))

    sampled_rows = row_of[subsplits].reshape(count, -1)
    lower = np.pad(sampled_rows, ((0, 0), (taxa, 0)), constant_values=-1)[trees, pairs]
    tree, join, side = np.nonzero((lower >= 0) & (sampled_rows[..., None] >= 0))
    lower = lower[tree, join, side]
    edges = (2 * sampled_rows[tree, join] + side) * SUBSPLITS + lower - firsts[lower]
    pairings = np.bincount(edges, history.betas[tree] ** _COLDNESS, len(rows) * 2 * SUBSPLITS)
    overall = _PRIOR_TREES * chances[below] * (below >= 0)[..., None]
    table.following[rows] = _normalise(pairings.reshape(-1, 2, SUBSPLITS) ** _FLATTENING + overall)

    plain = chances * (siblings != rows[:, None])
    table.odds[:, rows] = (
        plain,
        plain * (_UNAIMED + (worth(history, sampled_rows, siblings) if worth else 0)),
    )
    table.weights[:] = table.odds.sum(axis=2)
    return table


def _normalise(odds: np.ndarray) -> np.ndarray:
    odds /= np.maximum(odds.sum(axis=-1, keepdims=True), 1e-30)
    return odds
