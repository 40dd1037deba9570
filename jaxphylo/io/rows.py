"""What every matrix reader fills in: named rows of cells, turned here into a Matrix."""

import array
import bisect
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from jaxphylo.characters.alphabets import (
    DEFAULT_SYMBOLS,
    KINDS,
    STANDARD,
    symbol_masks,
)
from jaxphylo.characters.matrix import Matrix, plain_matrix
from jaxphylo.io.guessing import guess_kind, standard_symbols
from jaxphylo.io.limits import MOST_CELL_SPELLINGS, MOST_CHARACTERS, MOST_TAXA
from jaxphylo.runtime.errors import InputError, error_at, option, shorten, warn
from jaxphylo.trees.names import name_key

_GROUP = re.compile(r"\{[^{}]*+\}|\([^()]*+\)|\[[^\[\]]*+\]")
_FIRST_STAND_IN = 0x100000  # a private-use plane
_PIECES_APART = 256


def check_size(source: str, line: int, taxa: int, characters: int, file_size: int) -> None:
    """Refuse a header's claim before anything is allocated for it."""
    for count, most, what in (
        (taxa, MOST_TAXA, "taxa"),
        (characters, MOST_CHARACTERS, "characters"),
    ):
        if not 0 < count <= most:
            raise error_at(source, line, f"{count:,} {what} is outside the limits of 1 to {most:,}")
    # A near miss gets a better message from the row where it shows.
    if taxa * characters > 2 * file_size + 10_000:
        raise error_at(
            source,
            line,
            f"the header claims {taxa:,} taxa by {characters:,} characters, "
            f"far more than the file's {file_size:,} bytes hold",
        )


class Row:
    """A taxon's cells as they come, line by line. A genome has millions of lines."""

    def __init__(self, name: str, line: int) -> None:
        self.name, self.line, self.size = name, line, 0
        self.lines, self._ends = array.array("q"), array.array("q")  # of each piece
        self._joined: list[str] = []
        self._latest: list[str] = []

    def add(self, line: int, cells: str) -> None:
        self.size += len(cells)
        self.lines.append(line)
        self._ends.append(self.size)
        self._latest.append(cells)
        if len(self._latest) == _PIECES_APART:
            self._joined.append("".join(self._latest))
            self._latest.clear()

    @property
    def cells(self) -> str:
        return "".join(self._joined + self._latest)

    @property
    def size_on_first_line(self) -> int:
        count = bisect.bisect_right(self.lines, self.line)
        return self._ends[count - 1] if count else 0

    def line_of(self, column: int) -> int:
        piece = min(bisect.bisect_right(self._ends, column), len(self.lines) - 1)
        return self.lines[piece] if self.lines else self.line


