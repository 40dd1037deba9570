"""The states that a run has seen, from which its burn-in learns. Their number is bounded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxphylo.runtime.arrays import AnyArray, Index
from jaxphylo.summaries.diagnostics import Draws
from jaxphylo.trees.splits import split_keys
from jaxphylo.trees.tree import Tree, numbered

_MOST_NODES = 1 << 20
_LEAST_TREES, _MOST_TREES = 2048, 16_384
MOST_LADDERS = 64  # whose samples are kept


class History(NamedTuple):
    """Samples of the unheated chains, by time and then by ladder; and some looks at all chains."""

    children: Int[np.ndarray, "trees joins 2"]
    lengths: Float[np.ndarray, "trees branches"]
    betas: Float[np.ndarray, "trees"]
    generations: Int[np.ndarray, "trees"]
    points: Float[np.ndarray, "trees coordinates"]  # for the joint move
    ladders: Int[np.ndarray, "trees"]  # -1 for a look

    @classmethod
    def nothing(cls, taxa: int, coordinates: int) -> "History":
        joins, lengths = (
            np.zeros((0, taxa - 1, 2), np.int32),
            np.zeros((0, 2 * taxa - 3), "float32"),
        )
        counts, points = np.zeros(0, np.int64), np.zeros((0, coordinates), np.float32)
        return cls(joins, lengths, np.zeros(0), counts, points, counts)

    def take(self, rows: Index) -> "History":
        return History(*(field[rows] for field in self))

    def joined(self, later: "History") -> "History":
        return History(*map(np.concatenate, zip(self, later, strict=True)))

    def split_keys(self) -> np.ndarray:
        """Return those of the inner branches."""
        count, taxa = len(self.betas), self.children.shape[1] + 1
        resolved = np.zeros((count, taxa - 2), bool)
        trees = Tree(self.children, self.lengths, np.zeros(count), resolved, numbered(taxa))  # type: ignore[arg-type]
        return split_keys(trees)[:, taxa:]

    def draws_after(self, generation: float) -> Draws:
        """Each ladder counts as a run, and the columns are the coordinates."""
        own = self.take((self.ladders >= 0) & (self.generations > generation))
        ladders = own.ladders.max(initial=0) + 1
        splits, values = (
            x.reshape(len(x) // ladders, ladders, x.shape[-1]).swapaxes(0, 1)
            for x in (own.split_keys(), own.points)
        )
        return Draws(splits, values, [], np.arange(ladders))


def most_in_history(taxa: int) -> int:
    """Return how many trees burn-in may keep: fewer, the larger they are."""
    return int(np.clip(_MOST_NODES // taxa, _LEAST_TREES, _MOST_TREES))


def spacing(generations: ArrayLike, every: int, ladders: int, taxa: int) -> AnyArray:
    """Return the generations between the samples that are kept, in a run of this length."""
    excess = np.maximum(generations / every * min(ladders, MOST_LADDERS) / most_in_history(taxa), 1)
    return every << np.ceil(np.log2(excess)).astype(np.int64)
