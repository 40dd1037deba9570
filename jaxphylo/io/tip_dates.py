"""The ages of tips: from a table, or from BEAST's CALIBRATION block."""

import math
import re
from collections.abc import Mapping, Sequence

from jaxphylo.io.date_table import PRIOR, Row, Table, date_table
from jaxphylo.io.dates import (
    ORDERS,
    UNKNOWN,
    Span,
    Spelling,
    ends_of,
    is_calendar,
    why_unreadable,
)
from jaxphylo.io.nexus import block_commands
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import PathLike, read_blocks, read_text, source_name
from jaxphylo.io.tokens import LIST_WORD, Tokens
from jaxphylo.io.workbook import is_workbook, read_sheets
from jaxphylo.models.distributions import age_prior
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.trees.names import NameIndex, name_key

Age = float | tuple[float, float] | str
LIKELY_YEARS = Span(1500, 2200)
_SERIAL_DAYS = Span(20_000, 60_000)  # a spreadsheet's count of days, from 1954 to 2064
_DATE_WORD = re.compile(r"[^\s\[\],;:]+")


class TipDates(dict[str, Age]):
    """Ages by taxon, with what a run must know of where they came from."""

    source = "the tip dates"
    latest: float | None = None  # the calendar date of age 0, if time ran forwards
    unknown: Age = 0.0  # the age of a taxon that has no date
    understood: Sequence[str] = ()  # how the file was read, in sentences


def _calibration_block(tokens: Tokens) -> tuple[Table, bool]:
    """Read `TIPCALIBRATION LABEL = DATE: TAXA, ...;`. Its dates run forwards unless it says not."""
    rows, forwards = [], True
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
                date = tokens.take(_DATE_WORD).text
                tokens.expect(":", "after a date")
                while tokens.peek() != ";" and not tokens.accept(","):
                    place = f"{tokens.source}, line {tokens.line()}"
                    rows.append(Row(place, tokens.take(LIST_WORD).text, [date]))
    if not rows:
        raise InputError(f"{tokens.source} holds no tip dates: it has no TIPCALIBRATION command")
    return Table(rows, "", "the CALIBRATION block"), forwards


def _table(path: PathLike, column: str | None, taxa: Sequence[str]) -> tuple[Table, bool | None]:
    """Also return whether time runs forwards, where the file states that."""
    source = source_name(path)
    if is_workbook(path):
        _, sheet, records = read_sheets(path, source, Settings(), dates=True)[0]
        return date_table(records, sheet, column, taxa), None
    text = read_text(read_blocks(path), source)
    if not re.match(r"(?i)\s*#nexus", text):
        return date_table(text, source, column, taxa), None
    if column:
        raise InputError(f"{source} is NEXUS, and {option('--date-column')} is for tables")
    return _calibration_block(Tokens(text, source))


def _error(row: Row, cause: object) -> InputError:
    date = shorten(", ".join(row.fields))
    return InputError(f"{row.place}: the date of {shorten(row.name)}, {date}, {cause}")


def _distinct(rows: list[Row]) -> list[Row]:
    firsts: dict[str, Row] = {}
    for row in rows:
        if (first := firsts.setdefault(name_key(row.name), row)).fields != row.fields:
            raise InputError(
                f"{row.place}: {shorten(row.name)} has a second date, after that of "
                f"{first.place.rpartition(', ')[2]}; keep one row, with a range if need be"
            )
    return list(firsts.values())


def _prior(row: Row) -> str:
    try:
        return age_prior(",".join(filter(None, row.fields))).spelling
    except InputError as error:
        raise InputError(f"{row.place}: {shorten(row.name)}: {error}") from None


def _span(row: Row, ends: list[str], spelling: Spelling) -> Span:
    try:
        spans = [spelling.span(end) for end in ends]
    except InputError as cause:
        raise _error(row, cause) from None
    if UNKNOWN in spans:
        return Span(spans[0].low, spans[-1].high)
    return Span(min(span.low for span in spans), max(span.high for span in spans))


def _known(span: Span) -> list[float]:
    return list(filter(math.isfinite, span))


def _all_within(span: Span, limits: Span) -> bool:
    return all(limits.low < end < limits.high for end in _known(span))