class Rows:
    """Cells are held one character each; a stand-in replaces each bracketed set of states."""

    def __init__(self, source: str, is_table: bool = False) -> None:
        self.source, self.is_table = source, is_table
        self.rows: list[Row] = []
        self._by_name: dict[str, Row] = {}
        self._stand_ins: dict[str, str] = {}

    def find(self, name: str) -> Row | None:
        return self._by_name.get(name_key(name))

    def start(self, name: str, line: int) -> Row:
        if not name.strip():
            raise error_at(self.source, line, "a taxon has no name")
        if earlier := self.find(name):
            raise error_at(
                self.source,
                line,
                f"duplicate taxon name {shorten(name)}, first on line {earlier.line}",
            )
        if len(self.rows) == MOST_TAXA:
            raise error_at(self.source, line, f"more taxa than the limit of {MOST_TAXA:,}")
        self.rows.append(row := Row(name, line))
        self._by_name[name_key(name)] = row
        return row

    def stand_in(self, group: str) -> str:
        if len(self._stand_ins) > MOST_CELL_SPELLINGS:
            raise InputError(f"{self.source}: over {MOST_CELL_SPELLINGS:,} distinct sets of states")
        return self._stand_ins.setdefault(group, chr(_FIRST_STAND_IN + len(self._stand_ins)))

    def cells(self, text: str) -> str:
        if "(" in text or "{" in text or "[" in text:
            text = _GROUP.sub(lambda group: self.stand_in(group[0]), text)
        return "".join(text.split())

    def check_lengths(self, expected: int | None = None) -> int:
        if not self.rows:
            raise error_at(self.source, 1, "no taxa follow")
        reason = "the header says"
        if expected is None:
            expected = Counter(row.size for row in self.rows).most_common(1)[0][0]
            reason = "others have"
        for row in self.rows:
            if row.size != expected:
                raise error_at(
                    self.source,
                    row.line,
                    f"{shorten(row.name)} has {row.size} characters where {reason} {expected}; "
                    "rows must be aligned to one length",
                )
        if not 0 < expected <= MOST_CHARACTERS:
            raise error_at(
                self.source,
                self.rows[0].line,
                f"{expected:,} characters is outside the limits of 1 to {MOST_CHARACTERS:,}",
            )
        return expected

    def symbols(self) -> set[str]:
        return set().union(*(set(row.cells) for row in self.rows), *self._stand_ins)

    def _points(self, row: Row) -> np.ndarray:
        return np.frombuffer(row.cells.encode("utf-32-le"), "<u4")

    def symbol_counts(self) -> Counter[str]:
        """By upper-case symbol. Each distinct set of states counts once for each of its own."""
        counts = np.zeros(128, np.int64)
        for row in self.rows:
            counts += np.bincount(np.minimum(self._points(row), 127), minlength=128)
        found = Counter("".join(self._stand_ins).upper())
        for point in np.flatnonzero(counts).tolist():
            found[chr(point).upper()] += int(counts[point])
        return found

    def table(self) -> np.ndarray:
        """Return every cell's symbol as a code point."""
        return np.stack([self._points(row) for row in self.rows])

    def build(
        self,
        kinds: str | np.ndarray | None,
        symbols: str = "",
        aliases: Mapping[str, str] | None = None,
        match: str = "",
        transposed_taxa: Sequence[str] | None = None,
    ) -> Matrix:
        """Read the cells. `aliases` maps a symbol to the symbols that it stands for."""
        self.check_lengths()
        shape = (len(self.rows), self.rows[0].size)
        guesses, is_doubtful = [], False
        if not isinstance(kinds, np.ndarray):
            name = kinds
            if name is None:
                name, is_doubtful = guess_kind(self.symbol_counts(), self.is_table)
                guesses.append(f"{self.source}: the data type is {name} (guessed from the symbols)")
            kinds = np.full(shape[0] if transposed_taxa else shape[1], KINDS.index(name), np.uint8)
        if not symbols and (kinds == KINDS.index(STANDARD)).all():
            symbols = standard_symbols(set(self.symbol_counts()) - set(aliases or ()))
        symbols = symbols or DEFAULT_SYMBOLS
        codes_by_mask: dict[int, int] = {}
        spellings = {stand_in: group for group, stand_in in self._stand_ins.items()}
        lookup = np.full((len(KINDS), _FIRST_STAND_IN + len(spellings) + 1), -1, np.int32)
        for kind in np.unique(kinds):
            for symbol, mask in _meanings(KINDS[kind], symbols, aliases or {}, spellings).items():
                lookup[kind, ord(symbol)] = codes_by_mask.setdefault(mask, len(codes_by_mask))

        codes = np.empty(shape, np.min_scalar_type(len(codes_by_mask)))
        for i, row in enumerate(self.rows):
            points = self._points(row)
            found = lookup[
                kinds[i] if transposed_taxa else kinds, points.clip(0, lookup.shape[1] - 1)
            ]
            if match and (i or transposed_taxa):
                found = np.where(
                    points == ord(match), found[0] if transposed_taxa else codes[0], found
                )
            if found.min() < 0:
                column = int(found.argmin())
                symbol = chr(points[column])
                taxon, at = (transposed_taxa[column], i) if transposed_taxa else (row.name, column)
                allowed = f" with symbols {symbols}" if KINDS[kinds[at]] == STANDARD else ""
                raise error_at(
                    self.source,
                    row.line_of(column),
                    f"unknown symbol {shorten(spellings.get(symbol, symbol))} at "
                    f"character {at + 1} "
                    f"of {shorten(taxon)}, in {KINDS[kinds[at]]} data{allowed}"
                    + f" (a guess, which {option('--datatype')} overrides)"
                    * bool(guesses),
                )
            codes[i] = found
        if is_doubtful:
            warn(f"{guesses[0]}; if that is wrong, give {option('--datatype')}")
        return plain_matrix(
            transposed_taxa or [row.name for row in self.rows],
            codes.T if transposed_taxa else codes,
            list(codes_by_mask),
            kinds,
            symbols=symbols,
            source=self.source,
            guesses=tuple(guesses),
        )


def _meanings(
    kind: str, symbols: str, aliases: Mapping[str, str], spellings: Mapping[str, str]
) -> dict[str, int]:
    """Return the mask of every symbol and stand-in that is valid in this kind of data."""
    plain = symbol_masks(kind, symbols)

    def union(members: str, known: Mapping[str, int]) -> int:
        members = re.sub(r"[\s,/&]", "", members)
        mask = 0
        for low, high in re.findall(r"(.)(?:~(.))?", members):
            if low not in known or (high and high not in known):
                return 0
            mask |= known[low] | (max(2 * known[high] - known[low], 0) if high else 0)
        return mask if mask.bit_length() <= 64 else 0

    # Aligners and editors pad with "~", and mark a stop codon or a frameshift with "*".
    masks = ({} if kind == STANDARD else {"~": plain["-"], "*": plain["?"]}) | plain
    for symbol, members in aliases.items():
        masks[symbol] = union(members, plain)
        if len(other := symbol.swapcase()) == 1 and other not in aliases and other not in symbols:
            masks[other] = masks[symbol]
        else:
            masks.setdefault(other[0], masks[symbol])
    masks |= {stand_in: union(group[1:-1], masks) for stand_in, group in spellings.items()}
    return {symbol: mask for symbol, mask in masks.items() if mask and ord(symbol) < 0x110000}
