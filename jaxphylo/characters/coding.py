"""The coding advice of Brazeau et al. (2019), as tools."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, MISSING, STANDARD
from jaxphylo.characters.matrix import (
    Data,
    Matrix,
    cells,
    flags_of,
    matrix_of,
    observed_states,
    state_flags,
)
from jaxphylo.runtime.errors import InputError, listing


class CodingAdvice(NamedTuple):
    """Characters worth a second look, by index."""

    unmatched_gaps: list[int]
    """Their gaps are not the taxa in which any one other character is absent."""
    invariant_with_gaps: list[int]
    """They have one state, yet add to the score whenever their gaps split them into regions."""


def recode_additive(data: Data, characters: Iterable[int], absent: str = "0") -> Matrix:
    """Recode neomorphic characters from reductive to additive coding: gaps become `absent`.

    >>> data = jp.read_matrix("morphology.nex")
    >>> data.cell(0, 5), jp.recode_additive(data, [5]).cell(0, 5)
    ('-', '0')
    """
    data = matrix_of(data)
    chosen = flags_of(data, characters)
    if len(absent) != 1 or absent not in data.symbols:
        raise InputError(f"{data.source} has no state {absent!r}; its symbols are {data.symbols}")
    state = np.uint64(1 << data.symbols.index(absent))
    table = cells(data)
    unfit = (data.kinds != KINDS.index(STANDARD)) | (
        np.bitwise_count(observed_states(table) & ~state) > 1
    )
    if (chosen & unfit).any():
        numbers = listing([str(i + 1) for i in np.flatnonzero(chosen & unfit)])
        raise InputError(
            f"{data.source}: character {numbers} is not one of absence and presence, "
            "so it has no additive binary coding"
        )
    gaps = chosen & (table >= np.uint64(GAP)) & (table != np.uint64(MISSING))
    table[gaps] = table[gaps] & np.uint64(GAP - 1) | state
    masks, codes = np.unique(table, return_inverse=True)
    return dataclasses.replace(data, masks=masks, codes=codes.reshape(table.shape))


def coding_advice(data: Data) -> CodingAdvice:
    """Check the gaps of the standard characters. Nothing is changed.

    A character's gaps match another's absences if some one state of the other, or its gap, is
    possible in every taxon with a gap, is certain in one of them, and is not certain in any taxon
    to which the character applies.

    >>> jp.coding_advice(jp.read_matrix("morphology.nex"))
    CodingAdvice(unmatched_gaps=[], invariant_with_gaps=[])
    """
    data = matrix_of(data)
    columns = np.flatnonzero((data.kinds == KINDS.index(STANDARD)) & ~data.excluded)
    table = cells(data, columns)
    gap, applies = table == np.uint64(GAP), table < np.uint64(GAP)
    observed = observed_states(table)
    matched = np.zeros(len(columns), bool)
    for state in range(int(np.bitwise_or.reduce(observed, initial=0)).bit_length()):
        absent = np.uint64(GAP | 1 << state)
        possible = state_flags(table, [state, 63]).any(axis=-1)
        certain = table & ~absent == 0
        stated = table == np.uint64(1 << state)
        fits = (
            (_overlap(gap, ~possible) == 0)
            & (_overlap(applies, certain) == 0)
            & (_overlap(gap, stated) > 0)
        )
        matched |= fits.any(axis=1)
    # With under three gaps, or one taxon to apply to, there cannot be a second region.
    may_be_gap = (table >= np.uint64(GAP)) & (table != np.uint64(MISSING))
    splittable = (may_be_gap.sum(axis=0) > 2) & (applies.sum(axis=0) > 1)
    return CodingAdvice(
        columns[gap.any(axis=0) & ~matched].tolist(),
        columns[splittable & (np.bitwise_count(observed) == 1)].tolist(),
    )


def _overlap(one: np.ndarray, other: Any) -> np.ndarray:
    return one.T.astype(np.float32) @ other.astype(np.float32)
