"""Keys that give JAX's usual random numbers, about twenty times sooner on a CPU.

There JAX keeps the rounds of Threefry (Salmon et al. 2011) in a loop, each pass of which goes
through memory. Written out, they fuse into one pass.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.extend.random import threefry_prng_impl as usual
from jaxtyping import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width < 32 or math.prod(shape) >= 2**32:
        return usual.random_bits(key, width, shape)
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = key[0], key[1] + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for turn in range(1, 6):
        for shift in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = (low << shift | low >> 32 - shift) ^ high
        high, low = high + words[turn % 3], low + (words[(turn + 1) % 3] + turn)
    return high ^ low if width == 32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


_UNROLLED = define_prng_impl(
    key_shape=usual.key_shape,
    seed=usual.seed,
    split=usual.split,
    random_bits=_bits,
    fold_in=usual.fold_in,
    name="unrolled_threefry",
    tag="unrolled_threefry",
)


def unrolled(key: Array) -> Array:
    """Return a key that gives the same numbers as this one."""
    is_usual = jax.random.key_impl(key) == usual.name and jax.threefry_partitionable.value
    if is_usual and jax.default_backend() == "cpu":
        return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
    return key


def is_unrolled(key: Array) -> bool:
    """If so, a longer array of its numbers begins with the shorter one."""
    return (
        jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        and jax.random.key_impl(key) == _UNROLLED
    )
