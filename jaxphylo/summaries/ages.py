"""The ages of clades in a sample of time trees, and the trees that sum them up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.runtime.errors import InputError
from jaxphylo.summaries.diagnostics import Draws, shortest_interval
from jaxphylo.trees.adjacency import AdjacencyList
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.rooted import node_depths, without_root_tip
from jaxphylo.trees.splits import SplitCounts, count_splits
from jaxphylo.trees.time_tree import snapped
from jaxphylo.trees.tree import Tree, flatten

ANCESTRAL = 0.5  # the probability from which a tip is drawn as a sampled ancestor


class Age(NamedTuple):
    """A node's age over the samples, in the unit of the dates."""

    mean: float
    median: float
    low: float  # of the shortest 95% interval
    high: float
    ancestral: float  # the share of trees in which a tip is a sampled ancestor


class Rate(NamedTuple):
    """A branch's rate over the samples, in expected changes for each site and unit of time."""

    mean: float
    median: float
    low: float
    high: float


class DatedTree(NamedTuple):
    """Nodes stand at their median ages, but never below a child. Mappings are by node."""

    adjacency: AdjacencyList
    keys: dict[int, int]
    ages: dict[int, Age]
    root_age: float
    rates: dict[int, list[Rate]]  # of each relaxed clock


class Ages:
    """`trees` [chains, times] have a tip at the root, and `keys` are their splits'.

    Where the log has MrBayes' TH and clockrate, those give the scale. Otherwise lengths are times,
    and each tree's youngest tip has age 0. `stems` are what pruning has taken off each TH.
    `relaxed` has the same trees with each relaxed clock's lengths.
    """

    def __init__(
        self,
        trees: Tree,
        keys: np.ndarray,
        draws: Draws,
        stems: np.ndarray | float,
        relaxed: Sequence[Tree] = (),
    ) -> None:
        self.trees, self.keys = flatten(trees), keys.reshape(-1, keys.shape[-1])
        if not np.isfinite(self.trees.lengths).all():
            raise InputError("ages need a length on every branch")
        depths = node_depths(self.trees)[:, : keys.shape[-1]]
        height, rate = draws.column("TH"), draws.column("clockrate")
        ages = snapped(
            (depths.max(axis=1) if height is None else height.ravel() - stems)[:, None] - depths
        )
        durations = np.asarray(self.trees.lengths, float)
        if height is not None and rate is not None:
            ages, durations = ages / rate.reshape(-1, 1), durations / rate.reshape(-1, 1)
        self._order = order = np.argsort(self.keys, axis=None)
        self._sorted, self._ages = self.keys.ravel()[order], ages.ravel()[order]
        self._are_flat = (np.asarray(self.trees.lengths) == 0).ravel()[order]
        self._rates = []
        for lengths in (np.asarray(flatten(own).lengths, float) for own in relaxed):
            is_known = (durations > 0) & lengths.any(axis=1, keepdims=True)
            rates = np.divide(lengths, durations, np.full_like(lengths, np.nan), where=is_known)
            self._rates.append(rates.ravel()[order])

    @property
    def clocks(self) -> int:
        """The number of relaxed clocks."""
        return len(self._rates)

    def rates_of(self, key: int) -> list[Rate]:
        """Return the rate of the branch above a clade under each clock, unless it never has one."""
        known = (own[~np.isnan(own)] for own in (x[self._places(key)] for x in self._rates))
        return [
            Rate(*map(float, (own.mean(), np.median(own), *shortest_interval(own))))
            for own in known
            if len(own)
        ]

    def _places(self, key: int) -> slice:
        return slice(*(np.searchsorted(self._sorted, np.uint64(key), s) for s in ("left", "right")))

    def series(self, key: int) -> np.ndarray:
        """Return a clade's age in each tree, or NaN."""
        ages, own = np.full(len(self.keys), np.nan), self._places(key)
        ages[self._order[own] // self.keys.shape[1]] = self._ages[own]
        return ages

    def of(self, key: int) -> Age | None:
        if not len(ages := self._ages[own := self._places(key)]):
            return None
        figures = ages.mean(), np.median(ages), *shortest_interval(ages), self._are_flat[own].mean()
        return Age(*map(float, figures))

    def consensus(self, counts: SplitCounts, threshold: float = 0.5) -> DatedTree:
        adjacency, keys = without_root_tip(*consensus_adjacency(counts, threshold))
        ages = {node: age for node, key in keys.items() if (age := self.of(key))}
        places: dict[int, float] = {}
        for node in reversed(list(adjacency.preorder())):
            below = adjacency.children.get(node, ())
            own = ages[node].median if node in ages else 0.0
            places[node] = max([own, *(places[child] for child in below)])
            adjacency.lengths |= {child: places[node] - places[child] for child in below}
        rates = {node: found for node, key in keys.items() if (found := self.rates_of(key))}
        return DatedTree(adjacency, keys, ages, places[adjacency.root], rates)

    def most_credible(self, counts: SplitCounts) -> DatedTree:
        """Return the sampled topology with the greatest product of its clades' frequencies."""
        keys, places = np.unique(self.keys, return_inverse=True)
        logs = np.log([counts.counts[key] or counts.trees for key in keys.tolist()])
        best = int(np.argmax(logs[places.reshape(self.keys.shape)].sum(axis=1)))
        return self.consensus(count_splits(self.trees[best : best + 1]))
