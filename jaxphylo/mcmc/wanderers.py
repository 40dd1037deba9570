"""The taxa whose moves make and break the splits that mix most slowly."""

import functools

import numpy as np
from jaxtyping import Float

from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.posterior.history import History
from jaxphylo.trees.splits import clade_bits, fold_up, members

_TREES = 96


def wanderers(history: History, slow: SplitWeights) -> Float[np.ndarray, "taxa"]:
    """Return each taxon's share of the blame, or all 0 if there is none.

    Where a tree lacks a slow split, the blame goes to the taxa by which its nearest split differs.
    """
    rows, taxa = np.flatnonzero(history.ladders >= 0), history.children.shape[1] + 1
    blame, everyone = np.zeros(taxa), (1 << taxa) - 1
    if not len(rows) or not len(slow.keys):
        return blame
    chosen = history.take(rows[np.linspace(0, len(rows) - 1, _TREES).astype(int)])
    keys = chosen.split_keys()
    clades = functools.cache(lambda tree: clade_bits(chosen.children[tree]))
    found = [(np.argwhere(keys == key), weight) for key, weight in zip(*slow, strict=True)]
    splits = [(clades(at[0, 0])[taxa + at[0, 1]], weight) for at, weight in found if len(at)]
    flags = np.zeros((taxa, len(splits) + 1), np.int16)
    for column, bits in zip(flags.T, [*(bits for bits, _ in splits), everyone], strict=True):
        column[members(bits)] = 1
    counts = fold_up(chosen.children, flags, np.add)[:, :-1]
    for number, (bits, weight) in enumerate(splits):
        apart = bits.bit_count() + counts[..., -1].astype(int) - 2 * counts[..., number]
        apart = np.minimum(apart, taxa - apart)
        least = apart.min(axis=1, keepdims=True)
        nearest = (apart == least) & (least > 0)
        shares = weight / np.maximum(nearest.sum(axis=1) * least[:, 0] * np.count_nonzero(least), 1)
        for tree, node in np.argwhere(nearest).tolist():
            moved = bits ^ clades(tree)[node]
            blame[members(min(moved, moved ^ everyone, key=int.bit_count))] += shares[tree]
    return blame / (blame.sum() or 1)
