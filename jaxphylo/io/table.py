"""A CSV or TSV table: a row for each taxon, its name first, and a column for each character."""

import csv
import dataclasses
import io
import itertools
import re
import sys

from jaxphylo.characters.matrix import Matrix
from jaxphylo.errors import error_at, shorten, warn
from jaxphylo.io.rows import Rows

_CELL = re.compile(r".|[{(\[].*[})\]]|.(?:\s*[/&,\s]\s*.)+|NA|N/A|")
_NAME_HEADING = re.compile(r"(?i)|tax(on|a)(.?names?)?|species|names?|otus?|terminals?|tips?|id")


def find_delimiter(text: str) -> str | None:
    """Return the delimiter that the most of the first lines hold equally often."""
    if hint := re.match(r"sep=(.)\n", text):
        return hint[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text.split("\n", 40)[:40] if line.strip()]

    def evenness(delimiter: str) -> tuple[int, int]:
        counts = [n for line in lines if (n := line.count(delimiter))]
        return max(((counts.count(n), n) for n in counts), default=(0, 0))

    best = max("\t,;|", key=evenness)
    return best if 2 * evenness(best)[0] > len(lines) > 1 else None


def _records(text: str, source: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(min(sys.maxsize, 2**31 - 1))
    try:
        records = [(reader.line_num, [field.strip() for field in fields]) for fields in reader]
    except csv.Error as error:
        raise error_at(source, reader.line_num, str(error)) from None
    finally:
        csv.field_size_limit(limit)
    records = [record for record in records if any(record[1])]
    # A title or a "sep=" line fills one field only.
    records = list(itertools.dropwhile(lambda record: sum(map(bool, record[1])) < 2, records))
    if not records:
        raise error_at(source, 1, "this starts no known format, and no table of taxa by characters")
    used = {i for _, fields in records for i, field in enumerate(fields) if field}
    return [(line, fields[min(used) : max(used) + 1]) for line, fields in records]


def _is_header(fields: list[str]) -> bool:
    numbered = fields[1:] == [str(i) for i in range(1, len(fields))]
    return (
        bool(_NAME_HEADING.fullmatch(fields[0]))
        or (numbered and len(fields) > 5)
        or 2 * sum(not _CELL.fullmatch(field) for field in fields[1:]) > len(fields) - 1
    )


def parse_table(text: str, source: str, datatype: str | None, delimiter: str) -> Matrix:
    records = _records(text, source, delimiter)
    width = len(records[0][1])
    labels = records.pop(0)[1][1:] if _is_header(records[0][1]) else []
    rows, blanks = Rows(source), 0
    for line, (name, *fields) in (record for record in records if record[1]):
        if len(fields) != width - 1:
            raise error_at(
                source, line, f"{shorten(name)} has {len(fields)} characters, not {width - 1}"
            )
        cells = []
        for column, field in enumerate(fields, 1):
            field = re.sub(r"^(\d)[.,]0+$" if delimiter == "," else r"^(\d)\.0+$", r"\1", field)
            if field.upper() == "N/A":
                cause = f"{field} is ambiguous: write - for inapplicable, or ? for unknown"
                raise error_at(source, line, f"character {column} of {shorten(name)}: {cause}")
            if not _CELL.fullmatch(field):
                raise error_at(
                    source,
                    line,
                    f"character {column} of {shorten(name)} is {shorten(field)}; a cell is one "
                    "symbol, or a set such as {01}, 0/1 or 0&1",
                )
            blanks += not field
            if field in ("", "NA"):
                field = "?"
            elif len(field) > 1:
                field = rows.stand_in(field if field[0] in "{([" else "{" + field + "}")
            cells.append(field)
        rows.start(name, line).add(line, "".join(cells))
    if blanks:
        warn(f"{source}: {blanks} empty cells are read as missing")
    return dataclasses.replace(rows.build(datatype), labels=dict(enumerate(labels)))
