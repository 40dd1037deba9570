"""Following a file's commands to the analyses that they ask for. Nothing here starts any work."""

import contextlib
import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxphylo.io.nexus import block_commands, last_matrix
from jaxphylo.io.nexus_commands import CHANGING_THE_MATRIX, apply_command, put_in_force
from jaxphylo.io.nexus_lists import read_set, set_key
from jaxphylo.io.nexus_sets import Assumptions
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import PathLike, read_blocks, read_text, source_name
from jaxphylo.io.tokens import LIST_WORD, Token, Tokens
from jaxphylo.models.distributions import age_prior
from jaxphylo.mrbayes import options
from jaxphylo.mrbayes.options import WORD, Value, in_full, read_options
from jaxphylo.mrbayes.state import Analysis, Constraint, State
from jaxphylo.runtime.errors import InputError, listing, shorten

_MOST_NESTED = 8
_DEFINITIONS = ("charset", "taxset", "partition")
# They print or store something, or define what only an unsupported model would use.
_WITHOUT_EFFECT = """about acknowledgments charstat citations comparetree compareref databreaks
disclaimer help log manual pairs plot report showbeagle showmatrix showmcmctrees showmodel showmoves
showparams showusertrees speciespartition ssp startvals sump sumss taxastat version""".split()  # noqa: SIM905
_FREEZING = re.compile(r"(?i)\$\s*prob\w*\s*=\s*0+\.?0*(?![\d.])")


class _QuitError(Exception):
    pass


