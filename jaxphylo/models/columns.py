"""A model's parameters as named numbers, under MrBayes' column names."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models.model import Model, declarations
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.stacked import StackedModel
from jaxphylo.runtime.arrays import over_rows


def _shown(part: Model, fixed_too: bool) -> list[Parameter]:
    shown = (p for name, p in declarations(part).items() if fixed_too or name not in part.fixed)
    return [parameter for parameter in shown if parameter.name != "rate_matrix"]


def _of_part(fixed_too: bool, part: Model) -> tuple[Array, Array]:
    columns, log_jacobian = [], jnp.zeros(())
    for parameter in _shown(part, fixed_too):
        value = part.parameters[parameter.name]
        value, term = parameter.to_columns(value) if parameter.to_columns else (value, 0)
        columns.append(value.ravel())
        log_jacobian += term
    return jnp.concatenate(columns), log_jacobian


def with_columns(part: Model, number_of: Callable[[str], float], fixed_too: bool = False) -> Model:
    """Give a model the values that its columns have, by their names."""
    values = {}
    for parameter in _shown(part, fixed_too):
        own = jnp.stack([number_of(column) for column in parameter.columns]).astype(float)
        own = parameter.from_columns(own) if parameter.from_columns else own
        values[parameter.name] = own if parameter.to_columns else own.reshape(parameter.shape)
    return part.replace(**values)


def _names_by_part(model: StackedModel, fixed_too: bool) -> list[tuple[list[int], str]]:
    """Return each column's parts, first its own and then its followers, and its name."""
    followers = defaultdict(list)
    for part, role in enumerate(model.roles):
        for followed in role.follows:
            followers[followed].append(part)
    return [
        ([part, *followers[parameter.name, part]], name)
        for group, members in zip(model.groups, model.members, strict=True)
        for part in members
        for parameter in _shown(group, fixed_too)
        for name in parameter.columns
    ]


def marked(name: str, parts: Iterable[int]) -> str:
    return f"{name}{{{','.join(str(part + 1) for part in parts)}}}"


def column_names(model: StackedModel, fixed_too: bool = False) -> list[str]:
    """In a partitioned model, {2} marks the second part."""
    named = sorted(_names_by_part(model, fixed_too), key=lambda pair: pair[0][0])
    if model.rates is None:
        return [name for _, name in named]
    named += [([part], "m") for part in (model.scaled if fixed_too else model.varying)]
    return [marked(name, parts) for parts, name in named]


def column_values(
    model: StackedModel, part_sizes: Array, fixed_too: bool = False
) -> tuple[Float[Array, "columns"], Array]:
    """Also return what turns the log density of the parameters into that of the columns."""
    of_part = functools.partial(_of_part, fixed_too)
    found = [over_rows(of_part, group) for group in model.groups if _shown(group, fixed_too)]
    values = jnp.concatenate([jnp.zeros(0), *(columns.ravel() for columns, _ in found)])
    if len(found) > 1:
        values = values[
            np.argsort([p[0] for p, _ in _names_by_part(model, fixed_too)], kind="stable")
        ]
    if len(model.scaled if fixed_too else model.varying):
        values = jnp.concatenate([values, model.of_varying(model.speeds(part_sizes))])
    return values, sum((terms.sum() for _, terms in found), jnp.zeros(()))
