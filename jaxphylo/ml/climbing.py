"""One start of a likelihood search, in JAX.

A round heats and cools one small region after another, and keeps each result only if it is no
worse. Regions are nearly independent, so their gains add up, as those of whole trees would not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.ml.ascent import INTERCHANGE, LENGTH, REGRAFT, Ascent
from jaxphylo.models.stacked import StackedModel
from jaxphylo.patterns.screen import add_taxa
from jaxphylo.posterior.state import State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime import devices
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges, at, next_half_edge, taxa_of

REGION_NODES = 20
_MARGIN, _TARGETS, _REACH = 10.0, 6.0, 1.5
_COOLING = (1, 0.5, 0.2, 0, 0)
_TIE = 0.02  # a region's result may be worse by this much, since its surroundings are not refitted
# What a visit to a node does: the kind of each step, and at which of the node's half-edges.
_KINDS = np.array([REGRAFT, REGRAFT, REGRAFT, INTERCHANGE, INTERCHANGE, LENGTH, LENGTH])
_SLOTS = np.array([1, 2, 0, 0, 0, 1, 2])


class Work(NamedTuple):
    """What a call does to one tree, in this order."""

    edges: HalfEdges
    key: Array
    is_fresh: Bool[Array, ""]  # whether to start again, from a parsimony tree
    regions: Int[Array, ""]
    heat: Float[Array, "2"]  # a region's first temperature lies between these
    passes: Int[Array, ""]  # over the whole tree; they end early once one gains little
    pass_heat: Float[Array, ""]


def upward_half_edges(backend: Backend, mate: Array, root: Array) -> tuple[Array, Array]:
    """Return the joins, and the half-edge by which each inner node faces the root, in postorder."""
    children, half_edges = backend.postorder(mate, root)
    return children, half_edges[taxa_of(mate) :]


def visits(upward: Array, taxa: int, heats: Array, key: Array) -> Float[Array, "steps 4"]:
    """Return the orders that visit these nodes once at each temperature."""
    around = jnp.stack(
        [upward, once := next_half_edge(upward, taxa), next_half_edge(once, taxa)], axis=1
    )
    choices, luck = jax.random.uniform(key, (2, len(heats), len(upward), len(_KINDS)))
    is_length, fixed = (_KINDS == LENGTH)[None, None], np.array([0, 0, 0, 0, 1, 1, 0.8])[None, None]
    columns = (
        around[None, :, _SLOTS],
        _KINDS[None, None],
        jnp.where((_KINDS == REGRAFT)[None, None], choices, fixed),
        jnp.where(is_length, 1, (1 - luck) ** heats[:, None, None]),
    )
    return jnp.stack([jnp.broadcast_to(c, luck.shape).astype(float) for c in columns], -1).reshape(
        -1, 4
    )


def region(backend: Backend, edges: HalfEdges, key: Array) -> Array:
    """Return the upward half-edges of the nodes nearest to a random one.

    Short branches count least.
    """
    taxa, u = taxa_of(edges.mate), jax.random.uniform(key, edges.lengths.shape)
    root = taxa + (u[0] * (3 * taxa - 6)).astype(jnp.int32).clip(max=3 * taxa - 7)
    children, upward = upward_half_edges(backend, edges.mate, at(edges.mate, root))
    steps = at(jnp.sqrt(edges.lengths + 1e-4) * (0.2 + u), upward)
    # By doubling, each node adds up the steps to the root, whose row is the last.
    above = (jnp.argsort(children.ravel())[taxa:] // 2).astype(jnp.int32)
    state = jnp.append(above, taxa - 2), jnp.append(steps, 0)
    _, distances = jax.lax.fori_loop(
        0, taxa.bit_length(), lambda _, s: (at(s[0], s[0]), s[1] + at(s[1], s[0])), state
    )
    nearest = jax.lax.top_k(-distances[:-1], min(REGION_NODES, taxa - 2))[1]
    return at(upward, jnp.sort(nearest))


class Climber:
    """Improves one tree under a fixed model, inside a traced program."""

    def __init__(self, backend: Backend, target: Target, model: StackedModel) -> None:
        self.backend, self.target, self.model = backend, target, model
        self.limits = jnp.array([_MARGIN, 1 / jnp.maximum(target.weight, 20), _TARGETS, _REACH])
        self.stacks, self.taxa = target.stacks(model), len(target.taxa)

    def chain(self, edges: HalfEdges) -> State:
        totals = self.backend.whole_tree(self.stacks, edges, self.model.parts)
        partials = self.backend.new_partials(self.stacks)
        return State(edges, jnp.int32(self.taxa), None, totals, partials)  # type: ignore[arg-type]

    def follow(self, chain: State, orders: Array) -> State:
        """Return the state after some orders [steps, 4], as `ascent` describes them."""
        one, three = jnp.ones(()), jnp.ones(3)
        turn = Turn(self.backend, self.target, self.stacks, one, three, three, 0, len(orders))
        return Ascent(self.limits).follow(chain, turn, orders)

    def fit_lengths(self, chain: State, tolerance: float, most_passes: Array | int) -> State:
        children, half_edges = self.backend.postorder(chain.edges.mate, jnp.int32(0))
        return self.fit_branches(
            chain, at(half_edges, children.ravel()[:-1]), tolerance, most_passes
        )

    def fit_branches(
        self, chain: State, order: Array, tolerance: float, most_passes: Array | int
    ) -> State:
        """A length of 0 stays, for polytomies. Every other pass is damped, against overshooting."""
        rows = [jnp.stack(jnp.broadcast_arrays(order, LENGTH, share, 1), 1) for share in (1.0, 0.6)]
        return self._repeat(
            chain, lambda *_: jnp.concatenate(rows).astype(float), tolerance, most_passes
        )

    def _repeat(
        self,
        chain: State,
        orders: Callable[[Array, State], Array],
        tolerance: float,
        most: Array | int,
    ) -> State:
        def once(state: tuple) -> tuple:
            number, old, _ = state
            new = self.follow(old, orders(number, old))
            return number + 1, new, gains(new.totals, old.totals).sum() > tolerance

        return jax.lax.while_loop(
            lambda s: (s[0] < most) & s[2], once, (0, chain, jnp.array(True))
        )[1]

    def anneal(self, chain: State, key: Array, heat: Array) -> State:
        keys = jax.random.split(key, 3)
        first = heat[0] * (heat[1] / heat[0]) ** jax.random.uniform(keys[0])
        upward = region(self.backend, chain.edges, keys[1])
        new = self.follow(chain, visits(upward, self.taxa, first * np.array(_COOLING), keys[2]))
        is_kept = gains(new.totals, chain.totals).sum() > -_TIE
        edges, totals = select(is_kept, (new.edges, new.totals), (chain.edges, chain.totals))
        return new._replace(edges=edges, totals=totals)

    def do(self, free: Array, work: Work) -> tuple[HalfEdges, Array]:
        """`free` flags the taxa outside any backbone."""
        keys = jax.random.split(jax.random.wrap_key_data(work.key, impl="threefry2x32"), 3)

        def start() -> Array:
            u, screen = jax.random.uniform(keys[0], (5 * self.taxa - 6,)), self.target.screen
            assert screen is not None
            order = jnp.argsort(u[: self.taxa] + free)
            return add_taxa(self.backend, screen, order, u[self.taxa :] * screen.values[-1])

        mate = jax.lax.cond(work.is_fresh, start, lambda: work.edges.mate)
        chain = self.chain(work.edges._replace(mate=mate))
        chain = self.fit_lengths(chain, 1.0, 4 * work.is_fresh)
        chain = jax.lax.fori_loop(
            0,
            work.regions,
            lambda i, c: self.anneal(c, jax.random.fold_in(keys[1], i), work.heat),
            chain,
        )

        def whole_pass(number: Array, chain: State) -> Array:
            upward = upward_half_edges(self.backend, chain.edges.mate, jnp.int32(0))[1]
            return visits(
                upward, self.taxa, work.pass_heat[None], jax.random.fold_in(keys[2], number)
            )

        chain = self._repeat(chain, whole_pass, 0.5, work.passes)
        chain = self.fit_lengths(chain, 0.01, 10 * (work.pass_heat == 0))
        return chain.edges, chain.totals


def _do_one(
    backend: Backend, shared: tuple, item: tuple[Work, Target | None]
) -> tuple[HalfEdges, Array]:
    (target, model, free), (work, own) = shared, item
    return Climber(backend, own or target, model).do(free, work)


def _do_share(backend: Backend, items: tuple[Work, Target | None], *shared: PyTree) -> PyTree:
    one = functools.partial(_do_one, backend, shared)
    return kernels.map_in_groups(one, items, len(items[0].regions))


def climbers() -> devices.Spread:
    """Return the program that does each `Work`, on its own target if it has one.

    They share a target, a model, and flags for the taxa outside any backbone.
    """
    return devices.Spread(functools.partial(kernels.run, _do_share), is_glue=True)