class _Reader:
    tokens: Tokens

    def __init__(self) -> None:
        self.sets: Assumptions | None = None
        self.state, self.analyses, self.passed_over = State({}, []), list[Analysis](), list[str]()
        self.types: dict[str, np.ndarray] = {}
        self.folder, self.depth, self.numbers = "", 0, itertools.count(1)
        self.commands: dict[str, Callable[[str], None]] = {
            **dict.fromkeys(_WITHOUT_EFFECT, self.passed_over.append),
            **dict.fromkeys((*_DEFINITIONS, *CHANGING_THE_MATRIX[:3]), self._change_matrix),
            **dict.fromkeys(("delete", "restore"), self._change_matrix),
            **dict.fromkeys(("lset", "prset"), self._set_model),
            **dict.fromkeys(("link", "unlink"), self._link),
            **dict.fromkeys(("mcmc", "mcmcp"), self._mcmc),
            "calibrate": self._calibrate,
            "constraint": self._constraint,
            "execute": self._execute,
            "outgroup": self._outgroup,
            "propset": self._propset,
            "quit": self._quit,
            "set": self._set,
            "ss": self._stepping_stones,
            "sumt": self._sumt,
        }

    def read(self, path: PathLike) -> None:
        source = source_name(path)
        self.tokens = tokens = Tokens(read_text(read_blocks(path), source), source)
        if not re.search(r"(?i)\bbegin\s+\w+\s*[;\[\n]", tokens.text):
            if not self.depth:
                raise InputError(f"{source} is no NEXUS file; `jaxphylo mcmc` takes other formats")
            if tokens.peek() == "#":
                tokens.take()
            for command in block_commands(tokens):  # as if they stood where it is executed
                self._carry_out(command)
        while tokens.peek():
            if not tokens.take().means("begin"):
                continue
            block = tokens.take().text.lower()
            tokens.accept(";")
            if block == "mrbayes":
                for command in block_commands(tokens):
                    self._carry_out(command)
            elif block in ("data", "characters"):
                if "matrix" in list(block_commands(tokens)):
                    self._new_matrix()
            else:
                self.passed_over += [f"the {block} block"] * (block != "taxa")
                tokens.skip_block()

    def _carry_out(self, command: str) -> None:
        tokens = self.tokens
        try:
            name = in_full(command, self.commands)
        except InputError as error:
            cause = error if "could be" in str(error) else f"{shorten(command)} is unknown"
            raise tokens.error(f"the command {cause}") from None
        if self.sets:
            self.sets.tokens = tokens
        elif name not in ("execute", "set", "quit", "mcmcp", *_WITHOUT_EFFECT):
            raise tokens.error(f"{name} needs a matrix, and none has been read yet")
        self.commands[name](name)

    def _here(self, option: str, name: str = "") -> Value:
        return Value(option, name, "", (), self.tokens.source, self.tokens.line())

    @property
    def _sets(self) -> Assumptions:
        assert self.sets is not None
        return self.sets

    def _new_matrix(self) -> None:
        data, types = last_matrix(self.tokens)
        if self.sets:
            self.state.notes.append("each matrix replaces the one before it, as in MrBayes")
        self.sets = Assumptions(self.tokens, data, "", Settings(apply_commands=True))
        self.types = {f"{t.text.lower()}{i}": members for i, (t, members) in enumerate(types, 1)}
        self.state = State({}, [], chain=self.state.chain, notes=self.state.notes)
        self._divide(self.types)
        for kind, _ in types:
            if kind.means("restriction", "continuous"):
                line = self.tokens.line(kind.start)
                value = self._here("datatype", kind.text)._replace(line=line)
                self.state.lacks(f"MrBayes' model for {kind.text.lower()} data", value)

    def _divide(self, parts: dict[str, np.ndarray]) -> None:
        state = self.state
        if lost := sorted({option for own in state.settings for option in own} | set(state.links)):
            state.notes.append(f"as in MrBayes, `set partition` undid {listing(lost)}")
        state.parts, state.settings, state.links = parts, [{} for _ in parts], {}

    def _change_matrix(self, name: str) -> None:
        if name in _DEFINITIONS:
            self._sets.read_strictly(name, None, True, True)
        else:
            apply_command(self._sets, name)
        if self.tokens.text[self.tokens.position - 1] != ";":
            self.tokens.expect(";", f"at the end of {name}")

    def _parts(self, value: Value) -> list[int]:
        count = len(self.state.parts)
        if [text.lower() for text in value.arguments] == ["all"]:
            return list(range(count))
        try:
            parts = read_set(Tokens(" ".join(value.arguments), ""), count, {}).tolist()
        except InputError:
            parts = []
        if value.name or not parts:
            raise value.error(f"write (all), or parts from 1 to {count} such as (1,2)")
        return parts

    def _set_model(self, name: str) -> None:
        parts = list(range(len(self.state.parts)))
        for value in read_options(self.tokens, options.LSET if name == "lset" else options.PRSET):
            if value.option == "applyto":
                parts = self._parts(value)
                continue
            is_shared_out = value.option == "ratepr" and len(value.arguments) > 1
            if is_shared_out:
                value.positive(1, len(parts))
            for i, part in enumerate(parts):
                own = value._replace(arguments=value.arguments[i : i + 1])
                if not self._is_passed_over(value, part):
                    self.state.settings[part][value.option] = own if is_shared_out else value

    def _is_passed_over(self, value: Value, part: int) -> bool:
        first = list(self.state.parts.values())[part][:1]
        kinds = (kind for kind, members in self.types.items() if np.isin(first, members).any())
        if value.option != "rates" or value.name not in ("propinv", "invgamma", "adgamma"):
            return False
        if is_standard := next(kinds, "").startswith("standard"):
            self.state.notes.append(
                f"as in MrBayes, rates={value.name} skips morphology, in part {part + 1}"
            )
        return is_standard

    def _link(self, name: str) -> None:
        for value in read_options(self.tokens, options.LINK):
            together, own = next(self.numbers), self.state.links.setdefault(value.option, {})
            for part in self._parts(value):
                said = value._replace(option=f"{name} {value.option}")
                own[part] = said, together if name == "link" else next(self.numbers)

    def _set(self, _: str) -> None:
        for value in read_options(self.tokens, options.SET):
            if value.option == "partition":
                if not self.sets:
                    raise value.error("no matrix has been read yet")
                put_in_force(self.sets, Token(value.name, False, self.tokens.position))
                self._divide(self.sets.partitions.get(self.sets.data.partition or "", self.types))
            elif value.option == "dir":
                self.folder = value.name
            else:
                self.state.chain[value.option] = value

    def _taxa(self, words: list[Token]) -> list[str]:
        taxa, tokens = self._sets.data.taxa, self.tokens
        named = self._sets.taxsets | {set_key(name): np.array([i]) for i, name in enumerate(taxa)}
        if not words:
            raise tokens.error("the list of taxa is empty")
        text = " ".join(
            "'" + w.text.replace("'", "''") + "'" if w.quoted else w.text for w in words
        )
        own = Tokens(text.replace(" , ", " "), tokens.source, tokens.line(words[0].start))
        return [taxa[tip] for tip in read_set(own, len(taxa), named, "taxon")]

    def _outgroup(self, _: str) -> None:
        if len(names := self._taxa(list(self.tokens.until_semicolon(WORD)))) != 1:
            raise self.tokens.error("the outgroup is one taxon")
        self.state.outgroup = names[0]

    def _constraint(self, _: str) -> None:
        tokens = self.tokens
        name, kind = tokens.take(WORD).text, "hard"
        while not (word := tokens.take(WORD)).means("="):
            if not re.fullmatch(r"[-.\d]+", word.text):  # older versions wanted a probability here
                try:
                    kind = in_full(word.text, ("hard", "negative", "partial"))
                except InputError as error:
                    raise tokens.error(f"constraint {name}: {error}") from None
        words = list(tokens.until_semicolon(WORD))
        colon = next((i for i, word in enumerate(words) if word.means(":")), None)
        if (colon is None) == (kind == "partial"):
            raise tokens.error("a partial constraint, and no other, has two lists parted by ':'")
        inside = self._taxa(words[:colon])
        others = [taxon for taxon in self._sets.data.taxa if taxon not in inside]
        outside = others if colon is None else self._taxa(words[colon + 1 :])
        if set(inside) & set(outside):
            raise tokens.error(f"the two lists of constraint {name} overlap")
        self.state.constraints[set_key(name)] = Constraint(kind, inside, outside)

    def _calibrate(self, _: str) -> None:
        known = {"root", *self.state.constraints, *map(set_key, self._sets.data.taxa)}
        for key, words in options.assignments(self.tokens):
            choices = f"unconstrained {options.AGE_PRIORS}"
            value = options.value_of(key.text, choices, words, self.tokens)
            if set_key(key.text) not in known:
                raise value.error("that is neither a taxon nor a constraint")
            self.state.calibrations.pop(set_key(key.text), None)
            if value.name != "unconstrained":
                value.checked(age_prior)
                self.state.calibrations[set_key(key.text)] = value

    def _propset(self, name: str) -> None:
        place, words = self._here(name), self.tokens.until_semicolon(LIST_WORD)
        if _FREEZING.search(text := " ".join(word.text for word in words)):
            feature = "turning moves off, which can hold a parameter fixed; remove the command"
            self.state.lacks(feature, place._replace(name=shorten(text)))
        self.passed_over.append(name)

    def _execute(self, _: str) -> None:
        tokens = self.tokens
        name = " ".join(word.text for word in tokens.until_semicolon(LIST_WORD))
        places = [home / self.folder / name for home in (Path(tokens.source).parent, Path())]
        if not (path := next((path for path in places if path.is_file()), None)):
            raise tokens.error(f"execute names {shorten(name)}, which is not there")
        if self.depth == _MOST_NESTED:
            raise tokens.error(f"files execute one another more than {_MOST_NESTED} deep")
        self.depth += 1
        self.read(path)
        self.tokens, self.depth = tokens, self.depth - 1

    def _mcmc(self, name: str) -> None:
        line = self.tokens.line()
        self.state.chain |= {v.option: v for v in read_options(self.tokens, options.MCMC)}
        if name == "mcmc":
            self.note_analysis(line)

    def note_analysis(self, line: int) -> None:
        data, whole = self._sets.applied(), self._sets.data
        self.analyses.append(Analysis(data, whole, self.state, self.tokens.source, line))

    def _sumt(self, name: str) -> None:
        values = {value.option: value for value in read_options(self.tokens, options.SUMT)}
        if self.analyses:
            self.analyses[-1].summaries.append((values, set(self._sets.deleted)))
        else:
            self.passed_over.append(f"{name} of line {self.tokens.line()}")

    def _stepping_stones(self, _: str) -> None:
        raise self.tokens.error("ss is not supported here; `jaxphylo evidence` does that")

    def _quit(self, _: str) -> None:
        raise _QuitError


def read_analyses(path: PathLike) -> list[Analysis]:
    reader = _Reader()
    with contextlib.suppress(_QuitError):
        reader.read(path)
    if not reader.sets:
        raise InputError(f"{source_name(path)} has no matrix, and executes no file that has one")
    if not reader.analyses:
        reader.state.notes.append("there is no mcmc command, so the model is run as it stands")
        reader.note_analysis(reader.tokens.line(len(reader.tokens.text.rstrip())))
    if passed_over := list(dict.fromkeys(reader.passed_over)):
        reader.analyses[0].state.notes.append(f"passed over: {listing(passed_over, 30)}")
    return reader.analyses
