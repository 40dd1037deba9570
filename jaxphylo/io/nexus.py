"""The blocks of a NEXUS file that bear on a matrix."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxphylo.characters.join import join
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.nexus_characters import (
    FORMAT_KEYS,
    CharacterBlock,
    declared_types,
    read_characters,
    read_settings,
)
from jaxphylo.io.nexus_commands import PROGRAM_BLOCKS, Command, carry_out, full_name
from jaxphylo.io.nexus_lists import set_key
from jaxphylo.io.nexus_sets import SET_COMMANDS, Assumptions
from jaxphylo.io.settings import Settings, chosen_blocks, listed
from jaxphylo.io.source import read_blocks, read_text
from jaxphylo.io.tokens import LIST_WORD, Token, Tokens, whole_number
from jaxphylo.runtime.errors import (
    NoMatrixError,
    UnusedDatesWarning,
    listing,
    option,
    shorten,
    warn,
)

_LABEL_COMMANDS = ("charlabels", "statelabels", "charstatelabels")
_LABEL_WORD = re.compile(r"[^\s\[\],;/]+")
_PLAIN_STRETCH = re.compile(r"[^\[\];'\"]*+(?:(?<=[\w.])['\"][^\[\];'\"]*+)*+")
_MOST_EXECUTED = 8  # files that execute one another


def _skip_command(tokens: Tokens) -> None:
    while tokens.peek() and not tokens.accept(";"):
        end = _PLAIN_STRETCH.match(tokens.text, tokens.position).end()  # type: ignore[union-attr]
        if end > tokens.position:
            tokens.position = end
        else:
            tokens.take()


def block_commands(tokens: Tokens) -> Iterator[str]:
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
        self.commands: list[Command] = []
        self.dates_tips, self.calibrations = False, list[int]()  # BEAST's; the latter are lines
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
            if block.matrix_at is not None:
                self.blocks.append(block)
        elif name in ("data", "characters"):
            block = self._characters(start)
            if block.matrix_at is not None:
                self.blocks.append(block)
            elif self.blocks:  # labels for the matrix before
                self.blocks[-1].later += block.later
        elif name in ("sets", "assumptions", "codons", *PROGRAM_BLOCKS):
            link, is_program = None, name in PROGRAM_BLOCKS
            for command in block_commands(tokens):
                command = full_name(command) if is_program else command
                if command in SET_COMMANDS:
                    self.sets.append((command, tokens.position, link, len(self.blocks)))
                elif is_program:
                    self.commands.append(Command(command, tokens.position))
                elif command == "link":
                    link = _link(tokens, "characters")
                elif command == "calibrate":
                    self.calibrations.append(tokens.line())
        else:
            self.dates_tips |= name == "calibration"
            tokens.skip_block()

    def _characters(self, start: int) -> CharacterBlock:
        tokens, block = self.tokens, CharacterBlock(start, taxa=self.latest_taxa)
        for command in block_commands(tokens):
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


def _choose(blocks: list[CharacterBlock], settings: Settings, source: str) -> list[int]:
    titles = [block.title for block in blocks]
    if settings.block is not None:
        return chosen_blocks(settings.block, titles, source, "block")
    chosen = next((i for i, block in enumerate(blocks) if not block.is_continuous), 0)
    if len(blocks) > 1:
        warn(
            f"{source} has character blocks {listed(titles)}; reading block {chosen + 1}. "
            f"{option('--block')} chooses another, or joins several"
        )
    return [chosen]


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


def _read_block(survey: _Survey, index: int, settings: Settings) -> Matrix:
    tokens, chosen = survey.tokens, survey.blocks[index]
    data = read_characters(tokens, chosen, settings.datatype)
    for command, tokens.position in chosen.later:
        if command in _LABEL_COMMANDS:
            data = _with_labels(data, command, tokens)
    assumptions = Assumptions(tokens, data, chosen.title, settings)
    own = [(c, at, None, index + 1) for c, at in chosen.later if c in SET_COMMANDS]
    for command, tokens.position, link, before in (*own, *survey.sets):
        # A set without a LINK belongs to the latest matrix.
        assumptions.read(command, link, max(before, 1) == index + 1, len(survey.blocks) == 1)
    # So does a program's command.
    starts = [block.start for block in survey.blocks[1:]]
    commands = [c for c in survey.commands if sum(s < c.position for s in starts) == index]
    carry_out(assumptions, commands, settings.apply_commands)
    return assumptions.applied()


def _executed(survey: _Survey, settings: Settings, depth: int) -> Matrix:
    tokens = survey.tokens
    tokens.position = next(at for name, at in survey.commands if name == "execute")
    name = " ".join(word.text for word in tokens.until_semicolon(LIST_WORD))
    path = Path(tokens.source).parent / name
    if not path.is_file() or depth == _MOST_EXECUTED:
        cause = "leads to no matrix" if depth == _MOST_EXECUTED else "is not there"
        raise tokens.error(
            f"the file has no matrix, and execute names {shorten(name)}, which {cause}"
        )
    data = parse_nexus(read_text(read_blocks(path), str(path)), str(path), settings, depth + 1)
    assumptions = Assumptions(tokens, data, "", settings)
    for command, tokens.position, _, _ in survey.sets:
        assumptions.read(command, None, True, True)
    carry_out(assumptions, survey.commands, settings.apply_commands)
    return assumptions.applied()


def _warn_of_dates(survey: _Survey) -> None:
    source = survey.tokens.source
    if survey.dates_tips:
        warn(
            f"{source}: its CALIBRATION block dates tips, which takes effect only with "
            f"{option('--tip-dates')} {source}",
            UnusedDatesWarning,
        )
    if survey.calibrations:
        warn(
            f"{source}, line {listing(list(map(str, survey.calibrations)))}: calibrate is not "
            f"applied; give a clade's age with {option('--calibrate')}, and tips' with "
            f"{option('--tip-dates')}"
        )


def parse_nexus(text: str, source: str, settings: Settings, depth: int = 0) -> Matrix:
    survey = _Survey(Tokens(text, source))
    if not survey.blocks:
        if any(name == "execute" for name, _ in survey.commands):
            return _executed(survey, settings, depth)
        hint = f"; it defines sets, so give it as {option('--partition')}" * bool(survey.sets)
        raise NoMatrixError(f"{source} has no DATA or CHARACTERS block with a MATRIX{hint}")
    _warn_of_dates(survey)
    chosen = _choose(survey.blocks, settings, source)
    titles = [survey.blocks[index].title for index in chosen]
    names = [
        title if title and titles.count(title) == 1 else f"block{index + 1}"
        for index, title in zip(chosen, titles, strict=True)
    ]
    matrices = [_read_block(survey, index, settings) for index in chosen]
    return join(list(zip(names, matrices, strict=True)), source)


def last_matrix(tokens: Tokens) -> tuple[Matrix, list[tuple[Token, np.ndarray]]]:
    """Return the last matrix before the cursor, with no assumptions, and its declared types."""
    survey = _Survey(own := Tokens(tokens.text[: tokens.position], tokens.source))
    if not survey.blocks:
        raise tokens.error("the block of characters has no MATRIX")
    data = read_characters(own, survey.blocks[-1], None)
    return data, declared_types(own, survey.blocks[-1], data.characters)


def sets_from_nexus(text: str, source: str, data: Matrix) -> tuple[Assumptions, str | None]:
    """Return a partition file's sets, and the name of the partition to use, if it has any."""
    survey = _Survey(tokens := Tokens(text, source))
    sets = Assumptions(tokens, data, "", Settings(apply_commands=True))
    for command, tokens.position, _, _ in survey.sets:
        if command in ("charset", "charpartition", "partition", "codonposset"):
            sets.read_strictly(command, None, True, True)
        else:
            warn(f"{source}: only sets and partitions are taken from it, not its {command.upper()}")
    if not sets.partitions:
        return sets, None
    carry_out(sets, [c for c in survey.commands if c.name == "set"], True)
    name = sets.data.partition if sets.data is not data else None
    if name not in sets.partitions:
        name = next(iter(sets.part_models or sets.partitions))
        if len(sets.partitions) > 1:
            warn(f"{source} has partitions {', '.join(sets.partitions)}; using {name}")
    return sets, name
