"""The marginal likelihood, by stepping stones (Xie et al. 2011) on ladders that reach the prior."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo import defaults
from jaxphylo.characters.matrix import Matrix
from jaxphylo.control import Clock, Reporter, check_positive, choose_seed, silent
from jaxphylo.errors import InputError, warn
from jaxphylo.mcmc import tuning
from jaxphylo.mcmc.engine import Engine
from jaxphylo.mcmc.posterior import Posterior
from jaxphylo.mcmc.priors import branch_prior as prior_named
from jaxphylo.mcmc.schedule import UNLEARNED_MOVES, make_schedule
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel
from jaxphylo.trees.constraints import constraint_groups

LADDERS = 4
_BATCHES = 4
_LEAST_ROUNDS = 16
_MOST_BLOCKS = 512


class Evidence(NamedTuple):
    log_marginal_likelihood: float
    standard_error: float
    likelihood_powers: np.ndarray
    generations: int
    seed: int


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


def estimate_evidence(
    posterior: Posterior, target: float, seed: int | None, clock: Clock, report: Reporter
) -> Evidence:
    check_positive(standard_error=target)
    if posterior.taxa < 3:
        raise InputError(
            f"{posterior.data.source} has {posterior.taxa} taxa, and evidence needs three"
        )
    schedule, seed = make_schedule(posterior, UNLEARNED_MOVES), choose_seed(seed)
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
            if math.isnan(value):
                raise InputError(
                    "--max-seconds ran out during burn-in, before there was an estimate"
                )
            warn(f"--max-seconds ran out at a standard error of {error:.2f}, after a short burn-in")
            break
    return Evidence(value, error, tuned.betas, generation, seed)


def evidence(
    data: Matrix,
    model: AnyModel | None = None,
    *,
    branch_prior: str = "gammadir",
    constraints: Sequence[Iterable[str]] = (),
    standard_error: float = defaults.STANDARD_ERROR,
    max_seconds: float | None = None,
    seed: int | None = None,
) -> Evidence:
    """Return the log marginal likelihood, sampling until its standard error is small enough."""
    check_positive(max_seconds=max_seconds)
    chosen = choice.model(data=data) if model is None else model
    posterior = Posterior(
        data, chosen, prior_named(branch_prior), constraint_groups(data.taxa, constraints)
    )
    return estimate_evidence(posterior, standard_error, seed, Clock(max_seconds), silent)
