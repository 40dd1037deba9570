"""The ultrafast bootstrap (Hoang et al. 2018): each replicate picks its best among many good trees.

Walkers leave the best tree, and are heated and cooled, until the supports stop changing. All but
the first also move to fresh starts that come near it. Every tree that they find near the peak is
offered with its neighbours, since a good tree that is missed inflates the supports.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxphylo.ml.neighbours import Neighbours
from jaxphylo.ml.strategy import Work
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.runtime.errors import warn
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.splits import count_splits, split_keys, topology_keys
from jaxphylo.trees.tree import Tree

_TIE, _AGREEMENT = 0.5, 0.99  # as in IQ-TREE
_WALKERS, _STAGE_STEPS, _MOST_STAGES = 4, 50, 20
_RESTART_EVERY = 10  # steps
_SHORT_STAGE = 10  # for long alignments; two of these climb about as often as IQ-TREE does in all
_NEAR_PEAK = 20.0  # log units below the best tree
_WALK_HEATS = (0.5, 1.0, 2.0, 0.5, 0.0)


class Replicates:
    """Resampled sites, with the best tree that has been offered to each replicate."""

    def __init__(
        self, neighbours: Neighbours, best: HalfEdges, count: int, random: np.random.Generator
    ) -> None:
        self.neighbours, self.random = neighbours, random
        self.counts, self.peak = neighbours.patterns.draw(random, count), neighbours.logs([best])
        self.totals, self.ties, self.winners = np.zeros(count), np.ones(count), [best] * count
        self.lags = {self._keys([best])[0]: 0.0}  # of the topologies that have been offered
        self._explored: set[int] = set()

    def _keys(self, graphs: Sequence[HalfEdges]) -> list[int]:
        climbs = self.neighbours.climbs
        return topology_keys(split_keys(climbs.mean_trees(graphs))[:, climbs.taxa :]).tolist()

    def offer(self, graphs: Sequence[HalfEdges]) -> list[int]:
        """Score the topologies that are new. Ties are broken at random. Return the trees' keys."""
        keys = self._keys(graphs)
        if not (new := {k: own for k, own in zip(keys, graphs, strict=True) if k not in self.lags}):
            return keys
        logs = self.neighbours.logs(list(new.values())) - self.peak
        self.lags |= zip(new, -logs @ self.neighbours.patterns.weights, strict=True)
        for edges, totals in zip(new.values(), logs @ self.counts, strict=True):
            is_clear, is_near = totals > self.totals + _TIE, totals > self.totals - _TIE
            self.ties = np.where(is_clear, 1, self.ties + is_near)
            wins = np.flatnonzero(is_near & (self.random.random(len(totals)) * self.ties < 1))
            self.totals[wins] = np.maximum(self.totals, totals)[wins]
            for replicate in wins:
                self.winners[replicate] = edges
        return keys

    def explore(self, graphs: Sequence[HalfEdges]) -> Iterator[None]:
        """Offer trees, and the neighbours of those near the peak. It yields between calls."""
        for key, edges in zip(self.offer(graphs), graphs, strict=True):
            if self.lags[key] < _NEAR_PEAK and key not in self._explored:
                self._explored.add(key)
                for some in self.neighbours.of(edges, _NEAR_PEAK - self.lags[key]):
                    self.offer(some)
                    yield
        yield

    def trees(self) -> Tree:
        return self.neighbours.climbs.mean_trees(self.winners)


def _walk(replicates: Replicates, best: HalfEdges) -> Iterator[bool]:
    """Yield whether a stage has just ended."""
    climbs, walkers = replicates.neighbours.climbs, [best] * _WALKERS
    stage = _SHORT_STAGE if climbs.is_costly else _STAGE_STEPS
    yield from (False for _ in replicates.explore([best]))
    for step in range(_MOST_STAGES * _STAGE_STEPS):
        if step % _RESTART_EVERY == 0:  # a walk seldom crosses to another peak
            fresh = climbs.do(
                [Work(None, (1 << 23, n, step), 2, passes=4) for n in range(_WALKERS)]
            )
            climbed = [edges for edges, _ in fresh]
            yield from (False for _ in replicates.explore(climbed))
            for n, key in list(enumerate(replicates.offer(climbed)))[1:]:
                walkers[n] = climbed[n] if replicates.lags[key] < _NEAR_PEAK else walkers[n]
        heat = _WALK_HEATS[step % len(_WALK_HEATS)]
        works = [Work(own, (1 << 20, n, step), pass_heat=heat) for n, own in enumerate(walkers)]
        walkers = [edges for edges, _ in climbs.do(works)]
        yield from (False for _ in replicates.explore(walkers))
        yield (step + 1) % stage == 0


def _agree(one: dict[int, int], other: dict[int, int]) -> bool:
    shares = np.array([[own.get(key, 0) for key in one | other] for own in (one, other)])
    return not np.ptp(shares, axis=1).all() or np.corrcoef(shares)[0, 1] >= _AGREEMENT


def ultrafast_bootstrap(
    replicates: Replicates, best: HalfEdges, timer: Timer, report: Reporter
) -> Tree:
    """Return each replicate's tree, once the supports have settled or the time is up."""
    before = None
    for is_stage_end in _walk(replicates, best):
        report(len(replicates.lags), None, "ultrafast bootstrap")
        if is_stage_end:
            now = count_splits(trees := replicates.trees()).counts
            if before and _agree(now, before):
                return trees
            before = now
        if timer.tick() > timer.remaining or timer.interrupted:
            break
    warn("the ultrafast bootstrap was stopped before its supports had settled")
    return replicates.trees()
