"""TNT's xread matrices, with the ccode, cnames and costs commands that follow them."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from jaxphylo.characters.alphabets import DNA, KINDS, PROTEIN, STANDARD
from jaxphylo.characters.matrix import Matrix, cells, observed_states, states_of
from jaxphylo.errors import shorten, warn
from jaxphylo.io.rows import Rows, check_size
from jaxphylo.io.tokens import Tokens, whole_number

XREAD = re.compile(r"(?im)(?:^|;)[ \t]*+xr(?:ead|ea|e)?(?=[\s'])")
_HEADER = re.compile(r"\s*+(?:'[^']*+')?\s*+(\d{1,30})\s+(\d{1,30})")
_WORD = re.compile(r"&\s*\[[^\[\]]*+\]|(?:[^\s\[\];&]++|\[[^\[\]]*+\])++|\S")
_CCODE = re.compile(r"/\s*\d+|\d*\.\d*|\d+|\S")
_KINDS = {"dna": DNA, "prot": PROTEIN, "num": STANDARD}


def _kind(words: str, default: str, tokens: Tokens, at: int) -> str:
    if "cont" in words or "landmark" in words:
        raise tokens.error("continuous and landmark characters are not supported", at)
    return next((kind for word, kind in _KINDS.items() if word in words), default)


def _read_rows(tokens: Tokens, characters: int, kind: str) -> tuple[Rows, np.ndarray]:
    text, rows = tokens.text, Rows(tokens.source)
    end = text.find(";", tokens.position)
    if end < 0:
        raise tokens.error("the matrix has no closing ';'; the file may be cut off", len(text))
    kinds = np.full(characters, KINDS.index(kind), np.uint8)
    row, done, in_blocks, block_kind = None, 0, False, kind

    def close_block() -> int:
        """A taxon that a block leaves out is missing there."""
        width = max((row.size for row in rows.rows), default=0)
        for row in rows.rows:
            if row.size == done:
                row.add(row.line, "?" * (width - done))
        kinds[done:width] = KINDS.index(block_kind)
        return rows.check_lengths() if rows.rows else 0

    previous_line = 0
    for word in _WORD.finditer(text, tokens.position, end):
        line = tokens.line(word.start())
        if word[0].startswith("&"):
            done, row, in_blocks = close_block(), None, True
            block_kind = _kind(word[0].lower(), kind, tokens, word.start())
        elif (
            row is None
            or row.size >= characters
            or (in_blocks and line != previous_line and row.size > done)
        ):
            row = rows.find(word[0]) if in_blocks else None
            if row is None or row.size > done:
                row = rows.start(word[0], line)
                row.add(line, "?" * done)
        elif row.size > done or not word[0].startswith("@"):  # '@' gives a taxonomy
            cells = rows.cells(word[0])
            if line != previous_line and row.size and row.size + len(cells) > characters:
                break
            row.add(line, cells)
        previous_line = line
    if in_blocks:
        close_block()
    tokens.position = end + 1
    return rows, kinds


def _scope(word: str, count: int, tokens: Tokens) -> slice:
    """TNT counts from 0; "2.5" is a range, and "." is every character."""
    low, dot, high = word.partition(".")
    first = whole_number(low or "0")
    last = whole_number(high or str(count - 1)) if dot else first
    if first is None or last is None or not first <= last < count:
        raise tokens.error(f"{shorten(word)} is not among characters 0 to {count - 1}")
    return slice(first, last + 1)


def _commands(tokens: Tokens) -> Iterator[tuple[str, str]]:
    """Yield each command's name and arguments, up to the end of the procedure."""
    for match in re.compile(r"\s*+(\{|[A-Za-z]*+)([^;]*+);?").finditer(
        tokens.text, tokens.position
    ):
        tokens.position = match.start(1)
        name = match[1].lower()
        if name and "procedure".startswith(name) and match[2].strip() == "/":
            return
        yield name, match[2]


