"""Pruning on a user's own arrays, by way of the kernels for soft tips."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.inputs import ALPHABET_MULTIPLE, SITE_MULTIPLE, Dense, Sites
from jaxphylo.kernels.portable import likelihood


def with_shared_process(
    prune: Callable,
    prune_gradient: Callable,
    children: Array,
    arrays: Dense,
    weights: Array | None,
) -> tuple[Array, Dense]:
    """`prune_dense` where all sites share their matrices and root, by these two kernels."""
    (taxa, count, states), dtype = arrays.tips.shape, arrays.tips.dtype
    spare = -count % SITE_MULTIPLE if count > 1 else 0
    largest = jax.lax.stop_gradient(arrays.tips.max(axis=2, keepdims=True))
    largest = jnp.where(largest > 0, largest, 1)
    tips = jnp.pad(arrays.tips / largest, ((0, 0), (0, spare), (0, 0)), constant_values=1)
    sites = Sites(
        tips.swapaxes(1, 2),
        jnp.zeros((states, ALPHABET_MULTIPLE), dtype),
        jnp.zeros(taxa, jnp.int32),
        jnp.pad(jnp.ones(count, dtype) if weights is None else weights, (0, spare)),
        jnp.zeros(0, dtype),
        arrays.root,
        jnp.int32(count),
        equal_input=False,
    )
    is_negative = (arrays.tips < 0).any(axis=(0, 2)) | (arrays.matrices < 0).any()
    spoiled = jnp.where(is_negative | (arrays.root < 0).any(), jnp.nan, 1)
    if weights is None:
        value, found = prune(sites, children, arrays.matrices, True), Dense(*[jnp.zeros(0)] * 3)
    else:
        unused = jnp.zeros((1, states, states), dtype)
        value, own = prune_gradient(sites, children, arrays.matrices, unused, True)
        by_tips = own.tips.swapaxes(1, 2)[:, :count] / largest * spoiled[None, :, None]
        found = Dense(by_tips, own.matrices * spoiled.prod(), own.root * spoiled.prod())
    return spoiled * (value.site_logs[:count] + jnp.log(largest).sum(axis=(0, 2))), found


def prune_dense(
    children: Array, arrays: Dense, weights: Array | None, wanted: Sequence[bool]
) -> tuple[Array, Dense]:
    """Sites with a process of their own are each pruned alone, under `vmap`."""

    def shared(arrays: Dense, weights: Array | None) -> tuple[Array, Dense]:
        kernels = likelihood.prune, likelihood.prune_gradient
        return with_shared_process(*kernels, children, arrays, weights)

    if arrays.matrices.shape[1] == len(arrays.root) == 1:
        return shared(arrays, weights)

    def by_site(array: Array, axis: int) -> Array:
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), axis + 1)

    axes, count = Dense(1, 1, 0), arrays.tips.shape[1]  # type: ignore[arg-type]
    rows = jax.tree.map(by_site, arrays, axes)
    rows = jax.tree.map(lambda row: jnp.broadcast_to(row, (count, *row.shape[1:])), rows)
    logs, found = jax.vmap(shared)(rows, None if weights is None else weights[:, None])

    def like(array: Array, row: Array, axis: int) -> Array:
        whole = jnp.moveaxis(row.squeeze(axis + 1), 0, axis)
        return whole if whole.shape == array.shape else whole.sum(axis, keepdims=True)

    return logs[:, 0], found if weights is None else jax.tree.map(like, arrays, found, axes)
