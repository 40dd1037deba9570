"""The commands of a TNT file that bear on its matrix: codes, costs, groups, names and weighting."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from jaxphylo.characters.matrix import Matrix, cells, observed_states, states_of
from jaxphylo.io.settings import Settings
from jaxphylo.io.tokens import Tokens, whole_number
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn

_COMMAND = re.compile(r"\s*+(\{|[A-Za-z]*+)((?:[^;']++|(?<!\w)'[^']*+'|')*+);?")
_NUMBER = r"\d*\.\d+|\d+(?:\.(?=\s+\d))?"
# TNT skips blanks, so "1 . 2" is the range 1.2.
_RANGE = r"(?:\d+\s*)?\.(?:\s*\d+)?|\d+"
_WORD = re.compile(rf"[/=]\s*(?:{_NUMBER})|\{{[^}}]*\}}|{_RANGE}|[A-Za-z_]\w*|\S")
_STATES = r"(\[[^\[\]]*\]|[^\s\[\]])"
_COST_RULE = re.compile(rf"\s*{_STATES}\s*([>/])\s*{_STATES}\s*(\d*\.\d+|\d+|[iI])")
_DEFINITION = re.compile(r"\s*=\s*(\d+)\s*(?:\(([^)]*)\))?([^=]*)")
_MARKS = {"+": ("ordered", 1), "-": ("ordered", 0), "[": ("excluded", 0), "]": ("excluded", 1)}
_MARKS |= {"(": ("sankoff", 1), ")": ("sankoff", 0)}
# The shortest spelling of each command that is read.
_NAMES = {"ccode": 2, "costs": 3, "smatrix": 2, "xgroup": 2, "cnames": 2, "piwe": 2, "procedure": 1}
_NAMES |= {"xread": 2, "taxcode": 4, "force": 2, "xpiwe": 2, "outgroup": 2, "constrain": 4}
_NAMES |= {"ancstates": 3, "xinact": 2}
_NOT_APPLIED = (
    "xread",
    "taxcode",
    "force",
    "xpiwe",
    "outgroup",
    "constrain",
    "ancstates",
    "xinact",
)
_DEFAULT_CONCAVITY = 3.0


class Commands:
    def __init__(self, tokens: Tokens, data: Matrix, settings: Settings) -> None:
        self.tokens, self.data, self.settings, count = tokens, data, settings, data.characters
        self.codes = {name: np.zeros(count) for name in ("ordered", "excluded", "sankoff")}
        self.codes["weights"] = np.ones(count)
        self.costs: dict[int, str] = {}  # each character's rules
        self.step_matrices: dict[str, str] = {}
        self.groups: dict[str, np.ndarray] = {}
        self.labels: dict[int, str] = {}
        self.state_labels: dict[int, list[str]] = {}
        self.concavity: float | None = None

    def _each(self, start: int, end: int) -> Iterator[tuple[str, str]]:
        for match in _COMMAND.finditer(self.tokens.text, start, end):
            self.tokens.position, word = match.start(1), match[1].lower()
            fitting = (
                n for n, least in _NAMES.items() if n.startswith(word) and len(word) >= least
            )
            name = next(fitting, word)
            if name == "procedure" and match[2].strip() in ("/", "-"):
                return
            yield name, match[2]

    def _warn(self, cause: str) -> None:
        warn(f"{self.tokens.source}, line {self.tokens.line()}: {cause}")

    def read_preamble(self, end: int) -> None:
        """Implied weighting must be turned on before the matrix is read."""
        for name, arguments in self._each(0, end):
            if name == "piwe" and self.settings.assumptions:
                self._piwe(arguments)
            elif name == "xpiwe":
                self._warn(f"the TNT command {name} is not applied")

    def read(self, start: int) -> None:
        for name, arguments in self._each(start, len(self.tokens.text)):
            if name in ("cnames", "{", "xgroup"):
                try:
                    (self._xgroup if name == "xgroup" else self._cnames)(arguments)
                except InputError as error:
                    warn(f"{error}; so this name is passed over")
            elif name in ("ccode", "costs", "smatrix", "piwe") and self.settings.assumptions:
                getattr(self, f"_{name}")(arguments)
            elif name in _NOT_APPLIED:
                self._warn(f"the TNT command {name} is not applied")

    def _scope(self, word: str) -> np.ndarray:
        """TNT counts from 0; "2.5" is a range, "." every character, and "{name}" a group."""
        count, word = self.data.characters, word.strip()
        if word.startswith("{"):
            names = word.strip("{}").lower().split()
            if unknown := [name for name in names if name not in self.groups]:
                raise self.tokens.error(f"no xgroup defines {listing(list(map(shorten, unknown)))}")
            return np.concatenate([np.zeros(0, int), *(self.groups[name] for name in names)])
        if named := [i for i, label in self.labels.items() if label == word]:
            return np.array(named)
        low, dot, high = "".join(word.split()).partition(".")
        first = whole_number(low or "0")
        last = whole_number(high or str(count - 1)) if dot else first
        if first is None or last is None or not first <= last < count:
            raise self.tokens.error(f"{shorten(word)} is not among characters 0 to {count - 1}")
        return np.arange(first, last + 1)

    def _scopes(self, text: str) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *map(self._scope, _WORD.findall(text))])

    def _ccode(self, arguments: str) -> None:
        active: dict[str, float] = {}
        for word in _WORD.findall(arguments):
            if word == "*":
                active = {}
            elif word in _MARKS:
                active.update([_MARKS[word]])
            elif word == "!":
                self._warn("ccode ! would restore this file's codes, so it changes nothing")
            elif word[0] == "/" and len(word) > 1:
                active["weights"] = float(word[1:])
            elif word[0] == "=" and len(word) > 1:
                if float(word[1:]):
                    self._warn(f"the extra steps of ccode {word} are not added to any score")
            elif word != "=":
                chosen = self._scope(word)
                for name, value in active.items():
                    self.codes[name][chosen] = value

    def _rules(self, text: str) -> str:
        if _COST_RULE.sub("", text).strip():
            raise self.tokens.error("a rule of costs must look like 0>1 2, 0/[12] 0.5 or 1>0 i")
        return text

    def _costs(self, arguments: str) -> None:
        scopes, equals, rules = arguments.partition("=")
        for character in self._scopes(scopes).tolist() if equals else ():
            self.costs[character] = f"{self.costs.get(character, '')} {self._rules(rules)}"

    def _smatrix(self, arguments: str) -> None:
        if found := _DEFINITION.fullmatch(arguments):
            names = (found[1], (found[2] or found[1]).strip().lower())
            self.step_matrices |= dict.fromkeys(names, self._rules(found[3]))
        elif found := re.fullmatch(r"(?s)\s*\+\s*(\w+)(.*)", arguments):
            if found[1].lower() not in self.step_matrices:
                raise self.tokens.error(f"no smatrix defines {shorten(found[1])}")
            rules = self.step_matrices[found[1].lower()]
            self.costs |= dict.fromkeys(self._scopes(found[2]).tolist(), rules)
        else:
            self._warn(f"smatrix {shorten(arguments.strip())} is not applied")

    def _xgroup(self, arguments: str) -> None:
        for number, name, scopes in _DEFINITION.findall(arguments):
            self.groups |= dict.fromkeys(
                (number, name.strip().lower() or number), self._scopes(scopes)
            )

    def _cnames(self, arguments: str) -> None:
        words = arguments.replace("{", " ", 1).split()
        if len(words) > 1 and words[0].isdigit():
            character = int(self._scope(words[0])[0])
            self.labels[character], self.state_labels[character] = words[1], words[2:]

    def _piwe(self, arguments: str) -> None:
        found = re.fullmatch(r"\s*(?:=\s*(\d*\.\d+|\d+\.?)?|(-))\s*", arguments)
        if found and (found[2] or self.settings.apply_commands):
            self.concavity = None if found[2] else float(found[1] or _DEFAULT_CONCAVITY)
        elif arguments.strip():
            remedy = (
                f"{option('--apply-commands')} applies it" if found else "only a concavity can be"
            )
            self._warn(f"piwe{arguments.rstrip()[:40]} is not applied; {remedy}")

    def _cost_matrix(self, character: int) -> np.ndarray:
        """It reaches the highest state that a taxon has or a rule names: paths may lead there."""
        states = states_of(self.data, character)
        size = int(observed_states(cells(self.data, [character]))[0]).bit_length()
        size = len(states) if states != self.data.symbols else max(size, 1)
        matrix = 1 - np.eye(len(states))
        for start, direction, finish, cost in _COST_RULE.findall(self.costs[character]):
            one, other = (
                [i for i, s in enumerate(states) if s in side.upper() or side == "?"]
                for side in (start, finish)
            )
            named = [i for i, s in enumerate(states) if s in (start + finish).upper()]
            size = max(size, max(named, default=0) + 1)
            matrix[np.ix_(one, other)] = value = np.inf if cost in "iI" else float(cost)
            if direction == "/":
                matrix[np.ix_(other, one)] = value
        np.fill_diagonal(matrix, 0)
        return matrix[:size, :size]

    def applied(self) -> Matrix:
        if idle := [str(i) for i in self.costs if not self.codes["sankoff"][i]]:
            warn(
                f"{self.tokens.source}: the costs of character {listing(idle)} (counting from 0) "
                "are not applied, as no 'ccode (' turns them on"
            )
        charsets = {name: members for name, members in self.groups.items() if not name.isdigit()}
        data = dataclasses.replace(
            self.data,
            labels=self.labels,
            state_labels=self.state_labels,
            charsets=charsets,
            concavity=self.concavity,
        )
        return data.assume(
            weights=self.codes["weights"],
            ordered=np.flatnonzero(self.codes["ordered"]),
            excluded=np.flatnonzero(self.codes["excluded"]),
            step_matrices={i: self._cost_matrix(i) for i in self.costs if self.codes["sankoff"][i]},
        )