def _runs_forwards(table: Table, dated: list[tuple[Row, Span]], has_days: bool) -> bool:
    """Tell calendar dates from ages, by the heading and the values together, or refuse."""
    either = f"{option('--years')} says that time runs forwards, {option('--no-years')} backwards"
    odd = [(row, span) for row, span in dated if not _all_within(span, LIKELY_YEARS)]
    are_mostly_years = 2 * len(odd) < len(dated)
    are_serial = all(_all_within(s, _SERIAL_DAYS) and s.low % 1 == 0 for _, s in dated)
    if table.meaning == "dated age":
        return False
    if table.meaning == "age":
        if odd or len(dated) < 2:
            return False
        raise _error(dated[0][0], f"is headed as an age, but all look like years; {either}")
    if not odd:
        return True
    row, span = odd[0]
    if table.meaning == "calendar" or has_days:
        if serial := [row for row, span in odd if _all_within(span, _SERIAL_DAYS)]:
            raise _error(
                serial[0],
                "is no calendar year. If it is a spreadsheet's count of days, format the cells as "
                f"dates, such as 2020-03-15; or {either}",
            )
        # Ancient samples may be of any year, but 0, 19 or 201 beside 2019 is likelier a slip.
        is_ancient = all(max(_known(s)) < LIKELY_YEARS.high and abs(s.low) > 300 for _, s in odd)
        if is_ancient and len(odd) < len(dated):
            return True
        raise _error(row, f"is no likely calendar year; {either}")
    if are_mostly_years:
        raise _error(row, f"looks like an age, but most of the others like years; {either}")
    if table.meaning == "time":
        raise _error(row, f"may be an age, or a time since some start; {either}")
    if are_serial:
        warn(
            f"{row.place}: {span.low:g} is taken for an age. If it is a spreadsheet's count of "
            f"days, format the cells as dates; or {either}"
        )
    return False


def _age(low: float, high: float) -> Age:
    return float(low) if low == high else (float(low), float(high))


def _from_calendar(spans: Mapping[str, Span], dates: TipDates) -> None:
    """A date that is not known lies at most twice as far back as the oldest that is."""
    if not (known := [end for span in spans.values() for end in _known(span)]):
        raise InputError(f"{dates.source}: no taxon of the matrix has a date that is known")
    dates.latest = latest = max(known)
    horizon = round(2 * (latest - min(known)), 9)
    dates.unknown = _age(0, horizon)
    for name, (low, high) in spans.items():
        dates[name] = _age(max(round(latest - high, 9), 0), min(round(latest - low, 9), horizon))
    warn(
        f"{dates.source}: the dates are taken for calendar years, and ages count from {latest:.7g}"
    )
    if open_ended := [name for name, span in spans.items() if len(_known(span)) < 2]:
        warn_of_unknown(dates, open_ended)


def warn_of_unknown(dates: TipDates, names: list[str]) -> None:
    assert dates.latest is not None
    earliest, listed = dates.latest - age_prior(dates.unknown).bounds[1], listing(names, 20)
    if earliest == dates.latest:
        raise InputError(
            f"{dates.source}: the date of {listed} is not known, and the others are all alike, so "
            "it cannot be estimated; give a range of years, such as [2018:2020]"
        )
    warn(
        f"{dates.source}: the date of {listed} is not known, so it is estimated, between "
        f"{earliest:.6g} and {dates.latest:.6g}; a range of years, such as [2018:2020], sets "
        "other limits"
    )


def _from_ages(rows: list[Row], spans: Mapping[str, Span], dates: TipDates) -> None:
    extant = []
    for row in rows:
        if row.name not in spans:
            dates[row.name] = _prior(row)
            continue
        if not (known := _known(spans[row.name])):
            cause = "has no date; give it a range of ages, or 0 if it is extant"
            raise InputError(f"{row.place}: {shorten(row.name)} {cause}")
        if known[0] < 0:
            raise _error(row, f"is negative; if time runs forwards, give {option('--years')}")
        if len(known) == 1:
            cause = f"has one end of its range only, so its age is fixed at {known[0]:g}"
            warn(f"{row.place}: {shorten(row.name)} {cause}")
        extant += [row.name] * (known[0] == 0 < known[-1])
        dates[row.name] = _age(known[0], known[-1] * bool(known[0]))
    if extant:
        warn(f"{dates.source}: a least age of 0 is taken to mean extant: {listing(extant, 4)}")


def _understood(dates: TipDates, table: Table, spelling: Spelling) -> list[str]:
    kind = "ages, which run backwards from 0"
    if dates.latest is not None:
        kind = f"calendar dates, which run forwards; age 0 is {dates.latest:.7g}"
    if spelling.needs_order:
        kind += f"; the {'day' if spelling.order == 'dmy' else 'month'} comes first"
    written = {row.name: " to ".join(dict.fromkeys(filter(None, row.fields))) for row in table.rows}
    typical = {name: age_prior(age).typical for name, age in dates.items()}
    order = sorted(
        (n for n in dates if dates[n] != dates.unknown or not typical[n]), key=typical.__getitem__
    )
    ends = (("oldest", order[-1]), ("youngest", order[0])) if order else ()
    return [
        f"{dates.source}: {len(dates)} tip dates, from {table.origin}, are {kind}",
        *(f"  {word}: {name} ({written[name]}), of age {typical[name]:.6g}" for word, name in ends),
    ]


