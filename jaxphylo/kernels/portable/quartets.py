"""Counting the quartets of gene trees, without listing them (Mirarab & Warnow 2015)."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxphylo.kernels.inputs import GeneArms


def quartet_counts(genes: GeneArms, groups: Array, dtype: DTypeLike) -> Array:
    parents, owners = genes.arms[:, 2], genes.nodes[:, 0]

    def by_node(values: Array) -> Array:
        return jax.ops.segment_sum(values, parents, len(owners), indices_are_sorted=True)

    flags = groups[:, None] >> jnp.arange(4, dtype=groups.dtype)[None, :, None] & 1
    before = jnp.pad(flags[genes.tips].astype(jnp.int32).cumsum(axis=0), ((1, 0), (0, 0), (0, 0)))
    # Each has the sizes of the four groups on its second axis.
    children, whole = (
        (before[spans[:, 1]] - before[spans[:, 0]]).astype(dtype)
        for spans in (genes.arms, genes.genes[owners])
    )
    up = whole - by_node(children)

    def pairs(sizes: Array) -> Array:
        return sizes[:, :1] * sizes[:, 1:]

    def met_here(arm: Array, whole: Array, within: Array) -> Array:
        """A's taxon and its partner are in two other arms, and the last two taxa in this one."""
        apart = pairs(whole - arm) - (within - pairs(arm))
        _, b, c, d = jnp.unstack(arm, axis=1)
        return jnp.stack([c * d, b * d, b * c], axis=1) * apart

    within = by_node(pairs(children)) + pairs(up)
    counts = by_node(met_here(children, whole[parents], within[parents]))
    counts += met_here(up, whole, within)
    return jax.ops.segment_sum(counts, owners, len(genes.genes), indices_are_sorted=True)
