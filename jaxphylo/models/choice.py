"""Choosing a model for a matrix: defaults, partitions, and frequencies counted from the data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.alphabets import DNA, GAP, KINDS, PROTEIN, SEQUENCE_STATES, STANDARD
from jaxphylo.characters.codons import Coding, counted_codons
from jaxphylo.characters.join import PARTITION
from jaxphylo.characters.matrix import Matrix, active_weights, default_parts, has_data, state_flags
from jaxphylo.models.checks import check_model
from jaxphylo.models.dialects import AUTO, is_choice
from jaxphylo.models.model import (
    AnyModel,
    Model,
    PartitionedModel,
    submodels,
    substitution_of,
    with_submodels,
)
from jaxphylo.models.spelling import parse_model
from jaxphylo.models.substitutions import Substitution
from jaxphylo.models.supports import LEAST_FREQUENCY
from jaxphylo.models.terms import named_spellings, without_options
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn

DEFAULTS = {DNA: "GTR+G4", PROTEIN: "LG+G4", STANDARD: "MK+ASC+G4"}
Characters = tuple[int, ...] | None  # None is all of them


def used_characters(data: Matrix, characters: Characters) -> np.ndarray:
    chosen = np.arange(data.characters) if characters is None else np.array(characters, int)
    if len(chosen) and chosen.max() >= data.characters:
        raise InputError(f"the model's partition was made for another matrix than {data.source}")
    if data.unusable:
        active_weights(data)  # it refuses any that are still in use
    return chosen[(data.weights[chosen] > 0) & ~data.excluded[chosen]]


def parts_of(model: AnyModel) -> Iterator[tuple[Model, Characters]]:
    characters = model.characters if isinstance(model, PartitionedModel) else (None,)
    return zip(submodels(model), characters, strict=True)


def counted_frequencies(
    data: Matrix, characters: Characters, kind: str | None, coding: Coding | None = None
) -> np.ndarray:
    """An ambiguous cell is shared among its states in proportion to their frequencies."""
    columns = used_characters(data, characters)
    if coding:
        return counted_codons(data, columns, coding)
    weights = data.weights[columns]
    counts = sum(np.bincount(row[columns], weights, len(data.masks)) for row in data.codes)
    allowed = state_flags(data.masks, range(len(SEQUENCE_STATES[kind or DNA])))
    informative = allowed.any(axis=1) & ~allowed.all(axis=1) & (data.masks < np.uint64(GAP))
    allowed, counts = allowed[informative], np.asarray(counts)[informative]
    frequencies = np.full(allowed.shape[1], 1 / allowed.shape[1])
    for _ in range(50):
        before, expected = frequencies, frequencies * (counts / (allowed @ frequencies) @ allowed)
        frequencies = np.maximum(expected / max(expected.sum(), 1e-300), LEAST_FREQUENCY)
        if (frequencies == before).all():
            break
    return frequencies / frequencies.sum()


def check_suits(data: Matrix, spelling: str, kind: str | None, characters: Characters) -> None:
    """Refuse a part's model if it is for other data."""
    columns = used_characters(data, characters)
    if not (len(columns) or active_weights(data).any()):
        raise InputError(f"{data.source}: every character is excluded or has weight 0")
    kinds = [KINDS[kind] for kind in np.unique(data.kinds[columns])]
    if len(kinds) > 1:
        example = ",".join(f"{kind}={DEFAULTS[kind]}" for kind in kinds)
        raise InputError(f"{data.source} mixes data types; give each a model, as in {example}")
    if kinds and kind not in (None, kinds[0]):
        raise InputError(
            f"model {spelling} is for {kind} data, but {data.source} has {kinds[0]} data "
            f"there; try {DEFAULTS[kinds[0]]}"
        )
    stepped = [i for i in sorted(data.step_matrices) if i in columns]
    if kind != STANDARD:
        stepped += columns[data.ordered[columns]].tolist()
    if stepped:
        raise InputError(
            f"{data.source}: character {listing([str(i + 1) for i in stepped])} has a step "
            f"matrix or ordering, which model {spelling} cannot follow; exclude it, or "
            f"use {option('--ignore-assumptions')}"
        )


def with_frequencies(model: AnyModel, counted: Callable[[int], Any]) -> AnyModel:
    """Fill in the frequencies that are left to the data, from a function of the part's number."""
    parts = [
        part.replace(frequencies=jnp.asarray(counted(number)))
        if part.counted_frequencies and part.frequencies is None
        else part
        for number, part in enumerate(submodels(model))
    ]
    return with_submodels(model, parts)


def bound_to(data: Matrix, model: AnyModel) -> AnyModel:
    """Check that the model fits the data, and count the frequencies that it leaves open."""
    check_model(model)
    parts = [(m.spelling, substitution_of(m).datatype, members) for m, members in parts_of(model)]
    for part in parts:
        check_suits(data, *part)
    codings = [substitution_of(part).coding for part in submodels(model)]
    return with_frequencies(
        model, lambda i: counted_frequencies(data, parts[i][2], parts[i][1], codings[i])
    )


def _parts(data: Matrix, named: set[str]) -> tuple[str, dict[str, np.ndarray]]:
    """The names in a model's spelling choose a partition, unless the one in force has them."""
    partition, parts = default_parts(data)
    if named <= {*parts, *KINDS} or data.partition not in (None, PARTITION):
        return partition, parts
    for name, others in data.partitions.items():
        if named <= {*others, *KINDS}:
            return name, dict(others)
    if named <= set(data.charsets):
        return "", {name: members for name, members in data.charsets.items() if name in named}
    return partition, parts


