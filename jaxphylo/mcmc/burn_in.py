"""The rounds in which a run tunes its steps and temperatures, and learns its clades."""

import math
from typing import Any

import numpy as np

from jaxphylo.mcmc import clades, tuning
from jaxphylo.mcmc.checkpoint import Checkpoint
from jaxphylo.mcmc.engine import Engine, Progress
from jaxphylo.trees.tree import Tree

_LOOKS = 16  # at the chains' trees in a round, at most


def first_state(engine: Engine, settings: dict[str, Any]) -> Checkpoint:
    schedule, rungs = engine.schedule, engine.rungs
    tuned_by = tuning.ROUNDS * tuning.round_length(schedule)
    if total := settings.get("generations"):
        tuned_by = min(max(tuned_by, total // 8), total // 4) // schedule.cycle * schedule.cycle
    counts, swaps = np.zeros((rungs, 2, schedule.counters), np.int64), np.zeros((2, rungs - 1))
    first = tuning.first_tuning(engine.posterior, schedule, rungs)
    seen = clades.nothing_seen(engine.posterior.taxa)
    return Checkpoint(settings, engine.start(), first, counts, swaps, tuned_by, seen)


class BurnIn:
    """Advances the chains of `state`, and tunes them until generation `state.tuned_by`."""

    def __init__(self, engine: Engine, state: Checkpoint) -> None:
        self.engine, self.state = engine, state
        self.learning = "learned" in engine.schedule.sweeps
        self._learn()

    def advance(self, end: float, every: int) -> Progress:
        """Run to generation `end`, or less far if tuning or the room for samples demands it."""
        state, start = self.state, self.state.generation
        next_round = self._next_of(tuning.ROUNDS)
        next_look = self._next_of(tuning.ROUNDS * _LOOKS) if self.learning else math.inf
        full = (start // every + self.engine.most_samples) * every
        end = int(min(end, full, next_look, next_round))
        state.ladders, progress = self.engine.advance(
            state.ladders, state.tuning, start, end - start, every
        )
        state.generation = end
        state.counts += progress.counts.sum(axis=0, dtype=np.int64)
        state.swaps += progress.swaps.sum(axis=0, dtype=np.float64)
        if end == next_look:
            self._observe(progress.latest)
        if end == next_round:
            self._end_round()
        return progress

    def cut_short(self) -> None:
        if self.state.generation < self.state.tuned_by:
            self.state.tuned_by = self.state.generation
            self._end_round()

    def _next_of(self, times: int) -> float:
        """Return the next of at most `times` evenly spaced generations that end with the tuning."""
        state, cycle = self.state, self.engine.schedule.cycle
        if state.generation >= state.tuned_by:
            return math.inf
        length = cycle * math.ceil(state.tuned_by / cycle / times)
        return min((state.generation // length + 1) * length, state.tuned_by)

    def _learn(self) -> None:
        if self.learning:
            seen = clades.Seen(*(field[: self.state.learned_from] for field in self.state.seen))
            self.state.tuning = self.state.tuning._replace(table=clades.learn(seen))

    def _observe(self, latest: Tree) -> None:
        state, rungs = self.state, np.asarray(self.state.ladders.rungs)
        real = rungs < self.engine.sizes[:, None]
        trees, when = latest[real], np.full(real.sum(), state.generation)
        fields: Any = (trees.children, trees.lengths, state.tuning.betas[rungs[real]], when)
        fresh = clades.thinned(clades.Seen(*fields), clades.most_seen(len(trees.taxa)) // _LOOKS)
        state.seen = clades.Seen(*map(np.concatenate, zip(state.seen, fresh, strict=True)))

    def _end_round(self) -> None:
        state = self.state
        state.tuning = tuning.retune(state.tuning, state.counts, state.swaps)
        state.counts[:], state.swaps[:] = 0, 0
        most = clades.most_seen(self.engine.posterior.taxa)
        state.seen = clades.thinned(state.seen, most, since=state.generation // 4)
        state.learned_from = len(state.seen.betas)
        self._learn()
