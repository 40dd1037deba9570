"""Under shard_map, a loop's carry and a custom call's operands must vary over the same devices."""

from typing import Any

import jax


def _axes(value: Any) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def vary_like(values: Any, *others: Any) -> Any:
    """Mark `values` as varying over every axis that any of them, or of `others`, varies over."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves((values, others))))
    if not axes:
        return values
    return jax.tree.map(lambda v: jax.lax.pcast(v, tuple(axes - _axes(v)), to="varying"), values)
