"""Regrafting the subtrees that hold a run up, at the places where burn-in has seen them."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.inputs import Rogues
from jaxphylo.mcmc.moves.base import Counter, PathMove, Rearrangement, pytree
from jaxphylo.mcmc.moves.dated_proposals import is_below, sibling_of
from jaxphylo.mcmc.moves.regraft import weighted_choice
from jaxphylo.mcmc.moves.rogue_places import chosen_rogue, common_ancestors, place_odds
from jaxphylo.posterior.state import State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import rewire
from jaxphylo.trees.time_tree import TimeTree

_TRIES = 4  # in a row for one rogue, so that the partials on the way to it serve them all
_STRIDE = 0.625 - 1 / 128  # from one rogue to the next, near the golden section
_REACH = 0.8  # of the step on the logarithm of the rogue's own branch


@pytree("rogues")
class RogueRegrafts(PathMove):
    """The two branches that a rogue leaves become one, and the branch that it joins is divided.

    The other taxa's distances then stay, which matters where the rogue shares few of their
    characters. For this the tree is rooted on its first taxon's branch.
    """

    generations: int
    rogues: Rogues
    kernel = "rogues"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("rogue_spr"),)

    def width(self, taxa: int) -> int:
        return 5

    def own_arrays(self, turn: Turn) -> PyTree:
        return self.rogues._replace(
            shares=jnp.asarray(self.rogues.shares, float), odds=jnp.asarray(self.rogues.odds, float)
        )

    def first_cursor(self, turn: Turn) -> int:
        return 0

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        phase = (turn.uniforms[0] + generation // _TRIES * _STRIDE % 1) % 1
        return super().propose(chain, turn, generation, jnp.append(phase, u))

    def rearrange(self, chain: State, turn: Turn, u: Array) -> Rearrangement:
        (mate, lengths), rogue = chain.edges, chosen_rogue(self.rogues, u[0])
        children, facing = turn.backend.postorder(mate, jnp.int32(0))
        tree = TimeTree(children, jnp.zeros(len(facing) + 1))
        node = common_ancestors(tree.parents, jnp.asarray(self.rogues.rogues)[rogue])
        joint, sibling, nodes = (
            tree.parents[node],
            sibling_of(tree, node),
            jnp.arange(len(tree.ages)),
        )
        is_left = ~is_below(tree, node) & (nodes != joint) & (nodes > 0) & ~tree.is_root
        odds = place_odds(self.rogues, rogue, tree.parents, is_left)
        forth = odds.at[sibling].set(0)
        target = weighted_choice(forth, u[1])
        moved = (joint < len(facing)) & (forth[target] > 0) & (u[2] > 0)

        own, left, upper, below = facing[jnp.stack([node, sibling, joint, target])]
        ends = jnp.stack([mate[left], upper])
        ends = jnp.where(u[4] < 0.5, ends, ends[::-1])  # each order must be equally likely
        merged, whole = lengths[left] + lengths[upper], lengths[below]
        step = jnp.where(4 * u[4] % 1 < 0.75, _REACH * (2 * u[3] - 1), 0)
        one = jnp.stack([left, ends[0], ends[1], own])
        other = jnp.stack([mate[upper], below, mate[below], mate[own]])
        new = jnp.stack([merged, u[2] * whole, (1 - u[2]) * whole, lengths[own] * jnp.exp(step)])
        ratio = odds[sibling] / odds.at[target].set(0).sum() * forth.sum() / odds[target]
        log_hastings = jnp.where(moved, jnp.log(ratio * whole / merged) + step, 0)
        cursor = jnp.where(moved, mate[own], mate[0])
        return Rearrangement(
            cursor, 0, rewire(chain.edges, one, other, new, moved), log_hastings, moved
        )
