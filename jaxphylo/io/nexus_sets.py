"""Sets of characters in NEXUS, and the weights, types and exclusions that are built on them."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxphylo.characters.matrix import Matrix, cells, observed_states, states_of
from jaxphylo.errors import shorten, warn
from jaxphylo.io.tokens import Token, Tokens, whole_number
from jaxphylo.trees.names import name_key

SET_COMMANDS = (
    *("charset", "charpartition", "partition", "typeset", "wtset", "exset", "usertype"),
    *("options", "eliminate"),
)
_SET_WORD = re.compile(r"\d+(?![^\s\[\],;)\\-])|\.(?!\w)|[-\\]|[^\s\[\](),;:=]+")
_IRREVERSIBLE = {"irrev": 1, "irrev.up": 1, "irrev.down": -1}


def set_key(name: str) -> str:
    return name_key(name).casefold()


def read_set(tokens: Tokens, count: int, named: Mapping[str, np.ndarray]) -> np.ndarray:
    """Read a list such as `1 3-.\\3 other_set`, up to a comma, bracket or semicolon."""

    def number(token: Token) -> int:
        value = count if token.means(".") else whole_number(token.text)
        if value is None and len(named.get(set_key(token.text), ())) == 1:
            return int(named[set_key(token.text)][0]) + 1
        if value is None or not 1 <= value <= count:
            raise tokens.error(
                f"{shorten(token.text)} is neither a set nor a character from 1 to {count}",
                token.start,
            )
        return value

    parts = [np.zeros(0, int)]
    while tokens.peek() not in ("", ",", ";", ")"):
        token = tokens.take(_SET_WORD)
        if token.means("all"):
            parts.append(np.arange(count))
        elif (
            whole_number(token.text) is None
            and set_key(token.text) in named
            and tokens.peek() != "-"
        ):
            parts.append(named[set_key(token.text)])
        else:
            first = number(token)
            last = number(tokens.take(_SET_WORD)) if tokens.accept("-") else first
            step = number(tokens.take(_SET_WORD)) if tokens.accept("\\") else 1
            if last < first:
                raise tokens.error(f"the range {first}-{last} runs backwards", token.start)
            parts.append(np.arange(first - 1, last, step))
    return np.unique(np.concatenate(parts))


def read_heading(tokens: Tokens) -> tuple[str, bool, list[str]]:
    """Read `* NAME (OPTIONS) =`. Return the name, whether it is starred, and the options."""
    starred = tokens.accept("*")
    name, options = "" if tokens.peek() == "=" else tokens.take().text, list[str]()
    depth = 0
    while not (token := tokens.take()).means("=") or depth or options[-1:] == ["characters"]:
        if token.means(";"):
            raise tokens.error(f"expected '=' after {shorten(name)}", token.start)
        depth += token.means("(") - token.means(")")
        options.append(set_key(token.text))
    return name, starred, options


class Assumptions:
    """Gathers one matrix's sets. As in PAUP*, only the starred ones take effect."""

    def __init__(self, tokens: Tokens, data: Matrix, title: str) -> None:
        self.tokens, self.data, self.count = tokens, data, data.characters
        self.title = set_key(title)
        self.named = {set_key(label): np.array([i]) for i, label in data.labels.items()}
        self.charsets: dict[str, np.ndarray] = {}
        self.partitions: dict[str, dict[str, np.ndarray]] = {}
        self.user_types: dict[str, tuple[str, np.ndarray] | None] = {}
        self.default_type = Token("unord", False, 0)
        self.types: dict[int, Token] = {}
        self.weights = np.ones(self.count)
        self.excluded = self.eliminated = np.zeros(0, int)
        self.dormant: list[str] = []

    def read(self, command: str, link: str | None, is_latest: bool, is_only: bool) -> None:
        """Read one command, unless it belongs to another block of characters."""
        tokens = self.tokens
        if command == "eliminate":
            self.eliminated = self._set()
            return
        if command == "options":
            self._options()
            return
        name, starred, options = read_heading(tokens)
        if "characters" in options[:-2]:
            link = options[options.index("characters") + 2]
        is_ours = is_only or (is_latest if link is None else set_key(link) == self.title)
        vector = "vector" in options
        if command == "usertype":
            self.user_types[name.lower()] = None if "cstree" in options else self._step_matrix()
        elif not is_ours:
            return
        elif command == "charset":
            self.charsets[name] = self.named[set_key(name)] = self._set(vector)
        elif command in ("charpartition", "partition"):
            parts = self._counted_parts() if command == "partition" else self._groups(vector)
            partition = {label.text: members for label, members in parts}
            self.partitions = (
                {name: partition} | self.partitions
                if starred
                else self.partitions | {name: partition}
            )
        elif not starred:
            self.dormant.append(f"{command.upper()} {name}")
        elif command == "exset":
            self.excluded = self._set(vector)
        elif command == "typeset":
            self.types = {
                i: label for label, members in self._groups(vector) for i in members.tolist()
            }
        else:
            self.weights = np.ones(self.count)
            for label, members in self._groups(vector):
                self.weights[members] = self._number(label, finite=True)

    def _options(self) -> None:
        words = list(self.tokens.until_semicolon())
        for key, value in zip(words, words[2:], strict=False):
            if key.means("deftype"):
                self.default_type = value
            elif key.means("gapmode") or (key.means("polytcount") and value.means("maxsteps")):
                warn(f"{self.tokens.source}: the option {key.text}={value.text} is not applied")

    def _number(self, token: Token, finite: bool = False) -> float:
        try:
            value = float({".": "0", "i": "inf"}.get(token.text.lower(), token.text))
        except ValueError:
            value = math.nan
        if not value >= 0 or (finite and math.isinf(value)):
            raise self.tokens.error(
                f"{shorten(token.text)} is not a number of 0 or more", token.start
            )
        return value

    def _vector(self) -> list[Token]:
        values = list(self.tokens.until_semicolon())
        if len(values) != self.count:
            values = [token._replace(text=symbol) for token in values for symbol in token.text]
        if len(values) != self.count:
            raise self.tokens.error(f"a VECTOR needs a value for each of {self.count} characters")
        return values

    def _set(self, vector: bool = False) -> np.ndarray:
        if vector:
            return np.flatnonzero([token.text == "1" for token in self._vector()])
        parts = [read_set(self.tokens, self.count, self.named)]
        while self.tokens.accept(","):
            parts.append(read_set(self.tokens, self.count, self.named))
        return np.unique(np.concatenate(parts))

    def _groups(self, vector: bool) -> Iterator[tuple[Token, np.ndarray]]:
        if vector:
            values = self._vector()
            texts = np.array([token.text for token in values])
            for text, token in {token.text: token for token in values}.items():
                yield token, np.flatnonzero(texts == text)
            return
        while not self.tokens.accept(";"):
            label = self.tokens.take()
            self.tokens.expect(":", f"after {shorten(label.text)}")
            yield label, read_set(self.tokens, self.count, self.named)
            self.tokens.accept(",")

    def _counted_parts(self) -> Iterator[tuple[Token, np.ndarray]]:
        """MrBayes' form: `3: first, second, 10-20`."""
        tokens = self.tokens
        tokens.take()
        tokens.expect(":", "after the number of parts")
        while tokens.peek() not in ("", ";", ")"):
            start = tokens.position
            members = read_set(tokens, self.count, self.named)
            yield (
                Token("_".join(tokens.text[start : tokens.position].split()), False, start),
                members,
            )
            tokens.accept(",")

    def _step_matrix(self) -> tuple[str, np.ndarray]:
        first, *words = [*self.tokens.until_semicolon()] or [Token("", False, self.tokens.position)]
        size = whole_number(first.text) or 0
        symbols = "".join(word.text for word in words[: len(words) - size * size]).upper()
        if not size or len(words) <= size * size or len(symbols) != size:
            raise self.tokens.error(
                "a step matrix needs its size, that many symbols, and a cost for each pair",
                first.start,
            )
        costs = np.array([self._number(word) for word in words[-size * size :]])
        return symbols, costs.reshape(size, size)

    def _costs(self, character: int, kind: Token) -> np.ndarray:
        name, states = kind.text.lower(), states_of(self.data, character).upper()
        if name in _IRREVERSIBLE:
            used = max(int(observed_states(cells(self.data, [character]))[0]).bit_length(), 1)
            steps = _IRREVERSIBLE[name] * (np.arange(used) - np.arange(used)[:, None])
            return np.where(steps < 0, np.inf, steps)
        user_type = self.user_types.get(name)
        if user_type is None:
            raise self.tokens.error(
                f"character {character + 1} has type {shorten(kind.text)}; the supported types are "
                "unord, ord, irrev and USERTYPE step matrices",
                kind.start,
            )
        symbols, costs = user_type
        symbols = symbols.replace("U", "T") if states == "ACGT" else symbols
        shared = [i for i, state in enumerate(states) if state in symbols]
        rows = [symbols.index(states[i]) for i in shared]
        seen = {s for taxon in range(len(self.data.taxa)) for s in self.data.cell(taxon, character)}
        if lacking := sorted({s.upper() for s in seen} - set(symbols) - set("-?")):
            raise self.tokens.error(
                f"step matrix {shorten(kind.text)} lacks state {lacking[0]} of character "
                f"{character + 1}",
                kind.start,
            )
        matrix = np.full((max(shared, default=0) + 1,) * 2, np.inf)
        matrix[np.ix_(shared, shared)] = costs[np.ix_(rows, rows)]
        np.fill_diagonal(matrix, 0)
        return matrix

    def applied(self) -> Matrix:
        if self.dormant:
            warn(f"{self.tokens.source}: not starred, so not applied: {', '.join(self.dormant)}")
        types = self.types
        if not self.default_type.means("unord"):
            types = dict.fromkeys(range(self.count), self.default_type) | types
        data = dataclasses.replace(self.data, charsets=self.charsets, partitions=self.partitions)
        return data.assume(
            weights=self.weights,
            excluded=np.union1d(self.excluded, self.eliminated),
            ordered=[i for i, kind in types.items() if kind.text.lower() in ("ord", "ordered")],
            step_matrices={
                i: self._costs(i, kind)
                for i, kind in types.items()
                if kind.text.lower() not in ("ord", "ordered", "unord", "unordered")
            },
        )
