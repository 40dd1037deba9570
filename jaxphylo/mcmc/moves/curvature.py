"""A branch's length, drawn from the gamma law with the posterior's slope and curvature there.

After Aberer, Stamatakis & Ronquist (2016). It needs no step size, so it also fits a bad start.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.mcmc.moves.base import Counter, PathMove, Rewired, pytree
from jaxphylo.mcmc.moves.length_proposal import LengthLaw
from jaxphylo.mcmc.moves.regraft import next_inner_slot
from jaxphylo.posterior.state import Chain, Turn
from jaxphylo.trees.half_edges import Wiring, at, rewire

_FLAT_SPREAD = 0.1  # beyond the length itself, where the likelihood has no curvature
_MOST_SPREADS = 10.0


def matching_law(length: Array, slope: Array, bend: Array) -> LengthLaw:
    """`bend` is minus the second derivative of the log posterior.

    Far below the optimum no gamma law fits, so its mean is kept within reach of Newton's step.
    """
    bend = jnp.maximum(bend, 0)
    shape, spread = 1 + bend * length**2, 1 / jnp.sqrt(bend + (length + _FLAT_SPREAD) ** -2)
    farthest = length + spread * (2 + jnp.clip(slope * spread, 0, _MOST_SPREADS))
    rate = jnp.maximum(bend * length - slope, shape / farthest)
    return LengthLaw.of_gamma(shape / rate, 1 / rate)


@pytree()
class Curvature(PathMove):
    generations: int
    kernel = "curvature"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("curvature"),)

    def width(self, taxa: int) -> int:
        return 2

    def propose_and_score(self, chain: Chain, turn: Turn, u: Array) -> tuple[Rewired, Array, Any]:
        cursor, prior = (
            next_inner_slot(chain.wiring.mate, chain.cursor),
            turn.target.priors.closed_form,
        )
        power, rate = prior.coefficients(turn.target.branches)[:2] if prior else (0, 0)

        def law_at(wiring: Wiring, partials: Any) -> tuple[LengthLaw, Array, Any]:
            totals, derivatives, partials = turn.backend.branch_derivatives(
                turn.stacks, partials, cursor, wiring, len(chain.totals)
            )
            first, second = turn.beta * derivatives.sum(axis=0)
            slope = first + power / (wiring.lengths.sum() / 2) - rate
            return matching_law(at(wiring.lengths, cursor), slope, -second), totals, partials

        forth, _, partials = law_at(chain.wiring, chain.partials)
        root, ends = forth.draw_root(u[0]), (cursor[None], at(chain.wiring.mate, cursor)[None])
        wiring = rewire(chain.wiring, *ends, root[None] ** 3, root**3 > 0)
        back, totals, partials = law_at(wiring, partials)
        old_root = at(chain.wiring.lengths, cursor) ** (1 / 3)
        log_hastings = back.log_density(old_root) - forth.log_density(root)
        return Rewired(cursor, 0, wiring, log_hastings, root**3 > 0), totals, partials
