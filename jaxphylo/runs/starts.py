"""Where a run's chains start: at random-addition parsimony trees, good yet all different."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo import kernels
from jaxphylo.dating.fitted_starts import StartFitter
from jaxphylo.dating.starts import first_dates
from jaxphylo.dating.time_prior import DatedTree, TimeTreePrior
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Screen
from jaxphylo.mcmc.coupling import CoupledChains
from jaxphylo.models.free import free_size, from_free, to_free
from jaxphylo.models.priors import BranchPrior
from jaxphylo.models.stacked import StackedModel
from jaxphylo.patterns.screen import add_taxa
from jaxphylo.posterior.problem import Problem, typical_length
from jaxphylo.posterior.site_classes import unknown_classes
from jaxphylo.posterior.state import State
from jaxphylo.runs.parallel_chains import ParallelChains
from jaxphylo.runtime import devices
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.constraints import free_taxa
from jaxphylo.trees.half_edges import HalfEdges, for_each_part, shuffle_half_edges
from jaxphylo.trees.padding import with_rows

_SHORTEST = 1e-6
_FARTHEST = 14.0  # in free coordinates, for a parameter that is given at its bound


class _Draws(NamedTuple):
    """What is random in one chain's start."""

    tie_breaks: Float[Array, "half_edges"]
    order: Int[Array, "taxa"]
    shifts: Float[Array, "free"]


def _start_one(
    backend: Backend, screen: Screen, present: Array | None, model: StackedModel, draws: _Draws
) -> tuple[Array, StackedModel]:
    mate = add_taxa(
        backend, screen, draws.order, draws.tie_breaks * screen.values[-1], None, present
    )
    return mate, from_free(model, jnp.clip(to_free(model), -_FARTHEST, _FARTHEST) + draws.shifts)[0]


def _start_share(
    group: int, backend: Backend, draws: _Draws, *shared: PyTree
) -> tuple[Array, StackedModel]:
    return kernels.map_in_groups(functools.partial(_start_one, backend, *shared), draws, group)


def _may_shift(problem: Problem) -> bool:
    """A shift could cross a prior's bounds."""
    priors = (prior for role in problem.stacked.roles for _, prior in role.priors)
    return all(getattr(prior, "bounds", (0, np.inf)) == (0, np.inf) for prior in priors)


def _first_edges(
    problem: Problem, mates: np.ndarray, given: np.ndarray, jitter: np.ndarray, flips: np.ndarray
) -> list[HalfEdges]:
    """A `given` length is kept, unless it is NaN or the prior forbids it."""
    prior, across = problem.target.priors.lengths, np.take_along_axis(jitter, mates, axis=1)
    low, high = prior.bounds if isinstance(prior, BranchPrior) else (0, np.inf)
    lengths = typical_length(problem.data) * (0.5 + np.minimum(jitter, across))
    lengths = low + np.minimum(lengths, (high - low) * np.maximum(jitter, across))
    given = np.maximum(given, _SHORTEST)
    lengths = np.where((given > low) & (given < high), given, lengths)
    return [
        for_each_part(shuffle_half_edges(HalfEdges(*pair), own < 0.5), problem.target.length_axes)
        for *pair, own in zip(mates, lengths.astype(jnp.result_type(float)), flips, strict=True)
    ]


def _stacked(rows: list[PyTree]) -> PyTree:
    def join(*leaves: np.ndarray) -> np.ndarray:
        return np.stack(leaves).astype(jax.dtypes.canonicalize_dtype(leaves[0].dtype))

    return jax.tree.map(join, *rows)


def _dated_edges(backend: Backend, dates: DatedTree, time_prior: TimeTreePrior) -> HalfEdges:
    return jax.vmap(time_prior.edges)(dates)


def starting_chains(
    parallel: ParallelChains, given: Sequence[HalfEdges] = (), joins: np.ndarray | None = None
) -> CoupledChains:
    """Return a start for every chain. Its likelihood is NaN until the chains first advance.

    The ladders take any `given` trees in turn. A time tree with `joins` keeps its root too.
    """
    problem, shape = parallel.problem, (len(parallel.sizes), parallel.coupling.temperatures)
    taxa, dtype = len(problem.data.taxa), jnp.result_type(float)
    sizes = np.cumsum([4 * taxa - 6, 4 * taxa - 6, taxa, taxa - 2, free_size(problem.stacked)])
    by_ladder = (np.random.default_rng(key).random((shape[1], sizes[-1])) for key in parallel.keys)
    ties, jitter, order, flips, shifts = np.split(
        np.concatenate(list(by_ladder)), sizes[:-1], axis=1
    )
    order = np.argsort(order + free_taxa(problem.constraints, taxa)).astype(np.int32)
    room, target = parallel.context.taxa, parallel.target
    ties, order = with_rows(ties, 4 * room - 6, 1), with_rows(order, room, 1)
    draws: tuple = (ties.astype(dtype), order, ((shifts - 0.5) * _may_shift(problem)).astype(dtype))

    share = functools.partial(_start_share, parallel.group * shape[1])
    spread = devices.Spread(
        functools.partial(kernels.run, share), len(parallel.sizes), is_glue=True
    )
    mates, models = spread(_Draws(*draws), target.screen, target.present, problem.stacked)
    mates, lengths = mates[:, : 4 * taxa - 6], np.full(jitter.shape, np.nan)
    if given:
        mates, lengths = _stacked([given[i // shape[1] % len(given)] for i in range(len(mates))])

    if problem.settled:
        randoms = (np.random.default_rng(own.view(np.uint64)) for own in jitter)
        fitter = (
            StartFitter(problem.data, problem.settled.ages[:taxa])
            if target.observed.stacks
            else None
        )
        start = functools.partial(first_dates, problem.settled, fitter=fitter, fixed=joins)
        dates = _stacked([*map(start, mates, randoms)])
        wire = functools.partial(kernels.run, _dated_edges)
        graphs = devices.Spread(wire, len(parallel.sizes), is_glue=True)(
            dates, problem.target.time_prior
        )
    else:
        dates, graphs = None, _stacked(_first_edges(problem, mates, lengths, jitter, flips))
    fields: tuple = (
        graphs,
        np.full(len(mates), taxa, np.int32),
        models,
        np.full((len(mates), problem.stacked.parts, 2), np.nan, dtype),
    )
    chains = State(*fields)._replace(dates=dates)
    chains = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), chains)
    if target.class_spectra:
        chains = chains._replace(classes=unknown_classes(target.observed, shape))
    return CoupledChains(chains, np.tile(np.arange(shape[1], dtype=np.int32), (shape[0], 1)))  # type: ignore[arg-type]
