"""Telling a file's format from its start."""

import re

from jaxphylo.io import alignments, mega, phylip
from jaxphylo.io.table import find_delimiter
from jaxphylo.io.tnt import XREAD
from jaxphylo.io.tnt_trees import TREAD
from jaxphylo.io.tokens import Tokens
from jaxphylo.runtime.errors import NoMatrixError, shorten

TREE_FORMATS = ("Newick", "TNT trees", "PAML trees", "labelled Newick")
PAML_HEADER = re.compile(r"\s*+\d++(?:[ \t]++\d++)?\s++(?=\([^;]*,)")
_PAML_NOTE = re.compile(r";[ \t]*+/[/*]")
# After comments and at most a header, a line that has a label or some numbers, and then a tree.
_LABELLED = re.compile(r"(?:\s*+#.*+)*+\s*+(?:[^(\n]*+\n)?[^(\n]*+(?<=[\s=:,])(\([^\t;]*+)(;?)")


def _holds_labelled_trees(text: str) -> bool:
    """A table's cell, such as (0,1), has no lengths, and ends no row with a semicolon."""
    if not (found := _LABELLED.match(text)):
        return False
    tree = found[1] if found[2] else found[1].partition("\n")[0]
    is_whole = tree.count("(") == tree.count(")") and "," not in tree.rpartition(")")[2]
    return is_whole and tree.count(",") > 1 and (bool(found[2]) or tree.count(":") > 2)


def find_format(text: str, source: str) -> str:
    for form, start in (alignments.STARTS | {"MEGA": mega.START}).items():
        if start.match(text):
            return form
    if re.match(r"(?:\s*+[;#](?!(?i:nexus)).*+)*+\s*+>", text):
        return "FASTA"
    if PAML_HEADER.match(text):
        return "PAML trees"
    if phylip.HEADER.match(text):
        return "PHYLIP"
    tokens = Tokens(text, source)
    if not (first := tokens.peek()):
        raise NoMatrixError(f"{source}, line 1: the file is empty")
    if re.compile(r"(?i)#\s*nexus|begin\s+\w+\s*;").match(text, tokens.position):
        return "NEXUS"
    if first == "(":
        return "PAML trees" if _PAML_NOTE.search(text) else "Newick"
    if XREAD.search(text):
        return "TNT"
    if TREAD.search(text):
        return "TNT trees"
    if re.search(r"(?im)^[ \t]*#nexus", text):
        return "NEXUS"
    if _holds_labelled_trees(text):
        return "labelled Newick"
    if find_delimiter(text):
        return "table"
    opening = text[tokens.position : tokens.position + 80].split("\n")[0]
    raise NoMatrixError(
        f"{source}, line {tokens.line()}: {shorten(opening)} starts no known format (NEXUS, TNT, "
        "PHYLIP, FASTA, Clustal, Stockholm, MEGA, PIR, CSV, TSV, Newick)"
    )


def holds_trees_only(start: str, source: str) -> bool:
    """Whether the start of a file shows trees, and no matrix before them."""
    form = find_format(start, source)
    if form != "NEXUS":
        return form in TREE_FORMATS
    blocks = {name.lower() for name in re.findall(r"(?i)\bbegin\s+(\w+)", start)}
    return "trees" in blocks and not blocks & {"data", "characters"}
