"""Character hierarchies: which characters apply only where another has certain states."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxphylo.characters.alphabets import GAP, MISSING, STANDARD
from jaxphylo.characters.matrix import (
    Matrix,
    active_weights,
    cells,
    flags_of,
    kind_of,
    observed_states,
)
from jaxphylo.runtime.errors import InputError, listing, warn

Controls = Mapping[int | tuple[int, str], Iterable[int]]
_GAP, _MISSING = np.uint64(GAP), np.uint64(MISSING)


class Link(NamedTuple):
    controller: int
    enabling: int  # the mask of the controller's states in which the dependent applies


class Contradiction(NamedTuple):
    taxon: int
    character: int
    controller: int


def state_count(data: Matrix, character: int) -> int:
    """As in MrBayes, a character has every state up to the highest that it shows."""
    return max(int(observed_states(cells(data, [character]))[0]).bit_length(), 2)


def spell_states(data: Matrix, mask: int) -> str:
    return "".join(symbol for i, symbol in enumerate(data.symbols) if mask >> i & 1)


def usual_states(data: Matrix, controller: int) -> str:
    """The first state is absence, and all others are presence."""
    return spell_states(data, (1 << state_count(data, controller)) - 2)


def _mask(data: Matrix, controller: int, states: str) -> int:
    if (unknown := [symbol for symbol in states if symbol not in data.symbols]) or not states:
        wanted = f"has no state {unknown[0]!r}" if states else "needs a state that enables others"
        raise InputError(f"{data.source}: in the hierarchy, character {controller + 1} {wanted}")
    return sum(1 << data.symbols.index(symbol) for symbol in set(states))


def ancestors(links: Mapping[int, Link], character: int) -> list[int]:
    """Return its controller, that one's, and so on."""
    found = []
    while character in links:
        found.append(character := links[character].controller)
    return found


def checked_links(data: Matrix, controls: Iterable[tuple[Any, Iterable[int]]]) -> dict[int, Link]:
    """Return each dependent's link, from the items of a `Controls`."""
    links: dict[int, Link] = {}
    where = f"{data.source}: in the hierarchy, character"
    for key, given in controls:
        controller, states = key if isinstance(key, tuple) else (key, None)
        dependents = np.flatnonzero(flags_of(data, given)).tolist()
        flags_of(data, [controller])
        for character in (controller, *dependents):
            if (kind := kind_of(data, character)) != STANDARD:
                raise InputError(f"{where} {character + 1} is {kind}, not morphology")
        mask = _mask(data, controller, usual_states(data, controller) if states is None else states)
        for dependent in dependents:
            if dependent in (controller, *ancestors(links, controller)):
                raise InputError(f"{where} {dependent + 1} would depend on itself")
            if links.setdefault(dependent, Link(int(controller), mask)) != (controller, mask):
                raise InputError(
                    f"{where} {dependent + 1} is controlled twice: by "
                    f"{links[dependent].controller + 1} and by {controller + 1}"
                )
    return links


def linked(data: Matrix, links: Mapping[int, Link]) -> Matrix:
    """Return a copy with this hierarchy."""
    controls: dict[tuple[int, str], tuple[int, ...]] = {}
    for dependent, (controller, mask) in sorted(links.items(), key=lambda item: item[::-1]):
        key = (controller, spell_states(data, mask))
        controls[key] = (*controls.get(key, ()), dependent)
    return dataclasses.replace(data, hierarchy=controls)


