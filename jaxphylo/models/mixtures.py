"""Mixtures, in which each site belongs to one of several classes with processes of their own."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.alphabets import SEQUENCE_STATES
from jaxphylo.models import parameters as declared
from jaxphylo.models.parameters import Parameter
from jaxphylo.models.protein import published_mixtures
from jaxphylo.models.substitutions import Mixture, Substitution, exchange_matrix

WEIGHTS, PROFILES = "class_weights", "profiles"
COUNTED, FITTED = "counted", "fitted"


class SiteClass(NamedTuple):
    """One class of a mixture, as it is spelled."""

    matrix: Substitution
    spelling: str  # of the matrix
    held: tuple[float, ...] | None  # the matrix's parameters, unless they are fitted
    frequencies: tuple[float, ...] | str | None  # None takes the matrix's own
    rate: float = 1.0
    weight: float | None = None


def _own_name(parameter: Parameter, number: int) -> str:
    return f"{parameter.name}_{number + 1}"


def _matrix_parameters(classes: tuple[SiteClass, ...]) -> list[Parameter]:
    """Classes that are spelled alike start apart, since a fit could not part them otherwise."""
    found = []
    for number, own in enumerate(classes):
        for parameter in own.matrix.parameters if own.held is None else ():
            is_scaled = parameter.support in ("ratios", "positive")
            factor = 1.5 ** (math.log1p(classes[:number].count(own)) * is_scaled)
            is_plain = len(parameter.columns) == np.size(parameter.start)
            names = (
                parameter.columns
                if is_plain
                else [f"{n}/{parameter.columns[-1]}" for n in parameter.columns[:-1]]
            )
            found.append(
                dataclasses.replace(
                    parameter,
                    name=_own_name(parameter, number),
                    start=np.asarray(parameter.start) * factor,
                    labels=[f"{name}_{number + 1}" for name in names],
                    to_columns=None,
                )
            )
    return found


def _first_profiles(count: int, states: int) -> np.ndarray:
    """Fitted profiles start from the heaviest of a published set, or else are spread at random."""
    sets = [rows for name, rows in published_mixtures().items() if name.startswith(("C", "UDM"))]
    if states == 20 and (enough := [rows for rows in sets if len(rows) >= count > 1]):
        table = np.array(min(enough, key=len), float)
        return table[np.sort(np.argsort(-table[:, 0], kind="stable")[:count]), 1:]
    return np.random.default_rng(0).dirichlet(np.full(states, 5.0), count)


def _values_of(own: SiteClass, number: int, values: dict[str, Array]) -> dict:
    if own.held is None:
        return {p.name: values[_own_name(p, number)] for p in own.matrix.parameters}
    ends = np.cumsum([math.prod(p.shape) for p in own.matrix.parameters])
    pieces = zip(own.matrix.parameters, np.split(np.array(own.held), ends), strict=False)
    return {p.name: jnp.asarray(piece.reshape(p.shape)) for p, piece in pieces}


def _process(classes: tuple[SiteClass, ...], **values: Array) -> tuple[Array | None, Array]:
    """Return the exchangeabilities, of all classes or of each, and each one's frequencies."""
    states, results = classes[0].matrix.state_count, {}
    keys = [
        (c.matrix, c.held, n * (c.held is None and bool(c.matrix.parameters)))
        for n, c in enumerate(classes)
    ]
    for number, (own, key) in enumerate(zip(classes, keys, strict=True)):
        if key not in results:
            results[key] = own.matrix.process(**_values_of(own, number, values))
    table, later = np.ones((len(classes), states)), {}
    for number, (own, key) in enumerate(zip(classes, keys, strict=True)):
        given = results[key][1] if own.frequencies is None else own.frequencies
        if isinstance(given, tuple | np.ndarray):
            table[number] = given
        elif given is not None and not isinstance(given, str):
            later[number] = given
    frequencies = jnp.asarray(table)
    for number, given in later.items():
        frequencies = frequencies.at[number].set(given)
    for kind, name in ((COUNTED, "frequencies"), (FITTED, PROFILES)):
        if len(rows := np.flatnonzero([own.frequencies == kind for own in classes])):
            given = values.get(name, jnp.ones(states))
            frequencies = frequencies.at[rows].set(jnp.broadcast_to(given, (len(rows), states)))
    if all(exchange is None for exchange, _ in results.values()):
        return None, frequencies
    matrices = jnp.stack([exchange_matrix(exchange, states) for exchange, _ in results.values()])
    places = [list(results).index(key) for key in keys]
    return matrices if len(results) == 1 else matrices[np.array(places)], frequencies


@functools.cache  # a Substitution equals only itself, and a new one would be compiled again
def mixture_of(classes: tuple[SiteClass, ...], is_paired: bool) -> Substitution:
    """Return the mixture. If it `is_paired`, class k goes with rate category k alone."""
    first, parameters = classes[0], _matrix_parameters(classes)
    datatype, states = first.matrix.datatype, first.matrix.state_count
    assert datatype in SEQUENCE_STATES
    if not is_paired:
        weights = np.array([1 / len(classes) if c.weight is None else c.weight for c in classes])
        labels = [f"w({number + 1})" for number in range(len(classes))]
        parameters.append(Parameter(WEIGHTS, weights / weights.sum(), "weights", labels=labels))
    if fitted := [n + 1 for n, own in enumerate(classes) if own.frequencies == FITTED]:
        names = declared.frequencies(datatype, states).columns
        labels = [f"{name}_{number}" for number in fitted for name in names]
        start = _first_profiles(len(fitted), states)
        parameters.append(Parameter(PROFILES, start, "profiles", labels=labels))
    is_shared = not first.matrix.parameters and all(c.matrix is first.matrix for c in classes)
    mixture = Mixture(
        tuple(own.rate for own in classes),
        is_paired,
        first.matrix if is_shared else None,
        first.spelling,
    )
    is_counted = any(own.frequencies == COUNTED for own in classes)
    process = functools.partial(_process, classes)
    return Substitution("MIX", datatype, process, parameters, is_counted, mixture=mixture)
