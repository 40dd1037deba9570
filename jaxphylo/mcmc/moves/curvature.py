"""A branch's length, drawn from the gamma distribution with the posterior's slope and curvature
there.

After Aberer, Stamatakis & Ronquist (2016). It needs no step size, so it also fits a bad start.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Counter, PathMove, Rearrangement, pytree
from jaxphylo.mcmc.moves.length_proposal import LengthProposal
from jaxphylo.mcmc.moves.regraft import next_inner_half_edge
from jaxphylo.posterior.state import State, Turn
from jaxphylo.trees.half_edges import HalfEdges, at, rewire

_FLAT_SPREAD = 0.1  # beyond the length itself, where the likelihood has no curvature
_MOST_SPREADS = 10.0


def gamma_proposal(length: Array, slope: Array, curvature: Array) -> LengthProposal:
    """`curvature` is minus the second derivative of the log posterior.

    Far below the optimum no gamma distribution fits, so its mean is kept within reach of Newton's
    step.
    """
    curvature = jnp.maximum(curvature, 0)
    shape, spread = (
        1 + curvature * length**2,
        1 / jnp.sqrt(curvature + (length + _FLAT_SPREAD) ** -2),
    )
    farthest = length + spread * (2 + jnp.clip(slope * spread, 0, _MOST_SPREADS))
    rate = jnp.maximum(curvature * length - slope, shape / farthest)
    return LengthProposal.of_gamma(shape / rate, 1 / rate)


@pytree()
class Curvature(PathMove):
    generations: int
    kernel = "curvature"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("curvature"),)

    def width(self, taxa: int) -> int:
        return 2

    def propose_and_score(
        self, chain: State, turn: Turn, u: Array
    ) -> tuple[Rearrangement, Array, Any]:
        cursor, prior = (
            next_inner_half_edge(chain.edges.mate, chain.cursor),
            turn.target.priors.closed_form,
        )
        power, rate = prior.coefficients(turn.target.branches)[:2] if prior else (0, 0)

        def distribution_at(edges: HalfEdges, partials: Any) -> tuple[LengthProposal, Array, Any]:
            totals, derivatives, partials = turn.backend.branch_derivatives(
                turn.stacks, partials, cursor, edges, len(chain.totals)
            )
            first, second = turn.beta * derivatives.sum(axis=0)
            slope = first + power / (edges.lengths.sum() / 2) - rate
            return gamma_proposal(at(edges.lengths, cursor), slope, -second), totals, partials

        forth, _, partials = distribution_at(chain.edges, chain.partials)
        root, ends = forth.draw_root(u[0]), (cursor[None], at(chain.edges.mate, cursor)[None])
        edges = rewire(chain.edges, *ends, root[None] ** 3, root**3 > 0)
        back, totals, partials = distribution_at(edges, partials)
        old_root = at(chain.edges.lengths, cursor) ** (1 / 3)
        log_hastings = back.log_density(old_root) - forth.log_density(root)
        return Rearrangement(cursor, 0, edges, log_hastings, root**3 > 0), totals, partials
