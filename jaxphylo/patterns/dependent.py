"""A hierarchy's blocks as site patterns.

A block of at most so many combinations is one site, and exact. A larger one is split into groups,
which are taken to be independent given their controllers' cells. A later group is then two sites:
itself with those controllers, of weight 1, and those alone, of weight -1. That is still a proper
distribution of the data, on which the root has no bearing, and its cost is linear in the block.
"""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.combinations import (
    INAPPLICABLE,
    Combined,
    Shape,
    allowed_combinations,
    combinations,
    combine,
    count_combinations,
    split_block,
)
from jaxphylo.characters.hierarchy import Hierarchy, Link, ancestors, hierarchy_of, state_count
from jaxphylo.characters.matrix import Matrix
from jaxphylo.models.model import Dependence
from jaxphylo.runtime.errors import InputError

_SIZES = (*range(3, 10), 13, 17, 25, 33, 49, 64)  # states are padded, since each is compiled apart
_STEP_WORK, _BLOCK_WORK = (
    150,
    40,
)  # what a generation, and each state of a block, cost without sites
_MOST_SLOWDOWN = 3.2  # estimated; docs/performance.md has what was measured
_FEW_TAXA = 16  # on which even the largest size converges soon


def padded_states(count: int) -> int:
    """Return the least number of states, of the few that are compiled, that holds `count`."""
    return next(size for size in _SIZES if size >= count)


class Group(NamedTuple):
    """Dependent characters that evolve as one, whose states are their combinations."""

    combined: Combined
    own: list[int]
    cells: np.ndarray  # [taxa, combinations]
    given: np.ndarray | None  # the same with its own characters unknown, after a block's first


class Plan(NamedTuple):
    """How each block divides into groups, and which blocks were too large to stay whole."""

    groups: dict[int, list[Group]]  # by each block's top
    split: list[int]  # the tops of the blocks that are not exact


def _applicability(hierarchy: Hierarchy, character: int) -> np.ndarray:
    """Return each taxon's mask: bit 0 if the character may not apply, and bit 1 if it may."""
    lacks, has = False, True
    for dependent in (character, *ancestors(hierarchy.links, character))[:-1]:
        controller, enabling = hierarchy.links[dependent]
        lacks |= hierarchy.allowed[controller] & ~np.uint64(enabling) != 0
        has &= hierarchy.allowed[controller] & np.uint64(enabling) != 0
    return (lacks + 2 * np.asarray(has)).astype(np.uint64)


def _with_stand_ins(whole: Hierarchy, block: list[int], most: int) -> tuple[Hierarchy, list[int]]:
    """Where a character with all its controllers is too large, one binary character replaces them.

    Return also the tops, of which the stand-ins have negative numbers.
    """
    links = {character: whole.links[character] for character in block[1:]}
    counts, allowed = ({c: table[c] for c in block} for table in (whole.counts, whole.allowed))
    cut, stand_ins = Hierarchy(links, [], counts, allowed, []), dict[Link, int]()  # type: ignore[arg-type]
    for character in block[1:]:
        above = ancestors(cut.links, character)
        is_least = len(above) == 1 and cut.counts[above[0]] == 2
        if not is_least and count_combinations(cut, above[-1], [character, *above]) > most:
            top = stand_ins.setdefault(whole.links[character], -1 - len(stand_ins))
            cut.counts[top], cut.allowed[top] = 2, _applicability(whole, character)
            cut = dataclasses.replace(cut, links=cut.links | {character: Link(top, 0b10)})
    return cut, [block[0], *stand_ins.values()]


def _groups(
    whole: Hierarchy, block: list[int], ordered: np.ndarray, dependence: Dependence
) -> Iterator[Group]:
    cut, tops = _with_stand_ins(whole, block, dependence.most)
    present = {c: whole.enabling(c) for c in block} | dict.fromkeys(tops[1:], 0b10)
    for top in tops:
        members = [top, *(c for c in block if top in ancestors(cut.links, c))]
        for own, given in split_block(cut, members, dependence.most):
            own, given = [c for c in own if c >= 0], given + [c for c in own if c < 0]
            chosen = [*own, *given]
            combined = combine(cut, chosen, ordered, present if dependence.has_rates else {})
            known = allowed_combinations(cut, combined, given) if given else None
            yield Group(combined, own, allowed_combinations(cut, combined, chosen), known)


@functools.lru_cache(maxsize=32)
def plan_of(
    data: Matrix, columns: tuple[int, ...], all_ordered: bool, dependence: Dependence
) -> Plan:
    """Return the groups of the blocks among these characters."""
    hierarchy, part, groups = hierarchy_of(data), set(columns), {}
    for block in hierarchy.blocks:
        if inside := part.intersection(block):
            if outside := set(block) - part:
                raise InputError(
                    f"{data.source}: characters {min(inside) + 1} and {min(outside) + 1} are in "
                    "one block of the hierarchy, so they must be in one part"
                )
            ordered = data.ordered | all_ordered
            groups[block[0]] = list(_groups(hierarchy, block, ordered, dependence))
    return Plan(groups, [top for top, own in groups.items() if len(own) > 1])


def may_be_constant(groups: list[Group]) -> bool:
    """Whether in each group one combination suits every taxon."""
    return all(group.cells.all(axis=0).any() for group in groups)


def constant_patterns(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return a combination of each class that the process treats alike, and the class's size."""
    table = combinations(shape).copy()
    controllers = {member.controller for member in shape}
    for place, member in enumerate(shape):
        if not (member.ordered or member.present or place in controllers):
            table[:, place] = np.minimum(table[:, place], 0)
    return np.unique(table, axis=0, return_index=True, return_counts=True)[1:]


def states_of(group: Group, character: int) -> np.ndarray:
    """Return the character's state, as the matrix numbers it, in each combination."""
    characters, shape, states = group.combined
    place = characters.index(character)
    return np.array([*states[place], INAPPLICABLE])[combinations(shape)[:, place]]


def _work(data: Matrix, columns: tuple[int, ...], groups: Iterable[Group]) -> float:
    """Estimate a generation's cost on a CPU, in units of one state of one plain site."""
    sites, plain = Counter[tuple[int, Shape]](), set(columns)
    for group in groups:
        if len(group.combined.shape) > 1:
            sites[padded_states(group.cells.shape[1]), group.combined.shape] += 1 + (
                group.given is not None
            )
            plain -= set(group.own)
    sites.update((state_count(data, character), ()) for character in plain)
    return _STEP_WORK + sum(
        states * (_BLOCK_WORK + (max(count, 8) * states / 4 if shape else count))
        for (states, shape), count in sites.items()
    )


def affordable_size(data: Matrix, columns: tuple[int, ...], all_ordered: bool) -> int:
    """Return the largest exact size at which chains cost a few times what they do without +ED."""
    budget = _MOST_SLOWDOWN * _work(data, columns, ())
    for most in reversed(_SIZES):
        groups = plan_of(data, columns, all_ordered, Dependence(most)).groups.values()
        if len(data.taxa) <= _FEW_TAXA or _work(data, columns, itertools.chain(*groups)) <= budget:
            break
    return most
