"""Drawing states down a tree."""

import jax
from jaxtyping import Array

from jaxphylo.kernels import portable
from jaxphylo.kernels.compiled.calling import typed
from jaxphylo.kernels.native.library import call
from jaxphylo.runtime.threefry import is_unrolled

_WHOLE_VECTORS = 32
_MOST_DRAWS = 1 << 24  # held at once; the portable kernel holds those of one branch


def evolve(
    children: Array, cumulative: Array, categories: Array, root: Array, keys: Array
) -> Array:
    if len(keys) * len(root) > _MOST_DRAWS:
        return portable.evolve(children, cumulative, categories, root, keys)

    # XLA makes a row's last few numbers one by one, which costs as much as hundreds in vectors.
    count = len(root) + -len(root) % _WHOLE_VECTORS * is_unrolled(keys)

    @jax.custom_batching.sequential_vmap  # so that the random numbers stay in the cache
    def one(keys: Array, *others: Array) -> Array:
        draws = jax.vmap(lambda key: jax.random.uniform(key, (count,)))(keys)
        return call("evolve", [((len(children) + 1, len(root)), "uint8")], *others, draws)[0]

    return one(keys, *typed(cumulative.dtype, children, cumulative, categories, root))
