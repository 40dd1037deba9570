"""The fitted model in the P.json of `fit` or `search`, with its values held."""

import dataclasses
import json
import math
from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpy as np

from jaxphylo.io.source import decode, read_blocks
from jaxphylo.models.checks import check_model
from jaxphylo.models.columns import marked, with_columns
from jaxphylo.models.model import (
    AnyModel,
    Model,
    PartitionedModel,
    fixed_states,
    submodels,
    with_submodels,
)
from jaxphylo.models.sharing import PROPORTIONAL, sharing_of, with_sharing
from jaxphylo.runtime.errors import InputError, error_at, option
from jaxphylo.runtime.types import Json

FORMAT_VERSION = 1  # of P.json
_COMMANDS = ("fit", "search", "test")


def is_stored_model(spelling: str | None) -> bool:
    """Whether what was given as a model names such a file."""
    return spelling is not None and spelling.lower().endswith(".json")


def read_record(path: str, commands: Collection[str], what: str) -> Json:
    """Return the P.json of one of these commands. `what` says what it should hold."""
    try:
        record = json.loads(decode(b"".join(read_blocks(path)), path))
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON: {error.msg}") from None
    is_fitted = (
        isinstance(record, dict)
        and record.get("command") in commands
        and all(isinstance(record.get(key), dict) for key in ("parameters", "settings"))
        and isinstance(record["settings"].get("model"), str)
    )
    if not is_fitted:
        raise InputError(f"{path} holds no {what}")
    if (version := record.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade jaxphylo to read it")
    return record


def _held(part: Model, number_of: Callable[[str], float]) -> Model:
    if part.counted_frequencies:
        part = part.replace(frequencies=np.ones(fixed_states(part)))
    return dataclasses.replace(
        with_columns(part, number_of, fixed_too=True),
        fixed=part.fixed | frozenset(part.parameters) - {"rate_matrix"},
        counted_frequencies=False,
        role=part.role._replace(rate_is_held=True),
    )


def read_model(path: str, from_spelling: Callable[[str], AnyModel]) -> AnyModel:
    """Return the model. `from_spelling` makes one of that kind, with any values."""
    record = read_record(path, _COMMANDS, "fitted model; `fit` and `search --model` write one")
    settings, numbers = record["settings"], record["parameters"]
    try:
        model = with_sharing(from_spelling(settings["model"]), settings.get("lengths"))
    except InputError as error:
        parts = settings.get("partition")
        parts = path.removesuffix(".json") + ".scheme.nex" if settings.get("merge") else parts
        hint = f". It was fitted with {option('--partition')} {parts}" * bool(parts)
        raise InputError(f"{path}: {error}{hint}") from None

    def number_of(name: str, part: int) -> float:
        column = marked(name, [part]) if isinstance(model, PartitionedModel) else name
        if not isinstance(value := numbers.get(column), int | float) or not math.isfinite(value):
            raise InputError(
                f"{path} has no number for {column}; it needs the parts that it was fitted with"
            )
        return value

    parts = [
        _held(part, lambda name, i=i: number_of(name, i))  # type: ignore[misc]
        for i, part in enumerate(submodels(model))
    ]
    held = with_submodels(model, parts)
    if isinstance(held, PartitionedModel) and len(parts) > 1 and sharing_of(held) == PROPORTIONAL:
        rates = jnp.asarray([number_of("m", i) for i in range(len(parts))], float)
        held = dataclasses.replace(held, rates=rates)
    try:
        check_model(held)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return held
