"""Which characters +ASC and +ASC_INF take as unobservable, and the patterns that give their chance.

The correction for variable characters is that of Lewis (2001). Allman, Holder & Rhodes (2010) study
that for parsimony-informative ones.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxphylo.runtime.arrays import AnyArray, namespace
from jaxphylo.runtime.errors import warn

_MOST_UNINFORMATIVE = 4096  # patterns in a block; each costs as much as a character


class Probes(NamedTuple):
    """Patterns of weight 0, from whose likelihoods the chance of an observable one follows."""

    codes: np.ndarray  # [taxa, patterns], into `allowed`
    allowed: np.ndarray
    factors: np.ndarray  # how many patterns each stands for; negative if they are taken from 1


def _common_states(states: int, ordered: bool, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that a model tells apart, and how many each stands for."""
    firsts = np.arange(states)
    if symmetric:
        firsts = np.minimum(firsts, firsts[::-1]) * ordered
    return np.unique(firsts.astype(np.uint8), return_counts=True)


def variable_probes(
    taxa: int, states: int, ordered: bool, symmetric: bool, subtracts: bool
) -> Probes:
    """In float64 these are the constant patterns, whose likelihoods are taken from 1.

    In float32 that difference is all rounding on a short tree. So there the variable patterns are
    added up, in groups: by the first taxon's state, and the first taxon that has another.
    """
    only = np.eye(states, dtype=bool)
    allowed = np.concatenate([only, ~only, np.ones((1, states), bool)])
    firsts, counts = _common_states(states, ordered, symmetric)
    if subtracts:
        return Probes(np.tile(firsts, (taxa, 1)), allowed, -1.0 * counts)
    taxon, differing = np.arange(taxa)[:, None, None], np.arange(1, taxa)[:, None]
    later = np.where(taxon == differing, firsts + np.uint8(states), np.uint8(2 * states))
    codes = np.where(taxon < differing, firsts, later).reshape(taxa, -1)
    return Probes(codes, allowed, np.tile(1.0 * counts, taxa - 1))


def _odd_cells(
    common: int, count: int, states: int, ordered: bool, symmetric: bool
) -> Iterator[tuple[tuple[int, ...], int]]:
    """Yield the masks that `count` taxa can have in an uninformative pattern of this common state,
    and how many such lists each stands for. The last takes every state that is left, as one set.
    """
    others = [1 << state for state in range(states) if state != common]
    if ordered and count == 2:
        sides = sum(others[:common]), sum(others[common:])
        yield from [(sides, 1), (sides[::-1], 1)] if all(sides) else []
        return
    lists = itertools.permutations(others, count - 1)
    copies = math.perm(states - 1, count - 1) if symmetric else 1
    for own in itertools.islice(lists, 1 if symmetric else None):
        yield (*own, sum(others) - sum(own)), copies


def uninformative_probes(taxa: int, states: int, ordered: bool, symmetric: bool) -> Probes:
    """Return the patterns in which all taxa share a state, but for some that are each unique.

    Their number grows as a power of the taxa. Those with more unique taxa than the limit allows are
    left out, which takes them as observable.
    """
    commons = list(
        zip(*(x.tolist() for x in _common_states(states, ordered, symmetric)), strict=True)
    )
    masks = {1 << state: state for state in range(states)}
    columns = [np.full((1, taxa), common) for common, _ in commons]
    factors = [float(copies) for _, copies in commons]
    for count in range(1, min(2 if ordered else states - 1, taxa - 1) + 1):
        kinds = [
            (common, cells, copies * more)
            for common, copies in commons
            for cells, more in _odd_cells(common, count, states, ordered, symmetric)
        ]
        if count > 1 and len(factors) + len(kinds) * math.comb(taxa, count) > _MOST_UNINFORMATIVE:
            warn(
                f"+ASC_INF is approximate for characters of {states} states. It allows for "
                f"the uninformative patterns in which up to {count - 1} of the taxa are unique"
            )
            break
        places = np.array(list(itertools.combinations(range(taxa), count)))
        for common, cells, copies in kinds:
            columns.append(own := np.full((len(places), taxa), common))
            np.put_along_axis(own, places, [masks.setdefault(m, len(masks)) for m in cells], 1)
            # Where every taxon is unique, any of them could count as the common one.
            factors += [copies / (taxa if count == taxa - 1 else 1)] * len(places)
    allowed = [[mask >> state & 1 for state in range(states)] for mask in (*masks, -1)]
    return Probes(np.concatenate(columns).T, np.array(allowed, bool), -np.array(factors))


def may_be_uninformative(cells: Bool[np.ndarray, "taxa states"], ordered: bool) -> bool:
    """Whether the cells can be resolved so that the character has the same steps on every tree."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    for common in np.flatnonzero((~cells).sum(axis=0) < (3 if ordered else cells.shape[1])):
        odd = cells[~cells[:, common]]
        if ordered:  # one taxon may be below it, and one above
            odd = np.stack([odd[:, :common].any(axis=1), odd[:, common:].any(axis=1)], axis=1)
        if not len(odd) or maximum_bipartite_matching(csr_array(odd), "column").min() >= 0:
            return True
    return False


def is_observable(
    codes: AnyArray, states: int, ordered: bool, informative_only: bool
) -> Bool[AnyArray, "sites"]:
    """Flag the variable or the informative columns of some states, [taxa, sites]."""
    if not informative_only:
        return (codes != codes[:1]).any(axis=0)
    xp = namespace(codes)
    if ordered:
        ranked = xp.sort(codes, axis=0)
        return ranked[1] < ranked[-2]
    counts = (codes[None] == xp.arange(states, dtype=codes.dtype)[:, None, None]).sum(axis=1)
    return (counts > 1).sum(axis=0) > 1
