"""Under shard_map, a loop's carry and a custom call's operands must vary over the same devices."""

import jax

from jaxphylo.runtime.types import PyTree


def _axes(value: object) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def vary_like(values: PyTree, *others: PyTree) -> PyTree:
    """Mark `values` as varying over every axis that any of them, or of `others`, varies over."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves((values, others))))
    if not axes:
        return values
    return jax.tree.map(lambda v: jax.lax.pcast(v, tuple(axes - _axes(v)), to="varying"), values)
