"""Groups of taxa that must be clades."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxphylo.errors import InputError
from jaxphylo.trees.names import NameIndex

Groups = tuple[tuple[int, ...], ...]


def find_taxa(taxa: Sequence[str], names: Iterable[str], what: str) -> tuple[int, ...]:
    if isinstance(names, str):
        raise InputError(f"{what} is a list of taxon names, not one string")
    index, names = NameIndex(taxa), list(names)
    found = [index.find(name) for name in names]
    if None in found:
        unknown = [name for name, tip in zip(names, found, strict=True) if tip is None]
        raise InputError(f"{what} has {index.mismatch(unknown, range(len(taxa)))}")
    return tuple(dict.fromkeys(tip for tip in found if tip is not None))


def find_outgroup(taxa: Sequence[str], names: Iterable[str]) -> tuple[int, ...]:
    tips = find_taxa(taxa, names, "the outgroup")
    if len(tips) == len(taxa):
        raise InputError("the outgroup holds every taxon")
    return tips


def constraint_groups(taxa: Sequence[str], constraints: Iterable[Iterable[str]]) -> Groups:
    """Each group must be one side of a split of the unrooted tree."""
    groups = [
        set(find_taxa(taxa, names, f"constraint {i}")) for i, names in enumerate(constraints, 1)
    ]
    for number, group in enumerate(groups, 1):
        if not 1 < len(group) < len(taxa) - 1:
            raise InputError(
                f"constraint {number} holds in every tree: it needs two taxa inside and two outside"
            )
    for (i, one), (j, other) in itertools.combinations(enumerate(groups, 1), 2):
        if one & other and one - other and other - one and len(one | other) < len(taxa):
            raise InputError(f"constraints {i} and {j} contradict each other")
    return tuple(tuple(sorted(group)) for group in groups)


def membership(groups: Groups, taxa: int) -> np.ndarray:
    """Return [taxa, groups] of 0 and 1: characters that change once exactly where groups hold."""
    table = np.zeros((taxa, len(groups)), np.uint8)
    for column, group in enumerate(groups):
        table[list(group), column] = 1
    return table
