"""The blocks of a NEXUS file that bear on a matrix."""

import dataclasses
import re
from collections.abc import Iterator

from jaxphylo.characters.matrix import Matrix
from jaxphylo.errors import InputError, listing, shorten, warn
from jaxphylo.io.nexus_characters import (
    FORMAT_KEYS,
    CharacterBlock,
    read_characters,
    read_settings,
)
from jaxphylo.io.nexus_sets import SET_COMMANDS, Assumptions, set_key
from jaxphylo.io.tokens import LIST_WORD, Token, Tokens, whole_number

_LABEL_COMMANDS = ("charlabels", "statelabels", "charstatelabels")
_LABEL_WORD = re.compile(r"[^\s\[\],;/]+")
_PLAIN_STRETCH = re.compile(r"[^\[\];'\"]*+(?:(?<=[\w.])['\"][^\[\];'\"]*+)*+")
_PROGRAM_BLOCKS = ("mrbayes", "paup")
_PROGRAM_SETTINGS = (
    *("ctype", "exclude", "delete", "weights", "outgroup", "constraint", "constraints"),
    *("lset", "prset", "pset", "assume"),
)


class NoMatrixError(InputError):
    """The file is readable, but holds no characters."""


def _skip_command(tokens: Tokens) -> None:
    while tokens.peek() and not tokens.accept(";"):
        end = _PLAIN_STRETCH.match(tokens.text, tokens.position).end()  # type: ignore[union-attr]
        if end > tokens.position:
            tokens.position = end
        else:
            tokens.take()


def _commands(tokens: Tokens) -> Iterator[str]:
    """Yield the name of each command of a block; what the caller leaves unread is skipped."""
    while tokens.peek():
        token = tokens.take()
        if token.means("begin"):  # the last block lacked its END
            tokens.position = token.start
            return
        if token.means("end", "endblock"):
            tokens.accept(";")
            return
        if not token.means(";"):
            start = tokens.position
            yield token.text.lower()
            if tokens.position == start:
                _skip_command(tokens)


def _link(tokens: Tokens, target: str) -> str | None:
    words = list(tokens.until_semicolon())
    return next((b.text for a, b in zip(words, words[2:], strict=False) if a.means(target)), None)


