"""The steps of a maximum-likelihood search: each proposal comes with its nearby lengths fitted.

It keeps no distribution. Its rows are not random numbers but orders: a slot, a kind of step, a
choice within that kind, and exp(-the loss that is still accepted).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Counter, PathMove, Rewired, pytree
from jaxphylo.posterior.state import Chain, Turn, gains
from jaxphylo.trees.half_edges import Wiring, at, next_slot, rewire, taxa_of

LENGTH, INTERCHANGE, REGRAFT = range(3)
SHORTEST, LONGEST = 1e-6, 10.0
MOST_TARGETS = 12
# After each of its seven fits, a proposal is given up if it lags by this share of the margin.
_LAGS = (1, 0.6, 0.4, 0.25, 0.15, 0.1, 0.05)
_LEAST_GAIN = 1e-5


def newton_step(length: Array, slope: Array, bend: Array, per_site: Array) -> Array:
    """Return the peak of a log(t) - b t with this slope and bend, within cautious limits.

    That is slow to leave a length near 0, so a rise is at least that of a log(c + t) - sites t.
    """
    reach = jnp.where(bend < 0, slope / -bend, jnp.where(slope > 0, length + 0.01, -3 * length))
    factor = 1 / (1 - jnp.minimum(reach / length, 0.5))
    factor = jnp.where(slope > 0, jnp.maximum(factor, 1 + slope * per_site), factor)
    return jnp.clip(jnp.minimum(length + reach * factor, 2 * length + 0.1), SHORTEST, LONGEST)


def _inner_end(mate: Array, slot: Array) -> Array:
    return jnp.where(slot < taxa_of(mate), at(mate, slot), slot)


def _with_length(wiring: Wiring, slot: Array, length: Array) -> Wiring:
    return rewire(wiring, slot[None], at(wiring.mate, slot)[None], length[None])


def _others(slot: Array, taxa: int) -> Array:
    return jnp.stack([once := next_slot(slot, taxa), next_slot(once, taxa)])


def _jitter(slots: int, choice: Array) -> Array:
    """A number from 0 to 1 for each slot, by a hash of the choice."""
    mixed = (jnp.arange(slots, dtype=jnp.uint32) + (choice * 2**20).astype(jnp.uint32)) * np.uint32(
        2654435761
    )
    return (((mixed ^ mixed >> 15) * np.uint32(2246822519)) >> 16).astype(jnp.float32) / 2**16


@pytree("effort")
class Ascent(PathMove):
    """`effort` holds four numbers.

    They are the margin of log-likelihood; the length of one change, at which a new branch starts;
    how many targets a regraft scores; and how much worse a target may be by parsimony, in square
    roots of the present cost.
    """

    generations: int
    effort: Any
    kernel = "ascent"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return Counter("length"), Counter("interchange"), Counter("regraft")

    def width(self, taxa: int) -> int:
        return 4

    def settings(self) -> tuple[float, ...]:
        return tuple(self.effort)

    def own_arrays(self, turn: Turn) -> Any:
        return turn.target.screen

    def _fitted(self, chain: Chain, turn: Turn, wiring: Wiring, slot: Array) -> tuple[Array, ...]:
        """Return the gain over the chain's tree, a better length, and the gain expected of that."""
        totals, derivatives, _ = turn.backend.branch_derivatives(
            turn.stacks, chain.partials, _inner_end(wiring.mate, slot), wiring, len(chain.totals)
        )
        (slope, bend), old = derivatives.sum(axis=0), at(wiring.lengths, slot)
        new = newton_step(old, slope, bend, self.effort[1])
        return gains(totals, chain.totals).sum(), new, 0.75 * slope * (new - old)

    def _interchange(
        self, wiring: Wiring, slot: Array, choice: Array
    ) -> tuple[Wiring, Array, Array]:
        mate, taxa = wiring.mate, taxa_of(wiring.mate)
        near, far = _others(slot, taxa), _others(at(mate, slot), taxa)
        pair = jnp.stack([near[0], jnp.where(choice < 0.5, far[0], far[1])])
        swapped = rewire(wiring, pair, at(mate, pair)[::-1], at(wiring.lengths, pair)[::-1])
        swapped = _with_length(swapped, slot, jnp.maximum(at(wiring.lengths, slot), self.effort[1]))
        return swapped, jnp.stack([slot, slot, *near, *far, slot]), at(mate, slot) >= taxa

    def _regraft(
        self, chain: Chain, turn: Turn, cut: Array, choice: Array
    ) -> tuple[Wiring, Array, Array]:
        wiring, (mate, lengths) = chain.wiring, chain.wiring
        screen, others = self.own_arrays(turn), _others(cut, taxa_of(mate))
        costs = turn.backend.insertion_costs(screen, mate, cut)[0]
        spread = jnp.sqrt(costs[cut] + 1)
        ranks = (costs + spread * _jitter(len(mate), choice)).at[cut].set(jnp.inf)
        best, targets = jax.lax.top_k(-ranks, min(MOST_TARGETS, len(mate)))
        count = jnp.minimum(
            (-best <= costs[cut] + spread * self.effort[3]).sum(), self.effort[2].astype(int)
        )

        def moved_to(target: Array) -> Wiring:
            half = jnp.maximum(at(lengths, target) / 2, self.effort[1])
            joined = jnp.minimum(at(lengths, others).sum(), LONGEST)
            one = jnp.append(at(mate, others[0]), others)
            other = jnp.stack([at(mate, others[1]), target, at(mate, target)])
            return rewire(wiring, one, other, jnp.stack([joined, half, half]))

        def better(i: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
            totals = turn.backend.whole_tree(turn.stacks, moved_to(targets[i]), len(chain.totals))
            gain = gains(totals, chain.totals).sum()
            return jnp.where(gain > kept[1], targets[i], kept[0]), jnp.fmax(gain, kept[1])

        first = (targets[0], jnp.full((), -jnp.inf, lengths.dtype))
        target = jax.lax.fori_loop(0, jnp.where(count > 1, count, 0), better, first)[0]
        return (
            moved_to(target),
            jnp.stack([cut, *others, at(mate, others[0]), cut, *others]),
            count > 0,
        )

    def propose(self, chain: Chain, turn: Turn, u: Array) -> Rewired:
        slot, kind, taxa = u[0].astype(jnp.int32), u[1].astype(jnp.int32), len(turn.target.taxa)

        def length_step() -> tuple[Wiring, Array]:
            old, (_, new, hope) = (
                at(chain.wiring.lengths, slot),
                self._fitted(chain, turn, chain.wiring, slot),
            )
            return _with_length(chain.wiring, slot, old + u[2] * (new - old)), (
                hope > _LEAST_GAIN
            ) & (old > 0)

        def rearrangement() -> tuple[Wiring, Array]:
            wiring, slots, is_alive = jax.lax.cond(
                kind == INTERCHANGE,
                lambda: self._interchange(chain.wiring, slot, u[2]),
                lambda: self._regraft(chain, turn, slot, u[2]),
            )

            def fit(state: tuple) -> tuple:
                stage, wiring, _ = state
                gain, new, hope = self._fitted(chain, turn, wiring, slots[stage])
                is_alive = gain + hope + self.effort[0] * jnp.array(_LAGS)[stage] > jnp.log(u[3])
                return stage + 1, _with_length(wiring, slots[stage], new), is_alive

            start = (0, wiring, is_alive)
            return jax.lax.while_loop(lambda s: (s[0] < len(_LAGS)) & s[2], fit, start)[1:]

        unchanged = (chain.wiring, jnp.array(False))
        way = jnp.where(kind == LENGTH, 0, 1 + (slot < taxa))
        wiring, moved = jax.lax.switch(way, [length_step, rearrangement, lambda: unchanged])
        wiring = jax.tree.map(lambda new, old: jnp.where(moved, new, old), wiring, chain.wiring)
        return Rewired(_inner_end(wiring.mate, slot), kind, wiring, jnp.zeros(()), moved)
