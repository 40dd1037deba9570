"""Newick text, one tree at a time. This parser is the twin of newick_scanner.cc, and takes more."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from jaxphylo.io.limits import MOST_TAXA
from jaxphylo.io.tokens import NEWICK_WORD, Tokens
from jaxphylo.runtime.errors import shorten, warn
from jaxphylo.trees.adjacency import AdjacencyList

_LENGTH = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_WRAPPED = re.compile(r"\n([^\s\[\](),:;'\"]+)(?=[,):\[])")


@dataclasses.dataclass
class Parsed:
    """A tree before its names are matched. Tips count up from 0, inner nodes down from -1."""

    labels: list[str] = dataclasses.field(default_factory=list)
    spellings: list[str] = dataclasses.field(default_factory=list)  # with their quotes
    children: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    lengths: dict[int, float] = dataclasses.field(default_factory=dict)
    # The label and spelling of each named node with one child, which may be a sampled ancestor.
    named_stems: dict[int, tuple[str, str]] = dataclasses.field(default_factory=dict)
    inner_labels: dict[int, str] = dataclasses.field(default_factory=dict)
    # The text of each node's label and length, where that holds a comment.
    commented: dict[int, str] = dataclasses.field(default_factory=dict)

    def open(self, above: list[int]) -> None:
        node = -len(self.children) - 1
        self.children[node] = []
        if above:
            self.children[above[-1]].append(node)
        above.append(node)

    def add_tip(self, parent: int, label: str, spelling: str) -> int:
        self.children[parent].append(len(self.labels))
        self.labels.append(label)
        self.spellings.append(spelling)
        return len(self.labels) - 1

    def prune(self, tips: Iterable[int]) -> None:
        """Remove these tips, and each node that is left with nothing below it."""
        gone = set(tips)
        for node in sorted(self.children):  # children first
            self.children[node] = [child for child in self.children[node] if child not in gone]
            if not self.children[node]:
                gone.add(node)
        kept = [tip for tip in range(len(self.labels)) if tip not in gone]
        numbers = {tip: i for i, tip in enumerate(kept)}
        self.children = {
            node: [numbers.get(child, child) for child in below]
            for node, below in self.children.items()
        }
        self.lengths = {numbers.get(n, n): t for n, t in self.lengths.items() if n not in gone}
        self.labels, self.spellings = (
            [x[tip] for tip in kept] for x in (self.labels, self.spellings)
        )

    def adjacency(self, tips: Sequence[int], taxa: tuple[str, ...]) -> AdjacencyList:
        def number(node: int) -> int:
            return node if node < 0 else tips[node]

        children = {node: list(map(number, below)) for node, below in self.children.items()}
        return AdjacencyList(taxa, children, {number(n): t for n, t in self.lengths.items()}, -1)


def _word(tokens: Tokens) -> str:
    """Editors and mailers wrap long lines at any place, even within a name or a number."""
    token = tokens.take(NEWICK_WORD)
    if not token.quoted and (rest := _WRAPPED.match(tokens.text, tokens.position)):
        word, tokens.position = token.text + rest[1], rest.end()
        warn(f"{tokens.source}: names and numbers that are broken across lines are joined")
        return word
    return token.text


def _label(tokens: Tokens) -> tuple[str, str]:
    """Words that follow one another on a line make one label."""
    words: list[str] = []
    start = end = tokens.position
    while tokens.peek() not in "(),:;]":
        if not words:
            start = tokens.position
        elif "\n" in tokens.text[end : tokens.position]:
            break
        words.append(_word(tokens))
        end = tokens.position
    return " ".join(words), tokens.text[start:end]


def parse_newick(tokens: Tokens) -> Parsed:
    """Read a tree and its semicolon, if it has one."""
    tree, above = Parsed(), list[int]()
    if tokens.peek() != "(":
        raise tokens.error(f"a tree starts with '(', not {shorten(tokens.take().text)}")
    while True:
        start = tokens.position
        while tokens.accept("("):
            tree.open(above)
            start = tokens.position
        label, spelling = _label(tokens)
        if not label:
            raise tokens.error("a tip has no name" if tokens.peek() else "the tree is cut off")
        node = tree.add_tip(above[-1], label, spelling)
        if node == MOST_TAXA:
            raise tokens.error(f"more taxa than the limit of {MOST_TAXA:,}")
        while True:
            if tokens.accept(":"):
                word = "" if tokens.peek() in "(),;" else _word(tokens)
                if not _LENGTH.fullmatch(word) or math.isinf(float(word)):
                    raise tokens.error(f"{shorten(word)} is not a branch length")
                tree.lengths[node] = float(word)
            tokens.peek()
            if "[" in (text := tokens.text[start : tokens.position]):
                tree.commented[node] = text
            if not above:
                if tokens.peek() and not tokens.accept(";"):
                    raise tokens.error(f"expected ';' after the last ')', not {tokens.peek()!r}")
                return tree
            if tokens.accept(","):
                break
            if not tokens.accept(")"):
                found = repr(tokens.peek()) if tokens.peek() else "the end of the file"
                raise tokens.error(f"expected ',' or ')', not {found}")
            node, start = above.pop(), tokens.position
            if (named := _label(tokens))[0] and len(tree.children[node]) == 1:
                tree.named_stems[node] = named
            elif named[0]:
                tree.inner_labels[node] = named[0]


def format_newick(
    adjacency: AdjacencyList,
    names: Sequence[str],
    digits: str = "",
    labels: Mapping[int, str] | None = None,
    after_lengths: Mapping[int, str] | None = None,
) -> str:
    """`names` are quoted already; `digits` formats the lengths. NaN lengths are left out."""
    labels, after_lengths = labels or {}, after_lengths or {}
    pieces: list[str] = []
    stack: list[int | str] = [adjacency.root]
    while stack:
        node = stack.pop()
        if isinstance(node, str):
            pieces.append(node)
            continue
        tail, length = labels.get(node, ""), adjacency.lengths.get(node, math.nan)
        if length == length:
            tail += f":{length:{digits}}{after_lengths.get(node, '')}"
        if node not in adjacency.children:
            pieces.append(names[node] + tail)
            continue
        stack.append(")" + tail)
        for child in reversed(adjacency.children[node]):
            stack += (child, ",")
        stack[-1] = "("
    return "".join(pieces) + ";"
