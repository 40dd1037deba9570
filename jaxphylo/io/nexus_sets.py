"""Sets of characters in NEXUS, and the weights, types and exclusions that are built on them."""

import dataclasses
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath

import numpy as np

from jaxphylo.characters.matrix import Matrix, cells, observed_states, states_of
from jaxphylo.io.nexus_lists import read_set, set_key
from jaxphylo.io.settings import Settings
from jaxphylo.io.tokens import Token, Tokens, whole_number
from jaxphylo.models.dialects import names_a_model
from jaxphylo.models.terms import BRACES
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn

SET_COMMANDS = (
    *("charset", "charpartition", "partition", "typeset", "wtset", "exset", "usertype"),
    *("options", "eliminate", "codonposset", "taxset"),
)
_DEFINITIONS = ("charset", "charpartition", "partition", "usertype", "codonposset", "taxset")
_PLAIN_TYPES = ("ord", "ordered", "unord", "unordered")
# IQ-TREE may put an alignment's file and a data type before a set's sites.
_SET_PREFIX = re.compile(
    r"(?i)(?:([^\s:;]+)\s*:)?\s*(?:(DNA|NT|AA|BIN|MORPH|CODON\d*)\s*,)?\s*(\*)?"
)
_GROUP_LABEL = re.compile(r"(?:[^\s\[\]{},;:]|" + BRACES + r"|[ \t]+(?=[+{])|(?<=\+)[ \t]+)+")
DATA_TYPE = re.compile(
    r"(?i)DNAX?|RNA|NT|NUCLEOTIDES?|AA|PROT(EIN)?|BIN(X|ARY)?|MULTI(X|STATE)?|MORPH(OLOGY)?|STANDARD"
    r"|CODON(?P<code>\d*)"
)
_IRREVERSIBLE = {"irrev": 1, "irrev.up": 1, "irrev.down": -1}


