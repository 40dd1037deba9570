"""Choosing, by their headings, the columns of a table that date its taxa."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from jaxphylo.runtime.errors import InputError, listing, option, shorten

Meaning = Literal["age", "dated age", "calendar", "time", ""]
"""A "dated age" has a unit that runs backwards, such as Ma or BP. A "time" may run either way."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_BACKWARDS = _set("ma mya myr myrs my ka kya kyr ky ga bp ybp calbp ago before bc bce")
_OF_FOSSILS = _set("fad lad fa la fo lo")  # first and last appearances
_BOUNDS = _OF_FOSSILS | _set(
    "min max minimum maximum lower upper low high from to start end begin first last earliest "
    "latest early late young old younger older youngest oldest top base bottom"
)
_SAMPLING = _set("collection collected sampling sampled isolation isolated")
_TIMES = _set("time times day days week weeks month months generation generations")
_CORE = _TIMES | _set("age ages date dates year years height heights")
_DECIMAL = _set("num numeric decimal")
_KNOWN = _CORE | _BOUNDS | _BACKWARDS | _SAMPLING | _DECIMAL
_KNOWN |= _set("tip sample isolate fossil of in bound cal yr yrs ad ce present million mean median")
_OF_SOMETHING_ELSE = re.compile(
    r"(?i)submi|releas|publi|updat|modif|creat|receiv|deposit|sequenc|birth|onset|host|patient"
    r"|descri|author|vaccin|death|error|sigma|uncert|precis|±|\+/-|(\b|_)(sd|se|err|std(ev)?|ci)(\b|_)"
)
_JOINED = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?<=[a-z])(?=date|year)|(?<=\bmin|\bmax|\btip)(?=age|ma\b)"
)


class Dated(NamedTuple):
    """The columns that date the taxa: one, the two ends of a range, or a year, month and day."""

    columns: tuple[int, ...]
    meaning: Meaning = ""
    is_split_day: bool = False


def _words(heading: str) -> frozenset[str]:
    return frozenset(re.findall(r"[^\W\d_]+|±", _JOINED.sub(" ", heading).lower()))


def is_plain_date_heading(heading: str) -> bool:
    """Whether it has only words that head dates, as "Age (Ma)" has and "host age" has not."""
    words = _words(heading)
    return words <= _KNOWN and bool(words & (_CORE | _BOUNDS | _BACKWARDS | _SAMPLING))


def is_date_heading(heading: str) -> bool:
    words = _words(heading)
    return is_plain_date_heading(heading) or bool(words & _CORE or words & _set("ma ka fad lad"))


def meaning_of(*headings: str) -> Meaning:
    words = frozenset().union(*map(_words, headings))
    if words & (_BACKWARDS | _OF_FOSSILS):
        return "dated age"
    if words & {"age", "ages"}:
        return "age"
    if words & (_SAMPLING | {"date", "dates", "year", "ad", "ce"}):
        return "calendar"
    return "time" if words & _TIMES else ""


def _split_day(headings: Mapping[int, str]) -> tuple[int, ...]:
    """Find columns such as year, month and day, or collection_year and collection_month."""
    places = {_words(heading): column for column, heading in headings.items()}
    for words, column in places.items():
        if "year" in words and (stem := words - {"year"}) | {"month"} in places:
            found = (column, places[stem | {"month"}], places.get(stem | {"day"}))
            return tuple(column for column in found if column is not None)
    return ()


def _candidates(headings: Mapping[int, str]) -> list[Dated]:
    split = _split_day(headings)
    bounds = tuple(c for c, heading in headings.items() if _words(heading) & _BOUNDS)
    groups: list[tuple[int, ...]] = [bounds] if len(bounds) == 2 else []
    groups += [(c,) for c in headings if c not in split and not (groups and c in bounds)]
    found = [Dated(own, meaning_of(*(headings[c] for c in own))) for own in groups]
    return found + [Dated(split, "calendar", True)] * bool(split)


def _yields_to_a_date(candidate: Dated, headings: Mapping[int, str]) -> bool:
    """Beside a sample's date, an age is its host's, and a year or a decimal date repeats it."""
    words = _words(headings[candidate.columns[0]])
    is_lone_age = candidate.meaning == "age" and len(candidate.columns) == 1
    return is_lone_age or (candidate.meaning == "calendar" and bool(words & (_DECIMAL | {"year"})))


def named_columns(headings: Mapping[int, str], wanted: str, source: str) -> Dated:
    """Find `wanted`: a heading, or a column's number from 1, or several parted by commas."""
    places = {str(column + 1): column for column in headings}
    places |= {heading.casefold(): column for column, heading in headings.items()}
    names = [wanted] if wanted.casefold() in places else wanted.split(",")
    if absent := [name for name in names if name.strip().casefold() not in places]:
        known = listing([shorten(heading) for heading in headings.values()], 20)
        raise InputError(f"{source} has no column {shorten(absent[0])}; it has {known}")
    chosen = {(column := places[name.strip().casefold()]): headings[column] for name in names}
    if len(split := _split_day(chosen)) == len(chosen):
        return Dated(split, "calendar", True)
    if len(chosen) > 2:
        raise InputError(f"{option('--date-column')} takes one column, or the two ends of a range")
    return Dated(tuple(chosen), meaning_of(*chosen.values()))


def likely_columns(headings: Mapping[int, str], holding_dates: list[int]) -> Dated:
    """Choose among the columns that are not empty. `holding_dates` are those that look dated."""
    own = {c: heading for c, heading in headings.items() if not _OF_SOMETHING_ELSE.search(heading)}
    chosen = (
        {c: heading for c, heading in own.items() if is_plain_date_heading(heading)}
        or {c: heading for c, heading in own.items() if is_date_heading(heading)}
        or {c: heading for c, heading in own.items() if c in holding_dates or len(own) == 1}
    )
    if len(chosen) > 1:  # such as "Stage (max)", or "Time period"
        split = _split_day(chosen)
        chosen = {c: h for c, h in chosen.items() if c in holding_dates or c in split} or chosen
    found = _candidates(chosen)
    firm = [candidate for candidate in found if not _yields_to_a_date(candidate, headings)]
    days = [c for c in found if c.is_split_day]
    if any(candidate.meaning == "calendar" for candidate in firm):
        found = firm
    elif days and not firm:
        found = days
    if len(found) == 1:
        return found[0]
    names = listing([shorten(heading) for heading in (chosen or headings).values()])
    cause = "several columns could date the taxa" if found else "no column plainly dates the taxa"
    raise InputError(
        f"{cause} ({names}); {option('--date-column')} names one, or the two ends of a range"
    )
