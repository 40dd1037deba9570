"""Whether a model's parameters belong to it, have the right shapes, and lie in their ranges."""

import dataclasses
import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxphylo.models.model import (
    AnyModel,
    Model,
    PartitionedModel,
    declarations,
    submodels,
    with_submodels,
)
from jaxphylo.models.parameters import Parameter, part_rates
from jaxphylo.models.stacked import StackedModel
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import is_concrete


def _parameters(model: AnyModel | StackedModel) -> Iterator[tuple[str, Parameter, Array]]:
    """Yield each parameter's model, declaration and value."""
    for part in model.groups if isinstance(model, StackedModel) else submodels(model):
        for name, parameter in declarations(part).items():
            yield part.spelling, parameter, part.parameters[name]
    if isinstance(model, PartitionedModel):
        yield model.spelling, part_rates(len(model.models)), model.rates
    elif isinstance(model, StackedModel) and model.rates is not None:
        yield "", part_rates(model.parts), model.rates


def batch_shape(model: AnyModel) -> tuple[int, ...]:
    """Return the axes that stand in front of the parameters, as after fitting many trees."""
    if not isinstance(model, AnyModel):
        raise InputError(f"expected a model made by jaxphylo.model, not {model!r}")
    batch: tuple[int, ...] = ()
    for spelling, parameter, value in _parameters(model):
        name = parameter.name.replace("part_", "part ")
        own = parameter.shape
        shape = np.shape(value)
        axes = len(shape) - len(own)
        if axes < 0 or shape[axes:] != own:
            raise InputError(f"model {spelling}: {name} must have shape {own}, not {shape}")
        try:
            batch = np.broadcast_shapes(batch, shape[:axes])
        except ValueError:
            raise InputError(
                f"model {spelling}: {name} is for a batch of shape {shape[:axes]}, and other "
                f"parameters for {batch}"
            ) from None
    return batch


def check_model(model: AnyModel, batched: bool = False) -> None:
    """Refuse what can be seen to be wrong. Traced values are left to `is_in_range`."""
    if (batch := batch_shape(model)) and not batched:
        raise InputError(
            f"model {model.spelling} holds a batch of parameters, of shape {batch}, and this takes "
            "one; choose it with jax.tree.map, or use jax.vmap"
        )
    for spelling, parameter, value in _parameters(model):
        if is_concrete(value) and not parameter.domain.holds(np.asarray(value)).all():
            raise InputError(
                f"model {spelling}: {parameter.name} must be {parameter.domain.wanted}"
            )


def is_in_range(model: StackedModel) -> Bool[Array, ""]:
    tests = (p.domain.holds(jnp.asarray(value)).all() for _, p, value in _parameters(model))
    return functools.reduce(jnp.logical_and, tests, jnp.array(True))


def broadcast_model(model: AnyModel, batch: tuple[int, ...]) -> AnyModel:
    def spread(part: Model) -> Model:
        values = {p.name: jnp.broadcast_to(x, batch + p.shape) for _, p, x in _parameters(part)}
        return part.replace(**values)

    model = with_submodels(model, list(map(spread, submodels(model))))
    if isinstance(model, PartitionedModel):
        rates = jnp.broadcast_to(model.rates, (*batch, len(model.models)))
        return dataclasses.replace(model, rates=rates)
    return model
