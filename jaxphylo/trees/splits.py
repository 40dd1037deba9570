"""Splits of the taxa, and their frequencies in a stream of trees. This runs on the host."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.rooted import ROOT_TIP
from jaxphylo.trees.tree import Tree, flatten, on_host


@functools.cache
def tip_hashes(taxa: int) -> np.ndarray:
    return np.random.Generator(np.random.PCG64(0)).bit_generator.random_raw(taxa)


def fold_up(children: np.ndarray, tips: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Combine the tips' values up each tree of a batch, giving [trees, nodes, ...]."""
    rows, taxa = np.arange(len(children)), len(tips)
    values = np.empty((2 * taxa - 1, len(rows), *tips.shape[1:]), tips.dtype)
    values[:taxa] = tips[:, None]
    for i in range(taxa - 1):
        left, right = values[children[:, i, 0], rows], values[children[:, i, 1], rows]
        combine(left, right, out=values[taxa + i])
    return values.swapaxes(0, 1)


def split_keys(trees: Tree) -> np.ndarray:
    """Return a 64-bit key for each branch's split, or 0 where it is collapsed.

    The shape is that of `trees.lengths`; the inner branches start at the number of taxa. Two of a
    million distinct splits share a key with probability under 1e-7.
    """
    taxa = len(trees.taxa)
    hashes = fold_up(np.asarray(trees.children), tip_hashes(taxa), np.bitwise_xor)
    keys = np.minimum(hashes[:, :-2], hashes[:, :-2] ^ hashes[:, -1:])
    keys[:, taxa:][np.asarray(trees.collapsed)[:, :-1]] = 0
    return keys


def topology_keys(keys: np.ndarray) -> np.ndarray:
    """Return a key for each unrooted topology, from the keys of its splits."""
    # Splits are sums of tips, so they need scrambling before they are summed again.
    mixed = (keys ^ keys >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(29)).sum(axis=-1, dtype=np.uint64)


def clade_bits(children: np.ndarray) -> list[int]:
    """Return the tips below each node of one tree, as the bits of an integer."""
    bits = [1 << tip for tip in range(len(children) + 1)]
    for left, right in children.tolist():
        bits.append(bits[left] | bits[right])
    return bits


def members(bits: int) -> list[int]:
    packed = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 8), "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist()


def smaller_side(bits: int, taxa: tuple[str, ...]) -> list[str]:
    """In a rooted tree it is the clade, whatever its size."""
    if bits & 1 if taxa[0] == ROOT_TIP else 2 * bits.bit_count() > len(taxa):
        bits ^= (1 << len(taxa)) - 1
    return [taxa[i] for i in members(bits)]


@dataclasses.dataclass
class SplitCounts:
    """How often each split occurs, tip branches included, with the sum of its lengths."""

    taxa: tuple[str, ...]
    trees: Any = 0  # like the counts, a sum of weights
    counts: Counter[int] = dataclasses.field(default_factory=Counter)
    length_sums: dict[int, float] = dataclasses.field(default_factory=dict)
    sides: dict[int, int] = dataclasses.field(default_factory=dict)  # the side without taxon 0

    def add(self, trees: Tree, weights: np.ndarray | None = None) -> np.ndarray:
        """Count a batch, and return its split keys."""
        trees = flatten(on_host(trees))
        keys = split_keys(trees)
        weights = np.ones(len(trees), int) if weights is None else weights
        unique, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        each = np.repeat(weights, keys.shape[1])
        counts = np.bincount(inverse, each).astype(weights.dtype)
        sums = np.bincount(inverse, each * trees.lengths.ravel())
        everyone = (1 << len(self.taxa)) - 1
        clades = functools.cache(lambda tree: clade_bits(np.asarray(trees.children[tree])))
        for key, at, count, total in zip(
            unique.tolist(), first.tolist(), counts.tolist(), sums.tolist(), strict=True
        ):
            if not key or not count:
                continue
            if key not in self.sides:
                tree, node = divmod(at, keys.shape[1])
                bits = clades(tree)[node]
                self.sides[key] = bits ^ everyone if bits & 1 else bits
            self.counts[key] += count
            self.length_sums[key] = self.length_sums.get(key, 0.0) + total
        self.trees += weights.sum().item()
        return keys

    def merge(self, other: "SplitCounts") -> None:
        self.trees += other.trees
        self.counts.update(other.counts)
        self.sides.update(other.sides)
        for key, total in other.length_sums.items():
            self.length_sums[key] = self.length_sums.get(key, 0.0) + total

    def is_informative(self, key: int) -> bool:
        return 1 < self.sides[key].bit_count() < len(self.taxa) - 1

    def frequencies(self) -> dict[int, float]:
        """Return the informative splits' frequencies by key, the commonest first."""
        ranked = sorted(self.counts, key=lambda key: (-self.counts[key], self.sides[key]))
        return {key: self.counts[key] / self.trees for key in ranked if self.is_informative(key)}

    def gc_values(self, sides: Mapping[int, int]) -> dict[int, float]:
        """Return, for each key's side, its frequency less that of its commonest rival."""
        ranked, found = [(self.sides[key], share) for key, share in self.frequencies().items()], {}
        for key, side in sides.items():
            rivals = (share for other, share in ranked if side & other not in (0, side, other))
            found[key] = self.counts[key] / self.trees - next(rivals, 0)
        return found


def count_splits(trees: Tree, weights: Any = None) -> SplitCounts:
    counts = SplitCounts(trees.taxa)
    if weights is not None:
        weights = np.asarray(weights, float)
        if (
            weights.shape != trees.shape
            or not (weights >= 0).all()
            or not 0 < weights.sum() < np.inf
        ):
            raise InputError(f"weights must have shape {trees.shape}, none negative and not all 0")
        weights = weights.ravel()
    counts.add(trees, weights)
    return counts
