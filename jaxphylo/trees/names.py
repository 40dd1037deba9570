"""Matching taxon names between files."""

import difflib
from collections.abc import Callable, Iterable, Sequence

from jaxphylo.errors import listing, shorten


def name_key(name: str) -> str:
    """Underscores and blanks are alike in every format."""
    return name.replace("_", " ")


class NameIndex:
    """Finds a taxon by name; failing that, by a spelling that fits just one taxon."""

    def __init__(self, taxa: Sequence[str]) -> None:
        self.taxa = taxa
        self._exact = {name_key(name): i for i, name in enumerate(taxa)}
        self._caseless = self._unique(lambda name: name_key(name).casefold())
        # Other programs cut a FASTA header at its first blank.
        self._first_words = self._unique(lambda name: name.split(" ")[0])

    def _unique(self, key: Callable[[str], str]) -> dict[str, int | None]:
        table: dict[str, int | None] = {}
        for i, name in enumerate(self.taxa):
            table[key(name)] = None if key(name) in table else i
        return table

    def find(self, name: str) -> int | None:
        key = name_key(name)
        if key in self._exact:
            return self._exact[key]
        return self._caseless.get(key.casefold(), self._first_words.get(name))

    def mismatch(self, unknown: Sequence[str], found: Iterable[int]) -> str:
        """Say which names are unknown, with their nearest candidates, and which are absent."""
        present = set(found)
        absent = [name for i, name in enumerate(self.taxa) if i not in present]
        described = [shorten(name) for name in unknown]
        candidates = [name[:100] for name in (absent or self.taxa)[:2000]]
        for i, name in enumerate(unknown[:8]):
            if near := difflib.get_close_matches(name[:100], candidates, n=2, cutoff=0.5):
                described[i] += f" (nearest: {', '.join(map(shorten, near))})"
        parts = [f"unknown taxa {listing(described)}"] if unknown else []
        if absent:
            parts.append(f"missing taxa {listing([shorten(name) for name in absent])}")
        return "; ".join(parts)
