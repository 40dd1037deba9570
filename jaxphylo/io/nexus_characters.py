"""One DATA or CHARACTERS block of a NEXUS file."""

import dataclasses
import re
from collections import Counter

import numpy as np

from jaxphylo.characters.alphabets import (
    DNA,
    KINDS,
    MOST_STATES,
    PROTEIN,
    STANDARD,
    symbol_masks,
)
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.nexus_lists import read_set
from jaxphylo.io.rows import Row, Rows, check_size
from jaxphylo.io.tokens import CURLY_QUOTES, Token, Tokens, whole_number
from jaxphylo.runtime.errors import InputError, error_at, shorten, warn
from jaxphylo.trees.names import NameIndex

_DATATYPES = {"dna": DNA, "rna": DNA, "nucleotide": DNA, "protein": PROTEIN}
_DATATYPES |= {"standard": STANDARD, "restriction": STANDARD}
_NAME = re.compile(r"[^\s\[;]+")
_GROUP = r"\([^();]*+\)|\{[^{};]*+\}"
_WORD = re.compile(rf"(?:[^\s\[;({{]++|{_GROUP})++")
_REST_OF_LINE = re.compile(rf"(?:[^\n\[;({{]++|{_GROUP})*+")
_SETTING_WORD = re.compile(r"[^\s\[\];=(\"]+")
_EQUATE = re.compile(r"(\S)\s*=\s*(\{[^}]*\}|\([^)]*\)|\S)")
_CURLY_VALUE = re.compile(rf"[{CURLY_QUOTES}]([^;{CURLY_QUOTES}\"]*)[{CURLY_QUOTES}\"]")
_SLASHED = re.compile(r"\([^()]*\)|\{[^{}]*\}|(\w(?:[/&]\w)+)")
_NEXT_COMMANDS = ("matrix", "format", "dimensions", "taxlabels", "charstatelabels", "charlabels")
_CONTINUOUS = len(KINDS) + 1
FORMAT_KEYS = (
    *("datatype", "missing", "gap", "symbols", "equate", "matchchar", "interleave", "transpose"),
    *("labels", "nolabels", "tokens", "notokens", "respectcase", "items", "statesformat"),
)


def _value(tokens: Tokens, key: Token, known: tuple[str, ...]) -> Token:
    tokens.peek()
    if curly := _CURLY_VALUE.match(tokens.text, tokens.position):
        tokens.position = curly.end()
        return Token(curly[1], True, curly.start())
    value = tokens.take(_SETTING_WORD)
    if key.means("gap", "missing", "matchchar") and value.text[1:].lower() in known:
        tokens.position = value.start + 1  # the next key follows without a blank
        return value._replace(text=value.text[0])
    return value


def read_settings(tokens: Tokens, known: tuple[str, ...]) -> dict[str, Token]:
    """Read KEY and KEY=VALUE up to the semicolon. Keys may be abbreviated, as PAUP* allows."""
    settings: dict[str, Token] = {}
    while not tokens.accept(";"):
        key = tokens.take(_SETTING_WORD)
        if key.means(*_NEXT_COMMANDS):
            warn(f"{tokens.source}, line {tokens.line()}: a ';' is missing before {key.text}")
            tokens.position = key.start
            break
        value = Token("yes", False, key.start)
        if tokens.accept("="):
            value = _value(tokens, key, known)
            if value.means("mixed") and tokens.accept("("):
                value = Token("(", False, tokens.position - 1)
            if value.means("("):
                while not tokens.accept(")"):
                    tokens.take()
        word = key.text.lower()
        name = next((name for name in known if len(word) > 2 and name.startswith(word)), word)
        if name == "equate" and name in settings:
            value = value._replace(text=f"{settings[name].text} {value.text}")
        settings[name] = value
    return settings


@dataclasses.dataclass
class CharacterBlock:
    """A block's declarations. Its matrix is read only if the block is the one chosen."""

    start: int
    title: str = ""
    taxa: list[str] = dataclasses.field(default_factory=list)
    dimensions: dict[str, Token] = dataclasses.field(default_factory=dict)
    format: dict[str, Token] = dataclasses.field(default_factory=dict)
    matrix_at: int | None = None
    later: list[tuple[str, int]] = dataclasses.field(default_factory=list)  # commands, by position

    def option(self, key: str, default: str = "") -> str:
        return self.format[key].text if key in self.format else default

    def has(self, key: str) -> bool:
        return self.option(key, "no").lower() not in ("no", "false")

    @property
    def is_continuous(self) -> bool:
        return self.option("datatype").lower() == "continuous"