def _apply_ccode(arguments: str, settings: dict[str, np.ndarray], tokens: Tokens) -> None:
    marks = {"+": ("ordered", 1), "-": ("ordered", 0), "[": ("excluded", 0), "]": ("excluded", 1)}
    marks |= {"(": ("sankoff", 1), ")": ("sankoff", 0)}
    active: dict[str, float] = {}
    for word in _CCODE.findall(arguments):
        if word == "*":
            active = {}
        elif word in marks:
            active.update([marks[word]])
        elif word[0] == "/" and len(word) > 1:
            active["weights"] = float(word[1:])
        else:
            for name, value in active.items():
                settings[name][_scope(word, len(settings[name]), tokens)] = value


def _apply_costs(
    arguments: str, data: Matrix, costs: dict[int, np.ndarray], tokens: Tokens
) -> None:
    scopes, _, rules = arguments.partition("=")
    state = r"(\[[^\[\]]*\]|[^\s\[\]])"
    rule = re.compile(rf"\s*{state}\s*([>/])\s*{state}\s*(\d+)")
    if rule.sub("", rules).strip():
        raise tokens.error("a costs rule must look like 0>1 2 or 0/[12] 3")
    for scope in scopes.split():
        for character in range(data.characters)[_scope(scope, data.characters, tokens)]:
            states = states_of(data, character)
            matrix = costs.setdefault(character, 1 - np.eye(len(states)))
            for start, direction, finish, cost in rule.findall(rules):
                one, other = (
                    [i for i, s in enumerate(states) if s in side.upper() or side == "?"]
                    for side in (start, finish)
                )
                matrix[np.ix_(one, other)] = float(cost)
                if direction == "/":
                    matrix[np.ix_(other, one)] = float(cost)
            np.fill_diagonal(matrix, 0)


def parse_tnt(text: str, source: str, datatype: str | None) -> Matrix:
    tokens, xread = Tokens(text, source), XREAD.search(text)
    assert xread is not None
    header = _HEADER.match(text, xread.end())
    if header is None:
        raise tokens.error("xread needs the number of characters, then of taxa", xread.end())
    characters, taxa = int(header[1]), int(header[2])
    check_size(source, tokens.line(header.start(1)), taxa, characters, len(text))
    preamble = " ".join(re.findall(r"\bns\w*([^;]*)", text[: xread.start() + 1].lower()))
    tokens.position = header.end()
    rows, kinds = _read_rows(tokens, characters, datatype or _kind(preamble, STANDARD, tokens, 0))
    rows.check_lengths(characters)
    if len(rows.rows) != taxa:
        raise tokens.error(f"xread says {taxa} taxa, but {len(rows.rows)} follow", header.start(2))
    if re.search(r"(?i)(?:\bns\w*\s|&\s*\[)[^;\]]{0,40}gaps", text):
        warn(f"{source}: TNT's gaps and nogaps options have no effect; the gap treatment decides")
    data = rows.build(kinds)

    settings = {name: np.zeros(characters) for name in ("ordered", "excluded", "sankoff")}
    settings["weights"] = np.ones(characters)
    costs: dict[int, np.ndarray] = {}
    labels, state_labels = {}, {}
    for name, arguments in _commands(tokens):
        if len(name) > 1 and "ccode".startswith(name):
            _apply_ccode(arguments, settings, tokens)
        elif len(name) > 2 and "costs".startswith(name):
            _apply_costs(arguments, data, costs, tokens)
        elif name in ("smatrix", "piwe", "force", "taxcode", "xread"):
            warn(f"{source}, line {tokens.line()}: the TNT command {name} is not applied")
        elif name == "{" or (len(name) > 1 and "cnames".startswith(name)):
            words = arguments.replace("{", " ", 1).split()
            if len(words) > 1:
                character = _scope(words[0], characters, tokens).start
                labels[character], state_labels[character] = words[1], words[2:]
    sizes = [max(int(mask).bit_length(), 1) for mask in observed_states(cells(data, list(costs)))]
    return dataclasses.replace(data, labels=labels, state_labels=state_labels).assume(
        weights=settings["weights"],
        ordered=np.flatnonzero(settings["ordered"]),
        excluded=np.flatnonzero(settings["excluded"]),
        step_matrices={
            i: costs[i][:size, :size]
            for i, size in zip(costs, sizes, strict=True)
            if settings["sankoff"][i]
        },
    )
