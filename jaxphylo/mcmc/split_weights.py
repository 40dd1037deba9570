"""Aiming jumps at the splits whose frequencies are least certain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt64

from jaxphylo.posterior.history import History

_MOST_SPLITS = 48
_MEMORY = 0.7  # the part of a split's weight that lasts into the next round
_PRIOR_SIGHTINGS = 2


class SplitWeights(NamedTuple):
    """The splits whose frequencies are least certain, each with a weight from 0 to 1."""

    keys: UInt64[np.ndarray, "splits"]  # sorted
    weights: Float[np.ndarray, "splits"]

    @classmethod
    def nowhere(cls) -> "SplitWeights":
        return cls(np.zeros(0, np.uint64), np.zeros(0))

    def updated(self, keys: np.ndarray, variances: np.ndarray) -> "SplitWeights":
        """A split's variance falls as its weight grows, so the weight must outlast the variance.

        Each round multiplies a weight by how its split compares with the worst.
        """
        if not variances.any():
            return self
        every = np.union1d(keys, self.keys)
        relative, weights = np.zeros(len(every)), np.zeros(len(every))
        relative[np.searchsorted(every, keys)] = variances / variances.max()
        weights[np.searchsorted(every, self.keys)] = self.weights
        weights = weights * (_MEMORY + relative) / 2 + (1 - _MEMORY) * relative
        kept = np.sort(np.argsort(-weights, kind="stable")[:_MOST_SPLITS])
        return SplitWeights(every[kept], weights[kept] / weights.max())

    def between_subsplits(
        self, history: History, rows: np.ndarray, siblings: np.ndarray
    ) -> np.ndarray:
        """Return how far a change from each subsplit to each of its siblings moves the aimed
        splits.

        `rows` [trees, subsplits] are the seen trees' subsplits, or -1.
        """
        rows, history = rows[history.ladders >= 0], history.take(history.ladders >= 0)
        if not len(self.keys) or not len(rows):
            return np.zeros(siblings.shape)
        keys = history.split_keys()
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        trees, branches = np.nonzero(self.keys[places] == keys)
        has: np.ndarray = np.zeros((len(keys), len(self.keys)), np.float32)
        has[trees, places[trees, branches]] = 1
        # What holds a little before and after a sample is the lasting part of its state.
        by_time = has.reshape(-1, history.ladders.max() + 1, len(self.keys))
        by_time = np.pad(by_time, ((3, 3), (0, 0), (0, 0)), "reflect")
        has = ((by_time[:-6] + by_time[1:-5] + by_time[5:-1] + by_time[6:]) / 4).reshape(has.shape)

        trees, sighted = np.nonzero(rows >= 0)[0], rows[rows >= 0]
        by_split = [np.bincount(sighted, own[trees], len(siblings)) for own in has.T.copy()]
        sums = np.stack(by_split, axis=1, dtype=np.float32)
        counts = np.maximum(np.bincount(sighted, minlength=len(siblings)), 1)[:, None].astype(
            np.float32
        )
        clades = siblings[:, 0]
        clade_sums = np.zeros_like(sums)
        np.add.at(clade_sums, clades, sums)
        usual = clade_sums[clades] / np.bincount(clades, counts[:, 0])[clades, None]
        usual = usual.astype(np.float32)
        means = (sums + _PRIOR_SIGHTINGS * usual) / (counts + _PRIOR_SIGHTINGS)
        # A rare subsplit differs from the others by chance alone, by about this much.
        noise = 2 * has.var(axis=0)[None] * counts / (counts + _PRIOR_SIGHTINGS) ** 2
        weights = self.weights.astype(np.float32)[None]
        moves = np.zeros(siblings.shape)
        for column, others in enumerate(siblings.T):
            own = np.flatnonzero(others >= 0)
            gaps = (means[own] - means[others[own]]) ** 2 - noise[own] - noise[others[own]]
            moves[own, column] = (weights * gaps).max(axis=1, initial=0)
        return moves / max(moves.max(), 1e-9)
