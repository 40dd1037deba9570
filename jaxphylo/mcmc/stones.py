"""The marginal likelihood, by stepping stones (Xie et al. 2011) on ladders that reach the prior."""

import math

import numpy as np

from jaxphylo.control import Clock, Reporter
from jaxphylo.mcmc import tuning
from jaxphylo.mcmc.bridge import Estimate
from jaxphylo.mcmc.engine import Engine
from jaxphylo.mcmc.posterior import Posterior
from jaxphylo.mcmc.schedule import UNLEARNED_MOVES, make_schedule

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


def step_to_prior(
    posterior: Posterior, target: float, seed: int, clock: Clock, report: Reporter
) -> Estimate:
    """The error is infinite if time runs out during burn-in."""
    schedule = make_schedule(posterior, UNLEARNED_MOVES)
    rungs = int(np.clip(5 * math.sqrt(posterior.branches + schedule.variables), 12, 128))
    engine = Engine(posterior, schedule, np.full(LADDERS, rungs), seed)
    report(0, None, "compiling")
    ladders, tuned = engine.start(), tuning.first_tuning(posterior, schedule, rungs, to_prior=True)
    length = min(tuning.round_length(schedule), engine.most_samples * schedule.cycle)
    blocks: list[np.ndarray] = []
    pending: list[np.ndarray] = []
    generation, rounds_per_block, value, error = 0, 1, math.nan, math.inf
    while len(blocks) < _LEAST_ROUNDS or error > target:
        ladders, progress = engine.advance(ladders, tuned, generation, length, schedule.cycle)
        generation += length
        if generation <= tuning.ROUNDS * length:
            tuned = tuning.retune(tuned, progress.counts.sum(axis=0), progress.swaps.sum(axis=0))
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
        if clock.tick() > clock.remaining:
            break
    return Estimate(value, error, generation)
