"""The ages of tips: from a table, or from BEAST's CALIBRATION block."""

import calendar
import datetime
import itertools
import math
import re
from typing import NamedTuple

from jaxphylo.io.nexus import block_commands
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import PathLike, read_blocks, read_text, source_name
from jaxphylo.io.table import TAXON_HEADING, TOTAL, Records, records_of
from jaxphylo.io.tokens import NEXUS_WORD, Tokens
from jaxphylo.io.workbook import is_workbook, read_sheets
from jaxphylo.models.distributions import age_prior
from jaxphylo.runtime.errors import InputError, error_at, listing, shorten, warn
from jaxphylo.trees.names import name_key

Age = float | tuple[float, float] | str
_DAY = re.compile(r"(?i)(\d{4})[-/](\d\d?|xx)(?:[-/](\d\d?|xx))?")
_CALENDAR = re.compile(r"(?i).*(date|year(?!s))")
_AGE = re.compile(r"(?i)(.*[\W_])?(min|max|fad|lad|age|height|ma\b|mya|date|year|time|young|old).*")
_ARGUMENTS = re.compile(r"\([-+\d.eE ]+(,[-+\d.eE ]+)+\)")
_COMMA = "\N{FULLWIDTH COMMA}"  # stands for those of a prior while the columns are found
_UNKNOWN = ("", "?", "na", "nan", "n/a", "-")
_LIKELY_YEARS = (1500, 2200)


class _Entry(NamedTuple):
    line: int
    name: str
    fields: list[str]


def _days(text: str) -> list[float]:
    """Return a day as a decimal year, or the two ends of a month or a year."""
    found = _DAY.fullmatch(text)
    assert found is not None
    year, month, day = (int(part) if part and part.isdigit() else 0 for part in found.groups())
    if not month:
        return [year, year + 1]
    days = 365 + calendar.isleap(year)
    before = datetime.date(year, month, day or 1).timetuple().tm_yday - 1
    ends = (0.5,) if day else (0, calendar.monthrange(year, month)[1])
    return [year + (before + end) / days for end in ends]


def _numbers(entry: _Entry, source: str) -> list[float]:
    numbers = []
    for field in entry.fields:
        try:
            own = _days(field) if _DAY.fullmatch(field) else [float(field.replace(",", "."))]
            if not all(map(math.isfinite, own)) or re.fullmatch(r"[1-9]\d{0,2},\d{3}", field):
                raise ValueError
        except ValueError:
            raise error_at(
                source,
                entry.line,
                f"the date of {shorten(entry.name)}, {shorten(field)}, is not a plain number, a "
                "day such as 2020-03-15, or a prior such as uniform(10,20)",
            ) from None
        numbers += own
    return numbers


def _is_date(field: str) -> bool:
    return bool(re.match(r"[-+]?[.\d]|\w+\s*\(\s*[.\d]", field)) or field.lower() in _UNKNOWN


def _rows(records: Records) -> Records:
    """Drop comments, titles, totals and empty columns."""
    records = [(n, row) for n, row in records if any(row) and not row[0].startswith("#")]
    if all(len(row) == 1 for _, row in records):
        records = [(line, row[0].split()) for line, row in records]
    # A single field is a title, or LSD's count of the rows.
    records = list(itertools.dropwhile(lambda record: sum(map(bool, record[1])) < 2, records))
    records = [(line, row) for line, row in records if not TOTAL.fullmatch(row[0])]
    if len({len(row) for _, row in records}) > 1:  # columns that are lined up with runs of tabs
        return [(line, list(filter(None, row))) for line, row in records]
    used = [any(column) for column in zip(*(row for _, row in records), strict=True)]
    return [(line, list(itertools.compress(row, used))) for line, row in records]


def _table(records: Records, source: str) -> tuple[list[_Entry], bool | None]:
    """Also return whether the header speaks of calendar dates."""
    if not (records := _rows(records)):
        raise error_at(source, 1, "a row is a taxon and its date")
    (line, header), name_at, are_years = records[0], 0, None
    columns = list(range(1, len(header)))
    if not all(map(_is_date, header[1:])):
        name_at, records = int(not header[0] and len(header) > 2), records[1:]
        first, names = (
            name_at,
            [i for i, word in enumerate(header) if TAXON_HEADING.fullmatch(word)],
        )
        name_at = names[0] if names and _AGE.fullmatch(header[first]) else first
        columns = [i for i in range(first, len(header)) if i != name_at]
        others = [shorten(header[i]) for i in columns if not _AGE.fullmatch(header[i])]
        named = [i for i in columns if _AGE.fullmatch(header[i])]
        columns = named or columns
        if named:
            are_years = all(_CALENDAR.match(header[i]) for i in named)
        if named and others:
            warn(f"{source}: these columns hold no dates, and are passed over: {listing(others)}")
    if len(columns) > 2:
        raise error_at(source, line, "give one column of dates, or two: the least and the most")
    entries = []
    for line, row in records:
        if len(row) > len(header) or len(row) <= name_at or not row[name_at]:
            raise error_at(source, line, f"expected a taxon and {len(header) - 1} more fields")
        fields = [row[i] for i in columns if i < len(row) and row[i].lower() not in _UNKNOWN]
        if not fields:
            cause = f"{shorten(row[name_at])} has no date; give it a range, or 0 if it is living"
            raise error_at(source, line, cause)
        entries.append(_Entry(line, row[name_at].strip("'"), fields))
    return entries, are_years


