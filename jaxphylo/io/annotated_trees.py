"""Reading one tree with the labels and comments that programs attach to its nodes."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxphylo.io.newick import Parsed
from jaxphylo.io.source import PathLike, read_blocks, source_name
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.adjacency import AdjacencyList
from jaxphylo.trees.tree import Tree

_COMMENT = re.compile(r"\[&([^\]]*)\]")
_FIELD = re.compile(r"""((?:[^,:={}]|\{[^{}]*\})+)=(\{[^{}]*\}|"[^"]*"|[^,:]*)""")
_BARE_SUPPORT = re.compile(r"\[(\d+\.?\d*)\]")  # as RAxML writes them


class AnnotatedTree(NamedTuple):
    """Each mapping is by node."""

    adjacency: AdjacencyList
    labels: dict[int, str]
    fields: dict[int, dict[str, str]]  # from comments such as [&prob=0.9,age_95%HPD={1,2}]
    is_rooted: bool  # whether the file says so

    def numbers(self, *names: str) -> dict[int, tuple[float, ...]]:
        """Return the values of the first of these patterns that names a field with numbers."""
        for name in names:
            found: dict[int, tuple[float, ...]] = {}
            for node, fields in self.fields.items():
                text = next((v for key, v in fields.items() if re.fullmatch(name, key)), "")
                try:
                    values = tuple(map(float, text.strip('{}"').split(",")))
                except ValueError:
                    continue
                found |= {node: values} if all(map(math.isfinite, values)) else {}
            if found:
                return found
        return {}


class _Stream(TreeStream):
    """It keeps the tree of one number. Having no scanner, it parses each tree's comments."""

    def __init__(self, path: PathLike, wanted: int) -> None:
        super().__init__(read_blocks(path), source_name(path), None, "signed", are_samples=False)
        self.wanted, self.found = wanted, list[AnnotatedTree]()

    def _finish(self, parsed: Parsed, line: int, heading: str = "") -> Iterator[Tree]:
        self.index, self._heading = None, heading  # the trees need not have the same taxa
        return super()._finish(parsed, line, heading)

    def _learn(self, parsed: Parsed, tips: list[int], taxa: tuple[str, ...]) -> None:
        if self.count != self.wanted:
            return
        labels, fields = dict(parsed.inner_labels), {}
        for node, text in parsed.commented.items():
            pairs = (_FIELD.findall(own.removeprefix("&NHX")) for own in _COMMENT.findall(text))
            fields[node if node < 0 else tips[node]] = {
                k.strip(): v for own in pairs for k, v in own
            }
            if node < 0 and (support := _BARE_SUPPORT.search(text)):
                labels.setdefault(node, support[1])
        is_rooted = "[&r]" in self._heading.lower()
        self.found.append(AnnotatedTree(parsed.adjacency(tips, taxa), labels, fields, is_rooted))


def read_annotated_tree(path: PathLike, number: int | None = None) -> AnnotatedTree:
    """Return the tree of this number, from 1. By default it is the first."""
    stream = _Stream(path, number or 1)
    for _ in stream:
        if stream.count > (number or 1):
            break
    if not stream.found:
        raise InputError(f"{stream.source} has no tree {number}, but only {stream.count}")
    if stream.count > 1 and not number:
        warn(f"{stream.source} has several trees, and the first is taken")
    return stream.found[0]
