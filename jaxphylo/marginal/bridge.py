"""The marginal likelihood, by a bridge (Meng & Wong 1996) to a reference fitted to the posterior.

Each stage of the run is twice as long as the last, whose samples give it its reference.
"""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq
from scipy.special import expit

from jaxphylo import kernels
from jaxphylo.io.checkpoints import Archive
from jaxphylo.kernels import Backend
from jaxphylo.marginal.estimator import Estimator
from jaxphylo.marginal.reference import Reference, States
from jaxphylo.models.free import from_free
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import Target
from jaxphylo.runs.burn_in import BurnIn
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runs.settings import ladder_sizes, layout
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import Reporter, Timer
from jaxphylo.runtime.loop import Steps
from jaxphylo.runtime.types import Json
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.tree import unrooted

_DRAWS_PER_SAMPLE = 16  # a draw costs one likelihood, and a sample a cycle of every chain
_DRAWN_AT_ONCE, _SCORED_AT_ONCE = 4096, 512
_BATCHES = 4
_TUNING_GENERATIONS = 14_000
# With fewer samples than this where the two distributions overlap, no error bar can be trusted.
_LEAST_OVERLAP = 30
_STAGES_TO_OVERLAP = 3
_TAKEN = ("children", "lengths", "free")  # the samples of this stage
_EARLIER = tuple(f"earlier_{name}" for name in _TAKEN)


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


class Bridge(Estimator):
    """It gives up, with an infinite error, if the posterior and the reference do not overlap."""

    method = "bridge"

    def __init__(self, problem: Problem, settings: Json, stored: Archive | None) -> None:
        shape = layout(None, None, None, False, problem.data)
        sizes = ladder_sizes(shape["chains"], shape["temperatures"])
        parallel = ParallelChains(problem, "default", sizes, settings["seed"], reweighs=True)
        super().__init__(parallel, settings, stored, _TUNING_GENERATIONS)
        self.problem, self.target = problem, parallel.target
        self.burn_in = BurnIn(parallel, self.state, parallel.cycle)
        self.random = np.random.default_rng(settings["seed"])
        self.random.bit_generator.state = self.numbers.setdefault(
            "random", self.random.bit_generator.state
        )
        joint = functools.partial(
            _log_joint, kernels.group_size(problem.job("trees", 1).partials_bytes, 1)
        )
        self._joint = devices.Spread(functools.partial(kernels.run, joint))

    def _sample(self, end: int, deadline: float, timer: Timer, report: Reporter) -> Iterator[None]:
        """Keep the unheated chains after each cycle, up to a generation or a time."""
        taken = [self.arrays.setdefault(name, []) for name in _TAKEN]
        while not taken[0] or (self.state.generation < end and timer.elapsed < deadline):
            progress = self.burn_in.advance(self.state.generation + self.parallel.cycle)
            trees, cold = progress.latest, np.asarray(self.state.ladders.rungs) == 0
            for own, new in zip(
                taken, (trees.children, trees.lengths, progress.points[..., 1:]), strict=True
            ):
                own.append(np.asarray(new)[cold])
            timer.tick()
            report(self.state.generation, None, self.status)
            yield

    def _states(self, names: tuple[str, ...]) -> States:
        """Return those of a stage, times first."""
        children, lengths, free = (np.concatenate(self.arrays[name]) for name in names)
        return States(children, lengths.astype(float), free.astype(float))

    def _begin_stage(self, stage: int) -> None:
        self.arrays = dict(zip(_EARLIER, (self.arrays[name] for name in _TAKEN), strict=True))
        end = self.state.generation + (self.numbers["length"] << max(stage, 0))
        self.numbers |= {"stage": stage, "end": end, "random": self.random.bit_generator.state}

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
        sampled = self._log_ratios(states, reference).reshape(-1, len(self.parallel.sizes))
        value, error = devices.as_leader_says(*solve(sampled.T, drawn.ravel()))
        return value, error

    def steps(self, target: float, timer: Timer, report: Reporter) -> Steps:
        """After burn-in, stage -1 only samples for the first reference."""
        state, now = self.state, self.numbers
        timer.tick()
        if "stage" not in now:
            yield from self._sample(
                state.tuned_by, timer.elapsed + timer.remaining / 4, timer, report
            )
            self.burn_in.cut_short()
            now["length"] = state.generation
            self._begin_stage(-1)
        if now["stage"] < 0:
            yield from self._sample(now["end"], timer.elapsed + timer.remaining / 3, timer, report)
            self._begin_stage(0)
        deadline = timer.elapsed + 0.8 * timer.remaining
        while not now["stage"] or (now["error"] > target and timer.elapsed < deadline):
            if now["stage"] == _STAGES_TO_OVERLAP and now["error"] == math.inf:
                break
            yield from self._sample(now["end"], deadline, timer, report)
            value, error = self._estimate(self._states(_TAKEN), Reference(self._states(_EARLIER)))
            if state.generation >= now["end"] or error < now["error"]:
                now |= {"value": value, "error": error}
            self._begin_stage(now["stage"] + 1)
            timer.tick()
        return "done"


def _as_device_type(leaf: np.ndarray) -> np.ndarray:
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
