"""A relaxed clock's lengths, in the comments of sampled time trees.

We write them as MrBayes does: `:0.1[&B IgrBrlens 0.12]` is a branch of 0.12 expected changes that
would have 0.1 under a strict clock. BEAST writes each branch's rate instead, as `[&rate=1.2]`.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping

from jaxphylo.io.source import PathLike, read_blocks
from jaxphylo.io.tree_lines import whole_lines

_LENGTH = re.compile(r":([^,)\n]+)")
_TREE = re.compile(rb"(?i)\s*tree\s")
_NAMED = re.compile(rb"\[&B ([^\s\]]+) [-+.\deE]+\]")
_RATE = re.compile(rb"[&,]((?:\w+\.)?rate)=[-+.\deE]+[,\]]")
_BRANCH = re.compile(rb"((?:\[[^\]]*\])?):((?:\[[^\]]*\])?)([-+.\deE]+)")


def names_for(clock: str, count: int) -> list[str]:
    name = f"{'TK02' if clock == 'tk02' else clock.capitalize()}Brlens"
    return [f"{name}{{{i + 1}}}" for i in range(count)] if count != 1 else [name]


def annotated(newicks: list[str], others: Mapping[str, list[str]]) -> list[str]:
    """Note beside each length those that the same trees have under each named clock."""
    if not others:
        return newicks
    pieces = _LENGTH.split("\n".join(newicks))
    columns = (_LENGTH.findall("\n".join(own)) for own in others.values())
    spelling = ":%s" + "".join(f"[&B {name} %s]" for name in others)
    pieces[1::2] = map(spelling.__mod__, zip(pieces[1::2], *columns, strict=True))
    return "".join(pieces).splitlines()


def _lines(path: PathLike) -> Iterator[bytes]:
    return itertools.chain.from_iterable(whole_lines(read_blocks(path), str(path)))


def clocks_in(path: PathLike, row: int) -> list[bytes]:
    """Return the names of the clocks that one tree of a NEXUS file has."""
    line = next(itertools.islice(filter(_TREE.match, _lines(path)), row, None), b"")
    return list(dict.fromkeys(_NAMED.findall(line) or _RATE.findall(line)))


def _rewritten(line: bytes, clock: bytes) -> bytes:
    name, start = re.escape(clock), line.find(b"(")
    heading, tree = line[:start], line[start:]
    if b"[&B %s " % clock in tree:
        return heading + re.sub(
            rb":[-+.\deE]+(?:\[[^\]]*\])*?\[&B %s ([^\]]+)\]" % name, rb":\1", tree
        )
    rate = re.compile(rb"[&,]%s=([-+.\deE]+)" % name)

    def changes(branch: re.Match[bytes]) -> bytes:
        found = rate.search(branch[1] + branch[2])
        return b":%.9g" % (float(branch[3]) * float(found[1]) if found else 0)

    return heading + _BRANCH.sub(changes, tree)


def with_relaxed_lengths(path: PathLike, clock: bytes, rows: Collection[int]) -> Iterator[bytes]:
    """Yield a file in which these trees have a clock's expected changes as their lengths.

    A tree that does not give them gets lengths of 0.
    """
    numbers = itertools.count()
    for lines in whole_lines(read_blocks(path), str(path)):
        yield b"".join(
            _rewritten(line, clock) if _TREE.match(line) and next(numbers) in rows else line
            for line in lines
        )
