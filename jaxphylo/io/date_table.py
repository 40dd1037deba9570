"""Finding the taxa and their dates in a table, as databases export it and people keep it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxphylo.io import date_headings as headed
from jaxphylo.io.date_headings import Dated, Meaning
from jaxphylo.io.dates import ends_of, is_calendar, is_unknown
from jaxphylo.io.table import TAXON_HEADING, TOTAL, Records, column_letters, records_of
from jaxphylo.runtime.errors import InputError, error_at, listing, option, shorten, warn
from jaxphylo.trees.names import NameIndex

PRIOR = re.compile(r"(?i)[a-z]{2,}\s*\(.*")
_ARGUMENTS = re.compile(r"\([-+\d.eEX ]+(,[-+\d.eEX ]+)+\)|\[[-\d. ]+,[-\d. ]+\]")
_COMMA = "\N{FULLWIDTH COMMA}"  # stands for those within brackets while the columns are found
_OF_A_NODE = re.compile(r"(?i)(?:(?:mrca|ancestor)\((.*)\)|([^\s,;\"]+(?:,[^\s,;]+)+))[ \t]+(\S+)")
_TRAIT = re.compile(r"\s*([^=,;\t\n]+)=([^=,\t\n]+)(?:,|\n|$)\s*")  # as in BEAST 2's XML
# Where a table has several names for a row, those that alignments usually go by come first.
_USUAL_NAMES = ("strain", "taxon", "accepted_name", "taxon_name", "virus name", "name", "accession")
_MOST_TITLES = 60


class Row(NamedTuple):
    place: str  # the file, and the line or cell
    name: str
    fields: list[str]


class Table(NamedTuple):
    rows: list[Row]
    meaning: Meaning
    origin: str  # the columns, in words
    has_semicolons: bool = False  # as where a comma is the decimal point


def _holds_date(field: str) -> bool:
    is_prior = PRIOR.fullmatch(field) and re.search(r"\(\s*(\w+\s*=|[-+.\d]+[\s,;)])", field)
    return not is_unknown(field) and bool(is_prior or ends_of(field))


def _refuse_nodes(lines: list[str], source: str, taxa: NameIndex) -> None:
    """LSD2 and IQ-TREE date inner nodes in the same file as tips."""
    for number, line in enumerate(lines, 1):
        if not (found := _OF_A_NODE.fullmatch(line.strip())) or not _holds_date(found[3]):
            continue
        names = (label := found[1] or found[2]).split(",")
        is_row = any(map(_holds_date, names[1:])) or is_calendar(f"{names[-1]} {found[3]}")
        if found[1] or not (is_row or names[-1].endswith(".") or taxa.find(label) is not None):
            raise error_at(
                source,
                number,
                f"{shorten(label)} is a clade, not a tip. The command dates it with --calibrate "
                f"{shorten(f'{label}=uniform(LOW,HIGH)', 200)}, and the library with a `Clade`",
            )


def _has_decimal_commas(rows: list[str], taxa: NameIndex) -> bool:
    """Whether "a 1,5" is a name and a number, and no taxon "a 1" of age 5."""
    body = rows["," not in rows[0] :]
    return (
        all(re.fullmatch(r"\s*\S+\s+\d+(,\d+)?\s*", row) for row in body)
        and len({row.split()[0] for row in body} - {"_"}) == sum(row[0] != "_" for row in body)
        and all(taxa.find(row.partition(",")[0]) is None for row in body)
    )


def _delimiter(lines: list[str], taxa: NameIndex) -> str:
    """Return the mark that parts most rows alike. Names often hold '|', so it is the last tried."""
    rows = [re.sub(r'"[^"]*"', "_", line) for line in lines if line.strip()[:1] not in "#"][:200]

    def evenness(mark: str) -> int:
        return max(Counter(n for row in rows if (n := row.count(mark))).values(), default=0)

    if hint := re.fullmatch(r"sep=(.)", lines[0]):
        return hint[1]
    best = max("\t;,", key=evenness)
    is_usual = 2 * sum(best in row for row in rows) > len(rows)
    if is_usual and not (best == "," and _has_decimal_commas(rows, taxa)):
        return best
    return " " if all(len(row.split()) > 1 for row in rows[1:]) or not evenness("|") else "|"


def _split(text: str, source: str, taxa: NameIndex) -> tuple[Records, str]:
    if not _TRAIT.sub("", text) and not text.startswith("sep="):
        traits = _TRAIT.finditer(text)
        return [
            (text.count("\n", 0, t.end(1)) + 1, [t[1].strip(), t[2].strip()]) for t in traits
        ], ""
    _refuse_nodes(text.split("\n"), source, taxa)
    text = _ARGUMENTS.sub(lambda found: "".join(found[0].split()).replace(",", _COMMA), text)
    if (mark := _delimiter(text.split("\n"), taxa)) == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    records = records_of(text, source, mark)
    return [(n, [field.replace(_COMMA, ",") for field in row]) for n, row in records], mark


def _filled(row: list[str]) -> list[str]:
    return list(filter(None, row))


def _is_name_heading(field: str) -> bool:
    return bool(TAXON_HEADING.fullmatch(field)) or field.lower() in _USUAL_NAMES


def _is_plain_header(row: list[str]) -> bool:
    if len(_filled(row)) < 2 or any(_holds_date(field) for field in row):
        return False
    return any(map(headed.is_date_heading, row)) and any(map(_is_name_heading, row))


def _header_at(records: Records, source: str, taxa: NameIndex) -> int | None:
    """Return the header's place among the records. What stands before it is a title."""
    for place, (_, row) in enumerate(records[:_MOST_TITLES]):
        if _is_plain_header([row[0].lstrip("# "), *row[1:]]):
            return place
    rows = ((i, r) for i, (_, r) in enumerate(records) if not r[0].startswith("#"))
    place, row = next(((i, r) for i, r in rows if len(_filled(r)) > 1 or not r[0]), (0, [""]))
    if not (filled := _filled(row)) or any(map(_holds_date, filled[1:])):
        return None
    if _is_name_heading(filled[0]) or any(map(headed.is_plain_date_heading, filled)):
        return place
    if taxa.find(filled[0]) is not None or any(re.search(r"\d", field) for field in filled[1:]):
        return None
    if all(map(is_unknown, filled[1:])):
        return None
    warn(f"{source}, line {records[place][0]}: the row {shorten(filled[0])} is taken for a header")
    return place