def with_codons(
    codes: Mapping[int, np.ndarray], datatype: str, members: np.ndarray
) -> Mapping[int, np.ndarray]:
    """Add these characters to a matrix's `genetic_codes`, if their type is such as CODON5."""
    found = DATA_TYPE.fullmatch(datatype)
    if not found or found["code"] is None:
        return codes
    code = int(found["code"] or 1)
    others = {own: np.setdiff1d(sites, members) for own, sites in codes.items() if own != code}
    return others | {code: np.union1d(codes.get(code, members), members)}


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

    def __init__(self, tokens: Tokens, data: Matrix, title: str, settings: Settings) -> None:
        self.tokens, self.data, self.count = tokens, data, data.characters
        self.title, self.settings = set_key(title), settings
        self.named = {set_key(label): np.array([i]) for i, label in data.labels.items()}
        self.named |= {set_key(name): members for name, members in data.charsets.items()}
        self.charsets: dict[str, np.ndarray] = {}
        self.partitions: dict[str, dict[str, np.ndarray]] = {}
        self.part_models: dict[str, dict[str, str]] = {}
        self.genetic_codes = data.genetic_codes
        self.taxsets: dict[str, np.ndarray] = {}
        self.deleted: set[str] = set()
        self.user_types: dict[str, tuple[str, np.ndarray] | None] = {}
        self.default_type = Token("unord", False, 0)
        self.types = dict.fromkeys(np.flatnonzero(data.ordered).tolist(), Token("ord", False, 0))
        self.weights = data.weights.copy()
        self.excluded, self.eliminated = np.flatnonzero(data.excluded), np.zeros(0, int)
        self.dormant: list[str] = []

    def read(self, command: str, link: str | None, is_latest: bool, is_only: bool) -> None:
        """Read one command. If it is broken, that is an error only where it would take effect."""
        tokens = self.tokens
        in_force = command == "eliminate" or (tokens.peek() == "*" and command not in _DEFINITIONS)
        if (in_force or command == "options") and not self.settings.assumptions:
            return
        try:
            self.read_strictly(command, link, is_latest, is_only)
        except InputError as error:
            if in_force:
                raise InputError(
                    f"{error}; {option('--ignore-assumptions')} reads the rest"
                ) from None
            warn(f"{error}; so this {command.upper()} is passed over")

    def read_strictly(self, command: str, link: str | None, is_latest: bool, is_only: bool) -> None:
        tokens = self.tokens
        if command == "eliminate":
            self.eliminated = self.read_set()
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
        elif command == "taxset":
            taxa = {set_key(taxon): np.array([i]) for i, taxon in enumerate(self.data.taxa)}
            if self.settings.apply_commands:
                members = read_set(tokens, len(taxa), self.taxsets | taxa, "taxon")
                self.taxsets[set_key(name)] = members
        elif command == "charset":
            members = self.read_set(True) if vector else self._prefixed_set()
            self.charsets[name] = self.named[set_key(name)] = members
        elif command == "codonposset":
            for label, members in self.read_groups(vector):
                key = "noncoding" if label.means("n") else f"pos{label.text}"
                self.named[key] = members
                if key in ("pos1", "pos2", "pos3"):
                    self.charsets.setdefault(key, members)
        elif command in ("charpartition", "partition"):
            counted = command == "partition"
            parts = self._counted_parts() if counted else self._labelled_parts(name, vector)
            partition = {name: dict(parts)}
            self.partitions = (
                partition | self.partitions if starred else self.partitions | partition
            )
        elif not starred:
            self.dormant.append(f"{command.upper()} {name}")
        elif command == "exset":
            self.excluded = self.read_set(vector)
        elif command == "typeset":
            self.types = {
                i: label for label, members in self.read_groups(vector) for i in members.tolist()
            }
        else:
            self.weights = np.ones(self.count)
            for label, members in self.read_groups(vector):
                self.weights[members] = self.number(label, finite=True)

    def _options(self) -> None:
        words = list(self.tokens.until_semicolon())
        for key, value in zip(words, words[2:], strict=False):
            if key.means("deftype"):
                self.default_type = value
            elif key.means("gapmode") or (key.means("polytcount") and value.means("maxsteps")):
                warn(f"{self.tokens.source}: the option {key.text}={value.text} is not applied")

    def number(self, token: Token, finite: bool = False) -> float:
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

    def read_set(self, vector: bool = False, count: int = 0) -> np.ndarray:
        if vector:
            return np.flatnonzero([token.text == "1" for token in self._vector()])
        parts = [read_set(self.tokens, count or self.count, self.named)]
        while self.tokens.accept(","):
            parts.append(read_set(self.tokens, count or self.count, self.named))
        return np.unique(np.concatenate(parts))

    def read_groups(self, vector: bool) -> Iterator[tuple[Token, np.ndarray]]:
        if vector:
            values = self._vector()
            texts = np.array([token.text for token in values])
            for text, token in {token.text: token for token in values}.items():
                yield token, np.flatnonzero(texts == text)
            return
        for label, _, members in self._entries():
            yield label, members

    def _entries(self) -> Iterator[tuple[Token, str, np.ndarray]]:
        """Yield the label, the list's own text and the members of each `LABEL: LIST`."""
        tokens, rest = self.tokens, np.arange(self.count)
        while not tokens.accept(";"):
            label = tokens.take(_GROUP_LABEL)
            tokens.expect(":", f"after {shorten(label.text)}")
            start = tokens.position
            members = read_set(tokens, self.count, {"remainder": rest} | self.named)
            yield label, tokens.text[start : tokens.position].strip(), members
            if tokens.accept("{"):
                tokens.take()
                tokens.expect("}", "after a part's rate")
                warn(f"{tokens.source}, line {tokens.line()}: rates in braces are not applied")
            rest = np.setdiff1d(rest, members)
            tokens.accept(",")

    def _prefixed_set(self) -> np.ndarray:
        tokens = self.tokens
        tokens.peek()
        prefix = _SET_PREFIX.match(tokens.text, tokens.position)
        assert prefix is not None
        within = np.arange(self.count)
        if prefix[1] and PurePath(prefix[1]).name != PurePath(self.data.source).name:
            if (stem := PurePath(prefix[1]).stem) not in self.data.charsets:
                raise tokens.error(f"{shorten(prefix[1])} is not among the files of the data")
            within = self.data.charsets[stem]
        tokens.position = prefix.end()
        members = within if prefix[3] else within[self.read_set(count=len(within))]
        self.genetic_codes = with_codons(self.genetic_codes, prefix[2] or "", members)
        return members

    def _are_models(self, labels: list[str], lists: list[str]) -> bool:
        """Whether a partition's labels are models, as for IQ-TREE, or names, as in plain NEXUS.

        A gene may be called as a model is, as "rev" and "TIM" are, so one label decides nothing.
        """
        known = [own for own in labels if names_a_model(own) or os.path.isfile(own.split("+")[0])]
        others = [own for own in labels if own not in known and not DATA_TYPE.fullmatch(own)]
        are_sets = all(set_key(text.strip("'")) in self.named for text in lists)
        is_modified = any(re.search("[{+]", label) for label in known)
        if is_modified or (known and len(known) >= len(others) and (are_sets or not others)):
            return True
        if any(re.search(r"(?i)\{|\+[FGIR]\d*\b", label) for label in others):
            return True
        if others and (known or (are_sets and self.tokens.source != self.data.source)):
            warn(
                f"{self.tokens.source}: the labels {listing(list(map(shorten, labels)), 4)} are "
                "taken for the parts' names, and not for models"
            )
        return False

    def _labelled_parts(self, name: str, vector: bool) -> Iterator[tuple[str, np.ndarray]]:
        """Where labels are models, or several parts share one, the parts' sets name them."""
        if vector:
            yield from ((label.text, members) for label, members in self.read_groups(True))
            return
        entries = list(self._entries())
        labels, lists = [label.text for label, _, _ in entries], [text for _, text, _ in entries]
        are_models = self._are_models(labels, lists)
        are_names = not are_models and len(set(labels)) == len(labels)
        self.part_models.pop(name, None)
        for label, (_, text, members) in zip(labels, entries, strict=True):
            part = label if are_names else "_".join(text.strip("'").split())
            if are_models and not DATA_TYPE.fullmatch(label):
                self.part_models.setdefault(name, {})[part] = "".join(label.split())
            yield part, members

    def _counted_parts(self) -> Iterator[tuple[str, np.ndarray]]:
        """MrBayes' form: `3: first, second, 10-20`."""
        tokens = self.tokens
        tokens.take()
        tokens.expect(":", "after the number of parts")
        while tokens.peek() not in ("", ";", ")", "{"):
            start = tokens.position
            members = read_set(tokens, self.count, self.named)
            yield "_".join(tokens.text[start : tokens.position].split()), members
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
        costs = np.array([self.number(word) for word in words[-size * size :]])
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
        step_matrices, unusable = dict(self.data.step_matrices), dict(self.data.unusable)
        for character, kind in types.items():
            try:
                if kind.text.lower() not in _PLAIN_TYPES and character not in unusable:
                    step_matrices[character] = self._costs(character, kind)
            except InputError as error:
                unusable[character] = f"{error} ({option('--ignore-assumptions')} drops all types)"
        if self.part_models and not self.settings.apply_commands:
            warn(
                f"{self.tokens.source}: the models that label partition "
                f"{listing(list(self.part_models))} are not applied; "
                f"{option('--apply-commands')} applies them"
            )
        data = dataclasses.replace(
            self.data,
            charsets={**self.data.charsets, **self.charsets},
            partitions={**self.data.partitions, **self.partitions},
            part_models=self.part_models if self.settings.apply_commands else {},
            unusable=unusable,
            genetic_codes=self.genetic_codes,
        ).assume(
            weights=self.weights,
            excluded=np.union1d(self.excluded, self.eliminated),
            ordered=[i for i, kind in types.items() if kind.text.lower() in _PLAIN_TYPES[:2]],
            step_matrices=step_matrices,
        )
        return data.without(self.deleted) if self.deleted else data
