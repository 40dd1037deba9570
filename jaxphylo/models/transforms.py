"""Between a model's free parameters and one unconstrained vector."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.models import free
from jaxphylo.models.checks import check_model
from jaxphylo.models.model import AnyModel, PartitionedModel, submodels, with_submodels
from jaxphylo.models.supports import Transform, positive, simplex, unit_interval
from jaxphylo.runtime.errors import InputError

__all__ = ["Transform", "constrain", "positive", "simplex", "unconstrain", "unit_interval"]


def _check(model: AnyModel) -> None:
    check_model(model)
    for part in submodels(model):
        if part.counted_frequencies and not {"frequencies"} & {*part.parameters, *part.fixed}:
            raise InputError(
                f"{part.spelling} starts from counted frequencies: use model(spelling, data)"
            )


def unconstrain(model: AnyModel) -> Float[Array, "free"]:
    """Return the parameters that are not fixed, as one vector of real numbers.

    >>> jp.transforms.unconstrain(jp.model("K80+I+G4{0.5}")).shape
    (2,)
    """
    _check(model)
    pieces = list(map(free.part_to_free, submodels(model)))
    if isinstance(model, PartitionedModel):
        pieces.append(simplex.unconstrain(model.rates))
    return jnp.concatenate(pieces)


def constrain(model: AnyModel, vector: ArrayLike) -> tuple[AnyModel, Float[Array, ""]]:
    """Invert `unconstrain`: return `model` with the vector's values, and the log-Jacobian.

    >>> model, log_jacobian = jp.transforms.constrain(jp.model("K80"), [0.0])
    >>> model.rates.tolist(), float(log_jacobian)
    ([1.0], 0.0)
    """
    _check(model)
    vector, sizes = jnp.asarray(vector), list(map(free.part_size, submodels(model)))
    if vector.shape != (count := sum(sizes) + len(sizes) - 1,):
        raise InputError(f"{model.spelling} has {count} free values, not {vector.shape}")
    log_jacobian, parts = jnp.zeros(()), []
    for part, size in zip(submodels(model), sizes, strict=True):
        (part, term), vector = free.part_from_free(part, vector[:size]), vector[size:]
        parts.append(part)
        log_jacobian += term
    model = with_submodels(model, parts)
    if isinstance(model, PartitionedModel):
        rates, term = simplex.constrain(vector)
        model = PartitionedModel(model.models, rates, model.names, model.characters)
        log_jacobian += term
    return model, log_jacobian
