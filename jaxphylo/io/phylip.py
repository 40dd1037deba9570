"""PHYLIP alignments. The file does not say which of four layouts it has, so each is tried."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from jaxphylo.characters.matrix import Matrix, cells
from jaxphylo.errors import InputError, error_at
from jaxphylo.io.rows import Row, Rows, check_size

HEADER = re.compile(r"\s*+(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+[A-Za-z]+)*[ \t]*(?:\n|\Z)", re.ASCII)
Lines = list[tuple[int, str]]
Splitter = Callable[[str], tuple[str, str]]


def _relaxed(line: str) -> tuple[str, str]:
    name, *rest = line.split(None, 1)
    return name, "".join(rest)


def _strict(line: str) -> tuple[str, str]:
    return line[:10].strip(), line[10:]


def _padded(line: str) -> tuple[str, str]:
    name, *rest = re.split(r"\t|\s\s", line.strip(), maxsplit=1)
    return name, "".join(rest)


def _start(rows: Rows, number: int, line: str, split: Splitter) -> Row:
    name, rest = split(line)
    row = rows.start(name, number)
    row.add(number, rows.cells(rest))
    return row


def _sequential(rows: Rows, lines: Lines, split: Splitter, taxa: int, characters: int) -> None:
    for number, line in lines:
        if rows.rows and rows.rows[-1].size < characters:
            rows.rows[-1].add(number, rows.cells(line))
        else:
            _start(rows, number, line, split)


def _interleaved(rows: Rows, lines: Lines, split: Splitter, taxa: int, characters: int) -> None:
    for number, line in lines[:taxa]:
        _start(rows, number, line, split)
    # Some programs repeat the names in every block.
    later = list(zip(lines[taxa:], itertools.cycle(rows.rows)))
    named = all(split(line)[0] == row.name for (_, line), row in later)
    for (number, line), row in later:
        row.add(number, rows.cells(split(line)[1] if named else line))


def parse_phylip(text: str, source: str, datatype: str | None) -> Matrix:
    header = HEADER.match(text)
    assert header is not None
    taxa, characters = int(header[1]), int(header[2])
    (first, _), *lines = ((n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip())
    check_size(source, first, taxa, characters, len(text))

    readings: list[Matrix] = []
    failures: list[tuple[int, InputError]] = []
    for split in (_relaxed, _strict, _padded):
        for arrange in (_interleaved, _sequential)[: 1 + (len(lines) != taxa)]:
            rows = Rows(source)
            try:
                arrange(rows, lines, split, taxa, characters)
                if len(rows.rows) != taxa:
                    raise error_at(
                        source, first, f"the header says {taxa} taxa, but {len(rows.rows)} follow"
                    )
                rows.check_lengths(characters)
                readings.append(rows.build(datatype, match="."))
            except InputError as error:
                failures.append((sum(row.size == characters for row in rows.rows), error))
        if readings:
            break
    if not readings:
        # The layout under which the most rows are whole is the one that was meant.
        raise max(failures, key=lambda failure: failure[0])[1]
    one, other = readings[0], readings[-1]
    if one is not other and not (
        one.taxa == other.taxa and np.array_equal(cells(one), cells(other))
    ):
        raise error_at(
            source,
            first,
            "the rows can be read as interleaved or as sequential, with different results; "
            "put each taxon on one line",
        )
    return one