def _dimension(tokens: Tokens, block: CharacterBlock, key: str, default: int = 0) -> int:
    if key not in block.dimensions and default:
        return default
    token = block.dimensions.get(key, Token("", False, block.start))
    number = whole_number(token.text)
    if number is None:
        raise tokens.error(f"DIMENSIONS needs {key.upper()}= and a whole number", token.start)
    return number


def declared_types(
    tokens: Tokens, block: CharacterBlock, characters: int
) -> list[tuple[Token, np.ndarray]]:
    """Return each stretch of a mixed DATATYPE, or else the whole."""
    datatype = block.format.get("datatype", Token("standard", False, block.start))
    if not datatype.means("("):
        return [(datatype, np.arange(characters))]
    tokens.position, stretches = datatype.start + 1, []
    while not tokens.accept(")"):
        name = tokens.take()
        tokens.expect(":", "after the data type")
        stretches.append((name, read_set(tokens, characters, {})))
        tokens.accept(",")
    return stretches


def _kinds(tokens: Tokens, block: CharacterBlock, characters: int) -> np.ndarray | None:
    def kind(token: Token) -> int:
        if token.text.lower() not in _DATATYPES:
            raise tokens.error(
                f"DATATYPE={token.text} is not supported; characters must be discrete: "
                "standard, DNA, RNA or protein",
                token.start,
            )
        return KINDS.index(_DATATYPES[token.text.lower()])

    if "datatype" not in block.format:
        is_standard = block.option("symbols")
        return np.full(characters, KINDS.index(STANDARD), np.uint8) if is_standard else None
    kinds = np.full(characters, len(KINDS), np.uint8)
    for name, members in declared_types(tokens, block, characters):
        is_continuous = name.means("continuous") and block.format["datatype"].means("(")
        kinds[members] = _CONTINUOUS if is_continuous else kind(name)
    if (untyped := np.flatnonzero(kinds == len(KINDS))).size:
        raise tokens.error(f"DATATYPE=MIXED gives character {untyped[0] + 1} no type")
    return kinds


def _alphabet(tokens: Tokens, block: CharacterBlock) -> tuple[str, dict[str, str]]:
    """Return the standard symbols in order, and the symbols that stand for others."""
    aliases = {}
    for key, meaning in (("gap", "-"), ("missing", "?"), ("matchchar", "")):
        if len(symbol := block.option(key, meaning or ".")) != 1:
            raise tokens.error(f"{key.upper()} must be one symbol", block.format[key].start)
        if meaning and key in block.format:
            aliases[symbol] = meaning
    for symbol, members in _EQUATE.findall(block.option("equate")):
        aliases[symbol] = "".join(aliases.get(m, m) for m in members.strip("{}()"))
    declared = re.sub(
        r"(.)~(.)",
        lambda span: "".join(map(chr, range(ord(span[1]), min(ord(span[2]), 255) + 1))),
        "".join(block.option("symbols").split()),
    )
    if not block.has("respectcase"):
        declared = declared.upper()
    symbols = "".join(s for s in dict.fromkeys(declared) if s not in aliases and s not in "-?")
    if len(symbols) > MOST_STATES:
        raise tokens.error(
            f"{len(symbols)} symbols are more than the limit of {MOST_STATES} states",
            block.format["symbols"].start,
        )
    return symbols, aliases