def refuse_misspelt(source: str, names: Sequence[str], taxa: NameIndex) -> None:
    """A dated name that is nearly that of an undated taxon would leave that taxon misdated."""
    if pairs := taxa.near_misses(names):
        listed = listing([f"{shorten(name)} for {shorten(taxon)}" for name, taxon in pairs])
        raise InputError(
            f"{source} dates taxa that the matrix lacks, and not others of nearly the same name: "
            f"{listed}. Correct the spelling; or, if they do differ, date both"
        )


def _of_taxa(spans: dict[str, Span], taxa: NameIndex, source: str) -> dict[str, Span]:
    refuse_misspelt(source, list(spans), taxa)
    others = [name for name in spans if taxa.find(name) is None]
    if len(others) == len(spans):
        raise InputError(f"no tip date of {source} fits the matrix: {taxa.mismatch(others, ())}")
    if others:
        warn(f"{source}: not in the matrix, so left out: {listing(others)}")
    return {name: span for name, span in spans.items() if taxa.find(name) is not None}


def read_tip_dates(
    path: PathLike,
    *,
    years: bool | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    taxa: Sequence[str] = (),
    keep_others: bool = False,
) -> TipDates:
    """Return each taxon's age, for `Dating`: a number, a range, or the spelling of a prior.

    The file is a table or workbook with a row for each taxon, or NEXUS with a CALIBRATION block.
    Ages keep their unit, and a range of them that starts at 0 is an extant taxon. Calendar dates
    become years before the latest, and one that is not known becomes a wide range.

    The result is a dictionary. Its `understood` says how the file was read, and `latest` is the
    calendar date of age 0. A file that could mean two things is refused, until one of these says:

    | Argument | Settles |
    |---|---|
    | `years` | Whether time runs forwards, as calendar years do, or backwards, as ages do |
    | `date_column` | The heading or number of the column, or of two, such as "min,max" |
    | `date_order` | Whether 04/03/2019 is "dmy" or "mdy" |
    | `taxa` | The matrix's taxa, which show the column of names |

    Given `taxa`, the calendar dates of other samples are left out, unless `keep_others` is set.

    >>> ages = jp.dating.read_tip_dates("dates.tsv")
    >>> ages["virus_N_2020"], len(ages), ages.latest
    (0.0, 14, 2020.0)
    """
    if date_order not in (None, *ORDERS):
        raise InputError(f"{option('--date-order')} is dmy or mdy, not {date_order!r}")
    (table, stated), dates = _table(path, date_column, taxa), TipDates()
    dates.source, rows = source_name(path), _distinct(table.rows)
    years = stated if years is None else years
    priors = [row for row in rows if PRIOR.fullmatch(row.fields[0])]
    written = [(row, list(map(ends_of, row.fields))) for row in rows if row not in priors]
    for row, found in written:
        if None in found:
            raise _error(row, why_unreadable(row.fields[found.index(None)]))
    ends = [(row, [end for own in found for end in own or ()]) for row, found in written]
    are_ages = years is False or (years is None and table.meaning.endswith("age"))
    spelling = Spelling((end for _, own in ends for end in own), date_order, not are_ages)
    days = [row for row, own in ends if any(map(is_calendar, own))]
    if days and (years is False or (are_ages and len(days) < len(rows))):
        raise _error(days[0], "is a calendar date among ages; a spreadsheet may have made it one")
    if date_order and not spelling.needs_order:
        warn(f"{dates.source} has no date like 04/03/2019, so {option('--date-order')} is unused")
    spans = {row.name: _span(row, own, spelling) for row, own in ends}
    dated = [(row, spans[row.name]) for row, _ in ends if _known(spans[row.name])]
    if not dated and not priors:
        raise InputError(f"{dates.source} holds no tip dates: none in {table.origin} is known")
    if years is None:
        judged = table._replace(meaning="calendar") if days else table
        years = bool(dated) and _runs_forwards(judged, dated, spelling.has_days)
    if years and priors:
        raise _error(priors[0], "is a prior, which is for ages, among calendar dates")
    if table.has_semicolons and spelling.doubtful_point:
        warn(
            f"{dates.source}: the point of {spelling.doubtful_point} is taken for a decimal point; "
            "if it marks thousands, remove it"
        )
    if years:
        if taxa and not keep_others:
            spans = _of_taxa(spans, NameIndex(taxa), dates.source)
        _from_calendar(spans, dates)
    else:
        _from_ages(rows, spans, dates)
    dates.understood = _understood(dates, table, spelling)
    return dates
