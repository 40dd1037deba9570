"""Proposals on the five branches around one inner branch. Each is a function of uniform numbers.

      a             c
       \\           /
        i ------- j
       /           \\
      b             d
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.trees.wiring import Wiring, at, put, taxa_of, turn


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


def slots_around(mate: Array, cursor: Array, flip_i: Array, flip_j: Array) -> Int[Array, "5"]:
    """Return the slots of i and j that lead to a, b, c and d, then i's slot that leads to j."""
    taxa = taxa_of(mate)
    once = turn(jnp.stack([cursor, at(mate, cursor)]), taxa)
    twice, flips = turn(once, taxa), jnp.stack([flip_i, flip_j])
    pairs = jnp.stack([jnp.where(flips, twice, once), jnp.where(flips, once, twice)], axis=1)
    return jnp.append(pairs.ravel(), cursor)


def edits(
    slots: Array, beyond: Array, proposal: Proposal, enabled: Array | bool
) -> tuple[Array, Wiring]:
    """Return the ten slots to rewrite, and their new contents. `beyond` holds the slots' mates."""
    a, b, c, d, middle = slots
    here = jnp.where(proposal.swapped, jnp.stack([a, d, c, b, middle]), slots)
    both = jnp.where(enabled, jnp.concatenate([here, beyond]), jnp.iinfo(jnp.int32).max)
    return both, Wiring(jnp.concatenate([beyond, here]), jnp.tile(proposal.lengths, 2))


def apply(wiring: Wiring, slots: Array, contents: Wiring) -> Wiring:
    return Wiring(
        put(wiring.mate, slots, contents.mate), put(wiring.lengths, slots, contents.lengths)
    )


def next_inner_branch(mate: Array, cursor: Array) -> Array:
    """Step the tour of the inner branches, which passes each once in either direction."""
    taxa, across = taxa_of(mate), at(mate, cursor)
    once = turn(across, taxa)
    twice = turn(once, taxa)
    return jnp.where(
        at(mate, once) >= taxa, once, jnp.where(at(mate, twice) >= taxa, twice, across)
    )


def random_inner_branch(mate: Array, u: Array) -> Array:
    """Return one of the 2(n - 3) slots of inner branches, uniformly."""
    taxa = taxa_of(mate)
    rank = jnp.minimum(u * (2 * taxa - 6), 2 * taxa - 7).astype(jnp.int32)
    return taxa + (jnp.cumsum(mate[taxa:] >= taxa) <= rank).sum(dtype=jnp.int32)
