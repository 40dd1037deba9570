"""Reading a matrix in any format, and writing one."""

import re
from pathlib import Path

from jaxphylo.characters.alphabets import KINDS
from jaxphylo.characters.matrix import Matrix
from jaxphylo.errors import InputError, error_at, shorten
from jaxphylo.io.fasta import format_fasta, parse_fasta
from jaxphylo.io.nexus import NoMatrixError, parse_nexus
from jaxphylo.io.nexus_writer import format_nexus
from jaxphylo.io.phylip import HEADER, parse_phylip
from jaxphylo.io.source import PathLike, read_blocks, read_text, source_name
from jaxphylo.io.table import find_delimiter, parse_table
from jaxphylo.io.tnt import XREAD, parse_tnt
from jaxphylo.io.tnt_trees import TREAD
from jaxphylo.io.tokens import Tokens


def find_format(text: str, source: str) -> str:
    """Name the format from the start of a file."""
    if re.match(r"(?:\s*+[;#](?!(?i:nexus)).*+)*+\s*+>", text):
        return "FASTA"
    if HEADER.match(text):
        return "PHYLIP"
    tokens = Tokens(text, source)
    if not (first := tokens.peek()):
        raise error_at(source, 1, "the file is empty")
    if re.compile(r"(?i)#\s*nexus|begin\s+\w+\s*;").match(text, tokens.position):
        return "NEXUS"
    if first == "(":
        return "Newick"
    if XREAD.search(text):
        return "TNT"
    if TREAD.search(text):
        return "TNT trees"
    if re.search(r"(?im)^[ \t]*#nexus", text):
        return "NEXUS"
    if find_delimiter(text):
        return "table"
    opening = text[tokens.position : tokens.position + 80].split("\n")[0]
    raise tokens.error(
        f"{shorten(opening)} starts no known format (NEXUS, TNT, PHYLIP, FASTA, CSV, TSV, Newick)"
    )


def holds_trees_only(start: str, source: str) -> bool:
    """Whether the start of a file shows trees, and no matrix before them."""
    form = find_format(start, source)
    if form != "NEXUS":
        return form in ("Newick", "TNT trees")
    blocks = {name.lower() for name in re.findall(r"(?i)\bbegin\s+(\w+)", start)}
    return "trees" in blocks and not blocks & {"data", "characters"}


def parse_matrix(
    text: str, source: str, block: int | str | None = None, datatype: str | None = None
) -> Matrix:
    if datatype is not None and datatype not in KINDS:
        raise InputError(f"the data type must be one of {', '.join(KINDS)}, not {datatype!r}")
    form = find_format(text, source)
    if form in ("Newick", "TNT trees"):
        raise NoMatrixError(f"{source} holds trees, not a matrix")
    if form == "NEXUS":
        return parse_nexus(text, source, datatype, block)
    if block is not None:
        raise InputError(f"{source} is not NEXUS, so it has no blocks to choose from")
    if form == "TNT":
        return parse_tnt(text, source, datatype)
    if form == "table":
        return parse_table(text, source, datatype, find_delimiter(text) or ",")
    return (parse_fasta if form == "FASTA" else parse_phylip)(text, source, datatype)


def read_matrix(
    path: PathLike, *, block: int | str | None = None, datatype: str | None = None
) -> Matrix:
    """Read NEXUS, TNT, PHYLIP, FASTA, CSV or TSV, gzipped or not, whatever the file is called.

    `block` picks a NEXUS character block by title or number (from 1). `datatype` is "dna",
    "protein" or "standard", for a file that does not say.
    """
    source = source_name(path)
    return parse_matrix(read_text(read_blocks(path), source), source, block, datatype)


def write_matrix(path: PathLike, data: Matrix, *, format: str = "nexus") -> None:
    """Write "nexus", which keeps labels, sets and assumptions, or "fasta", which keeps cells."""
    writers = {"nexus": format_nexus, "fasta": format_fasta}
    if format not in writers:
        raise InputError(f"a matrix is written as 'nexus' or 'fasta', not {format!r}")
    Path(path).write_text(writers[format](data), encoding="utf-8", newline="\n")
