"""Where the tips' dates show a clock, least squares roots and dates a chain's first tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import Matrix, active_weights
from jaxphylo.dating.clock_fit import Dates, Weights, rough_fit, scan_roots
from jaxphylo.dating.contrasts import Levels
from jaxphylo.models.distributions import Distribution
from jaxphylo.trees.half_edges import HalfEdges, trees_of
from jaxphylo.trees.rooted import rooted_on

_MOST_SITES = 5000
_CLEAR_SIGNAL = 4  # the rate over its standard error
_SHORTEST = 0.1  # a branch's duration, in the time that one change takes


class Fitted(NamedTuple):
    rate: float
    ages: Float[np.ndarray, "nodes"]


class StartFitter:
    """Its lengths are the changes of one most parsimonious history (Fitch 1971)."""

    def __init__(self, data: Matrix, tip_ages: Sequence[Distribution]) -> None:
        columns = np.flatnonzero(active_weights(data))
        columns = columns[:: -(-len(columns) // _MOST_SITES)]
        masks = np.where(data.masks >= np.uint64(GAP), np.uint64(GAP - 1), data.masks)
        self.sets, self.taxa = masks[data.codes[:, columns]], data.taxa
        self.dates = Dates(*-np.array([(a.bounds[1], a.typical, a.bounds[0]) for a in tip_ages]).T)
        self.are_known = self.dates.are_close
        self.has_dates = len(np.unique(self.dates.typical[self.are_known])) > 2

    def _lengths(self, joins: np.ndarray) -> Float[np.ndarray, "branches"]:
        sets, tips = list(self.sets), len(self.sets)
        for one, other in joins.tolist():
            shared = sets[one] & sets[other]
            sets.append(np.where(shared, shared, sets[one] | sets[other]))
        sets[-1], changes = sets[-1] & -sets[-1], np.zeros(len(sets) - 1)
        for place, node in reversed(list(enumerate(joins.ravel().tolist()))):
            kept = sets[node] & sets[tips + place // 2]
            sets[node] = np.where(kept, kept, sets[node] & -sets[node])
            changes[node] = kept.size - np.count_nonzero(kept)
        return changes / self.sets.shape[1]

    def _is_clear(self, signal: float) -> bool:
        return signal * np.sqrt(self.are_known.sum()) > _CLEAR_SIGNAL

    def rooted(self, mate: np.ndarray) -> np.ndarray | None:
        """Return the joins of an unrooted tree at its best root, if the dates tell."""
        if not self.has_dates:
            return None
        tree = trees_of([HalfEdges(mate, np.ones(len(mate)))], self.taxa)[0]  # type: ignore[arg-type]
        lengths = self._lengths(joins := np.asarray(tree.children))
        weights = Weights.of(lengths, self.sets.shape[1])
        scan = scan_roots(
            Levels(joins), lengths, self.dates.typical[:, None], self.are_known, weights
        )
        best = int(scan.objective.argmin())
        return (
            np.asarray(rooted_on(tree, best, 0.5).children)
            if self._is_clear(scan.signal[best, 0])
            else None
        )

    def dated(self, joins: np.ndarray, random: np.random.Generator) -> Fitted | None:
        """Return ages for a rooted tree, and the rate that goes with them, if the dates tell."""
        if not self.has_dates:
            return None
        lengths, (tips, sites) = self._lengths(joins), self.sets.shape
        known = self.dates.typical, self.are_known
        rate, dates, signal = rough_fit(Levels(joins), lengths, *known, Weights.of(lengths, sites))
        if not self._is_clear(signal):
            return None
        ages, gaps = -dates, _SHORTEST * random.uniform(0.2, 1.8, len(joins)) / (rate * sites)
        ages[:tips] = -np.clip(dates[:tips], self.dates.low, self.dates.high)
        for join, pair in enumerate(joins):
            ages[tips + join] = max(ages[tips + join], ages[pair].max() + gaps[join])
        return Fitted(lengths.sum() / (ages[tips:, None] - ages[joins]).sum(), ages)
