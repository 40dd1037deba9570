"""Cells and tables as text."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxphylo.characters.alphabets import KINDS, SEQUENCE_STATES, spell, symbol_masks
from jaxphylo.characters.matrix import Matrix

_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?|-")


def spelled_rows(data: Matrix) -> Iterator[str]:
    """Yield each taxon's cells: one symbol where there is one, or else a set in braces."""
    table = np.empty((len(KINDS), len(data.masks)), object)
    for k, kind in enumerate(KINDS):
        states = SEQUENCE_STATES.get(kind, data.symbols)
        symbols: dict[int, str] = {}
        meanings = symbol_masks(kind, data.symbols)
        for symbol in (*states, "-", "?", *sorted(filter(str.isupper, meanings), key="X".__ne__)):
            symbols.setdefault(meanings[symbol], symbol)
        if kind == "dna":
            symbols[meanings["N"]] = "N"
        table[k] = [symbols.get(m) or "{" + spell(m, states) + "}" for m in data.masks.tolist()]
    return ("".join(table[data.kinds, row]) for row in data.codes)


def table_row(fields: Iterable[object]) -> str:
    """Return a line of TSV in which no text can be taken for a formula or split a field."""
    return "\t".join(map(_field, fields)) + "\n"


def _field(value: object) -> str:
    if not isinstance(value, str):
        return "NA" if value is None or value != value else f"{value:.10g}"
    if value.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(value):
        value = "'" + value
    return '"' + value.replace('"', '""') + '"' if re.search(r'["\t\n\r]', value) else value
