"""Proposals that move a subtree: SPR and TBR by a random walk, and SPR guided by parsimony.

The subtree takes along the branch that lies towards its new place, so every split that survives
keeps its length, and the Jacobian is 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Counter, PathMove, Rearrangement, pytree
from jaxphylo.posterior.state import State
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges, at, next_half_edge, rewire, taxa_of

MOST_STEPS = 6
GO_ON = 0.5  # the chance that a walk takes another step
_SHARPNESS = (0.25, 2.0)  # the guided regraft draws its trust in parsimony from this range


def next_inner_half_edge(mate: Array, cursor: Array) -> Array:
    """Step the tour of all inner nodes' half-edges."""
    across = at(mate, cursor)
    return next_half_edge(jnp.where(across < taxa_of(mate), cursor, across), taxa_of(mate))


def _other_half_edges(mate: Array, cut: Array, second_leads: Array) -> tuple[Array, Array]:
    once = next_half_edge(cut, taxa_of(mate))
    twice = next_half_edge(once, taxa_of(mate))
    return jnp.where(second_leads, twice, once), jnp.where(second_leads, once, twice)


def _carry(
    edges: HalfEdges, leading: Array, trailing: Array, target: Array, enabled: Array
) -> HalfEdges:
    """Move the node of these two half-edges to the branch at `target`, beyond `leading`."""
    half_edges = jnp.stack([trailing, leading, target])
    behind, ahead, beyond = at(edges.mate, half_edges)
    one, other = jnp.stack([behind, leading, trailing]), jnp.stack([ahead, target, beyond])
    return rewire(edges, one, other, at(edges.lengths, half_edges), enabled)


def walk(
    edges: HalfEdges, cut: Array, u_path: Array, u_stop: Array, enabled: Array
) -> tuple[HalfEdges, Array, Array]:
    """Regraft the subtree beyond `cut` at the end of a random walk (Lakner et al. 2008).

    Return the tree, the log Hastings ratio, and whether anything moved.
    """
    mate, taxa = edges.mate, taxa_of(edges.mate)
    turns = (u_path * 2 ** (MOST_STEPS + 1)).astype(jnp.int32)
    leading, trailing = _other_half_edges(mate, cut, turns >> MOST_STEPS & 1 == 1)
    wanted = 1 + jnp.log1p(-u_stop) / jnp.log(GO_ON)

    def step(state: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        half_edge, taken = state
        entry = at(mate, half_edge)
        goes = (entry >= taxa) & (count + 1 <= wanted)
        onward = _other_half_edges(mate, entry, turns >> count & 1 == 1)[0]
        return (jnp.where(goes, onward, half_edge), taken + goes), None

    start = (leading, jnp.zeros_like(leading))
    (target, steps), _ = jax.lax.scan(step, start, jnp.arange(MOST_STEPS, dtype=jnp.int32))
    moved = enabled & (cut >= taxa) & (steps > 0)
    # A walk stops by chance only where it could have gone on; the way back has the same length.
    by_chance = (at(mate, jnp.stack([trailing, target])) >= taxa) & (steps < MOST_STEPS) & moved
    back, forth = jnp.where(by_chance, jnp.log1p(-GO_ON), 0)
    return _carry(edges, leading, trailing, target, moved), back - forth, moved


def walk_ends(
    edges: HalfEdges, cut: Array, u: Array, both: Array | bool
) -> tuple[HalfEdges, Array, Array]:
    """Walk the near end of the cut branch (SPR), or `both` its ends (TBR), on four uniforms."""

    def one_end(state: tuple[HalfEdges, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        edges, *outcome = walk(*state, row[0][0], row[0][1], row[1])
        return (edges, at(edges.mate, state[1])), tuple(outcome)

    rows = (u.reshape(2, 2), jnp.stack([True, both]))
    (edges, _), (log_hastings, moved) = jax.lax.scan(one_end, (edges, cut), rows)
    return edges, log_hastings.sum(), moved.any()


def weighted_choice(odds: Array, u: Array) -> Array:
    """Choose an index in proportion to its odds, by one uniform number."""
    running = jnp.cumsum(odds)
    return jnp.argmax((running > u * running[-1]) & (odds > 0)).astype(jnp.int32)


def guided(
    edges: HalfEdges, cut: Array, costs: Array, sides: Array, u: Array, sharpness: Array | float
) -> tuple[HalfEdges, Array, Array, Array]:
    """Choose among all other places, with odds exp(-sharpness * parsimony steps).

    `costs` and `sides` come from the `insertion_costs` kernel. The rest of the tree is the same on
    the way back, so both directions share one set of odds. The last result is the log of the new
    place's odds over the old one's.
    """
    half_edges = jnp.arange(len(costs))
    logits = -sharpness * costs.astype(edges.lengths.dtype)
    others = jnp.where(half_edges == cut, -jnp.inf, logits)
    top = others.max()
    odds = jnp.exp(others - top)
    target = weighted_choice(odds, u)
    moved = at(odds, target) > 0
    log_rest = jnp.log(jnp.where(half_edges == target, 0, odds).sum())
    log_here = at(logits, cut) - top
    back = -jax.nn.softplus(log_rest - log_here)
    forth = jnp.log(at(odds, target) / odds.sum())
    leading, trailing = _other_half_edges(edges.mate, cut, at(sides, target) == 2)
    return (
        _carry(edges, leading, trailing, target, moved),
        jnp.where(moved, back - forth, 0),
        moved,
        at(logits, target) - at(logits, cut),
    )


@pytree()
class Walks(PathMove):
    generations: int
    tbr_share: float
    kernel = "walks"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return Counter("spr"), Counter("tbr")

    def width(self, taxa: int) -> int:
        return 6

    def settings(self) -> tuple[float, ...]:
        return (self.tbr_share,)

    def rearrange(self, chain: State, turn: Turn, u: Array) -> Rearrangement:
        cut, both_ends = next_inner_half_edge(chain.edges.mate, chain.cursor), u[0] < self.tbr_share
        return Rearrangement(cut, both_ends, *walk_ends(chain.edges, cut, u[1:5], both_ends))


@pytree()
class GuidedRegrafts(PathMove):
    """Parsimony judges first, and the likelihood only what passes (Christen & Fox 2005)."""

    generations: int
    kernel = "guided"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("parsimony_spr"),)

    def width(self, taxa: int) -> int:
        return 4

    def settings(self) -> tuple[float, ...]:
        return _SHARPNESS

    def own_arrays(self, turn: Turn) -> PyTree:
        return turn.target.screen

    def rearrange(self, chain: State, turn: Turn, u: Array) -> Rearrangement:
        cut, (low, high) = next_inner_half_edge(chain.edges.mate, chain.cursor), _SHARPNESS
        costs = turn.backend.insertion_costs(self.own_arrays(turn), chain.edges.mate, cut)
        sharpness = low * (high / low) ** u[1] * jnp.maximum(turn.beta, 1e-3)
        edges, log_hastings, moved, gain = guided(chain.edges, cut, *costs, u[0], sharpness)
        return Rearrangement(cut, 0, edges, -gain, moved & (jnp.log(u[2]) < log_hastings + gain))
