"""A branch's length, drawn from a gamma distribution that fits the posterior where it now is.

After Aberer, Stamatakis & Ronquist (2016). It needs no step size, so it also fits a bad start.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.protocol import Partials
from jaxphylo.mcmc.moves.base import Counter, PathMove, Rearrangement, pytree
from jaxphylo.mcmc.moves.length_proposal import LengthProposal
from jaxphylo.mcmc.moves.regraft import next_inner_half_edge
from jaxphylo.posterior.state import State
from jaxphylo.posterior.turn import Proposal, Turn
from jaxphylo.trees.half_edges import HalfEdges, at, rewire

_FLAT_SPREAD = 0.1  # beyond the length itself, where the likelihood has no curvature
_MOST_SPREADS = 10.0


def gamma_proposal(length: Array, slope: Array, curvature: Array) -> LengthProposal:
    """Return a proposal for a branch's length, fitted at its current `length`.

    It is near the gamma distribution whose log density has the log posterior's `slope` and negated
    second derivative, `curvature`. On a branch that is far too short no gamma fits, so the mean is
    capped a little beyond one Newton step. From far away on either side it goes a quarter of the
    way, since the way back from a longer step would be too unlikely for it to be accepted.
    """
    curvature = jnp.maximum(curvature, 0)
    shape, spread = (
        1 + curvature * length**2,
        1 / jnp.sqrt(curvature + (length + _FLAT_SPREAD) ** -2),
    )
    spreads = jnp.maximum(slope, 0) * spread
    farthest = length + spread * (2 + jnp.minimum(spreads, jnp.maximum(spreads / 4, _MOST_SPREADS)))
    rate = jnp.maximum(curvature * length - slope, shape / farthest)
    fall = length - shape / rate
    is_far_too_long = (fall > 0) & (-slope * fall > _MOST_SPREADS**2)
    rate = jnp.where(is_far_too_long, shape / (length - fall / 4), rate)
    return LengthProposal.of_gamma(shape / rate, 1 / rate)


def proposal_at(
    turn: Turn, cursor: Array, edges: HalfEdges, partials: Partials
) -> tuple[LengthProposal, Array, Partials]:
    """Return the proposal for the cursor's branch, with the tree's totals and its partials."""
    totals, derivatives, partials = turn.backend.branch_derivatives(
        turn.stacks, partials, cursor, edges, len(turn.target.observed.part_sizes)
    )
    first, second = turn.beta * turn.target.by_length(derivatives).T
    power, rate = (turn.target.prior_table or (0, 0))[:2]
    slope = first + power / (edges.lengths.sum(axis=0) / 2) - rate
    return gamma_proposal(at(edges.lengths, cursor), slope, -second), totals, partials


@pytree()
class Curvature(PathMove):
    generations: int
    kernel = "curvature"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("curvature"),)

    def width(self, taxa: int) -> int:
        return 2

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        cursor = next_inner_half_edge(chain.edges.mate, chain.cursor)
        forth, _, partials = proposal_at(turn, cursor, chain.edges, chain.partials)
        root, ends = forth.draw_root(u[0]), (cursor[None], at(chain.edges.mate, cursor)[None])
        edges = rewire(chain.edges, *ends, root[None] ** 3, root**3 > 0)
        back, totals, partials = proposal_at(turn, cursor, edges, partials)
        old_root = at(chain.edges.lengths, cursor) ** (1 / 3)
        log_hastings = back.log_density(old_root) - forth.log_density(root)
        new = Rearrangement(cursor, 0, edges, log_hastings, root**3 > 0)
        return new.scored(chain, turn, totals, partials)
