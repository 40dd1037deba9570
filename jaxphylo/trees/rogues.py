"""Rogue taxa: those whose wandering hides splits that the other taxa agree on."""

import dataclasses
import functools
import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxphylo.runtime.control import Reporter, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.adjacency import tree_of
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.splits import SplitCounts
from jaxphylo.trees.tree import Tree, flatten, on_device, on_host

_LARGEST_GROUP = 3
_ROUNDING = 1e-9
# A table of the hashes' first bits rules out nearly all lookups, and stays in cache.
_FILTER_BITS, _PROBES_AT_ONCE = 22, 1 << 16
_FILTER_SHIFT = np.uint64(64 - _FILTER_BITS)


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
    """The distinct informative splits among the taxa that are left.

    A side's hash is the XOR of its taxa's, so that of a side with some taxa moved takes one step.
    """

    sides: np.ndarray  # [all splits, bytes], a bit for each taxon; it never changes
    hashes: np.ndarray  # for each taxon
    left: np.ndarray
    rows: np.ndarray  # each split's row of `sides`
    sums: np.ndarray  # its side's hash
    sizes: np.ndarray
    trees: np.ndarray  # [splits, bytes], a bit for each tree that has it

    @property
    def whole(self) -> np.uint64:
        return np.bitwise_xor.reduce(self.hashes[self.left])

    def holds(self, splits: np.ndarray, tips: np.ndarray) -> np.ndarray:
        return (self.sides[self.rows[splits], tips >> 3] >> (tips & 7) & 1).astype(bool)

    def flags(self, splits: np.ndarray) -> np.ndarray:
        """Return [splits, taxa]."""
        bits = np.unpackbits(self.sides[self.rows[splits]], 1, len(self.left), "little")
        return bits.view(bool) & self.left

    def without(self, dropped: np.ndarray) -> "_Splits":
        """Splits that differ only in these taxa become one, which has the trees of them all."""
        gone, left = self.holds(np.arange(len(self.rows))[:, None], dropped), self.left.copy()
        left[dropped] = False
        sums = self.sums ^ np.bitwise_xor.reduce(gone * self.hashes[dropped], axis=1)
        keys = np.minimum(sums, sums ^ np.bitwise_xor.reduce(self.hashes[left]))
        sizes = self.sizes - gone.sum(axis=1)
        order = np.flatnonzero((sizes > 1) & (sizes < left.sum() - 1))
        order = order[np.argsort(keys[order])]
        starts = np.unique(keys[order], return_index=True)[1]
        firsts, trees = order[starts], _joined(self.trees[order], starts)
        return _Splits(
            self.sides, self.hashes, left, self.rows[firsts], sums[firsts], sizes[firsts], trees
        )