class _Body:
    """Reads the rows of a MATRIX command, each of `width` cells."""

    def __init__(
        self,
        tokens: Tokens,
        width: int,
        names: list[str] | None,
        continuous: set[int],
        slashes: bool,
    ) -> None:
        self.tokens, self.width, self.names = tokens, width, names
        self.continuous, self.slashes = continuous, slashes
        self.rows = Rows(tokens.source)
        self._word_by_word_until = 0

    def _name(self, index: int) -> tuple[str, int]:
        line = self.tokens.line()
        if self.names is None:
            return self.tokens.take(_NAME).text, line
        return self.names[index % len(self.names)], line

    def _cells(self, text: str) -> str:
        if self.slashes and ("/" in text or "&" in text):
            text = _SLASHED.sub(lambda found: f"{{{found[1]}}}" if found[1] else found[0], text)
        return self.rows.cells(text)

    def _piece(self, pattern: re.Pattern[str], row: Row) -> tuple[str, int]:
        tokens = self.tokens
        match = pattern.match(tokens.text, tokens.position)
        if match is None or not match[0]:
            raise tokens.error(f"a set of states opens with '{tokens.peek()}' and never closes")
        if not self.continuous:
            return self._cells(match[0]), match.end()
        cells = ""
        for word in match[0].split():  # a measurement is a whole word, and is read as missing
            cells += "?" if row.size + len(cells) in self.continuous else self._cells(word)
        return cells, match.end()

    def blank_in_a_name(self, start: int) -> InputError | None:
        """Find a row that would be of the usual length if its first words were one name."""
        text = self.tokens.text
        body = re.sub(r"\[[^\[\]\n]*\]", "", text[start : text.find(";", start)])
        first = self.tokens.line(start)
        lines = [(n, line.split()) for n, line in enumerate(body.split("\n"), first)]
        lines = [(n, words) for n, words in lines if len(words) > 1 and words[0][0] not in "'\""]
        sizes = [len(self._cells(" ".join(words[1:]))) for _, words in lines]
        usual = {self.width, *(size for size, count in Counter(sizes).items() if count > 2)}
        for (number, words), size in zip(lines, sizes, strict=True):
            for count in range(2, min(len(words), 6)):
                rest = len(self._cells(" ".join(words[count:])))
                if size != self.width and rest in usual and re.search("[a-z]{2}", words[1]):
                    name = shorten(" ".join(words[:count]))
                    cause = f"the name {name} has a blank; quote it, or use an underscore"
                    return error_at(self.tokens.source, number, cause)
        return None

    def _fill(self, row: Row) -> None:
        tokens = self.tokens
        while row.size < self.width and tokens.peek() not in ("", ";"):
            line = tokens.line()
            whole_line = tokens.position >= self._word_by_word_until
            cells, end = self._piece(_REST_OF_LINE if whole_line else _WORD, row)
            if row.size + len(cells) > self.width and whole_line:
                self._word_by_word_until = end  # the next taxon may start on this line
                continue
            row.add(line, cells)
            tokens.position = end
        if row.size != self.width:
            # A short row runs on into the next taxon's, so report it as its own line has it.
            own = row.size_on_first_line
            wrapped = not own or len(set(self.rows.rows[0].lines)) > 2
            raise error_at(
                tokens.source,
                row.line,
                f"{shorten(row.name)} has {row.size if wrapped else own} characters "
                f"where the header says {self.width}",
            )

    def sequential(self) -> None:
        while self.tokens.peek() not in ("", ";"):
            self._fill(self.rows.start(*self._name(len(self.rows.rows))))

    def interleaved(self, count: int) -> None:
        tokens, index = self.tokens, 0
        while tokens.peek() not in ("", ";"):
            name, line = self._name(index)
            row = self.rows.find(name) if index >= count else self.rows.start(name, line)
            if row is None:
                raise tokens.error(f"{shorten(name)} is not among the first {count} rows")
            while (first := tokens.text[tokens.position : tokens.position + 1]) not in "\n;":
                if first == "[":
                    tokens.skip_comment()
                else:
                    cells, tokens.position = self._piece(_REST_OF_LINE, row)
                    row.add(line, cells)
            index += 1


def read_characters(tokens: Tokens, block: CharacterBlock, datatype: str | None) -> Matrix:
    taxa = _dimension(tokens, block, "ntax", len(block.taxa))
    characters = _dimension(tokens, block, "nchar")
    check_size(tokens.source, tokens.line(block.start), taxa, characters, len(tokens.text))
    kinds = _kinds(tokens, block, characters)
    continuous = [] if kinds is None else np.flatnonzero(kinds == _CONTINUOUS).tolist()
    if kinds is not None:
        kinds[continuous] = KINDS.index(STANDARD)
    if datatype and kinds is not None and (kinds != KINDS.index(datatype)).any():
        raise tokens.error(f"the file declares another data type than {datatype}", block.start)
    if block.has("tokens"):
        raise tokens.error("TOKENS is not supported; write states as symbols", block.start)
    transposed, labelled = block.has("transpose"), not block.has("nolabels")
    labelled &= block.option("labels").lower() != "no"
    if (transposed or not labelled) and len(block.taxa) != taxa:
        raise tokens.error(f"this layout needs TAXLABELS with {taxa} names", block.start)

    count, width = (characters, taxa) if transposed else (taxa, characters)
    names = [str(i + 1) for i in range(count)] if transposed else block.taxa
    slashes = not set("/&") & set(block.option("symbols") + block.option("equate"))
    body = _Body(tokens, width, None if labelled else names, set(continuous), slashes)
    try:
        data = _read_body(body, block, count, datatype if kinds is None else kinds)
    except InputError as error:
        raise (labelled and body.blank_in_a_name(block.matrix_at or 0)) or error from None
    if transposed and labelled:
        labels = {i: row.name for i, row in enumerate(body.rows.rows)}
        data = dataclasses.replace(data, labels=labels)
    cause = tokens.error("continuous characters are not supported", block.start)
    return dataclasses.replace(data, unusable=dict.fromkeys(continuous, str(cause)))