def _without_titles(records: Records, source: str, taxa: NameIndex) -> Records:
    """With no header to follow it, a lone field could as well be a taxon whose date is empty."""
    most_words = max(len(_filled(row)[0].split()) for _, row in records[-2:])
    while len(records) > 1 and len(filled := _filled(records[0][1])) == 1:
        (line, row), is_count = records[0], filled[0].isdigit()  # LSD2's count of the rows
        looks_like_a_row = len(row) > 1 and len(filled[0].split()) <= most_words
        if taxa.find(filled[0]) is not None or (looks_like_a_row and not (is_count or taxa.taxa)):
            break
        if not is_count and not filled[0].startswith("sep="):
            warn(f"{source}, line {line}: {shorten(filled[0])} is taken for a title")
        records = records[1:]
    return records


def _aligned(header: list[str] | None, body: Records) -> tuple[list[str] | None, Records]:
    """Undo the runs of tabs that line columns up, and R's lack of a heading above the names."""
    rows = [*[header or []] * bool(header), *(row for _, row in body)]
    if len({len(row) for row in rows}) > 1 and len({len(_filled(row)) for row in rows}) == 1:
        return header and _filled(header), [(line, _filled(row)) for line, row in body]
    if header and all(len(row) == len(header) + 1 and row[-1] for _, row in body):
        return ["", *header], body
    return header, body


def _name_column(headings: dict[int, str], cells: dict[int, list[str]], taxa: NameIndex) -> int:
    def rank(column: int) -> tuple[int, bool, int]:
        heading, own = headings[column].lower(), cells[column]
        is_text = not all(_holds_date(cell) for cell in own[:50])
        kind = [*_USUAL_NAMES, heading].index(heading) if _is_name_heading(heading) else 99
        known = len({taxa.find(cell) for cell in own} - {None}) if taxa.taxa else 0
        return -known, not is_text and kind == 99, kind * bool(heading)

    return min((c for c in headings if not headed.is_plain_date_heading(headings[c])), key=rank)


