"""NEXUS lists of characters or taxa."""

import re
from collections.abc import Mapping

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.tokens import Token, Tokens, whole_number
from jaxphylo.runtime.errors import InputError, shorten
from jaxphylo.trees.names import name_key

_SET_WORD = re.compile(r"\d+(?![^\s\[\]{,;)\\-])|\.(?!\w)|[-\\]|[^\s\[\](){},;:=]+")


def set_key(name: str) -> str:
    return name_key(name).casefold()


def _named_range(word: str, named: Mapping[str, np.ndarray]) -> list[int]:
    """Names may hold hyphens, so `ant-bee` is a range only if it is no name."""
    for at in (hyphen.start() for hyphen in re.finditer("-", word)):
        one, other = (named.get(set_key(end), np.zeros(0)) for end in (word[:at], word[at + 1 :]))
        if len(one) == len(other) == 1 and one[0] <= other[0]:
            return [int(one[0]), int(other[0])]
    return []


def read_set(
    tokens: Tokens, count: int, named: Mapping[str, np.ndarray], item: str = "character"
) -> np.ndarray:
    """Read a list such as `1 3-.\\3 other_set`, up to a comma, bracket or semicolon."""

    def number(token: Token) -> int:
        value = count if token.means(".") else whole_number(token.text)
        if value is None and len(named.get(set_key(token.text), ())) == 1:
            return int(named[set_key(token.text)][0]) + 1
        if value is None or not 1 <= value <= count:
            raise tokens.error(
                f"{shorten(token.text)} is neither a set nor a {item} from 1 to {count}",
                token.start,
            )
        return value

    parts = [np.zeros(0, int)]
    while tokens.peek() not in ("", ",", ";", ")", "{"):
        token = tokens.take(_SET_WORD)
        if token.means("all"):
            parts.append(np.arange(count))
        elif (
            whole_number(token.text) is None
            and set_key(token.text) in named
            and tokens.peek() != "-"
        ):
            parts.append(named[set_key(token.text)])
        elif ends := _named_range(token.text, named):
            parts.append(np.arange(ends[0], ends[1] + 1))
        else:
            first = number(token)
            last = number(tokens.take(_SET_WORD)) if tokens.accept("-") else first
            step = number(tokens.take(_SET_WORD)) if tokens.accept("\\") else 1
            if last < first:
                raise tokens.error(f"the range {first}-{last} runs backwards", token.start)
            parts.append(np.arange(first - 1, last, step))
    return np.unique(np.concatenate(parts))


def character_set(data: Matrix, text: str | None, option: str) -> list[int]:
    """Read a NEXUS list, in which commas may stand for blanks."""
    if text is None:
        return []
    tokens = Tokens(text.replace(",", " "), option)
    try:
        chosen = read_set(
            tokens, data.characters, {set_key(n): c for n, c in data.charsets.items()}
        )
    except InputError as error:
        raise InputError(str(error).replace(", line 1", "", 1)) from None
    if tokens.peek() or not len(chosen):
        raise InputError(f"{option} takes characters such as 1-5,9, not {text!r}")
    return chosen.tolist()
