"""Named models and profiles: the published mixtures, and those of a NEXUS `models` block."""

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxphylo.models.protein import from_paml_order, published_mixtures, read_small_text
from jaxphylo.runtime.errors import InputError, error_at, shorten

MODEL, FREQUENCY = "model", "frequency"
_PAML_SIZE, _PROFILE_SIZES = 210, (4, 20)
_STATEMENT = re.compile(r"(?is)(model|frequency)\s+([A-Z][\w.]*)\s*=(.*)")


class Definition(NamedTuple):
    """A name's numbers, or the spelling that it stands for."""

    name: str
    value: tuple[float, ...] | str
    line: int = 0


Definitions = dict[tuple[str, str], Definition]  # by kind, and name in capitals


def _published() -> Iterator[tuple[str, str, tuple[float, ...] | str]]:
    for name, rows in published_mixtures().items():
        if name.startswith(("C", "UDM")):
            names = [f"{name}pi{number + 1}" for number in range(len(rows))]
            for own, row in zip(names, rows, strict=True):
                yield FREQUENCY, own, tuple(map(float, row[1:]))
            listed = ",".join(f"{own}:1:{row[0]}" for own, row in zip(names, rows, strict=True))
            for own in {name, name[:3] + str(len(rows)) if name[0] == "U" else name}:
                yield FREQUENCY, own, f"FMIX{{{listed}}}"
                yield MODEL, own, f"Poisson+{own}"
        else:
            yield from ((MODEL, row[0], tuple(map(float, row[2:]))) for row in rows)
            listed = ",".join(f"{row[0]}:{row[1]}" for row in rows)
            yield MODEL, name, f"MIX{{{listed}}}" + {"LG4M": "*G4", "LG4X": "*R4"}.get(name, "")


@functools.cache
def published_definitions() -> Definitions:
    return {(kind, name.upper()): Definition(name, value) for kind, name, value in _published()}


def _statements(path: str) -> Iterator[tuple[int, str]]:
    """Yield each statement without its comments, and the line on which it starts."""
    text = read_small_text(path)
    while (bare := re.sub(r"\[[^][]*\]", lambda m: " " + "\n" * m[0].count("\n"), text)) != text:
        text = bare
    if stray := re.search(r"[][]", text):
        raise error_at(
            path, text.count("\n", 0, stray.start()) + 1, "a comment's brackets do not pair"
        )
    line = 1
    for piece in re.sub(r"(?i)^(\s*)#nexus", r"\1", text).split(";"):
        if piece.strip():
            yield line + piece[: len(piece) - len(piece.lstrip())].count("\n"), piece.strip()
        line += piece.count("\n")


def _numbers(kind: str, name: str, text: str, path: str, line: int) -> tuple[float, ...]:
    values = []
    for word in re.finditer(r"[^\s,]+", text):
        try:
            values.append(float(word[0]))
        except ValueError:
            values.append(math.nan)
        if not 0 <= values[-1] < math.inf:
            cause = "is negative" if values[-1] < 0 else "is no number; is a semicolon missing?"
            at = line + text.count("\n", 0, word.start())
            raise error_at(path, at, f"{kind} {name}: {shorten(word[0])} {cause}")
    if len(values) not in ((_PAML_SIZE,) if kind == MODEL else _PROFILE_SIZES):
        wanted = "190 rates and 20 frequencies" if kind == MODEL else "20, or 4 for DNA"
        raise error_at(path, line, f"{kind} {name} has {len(values)} numbers, but takes {wanted}")
    shares = values[-20:]
    if min(shares) == 0 or abs(sum(shares) - 1) > 0.01:
        raise error_at(path, line, f"{kind} {name}: the frequencies must be above 0 and sum to 1")
    return from_paml_order(values) if kind == MODEL else tuple(values)


def read_definitions(path: str) -> Definitions:
    """Read `frequency NAME = ...;` and `model NAME = ...;`, as IQ-TREE's -mdef does."""
    found, block = Definitions(), "models"
    for line, text in _statements(path):
        if begun := re.fullmatch(r"(?i)begin\s+(\w+)", text):
            block = begun[1].lower()
        elif re.fullmatch(r"(?i)end(block)?", text):
            block = "models"
        elif block == "models":
            if not (statement := _STATEMENT.fullmatch(text)):
                expected = "expected 'frequency NAME = ...;' or 'model NAME = ...;'"
                raise error_at(path, line, f"{expected}, not {shorten(text)}")
            kind, name, value = statement[1].lower(), statement[2], statement[3]
            if earlier := found.get(key := (kind, name.upper())):
                raise error_at(path, line, f"{kind} {name} is defined on line {earlier.line} too")
            if re.match(r"\s*[A-Za-z]", value):
                found[key] = Definition(name, "".join(value.split()), line)
            else:
                at = line + text.count("\n", 0, statement.start(3))
                found[key] = Definition(name, _numbers(kind, name, value, path, at), line)
    if not found:
        raise InputError(f"{path} has no `models` block that defines a model or a frequency")
    return found
