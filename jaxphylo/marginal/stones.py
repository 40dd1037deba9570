"""The marginal likelihood, by stepping stones (Xie et al. 2011) on ladders that reach the prior."""

import math

import numpy as np

from jaxphylo.marginal.bridge import Estimate
from jaxphylo.mcmc import tuning
from jaxphylo.mcmc.moves.schedule import UNLEARNED_MOVES
from jaxphylo.models.free import free_size
from jaxphylo.posterior.problem import Problem
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.starts import starting_chains
from jaxphylo.runtime.control import Reporter, Timer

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


def step_to_prior(
    problem: Problem, target: float, seed: int, timer: Timer, report: Reporter
) -> Estimate:
    """The error is infinite if time runs out during burn-in."""
    dimensions = problem.target.branches + free_size(problem.stacked)
    rungs = int(np.clip(5 * math.sqrt(dimensions), 12, 128))
    parallel = ParallelChains(problem, UNLEARNED_MOVES, np.full(LADDERS, rungs), seed)
    report(0, None, "compiling")
    ladders, tuned = starting_chains(parallel), _first_tuning(parallel)
    length = parallel.cycle * min(max(math.ceil(1000 / parallel.cycle), 4), parallel.most_samples)
    blocks: list[np.ndarray] = []
    pending: list[np.ndarray] = []
    generation, rounds_per_block, value, error = 0, 1, math.nan, math.inf
    while len(blocks) < _LEAST_ROUNDS or error > target:
        ladders, progress = parallel.advance(ladders, tuned, generation, length, parallel.cycle)
        generation += length
        if generation <= tuning.ROUNDS * length:
            tuned = _retuned(parallel, tuned, progress.pooled_tally())
        else:
            pending.append(_halves(tuned.betas, progress.log_likelihoods))
        if len(pending) == rounds_per_block:
            blocks, pending = [*blocks, _log_mean(np.array(pending), 0)], []
            if len(blocks) == _MOST_BLOCKS:
                blocks = list(_log_mean(np.array(blocks).reshape(-1, 2, *blocks[0].shape), 1))
                rounds_per_block *= 2
        if len(blocks) > _BATCHES:
            value, error = _estimate(blocks)
        report(generation, None, "burn-in" if math.isnan(value) else f"{value:.2f} +- {error:.2f}")
        if timer.tick() > timer.remaining:
            break
    return Estimate(value, error, generation)
