"""The native Newick scanner, as Python sees it."""

import ctypes
import functools
import weakref
from collections.abc import Mapping
from ctypes import c_char_p, c_int, c_int64, c_void_p

import numpy as np

from jaxphylo.runtime import native_code
from jaxphylo.trees.tree import Tree, from_joins, topologies


def is_enabled() -> bool:
    return native_code.requested() != "portable"


@functools.cache
def _library() -> ctypes.CDLL:
    library = native_code.load(native_code.TEXT_LIBRARY)
    library.names_new.argtypes = [c_char_p, c_void_p, c_void_p, c_int]
    library.names_new.restype = c_void_p
    library.names_free.argtypes = [c_void_p]
    library.scan_trees.argtypes = [
        c_void_p,
        c_int,
        c_int,
        c_char_p,
        *[c_int64] * 3,
        *[c_void_p] * 4,
    ]
    library.count_line_ends.argtypes = [c_char_p, c_int64]
    library.scan_trees.restype = library.count_line_ends.restype = c_int64
    return library


def count_lines(text: bytes, end: int) -> int:
    return _library().count_line_ends(text, end) if is_enabled() else text.count(b"\n", 0, end)


class Scanner:
    """Reads trees whose tips are spelled in one of the given ways. It releases the GIL."""

    def __init__(self, spellings: Mapping[bytes, int], taxa: tuple[str, ...], nexus: bool) -> None:
        self.taxa, self.nexus = taxa, nexus
        ends = np.cumsum([len(spelling) for spelling in spellings], dtype=np.int64)
        tips = np.array(list(spellings.values()), np.int32)
        self._names = _library().names_new(
            b"".join(spellings), ends.ctypes.data, tips.ctypes.data, len(tips)
        )
        weakref.finalize(self, _library().names_free, self._names)

    def scan(self, text: bytes, start: int, end: int, lengths: bool) -> tuple[Tree, np.ndarray]:
        """Return the trees up to the first statement it cannot read, and their spans in `text`."""
        n = len(self.taxa)
        most = (end - start) // (4 * n - 4) + 1  # no tree is spelled in fewer bytes
        children, collapsed = np.empty((most, n - 1, 2), np.int32), np.empty((most, n - 1), bool)
        above, spans = np.empty((most * lengths, 2 * n - 1)), np.empty((most, 2), np.int64)
        count = _library().scan_trees(
            *(self._names, n, self.nexus, text, start, end, most, children.ctypes.data),
            *(above.ctypes.data if lengths else None, collapsed.ctypes.data, spans.ctypes.data),
        )
        if not lengths:
            return topologies(children[:count], collapsed[:count, :-1], self.taxa), spans[:count]
        trees = from_joins(children[:count], above[:count], collapsed[:count], self.taxa)
        return trees, spans[:count]
