"""Proposals on the five branches around one inner branch. Each is a function of uniform numbers.

      a             c
       \\           /
        i ------- j
       /           \\
      b             d
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.kernels import portable
from jaxphylo.kernels.inputs import QuartetStep
from jaxphylo.mcmc.moves.base import Counter, CursorMove, pytree
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.turn import Turn, metropolis_hastings
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import HalfEdges, at, next_half_edge, node_of, put, taxa_of

LOCAL, NNI, BRANCH = range(3)
_LARGE = 1000  # taxa, and generations in a sweep, from which the portable steps are the cheaper


class Proposal(NamedTuple):
    lengths: Float[Array, "5"]  # to the subtrees a, b, c and d, then from i to j
    swapped: Bool[Array, ""]  # whether b and d have changed places, each with its branch
    log_hastings: Float[Array, ""]


def local(lengths: Array, slide_j: Array, u1: Array, u2: Array, tuning: Array | float) -> Proposal:
    """LOCAL without a clock (Larget & Simon 1999), numbered as in Holder et al. (2005)."""
    w_ai, b, w_jc, d, w_ij = lengths
    log_r = tuning * (u1 - 0.5)
    r = jnp.exp(log_r)
    w_ac = r * (w_ai + w_ij + w_jc)  # (3)
    kept = r * jnp.where(slide_j, w_ai, w_ai + w_ij)  # (4)
    slid = u2 * w_ac  # (5)
    swapped = jnp.where(slide_j, slid < kept, slid > kept)
    near, far = jnp.minimum(kept, slid), jnp.maximum(kept, slid)
    proposed = jnp.stack([near, b, w_ac - far, d, far - near])  # (6) to (9)
    return Proposal(proposed, swapped, 3 * log_r)  # (14)


def bactrian(u: Array) -> Array:
    """A symmetric step of size near 1, which wastes no try on tiny moves (a Bactrian step)."""
    return 2 * u - 1 + jnp.where(u < 0.5, -0.5, 0.5)


def root_walk(length: Array, u: Array, tuning: Array | float) -> tuple[Array, Array]:
    """Step on the square root of a length, and return the log Hastings ratio too.

    Changes on a branch are nearly Poisson, so on this scale one step size suits every branch.
    """
    root = jnp.sqrt(length)
    moved = jnp.abs(root + tuning * bactrian(u))
    return moved**2, jnp.log(moved / root)


def branch(
    lengths: Array, which: Array, u: Array, tuning: Array | float, swapped: Array
) -> Proposal:
    """Change one branch. With `swapped`, this is a nearest-neighbour interchange."""
    length, log_hastings = root_walk(at(lengths, which), u, tuning)
    return Proposal(jnp.where(jnp.arange(5) == which, length, lengths), swapped, log_hastings)


def half_edges_around(mate: Array, cursor: Array, flip_i: Array, flip_j: Array) -> Int[Array, "5"]:
    """Return the half-edges that lead from i and j to a, b, c and d, and then from i to j."""
    taxa = taxa_of(mate)
    once = next_half_edge(jnp.stack([cursor, at(mate, cursor)]), taxa)
    twice, flips = next_half_edge(once, taxa), jnp.stack([flip_i, flip_j])
    pairs = jnp.stack([jnp.where(flips, twice, once), jnp.where(flips, once, twice)], axis=1)
    return jnp.append(pairs.ravel(), cursor)


def edits(
    half_edges: Array, beyond: Array, proposal: Proposal, enabled: Array | bool
) -> tuple[Array, HalfEdges]:
    """Return the ten half-edges to rewrite, and their new contents.

    `beyond` holds the half-edges' mates.
    """
    a, b, c, d, middle = half_edges
    here = jnp.where(proposal.swapped, jnp.stack([a, d, c, b, middle]), half_edges)
    both = jnp.where(enabled, jnp.concatenate([here, beyond]), jnp.iinfo(jnp.int32).max)
    return both, HalfEdges(jnp.concatenate([beyond, here]), jnp.tile(proposal.lengths, 2))


def apply(edges: HalfEdges, half_edges: Array, contents: HalfEdges) -> HalfEdges:
    return HalfEdges(
        put(edges.mate, half_edges, contents.mate), put(edges.lengths, half_edges, contents.lengths)
    )


def next_inner_branch(mate: Array, cursor: Array) -> Array:
    """Step the tour of the inner branches, which passes each once in either direction."""
    taxa, across = taxa_of(mate), at(mate, cursor)
    once = next_half_edge(across, taxa)
    twice = next_half_edge(once, taxa)
    return jnp.where(
        at(mate, once) >= taxa, once, jnp.where(at(mate, twice) >= taxa, twice, across)
    )


def random_inner_branch(mate: Array, u: Array) -> Array:
    """Return one of the 2(n - 3) half-edges of inner branches, uniformly."""
    taxa = taxa_of(mate)
    rank = jnp.minimum(u * (2 * taxa - 6), 2 * taxa - 7).astype(jnp.int32)
    return taxa + (jnp.cumsum(mate[taxa:] >= taxa) <= rank).sum(dtype=jnp.int32)


@pytree()
class Quartets(CursorMove):
    """LOCAL, interchanges and single branches. A step does the same work on a tree of any size."""

    generations: int
    shares: tuple[float, ...]  # of LOCAL, NNI and BRANCH
    first_local_step: float = 0.5
    reach = "quartet"
    kernel = "quartets"

    @property
    def counters(self) -> tuple[Counter, ...]:
        # LOCAL's slide has no step size, and fails most of the time on informative data whatever
        # the multiplier does, so tuning must not shrink the multiplier to nothing.
        multiplier = Counter.starting_at("local", self.first_local_step, 0.2, 4.0)
        return multiplier, Counter("nni"), Counter("branch", 1, 0.3)

    def width(self, taxa: int) -> int:
        return 5

    def settings(self) -> tuple[float, ...]:
        return tuple((np.cumsum(self.shares) / sum(self.shares)).tolist())

    def _propose(
        self, lengths: Array, a_is_tip: Array, coin: Array, u: Array, steps: Array
    ) -> tuple[Array | int, Proposal]:
        edges, slid = self.settings(), local(lengths, coin, u[2], u[3], steps[LOCAL])
        if edges[0] == 1:
            return LOCAL, slid
        is_local, is_nni = u[1] < edges[0], u[1] < edges[1]
        # Tip branches are reached only as neighbours of the cursor, so they go first.
        which = jnp.where(a_is_tip & ~is_nni, 0, 4)
        size = steps[BRANCH] * jnp.where(is_nni, u[3] * 0.7, 1)
        kind = jnp.where(is_local, LOCAL, jnp.where(is_nni, NNI, BRANCH))
        return kind, select(is_local, slid, branch(lengths, which, u[2], size, is_nni))

    def step_by_step(self, chain: State, turn: Turn) -> tuple[State, Outcome]:
        if turn.target.local_prior and min(len(turn.target.taxa), self.generations) >= _LARGE:
            # Outside a fused sweep, compiled kernels look over the whole tree at each step.
            turn = dataclasses.replace(turn, backend=portable)
        target, stacks, parts = turn.target, turn.stacks, chain.model.parts
        taxa, prior = len(target.taxa), target.local_prior

        def step(i: Array, u: Array, state: tuple) -> tuple:
            edges, behind, old, partials, tree_length, outcome = state
            cursor, coins = next_inner_branch(edges.mate, behind), (u[0] * 8).astype(jnp.int32)
            half_edges = half_edges_around(edges.mate, cursor, coins & 1 > 0, coins & 2 > 0)
            once = next_half_edge(behind, taxa)
            wanted = jnp.concatenate([half_edges, jnp.stack([once, next_half_edge(once, taxa)])])
            beyond, lengths = at(edges.mate, wanted), at(edges.lengths, wanted)
            kind, proposal = self._propose(
                lengths[:5], beyond[0] < taxa, coins & 4 > 0, u, turn.steps
            )

            order = jnp.where(proposal.swapped, np.array([0, 3, 2, 1, 4]), np.arange(5))
            ends = jnp.concatenate([at(beyond, order[:4]), cursor[None], beyond[4:], behind[None]])
            new_lengths = jnp.append(at(proposal.lengths, order), lengths[5:])
            proposed = apply(edges, *edits(half_edges, beyond[:5], proposal, True))  # often unused
            asked = QuartetStep(node_of(ends, taxa), new_lengths, cursor, edges, proposed)
            totals, partials = turn.backend.quartet(stacks, partials, asked, parts)

            change = (proposal.lengths - lengths[:5]).sum()
            if prior:
                by_prior = prior.log_ratio(proposal.lengths, lengths[:5], tree_length)
            else:
                by_prior = turn.log_prior_ratio(proposed, edges)
            accept, log_ratio = metropolis_hastings(
                proposal.log_hastings + by_prior, gains(totals, old).sum(), turn.beta, u[-1]
            )
            accept &= turn.keeps_constraints(proposed.mate)
            edges = apply(edges, *edits(half_edges, beyond[:5], proposal, accept))
            totals, tree_length = select(accept, (totals, tree_length + change), (old, tree_length))
            outcome = outcome.noting(i, kind, accept, log_ratio)
            return edges, cursor, totals, partials, tree_length, outcome

        edges = chain.edges
        cursor = jnp.where(
            turn.begins(), random_inner_branch(edges.mate, turn.uniforms[0]), chain.cursor
        )
        # Mid-cycle the cursor may belong to another sweep, and lie on a tip's branch.
        faced = jnp.where(turn.is_active(self.generations), cursor, 0)
        partials = turn.backend.face_cursor(stacks, chain.partials, faced, edges, parts)
        start = (edges, cursor, chain.totals, partials, edges.lengths.sum() / 2, self.blank())
        edges, cursor, totals, partials, _, outcome = turn.loop(step, self.rows(turn), start)
        partials = partials if turn.backend.KEEPS_PARTIALS else chain.partials
        return State(edges, cursor, chain.model, totals, partials), outcome
