"""The marginal likelihood, by stepping stones (Xie et al. 2011) on ladders that reach the prior."""

import math

import numpy as np

from jaxphylo.io.checkpoints import Archive
from jaxphylo.marginal.estimator import Estimator
from jaxphylo.mcmc import tuning
from jaxphylo.mcmc.moves.schedule import UNLEARNED_MOVES
from jaxphylo.models.free import free_size
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.runtime.loop import Steps
from jaxphylo.runtime.types import Json

LADDERS = 4
_BATCHES = 4
_LEAST_ROUNDS = 16
_MOST_BLOCKS = 512


def _log_mean(values: np.ndarray, axis: int) -> np.ndarray:
    return np.logaddexp.reduce(values, axis=axis) - math.log(values.shape[axis])


def _halves(betas: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
    """Return log mean weights [ladders, 2, stones] that lead from each stone's ends to its middle.

    Meeting there has less variance, and less bias, than crossing from the hot end alone.
    """
    ends = np.stack([log_likelihoods[..., 1:], -log_likelihoods[..., :-1]], axis=-2)
    return _log_mean(-np.diff(betas) / 2 * ends, 1)


def _total(halves: np.ndarray) -> np.ndarray:
    return (halves[..., 0, :] - halves[..., 1, :]).sum(axis=-1)


def _estimate(blocks: list[np.ndarray]) -> tuple[float, float]:
    """The tuning was the burn-in; an eighth more is dropped for safety."""
    kept = np.array(blocks[len(blocks) // 8 :])
    by_ladder = _log_mean(kept, 0)
    by_batch = np.concatenate([_log_mean(part, 0) for part in np.array_split(kept, _BATCHES)])
    errors = [_total(group).std(ddof=1) / math.sqrt(len(group)) for group in (by_ladder, by_batch)]
    return float(_total(_log_mean(by_ladder, 0))), float(max(errors))


def _first_tuning(parallel: ParallelChains) -> tuning.Tuning:
    weight = float(parallel.problem.target.weight)
    betas = np.expm1(np.linspace(math.log1p(weight), 0, parallel.coupling.temperatures)) / weight
    betas[0] = 1
    return tuning.Tuning(betas, tuning.first_steps(parallel.coupling.move.counters, weight, betas))


def _retuned(parallel: ParallelChains, old: tuning.Tuning, tally: tuning.Tally) -> tuning.Tuning:
    """The ladder's ends stay, and the rungs between move to where their swap rates are equal."""
    steps = tuning.tuned_steps(parallel.coupling.move.counters, old.steps, tally.counts)
    barrier = np.append(0, np.cumsum(1 - (tally.swaps[1] + 2) / (tally.swaps[0] + 4)))
    floor = old.betas[-2]
    places = np.interp(
        np.linspace(0, barrier[-1], len(barrier)), barrier, np.log(old.betas + floor)
    )
    betas = np.concatenate([[1], np.exp(places[1:-1]) - floor, [0]])
    return tuning.Tuning(
        betas, np.stack([np.interp(-betas, -old.betas, s) for s in steps.T], axis=1)
    )


class SteppingStones(Estimator):
    """It estimates a ratio to the prior's own constant, so calibrations need not integrate to 1."""

    method = "stepping stones"

    def __init__(self, problem: Problem, settings: Json, stored: Archive | None) -> None:
        dimensions = problem.target.branches + free_size(problem.stacked)
        sizes = np.full(LADDERS, int(np.clip(5 * math.sqrt(dimensions), 12, 128)))
        moves = "default" if problem.settled else UNLEARNED_MOVES
        super().__init__(ParallelChains(problem, moves, sizes, settings["seed"]), settings, stored)
        if not stored:
            self.state.tuning = _first_tuning(self.parallel)
            self.numbers["rounds_per_block"], self.arrays = 1, {"blocks": [], "pending": []}

    def _add_round(self, halves: np.ndarray) -> None:
        """Rounds are pooled in blocks, which double in length so that their number is bounded."""
        blocks, pending = self.arrays["blocks"], self.arrays["pending"]
        pending.append(halves)
        if len(pending) == self.numbers["rounds_per_block"]:
            blocks.append(_log_mean(np.array(pending), 0))
            pending.clear()
        if len(blocks) == _MOST_BLOCKS:
            blocks[:] = _log_mean(np.array(blocks).reshape(-1, 2, *halves.shape), 1)
            self.numbers["rounds_per_block"] *= 2
        if len(blocks) > _BATCHES:
            self.numbers["value"], self.numbers["error"] = _estimate(blocks)

    def steps(self, target: float, timer: Timer, report: Reporter) -> Steps:
        parallel, state, cycle = self.parallel, self.state, self.parallel.cycle
        length = cycle * min(max(math.ceil(1000 / cycle), 4), parallel.most_samples)
        while len(self.arrays["blocks"]) < _LEAST_ROUNDS or self.numbers["error"] > target:
            state.ladders, progress = parallel.advance(
                state.ladders, state.tuning, state.generation, length, cycle
            )
            state.generation += length
            if state.generation <= tuning.ROUNDS * length:
                state.tuning = _retuned(parallel, state.tuning, progress.pooled_tally())
            else:
                self._add_round(_halves(state.tuning.betas, progress.log_likelihoods))
            report(state.generation, None, self.status)
            if timer.tick() > timer.remaining:
                return "time"
            yield
        return "done"
