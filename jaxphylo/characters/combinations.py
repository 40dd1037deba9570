"""Characters of a hierarchy as one, whose states are their possible combinations."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.hierarchy import Hierarchy, ancestors
from jaxphylo.characters.matrix import state_flags

INAPPLICABLE = -1


class Member(NamedTuple):
    states: int
    ordered: bool
    controller: int  # its place among the members; the first has none
    enabling: int  # the mask of the controller's states
    present: int  # the mask of its own states that enable others, where that sets its rates


Shape = tuple[Member, ...]


class Combined(NamedTuple):
    """States are renumbered so that like groups of characters have equal shapes."""

    characters: list[int]
    shape: Shape
    states: list[list[int]]  # for each member, the matrix's state under each number


@functools.cache
def combinations(shape: Shape) -> np.ndarray:
    """Return [combinations, members] of states."""
    rows: list[tuple[int, ...]] = [(state,) for state in range(shape[0].states)]
    for member in shape[1:]:
        enabled = [
            (above := row[member.controller]) >= 0 and member.enabling >> above & 1 for row in rows
        ]
        rows = [
            (*row, state)
            for row, applies in zip(rows, enabled, strict=True)
            for state in (range(member.states) if applies else [INAPPLICABLE])
        ]
    return np.array(rows)


def count_combinations(hierarchy: Hierarchy, top: int, chosen: Collection[int]) -> int:
    own = [
        (hierarchy.links[d].enabling, count_combinations(hierarchy, d, chosen))
        for d in hierarchy.dependents(top)
        if d in chosen
    ]
    return sum(
        math.prod(count for enabling, count in own if enabling >> state & 1)
        for state in range(hierarchy.counts[top])
    )


def combine(
    hierarchy: Hierarchy, chosen: Collection[int], ordered: np.ndarray, present: Mapping[int, int]
) -> Combined:
    """`chosen` holds one block's top, and the controller of each other character in it."""
    found = Combined([], (), [])
    members: list[Member] = []

    def add(character: int, controller: int, enabling: int) -> None:
        count, place = hierarchy.counts[character], len(members)
        own = [d for d in hierarchy.dependents(character) if d in chosen]
        own.sort(key=lambda d: (-count_combinations(hierarchy, d, chosen), hierarchy.counts[d]))
        masks = [present.get(character, 0), *(hierarchy.links[d].enabling for d in own)]
        states, is_ordered = list(range(count)), count > 2 and bool(ordered[character])
        if not is_ordered:
            states.sort(key=lambda state: [mask >> state & 1 for mask in masks])
        masks = [sum((mask >> s & 1) << i for i, s in enumerate(states)) for mask in masks]
        members.append(Member(count, is_ordered, controller, enabling, masks[0]))
        found.characters.append(character)
        found.states.append(states)
        for dependent, mask in zip(own, masks[1:], strict=True):
            add(dependent, place, mask)

    add(next(c for c in chosen if c not in hierarchy.links), -1, 0)
    return found._replace(shape=tuple(members))


def allowed_combinations(
    hierarchy: Hierarchy, combined: Combined, known: Collection[int]
) -> np.ndarray:
    """Return flags [taxa, combinations], from the cells of the known characters alone."""
    table = combinations(combined.shape)
    flags = np.ones((len(hierarchy.allowed[combined.characters[0]]), len(table)), bool)
    for character, states, column in zip(
        combined.characters, combined.states, table.T, strict=True
    ):
        if character in known:
            allowed = state_flags(hierarchy.allowed[character], states)
            flags &= allowed[:, column] | (column == INAPPLICABLE)
    return flags


def split_block(
    hierarchy: Hierarchy, block: Sequence[int], most: int
) -> list[tuple[list[int], list[int]]]:
    """Return groups of at most so many combinations, or of one character and its controllers.

    Each is its own characters, and those of their controllers that belong to earlier groups.
    """
    groups: list[tuple[list[int], list[int]]] = []
    home: dict[int, int] = {}
    for character in block:
        above = ancestors(hierarchy.links, character)
        for number in itertools.count(max((home[c] for c in above), default=0)):
            if number == len(groups):
                groups.append(([], []))
            own, given = groups[number]
            size = count_combinations(hierarchy, block[0], {*own, *given, *above, character})
            if size <= most or not own or (own == block[:1] and len(above) == 1):
                break
        given += [c for c in above if c not in (*own, *given)]
        own.append(character)
        home[character] = number
    return groups