def split_spelling(spelling: str | None) -> dict[str, str]:
    """Return each model by the name before it, which may be empty."""
    texts = [] if spelling is None else named_spellings(spelling)
    given = dict(texts)
    if len(given) != len(texts):
        raise InputError(f"model {spelling!r}: give each part one model, as NAME=MODEL")
    return given


def file_models(data: Matrix) -> Mapping[str, str]:
    """Return the models that the partition in force gives its parts."""
    return data.part_models.get(default_parts(data)[0], {})


def is_auto(data: Matrix, spelling: str | None) -> bool:
    """Whether any part's model is to be chosen, as the spelling or the partition's file asks."""
    given = split_spelling(spelling)
    return any(map(is_choice, (given if "" in given else {**file_models(data), **given}).values()))


def model_for(
    data: Matrix, spelling: str | None = None, substitutions: Sequence[Substitution] = ()
) -> AnyModel:
    model, is_open = model_with_defaults(data, spelling, substitutions)
    if any(is_open):
        raise InputError(
            f"model {AUTO!r} is for search, fit, mcmc, evidence and test, or `choose_model`"
        )
    return model


def _used_parts(data: Matrix, parts: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], bool]:
    """Return the parts that have characters, and whether some characters are in none."""
    parts = {name: used_characters(data, tuple(members)) for name, members in parts.items()}
    uses = np.bincount(
        np.concatenate([np.zeros(0, int), *parts.values()]), minlength=data.characters
    )
    if (shared := np.flatnonzero(uses > 1)).size:
        names = [shorten(name) for name, members in parts.items() if shared[0] in members]
        raise InputError(
            f"{data.source}: character {shared[0] + 1} is in {len(names)} parts of the partition "
            f"({listing(names)}), but must be in exactly one"
        )
    if (loose := np.flatnonzero((active_weights(data) > 0) & (uses == 0))).size:
        if not uses.any():
            raise InputError(f"{data.source}: every character of the partition is excluded")
        warn(
            f"{data.source}: {len(loose)} of the characters are in no part, and are left out: "
            f"{listing([str(i + 1) for i in loose])}"
        )
    parts = {name: members for name, members in parts.items() if len(members)}
    if empty := [name for name, members in parts.items() if has_data(data, members).sum() < 2]:
        warn(
            f"{data.source}: part {listing(list(map(shorten, empty)))} has data for fewer than two "
            "taxa. Its rate is arbitrary, and so is the scale of the branch lengths; exclude it"
        )
    return parts, bool(loose.size)


def _with_genetic_code(
    data: Matrix, name: str, members: np.ndarray, model: Model, own: Sequence[Substitution]
) -> Model:
    """Give a codon model the code that a file states for its part, unless it spells its own."""
    codes = [code for code, sites in data.genetic_codes.items() if np.isin(members, sites).any()]
    if not codes:
        return model
    if not (coding := substitution_of(model).coding):
        warn(
            f"{data.source}: part {shorten(name)} is of codons, but {model.spelling} reads them as "
            "single nucleotides; GY and MG are codon models"
        )
    elif "+CODON" in model.spelling.upper():
        if codes != [coding.code]:
            warn(
                f"part {shorten(name)}: {model.spelling} replaces the file's code, CODON{codes[0]}"
            )
    elif len(codes) > 1:
        raise InputError(f"{data.source}: part {shorten(name)} mixes the genetic codes {codes}")
    elif codes != [coding.code]:
        return parse_model(f"{model.spelling}+CODON{codes[0]}", own)
    return model


def model_with_defaults(
    data: Matrix, spelling: str | None, substitutions: Sequence[Substitution] = ()
) -> tuple[AnyModel, list[bool]]:
    """Also flag the parts that are spelled "auto". They get their type's default."""
    given = split_spelling(spelling)
    partition, parts = _parts(data, set(given) - {""})
    parts, leaves_some_out = _used_parts(data, parts)
    is_open = []
    models, unused, from_file = [], set(given), data.part_models.get(partition, {})
    for name, members in parts.items():
        kind = KINDS[data.kinds[members[0]]]
        key = next((key for key in (name, kind, "") if key in given), None)
        unused.discard(key)
        if key is not None and from_file.get(name) not in (
            None,
            given[key],
            without_options(given[key]),
        ):
            warn(f"the model that is given replaces those of partition {shorten(partition)}")
        try:
            text = from_file.get(name, DEFAULTS[kind]) if key is None else given[key]
            is_open.append(is_choice(text))
            model = parse_model(DEFAULTS[kind] if is_open[-1] else text, substitutions)
            models.append(_with_genetic_code(data, name, members, model, substitutions))
        except InputError as error:
            raise InputError(f"{partition}, part {name}: " * (key is None) + str(error)) from None
    if unused and parts:
        raise InputError(
            f"model {spelling!r}: {listing(sorted(given[key] for key in unused))} would apply to "
            f"no part of {data.source}; the parts are {listing(list(parts))}"
        )
    if len(models) <= 1 and not leaves_some_out:
        return bound_to(data, models[0] if models else Model()), is_open
    characters = tuple(tuple(members.tolist()) for members in parts.values())
    whole = PartitionedModel(
        tuple(models), jnp.asarray(np.ones(len(models))), tuple(parts), characters
    )
    return bound_to(data, whole), is_open
