"""One date as people and programs spell it: a number, a day, a month, or a range of those."""

import calendar
import datetime
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxphylo.runtime.errors import InputError, option, shorten

ORDERS = ("dmy", "mdy")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?P<month>(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\.?"
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_UNSAID = r"x{1,2}|\?{1,2}"  # Nextstrain writes XX for a month or a day that is not known
_TIME_OF_DAY = r"(?:[T ]\d\d?(?::\d\d){0,2}(?:\.\d+)? ?(?:[ap]m|z|utc|[-+]\d\d(?::?\d\d)?)?)?"
_CALENDAR = [
    re.compile(form + _TIME_OF_DAY * ("<day>" in form or "<first>" in form), re.I | re.A)
    for form in (
        rf"{_YEAR}([-/.])(?P<month>\d\d?|{_UNSAID})\2(?P<day>\d\d?|{_UNSAID})",
        rf"{_YEAR}[-/](?P<month>\d\d?|{_UNSAID})",
        r"(?P<year>\d{2}(?:\dx|xx))(?:-xx){0,2}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark){_YEAR}",
        rf"(?P<month>\d\d?)/{_YEAR}",
        rf"(?:{_DAY}[- /]?)?{_MONTH},?[- /]?{_YEAR}",
        rf"{_MONTH}[- /]{_DAY},?[- /]{_YEAR}",
        rf"{_YEAR}[- /]{_MONTH}(?:[- /]{_DAY})?",
    )
]
_COMPACT = re.compile(r"((?:1[5-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])", re.A)
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?", re.I | re.A)
_GROUPED = re.compile(r"(?a)([1-9]\d{0,2}(?P<mark>[,.' ])\d{3}(?:(?P=mark)\d{3})*)([.,]\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}", re.A)
_SHORT_YEAR = re.compile(r"(?i)(\d\d?[-/. ])?([a-z]{3,9}|\d\d?)[-/. ]\d\d")
_UNKNOWN = re.compile(
    r"(?i)|[-?.]+|na|nan|n/a|#n/a|n\.?d\.?|null|none|unknown|undated|missing(:.*)?|x{4}(-xx){0,2}"
    r"|not[ _](collected|provided|applicable|available|known|reported)|restricted access"
)
_EXTANT = re.compile(r"(?i)extant|living|recent|modern|present")
_BOUNDS = re.compile(r"(?i)b\((.*),(.*)\)|l\((.*)\)()|u\(()(.*)\)")  # LSD2's
_RANGE_MARK = re.compile(r"\s*(?:[-:/\u2013\u2014]|\.\.|\bto\b)\s*")


class Span(NamedTuple):
    """The least and the most that a date can be. An end that is not known is infinite."""

    low: float
    high: float


UNKNOWN = Span(-math.inf, math.inf)


def is_unknown(text: str) -> bool:
    return bool(_UNKNOWN.fullmatch(text))


def _calendar_parts(text: str) -> dict[str, str] | None:
    found = next(filter(None, (form.fullmatch(text) for form in _CALENDAR)), None)
    return found.groupdict("") if found else None


def is_calendar(text: str) -> bool:
    """Whether this is spelled as a day, a month or a decade, and so can be no age."""
    return _calendar_parts(text) is not None


def _is_single(text: str) -> bool:
    is_number = _PLAIN.fullmatch(text) or _GROUPED.fullmatch(text) or _EXTANT.fullmatch(text)
    return bool(is_number) or is_calendar(text)


def ends_of(field: str) -> list[str] | None:
    """Return a cell's one date, or the two ends of its range; None if it is neither."""
    text = " ".join(field.replace("\N{MINUS SIGN}", "-").split())
    if len(text) > 100:
        return None
    if is_unknown(text) or _is_single(text):
        return [text]
    if bounds := _BOUNDS.fullmatch(text):
        pairs = [[end.strip() for end in bounds.groups() if end is not None]]
    elif text.startswith("[") and text.endswith("]") and text.count(",") == 1:
        pairs = [[end.strip() for end in text[1:-1].split(",")]]
    else:
        text = text.removeprefix("[").removesuffix("]").strip()
        pairs = [
            pair
            for mark in _RANGE_MARK.finditer(text)
            if all(pair := [text[: mark.start()], text[mark.end() :]])
            and ("/" not in mark[0] or min(map(len, pair)) >= 4)  # 10/12 may be a day
        ]
    return next((p for p in pairs if all(_is_single(end) or is_unknown(end) for end in p)), None)


def _month_number(text: str) -> int:
    if text[:1].isalpha() and text[0] not in "xX":
        return [name.startswith(text.lower()) for name in _MONTHS.split()].index(True) + 1
    return int(text) if text.isdigit() else 0


def _in_years(year: int, month: int, day: int) -> Span:
    """A day stands for its noon, as in TreeTime. A month or a year is a range."""
    if not month:
        return Span(year, year + 1)
    before = datetime.date(year, month, day or 1).timetuple().tm_yday - 1
    ends = (0.5, 0.5) if day else (0, calendar.monthrange(year, month)[1])
    return Span(*(year + (before + end) / (365 + calendar.isleap(year)) for end in ends))


class Spelling:
    """What the dates of one table show together, which one alone leaves open.

    That is whether the day or the month comes first, whether a comma is a decimal point, and
    whether 2017 is a moment or a whole year.
    """

    def __init__(self, texts: Iterable[str], order: str | None, may_be_days: bool) -> None:
        texts = [text for text in texts if not is_unknown(text)]
        self.is_compact = may_be_days and all(map(_COMPACT.fullmatch, texts))
        days = list(filter(None, map(_calendar_parts, texts)))
        self.has_days = bool(days) or (self.is_compact and bool(texts))
        numeric = [parts for parts in days if "first" in parts]
        shown = {"dmy" for p in numeric if int(p["first"]) > 12 or p["mark"] == "."}
        shown |= {"mdy" for p in numeric if int(p["second"]) > 12}
        self.is_mixed, self.needs_order = len(shown) > 1, bool(numeric)
        self.order = order or (shown.pop() if len(shown) == 1 else None)
        plain = [t for t in texts if _PLAIN.fullmatch(t) and not _MAY_BE_THOUSANDS.fullmatch(t)]
        self.has_decimal_comma = any("," in text for text in plain)
        is_settled = any("." in text for text in plain)
        self.doubtful_point = next(
            (t for t in texts if "." in t and _MAY_BE_THOUSANDS.fullmatch(t) and not is_settled), ""
        )

    def _number(self, text: str) -> float:
        if _EXTANT.fullmatch(text):
            return 0.0
        if _MAY_BE_THOUSANDS.fullmatch(text) and ("," in text) != self.has_decimal_comma:
            raise InputError(
                f"may be {re.sub('[.,]', '', text)} or {float(text.replace(',', '.')):g}; write "
                "it without a mark for thousands, and with a point for decimals"
            )
        if not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
            text = grouped[1].replace(grouped["mark"], "") + (grouped[3] or "")
        if not math.isfinite(number := float(text.replace(",", "."))):
            raise InputError("is too large")
        return number

    def _day_and_month(self, parts: dict[str, str]) -> tuple[str, str]:
        if "first" not in parts:
            return parts.get("day", ""), parts.get("month", "")
        pair = parts["first"], parts["second"]
        if self.is_mixed and not self.order:
            raise InputError("is among dates with the day first and dates with the month first")
        if not self.order and int(pair[0]) != int(pair[1]):
            raise InputError(
                f"may have the day or the month first; {option('--date-order')} says which, as "
                "dmy or mdy"
            )
        return pair if self.order == "dmy" else pair[::-1]

    def span(self, text: str) -> Span:
        """Return an end from `ends_of` as numbers, and a calendar date as decimal years."""
        if is_unknown(text):
            return UNKNOWN
        if self.is_compact:
            text = _COMPACT.sub(r"\1-\2-\3", text)
        if (parts := _calendar_parts(text)) is None:
            number = self._number(text)
            return Span(number, number + (self.has_days and text.isdigit()))
        if not (year := parts["year"].lower()).isdigit():
            return Span(int(year.replace("x", "0")), int(year.replace("x", "9")) + 1)
        day, month = self._day_and_month(parts)
        try:
            return _in_years(int(year), _month_number(month), int(day) if day.isdigit() else 0)
        except ValueError:
            raise InputError("is not in the calendar") from None


def why_unreadable(field: str) -> str:
    """Complete a sentence about a cell for which `ends_of` finds nothing."""
    if _SHORT_YEAR.fullmatch(field):
        return "has no century; write the year in full, as in 2020-03-15"
    if re.search(r"±|\+/?-", field):
        return f"has an error; write a range, or a prior such as {shorten('gamma(MEAN,SD)')}"
    return (
        "is not a plain number, a day such as 2020-03-15, a range such as [10:20], or a prior such "
        "as uniform(10,20)"
    )
