"""The taxa and clades whose moves make and break the slowest splits, and where they go."""

import functools
from collections import Counter

import numpy as np
from jaxtyping import Int

from jaxphylo.kernels.inputs import Rogues
from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.posterior.history import History
from jaxphylo.trees.splits import clade_bits, fold_up, members

_MOST_ROGUES, _MOST_PLACES = 32, 24
_TREES_BLAMED, _TREES_COUNTED = 64, 1024


def no_rogues() -> Rogues:
    """Return a table in which the second taxon goes anywhere."""
    shape = (_MOST_ROGUES, _MOST_PLACES)
    pairs = (np.ones((*own, 2), np.int32) for own in (shape[:1], shape))
    return Rogues(next(pairs), np.ones(shape[0]), next(pairs), np.zeros(shape))


def _spread(history: History, count: int) -> History:
    size = len(history.betas)
    return history.take(np.linspace(0, size - 1, min(count, size)).astype(int))


def _blame(history: History, slow: SplitWeights) -> Counter[tuple[int, ...]]:
    """Where a tree lacks a slow split, the blame goes to the taxa by which its nearest differs.

    If they are a clade, a tip from each of its sides names it.
    """
    taxa, keys = history.children.shape[1] + 1, history.split_keys()
    clades = functools.cache(lambda tree: clade_bits(history.children[tree]))
    blame, everyone = Counter[tuple[int, ...]](), (1 << taxa) - 1
    found = [(np.argwhere(keys == key), weight) for key, weight in zip(*slow, strict=True)]
    splits = [(clades(at[0, 0])[taxa + at[0, 1]], weight) for at, weight in found if len(at)]
    flags = np.zeros((taxa, len(splits) + 1), np.int16)
    for column, bits in zip(flags.T, [*(bits for bits, _ in splits), everyone], strict=True):
        column[members(bits)] = 1
    counts = fold_up(history.children, flags, np.add)[:, :-1]

    @functools.cache
    def tips(bits: int) -> list[tuple[int, ...]]:
        return [(tip, tip) for tip in members(bits)]

    @functools.cache
    def names(tree: int, moved: int) -> list[tuple[int, ...]]:
        if moved.bit_count() == 1 or moved not in clades(tree):
            return tips(moved)
        sides = history.children[tree, clades(tree).index(moved) - taxa]
        return [tuple(sorted(clades(tree)[side].bit_length() - 1 for side in sides))]

    for number, (bits, weight) in enumerate(splits):
        apart = bits.bit_count() + counts[..., -1].astype(int) - 2 * counts[..., number]
        apart = np.minimum(apart, taxa - apart)
        least = apart.min(axis=1, keepdims=True)
        nearest = (apart == least) & (least > 0)
        shares = weight**2 / np.maximum(nearest.sum(axis=1) * np.count_nonzero(least), 1)
        for tree, node in np.argwhere(nearest).tolist():
            moved = bits ^ clades(tree)[node]
            for name in (own := names(tree, min(moved, moved ^ everyone, key=int.bit_count))):
                blame[name] += shares[tree] / len(own)
    return blame


def _sisters(
    children: np.ndarray, rogues: np.ndarray, order: np.ndarray
) -> Int[np.ndarray, "trees rogues 2"]:
    """Name each rogue's sister by a tip from each of its sides: the first in `order`."""
    rows, taxa = np.arange(len(children))[:, None], len(order)
    flags = (np.arange(taxa)[:, None, None] == rogues[None]) @ np.array([1, 2], np.uint8)
    nodes = np.argmax(fold_up(children, flags, np.bitwise_or)[:, :-1] == 3, axis=1)
    joined = children.reshape(len(children), -1)
    sisters = joined[rows, np.argsort(joined, axis=1)[rows, nodes] ^ 1]
    sides = np.where(
        (sisters < taxa)[..., None],
        sisters[..., None],
        children[rows, np.maximum(sisters - taxa, 0)],
    )
    firsts = fold_up(children, np.argsort(order).astype(np.int32), np.minimum)
    return np.sort(order[firsts[rows[..., None], sides]], axis=-1)


def learn_rogues(history: History, slow: SplitWeights) -> Rogues:
    """A place's odds are the root of its frequency, since rare ones lead from peak to peak."""
    table, samples = no_rogues(), history.take(history.ladders >= 0)
    if not len(samples.betas) or not len(slow.keys):
        return table
    if not (blame := _blame(_spread(samples, _TREES_BLAMED), slow).most_common(_MOST_ROGUES)):
        return table
    rogues, shares = map(np.array, zip(*blame, strict=True))
    table.rogues[: len(rogues)], table.shares[: len(rogues)] = (
        rogues,
        shares.cumsum() / shares.sum(),
    )
    taxa, is_tip = history.children.shape[1] + 1, rogues[:, 0] == rogues[:, 1]
    steadiest = np.argsort(np.bincount(rogues[:, 0], shares * is_tip, taxa), kind="stable")
    sisters = _sisters(_spread(history, _TREES_COUNTED).children, rogues, steadiest)
    for number, own in enumerate((sisters @ [taxa, 1]).T):
        places, counts = np.unique(own, return_counts=True)
        best = np.argsort(-counts, kind="stable")[:_MOST_PLACES]
        table.places[number, : len(best)] = np.stack(np.divmod(places[best], taxa), axis=1)
        table.odds[number, : len(best)] = counts[best] ** 0.5 / (counts[best] ** 0.5).sum()
    return table