@dataclasses.dataclass(frozen=True, eq=False)
class Hierarchy:
    """What a matrix's hierarchy comes to among the characters that count.

    A *block* is a controller that depends on nothing, with all that depends on it.
    """

    links: dict[int, Link]
    blocks: list[list[int]]  # each controller comes before its dependents
    counts: dict[int, int]  # of states
    allowed: dict[int, np.ndarray]  # each taxon's mask of states, for wherever it applies
    contradictions: list[Contradiction]

    @functools.cached_property
    def _dependents(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for dependent, link in sorted(self.links.items()):
            found.setdefault(link.controller, []).append(dependent)
        return found

    def dependents(self, controller: int) -> list[int]:
        return self._dependents.get(controller, [])

    def enabling(self, controller: int) -> int:
        """Return the mask of the states that enable any dependent."""
        masks = (self.links[dependent].enabling for dependent in self.dependents(controller))
        return functools.reduce(int.__or__, masks, 0) & (1 << self.counts[controller]) - 1


def _active_links(data: Matrix) -> dict[int, Link]:
    weights, links = active_weights(data), checked_links(data, (data.hierarchy or {}).items())
    links = {dependent: link for dependent, link in links.items() if weights[dependent]}
    if orphans := [d for d, link in links.items() if not weights[link.controller]]:
        warn(
            f"{data.source}: the controller of character {listing([str(d + 1) for d in orphans])} "
            "is excluded, so the gaps there are missing data"
        )
    links = {dependent: link for dependent, link in links.items() if dependent not in orphans}
    for dependent, (controller, _) in links.items():
        where = f"{data.source}: character {dependent + 1} depends on {controller + 1}"
        if weights[dependent] != weights[controller]:
            raise InputError(f"{where}, so the two need the same weight")
        if {dependent, controller} & {*data.step_matrices}:
            raise InputError(f"{where}, so neither can have a step matrix")
    return links


def _read_block(found: Hierarchy, data: Matrix, block: list[int]) -> None:
    """The controller's cell decides. Only where that is unknown do its dependents speak for it."""
    table = dict(zip(block, cells(data, block).T, strict=True))
    scored = {}
    for character in reversed(block):
        column, every = table[character], np.uint64((1 << found.counts[character]) - 1)
        allowed = np.where(column & every == 0, every, column & every)
        scored[character] = column < _GAP
        if character == block[0] and (absent := every & ~np.uint64(found.enabling(character))):
            gapped = (column >= _GAP) & (column != _MISSING)
            allowed = np.where(gapped, column & every | absent, allowed)
        for dependent in found.dependents(character):
            narrowed = allowed & np.uint64(found.links[dependent].enabling)
            tells = (column == _MISSING) & scored[dependent] & (narrowed != 0)
            allowed, scored[character] = (
                np.where(tells, narrowed, allowed),
                scored[character] | tells,
            )
        found.allowed[character] = allowed

    may_apply = {block[0]: np.ones(len(data.taxa), bool)}
    for character in block[1:]:
        controller, enabling = found.links[character]
        states, mask = found.allowed[controller], np.uint64(enabling)
        may_apply[character] = may_apply[controller] & (states & mask != 0)
        must_apply = may_apply[controller] & (table[controller] < _GAP) & (states & ~mask == 0)
        wrong = np.where(table[character] == _GAP, must_apply, table[character] < _GAP)
        wrong &= (table[character] == _GAP) | ~may_apply[character]
        found.contradictions.extend(
            Contradiction(taxon, character, controller) for taxon in np.flatnonzero(wrong).tolist()
        )


@functools.lru_cache(maxsize=8)
def hierarchy_of(data: Matrix) -> Hierarchy:
    if data.hierarchy is None:
        raise InputError(
            f"{data.source} has no hierarchy of characters; `with_hierarchy` gives it one"
        )
    links = _active_links(data)
    controllers = {link.controller for link in links.values()}
    counts = {character: state_count(data, character) for character in {*links, *controllers}}
    found = Hierarchy(links, [], counts, {}, [])

    def family(character: int) -> list[int]:
        return [character, *(c for own in found.dependents(character) for c in family(own))]

    for top in sorted(controllers - {*links}):
        found.blocks.append(family(top))
        _read_block(found, data, found.blocks[-1])
    return found


def unplaced(data: Matrix) -> list[int]:
    """Return the standard characters that have gaps, but no controller."""
    table, links = cells(data), hierarchy_of(data).links
    gapped = ((table >= _GAP) & (table != _MISSING)).any(axis=0) & (active_weights(data) > 0)
    chosen = np.flatnonzero(gapped).tolist()
    return [c for c in chosen if c not in links and kind_of(data, c) == STANDARD]


def warn_of_cells(data: Matrix) -> None:
    """Name every cell that contradicts the hierarchy."""
    by_cause: dict[tuple[int, int, bool], list[str]] = {}
    for taxon, character, controller in hierarchy_of(data).contradictions:
        is_gap = data.cell(taxon, character) == "-"
        by_cause.setdefault((character, controller, is_gap), []).append(data.taxa[taxon])
    for (character, controller, is_gap), names in sorted(by_cause.items()):
        cause = "a gap although {} enables it" if is_gap else "scored although {} rules it out"
        warn(
            f"{data.source}: character {character + 1} is {cause.format(controller + 1)}, so it is "
            f"read as {'missing' if is_gap else 'inapplicable'} in {', '.join(names)}"
        )
