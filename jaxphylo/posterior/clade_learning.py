"""What burn-in teaches about clades: how each divides, and how long the branches there are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxphylo.posterior.clade_table import FORKS, CladeTable, bucket_of, empty_table, tip_keys
from jaxphylo.posterior.history import Seen
from jaxphylo.trees.splits import fold_up

_COLDNESS = 3  # a tree counts by this power of its chain's beta
_FLATTENING = 0.75  # rare forks get more than their share, so that they are tried
_PRIOR_TREES = 2  # how many trees' worth a fork borrows from what holds for its clades overall
_UNAIMED = 1e-3  # the weight of a jump that moves none of the aimed splits
Worth = Callable[[Seen, np.ndarray, np.ndarray], np.ndarray]
"""What each change of a fork is worth to the aimed move, as `Aim.between_forks` gives it."""


def _laws(
    lengths: np.ndarray, betas: np.ndarray, clades: np.ndarray, forks: np.ndarray
) -> np.ndarray:
    """Fit gamma laws to [sightings, 3] lengths, given each branch's clade and each sighting's fork.

    A branch with k changes in n sites has a gamma of shape k beta + 1 and rate n beta. So heating
    adds (1 / beta - 1) / n to the mean, which is taken off again here.
    """
    betas = np.broadcast_to(betas[:, None], lengths.shape).ravel()
    lengths, clades, weights = lengths.ravel(), clades.ravel(), betas**_COLDNESS

    def average(
        groups: np.ndarray, values: np.ndarray, prior: Any = 0.0, strength: float = 0
    ) -> np.ndarray:
        sums = np.bincount(groups, weights * values) + strength * prior
        return sums / np.maximum(np.bincount(groups, weights) + strength, 1e-300)

    means, counts = average(clades, lengths)[clades], np.bincount(clades)[clades]
    spreads = betas * (lengths - means) ** 2 / means * counts / np.maximum(counts - 1, 1)
    typical = max(np.average(spreads, weights=weights * (counts > 1) + 1e-300), 1e-12)
    scales = average(clades, spreads, typical, 4 * _PRIOR_TREES)
    cooled = lengths - scales[clades] * (1 / betas - 1)
    branches = (3 * forks[:, None] + np.arange(3)).ravel()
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


def forks_of(children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes [trees, forks, 3] of each fork's halves and of itself, and their keys."""
    taxa, trees = children.shape[1] + 1, np.arange(len(children))[:, None, None]
    words, pairs = fold_up(children, tip_keys(taxa)[:, :2], np.add), children[:, :-1]
    order = np.argsort(words[trees, pairs, 0], axis=-1, kind="stable")
    own = np.broadcast_to(taxa + np.arange(taxa - 2), pairs.shape[:2])
    nodes = np.dstack([np.take_along_axis(pairs, order, -1), own])
    return nodes, np.ascontiguousarray(words[trees, nodes])


def learn(seen: Seen, worth: Worth | None = None, by_bucket: bool = True) -> CladeTable:
    """A move finds forks `by_bucket`, so of two that share one, the rarer is left out."""
    count, taxa = len(seen.betas), seen.children.shape[1] + 1
    table = empty_table(taxa)
    if not count:
        return table
    trees = np.arange(count)[:, None, None]
    nodes, keys = forks_of(seen.children)
    pairs, keys = nodes[..., :2], keys.reshape(-1, 3, 2)
    clades = np.unique(keys.view(np.uint64).ravel(), return_inverse=True)[1].reshape(-1, 3)
    _, first, forks = np.unique(clades[:, 2] * clades.size + clades[:, 0], True, True)
    betas = np.repeat(seen.betas, taxa - 2)
    # The top node's branch is the first taxon's.
    laws = _laws(
        seen.lengths[trees, nodes % (2 * taxa - 3)].reshape(-1, 3).astype(float),
        betas,
        clades,
        forks,
    )

    weights, halves, clades = np.bincount(forks, betas**_COLDNESS), keys[first, :2], clades[first]
    buckets = bucket_of(halves, len(table.buckets))
    usable = (_ranks(clades[:, 2], weights) < FORKS) & (
        (_ranks(buckets, weights) == 0) | (not by_bucket)
    )
    kept = np.argsort(-weights * usable, kind="stable")[: min(usable.sum(), len(table.firsts))]
    kept = kept[np.argsort(clades[kept, 2], kind="stable")]
    rows, row_of = np.arange(len(kept)), np.full(len(weights), -1)
    row_of[kept] = table.buckets[buckets[kept]] = rows
    table.halves[rows], table.laws[rows] = halves[kept], laws[kept]

    first_of = np.full(clades.max() + 1, -1)
    first_of[clades[kept, 2]] = np.searchsorted(clades[kept, 2], clades[kept, 2])
    firsts, below = first_of[clades[kept, 2]], first_of[clades[kept, :2]]
    table.firsts[rows], table.below[rows] = firsts, below
    siblings = firsts[:, None] + np.arange(FORKS)
    siblings[np.pad(firsts, (0, FORKS), constant_values=-1)[siblings] != firsts[:, None]] = -1
    chances = _normalise(weights[kept][siblings] ** _FLATTENING * (siblings >= 0))

    seen_rows = row_of[forks].reshape(count, -1)
    lower = np.pad(seen_rows, ((0, 0), (taxa, 0)), constant_values=-1)[trees, pairs]
    tree, join, side = np.nonzero((lower >= 0) & (seen_rows[..., None] >= 0))
    lower = lower[tree, join, side]
    edges = (2 * seen_rows[tree, join] + side) * FORKS + lower - firsts[lower]
    pairings = np.bincount(edges, seen.betas[tree] ** _COLDNESS, len(rows) * 2 * FORKS)
    overall = _PRIOR_TREES * chances[below] * (below >= 0)[..., None]
    table.following[rows] = _normalise(pairings.reshape(-1, 2, FORKS) ** _FLATTENING + overall)

    plain = chances * (siblings != rows[:, None])
    table.odds[:, rows] = (
        plain,
        plain * (_UNAIMED + (worth(seen, seen_rows, siblings) if worth else 0)),
    )
    table.weights[:] = table.odds.sum(axis=2)
    return table


def _normalise(odds: np.ndarray) -> np.ndarray:
    odds /= np.maximum(odds.sum(axis=-1, keepdims=True), 1e-30)
    return odds
