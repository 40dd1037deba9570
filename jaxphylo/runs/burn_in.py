"""The rounds in which a run tunes its steps, temperatures and schedule, and learns its clades."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxphylo.kernels.inputs import Quadratic
from jaxphylo.mcmc import tuning
from jaxphylo.mcmc.coupling import MetropolisCoupling
from jaxphylo.mcmc.moves.approximate import APPROXIMATION, fitted_quadratic
from jaxphylo.mcmc.moves.base import taught
from jaxphylo.mcmc.moves.dated import DatedSteps
from jaxphylo.mcmc.moves.joint import JointDraws
from jaxphylo.mcmc.moves.jump import Jumps
from jaxphylo.mcmc.rogue_learning import learn_rogues, no_rogues
from jaxphylo.models.free import free_size
from jaxphylo.posterior import clade_learning
from jaxphylo.posterior.history import MOST_LADDERS, History, most_in_history, spacing
from jaxphylo.runs import move_schedule as schedule
from jaxphylo.runs.checkpoint import Checkpoint
from jaxphylo.runs.move_schedule import AIMED, Mixing
from jaxphylo.runs.parallel_chains import ParallelChains, Progress
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime.types import Json
from jaxphylo.trees.half_edges import HalfEdges

LEAST_GENERATIONS, _LEAST_CYCLES = 8000, 32  # of tuning, unless the run is too short for that
_USUAL_LADDERS = 16  # more pool what they learn, and so need fewer generations
_CLIMBING_ROUNDS = 3
_LOOKS = 4  # at all the chains in a round
_LEAST_LOOKS_KEPT = 64
# Tuning must lie in the first quarter, so it ends when the verdict is about this many times as far.
_FINAL_GROWTH = 4


def _shortest_round(cycle: int) -> int:
    return cycle * max(math.ceil(500 / cycle), 4)


def round_around(generation: int, cycle: int) -> tuple[int, int]:
    """Return the start and end of the round that follows a generation. Rounds grow with the run."""
    start = end = 0
    while end <= generation:
        start, end = end, end + max(_shortest_round(cycle), end // cycle // 4 * cycle)
    return start, end


def _latest_tuning(settings: Json, cycle: int) -> int:
    most = settings.get("most_generations")
    return most // 4 // cycle * cycle if most else sys.maxsize


def first_state(
    parallel: ParallelChains,
    settings: Json,
    least: int = 0,
    given: Sequence[HalfEdges] = (),
    joins: np.ndarray | None = None,
) -> Checkpoint:
    """Return a run at generation 0, which will tune for at `least` so many if it can.

    The starts are as for `starting_chains`.
    """
    pooled = LEAST_GENERATIONS * _USUAL_LADDERS // max(len(parallel.sizes), _USUAL_LADDERS)
    least = max(least or pooled, _LEAST_CYCLES * parallel.cycle)
    tuned_by = round_around(least - 1, parallel.cycle)[1]
    if total := settings.get("generations"):
        tuned_by = total // 4 // parallel.cycle * parallel.cycle
    tuned_by = min(tuned_by, _latest_tuning(settings, parallel.cycle))
    history = History.nothing(
        len(parallel.problem.data.taxa), 1 + free_size(parallel.problem.stacked)
    )
    ladders = starting_chains(parallel, given, joins)
    state = Checkpoint(
        settings, ladders, parallel.first_tuning(), parallel.blank_tally(), tuned_by, history
    )
    state.schedule.is_climbing = tuned_by > 0
    return state


class BurnIn:
    """Advances the chains of `state`, and tunes them until generation `state.tuned_by`.

    If it `extends`, that is put off for as long as the verdict is far away.
    """

    def __init__(
        self, parallel: ParallelChains, state: Checkpoint, every: int, extends: bool = False
    ) -> None:
        self.parallel, self.state, self.every, self.extends = parallel, state, every, extends
        self.learns_clades = any(
            isinstance(move, Jumps) for move in parallel.coupling.move.leaves()
        )
        self.is_dated = parallel.problem.settled is not None
        is_unlinked = bool(parallel.target.length_axes)
        self.learning = (
            self.learns_clades
            or self.is_dated
            or is_unlinked
            or parallel.context.has_fixed_topology
        )
        self.taxa, self.expected_end = len(parallel.problem.data.taxa), 0.0
        self._teach()

    def advance(self, end: float) -> Progress:
        """Run to generation `end`, or less far if tuning or the room for samples demands it."""
        state, start, every = self.state, self.state.generation, self.every
        next_look, next_round = self._next_stops()
        full = (start // every + self.parallel.most_samples) * every
        switch = self.parallel.optimised_from
        end = int(min(end, full, next_look, switch if start < switch else end))
        state.ladders, progress = self.parallel.advance(
            state.ladders, state.tuning, start, end - start, every
        )
        state.generation = end
        state.tally = tuning.Tally(*map(np.add, state.tally, progress.pooled_tally()))
        if self.learning and (self.extends or end <= state.tuned_by):
            self._keep_samples(progress, np.arange(start // every + 1, end // every + 1) * every)
        if self.learning and end == next_look:
            self._look(progress)
        if end == next_round:
            self._end_round(self.extends)
        return progress

    def cut_short(self) -> None:
        if self.state.generation < self.state.tuned_by:
            self.state.tuned_by = self.state.generation
            self._end_round(may_go_on=False)

    def _add_round(self) -> bool:
        end = round_around(self.state.generation, self.parallel.cycle)[1]
        if fits := end <= _latest_tuning(self.state.settings, self.parallel.cycle):
            self.state.tuned_by = end
        return fits

    def reopen(self) -> bool:
        """Tune again if there is room, beginning with all that has been sampled since."""
        if fits := self._add_round():
            self._end_round(may_go_on=True)
        return fits

    def _next_stops(self) -> tuple[float, float]:
        """Return the next look and the end of the round, which is a look too."""
        state, cycle = self.state, self.parallel.cycle
        if state.generation >= state.tuned_by:
            return math.inf, math.inf
        start, end = round_around(state.generation, cycle)
        length = cycle * math.ceil((end - start) / cycle / _LOOKS)
        end = min(end, state.tuned_by)
        look = start + ((state.generation - start) // length + 1) * length
        return min(look, end) if self.learning else end, end

    def _spacing(self, generations: ArrayLike) -> Any:
        return spacing(generations, self.every, len(self.parallel.sizes), self.taxa)

    def _keep_samples(self, progress: Progress, when: np.ndarray) -> None:
        times = np.flatnonzero(when % self._spacing(when) == 0)
        if len(times):
            ladders = np.arange(min(len(self.parallel.sizes), MOST_LADDERS))
            chosen = (np.tile(ladders, len(times)), np.repeat(times, len(ladders)))
            trees, points = progress.trees[chosen], progress.sampled_points[chosen]
            fields: tuple = (trees.children, trees.lengths, np.ones(len(trees)), when[chosen[1]])
            self.state.history = self.state.history.joined(History(*fields, points, chosen[0]))  # type: ignore[call-arg]

    def _look(self, progress: Progress) -> None:
        state, rungs = self.state, np.asarray(self.state.ladders.rungs)
        real = rungs < self.parallel.sizes[:, None]
        trees, ones = progress.latest[real], np.ones(real.sum(), np.int64)
        fields: tuple = (trees.children, trees.lengths, state.tuning.betas[rungs[real]])
        fresh = History(*fields, state.generation * ones, progress.points[real], -ones)  # type: ignore[call-arg]
        most = max(most_in_history(self.taxa) // 32, _LEAST_LOOKS_KEPT)
        state.history = state.history.joined(
            fresh.take(
                np.sort(np.random.default_rng(state.generation).permutation(len(ones))[:most])
            )
        )

    def _teach(self) -> None:
        coupling = self.state.schedule.applied_to(self.parallel.coupling)
        if self.learning:
            history = self.state.history.take(slice(self.state.learned_from))
            if self.learns_clades:
                worth, room = self.state.split_weights.between_subsplits, self.parallel.context.taxa
                coupling = taught(coupling, clade_learning.learn(history, worth, room=room))
            coupling = self._with_rogues(coupling, history)
            recent = history.generations >= history.generations.max(initial=0) / 2
            recent &= np.isfinite(history.points).all(axis=1)
            for move in coupling.move.leaves():
                if isinstance(move, JointDraws) and recent.sum() > 1:
                    points = history.points[recent].astype(float)
                    sizes = np.asarray(self.parallel.target.observed.part_sizes)
                    coupling = taught(coupling, move.lesson(points, history.betas[recent], sizes))
        if quadratic := self.state.quadratic:
            coupling = taught(coupling, Quadratic(*(np.asarray(own, float) for own in quadratic)))
        self.parallel.coupling = coupling

    def _with_rogues(self, coupling: MetropolisCoupling, history: History) -> MetropolisCoupling:
        factors = self.state.schedule.factors
        share = factors.get(AIMED, 0)
        rogues = learn_rogues(history, self.state.split_weights) if share else no_rogues()
        for move in coupling.move.leaves():
            if isinstance(move, DatedSteps):
                table = move.schedule.table(
                    len(move.table.rows), factors, share * np.asarray(rogues.shares)
                )
                coupling = taught(coupling, table)
        return taught(coupling, rogues)

    def _approximate(self, start: int) -> None:
        """Fit the quadratic after the first round, and again each time the run has grown much."""
        state, unit = self.state, _shortest_round(self.parallel.cycle)
        sizes = [(end // unit).bit_length() + 2 for end in (start, state.generation)]
        if sizes[0] // 3 < sizes[1] // 3:
            is_unheated = np.asarray(state.ladders.rungs) == 0
            chains = jax.tree.map(lambda leaf: leaf[is_unheated], state.ladders.chains)
            state.quadratic = fitted_quadratic(self.parallel.target, chains)
            state.schedule.factors[APPROXIMATION] = 1.0

    def _mixing(self, since: float) -> Mixing | None:
        draws = self.state.history.draws_after(since)
        if draws.splits.shape[1] < schedule.LEAST_TIMES:
            return None
        cycles_apart = self._spacing(self.state.generation) / self.parallel.cycle
        return Mixing.of(draws, cycles_apart, self.state.settings.get("split_error"))

    def _end_round(self, may_go_on: bool) -> None:
        state, coupling, cycle = self.state, self.parallel.coupling, self.parallel.cycle
        now, history = state.generation, state.history
        is_spaced = (history.ladders < 0) | (history.generations % self._spacing(now) == 0)
        state.history = history.take(is_spaced & (history.generations >= now // 5))
        state.learned_from = len(state.history.betas)
        state.schedule.weigh_moves(coupling, state.tuning, state.tally)
        state.tuning, state.tally = (
            coupling.adapt(state.tuning, state.tally),
            self.parallel.blank_tally(),
        )

        start = round_around(max(now - 1, 0), cycle)[0]
        if self.parallel.context.approximates:
            self._approximate(start)
        if not state.schedule.is_climbing and (last_round := self._mixing(start)):
            state.schedule.note_round(last_round, (now - start) / cycle, coupling.temperatures)
        splits_need = 0.0
        if not state.schedule.is_climbing and (last_half := self._mixing(now / 2)):
            state.split_weights = state.split_weights.updated(last_half.keys, last_half.variances)
            state.schedule.balance(last_half, self.is_dated)
            state.schedule.aim(last_half, self.taxa)
            splits_need = last_half.splits_need
            need = max(splits_need, last_half.parameters_need / 2)
            need *= min(MOST_LADDERS / len(self.parallel.sizes), 1)
            self.expected_end = need * now / 2 / 0.75
            if may_go_on and now == state.tuned_by and self.expected_end > _FINAL_GROWTH * now:
                self._add_round()
        is_final = now == state.tuned_by
        state.schedule.is_climbing = not is_final and now < _CLIMBING_ROUNDS * _shortest_round(
            cycle
        )
        if not state.schedule.is_climbing:
            state.schedule.choose_heating(is_final, state.tuning.betas.min(), splits_need)
        self._teach()
