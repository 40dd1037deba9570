"""Checkpoints of earlier format versions, brought to the present one."""

import numpy as np

from jaxphylo.mcmc.split_weights import SplitWeights
from jaxphylo.models.free import free_size
from jaxphylo.models.model import free_parameters, submodels
from jaxphylo.posterior.problem import Problem
from jaxphylo.runtime.types import Json

_KINDS = ("local", "nni", "branch", "spr", "tbr", "parsimony_spr", "learned", "tree_length")


def _value(name: str, variables: np.ndarray) -> np.ndarray:
    if name == "gamma_shape":
        return variables[..., 0]
    if name == "rates":
        return variables[..., :-1] / variables[..., -1:]
    shares = variables / variables.sum(axis=-1, keepdims=True)
    return shares[..., 0] if name == "invariable" else shares


def from_version_1(header: Json, arrays: Json, problem: Problem) -> tuple[Json, Json]:
    """Version 1 held parameters as logarithms of unnormalised variables, each with a step size."""
    parts, counters = submodels(problem.model), list(_KINDS)
    variables, arrays = np.exp(arrays["logs"].astype(float)), dict(arrays)
    for number, part in enumerate(parts, 1):
        for parameter in free_parameters(part):
            name, count = parameter.name, parameter.free_size + (parameter.name != "gamma_shape")
            own, variables = variables[..., :count], variables[..., count:]
            arrays[f"part{number}.{name}"] = _value(name, own)
            counters += [f"{name}{{{number}}}" if len(parts) > 1 else name] * count
    if len(parts) > 1:
        rates = variables / problem.target.observed.part_sizes
        arrays["part_rates"] = rates / rates.mean(axis=-1, keepdims=True)
        counters += ["part_rates"] * len(parts)
    counters += [f"extra_move_{i + 1}" for i in range(header["settings"]["extra_moves"])]
    arrays["seen_points"] = np.full(
        (len(arrays["seen_betas"]), 1 + free_size(problem.stacked)), np.nan
    )
    arrays["seen_ladders"] = np.full(len(arrays["seen_betas"]), -1)
    arrays["aim_keys"], arrays["aim_weights"] = SplitWeights.nowhere()
    # Under +ASC or with ordered characters, its likelihoods could be wrong. NaN asks for new ones.
    arrays["totals"] = np.full_like(arrays["totals"], np.nan)
    schedule = {"parameter_factor": 1.0, "is_climbing": False}
    return header | {"counters": counters, "cycle": None, "effort": schedule}, arrays
