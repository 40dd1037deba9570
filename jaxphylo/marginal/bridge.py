"""The marginal likelihood, by a bridge (Meng & Wong 1996) to a reference fitted to the posterior.

Each stage of the run is twice as long as the last, whose samples give it its reference.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq
from scipy.special import expit

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.marginal.reference import Reference, States
from jaxphylo.models.free import from_free
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import Target
from jaxphylo.runs.burn_in import BurnIn, first_state
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.settings import ladder_sizes, layout
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.tree import unrooted

_DRAWS_PER_SAMPLE = 16  # a draw costs one likelihood, and a sample a cycle of every chain
_DRAWN_AT_ONCE, _SCORED_AT_ONCE = 4096, 512
_BATCHES = 4
_TUNING_GENERATIONS = 14_000
# With fewer samples than this where the two distributions overlap, no error bar can be trusted.
_LEAST_OVERLAP = 30
_STAGES_TO_OVERLAP = 3


class Estimate(NamedTuple):
    value: float
    error: float
    generations: int


def _log_joint(
    group: int, backend: Backend, states: States, target: Target, like: StackedModel
) -> tuple[Array, Array]:
    """Return the likelihood's and the prior's terms, for the host to add in float64."""

    def one(state: States) -> tuple[Array, Array]:
        tree = unrooted(state.children, state.lengths, target.taxa)
        model, log_jacobian = from_free(like, jnp.asarray(state.free))
        totals = backend.whole_tree(target.stacks(model), half_edges_of(tree), model.parts)
        return totals, target.log_prior(backend, tree, model) + log_jacobian

    return kernels.map_in_groups(one, states, group)


def solve(sampled: np.ndarray, drawn: np.ndarray) -> tuple[float, float]:
    """Return the log of the posterior's constant, and its standard error, which may be infinite.

    The arguments are log ratios of the joint density to the reference's: at the posterior's samples
    [ladders, times], and at the reference's draws.
    """
    finite = np.append(sampled[np.isfinite(sampled)], drawn[np.isfinite(drawn)])
    if not (np.isfinite(sampled).any() and np.isfinite(drawn).any()):
        return math.nan, math.inf
    # The samples are correlated, so each counts for less than a draw.
    shift = math.log(len(drawn) / sampled.size)

    def sides(value: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(value + shift - sampled), expit(drawn - value - shift)

    def imbalance(value: float) -> float:
        return sides(value)[0].sum() - sides(value)[1].sum()

    low, high = finite.min() - 50, finite.max() + 50
    if not imbalance(low) < 0 < imbalance(high):
        return math.nan, math.inf
    value = brentq(imbalance, low, high)
    weights, drawn_weights = sides(value)
    if weights.sum() < _LEAST_OVERLAP or weights.shape[1] < _BATCHES:
        return value, math.inf
    batches = np.array([part.mean(axis=1) for part in np.array_split(weights, _BATCHES, axis=1)])
    spread = max(group.var(ddof=1) / group.size for group in (batches, batches.mean(axis=0)))
    variance = spread / weights.mean() ** 2
    return value, math.sqrt(variance + drawn_weights.var() / len(drawn) / drawn_weights.mean() ** 2)


class Bridge:
    def __init__(self, problem: Problem, seed: int, timer: Timer, report: Reporter) -> None:
        self.problem, self.timer, self.report = problem, timer, report
        self.random, self.status = np.random.default_rng(seed), "burn-in"
        shape = layout(None, None, None, local_only=False)
        parallel = ParallelChains(
            problem,
            "default",
            ladder_sizes(shape["chains"], shape["temperatures"]),
            seed,
            reweighs=True,
        )
        self.cycle, self.target = parallel.cycle, parallel.target
        report(0, None, "compiling")
        self.state = first_state(parallel, {}, _TUNING_GENERATIONS)
        self.burn_in = BurnIn(parallel, self.state, self.cycle)
        joint = functools.partial(_log_joint, kernels.group_size(problem.partials_bytes, 1))
        self._joint = devices.Spread(functools.partial(kernels.run, joint))

    def _sample(self, end: int, deadline: float) -> States:
        """Return the cold chains after each cycle, times first, up to a generation or a time."""
        states: list[tuple] = []
        while not states or (self.state.generation < end and self.timer.elapsed < deadline):
            progress = self.burn_in.advance(self.state.generation + self.cycle)
            trees, cold = progress.latest, np.asarray(self.state.ladders.rungs) == 0
            states.append((trees.children[cold], trees.lengths[cold], progress.points[cold, 1:]))
            self.timer.tick()
            self.report(self.state.generation, None, self.status)
        children, lengths, free = map(np.concatenate, zip(*states, strict=True))
        return States(children, lengths.astype(float), free.astype(float))

    def _log_ratios(self, states: States, reference: Reference) -> np.ndarray:
        ratios = [np.zeros(0)]
        for start in range(0, len(states.free), _SCORED_AT_ONCE):
            some = states.take(slice(start, start + _SCORED_AT_ONCE))
            arguments = (jax.tree.map(_as_device_type, some), self.target, self.problem.stacked)
            totals, priors = self._joint(*arguments, size=_SCORED_AT_ONCE)
            joint = totals.sum(axis=(1, 2), dtype=float) + priors
            ratios.append(np.where(np.isnan(joint), -np.inf, joint) - reference.log_density(some))
        return np.concatenate(ratios)

    def _estimate(self, states: States, reference: Reference) -> tuple[float, float]:
        batches = math.ceil(_DRAWS_PER_SAMPLE * len(states.free) / _DRAWN_AT_ONCE)
        drawn = np.full((batches, _DRAWN_AT_ONCE), -np.inf)
        for row in drawn:
            ratios = self._log_ratios(reference.draw(_DRAWN_AT_ONCE, self.random), reference)
            row[: len(ratios)] = ratios
        sampled = self._log_ratios(states, reference).reshape(-1, len(self.burn_in.parallel.sizes))
        value, error = devices.as_leader_says(*solve(sampled.T, drawn.ravel()))
        return value, error

    def run(self, target: float) -> Estimate:
        """Stop at the target, at the time limit, or on finding no overlap."""
        state, timer = self.state, self.timer
        timer.tick()
        self._sample(state.tuned_by, timer.elapsed + timer.remaining / 4)
        self.burn_in.cut_short()
        length, value, error = state.generation, math.nan, math.inf
        states = self._sample(2 * length, timer.elapsed + timer.remaining / 3)
        deadline, stage = timer.elapsed + 0.8 * timer.remaining, 0
        while not stage or (error > target and timer.elapsed < deadline):
            if stage == _STAGES_TO_OVERLAP and error == math.inf:
                break
            reference = Reference(states)
            end = state.generation + (length << stage)
            states = self._sample(end, deadline)
            found = self._estimate(states, reference)
            if state.generation >= end or found[1] < error:
                value, error = found
            stage, self.status = stage + 1, f"{value:.2f} +- {error:.2f}"
            timer.tick()
        return Estimate(value, error, state.generation)


def _as_device_type(leaf: np.ndarray) -> np.ndarray:
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
