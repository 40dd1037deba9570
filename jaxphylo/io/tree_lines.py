"""Files that are Newick but for what stands around the trees: PAML's, RevBayes', named trees."""

import re
from collections.abc import Iterator

from jaxphylo.io.limits import MOST_STATEMENT_BYTES
from jaxphylo.runtime.errors import InputError, warn

_PAML_COUNTS = re.compile(rb"\s*\d+(?:\s+\d+)?\s*")
# A class of branches (#1) or of clades ($1), or an age (@0.06, '>0.06<0.08').
_PAML_MARK = re.compile(
    rb"[ \t]*(?:'\s*[#$@<>][^']*'|[#$@<>]\s*[\d.]+(?:[<>][\d.]+)?)(?=\s*[,):;])"
)
_PAML_NOTE = re.compile(rb";[ \t]*(?://|/\*)[^\n]*")
_WEIGHT = re.compile(rb"(?i)\[&W[^\]]*\]")


def whole_lines(blocks: Iterator[bytes], source: str) -> Iterator[list[bytes]]:
    """Yield lists of lines with their ends. Only the file's last may lack one."""
    rest = b""
    for block in blocks:
        *lines, rest = (rest + block).split(b"\n")
        if len(rest) > MOST_STATEMENT_BYTES:
            raise InputError(
                f"{source} has a line over the limit of {MOST_STATEMENT_BYTES >> 20} MiB"
            )
        yield [line + b"\n" for line in lines]
    yield [rest]


def from_paml(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Drop the counts before the trees, the marks within them, and notes, which start with "//".

    A note that starts a line ends the trees.
    """
    started = False
    for lines in whole_lines(blocks, source):
        kept: list[bytes] = []
        for line in lines:
            if line.lstrip().startswith((b"//", b"/*")):
                yield b"".join(kept)
                return
            if not started and (counts := _PAML_COUNTS.match(line)):
                line = line[counts.end() :] or b"\n"
            started |= b"(" in line
            line = _PAML_NOTE.sub(b";", line)
            kept.append(_PAML_MARK.sub(b"", line))
        yield b"".join(kept)


def from_labelled(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Drop headers, names and other columns. A trace's first number stays, as a comment."""
    is_trace = in_tree = False
    for lines in whole_lines(blocks, source):
        kept = []
        for line in lines:
            label, bracket, rest = line.partition(b"(")
            if in_tree:
                in_tree = b";" not in line
            elif not bracket or line.startswith(b"#"):
                is_trace |= line.lower().startswith((b"iteration\t", b"gen\t", b"state\t"))
                line = b"\n"
            else:
                tree, _, others = rest.rstrip(b"\n").partition(b"\t")
                if others.startswith(b"(") or b"\t(" in others:
                    warn(f"{source} has several columns of trees, and the first is read")
                is_closed = tree.count(b")") > tree.count(b"(") and line.endswith(b"\n")
                ending = b";" * (is_closed and b";" not in tree) + b"\n" * line.endswith(b"\n")
                in_tree, number = b";" not in tree + ending, label.partition(b"\t")[0]
                state = b"[STATE_%s]" % number if is_trace and number.isdigit() else b""
                line = state + b"".join(_WEIGHT.findall(label)) + b"(" + tree + ending
            kept.append(line)
        yield b"".join(kept)