def _dated_columns(
    headings: dict[int, str], cells: dict[int, list[str]], has_header: bool
) -> Dated:
    def is_dated(column: int) -> bool:
        known = [cell for cell in cells[column][:200] if not is_unknown(cell)]
        return 2 * sum(map(_holds_date, known)) >= len(known) > 0

    holding = list(filter(is_dated, headings))
    if has_header:
        return headed.likely_columns(headings, holding)
    columns = sorted({*holding, min(headings)})
    if len(columns) > 2:
        raise InputError(
            f"with no header, {len(columns)} columns could date the taxa; "
            f"{option('--date-column')} takes the number of one, or of the two ends of a range"
        )
    return Dated(tuple(columns))


def _joined_day(fields: list[str]) -> str:
    parts = ["XX" if is_unknown(field) else field.removesuffix(".0") for field in fields]
    return "" if parts[0] == "XX" else "-".join(parts[: [*parts, "XX"].index("XX")])


def date_table(
    content: str | Records, source: str, column: str | None, names: Sequence[str]
) -> Table:
    """Read a text, or a sheet's records. The `names` of the taxa, if known, settle doubts."""
    taxa, is_sheet = NameIndex(names), not isinstance(content, str)
    records, mark = _split(content, source, taxa) if isinstance(content, str) else (content, "")
    records = [record for record in records if any(record[1]) and record[1][0][:3] != "```"]
    at = _header_at(records, source, taxa) if records else None
    first_line, header = (1, None) if at is None else records[at]
    body = records[0 if at is None else at + 1 :]
    body = [
        r for r in body if not r[1][0].startswith("#") and not TOTAL.fullmatch(_filled(r[1])[0])
    ]
    if not body:
        raise InputError(f"{source} holds no tip dates")
    header, body = _aligned(
        header and [header[0].lstrip("# "), *header[1:]],
        body if header else _without_titles(body, source, taxa),
    )
    width = len(header) if header else max(len(row) for _, row in body)
    for line, row in body:
        if any(row[width:]):
            raise error_at(source, line, f"this row has more fields than the header's {width}")
    cells = {c: [row[c] if c < len(row) else "" for _, row in body] for c in range(width)}
    headings = {c: header[c] if header else f"column {c + 1}" for c in cells if any(cells[c])}
    if len(headings) < 2 or all(map(headed.is_plain_date_heading, headings.values())):
        raise error_at(source, body[0][0], "a row is a taxon and its date")
    name_at = _name_column(headings, cells, taxa) if header else min(headings)
    del headings[name_at]
    try:
        dated = None if column else _dated_columns(headings, cells, bool(header))
    except InputError as error:
        raise error_at(source, first_line, str(error)) from None
    dated = dated or headed.named_columns(headings, column or "", source)

    used = " and ".join(shorten(headings[c]) if header else str(c + 1) for c in dated.columns)
    origin = f"column{'s' * (len(dated.columns) > 1)} {used}"
    others = [shorten(h) for c, h in headings.items() if c not in dated.columns and h]
    if others and not column:
        warn(f"{source}: the dates are those of {origin}; passed over: {listing(others)}")
    if not header and not column and len(dated.columns) == 2:
        warn(f"{source}: {origin} are taken for the two ends of a range")
    rows = []
    for i, (line, _) in enumerate(body):
        place = f"cell {column_letters(dated.columns[0])}{line}" if is_sheet else f"line {line}"
        if not (name := cells[name_at][i].strip("'")):
            raise error_at(source, line, "this row has no taxon's name")
        fields = [cells[c][i] for c in dated.columns]
        rows.append(
            Row(f"{source}, {place}", name, [_joined_day(fields)] if dated.is_split_day else fields)
        )
    return Table(rows, dated.meaning, origin, mark == ";")
