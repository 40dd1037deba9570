"""What every likelihood needs of its trees and model: an error where possible, and else NaN."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxphylo.models.checks import is_in_range
from jaxphylo.models.stacked import StackedModel
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.tree import Tree, is_concrete


def check_lengths(trees: Tree) -> None:
    if not is_concrete(trees.lengths):
        return
    lengths = np.asarray(trees.lengths).reshape(-1, trees.lengths.shape[-1])
    for bad, cause in (
        (np.isnan(lengths), "has no length"),
        (lengths < 0, "has a negative length"),
        (np.isinf(lengths), "has an infinite length"),
    ):
        if bad.any():
            tree, branch = np.argwhere(bad)[0]
            raise InputError(f"tree {tree + 1}: the branch above node {branch} {cause}")


def warn_of_no_length(trees: Tree) -> None:
    if (flat := np.flatnonzero(~np.asarray(trees.lengths).any(axis=-1))).size:
        warn(
            f"tree {flat[0] + 1} has no length, so nothing could vary on it, and under +ASC its "
            "likelihood is NaN"
        )


def is_valid(tree: Tree, model: StackedModel) -> Bool[Array, ""]:
    lengths = ((tree.lengths >= 0) & (tree.lengths < jnp.inf)).all()
    return lengths & ((tree.root_share >= 0) & (tree.root_share <= 1)).all() & is_in_range(model)


def nan_unless(valid: Array, value: Array) -> Array:
    """As a product, this spoils the gradient too."""
    return value * jnp.where(valid, 1, jnp.nan)
