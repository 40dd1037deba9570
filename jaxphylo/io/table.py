"""A table with a row for each taxon, its name first, and a column for each character."""

import csv
import dataclasses
import io
import itertools
import re
import sys

from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.rows import Rows
from jaxphylo.io.settings import Settings
from jaxphylo.runtime.errors import InputError, error_at, option, shorten, warn

Records = list[tuple[int, list[str]]]  # each row's line and fields

_WORDS = dict.fromkeys(("true", "yes", "present"), "1")
_WORDS |= dict.fromkeys(("false", "no", "absent"), "0") | dict.fromkeys(("na", "nan"), "?")
_CELL = re.compile(rf"(?i).|[{{(\[].*[}})\]]|.(?:\s*[/&,+\s]\s*.)+|\d\.0+|N/A|{'|'.join(_WORDS)}|")
_RISING_DIGITS = re.compile("".join(f"{digit}?" for digit in range(10)))
TAXON_HEADING = re.compile(
    r"(?i)(tax(on|a)|species|otu|terminal|tip|sample|specimen|genus|genera|accession|strain|isolate"
    r"|individual|language|label|voucher|organism|name|id)s?(.?(names?|ids?|labels?))?"
    r"|tax(on|a)\W+char\w*"
)
_CHARACTER = r"(char(acter)?|trait|feature|site|position|variable)"
_CHARACTER_HEADING = re.compile(rf"(?i){_CHARACTER}s?(.?(names?|ids?|no\.?|numbers?|#))?")
_NUMBERED_CHARACTER = re.compile(rf"(?i)({_CHARACTER}|ch)\W?_?\d+")
TOTAL = re.compile(r"(?i)(grand )?(totals?|sums?):?")
_BINOMIAL = re.compile(r"[A-Z][a-z.]+[ _][a-z]+.*")


def find_delimiter(text: str) -> str | None:
    """Return the delimiter that the most of the first lines hold equally often."""
    if hint := re.match(r"sep=(.)\n", text):
        return hint[1]
    first = [line for line in text.split("\n", 40)[:40] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "", line) for line in first]

    def evenness(delimiter: str) -> tuple[int, int]:
        counts = [n for line in lines if (n := line.count(delimiter))]
        return max(((counts.count(n), n) for n in counts), default=(0, 0))

    best = max("\t,;|", key=evenness)
    if 2 * evenness(best)[0] > len(lines) > 1:
        return best
    # R's write.table parts fields by blanks, and quotes every name.
    return " " if len(first) > 2 and all(line.startswith('"') for line in first) else None


