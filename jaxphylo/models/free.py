"""Between a model's free parameters and a vector of real numbers."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models.model import Model, free_parameters
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.stacked import StackedModel
from jaxphylo.models.supports import Transform, simplex
from jaxphylo.runtime.arrays import over_rows


def part_size(part: Model) -> int:
    return sum(parameter.free_size for parameter in free_parameters(part))


def _transform(parameter: Parameter, fitting: bool) -> Transform:
    return (fitting and parameter.domain.for_fitting) or parameter.domain.transform


def part_to_free(part: Model, fitting: bool = False) -> Float[Array, "free"]:
    pieces = (
        _transform(p, fitting).unconstrain(jnp.asarray(part.parameters[p.name])).ravel()
        for p in free_parameters(part)
    )
    return jnp.concatenate([jnp.zeros(0), *pieces])


def part_from_free(
    part: Model, vector: Float[Array, "free"], fitting: bool = False
) -> tuple[Model, Array]:
    """Also return the log-Jacobian."""
    values, log_jacobian, start = {}, jnp.zeros(()), 0
    for parameter in free_parameters(part):
        domain, piece = parameter.domain, vector[start : (start := start + parameter.free_size)]
        piece = piece.reshape(domain.free_shape(parameter.shape))
        values[parameter.name], term = _transform(parameter, fitting).constrain(piece)
        log_jacobian += term
    return part.replace(**values), log_jacobian


def free_size(model: StackedModel) -> int:
    pairs = zip(model.groups, model.members, strict=True)
    own = sum(part_size(group) * len(members) for group, members in pairs)
    return own + len(model.varying[1:])


def to_free(model: StackedModel, fitting: bool = False) -> Float[Array, "free"]:
    """`fitting` takes the coordinates that suit an optimiser, which have no Jacobian."""
    of_part = functools.partial(part_to_free, fitting=fitting)
    pieces = [over_rows(of_part, g).ravel() for g in model.groups if part_size(g)]
    if model.rates is not None and len(model.varying):
        pieces.append(simplex.unconstrain(model.of_varying(model.rates)))
    return jnp.concatenate([jnp.zeros(0), *pieces])


def from_free(
    model: StackedModel, vector: Float[Array, "free"], fitting: bool = False
) -> tuple[StackedModel, Array]:
    groups, log_jacobian, start = [], jnp.zeros(()), 0
    for group, members in zip(model.groups, model.members, strict=True):
        if size := part_size(group) * len(members):
            rows = vector[start : (start := start + size)].reshape(len(members), -1)
            group, terms = over_rows(
                functools.partial(part_from_free, fitting=fitting), group, rows
            )
            log_jacobian += terms.sum()
        groups.append(group)
    rates = model.rates
    if len(model.varying):
        shares, term = simplex.constrain(vector[start:])
        rates, log_jacobian = model.among_all(shares), log_jacobian + term
    return dataclasses.replace(model, groups=tuple(groups), rates=rates), log_jacobian


def directions(part: Model) -> list[tuple[str, np.ndarray]]:
    """Return the ways to change one of a part's values alone, each with its parameter's name."""
    found, start, axes = [], 0, np.eye(part_size(part))
    for parameter in free_parameters(part):
        own = axes[start : (start := start + parameter.free_size)]
        reference = [-own.sum(axis=0)] * (parameter.domain.has_reference and len(own) > 1)
        found += [(parameter.name, direction) for direction in (*own, *reference)]
    return found