def _read_body(
    body: _Body, block: CharacterBlock, count: int, kinds: str | np.ndarray | None
) -> Matrix:
    tokens, transposed = body.tokens, block.has("transpose")
    tokens.position = block.matrix_at or 0
    if block.has("interleave"):
        body.interleaved(count)
    else:
        body.sequential()
    rows = body.rows
    if not tokens.peek():
        raise tokens.error("the MATRIX has no closing ';'; the file may be cut off")
    if len(rows.rows) != count:
        raise tokens.error(f"the MATRIX has {len(rows.rows)} rows where the header says {count}")
    rows.check_lengths(body.width)
    if block.taxa and not transposed and "newtaxa" not in block.dimensions:
        _name_by_taxa_block(rows, block.taxa)

    symbols, aliases = _alphabet(tokens, block)
    if isinstance(kinds, np.ndarray):
        if block.option("symbols") and not transposed and KINDS.index(STANDARD) not in kinds:
            symbols, kinds = _with_extra_symbols(symbols, kinds, rows)
        if symbols.isdigit() and KINDS.index(STANDARD) in kinds:
            symbols = _with_undeclared_digits(symbols, set(aliases), rows)
    match = block.option("matchchar", "" if "." in aliases or "." in symbols else ".")
    return rows.build(kinds, symbols, aliases, match, block.taxa if transposed else None)


def _with_extra_symbols(symbols: str, kinds: np.ndarray, rows: Rows) -> tuple[str, np.ndarray]:
    """SYMBOLS beside a sequence type add coded indels or the like: standard characters."""
    own = symbol_masks(KINDS[kinds[0]])
    extra = "".join(symbol for symbol in symbols if symbol not in own)
    if not set(extra) & rows.symbols():
        return symbols, kinds
    table = rows.table()
    coded = np.isin(table, list(map(ord, extra))).any(axis=0)
    residues = np.isin(table, [ord(s) for s in own if s.isalpha()])
    if (both := np.flatnonzero(coded & residues.any(axis=0))).size:
        row = rows.rows[np.isin(table[:, both[0]], list(map(ord, extra))).argmax()]
        raise error_at(
            rows.source,
            row.line_of(both[0]),
            f"character {both[0] + 1} mixes {KINDS[kinds[0]]} with the extra SYMBOLS {extra}, and "
            "no model has both",
        )
    warn(
        f"{rows.source}: the {coded.sum()} characters that use SYMBOLS {extra} are read as standard"
    )
    return extra, np.where(coded, KINDS.index(STANDARD), kinds).astype(np.uint8)


def _with_undeclared_digits(symbols: str, aliases: set[str], rows: Rows) -> str:
    """Published matrices often use a digit that SYMBOLS forgot, and its meaning is plain."""
    extra = (rows.symbols() & set("0123456789")) - set(symbols) - aliases
    if not extra:
        return symbols
    warn(
        f"{rows.source}: SYMBOLS lacks {', '.join(sorted(extra))}, which the matrix uses as a state"
    )
    return "".join(sorted({*symbols, *extra}))


def _name_by_taxa_block(rows: Rows, taxa: list[str]) -> None:
    """Rows may give a taxon's number in place of its name."""
    index = NameIndex(taxa)
    numbers = [whole_number(row.name) for row in rows.rows]
    if all(index.find(row.name) is None for row in rows.rows) and set(numbers) == set(
        range(1, len(taxa) + 1)
    ):
        for row in rows.rows:
            row.name = taxa[int(row.name) - 1]