def column_letters(column: int) -> str:
    """Name a column, counted from 0, as a spreadsheet does."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def records_of(text: str, source: str, delimiter: str | None = None) -> Records:
    delimiter = delimiter or find_delimiter(text) or ","
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(min(sys.maxsize, 2**31 - 1))
    try:
        records = [(reader.line_num, [field.strip() for field in fields]) for fields in reader]
    except csv.Error as error:
        raise error_at(source, reader.line_num, str(error)) from None
    finally:
        csv.field_size_limit(limit)
    if delimiter != ",":
        return records
    return [(line, [re.sub(r"^(\d),0+$", r"\1", f) for f in fields]) for line, fields in records]


def _trimmed(records: Records, source: str) -> Records:
    """Drop titles, empty margins, and the row numbers that R and pandas write."""
    records = [record for record in records if any(record[1])]
    records = list(itertools.dropwhile(lambda record: sum(map(bool, record[1])) < 2, records))
    if not records:
        raise error_at(source, 1, "this starts no known format, and no table of taxa by characters")
    (line, first), *body = records
    are_labels = not any(map(_is_cell, first)) or _is_count(first)
    if are_labels and {len(fields) for _, fields in body} == {len(first) + 1}:
        records[0] = line, ["", *first]  # R's header has no field above the names
    used = {i for _, fields in records for i, field in enumerate(fields) if field}
    records = [(line, fields[min(used) : max(used) + 1]) for line, fields in records]
    if len(records) > 1 and TOTAL.fullmatch(records[-1][1][0]):
        line, fields = records.pop()
        warn(f"{source}, line {line}: the row {shorten(fields[0])} is taken for sums, and left out")
    width = len(records[0][1])
    for line, fields in records:
        if len(fields) != width:
            cause = f"{shorten(fields[0])} has {len(fields) - 1} characters, not {width - 1}"
            raise error_at(source, line, cause)
    rest = [fields for _, fields in records[1:]]
    named = TAXON_HEADING.fullmatch(records[0][1][1]) and not records[0][1][0]
    if width > 2 and rest and all(f[0].isdigit() and (named or not _is_cell(f[1])) for f in rest):
        return [(line, fields[1:]) for line, fields in records]
    return records


def _is_cell(field: str) -> bool:
    return bool(_CELL.fullmatch(field) or _RISING_DIGITS.fullmatch(field))


def _is_count(fields: list[str]) -> bool:
    """Whether these are 0, 1, 2..., or 1, 2, 3..., or A, B, C..."""
    numbers = [str(i) for i in range(len(fields) + 1)]
    letters = [chr(ord("A") + i) for i in range(min(len(fields), 26))]
    upper = [field.upper() for field in fields[:26]]
    return len(fields) > 1 and (fields in (numbers[:-1], numbers[1:]) or upper == letters)


def _has_header(records: Records, source: str) -> bool:
    line, (corner, *fields) = records[0]
    if not corner or TAXON_HEADING.fullmatch(corner) or _CHARACTER_HEADING.fullmatch(corner):
        return True
    if 2 * sum(not _is_cell(field) for field in fields) > len(fields):
        return True
    body = {symbol for _, row in records[1:] for field in row[1:] for symbol in field.upper()}
    unseen = {field.upper() for field in fields} - body
    lettered = all(map(str.isalpha, fields)) and body & set("01") and len(unseen) == len(fields)
    if not (_is_count(fields) or lettered):
        return False
    guess = len(fields) > 4 or len(unseen) > 1
    taken, other = ("a header", option("--no-header")) if guess else ("a taxon", option("--header"))
    warn(
        f"{source}, line {line}: the row {shorten(corner)} is taken for {taken}; "
        f"if not, use {other}"
    )
    return guess


def _is_transposed(records: Records, source: str) -> bool:
    corner, *headings = records[0][1]
    names = [fields[0] for _, fields in records[1:]]
    if TAXON_HEADING.fullmatch(corner) or all(map(str.isdigit, headings)) or not names:
        return False
    if all(map(_NUMBERED_CHARACTER.fullmatch, headings)):
        return False
    found = (
        _CHARACTER_HEADING.fullmatch(corner)
        or all(map(_NUMBERED_CHARACTER.fullmatch, names))
        or (_is_count(names) and all(map(_BINOMIAL.fullmatch, headings)))
    )
    if found:
        warn(
            f"{source}: its rows are taken for characters; if they are taxa, use "
            f"{option('--no-transpose')}"
        )
    return bool(found)


def _symbol(field: str, rows: Rows) -> str:
    if field.upper() == "N/A":
        raise InputError(f"{field} is ambiguous: write - for inapplicable, or ? for unknown")
    if not _is_cell(field):
        raise InputError(
            f"{shorten(field)} is no state; a cell is one symbol, or a set such as {{01}} or 0/1"
        )
    field = re.sub(r"^(\d)\.0+$", r"\1", _WORDS.get(field.lower(), field or "?"))
    if len(field) == 1:
        return field
    return rows.stand_in(field if field[0] in "{([" else "{" + field.replace("+", "") + "}")


def parse_table(records: Records, source: str, settings: Settings) -> Matrix:
    records, header, transposed = _trimmed(records, source), settings.header, settings.transpose
    if transposed is None:
        transposed = header is not False and _is_transposed(records, source)
    lines, table = [line for line, _ in records], [fields for _, fields in records]
    if transposed:
        if header is False:
            table = [["", *fields] for fields in table]
        table, header = [list(column) for column in zip(*table, strict=True)], True
    elif header is None:
        header = _has_header(records, source)
    rows = Rows(source, is_table=True)
    for number, (name, *fields) in list(enumerate(table))[header:]:
        row = rows.start(name, lines[0 if transposed else number])
        for column, field in enumerate(fields, 1):
            line = lines[column if transposed else number]
            try:
                row.add(line, _symbol(field, rows))
            except InputError as cause:
                place = f"character {column} of {shorten(name)}"
                raise error_at(source, line, f"{place}: {cause}") from None
    cells = [field for fields in table[header:] for field in fields[1:]]
    if blanks := cells.count(""):
        warn(f"{source}: {blanks} empty cells are read as missing")
    if joined := next((field for field in cells if len(field) > 1 and field.isdigit()), None):
        warn(f"{source}: a cell such as {joined} is read as a set of states, {{{joined}}}")
    data = rows.build(settings.datatype)
    labels = table[0][1:] if header else []
    guess = f"{source}: the first row is {'a header' if header else 'a taxon'} (guessed)"
    guesses = data.guesses + (guess,) * (settings.header is None)
    labelled = {i: label for i, label in enumerate(labels) if label}
    return dataclasses.replace(data, labels=labelled, guesses=guesses)
