"""Trees, models and loci, any of which may be a batch. Their shapes broadcast."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo import kernels
from jaxphylo.models.checks import batch_shape, broadcast_model
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.sharing import UNLINKED, sharing_of
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.patterns.prepared import Observed, Prepared
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.tree import Tree, numbered


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """The arguments of a likelihood, without any name, so that one program serves many."""

    tree: Tree
    model: StackedModel
    data: tuple[Observed, Any]  # with `Characterwise`, where that is needed
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})


def case_of(trees: Tree, data: Prepared, model: AnyModel, by_character: bool = False) -> Case:
    shape, parts = trees.shape, len(submodels(model))
    if sharing_of(model) == UNLINKED:
        if shape[-1:] != (parts,):
            raise InputError(
                f"unlinked lengths need a tree for each of the {parts} parts on the batch's last "
                f"axis, as `fit` returns them, but the trees have shape {shape}"
            )
        shape = shape[:-1]
    shapes = (shape, models := batch_shape(model), data.shape)
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"model {model.spelling} holds parameters for a batch of shape {models}, but the "
            f"trees have shape {trees.shape}" + f" and the loci {data.shape}" * bool(data.shape)
        ) from None
    return Case(
        dataclasses.replace(trees, taxa=numbered(len(trees.taxa))),
        stack(broadcast_model(model, models) if models else model, len(models)),
        (data.observed, data.characterwise if by_character else None),
        shapes,
    )


def map_cases(function: Callable[[Case], PyTree], cases: Case, group: int) -> PyTree:
    """Apply a function to each case, `group` at a time. What is no batch is shared, not copied."""
    if not (batch := np.broadcast_shapes(*cases.shapes)):
        return function(cases)

    def flat(leaves: PyTree, axes: int) -> PyTree:
        def spread(leaf: AnyArray) -> AnyArray:
            own = leaf.shape[axes:]
            return jnp.broadcast_to(leaf, batch + own).reshape(math.prod(batch), *own)

        return jax.tree.map(spread, leaves)

    fields = zip(("tree", "model", "data"), cases.shapes, strict=True)
    items = {name: flat(getattr(cases, name), len(shape)) for name, shape in fields if shape}
    results = kernels.map_in_groups(
        lambda x: function(dataclasses.replace(cases, **x)), items, group
    )
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)
