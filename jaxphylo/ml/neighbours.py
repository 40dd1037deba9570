"""The trees that are one nearest-neighbour interchange away, and their sites' log-likelihoods."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.ml.ascent import INTERCHANGE
from jaxphylo.ml.climbing import Climber
from jaxphylo.ml.climbs import Climbs, precision_for
from jaxphylo.ml.resampling import Patterns, logs_at
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.posterior.state import State
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import devices
from jaxphylo.trees.half_edges import HalfEdges, at, other_half_edges, trees_of
from jaxphylo.trees.tree import numbered

_TREES_AT_ONCE, _MOST_ORDERS = 16, 256
_TOLERANCE, _MOST_PASSES = 1e-3, 10


def _interchanged(
    backend: Backend, orders: Array, edges: HalfEdges, target: Target, model: StackedModel
) -> HalfEdges:
    """Follow each order on the one tree. If it is accepted, fit the five lengths around it."""
    climber = Climber(backend, target, model)
    first = climber.chain(edges)

    def one(chain: State, order: Array) -> tuple[State, HalfEdges]:
        moved, near = climber.follow(chain, order[None]), order[0].astype(jnp.int32)
        ends = [other_half_edges(end, climber.taxa) for end in (near, at(edges.mate, near))]
        passes = jnp.where((moved.edges.mate == edges.mate).all(), 0, _MOST_PASSES)
        moved = climber.fit_branches(
            moved, jnp.hstack([ends[0], near, ends[1]]), _TOLERANCE, passes
        )
        return first._replace(partials=moved.partials), moved.edges

    return jax.lax.scan(one, first, orders)[1]


class Neighbours:
    """Works under the model of `climbs`, on trees of its data."""

    def __init__(self, climbs: Climbs) -> None:
        self.climbs, self.taxa, target = climbs, numbered(climbs.taxa), climbs.problem.target
        self.patterns = Patterns.of(target.observed)
        self._logs = devices.Spread(logs_at, is_glue=True)
        self._moves = devices.Spread(functools.partial(kernels.run, _interchanged), is_glue=True)
        free = dataclasses.replace(target, constraints=target.constraints[:, :0], taxa=self.taxa)
        with precision_for(climbs.model):
            self._free, self._kept, self._model = climbs.typed(
                free, dataclasses.replace(target, taxa=self.taxa), stack(climbs.model)
            )

    def logs(self, graphs: Sequence[HalfEdges]) -> np.ndarray:
        """Return [trees, patterns] of log-likelihoods."""
        size, found = _TREES_AT_ONCE * self._logs.count, []
        with precision_for(self.climbs.model):
            for first in range(0, len(graphs), size):
                (trees,) = self.climbs.typed(trees_of(graphs[first : first + size], self.taxa))
                shared = (self._free.observed, self._model, self.patterns.places)
                found.append(self._logs(trees, *shared, size=size))
        return np.concatenate(found)

    def of(self, edges: HalfEdges, most_loss: float = math.inf) -> Iterator[list[HalfEdges]]:
        """Yield a tree's neighbours, some at a time, and the two of a branch together.

        With a `most_loss` of log-likelihood, only those come that lose less and keep constraints.
        """
        every = np.arange(len(edges.mate))
        inner = every[(every >= len(self.taxa)) & (every < edges.mate)]
        least = math.exp(-most_loss)
        orders = np.array([[own, INTERCHANGE, side, least] for own in inner for side in (0, 1)])
        size = 2 * min(max(self.climbs.orders_in_a_call // 32, 1), _MOST_ORDERS // 2, len(inner))
        for first in range(0, len(orders), size):
            with precision_for(self.climbs.model):
                own, tree = self.climbs.typed(orders[first : first + size], edges)
                target = self._kept if least else self._free
                found = self._moves(own, tree, target, self._model, size=size)
            if moved := [new for new in map(HalfEdges, *found) if (new.mate != edges.mate).any()]:
                yield moved
