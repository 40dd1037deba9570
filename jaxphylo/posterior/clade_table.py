"""A table of clades, from which the learned moves draw.

Trees are rooted on the first taxon. A subsplit is a clade with one way to divide it. Its chance
depends on the subsplit above, as in a subsplit network (Zhang & Matsen 2018).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxphylo.runtime.arrays import AnyArray

SUBSPLITS = 16  # the most that are kept for a clade


class CladeTable(NamedTuple):
    """A row is a subsplit, and a clade's subsplits are adjacent.

    An axis of subsplits counts from its first.
    """

    buckets: Int[np.ndarray, "buckets"]  # the row of the subsplit that hashes here
    halves: UInt32[np.ndarray, "rows 2 2"]  # their keys, the smaller first
    firsts: Int[np.ndarray, "rows"]  # the first row of its clade
    below: Int[np.ndarray, "rows 2"]  # that of each half's, or -1
    following: Float[
        np.ndarray, "rows 2 subsplits"
    ]  # the chances of each half's subsplits, given this one
    # The mean length, and the variance over it, of the branches to its halves and then upwards.
    gammas: Float[np.ndarray, "rows 3 2"]
    odds: Float[
        AnyArray, "2 rows subsplits"
    ]  # of proposing each other subsplit in its place: plain, and aimed
    weights: Float[AnyArray, "2 rows"]  # their sums


@functools.cache
def tip_keys(taxa: int) -> UInt32[np.ndarray, "taxa 3"]:
    """Summed over a clade, these give its 64-bit key and its size."""
    words = np.random.Generator(np.random.PCG64(1)).bit_generator.random_raw(taxa).view(np.uint32)
    return np.column_stack([words.reshape(taxa, 2), np.ones(taxa, np.uint32)])


def bucket_of(halves: AnyArray, buckets: int) -> Any:
    """Return the hash table's place for a subsplit, from the keys of its two halves."""
    return (halves[..., 0, 0] + 2 * halves[..., 1, 1]) & np.uint32(buckets - 1)


def empty_table(taxa: int) -> CladeTable:
    """Return a table that knows no clade. Its size depends on the number of taxa alone."""
    rows = min(4 * taxa**2, 128 * taxa, 12_288 + 16 * taxa)
    return CladeTable(
        np.zeros(8 << rows.bit_length(), np.int32),
        np.zeros((rows, 2, 2), np.uint32),
        np.zeros(rows, np.int32),
        np.full((rows, 2), -1, np.int32),
        np.zeros((rows, 2, SUBSPLITS), np.float32),
        np.ones((rows, 3, 2), np.float32),
        np.zeros((2, rows, SUBSPLITS), np.float32),
        np.zeros((2, rows), np.float32),
    )
