"""Drawing states down a tree."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.runtime.varying import vary_like


def evolve(
    children: Array, cumulative: Array, categories: Array, root: Array, keys: Array
) -> Array:
    taxa = len(children) + 1

    def descend(nodes: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        parent, child = edge
        draws = jax.random.uniform(keys[child], (len(root), 1))
        passed = draws > cumulative[child, categories, nodes[parent]]
        return nodes.at[child].set(passed.sum(axis=1, dtype=jnp.uint8)), None

    edges = (taxa + jnp.arange(2 * taxa - 2) // 2, children.ravel())
    nodes = vary_like(jnp.tile(root, (2 * taxa - 1, 1)), children, cumulative)
    return jax.lax.scan(descend, nodes, edges, reverse=True)[0][:taxa]
