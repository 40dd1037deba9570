"""Spelling many trees and rows of numbers quickly: printer.cc, and its portable twins."""

import ctypes
import functools
from collections.abc import Iterator
from ctypes import c_int, c_int64, c_void_p

import numpy as np

from jaxphylo.io import scanner
from jaxphylo.runtime import native_code
from jaxphylo.trees.rooted import rooted_lengths
from jaxphylo.trees.tree import Tree

_MOST_FIELD_BYTES = 32  # of a number, or of a node with its length


@functools.cache
def _library() -> ctypes.CDLL:
    library = native_code.load(native_code.TEXT_LIBRARY)
    library.print_rows.argtypes = [c_void_p, c_int64, c_int, c_int64, c_int64, c_int, c_void_p]
    library.print_trees.argtypes = [*[c_void_p] * 3, c_int64, c_int, c_int, c_void_p]
    library.print_rows.restype = library.print_trees.restype = c_int64
    return library


def _printed(function: str, fields: int, *arguments: np.ndarray | int) -> str:
    text = np.empty(fields * _MOST_FIELD_BYTES, np.uint8)
    passed = (x.ctypes.data if isinstance(x, np.ndarray) else x for x in (*arguments, text))
    if (size := getattr(_library(), function)(*passed)) < 0:
        raise ValueError("the arrays do not hold resolved trees")
    return str(text[:size].data, "ascii")


def numbered_rows(values: np.ndarray, first: int, step: int = 1, spelling: str = "%.6e") -> str:
    """Return lines of tab-separated numbers, each after its own number."""
    values, (rows, width) = np.ascontiguousarray(values, float), values.shape
    if scanner.is_enabled() and spelling in ("%.6e", "%d"):
        settings = (rows, width, int(first), step, spelling == "%d")
        return _printed("print_rows", rows * (width + 1), values, *settings)
    cells: list[float] = [0] * ((width + 1) * rows)
    cells[:: width + 1] = range(first, first + rows * step, step)
    for place, column in enumerate(values.T.tolist(), 1):
        cells[place :: width + 1] = column
    return ("%d" + f"\t{spelling}" * width + "\n") * rows % tuple(cells)


def as_printed(values: np.ndarray) -> np.ndarray:
    """Round as `numbered_rows` does."""
    cells = numbered_rows(values.reshape(1, -1), 0).split()[1:]
    return np.array(cells, float).reshape(values.shape)


def _join_texts(children: np.ndarray, tops: np.ndarray, above: np.ndarray) -> Iterator[str]:
    taxa, lengths_format = children.shape[1] + 1, " :%.6e" * above.shape[1]
    for joins, top, lengths in zip(children.tolist(), tops.tolist(), above.tolist(), strict=True):
        tails = (lengths_format % tuple(lengths)).split()
        texts = {tip: f"{tip + 1}{tails[tip]}" for tip in range(taxa)}
        for node, (left, right) in enumerate(joins[: len(tails) - taxa], taxa):
            texts[node] = f"({texts.pop(left)},{texts.pop(right)}){tails[node]}"
        yield f"({','.join(texts[node] for node in top)});"


def numbered_newicks(
    trees: Tree, rooted: bool = False, above: np.ndarray | None = None
) -> list[str]:
    """Spell a host batch of resolved trees, tips by number. `above` replaces the lengths."""
    children = np.ascontiguousarray(trees.children, np.int32)
    if above is None:
        above = rooted_lengths(trees) if rooted else np.asarray(trees.lengths)
    above = np.ascontiguousarray(above, float)
    last = children[:, -1]
    tops = last.copy() if rooted else np.column_stack([children[:, -2], last.min(axis=1)])
    if not scanner.is_enabled():
        return list(_join_texts(children, tops, above))
    sizes = (len(tops), len(trees.taxa), tops.shape[1])
    return _printed("print_trees", above.size, children, tops, above, *sizes).splitlines()
