"""Frequencies for each site of an alignment, as PMSF takes them, and IQ-TREE's .sitefreq files."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxphylo.models.protein import read_small_text
from jaxphylo.runtime.errors import InputError, error_at, shorten

_STATES = 20


@dataclasses.dataclass(frozen=True)
class SiteFrequencies:
    """They are held, and are no leaf of a model. A site that was not listed has a row of NaN."""

    table: Float[np.ndarray, "characters 20"] = dataclasses.field(compare=False, repr=False)
    source: str = dataclasses.field(compare=False)
    digest: str

    @classmethod
    def of(cls, values: ArrayLike, source: str = "site_frequencies") -> "SiteFrequencies":
        table = np.array(values, float)
        if table.ndim != 2 or table.shape[1] != _STATES:
            raise InputError(f"{source} must have shape (sites, {_STATES}), not {table.shape}")
        if (wrong := ~(_are_shares(table) | np.isnan(table).all(axis=1))).any():
            raise InputError(f"{source}: site {wrong.argmax() + 1}: {_WANTED}")
        table /= table.sum(axis=1, keepdims=True)
        return cls(table, source, hashlib.sha256(table.tobytes()).hexdigest())


_WANTED = "the frequencies must be above 0 and sum to 1"


def _are_shares(table: np.ndarray) -> np.ndarray:
    return (table > 0).all(axis=-1) & (abs(table.sum(axis=-1) - 1) < 0.01)


def read_site_frequencies(path: str) -> SiteFrequencies:
    """A line has a site's number from 1, and its frequencies in the order ARNDCQEGHILKMFPSTWYV."""
    rows: dict[int, np.ndarray] = {}
    for line, text in enumerate(read_small_text(path).splitlines(), 1):
        if not (words := re.findall(r"[^\s,;]+", text.partition("#")[0])):
            continue
        if not rows and "".join(words[1:]).upper() == "ARNDCQEGHILKMFPSTWYV":
            continue
        if not (words[0].isdecimal() and 0 < int(words[0]) < 1 << 27):
            raise error_at(path, line, f"expected a site's number from 1, not {shorten(words[0])}")
        if len(words) != 1 + _STATES:
            raise error_at(path, line, f"expected {_STATES} frequencies, not {len(words) - 1}")
        try:
            row = np.array(words[1:], float)
        except ValueError:
            raise error_at(path, line, "a frequency is no number") from None
        if not _are_shares(row):
            raise error_at(path, line, _WANTED)
        if rows.setdefault(int(words[0]), row) is not row:
            raise error_at(path, line, f"site {words[0]} is listed twice")
    if not rows:
        raise InputError(f"{path} lists no site")
    table = np.full((max(rows), _STATES), np.nan)
    table[np.array(list(rows)) - 1] = list(rows.values())
    return SiteFrequencies.of(table, path)


def site_frequency_lines(table: np.ndarray) -> Iterator[str]:
    for number, row in enumerate(table.tolist(), 1):
        if row[0] > 0:
            yield f"{number} {' '.join(f'{value:.8g}' for value in row)}\n"
