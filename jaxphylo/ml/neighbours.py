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
from jaxphylo.ml.ascent import INTERCHANGE, LENGTH
from jaxphylo.ml.climbing import Climber
from jaxphylo.ml.climbs import Climbs, precision_for
from jaxphylo.ml.resampling import Patterns, logs_at
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.posterior.state import State
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import devices
from jaxphylo.trees.half_edges import HalfEdges, at, other_half_edges, trees_of
from jaxphylo.trees.padding import resized_edges, with_copies
from jaxphylo.trees.tree import numbered

_TREES_AT_ONCE, _MOST_ORDERS = 16, 256
_TOLERANCE, _MOST_PASSES = 1e-3, 10


def _interchanged(
    backend: Backend, orders: Array, edges: HalfEdges, target: Target, model: StackedModel
) -> HalfEdges:
    """Follow each order on the one tree. If it is accepted, fit the five lengths around it."""
    climber = Climber(backend, target, model)
    first, taxa = climber.chain(edges), climber.taxa

    def one(chain: State, order: Array) -> tuple[State, HalfEdges]:
        moved, near = climber.follow(chain, order[None]), order[0].astype(jnp.int32)
        ends = [other_half_edges(end, taxa) for end in (near, at(edges.mate, near))]
        passes = jnp.where((moved.edges.mate == edges.mate).all(), 0, _MOST_PASSES)
        moved = climber.fit_branches(
            moved, jnp.hstack([ends[0], near, ends[1]]), _TOLERANCE, passes
        )
        return first._replace(partials=moved.partials), moved.edges

    return jax.lax.scan(one, first, orders)[1]


class Neighbours:
    """Works under the model of `climbs`, on trees of its data."""

    def __init__(self, climbs: Climbs) -> None:
        self.climbs, target = climbs, climbs.problem.target
        self.patterns = Patterns.of(target.observed)
        self._logs = devices.Spread(logs_at, is_glue=True)
        self._moves = devices.Spread(functools.partial(kernels.run, _interchanged), is_glue=True)
        target = dataclasses.replace(target, taxa=numbered(climbs.taxa))
        target = target.padded(climbs.room) if climbs.room else target
        free = dataclasses.replace(target, constraints=target.constraints[:, :0])
        with precision_for(climbs.model):
            self._free, self._kept, self._model = climbs.typed(free, target, stack(climbs.model))

    def logs(self, graphs: Sequence[HalfEdges]) -> np.ndarray:
        """Return [trees, patterns] of log-likelihoods."""
        size = (1 if self.climbs.is_costly else _TREES_AT_ONCE) * self._logs.count  # it is padded
        found, room = [], self.climbs.room
        with precision_for(self.climbs.model):
            for first in range(0, len(graphs), size):
                trees = trees_of(graphs[first : first + size], numbered(self.climbs.taxa))
                (trees,) = self.climbs.typed(with_copies(trees, room)[0] if room else trees)
                logs = self._logs(trees, self._free.observed, self._model, size=size)
                found.append(logs[:, self.patterns.places])
        return np.concatenate(found)

    def of(self, edges: HalfEdges, most_loss: float = math.inf) -> Iterator[list[HalfEdges]]:
        """Yield a tree's neighbours, some at a time, and the two of a branch together.

        With a `most_loss` of log-likelihood, only those come that lose less and keep constraints.
        """
        every, taxa, room = np.arange(len(edges.mate)), self.climbs.taxa, len(self._free.taxa)
        inner = every[(every >= taxa) & (every < edges.mate)]
        least = math.exp(-most_loss)
        orders = np.array([[own, INTERCHANGE, side, least] for own in inner for side in (0, 1)])
        size = 2 * min(max(self.climbs.orders_in_a_call // 32, 1), _MOST_ORDERS // 2, room - 3)
        for first in range(0, len(orders), size):
            due = orders[first : first + size]
            # Spare rows ask for a gain that cannot be had, so they cost nothing.
            due = np.vstack([due, np.tile([0, LENGTH, 0, math.inf], (size - len(due), 1))])
            with precision_for(self.climbs.model):
                own, tree = self.climbs.typed(due, resized_edges(edges, room))
                target = self._kept if least else self._free
                found = resized_edges(self._moves(own, tree, target, self._model), taxa)
            if moved := [new for new in map(HalfEdges, *found) if (new.mate != edges.mate).any()]:
                yield moved
