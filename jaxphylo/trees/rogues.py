"""Rogue taxa: those whose wandering hides splits that the other taxa agree on."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.consensus import consensus_outline
from jaxphylo.trees.outline import tree_of
from jaxphylo.trees.splits import SplitCounts, members
from jaxphylo.trees.tree import Tree, flatten, on_device, on_host

_LARGEST_GROUP = 3
_ROUNDING = 1e-9


@shown_in_notebooks
class Rogues(NamedTuple):
    groups: list[tuple[str, ...]]
    """In the order in which they are dropped."""
    gains: list[float]
    """What each drop adds to the summed frequencies of the consensus' splits."""
    consensus: Tree
    """That of the other taxa, without lengths."""
    frequencies: dict[frozenset[str], float]
    """Of that consensus' splits, keyed as by `split_frequencies`."""


@dataclasses.dataclass
class _Splits:
    """The distinct informative splits among the taxa that are left."""

    sides: np.ndarray  # [splits, taxa] flags
    trees: np.ndarray  # [splits, bytes], a bit for each tree that has it
    left: np.ndarray
    hashes: np.ndarray  # for each taxon

    def __post_init__(self) -> None:
        self.sums = np.bitwise_xor.reduce(self.sides * self.hashes, axis=1)
        self.sizes = self.sides.sum(axis=1)

    def merged(self, dropped: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return one of each set of splits that differ only in these taxa, and each set's trees."""
        gone = self.sides[:, dropped]
        sums = self.sums ^ np.bitwise_xor.reduce(gone * self.hashes[dropped], axis=1)
        whole = np.bitwise_xor.reduce(np.delete(self.hashes * self.left, dropped))
        keys, sizes = np.minimum(sums, sums ^ whole), self.sizes - gone.sum(axis=1)
        rows = np.flatnonzero((sizes > 1) & (sizes < self.left.sum() - len(dropped) - 1))
        rows = rows[np.argsort(keys[rows])]
        starts = np.unique(keys[rows], return_index=True)[1]
        trees = self.trees[rows[starts]]
        # Few splits merge, so only those are joined.
        again = np.setdiff1d(np.arange(len(rows)), starts, assume_unique=True)
        np.bitwise_or.at(trees, np.searchsorted(starts, again) - 1, self.trees[rows[again]])
        return rows[starts], trees

    def without(self, dropped: list[int]) -> "_Splits":
        (rows, trees), left = self.merged(dropped), self.left.copy()
        left[dropped] = False
        return _Splits(self.sides[rows] & left, trees, left, self.hashes)


def _splits_of(trees: Tree) -> _Splits:
    counts, taxa = SplitCounts(trees.taxa), len(trees.taxa)
    keys = counts.add(trees)[:, taxa:]
    known = np.array(sorted(counts.frequencies()), np.uint64)
    sides, holders = (
        np.zeros((len(known), taxa), bool),
        np.zeros((len(known), -(-len(keys) // 8)), np.uint8),
    )
    for row, key in zip(sides, known.tolist(), strict=True):
        row[members(counts.sides[key])] = True
    tree, branch = np.nonzero(np.isin(keys, known))
    places = np.searchsorted(known, keys[tree, branch]), tree // 8
    np.bitwise_or.at(holders, places, (1 << tree % 8).astype(np.uint8))
    hashes = np.random.default_rng(0).bit_generator.random_raw(taxa)
    return _Splits(sides, holders, np.ones(taxa, bool), hashes)


def _consensus(splits: _Splits, shares: np.ndarray, taxa: tuple[str, ...]) -> tuple[Tree, dict]:
    names = tuple(name for name, left in zip(taxa, splits.left, strict=True) if left)
    flags = np.concatenate(
        [np.eye(len(names), dtype=bool), splits.sides[shares > 0][:, splits.left]]
    )
    flags ^= flags[:, :1]
    sides = {
        key: sum(1 << t for t in np.flatnonzero(row).tolist()) for key, row in enumerate(flags)
    }
    counts = SplitCounts(names, 1, Counter(list(sides)), dict.fromkeys(sides, np.nan), sides)
    keys = (frozenset(names[t] for t in np.flatnonzero(row)) for row in flags[len(names) :])
    frequencies = dict(zip(keys, shares[shares > 0].tolist(), strict=True))
    return tree_of(consensus_outline(counts, 1)[0])[0], frequencies


def rogue_taxa(trees: Tree, threshold: float = 0.5) -> Rogues:
    """Drop taxa while that adds to the summed frequencies of the consensus' splits.

    This is the criterion of Aberer et al. (2013), followed greedily. Each drop is one taxon, or a
    clade of the consensus with up to three. `threshold` is as for `consensus`, but at least 0.5.

    >>> trees = jp.parse_trees("(((a,x),b),c,(d,(e,f))); ((a,b),c,(d,(e,(f,x))));")
    >>> jp.rogue_taxa(trees).groups
    [('x',)]
    """
    if not 0.5 <= threshold <= 1:
        raise InputError(f"the threshold for rogues must lie from 0.5 to 1, not {threshold}")
    trees = flatten(on_host(trees))
    splits = _splits_of(trees)

    def supports(holders: np.ndarray) -> Any:
        shares = np.bitwise_count(holders).sum(axis=1) / len(trees)
        return shares * ((shares > threshold + _ROUNDING) | (shares == 1))

    groups, gains = [], []
    while splits.left.sum() > 4:
        shares, sides = supports(splits.trees), splits.sides
        smaller = np.where(
            2 * splits.sizes[:, None] > splits.left.sum(), splits.left & ~sides, sides
        )
        clades = smaller[(shares > 0) & (smaller.sum(axis=1) <= _LARGEST_GROUP)]
        candidates = [np.flatnonzero(row).tolist() for row in (*np.diag(splits.left), *clades)]
        candidates = [own for own in candidates if 0 < len(own) <= splits.left.sum() - 4]
        found = [supports(splits.merged(own)[1]).sum() - shares.sum() for own in candidates]
        best = int(
            np.argmax([gain / len(own) for gain, own in zip(found, candidates, strict=True)])
        )
        if found[best] <= _ROUNDING:
            break
        groups.append(tuple(trees.taxa[tip] for tip in candidates[best]))
        gains.append(float(found[best]))
        splits = splits.without(candidates[best])
    tree, frequencies = _consensus(splits, supports(splits.trees), trees.taxa)
    return Rogues(groups, gains, on_device(tree), frequencies)
