"""Matching taxon names between files."""

import difflib
import functools
import re
from collections.abc import Callable, Iterable, Sequence

from jaxphylo.runtime.errors import InputError, listing, shorten

_MOST_COMPARED = 2000
_DIGITS = re.compile(r"\d")


def name_key(name: str) -> str:
    """Underscores and blanks are alike in every format."""
    return name.replace("_", " ").replace("\N{NO-BREAK SPACE}", " ")


def letters_of(name: str) -> str:
    """Return a name without its case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", name[:100].casefold())


def is_plain_match(name: str, taxon: str) -> bool:
    return name_key(name).casefold() == name_key(taxon).casefold() or name == taxon.split(" ")[0]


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
        found = self._caseless.get(key.casefold(), self._first_words.get(name))
        return self._rewritten.get(name) if found is None else found

    @functools.cached_property
    def _rewritten(self) -> dict[str, int | None]:
        """As IQ-TREE writes a name, or its first word; or as strict PHYLIP cuts it."""

        def plain(name: str) -> str:
            return re.sub(rb"[^\w.|/-]", b"_", name.encode()).decode()

        table: dict[str, int | None] = {}
        for i, name in enumerate(self.taxa):
            for key in {plain(name), plain(name.split(" ")[0]), name[:10], plain(name[:10])}:
                table[key] = None if key in table else i
        return table

    def near_misses(self, names: Sequence[str]) -> list[tuple[str, str]]:
        """Pair each name that fits no taxon with a taxon that is unnamed, and spelled much alike.

        Names that differ only in their digits are of a series, and so no misspelling.
        """
        found = [self.find(name) for name in names]
        unnamed = [self.taxa[tip] for tip in sorted(set(range(len(self.taxa))) - set(found))]
        unknown = [name for name, tip in zip(names, found, strict=True) if tip is None]
        keys = {letters_of(taxon): taxon for taxon in unnamed[:_MOST_COMPARED]}
        pairs = []
        for name in unknown[: _MOST_COMPARED**2 // 16 // max(len(keys), 1)]:
            key = letters_of(name)
            # One wrong letter in a short name, or a fifth of a long one.
            near = difflib.get_close_matches(key, keys, 1, min(0.8, 0.99 - 1 / max(len(key), 3)))
            if near and (near[0] == key or _DIGITS.sub("", near[0]) != _DIGITS.sub("", key)):
                pairs.append((name, keys[near[0]]))
        return pairs

    def mismatch(self, unknown: Sequence[str], found: Iterable[int]) -> str:
        """Say which names are unknown, with their nearest candidates, and which are absent."""
        present = set(found)
        absent = [name for i, name in enumerate(self.taxa) if i not in present]
        described = [shorten(name) for name in unknown]
        candidates = [name[:100] for name in (absent or self.taxa)[:_MOST_COMPARED]]
        for i, name in enumerate(unknown[:8]):
            if near := difflib.get_close_matches(name[:100], candidates, n=2, cutoff=0.5):
                described[i] += f" (nearest: {', '.join(map(shorten, near))})"
        parts = [f"unknown taxa {listing(described)}"] if unknown else []
        if absent:
            parts.append(f"missing taxa {listing([shorten(name) for name in absent])}")
        return "; ".join(parts)


def find_taxa(taxa: Sequence[str], names: Iterable[str], what: str) -> tuple[int, ...]:
    if isinstance(names, str):
        raise InputError(f"{what} is a list of taxon names, not one string")
    index, names = NameIndex(taxa), list(names)
    found = [index.find(name) for name in names]
    if None in found:
        unknown = [name for name, tip in zip(names, found, strict=True) if tip is None]
        raise InputError(f"{what} has {index.mismatch(unknown, range(len(taxa)))}")
    return tuple(dict.fromkeys(tip for tip in found if tip is not None))