class _Survey:
    """One pass over the file, which notes where things are."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.taxa: dict[str, list[str]] = {}
        self.latest_taxa: list[str] = []
        self.blocks: list[CharacterBlock] = []
        # Each set command, its position, its LINK, and the number of matrices before it.
        self.sets: list[tuple[str, int, str | None, int]] = []
        self.unapplied: list[str] = []
        while tokens.peek():
            if (begin := tokens.take()).means("begin"):
                name = tokens.take().text.lower()
                tokens.accept(";")
                self._block(name, begin.start)

    def _block(self, name: str, start: int) -> None:
        tokens = self.tokens
        if name == "taxa":
            block = self._characters(start)
            self.latest_taxa = self.taxa[set_key(block.title)] = block.taxa
        elif name in ("data", "characters"):
            block = self._characters(start)
            if block.matrix_at is not None:
                self.blocks.append(block)
            elif self.blocks:  # labels for the matrix before
                self.blocks[-1].later += block.later
        elif name in ("sets", "assumptions", *_PROGRAM_BLOCKS):
            link = None
            for command in _commands(tokens):
                if command == "link":
                    link = _link(tokens, "characters")
                elif command in SET_COMMANDS:
                    self.sets.append((command, tokens.position, link, len(self.blocks)))
                elif command in _PROGRAM_SETTINGS:
                    self.unapplied.append(command)
        else:
            tokens.skip_block()

    def _characters(self, start: int) -> CharacterBlock:
        tokens, block = self.tokens, CharacterBlock(start, taxa=self.latest_taxa)
        for command in _commands(tokens):
            if command == "title":
                block.title = " ".join(word.text for word in tokens.until_semicolon(LIST_WORD))
            elif command == "link":
                block.taxa = self.taxa.get(set_key(_link(tokens, "taxa") or ""), block.taxa)
            elif command == "dimensions":
                block.dimensions |= read_settings(tokens, ("ntax", "nchar", "newtaxa"))
            elif command == "format":
                block.format |= read_settings(tokens, FORMAT_KEYS)
            elif command == "taxlabels":
                words = tokens.until_semicolon(LIST_WORD)
                block.taxa = [word.text for word in words if not word.means(",")]
            elif command == "matrix":
                block.matrix_at = tokens.position
            elif command in (*_LABEL_COMMANDS, *SET_COMMANDS):
                block.later.append((command, tokens.position))
        return block


def _choose(blocks: list[CharacterBlock], wanted: int | str | None, source: str) -> int:
    if not blocks:
        raise NoMatrixError(f"{source} has no DATA or CHARACTERS block with a MATRIX")
    names = [f"{i} ({block.title or 'untitled'})" for i, block in enumerate(blocks, 1)]
    if wanted is None:
        chosen = next((i for i, block in enumerate(blocks) if not block.is_continuous), 0)
        if len(blocks) > 1:
            warn(
                f"{source} has character blocks {listing(names)}; reading block {chosen + 1}. "
                "Choose another with --block"
            )
        return chosen
    for i, block in enumerate(blocks):
        if set_key(str(wanted)) in (str(i + 1), set_key(block.title)):
            return i
    raise InputError(f"{source} has no block {shorten(str(wanted))}; it has {listing(names)}")


def _with_labels(data: Matrix, command: str, tokens: Tokens) -> Matrix:
    words = list(tokens.until_semicolon(_LABEL_WORD))
    if command == "charlabels":
        if len(words) <= data.characters:
            return dataclasses.replace(data, labels={i: word.text for i, word in enumerate(words)})
        # Unquoted labels of several words are told apart by their lines.
        lines: dict[int, list[str]] = {}
        for word in words:
            lines.setdefault(tokens.line(word.start), []).append(word.text)
        if len(lines) == data.characters:
            return dataclasses.replace(data, labels=dict(enumerate(map(" ".join, lines.values()))))
        warn(f"{data.source}: CHARLABELS has more labels than characters, and is passed over")
        return data
    labels, state_labels = dict(data.labels), dict(data.state_labels)
    entries: list[list[Token]] = [[]]
    for word in words:
        if word.means(","):
            entries.append([])
        else:
            entries[-1].append(word)
    for number, *rest in filter(None, entries):
        character = (whole_number(number.text) or 0) - 1
        if not 0 <= character < data.characters:
            continue  # an unquoted comma within a label
        if command == "charstatelabels":
            slash = next((i for i, word in enumerate(rest) if word.means("/")), len(rest))
            labels[character] = " ".join(word.text for word in rest[:slash])
            rest = rest[slash + 1 :]
        if rest:
            state_labels[character] = [word.text for word in rest]
    return dataclasses.replace(data, labels=labels, state_labels=state_labels)


def parse_nexus(text: str, source: str, datatype: str | None, block: int | str | None) -> Matrix:
    tokens = Tokens(text, source)
    survey = _Survey(tokens)
    index = _choose(survey.blocks, block, source)
    chosen = survey.blocks[index]
    data = read_characters(tokens, chosen, datatype)
    for command, tokens.position in chosen.later:
        if command in _LABEL_COMMANDS:
            data = _with_labels(data, command, tokens)
    assumptions = Assumptions(tokens, data, chosen.title)
    own = [(c, at, None, index + 1) for c, at in chosen.later if c in SET_COMMANDS]
    for command, tokens.position, link, before in (*own, *survey.sets):
        # A set without a LINK belongs to the latest matrix.
        assumptions.read(command, link, max(before, 1) == index + 1, len(survey.blocks) == 1)
    if survey.unapplied:
        commands = ", ".join(dict.fromkeys(survey.unapplied))
        warn(f"{source}: commands for MrBayes or PAUP* are not applied: {commands}")
    return assumptions.applied()