def _joined(trees: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Unite each run of rows. Few runs have more than one, so only those are visited."""
    united, is_later = trees[starts], np.ones(len(trees), bool)
    is_later[starts] = False
    later = np.flatnonzero(is_later)
    np.bitwise_or.at(united, np.searchsorted(starts, later) - 1, trees[later])
    return united


def _splits_of(trees: Tree) -> _Splits:
    counts, taxa = SplitCounts(trees.taxa), len(trees.taxa)
    keys = counts.add(trees)[:, taxa:]
    known = np.array(sorted(filter(counts.is_informative, counts.counts)), np.uint64)
    sides, width = [counts.sides[key] for key in known.tolist()], -(-taxa // 8)
    packed = np.frombuffer(b"".join(s.to_bytes(width, "little") for s in sides), np.uint8)
    holders = np.zeros((len(known), -(-len(keys) // 8)), np.uint8)
    tree, branch = np.nonzero(np.isin(keys, known))
    places = np.searchsorted(known, keys[tree, branch]), tree // 8
    np.bitwise_or.at(holders, places, (1 << tree % 8).astype(np.uint8))
    packed, hashes = (
        packed.reshape(-1, width),
        np.random.default_rng(0).bit_generator.random_raw(8 * width),
    )
    # The hash of each value of each byte.
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little")
    by_byte = np.bitwise_xor.reduce(bits * hashes.reshape(width, 1, 8), axis=2)
    sums = functools.reduce(np.bitwise_xor, map(np.take, by_byte, packed.T))
    sizes, rows = np.array([side.bit_count() for side in sides], int), np.arange(len(sides))
    return _Splits(packed, hashes[:taxa], np.ones(taxa, bool), rows, sums, sizes, holders)


class _Round:
    """What each possible drop would add to the consensus, in numbers of trees."""

    def __init__(self, splits: _Splits, least: int) -> None:
        """A split is in the consensus if at least `least` trees have it."""
        self.splits, self.least = splits, least
        self.counts = np.bitwise_count(splits.trees).sum(axis=1, dtype=int)
        self.kept = np.flatnonzero(self.counts >= least)
        # Either side of a split may be the one that is looked for.
        both = np.concatenate([splits.sums, splits.sums ^ splits.whole])
        self.order = np.argsort(both)
        self.sorted, self.may_hold = both[self.order], np.zeros(1 << _FILTER_BITS, bool)
        self.may_hold[both >> _FILTER_SHIFT] = True

    def small_clades(self) -> list[np.ndarray]:
        """Return the taxa of the consensus' smallest clades."""
        splits, taxa = self.splits, self.splits.left.sum()
        sizes = splits.sizes[self.kept]
        flags = splits.flags(self.kept[np.minimum(sizes, taxa - sizes) <= _LARGEST_GROUP])
        flags ^= splits.left & (2 * flags.sum(axis=1, keepdims=True) > taxa)
        return list(map(np.flatnonzero, flags))

    def _neighbours(self, common: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each common split, group and other split that differs only within that group."""
        subsets = np.array(list(itertools.product((0, 1), repeat=groups.shape[1]))[1:], np.uint64)
        moves = np.bitwise_xor.reduce(self.splits.hashes[groups][:, None] * subsets, axis=2).ravel()
        sums, found = self.splits.sums[common], [np.zeros((2, 0), int)]
        high, step = (moves >> _FILTER_SHIFT).astype(np.intp), max(_PROBES_AT_ONCE // len(moves), 1)
        for first in range(0, len(common), step):
            own = (sums[first : first + step, None] >> _FILTER_SHIFT).astype(np.intp)
            hits = np.flatnonzero(self.may_hold.take(own ^ high)) + first * len(moves)
            found.append(np.stack(np.divmod(hits, len(moves))))
        split, move = np.concatenate(found, axis=1)
        wanted = sums[split] ^ moves[move]
        places = np.minimum(np.searchsorted(self.sorted, wanted), len(self.sorted) - 1)
        is_there = self.sorted[places] == wanted
        others = self.order[places[is_there]] % len(self.counts)
        return common[split[is_there]], move[is_there] // len(subsets), others

    def _stays_informative(self, splits: np.ndarray, groups: np.ndarray) -> np.ndarray:
        sizes = self.splits.sizes[splits] - self.splits.holds(splits[..., None], groups).sum(
            axis=-1
        )
        return (sizes > 1) & (sizes < self.splits.left.sum() - groups.shape[-1] - 1)

    def gains(self, groups: np.ndarray) -> np.ndarray:
        """Return the gain of dropping each row of taxa."""
        counts, size = self.counts, groups.shape[1]
        support = counts * (counts >= self.least)
        # At most 2^size splits become one, so only a set with a common one can join the consensus.
        is_common = counts << size >= self.least
        split, group, other = self._neighbours(np.flatnonzero(is_common), groups)
        starts = np.flatnonzero(np.diff(split * len(groups) + group, prepend=-1))
        united = _joined(self.splits.trees[other], starts) | self.splits.trees[split[starts]]
        after = np.bitwise_count(united).sum(axis=1, dtype=int)
        sets = np.cumsum(np.isin(np.arange(len(split)), starts)) - 1
        before = support[split[starts]] + np.bincount(sets, support[other], len(starts))
        # Each set counts once: as it was found from the first of its common splits.
        counted = np.bincount(sets, is_common[other] & (other < split), len(starts)) == 0
        counted &= self._stays_informative(split[starts], groups[group[starts]])
        gained = (after * (after >= self.least) - before) * counted
        sizes, taxa = self.splits.sizes[self.kept], self.splits.left.sum()
        small = self.kept[np.minimum(sizes, taxa - sizes) <= size + 1]
        lost = support[small] @ ~self._stays_informative(small[:, None], groups)
        return np.bincount(group[starts], gained, len(groups)) - lost

    def best_drop(self) -> tuple[np.ndarray, float]:
        """Return the taxa whose loss gains most for each of them, and the whole gain."""
        clades = [*np.flatnonzero(self.splits.left)[:, None], *self.small_clades()]
        clades = [own for own in clades if len(own) <= self.splits.left.sum() - 4]
        sizes, gains = np.array(list(map(len, clades))), np.zeros(len(clades))
        for size in np.unique(sizes):
            gains[sizes == size] = self.gains(np.array([c for c in clades if len(c) == size]))
        best = int(np.argmax(gains / sizes))
        return clades[best], float(gains[best])


def _consensus(last: _Round, trees: Tree) -> tuple[Tree, dict]:
    left = last.splits.left
    names = tuple(name for name, is_left in zip(trees.taxa, left, strict=True) if is_left)
    flags = np.concatenate([np.eye(len(names), dtype=bool), last.splits.flags(last.kept)[:, left]])
    flags ^= flags[:, :1]
    packed = np.packbits(flags, axis=1, bitorder="little")
    sides = {key: int.from_bytes(row.tobytes(), "little") for key, row in enumerate(packed)}
    counts = SplitCounts(names, 1, Counter(list(sides)), dict.fromkeys(sides, np.nan), sides)
    keys = (frozenset(names[t] for t in np.flatnonzero(row)) for row in flags[len(names) :])
    frequencies = dict(zip(keys, (last.counts[last.kept] / len(trees)).tolist(), strict=True))
    return tree_of(consensus_adjacency(counts, 1)[0])[0], frequencies


def find_rogues(trees: Tree, threshold: float, report: Reporter) -> Rogues:
    if not 0.5 <= threshold <= 1:
        raise InputError(f"the threshold for rogues must lie from 0.5 to 1, not {threshold}")
    trees = flatten(on_host(trees))
    least = min(int((threshold + _ROUNDING) * len(trees)) + 1, len(trees))
    now, groups, gains = _Round(_splits_of(trees), least), [], []
    while now.splits.left.sum() > 4 and len(now.counts) and (drop := now.best_drop())[1] > 0:
        groups.append(tuple(trees.taxa[tip] for tip in drop[0]))
        gains.append(drop[1] / len(trees))
        report(sum(map(len, groups)), None, f"the last added {gains[-1]:.3g}")
        now = _Round(now.splits.without(drop[0]), least)
    tree, frequencies = _consensus(now, trees)
    return Rogues(groups, gains, on_device(tree), frequencies)


def rogue_taxa(trees: Tree, threshold: float = 0.5) -> Rogues:
    """Drop taxa while that adds to the summed frequencies of the consensus' splits.

    This is the criterion of Aberer et al. (2013), followed greedily. Each drop is one taxon, or a
    clade of the consensus with up to three. `threshold` is as for `consensus`, but at least 0.5.

    >>> trees = jp.parse_trees("(((a,x),b),c,(d,(e,f))); ((a,b),c,(d,(e,(f,x))));")
    >>> jp.rogue_taxa(trees).groups
    [('x',)]
    """
    return find_rogues(trees, threshold, silent)
