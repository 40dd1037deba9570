"""The least and the greatest score that a character can have on any tree."""

import functools

import numpy as np

from jaxphylo.characters.matrix import set_bits, state_flags
from jaxphylo.patterns.treatment import UNORDERED, Treated

_MOST_GROUPS = 10  # the Steiner search is exponential in a character's distinct cells


def _narrowest(masks: list[int]) -> list[int]:
    """A cell that includes another needs nothing more from the tree."""
    return [m for m in masks if not any(other != m and other & m == other for other in masks)]


def _fewest_states(masks: list[int]) -> int:
    if not masks:
        return 0
    forced = sum(mask for mask in masks if mask.bit_count() == 1)
    if forced:
        return forced.bit_count() + _fewest_states([mask for mask in masks if not mask & forced])
    cell = min(masks, key=int.bit_count)
    choices = (1 << bit for bit in range(cell.bit_length()) if cell >> bit & 1)
    return 1 + min(_fewest_states([m for m in masks if not m & state]) for state in choices)


def _cheapest_tree(groups: np.ndarray, costs: np.ndarray) -> float:
    """Dreyfus & Wagner's recurrence, for a tree that reaches a state of every group."""
    for via in range(len(costs)):
        costs = np.minimum(costs, costs[:, via, None] + costs[via])
    best: dict[int, np.ndarray] = {}
    for subset in range(1, 1 << len(groups)):
        if subset.bit_count() == 1:
            joined = np.where(groups[subset.bit_length() - 1], 0, np.inf)
        else:
            joined, part = np.full(len(costs), np.inf), subset
            while (part := (part - 1) & subset) > subset - part:
                joined = np.minimum(joined, best[part] + best[subset - part])
        best[subset] = (costs + joined).min(axis=1)
    return float(best[(1 << len(groups)) - 1].min())


def _unordered_bounds(treated: Treated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for all characters at once. The flags are where it needs no search."""
    states, gaps, splittable = treated.states, treated.gaps, treated.splittable
    is_open = states == treated.universe
    stated = (states > 0) & ~is_open | ~gaps
    binding = stated & ~(gaps & splittable)
    forced = np.bitwise_or.reduce(states * (binding & (np.bitwise_count(states) == 1)), axis=0)
    # A cell that allows every state is met by any other.
    is_met = ~binding | (states & forced > 0) | is_open
    states = states * stated
    bits = set_bits(np.bitwise_or.reduce(treated.universe))
    commonest = np.max([np.count_nonzero(states & np.uint64(1 << b), axis=0) for b in bits], axis=0)
    regions = np.minimum(commonest - 1, np.count_nonzero(gaps & ~is_open, axis=0) - 2)
    most = np.count_nonzero(stated, axis=0) - commonest + splittable * np.maximum(regions, 0)
    return (
        np.maximum(np.bitwise_count(forced), 1) - 1,
        most,
        (treated.types == UNORDERED) & is_met.all(axis=0),
    )


@functools.lru_cache(maxsize=8)
def score_bounds(treated: Treated) -> tuple[np.ndarray, np.ndarray]:
    """Return both for each character, unweighted. docs/morphology.md says where they are exact."""
    least, most, is_settled = _unordered_bounds(treated)
    least, most = (np.where(treated.alone & is_settled, own, 0.0) for own in (least, most))
    for character in np.flatnonzero(treated.alone & ~is_settled):
        column, may_be_gap = treated.states[:, character], treated.gaps[:, character]
        splittable = treated.splittable[character]
        stated = column[(column > 0) & (column != treated.universe[character]) | ~may_be_gap]
        cells = _narrowest(np.unique(column[~may_be_gap] if splittable else stated).tolist())
        states, costs = treated.state_list(character), treated.costs(character)
        if treated.types[character] == UNORDERED:
            least[character] = max(_fewest_states(cells) - 1, 0)
        elif cells:
            spread = np.linspace(0, len(cells) - 1, min(len(cells), _MOST_GROUPS)).astype(int)
            groups = state_flags(np.array(cells, np.uint64)[spread], states)
            # A new region costs 1, whatever its state.
            least[character] = _cheapest_tree(groups, np.minimum(costs, 1) if splittable else costs)
        star = np.where(state_flags(stated, states)[:, None], costs, np.inf).min(axis=2)
        most[character] = star.sum(axis=0).min()
        if splittable:
            unchanged = np.count_nonzero(star[:, star.sum(axis=0).argmin()] == 0)
            gaps = np.count_nonzero(may_be_gap & (column != treated.universe[character]))
            most[character] += max(min(unchanged - 1, gaps - 2), 0)
    return least, most