def _calibration_block(tokens: Tokens) -> tuple[list[_Entry], bool]:
    """Read `TIPCALIBRATION LABEL = DATE: TAXA, ...;`. Its dates run forwards unless it says not."""
    entries, forwards = [], True
    while tokens.peek():
        if not tokens.take().means("begin"):
            continue
        if not tokens.take().means("calibration"):
            tokens.skip_block()
            continue
        for command in block_commands(tokens):
            if command == "options":
                forwards = not any([word.means("backwards") for word in tokens.until_semicolon()])  # noqa: C419
            while command == "tipcalibration" and not tokens.accept(";"):
                tokens.take()
                tokens.expect("=", "after a calibration's label")
                date = tokens.take(NEXUS_WORD).text
                tokens.expect(":", "after a date")
                while tokens.peek() != ";" and not tokens.accept(","):
                    entries.append(_Entry(tokens.line(), tokens.take().text, [date]))
    return entries, forwards


def _entries(path: PathLike, source: str) -> tuple[list[_Entry], bool | None]:
    if is_workbook(path):
        return _table(read_sheets(path, source, Settings(), dates=True)[0][2], source)
    text = read_text(read_blocks(path), source)
    if re.match(r"(?i)\s*#nexus", text):
        return _calibration_block(Tokens(text, source))
    text = _ARGUMENTS.sub(lambda found: "".join(found[0].split()).replace(",", _COMMA), text)
    return _table(records_of(text, source), source)


def _prior(entry: _Entry, source: str) -> str:
    try:
        return age_prior(",".join(entry.fields).replace(_COMMA, ",")).spelling
    except InputError as error:
        raise error_at(source, entry.line, f"{shorten(entry.name)}: {error}") from None


def read_tip_dates(path: PathLike, *, years: bool | None = None) -> dict[str, Age]:
    """Return each taxon's age, for `Dating`: a number, a range, or the spelling of a prior.

    The file is a table of taxa with one date or two, or NEXUS with a CALIBRATION block. `years`
    says whether its dates are calendar years, which then count back from the latest. By default
    the header tells. Among ages, a range that starts at 0 is a living taxon.

    >>> ages = jp.dating.read_tip_dates("dates.tsv")
    >>> ages["virus_N_2020"], len(ages)
    (0.0, 14)
    """
    source, seen = source_name(path), set[str]()
    entries, said = _entries(path, source)
    if not entries:
        raise InputError(f"{source} holds no tip dates")
    for line, name, _ in entries:
        if name_key(name) in seen:
            raise error_at(source, line, f"{shorten(name)} has a second date")
        seen.add(name_key(name))
    priors = {e.name: _prior(e, source) for e in entries if "(" in e.fields[0]}
    spans = {e.name: _numbers(e, source) for e in entries if e.name not in priors}
    numbers = [number for own in spans.values() for number in own]
    if years is None:
        low, high = _LIKELY_YEARS
        looks = bool(numbers) and all(low < number < high for number in numbers)
        has_days = any(_DAY.fullmatch(field) for entry in entries for field in entry.fields)
        if said and max(numbers, default=0) > high:
            raise InputError(
                f"{source}: {max(numbers):g} is no calendar year. Write a spreadsheet's dates as "
                "2020-03-15, or call the column 'age'"
            )
        years = has_days or (looks if said is None else said)
    if years and priors:
        raise InputError(f"{source} mixes calendar dates with priors, which are for ages")
    if years:
        latest = max(numbers)
        spans = {name: [round(latest - year, 9) for year in own] for name, own in spans.items()}
        warn(f"{source}: the dates are taken for calendar years, and ages count from {latest:.7g}")
    elif living := [name for name, own in spans.items() if min(own) == 0 < max(own)]:
        spans |= {name: [0.0] for name in living}
        warn(f"{source}: a least age of 0 is taken to mean living: {listing(living, 4)}")
    ages: dict[str, Age] = {}
    for line, name, _ in entries:
        own = spans.get(name, [0.0])
        if min(own) < 0:
            raise error_at(source, line, f"the age of {shorten(name)} is negative")
        ages[name] = priors.get(name) or (own[0] if min(own) == max(own) else (min(own), max(own)))
    return ages
