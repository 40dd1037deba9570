"""Code that serves both the host and a traced program."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxphylo.runtime.types import PyTree

Same = TypeVar("Same")
AnyArray = np.ndarray | jax.Array
"""An array that is NumPy's on the host, and JAX's in a traced program."""
Index = int | slice | list | tuple | AnyArray | None
"""What may stand in an array's square brackets."""


def namespace(*values: PyTree) -> ModuleType:
    """Return NumPy unless a value is JAX's: outside `jit`, each JAX operation must be compiled."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def select(condition: ArrayLike, new: Same, old: Same) -> Same:
    """Choose between two pytrees. The condition's axes are the leaves' first."""

    def chosen(one: Array, other: Array) -> Array:
        spare = (1,) * (jnp.ndim(one) - jnp.ndim(condition))
        flags = jnp.reshape(condition, jnp.shape(condition) + spare)
        return one if one is other else jnp.where(flags, one, other)

    return jax.tree.map(chosen, new, old)


def repeated(leaves: Same, *axes: int) -> Same:
    """Give each leaf these axes in front."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*axes, *leaf.shape)), leaves)


def over_rows_keeping(function: Callable[..., tuple], kept: PyTree, *rows: PyTree) -> tuple:
    """Map `function(kept, *row) -> (result, kept)`. With a lone row, `kept` has no axis of rows.

    It is for large arrays, which XLA may copy when an axis of 1 comes or goes.
    """
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(kept, *rows)
    result, kept = function(kept, *jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), rows))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result), kept


def over_rows(function: Callable[..., Same], *rows: PyTree) -> Same:
    """Like `vmap`. A lone row is taken out, since plain code traces and runs faster."""
    return over_rows_keeping(lambda _, *row: (function(*row), None), None, *rows)[0]
