"""Empirical amino-acid models: the published ones, and those in PAML's file format."""

import functools
from importlib import resources

import numpy as np

from jaxphylo.runtime.errors import InputError, error_at, shorten

_PAIRS, _STATES = 190, 20


@functools.cache
def published() -> dict[str, list[str]]:
    """Return each model's numbers, as text. The file credits their authors."""
    text = resources.files("jaxphylo").joinpath("data/protein_models.txt").read_text("utf-8")
    entries = (entry.partition("\n") for entry in text.split(">")[1:])
    return {heading.split()[0]: numbers.split() for heading, _, numbers in entries}


def process_of_table(numbers: tuple) -> tuple[np.ndarray, np.ndarray]:
    values = np.array(numbers, float)
    return values[:_PAIRS], values[_PAIRS:]


def read_paml(path: str) -> tuple[float, ...]:
    """The lower triangle comes first, then the frequencies. Whatever follows is a comment."""
    with open(path, "rb") as file:
        start = file.read(1 << 20)
    text = start.decode(
        "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    words = [(word, n) for n, line in enumerate(text.splitlines(), 1) for word in line.split()]
    values = []
    for word, line in words[: _PAIRS + _STATES]:
        try:
            values.append(float(word.removesuffix(";")))
        except ValueError:
            values.append(np.nan)
        if not 0 <= values[-1] < np.inf:
            cause = f"{shorten(word)} is no rate or frequency, and {len(values) - 1} precede it"
            raise error_at(path, line, f"{cause}; a PAML matrix has {_PAIRS} and {_STATES}")
    if len(values) < _PAIRS + _STATES:
        raise InputError(f"{path} has {len(values)} numbers, and a PAML matrix {_PAIRS + _STATES}")
    if min(values[_PAIRS:]) == 0 or abs(sum(values[_PAIRS:]) - 1) > 0.01:
        raise error_at(path, words[_PAIRS][1], "the frequencies must be above 0 and sum to 1")
    matrix = np.zeros((_STATES, _STATES))
    matrix[np.tril_indices(_STATES, -1)] = values[:_PAIRS]
    return (*matrix.T[np.triu_indices(_STATES, 1)].tolist(), *values[_PAIRS:])
