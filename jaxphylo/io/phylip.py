"""PHYLIP alignments. The file does not say which of four layouts it has, so each is tried."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from jaxphylo.characters.join import join
from jaxphylo.characters.matrix import Matrix, cells
from jaxphylo.io.rows import Row, Rows, check_size
from jaxphylo.io.settings import Settings, chosen_blocks
from jaxphylo.runtime.errors import InputError, error_at, option

HEADER = re.compile(r"\s*+(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+[A-Za-z]+)*[ \t]*(?:\n|\Z)", re.ASCII)
_TREE = re.compile(r"\s*\((?:\(|[^()]{2,},|[^()]*,[^()]*[(:]|.*;)")
_TREE_COUNT = re.compile(r"\s*\d{1,4}(?:\s+\d{1,4})?\s*")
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


def _data_sets(text: str) -> list[Lines]:
    """Split at each header for as many taxa as the first. Trees after the rows are left out."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    sets: list[Lines] = []
    taxa, in_trees = lines[0][1].split()[0], False
    for number, line in lines:
        header = HEADER.match(line)
        if not sets or (header and header[1] == taxa and len(sets[-1]) > int(taxa)):
            sets.append([])
            in_trees = False
        if not in_trees and _TREE.match(line) and ";" in text:
            in_trees = True
            if sets[-1] and _TREE_COUNT.fullmatch(sets[-1][-1][1]):
                sets[-1].pop()
        if not in_trees:
            sets[-1].append((number, line))
    return [lines for lines in sets if lines]


def parse_phylip(text: str, source: str, settings: Settings) -> Matrix:
    if not (sets := _data_sets(text)):
        raise error_at(source, 1, "no rows follow the header")
    if len(sets) > 1 and settings.block is None:
        try:  # a row of digits can look like a header
            return _parse_set([line for lines in sets for line in lines], source, settings.datatype)
        except InputError:
            cause = (
                f"the file holds {len(sets)} data sets; choose among them with {option('--block')}"
            )
            raise error_at(source, sets[1][0][0], cause) from None
    chosen = chosen_blocks(settings.block, [""] * len(sets), source, "data set") or [0]
    return join(
        [(f"set{i + 1}", _parse_set(sets[i], source, settings.datatype)) for i in chosen], source
    )


def _parse_set(lines: Lines, source: str, datatype: str | None) -> Matrix:
    (first, heading), *lines = lines
    taxa, characters = map(int, heading.split()[:2])
    check_size(source, first, taxa, characters, sum(len(line) + 1 for _, line in lines))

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
