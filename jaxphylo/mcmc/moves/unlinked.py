"""Moves for parts whose branch lengths are unlinked.

Given the topology the parts are independent, so each proposes and accepts its own lengths. A
generation counts as accepted if any part does, and has the largest of their ratios.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.protocol import Partials
from jaxphylo.mcmc.moves.base import Counter, Move, PathMove, Rearrangement, pytree
from jaxphylo.mcmc.moves.curvature import proposal_at
from jaxphylo.mcmc.moves.length_proposal import LengthProposal
from jaxphylo.mcmc.moves.quartet import bactrian, next_inner_branch, random_inner_branch
from jaxphylo.mcmc.moves.regraft import next_inner_half_edge
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.turn import Proposal, Turn, metropolis_hastings
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import HalfEdges, at, interchange, with_length


def _by_part(turn: Turn, old: State, new: State, log_hastings: Array, u: Array) -> tuple:
    """Return the state with the lengths of the parts that accept, their flags, and a ratio."""
    log_ratios = log_hastings + turn.log_prior_ratios(new.edges, old.edges)
    accepted, log_ratios = metropolis_hastings(
        log_ratios, gains(new.totals, old.totals), turn.beta, u
    )
    edges = HalfEdges(
        old.edges.mate, jnp.where(accepted[None], new.edges.lengths, old.edges.lengths)
    )
    kept = new._replace(edges=edges, totals=select(accepted, new.totals, old.totals))
    return kept, accepted, log_ratios.max()


def _redrawn(
    turn: Turn, cursor: Array, old: HalfEdges, new: HalfEdges, partials: Partials, u: Array
) -> tuple[HalfEdges, Array, Array, Partials]:
    """Draw the cursor's branch for the `new` topology, with each part's log Hastings ratio.

    The totals are those of the `old` topology with the drawn lengths.
    """
    forth, _, partials = proposal_at(turn, cursor, new, partials)
    roots, old_roots = jnp.abs(forth.draw_root(u)), at(old.lengths, cursor) ** (1 / 3)
    back, totals, partials = proposal_at(turn, cursor, with_length(old, cursor, roots**3), partials)

    def log_density(proposal: LengthProposal, root: Array) -> Array:
        """A negative root is reflected, since among many parts one would often draw it."""
        return jnp.logaddexp(proposal.log_density(root), proposal.log_density(-root))

    log_hastings = log_density(back, old_roots) - log_density(forth, roots)
    return with_length(new, cursor, roots**3), log_hastings, totals, partials


@pytree()
class PartLengths(PathMove):
    """Draw every part's length of one branch, as `Curvature` draws a shared one."""

    generations: int
    parts: int
    kernel = "part_lengths"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("curvature"),) * self.parts

    def width(self, taxa: int) -> int:
        return 2 * self.parts

    def step_by_step(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        def step(i: Array, u: Array, carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
            (old, outcome), (draws, luck) = carry, u.reshape(2, -1)
            cursor = next_inner_half_edge(old.edges.mate, old.cursor)
            edges, log_hastings, totals, partials = _redrawn(
                turn, cursor, old.edges, old.edges, old.partials, draws
            )
            new = State(edges, cursor, old.model, totals, partials)
            kept, *verdict = _by_part(turn, old, new, log_hastings, luck)
            return kept, outcome.noting(i, jnp.ones(self.parts, bool), *verdict)

        cursor = jnp.where(turn.begins(), self.first_cursor(turn), chain.cursor)
        return turn.loop(step, self.rows(turn), (chain._replace(cursor=cursor), self.blank()))


@pytree()
class PartStretches(Move):
    """Multiply all of each part's lengths by a factor of its own."""

    generations: int
    parts: int

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("tree_length", 1).for_one_of(self.parts),) * self.parts

    def width(self, taxa: int) -> int:
        return 2 * self.parts

    def sweep(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        def step(i: Array, u: Array, carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
            (old, outcome), (draws, luck) = carry, u.reshape(2, -1)
            logs = turn.steps * bactrian(draws)
            edges = HalfEdges(old.edges.mate, old.edges.lengths * jnp.exp(logs)[None])
            new = old._replace(edges=edges, totals=turn.totals(edges))
            kept, *verdict = _by_part(turn, old, new, logs * turn.target.branches, luck)
            return kept, outcome.noting(i, jnp.ones(self.parts, bool), *verdict)

        start = (chain._replace(partials=()), self.blank())
        moved, outcome = turn.loop(step, self.rows(turn), start, is_short=True)
        return moved._replace(partials=chain.partials), outcome


@pytree()
class FittedInterchanges(PathMove):
    """A nearest-neighbour interchange that draws the middle branch afresh for every part.

    Lengths that suit the old topology would seldom suit the new one in all parts at once.
    """

    generations: int
    parts: int
    kernel = "fitted_interchanges"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("nni"),)

    def width(self, taxa: int) -> int:
        return self.parts + 2

    def step_by_step(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        first = random_inner_branch(chain.edges.mate, turn.uniforms[0])
        start = chain._replace(cursor=jnp.where(turn.begins(), first, chain.cursor))
        return turn.sweep(self.propose, self.rows(turn), start)

    def propose(self, chain: State, turn: Turn, generation: Array, u: Array) -> Proposal:
        cursor = next_inner_branch(chain.edges.mate, chain.cursor)
        swapped = interchange(chain.edges, cursor, u[0] < 0.5)
        edges, log_hastings, _, partials = _redrawn(
            turn, cursor, chain.edges, swapped, chain.partials, u[1:-1]
        )
        found = turn.backend.revise(turn.stacks, partials, cursor, chain.edges, edges, self.parts)
        new = Rearrangement(cursor, 0, edges, log_hastings.sum(), jnp.array(True))
        return new.scored(chain, turn, *found)
