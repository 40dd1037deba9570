"""A model's free parameters as functions of independent Exp(1) variables.

Normalised, such variables are flat Dirichlet; a ratio of two makes kappa / (1 + kappa) uniform; and
one alone is the prior of the gamma shape. These are MrBayes' default priors, and one kind of move,
a multiplier on one variable, then serves every parameter. Chains hold the variables' logarithms.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.characters.matrix import Matrix
from jaxphylo.models.choice import part_shares
from jaxphylo.models.model import (
    AnyModel,
    PartitionedModel,
    free_parameters,
    submodels,
    with_submodels,
)


def _variables(name: str, value: np.ndarray) -> np.ndarray:
    if name == "gamma_shape":
        return value.reshape(1)
    shares = {"rates": np.append(value, 1), "invariable": np.append(value, 1 - value)}.get(
        name, value
    )
    return shares / shares.mean()


def _value(name: str, variables: Array) -> Array:
    if name == "gamma_shape":
        return variables[0]
    if name == "rates":
        return variables[:-1] / variables[-1]
    shares = variables / variables.sum()
    return shares[0] if name == "invariable" else shares


class Parameters:
    def __init__(self, data: Matrix, model: AnyModel) -> None:
        self.model = model
        self.entries: list[tuple[int, str, slice]] = []
        self.by_part: list[range] = []
        starts: list[float] = []
        for index, part in enumerate(submodels(model)):
            first = len(starts)
            for name in free_parameters(part):
                variables = _variables(name, np.asarray(getattr(part, name), float))
                self.entries.append((index, name, slice(len(starts), len(starts) + len(variables))))
                starts += variables.tolist()
            self.by_part.append(range(first, len(starts)))
        self.speeds = range(len(starts), len(starts))
        if isinstance(model, PartitionedModel):
            self.shares = part_shares(data, model)
            starts += _variables("speeds", np.asarray(model.rates) * self.shares).tolist()
            self.speeds = range(self.speeds.start, len(starts))
        self.start = np.log(np.maximum(starts, 1e-6))

    def model_at(self, logs: Float[Array, "variables"]) -> AnyModel:
        variables, parts = jnp.exp(logs), list(submodels(self.model))
        for index, name, place in self.entries:
            parts[index] = parts[index].replace(**{name: _value(name, variables[place])})
        model = with_submodels(self.model, parts)
        if isinstance(model, PartitionedModel):
            model = dataclasses.replace(model, rates=variables[self.speeds.start :] / self.shares)
        return model

    def with_fresh_totals(self, logs: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw anew each total that normalising hides from the data; multipliers move it slowly."""
        logs = logs.astype(float)
        places = [place for _, name, place in self.entries if name != "gamma_shape"]
        for place in places + [slice(self.speeds.start, None)] * bool(self.speeds):
            group = logs[:, place]
            totals = random.gamma(group.shape[1], size=len(logs))
            group += (np.log(totals) - np.logaddexp.reduce(group, axis=1))[:, None]
        return logs

    def log_prior(self, logs: Array) -> Array:
        """Return the density of the parameters as the sample file reports them."""
        total = jnp.asarray(math.lgamma(len(self.speeds)) if self.speeds else 0.0)
        for _, name, place in self.entries:
            variables = jnp.exp(logs[place])
            total += -variables[0] if name == "gamma_shape" else math.lgamma(len(variables))
            if name == "rates" and len(variables) <= 3:  # reported as ratios, not as shares
                total -= len(variables) * jnp.log(variables.sum() / variables[-1])
        return total


def multiply(log_variable: Array, log_factor: Array) -> tuple[Array, Array]:
    """Return the new logarithm, and the log of the prior ratio times the Hastings ratio."""
    return log_variable + log_factor, log_factor - jnp.exp(log_variable) * jnp.expm1(log_factor)
