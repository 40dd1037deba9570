"""Finding, in a rooted tree, the subtrees and the places that a table of `Rogues` names.

native/rogues.h is its twin.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.kernels.inputs import Rogues

_ANYWHERE = 0.05  # the odds of all the places that burn-in has not seen


def common_ancestors(parents: Array, pairs: Int[Array, "*pairs 2"]) -> Int[Array, "*pairs"]:
    """The root is its own parent."""
    nodes = jnp.arange(len(parents))
    lines, above = pairs[..., None] == nodes.reshape((1,) * pairs.ndim + (-1,)), parents
    for _ in range((len(parents) // 2).bit_length()):
        lines, above = lines.at[..., above].max(lines), above[above]
    shared = lines.all(axis=-2)
    has_shared_child = jnp.zeros_like(shared).at[
        ..., jnp.where(parents == nodes, len(nodes), parents)
    ]
    return jnp.argmax(shared & ~has_shared_child.max(shared, mode="drop"), axis=-1).astype(
        jnp.int32
    )


def chosen_rogue(table: Rogues, u: Array) -> Array:
    return jnp.minimum((table.shares <= u).sum(dtype=jnp.int32), len(table.shares) - 1)


def place_odds(
    table: Rogues, rogue: Array, parents: Array, is_left: Bool[Array, "nodes"]
) -> Float[Array, "nodes"]:
    """Return the odds of the branch above each node. `is_left` flags the nodes that stay."""
    pairs, odds = jnp.asarray(table.places)[rogue], jnp.asarray(table.odds, float)[rogue]
    seen = jnp.zeros(len(parents)).at[common_ancestors(parents, pairs)]
    return seen.add(odds * is_left[pairs].all(axis=1)) + is_left * (_ANYWHERE / len(parents))
