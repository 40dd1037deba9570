"""Following the orders of a likelihood search, inside a traced program."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Screen, Totals
from jaxphylo.kernels.protocol import Partials
from jaxphylo.ml.ascent import CEILINGS, LEAST_SITES, LENGTH, Ascent
from jaxphylo.models.stacked import StackedModel
from jaxphylo.patterns.screen import Begun, add_taxa
from jaxphylo.posterior.state import State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.arrays import over_rows, over_rows_keeping
from jaxphylo.trees.half_edges import HalfEdges, at, for_each_part

_MARGIN, _TARGETS, _REACH = 10.0, 6.0, 1.5


class Climb(NamedTuple):
    """A tree on its way up. Its totals are NaN until it has been scored."""

    edges: HalfEdges
    totals: Totals
    ceilings: Float[Array, "half_edges 4"]  # as ascent.py describes them


class Stage(NamedTuple):
    """What one call does to one tree: the first `due` of the orders."""

    climb: Climb
    orders: Float[Array, "steps 4"]
    due: Int[Array, ""]
    target: Target | None  # its own, in a bootstrap


class Climber:
    """Improves one tree under a fixed model."""

    def __init__(self, backend: Backend, target: Target, model: StackedModel) -> None:
        self.backend, self.target, self.model = target.suited(backend), target, model
        self.limits = jnp.array(
            [_MARGIN, 1 / jnp.maximum(target.weight, LEAST_SITES), _TARGETS, _REACH]
        )
        self.stacks = target.stacks(model)
        self.taxa: Any = len(target.taxa) if target.present is None else target.present

    def chain(self, edges: HalfEdges) -> State:
        edges = for_each_part(edges, self.target.length_axes)
        totals = self.backend.whole_tree(self.stacks, edges, self.model.parts)
        partials = self.backend.new_partials(self.stacks)
        return State(edges, jnp.int32(self.taxa), None, totals, partials)  # type: ignore[arg-type]

    def _follow(
        self, chain: State, orders: Array, count: Array | int, ceilings: Array
    ) -> tuple[State, Array]:
        one, three = jnp.ones(()), jnp.ones(3)
        turn = Turn(self.backend, self.target, self.stacks, one, three, three, 0, count)
        return Ascent(self.limits).follow(chain, turn, orders, ceilings)

    def follow(self, chain: State, orders: Array) -> State:
        """Return the state after some orders [steps, 4], as `ascent` describes them."""
        ceilings = jnp.full((len(chain.edges.mate), CEILINGS), jnp.inf)
        return self._follow(chain, orders, len(orders), ceilings)[0]

    def do(self, stage: Stage, partials: Partials) -> tuple[Climb, Partials]:
        edges, totals, ceilings = stage.climb
        cursor = at(edges.mate, jnp.int32(0))
        totals = jax.lax.cond(
            jnp.isnan(totals).any(),
            lambda: self.backend.whole_tree(self.stacks, edges, self.model.parts),
            lambda: totals,
        )
        chain = State(edges, cursor, None, totals, partials)  # type: ignore[arg-type]
        chain, ceilings = self._follow(chain, stage.orders, stage.due, ceilings)
        return Climb(chain.edges, chain.totals, ceilings), chain.partials

    def fit_lengths(self, chain: State, tolerance: float, most_passes: int) -> State:
        children, half_edges = self.backend.postorder(chain.edges.mate, jnp.int32(0))
        return self.fit_branches(
            chain, at(half_edges, children.ravel()[:-1]), tolerance, most_passes
        )

    def fit_branches(
        self, chain: State, order: Array, tolerance: float, most_passes: Array | int
    ) -> State:
        """A length of 0 stays, for polytomies. Every other pass is damped, against overshooting."""
        rows = [jnp.stack(jnp.broadcast_arrays(order, LENGTH, share, 1), 1) for share in (1.0, 0.6)]

        def once(state: tuple) -> tuple:
            number, old, _ = state
            new = self.follow(old, jnp.concatenate(rows).astype(float))
            return number + 1, new, gains(new.totals, old.totals).sum() > tolerance

        first = (0, chain, jnp.array(True))
        return jax.lax.while_loop(lambda s: (s[0] < most_passes) & s[2], once, first)[1]


def new_partials(
    kept: int | None, backend: Backend, items: tuple, target: Target, model: StackedModel
) -> tuple[Array, Partials]:
    """Return the items, and room for as many trees' partials."""
    stacks, count = jax.eval_shape(target.stacks, model), len(items[0])
    return items[0], target.suited(backend).new_partials(stacks, (count,) * (count > 1), kept)


def do_stages(
    backend: Backend, items: tuple[Stage, Partials], target: Target, model: StackedModel
) -> tuple[Climb, Partials]:
    def one(partials: Partials, stage: Stage) -> tuple[Climb, Partials]:
        return Climber(backend, stage.target or target, model).do(stage, partials)

    return over_rows_keeping(one, items[1], items[0])


class Growth(NamedTuple):
    """What one call adds to one starting tree."""

    begun: Begun
    order: Int[Array, "taxa"]
    tie_breaks: Float[Array, "half_edges"]
    screen: Screen | None  # its own, in a bootstrap


def _grow_one(backend: Backend, shared: Screen, present: Array | None, growth: Growth) -> Array:
    screen = growth.screen or shared
    noise = growth.tie_breaks * screen.values[-1]
    return add_taxa(backend, screen, growth.order, noise, growth.begun, present)


def grow(backend: Backend, growths: Growth, screen: Screen, present: Array | None) -> Array:
    return over_rows(functools.partial(_grow_one, backend, screen, present), growths)
