"""Empirical amino-acid models: the published ones, and those in PAML's file format."""

import functools
import gzip
import re
from collections.abc import Sequence
from importlib import resources

import numpy as np

from jaxphylo.runtime.errors import InputError, error_at, shorten

_PAIRS, _STATES = 190, 20


def _entries(name: str) -> dict[str, str]:
    text = resources.files("jaxphylo").joinpath("data", name).read_text("utf-8")
    entries = (entry.partition("\n") for entry in text.split(">")[1:])
    return {heading.split()[0]: body for heading, _, body in entries}


@functools.cache
def published() -> dict[str, list[str]]:
    """Return each model's numbers, as text. The file credits their authors."""
    return {name: body.split() for name, body in _entries("protein_models.txt").items()}


@functools.cache
def published_mixtures() -> dict[str, list[list[str]]]:
    """Return the like for each class of each mixture."""
    entries = _entries("protein_mixtures.txt").items()
    return {name: [line.split() for line in body.strip().split("\n")] for name, body in entries}


def read_small_text(path: str, most_bytes: int = -1) -> str:
    with open(path, "rb") as file:
        content = file.read(most_bytes)
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" and most_bytes < 0 else content
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return re.sub("\r\n?", "\n", content.decode("utf-16" if is_wide else "utf-8-sig", "replace"))


def from_paml_order(values: Sequence[float]) -> tuple[float, ...]:
    """Turn the lower triangle, with the frequencies after it, into the upper one."""
    matrix = np.zeros((_STATES, _STATES))
    matrix[np.tril_indices(_STATES, -1)] = values[:_PAIRS]
    return (*matrix.T[np.triu_indices(_STATES, 1)].tolist(), *values[_PAIRS:])


def process_of_table(numbers: tuple) -> tuple[np.ndarray, np.ndarray]:
    values = np.array(numbers, float)
    return values[:_PAIRS], values[_PAIRS:]


def read_paml(path: str) -> tuple[float, ...]:
    """The lower triangle comes first, then the frequencies. Whatever follows is a comment."""
    text = read_small_text(path, 1 << 20)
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
    return from_paml_order(values)
