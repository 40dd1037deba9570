"""A distribution near the posterior, fitted to its samples, with exact draws and a known density.

Topologies follow the learned clades. The branches' shares of the tree's length are normalised gamma
variables. Its logarithm and the model's free coordinates are jointly normal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln
from scipy.stats import multivariate_normal

from jaxphylo.posterior import clade_learning as clades
from jaxphylo.posterior.clade_table import tip_keys
from jaxphylo.posterior.history import History, most_in_history


class States(NamedTuple):
    """Trees rooted on the first taxon, with the model's free coordinates."""

    children: Int[np.ndarray, "states joins 2"]
    lengths: Float[np.ndarray, "states branches"]
    free: Float[np.ndarray, "states free"]

    def take(self, rows: np.ndarray | slice) -> "States":
        return States(*(field[rows] for field in self))


def _pick(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.argmax(chances / random.exponential(size=chances.shape), axis=-1)


def _subsplit_keys(halves: np.ndarray) -> np.ndarray:
    words = np.ascontiguousarray(halves).view(np.uint64)[..., 0]
    return 3 * words[..., 0] + words[..., 1]


def _scales(states: States) -> np.ndarray:
    return np.column_stack([np.log(states.lengths.sum(axis=1, dtype=float)), states.free])


class Reference:
    """Trees with a subsplit that the table lacks have no mass, and such a draw is lost."""

    def __init__(self, states: States) -> None:
        count, self.taxa = len(states.free), states.children.shape[1] + 1
        scales = _scales(states)
        spread = np.atleast_2d(np.cov(scales.T))
        # Too few samples overstate the correlations.
        spread += np.diag(spread.diagonal() * len(spread) / count**2 + 1e-10)
        self.normal = multivariate_normal(scales.mean(axis=0), spread)
        shares = states.lengths / np.exp(scales[:, :1])
        ones, looks = np.ones(count), np.full(count, -1)
        history = History(states.children, shares, ones, looks, scales, looks)
        # At random, since an even stride could keep to one chain.
        history = history.take(
            np.random.default_rng(count).permutation(count)[: most_in_history(self.taxa)]
        )
        self.table = clades.learn(history, by_bucket=False)
        self.by_key = np.argsort(_subsplit_keys(self.table.halves))
        rows, _, known = self._subsplits(history.children)
        tops = np.bincount(rows[known, -1], minlength=len(self.table.firsts))
        self.top_chances = tops / max(tops.sum(), 1)

    def _subsplits(self, children: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each subsplit's row and its three nodes, and whether the table has all of a
        tree's.
        """
        nodes, keys = clades.subsplits_of(children)
        wanted = _subsplit_keys(keys[:, :, :2])
        places = np.searchsorted(_subsplit_keys(self.table.halves), wanted, sorter=self.by_key)
        rows = self.by_key[np.minimum(places, len(self.by_key) - 1)]
        return rows, nodes, (self.table.halves[rows] == keys[:, :, :2]).all(axis=(1, 2, 3))

    def _gammas(self, rows: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each branch's shape and rate, from the subsplits at its ends."""
        branches, trees = 2 * self.taxa - 3, np.arange(len(rows))[:, None, None]
        sums = np.zeros((len(rows), branches, 2))
        sums[trees, nodes[..., :2]] = self.table.gammas[rows, :2]
        sums[trees, nodes[..., 2:] % branches] += self.table.gammas[rows, 2:]
        sums[:, self.taxa :] /= 2
        return sums[..., 0] / sums[..., 1], 1 / sums[..., 1]

    def log_density(self, states: States) -> Float[np.ndarray, "states"]:
        rows, nodes, known = self._subsplits(states.children)
        by_node = np.pad(rows, ((0, 0), (self.taxa, 0)), constant_values=-1)
        below = by_node[np.arange(len(rows))[:, None, None], nodes[..., :2]]
        places = np.maximum(below - self.table.firsts[below], 0)
        chances = self.table.following[rows[..., None], np.arange(2), places]
        shapes, rates = self._gammas(rows, nodes)
        scales, shape = _scales(states), shapes.sum(axis=1)
        scaled = rates * states.lengths
        with np.errstate(divide="ignore"):
            total = np.log(np.where(below < 0, 1, chances)).sum(axis=(1, 2), dtype=float)
            total += np.log(self.top_chances[rows[:, -1]])
        total += (shapes * np.log(scaled) - np.log(states.lengths) - gammaln(shapes)).sum(axis=1)
        total += gammaln(shape) - shape * np.log(scaled.sum(axis=1)) + self.normal.logpdf(scales)
        return np.where(known, total, -np.inf)

    def _topologies(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw subsplits from the top down, numbering each new inner node below the last."""
        table, taxa = self.table, self.taxa
        words = tip_keys(taxa)[:, :2].astype(np.uint64) @ np.array([1, 1 << 32], np.uint64)
        order = np.argsort(words)
        children, rows = np.zeros((count, taxa - 1, 2), np.int32), np.zeros((count, taxa - 2), int)
        children[:, -1] = 0, 2 * taxa - 3
        if not self.top_chances.any():
            return children[:0]
        rows[:, -1] = random.choice(len(self.top_chances), count, p=self.top_chances)
        lowest, alive = np.full(count, taxa - 3), np.arange(count)
        for join in range(taxa - 3, -1, -1):
            for side in range(2):
                row = rows[alive, join]
                word = table.halves[row, side].astype(np.uint64) @ np.array([1, 1 << 32], np.uint64)
                tip = order[np.minimum(np.searchsorted(words[order], word), taxa - 1)]
                is_tip, inner = words[tip] == word, table.below[row, side] >= 0
                growing, row = alive[inner], row[inner]
                lowest[growing] -= 1
                subsplit = _pick(table.following[row, side], random)
                rows[growing, lowest[growing]] = table.below[row, side] + subsplit
                children[alive, join, side] = np.where(inner, taxa + lowest[alive], tip)
                alive = alive[is_tip | inner]
        return children[alive]

    def draw(self, count: int, random: np.random.Generator) -> States:
        """Return those of `count` draws that are not lost."""
        children = self._topologies(count, random)
        shapes, rates = self._gammas(*self._subsplits(children)[:2])
        sizes = random.gamma(shapes) / rates
        scales = random.multivariate_normal(self.normal.mean, self.normal.cov, len(children))
        lengths = sizes / sizes.sum(axis=1, keepdims=True) * np.exp(scales[:, :1])
        return States(children, lengths, scales[:, 1:])
