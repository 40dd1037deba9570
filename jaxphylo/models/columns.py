"""A model's parameters as named numbers, under MrBayes' column names."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.characters.alphabets import SEQUENCE_STATES
from jaxphylo.characters.matrix import Matrix
from jaxphylo.models.choice import part_speeds
from jaxphylo.models.model import FAMILIES, AnyModel, Model, submodels

_AMINO_ACIDS = "Ala Arg Asn Asp Cys Gln Glu Gly His Ile Leu Lys Met Phe Pro Ser Thr Trp Tyr Val"


def _columns(model: Model, fixed_too: bool) -> dict[str, Array]:
    family, columns = FAMILIES[model.family], dict[str, Array]()
    hidden = frozenset() if fixed_too else model.fixed
    if model.rates is not None and "rates" not in hidden:
        names, rates = family.rate_names, model.rates
        if model.family == "GTR":
            names, rates = (*names, "r(G<->T)"), jnp.append(rates, 1) / (rates.sum() + 1)
        columns.update(zip(names, rates, strict=True))
    if model.frequencies is not None and "frequencies" not in hidden:
        states = SEQUENCE_STATES.get(family.kind or "") or range(len(model.frequencies))
        labels = _AMINO_ACIDS.split() if family.kind == "protein" else states
        columns.update(zip((f"pi({s})" for s in labels), model.frequencies, strict=True))
    for name, column in (("gamma_shape", "alpha"), ("invariable", "pinvar")):
        if getattr(model, name) is not None and name not in hidden:
            columns[column] = getattr(model, name)
    return columns


def parameter_columns(data: Matrix, model: AnyModel, fixed_too: bool = False) -> dict[str, Array]:
    """GTR's six rates sum to 1. In a partitioned model, {2} marks the second part."""
    if isinstance(model, Model):
        return _columns(model, fixed_too)
    columns = {
        f"{name}{{{number}}}": value
        for number, part in enumerate(submodels(model), 1)
        for name, value in _columns(part, fixed_too).items()
    }
    return columns | {f"m{{{i}}}": speed for i, speed in enumerate(part_speeds(data, model), 1)}
