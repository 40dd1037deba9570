"""Joining matrices side by side, by taxon name."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxphylo.characters.alphabets import DEFAULT_SYMBOLS, KINDS, MISSING, STANDARD
from jaxphylo.characters.matrix import Matrix, cells, default_parts, observed_states
from jaxphylo.runtime.errors import InputError, listing, shorten, warn
from jaxphylo.trees.names import NameIndex, name_key

PARTITION = "loci"


def _rows(matrices: Sequence[Matrix]) -> tuple[list[str], list[list[int]]]:
    """Return all taxa, and the place among them of each matrix's rows."""
    taxa: list[str] = []
    places = []
    for data in matrices:
        index, rows = NameIndex(tuple(taxa)), []
        own = set(map(name_key, data.taxa))
        for name in data.taxa:
            row = index.find(name)
            if row is not None and name_key(taxa[row]) != name_key(name):
                if name_key(taxa[row]) in own or row in rows:
                    row = None
                else:
                    warn(f"{data.source}: {shorten(name)} is taken for {shorten(taxa[row])}")
            rows.append(len(taxa) if row is None else row)
            taxa += [name] * (row is None)
        places.append(rows)
    uses = np.bincount(np.concatenate(places))
    for data, rows in zip(matrices, places, strict=True):
        absent = [taxa[row] for row in sorted(set(range(len(taxa))) - set(rows))]
        if uses[rows].max() == 1:
            problem = NameIndex(absent).mismatch(data.taxa, range(len(absent)))
            raise InputError(f"{data.source} shares no taxon with the other data: {problem}")
        if absent:
            warn(f"{data.source} lacks {listing(list(map(shorten, absent)))}: missing data there")
    return taxa, places


def _symbols(matrices: Sequence[Matrix]) -> str:
    """States keep their numbers, so orderings and step matrices stay as they are."""
    symbols = ""
    for data in matrices:
        standard = data.kinds == KINDS.index(STANDARD)
        if not standard.any():
            continue
        used = int(observed_states(cells(data, standard)).max()).bit_length()
        own = data.symbols[: max(used, 2, *map(len, data.step_matrices.values()))]
        spare = "".join(dict.fromkeys(s for s in own + DEFAULT_SYMBOLS if s not in symbols))
        symbols += spare[: max(len(own) - len(symbols), 0)]
        if not symbols.startswith(own):
            warn(f"{data.source}: its states {own} are called {symbols[: len(own)]} once joined")
    return DEFAULT_SYMBOLS if DEFAULT_SYMBOLS.startswith(symbols) else symbols


def join(named: Sequence[tuple[str, Matrix]], source: str) -> Matrix:
    """Each matrix becomes a set and a part, or several parts if it has them. One stays as it is."""
    matrices = [data for _, data in named]
    if len(matrices) == 1:
        return matrices[0]
    taxa, places = _rows(matrices)
    masks = np.unique(
        np.concatenate([np.array([MISSING], np.uint64), *(m.masks for m in matrices)])
    )
    starts = np.cumsum([0, *(data.characters for data in matrices)]).tolist()
    codes = np.full((len(taxa), starts[-1]), len(masks) - 1, np.min_scalar_type(len(masks)))
    charsets: dict[str, np.ndarray] = {}
    parts: dict[str, np.ndarray] = {}
    models: dict[str, str] = {}
    for (name, data), rows, start in zip(named, places, starts, strict=False):
        recoded = np.searchsorted(masks, data.masks).astype(codes.dtype)
        codes[rows, start : start + data.characters] = recoded[data.codes]
        charsets[name] = start + np.arange(data.characters)
        for own, members in data.charsets.items():
            taken = own in charsets or own in dict(named)
            charsets[f"{name}.{own}" if taken else own] = start + members
        partition, own_parts = default_parts(data)
        for own, members in own_parts.items():
            parts[label := f"{name}.{own}" if len(own_parts) > 1 else name] = start + members
            if own in data.part_models.get(partition, ()):
                models[label] = data.part_models[partition][own]

    def by_character(field: str) -> dict[int, Any]:
        pairs = zip(matrices, starts, strict=False)
        return {start + i: v for data, start in pairs for i, v in getattr(data, field).items()}

    in_code: dict[int, np.ndarray] = {}
    for data, start in zip(matrices, starts, strict=False):
        for code, members in data.genetic_codes.items():
            in_code[code] = np.append(in_code.get(code, members[:0]), start + members)

    def side_by_side(field: str) -> np.ndarray:
        return np.concatenate([getattr(data, field) for data in matrices])

    return dataclasses.replace(
        matrices[0],
        taxa=tuple(taxa),
        codes=codes,
        masks=masks,
        symbols=_symbols(matrices),
        charsets=charsets,
        partitions={PARTITION: parts},
        partition=PARTITION,
        genetic_codes=in_code,
        part_models={PARTITION: models},
        guesses=sum((data.guesses for data in matrices), ()),
        concavity=next((data.concavity for data in matrices if data.concavity), None),
        source=source,
        **{f: side_by_side(f) for f in ("kinds", "weights", "ordered", "excluded")},  # type: ignore[arg-type]
        **{f: by_character(f) for f in ("step_matrices", "labels", "state_labels", "unusable")},  # type: ignore[arg-type]
    )
