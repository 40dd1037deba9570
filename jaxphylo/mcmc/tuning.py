"""Step sizes and temperatures, adjusted between rounds of burn-in from all ladders' counts."""

import math
from statistics import NormalDist

import numpy as np

from jaxphylo.mcmc.clades import empty_table
from jaxphylo.mcmc.engine import Tuning
from jaxphylo.mcmc.posterior import Posterior
from jaxphylo.mcmc.schedule import BRANCH, LOCAL, TREE_LENGTH, Schedule

ROUNDS = 16
_ACCEPTANCE = 0.3  # best for a Bactrian step in one dimension
# LOCAL's slide has no step size, and fails most of the time on informative data whatever the
# multiplier does, so tuning must not shrink the multiplier to nothing.
_LOCAL_LIMITS = (0.2, 4.0)
_SWAP_RATE = 0.3
_HOTTEST = 0.1
_PRIOR_TRIES = 10


def round_length(schedule: Schedule) -> int:
    return schedule.cycle * max(math.ceil(1000 / schedule.cycle), 4)


def _gap_for(swap_rate: float) -> float:
    """For a normal posterior in d dimensions, log beta steps by this over sqrt(d) at this rate."""
    return -2 * NormalDist().inv_cdf(min(max(swap_rate, 0.02), 0.95) / 2)


def first_tuning(
    posterior: Posterior, schedule: Schedule, rungs: int, to_prior: bool = False
) -> Tuning:
    sites = 1 + (not posterior.prior_only) * float(posterior.data.weights.sum())
    gap = _gap_for(_SWAP_RATE) / math.sqrt(posterior.branches + schedule.variables)
    betas = np.exp(-min(gap, -math.log(_HOTTEST) / max(rungs - 1, 1)) * np.arange(rungs))
    if to_prior:
        betas = np.expm1(np.linspace(math.log(sites), 0, rungs)) / (sites - 1)
        betas[0] = 1
    spread = 1 / np.sqrt(1 + sites * betas)
    steps = np.tile(np.minimum(6 * spread, 1)[:, None], (1, schedule.counters))
    steps[:, LOCAL], steps[:, BRANCH], steps[:, TREE_LENGTH] = 0.5, np.minimum(spread, 0.3), spread
    return Tuning(
        betas, steps, empty_table(posterior.taxa) if "learned" in schedule.sweeps else None
    )


def _steps(steps: np.ndarray, counts: np.ndarray) -> np.ndarray:
    tried, accepted = counts[:, 0], counts[:, 1]
    rate = np.clip((accepted + _PRIOR_TRIES * _ACCEPTANCE) / (tried + _PRIOR_TRIES), 0.02, 0.9)
    factor = (np.tan(np.pi / 2 * rate) / np.tan(np.pi / 2 * _ACCEPTANCE)) ** 0.5
    steps = np.clip(steps * factor, 1e-5, 4)
    steps[:, LOCAL] = np.clip(steps[:, LOCAL], *_LOCAL_LIMITS)
    return steps


def retune(tuning: Tuning, counts: np.ndarray, swaps: np.ndarray) -> Tuning:
    """`counts` is [rungs, 2, counters] and `swaps` [2, pairs], over the round just ended.

    A ladder that ends at the prior gets equal swap rates; any other aims at a fixed rate.
    """
    betas, steps = tuning.betas, _steps(tuning.steps, counts)
    if len(betas) == 1:
        return tuning._replace(steps=steps)
    if betas[-1] == 0:
        rejections = 1 - (swaps[1] + 2) / (swaps[0] + 4)
        barrier = np.append(0, np.cumsum(rejections))
        floor = betas[-2]
        places = np.interp(np.linspace(0, barrier[-1], len(betas)), barrier, np.log(betas + floor))
        moved = np.concatenate([[1], np.exp(places[1:-1]) - floor, [0]])
        steps = np.stack([np.interp(-moved, -betas, column) for column in steps.T], axis=1)
        return Tuning(moved, steps, tuning.table)
    rates = (swaps[1] + _PRIOR_TRIES * _SWAP_RATE) / (swaps[0] + _PRIOR_TRIES)
    gaps = -np.diff(np.log(betas)) * np.sqrt(
        [_gap_for(_SWAP_RATE) / _gap_for(rate) for rate in rates]
    )
    gaps *= min(1, -math.log(_HOTTEST) / gaps.sum())
    return Tuning(np.exp(-np.append(0, np.cumsum(gaps))), steps, tuning.table)
