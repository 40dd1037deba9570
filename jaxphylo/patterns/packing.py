"""Characters as bit planes, grouped by their number of states."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import set_bits, state_flags
from jaxphylo.kernels.inputs import CHUNK_WORDS, Planes, StepCharacters
from jaxphylo.patterns.treatment import ORDERED, STEPS, UNORDERED, Treated

CHUNK = 32 * CHUNK_WORDS


class Columns(NamedTuple):
    """Unordered characters whose states are numbered from 0."""

    states: np.ndarray  # [taxa, columns] masks
    counts: np.ndarray
    characters: np.ndarray  # the character that each column stands for
    leads: np.ndarray  # whether it is its character's first, which alone counts regions

    def take(self, index: np.ndarray) -> "Columns":
        return Columns(*(field[..., index] for field in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Packed:
    """Characters for parsimony: bit planes for Fitch's passes, and step matrices for Sankoff's."""

    planes: Planes | None
    characters: np.ndarray  # for each column
    leads: np.ndarray
    stepped: StepCharacters | None
    stepped_characters: np.ndarray


def to_words(flags: np.ndarray) -> np.ndarray:
    """Pack the last axis into [chunks, words]."""
    padded = np.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % CHUNK)])
    words = np.packbits(np.ascontiguousarray(padded), axis=-1, bitorder="little").view("<u4")
    return words.reshape(*flags.shape[:-1], padded.shape[-1] // CHUNK, CHUNK_WORDS)


def weight_levels(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values and flags [levels, columns] whose product sums to the weights."""
    values = np.unique(weights[weights > 0])
    if (
        len(values)
        and (values == values.round()).all()
        and values[-1] < 2.0 ** min(len(values) - 1, 60)
    ):
        bits = np.arange(int(values[-1]).bit_length())
        return 2.0**bits, (weights.astype(np.int64) >> bits[:, None] & 1).astype(bool)
    return values, weights == values[:, None]


def columns_of(
    states: np.ndarray, universe: np.ndarray, unordered: np.ndarray, ordered: np.ndarray
) -> Columns:
    """An ordered character becomes one binary column for each step of its range (Farris 1970)."""
    packed = np.zeros((len(states), len(unordered)), np.uint64)
    counts = np.zeros(len(unordered), np.uint64)
    own, shown = states[:, unordered], universe[unordered]
    for bit in map(np.uint64, set_bits(np.bitwise_or.reduce(shown))):
        present = shown >> bit & np.uint64(1)
        packed |= (own >> bit & present) << counts
        counts += present
    groups = [Columns(packed, counts.astype(int), unordered, np.ones(len(unordered), bool))]
    for character in ordered:
        bits = np.flatnonzero(state_flags(universe[character], range(63)))[1:].astype(np.uint64)
        cell = states[:, character, None]
        binary = (cell & (np.uint64(1) << bits) - np.uint64(1) > 0) + 2 * (cell >> bits > 0)
        same = np.ones(len(bits), int)
        groups.append(
            Columns(binary.astype(np.uint64), 2 * same, character * same, bits == bits[0])
        )
    return Columns(*(np.concatenate(fields, axis=-1) for fields in zip(*groups, strict=True)))


def state_planes(columns: Columns) -> list[np.ndarray]:
    """Return [taxa, states, words] for each chunk. Padding has state 0 in every taxon."""
    planes = []
    for start in range(0, len(columns.counts), CHUNK):
        masks = columns.states[:, start : start + CHUNK]
        masks = np.pad(masks, ((0, 0), (0, CHUNK - masks.shape[1])), constant_values=1)
        flags = state_flags(masks, range(max(columns.counts[start : start + CHUNK].max(), 2)))
        planes.append(to_words(flags.swapaxes(1, 2))[:, :, 0])
    return planes


def _step_characters(treated: Treated, chosen: np.ndarray) -> StepCharacters:
    size = int(np.bitwise_count(treated.universe[chosen]).max())
    tips = np.full((len(treated.states), size, len(chosen)), np.inf)
    costs = np.full((size, size, len(chosen)), np.inf)
    for column, character in enumerate(chosen):
        states = treated.state_list(character)
        allowed = state_flags(treated.states[:, character], states)
        tips[:, : len(states), column] = np.where(allowed, 0, np.inf)
        costs[: len(states), : len(states), column] = treated.costs(character)
    rooted = (costs != costs.swapaxes(0, 1)).any(axis=(0, 1))
    return StepCharacters(tips, treated.gaps[:, chosen], costs, rooted)


@functools.lru_cache(maxsize=8)
def pack(treated: Treated, polytomies: bool = False) -> Packed:
    """The bit planes' passes assume two children, so for polytomies all become step matrices."""
    # With at most two gaps there is one region, and plain Fitch gives the same score.
    states = np.where((treated.states == 0) & ~treated.splittable, treated.universe, treated.states)
    varies = treated.splittable | (np.bitwise_and.reduce(states, axis=0) == 0)
    types = np.full_like(treated.types, STEPS) if polytomies else treated.types
    unordered, ordered, stepped = (
        np.flatnonzero(treated.alone & varies & (types == kind))
        for kind in (UNORDERED, ORDERED, STEPS)
    )
    columns = columns_of(states, treated.universe, unordered, ordered)
    columns = columns.take(np.lexsort((-columns.counts, ~treated.splittable[columns.characters])))
    # Within a chunk, those with many states come first, where the kernels can keep them narrow.
    columns = columns.take(np.lexsort((-columns.counts, np.arange(len(columns.counts)) // CHUNK)))
    splittable = treated.splittable[columns.characters]
    # Padding and unsplittable characters are applicable everywhere.
    applicable = ~to_words(columns.states == 0)
    gaps = to_words(treated.gaps[:, columns.characters] & splittable)
    rows, layout = [], []
    for chunk, planes in enumerate(state_planes(columns)):
        extra = [applicable[:, None, chunk], gaps[:, None, chunk]]
        rows.append(np.concatenate([planes, *extra], axis=1).reshape(-1, CHUNK_WORDS))
        layout.append((planes.shape[1], splittable[chunk * CHUNK :][:CHUNK].any()))
    return Packed(
        Planes(np.concatenate(rows), np.array(layout, np.int32)) if rows else None,
        columns.characters,
        columns.leads,
        _step_characters(treated, stepped) if len(stepped) else None,
        stepped,
    )
