"""Random trees."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, unrooted


def random_trees(key: Array, taxa: Sequence[str], count: int, mean_length: float = 0.1) -> Tree:
    """Draw unrooted trees: every topology equally likely, and exponential branch lengths.

    >>> trees = jp.random_trees(jax.random.key(0), ["a", "b", "c", "d"], 100)
    >>> trees.lengths.shape
    (100, 5)
    """
    n = len(taxa)
    if n < 3:
        raise InputError(f"a random tree needs at least three taxa, not {n}")

    def topology(key: Array) -> Array:
        # A uniform pairing of 2(n - 2) nodes decodes to a uniform rooted tree on n - 1 tips
        # (Diaconis & Holmes 1998): each new node joins the first pair whose members both exist.
        tips = n - 1
        pairs = jax.random.permutation(key, 2 * tips - 2).reshape(-1, 2)
        ready = jnp.maximum(pairs.max(axis=1) - tips + 1, 0)

        def join(used: Array, step: Array) -> tuple[Array, Array]:
            chosen = jnp.argmin(jnp.where(used | (ready > step), 2 * n, pairs.min(axis=1)))
            return used.at[chosen].set(True), pairs[chosen]

        _, joins = jax.lax.scan(join, ready < 0, jnp.arange(tips - 1))
        last = jnp.array([[tips, 2 * n - 3]])
        return jnp.concatenate([joins + (joins >= tips), last]).astype(jnp.int32)

    shapes, lengths = jax.random.split(key)
    return unrooted(
        jax.vmap(topology)(jax.random.split(shapes, count)),
        mean_length * jax.random.exponential(lengths, (count, 2 * n - 3)),
        tuple(taxa),
    )
