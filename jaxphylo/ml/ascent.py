"""The steps of a maximum-likelihood search. Each comes with its nearby lengths fitted.

A step follows an order, which is a row of four numbers: a half-edge, a kind of step, a choice
within that kind, and exp(the least gain in log-likelihood that is accepted).

Most steps fail, and would fail again. So each step's ceiling, the most that it seemed able to gain,
is remembered until the tree changes nearby, and an order that asks for more is skipped.
native/ascent.cc is the twin of this file.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.kernels.protocol import Partials
from jaxphylo.posterior.state import State, gains
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import (
    HalfEdges,
    at,
    interchange,
    other_half_edges,
    rewire,
    taxa_of,
    with_length,
)

LENGTH, INTERCHANGE, REGRAFT = range(3)
SHORTEST, LONGEST = 1e-6, 10.0
MOST_TARGETS = 12
LEAST_SITES = 20  # for the length of one change
# After each of its seven fits, a proposal is given up if it lags by this share of the margin.
_LAGS = (1, 0.6, 0.4, 0.25, 0.15, 0.1, 0.05)
_LEAST_GAIN = 1e-5
CEILINGS = 4  # of a half-edge: its length, one interchange, its regraft, the other interchange


def newton_step(length: Array, slope: Array, second_derivative: Array, per_site: Array) -> Array:
    """Return the peak of a log(t) - b t with these two derivatives, within cautious limits.

    That is slow to leave a length near 0, so a rise is at least that of a log(c + t) - sites t.
    """
    reach = jnp.where(
        second_derivative < 0,
        slope / -second_derivative,
        jnp.where(slope > 0, length + 0.01, -3 * length),
    )
    factor = 1 / (1 - jnp.minimum(reach / length, 0.5))
    factor = jnp.where(slope > 0, jnp.maximum(factor, 1 + slope * per_site), factor)
    return jnp.clip(jnp.minimum(length + reach * factor, 2 * length + 0.1), SHORTEST, LONGEST)


def _inner_end(mate: Array, half_edge: Array) -> Array:
    return jnp.where(half_edge < taxa_of(mate), at(mate, half_edge), half_edge)


def _near_changes(mate: Array, old: Array) -> Array:
    """Flag the half-edges of the nodes that were rejoined, and of their neighbours."""
    taxa = taxa_of(mate)

    def whole_nodes(flags: Array) -> Array:
        return jnp.append(flags[:taxa], flags[taxa:].reshape(-1, 3).any(axis=1).repeat(3))

    changed = whole_nodes(mate != old)
    return whole_nodes(changed | changed[mate])


def _jitter(half_edges: int, choice: Array) -> Array:
    """A number from 0 to 1 for each half-edge, by a hash of the choice."""
    mixed = (
        jnp.arange(half_edges, dtype=jnp.uint32) + (choice * 2**20).astype(jnp.uint32)
    ) * np.uint32(2654435761)
    return (((mixed ^ mixed >> 15) * np.uint32(2246822519)) >> 16).astype(jnp.float32) / 2**16


@dataclasses.dataclass(frozen=True)
class Ascent:
    """Follows orders on a tree. `limits` holds four numbers.

    They are the log-likelihood by which a step may lag before its lengths are fitted; the length of
    one change, at which a new branch starts; how many targets a regraft scores; and how much worse
    a target may be by parsimony, in square roots of the present cost.
    """

    limits: Array

    def follow(
        self, chain: State, turn: Turn, orders: Array, ceilings: Float[Array, "half_edges 4"]
    ) -> tuple[State, Array]:
        """Return the state and the ceilings after the turn's orders [steps, 4]."""
        if kernel := turn.backend.fused_ascent():
            assert turn.target.screen is not None
            inputs = turn.sweep_inputs(orders, chain, (), list(self.limits))
            found, ceilings, partials = kernel(
                inputs, turn.target.screen, ceilings, turn.stacks, chain.partials
            )
            edges = HalfEdges(found.mate, found.lengths)
            return State(edges, found.cursor, chain.model, found.totals, partials), ceilings

        def step(_: Array, order: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (old, ceilings), least = carry, jnp.log(order[3])
            half_edge, kind = order[:2].astype(jnp.int32)
            place = half_edge, jnp.where(kind == INTERCHANGE, 1 + 2 * (order[2] >= 0.5), kind)

            def tried() -> tuple[State, Array]:
                edges, most, partials = self._edit(old, turn, order)
                moved = (most > least) & (edges.lengths != old.edges.lengths).any()
                moved |= (most > least) & (kind != LENGTH)
                edges, cursor = (
                    select(moved, edges, old.edges),
                    _inner_end(old.edges.mate, half_edge),
                )
                totals, partials = turn.backend.revise(
                    turn.stacks, partials, cursor, old.edges, edges, len(old.totals)
                )
                gain = gains(totals, old.totals).sum()
                most = jnp.where(moved & (kind != LENGTH), jnp.fmin(most, gain), most)
                is_kept = moved & jnp.isfinite(gain) & (gain > least)
                is_kept &= turn.keeps_constraints(edges.mate)
                edges, totals = select(is_kept, (edges, totals), (old.edges, old.totals))
                is_near = _near_changes(edges.mate, old.edges.mate)[:, None]
                lifted = jnp.where(is_near, jnp.inf, ceilings.at[place].set(most))
                return State(edges, cursor, old.model, totals, partials), lifted

            return jax.lax.cond(ceilings[place] > least, tried, lambda: carry)

        return turn.loop(step, orders, (chain, ceilings))

    def _one_change(self, turn: Turn) -> Array:
        """Return the length of one change: in each part, where they have their own."""
        sizes = turn.target.observed.part_sizes
        return 1 / jnp.maximum(sizes, LEAST_SITES) if turn.target.length_axes else self.limits[1]

    def _fitted(self, chain: State, turn: Turn, edges: HalfEdges, half_edge: Array) -> tuple:
        """Return the gain over the chain's tree, a better length, its likely gain, and partials."""
        totals, derivatives, partials = turn.backend.branch_derivatives(
            turn.stacks, chain.partials, _inner_end(edges.mate, half_edge), edges, len(chain.totals)
        )
        slope, second_derivative = turn.target.by_length(derivatives).T
        old = at(edges.lengths, half_edge)
        new = newton_step(old, slope, second_derivative, self._one_change(turn))
        return gains(totals, chain.totals).sum(), new, (0.75 * slope * (new - old)).sum(), partials

    def _interchange(self, chain: State, turn: Turn, half_edge: Array, choice: Array) -> tuple:
        """Return the tree, the branches to fit in turn, whether it is possible, and partials."""
        (mate, lengths), taxa = chain.edges, len(turn.target.taxa)
        near, far = other_half_edges(half_edge, taxa), other_half_edges(at(mate, half_edge), taxa)
        length = jnp.maximum(at(lengths, half_edge), self._one_change(turn))
        swapped = with_length(interchange(chain.edges, half_edge, choice < 0.5), half_edge, length)
        to_fit = jnp.stack([half_edge, half_edge, *near, *far, half_edge])
        return swapped, to_fit, at(mate, half_edge) >= taxa, chain.partials

    def _regraft(self, chain: State, turn: Turn, cut: Array, choice: Array) -> tuple:
        """Return the same as `_interchange`, for the best of the places that parsimony likes."""
        edges, (mate, lengths) = chain.edges, chain.edges
        screen, others = turn.target.screen, other_half_edges(cut, taxa_of(mate))
        assert screen is not None
        costs = turn.backend.insertion_costs(screen, mate, cut)[0]
        spread = jnp.sqrt(costs[cut] + 1)
        ranks = (costs + spread * _jitter(len(mate), choice)).at[cut].set(jnp.inf)
        best, targets = jax.lax.top_k(-ranks, min(MOST_TARGETS, len(mate)))
        count = jnp.minimum(
            (-best <= costs[cut] + spread * self.limits[3]).sum(), self.limits[2].astype(int)
        )

        def moved_to(target: Array) -> HalfEdges:
            half = jnp.maximum(at(lengths, target) / 2, self._one_change(turn))
            joined = jnp.minimum(at(lengths, others).sum(axis=0), LONGEST)
            one = jnp.append(at(mate, others[0]), others)
            other = jnp.stack([at(mate, others[1]), target, at(mate, target)])
            return rewire(edges, one, other, jnp.stack([joined, half, half]))

        def better(i: Array, kept: tuple[Array, Array, Partials]) -> tuple[Array, Array, Partials]:
            totals, partials = turn.backend.revise(
                turn.stacks, kept[2], cut, edges, moved_to(targets[i]), len(chain.totals)
            )
            gain = gains(totals, chain.totals).sum()
            return jnp.where(gain > kept[1], targets[i], kept[0]), jnp.fmax(gain, kept[1]), partials

        first = (targets[0], jnp.full((), -jnp.inf, lengths.dtype), chain.partials)
        target, _, partials = jax.lax.fori_loop(0, jnp.where(count > 1, count, 0), better, first)
        to_fit = jnp.stack([cut, *others, at(mate, others[0]), cut, *others])
        return moved_to(target), to_fit, count > 0, partials

    def _edit(self, chain: State, turn: Turn, u: Array) -> tuple[HalfEdges, Array, Partials]:
        """Return the tree that an order leads to, the most that it may gain, and the partials."""
        (half_edge, kind), never = u[:2].astype(jnp.int32), jnp.full((), -jnp.inf, u.dtype)

        def length_step() -> tuple[HalfEdges, Array, Partials]:
            old = at(chain.edges.lengths, half_edge)
            _, new, hope, partials = self._fitted(chain, turn, chain.edges, half_edge)
            length = jnp.where((hope > _LEAST_GAIN) & (old > 0), old + u[2] * (new - old), old)
            return with_length(chain.edges, half_edge, length), hope, partials

        def rearrangement() -> tuple[HalfEdges, Array, Partials]:
            edges, half_edges, is_possible, partials = jax.lax.cond(
                kind == INTERCHANGE,
                lambda: self._interchange(chain, turn, half_edge, u[2]),
                lambda: self._regraft(chain, turn, half_edge, u[2]),
            )

            def fit(state: tuple) -> tuple:
                stage, edges, most, partials = state
                own = chain._replace(partials=partials)
                gain, new, hope, partials = self._fitted(own, turn, edges, half_edges[stage])
                most = jnp.minimum(gain + hope + self.limits[0] * jnp.array(_LAGS)[stage], most)
                return stage + 1, with_length(edges, half_edges[stage], new), most, partials

            def goes_on(state: tuple) -> Array:
                return (state[0] < len(_LAGS)) & (state[2] > jnp.log(u[3]))

            start = (0, edges, jnp.where(is_possible, jnp.inf, never), partials)
            return jax.lax.while_loop(goes_on, fit, start)[1:]

        way = jnp.where(kind == LENGTH, 0, 1 + (half_edge < len(turn.target.taxa)))
        ways = [length_step, rearrangement, lambda: (chain.edges, never, chain.partials)]
        return jax.lax.switch(way, ways)
