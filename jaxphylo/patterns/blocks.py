"""What a hierarchy's blocks cost under x-form and HSJ, in the form that the kernels take."""

from typing import NamedTuple

import numpy as np

from jaxphylo.characters.combinations import (
    INAPPLICABLE,
    allowed_combinations,
    combinations,
    combine,
    count_combinations,
)
from jaxphylo.characters.hierarchy import Hierarchy, hierarchy_of
from jaxphylo.characters.matrix import Matrix, state_flags
from jaxphylo.kernels.inputs import CostBlock
from jaxphylo.runtime.errors import InputError

MOST_SETTINGS = 512
_LEAVES_MULTIPLE, _FORBIDDEN = 4, 1e6


class BlockStack(NamedTuple):
    """Blocks of dependent characters that are scored together, and the top controller of each."""

    blocks: CostBlock  # of one size, on a leading axis
    tops: np.ndarray


def step_values(hierarchy: Hierarchy, alpha: float | None) -> dict[int, float]:
    """Return what a step costs in each character: 1, unless HSJ's `alpha` is given.

    Under HSJ a controller's dependents share `alpha` times its own cost equally.
    """
    values = {}
    for block in hierarchy.blocks:
        values[block[0]] = 1.0
        for character in block:
            own = hierarchy.dependents(character)
            for dependent in own:
                values[dependent] = 1.0 if alpha is None else values[character] * alpha / len(own)
    return values


def _distances(one: np.ndarray, other: np.ndarray, ordered: bool) -> np.ndarray:
    apart = np.abs(one[:, None] - other[None])
    return apart if ordered else np.minimum(apart, 1)


def _cost_block(data: Matrix, block: list[int], alpha: float | None) -> CostBlock:
    hierarchy = hierarchy_of(data)
    values = step_values(hierarchy, alpha)
    controllers = [c for c in block if hierarchy.dependents(c)]
    leaves = [c for c in block if c not in controllers]
    if (count := count_combinations(hierarchy, block[0], controllers)) > MOST_SETTINGS:
        raise InputError(
            f"{data.source}: the controllers nested under character {block[0] + 1} have {count:,} "
            f"combinations of states, and parsimony takes {MOST_SETTINGS}; give fewer"
        )
    combined = combine(hierarchy, controllers, data.ordered, {})
    columns = zip(combined.characters, combined.states, combinations(combined.shape).T, strict=True)
    states = {c: np.array([*own, INAPPLICABLE])[column] for c, own, column in columns}
    applies = {block[0]: np.ones(count, bool)}
    for character in block[1:]:
        controller, enabling = hierarchy.links[character]
        applies[character] = applies[controller] & (enabling >> states[controller].clip(0) & 1 > 0)

    steps, root = np.zeros((count, count)), np.zeros(count)
    for c in controllers:
        both = np.outer(applies[c], applies[c])
        steps += values[c] * both * _distances(states[c], states[c], data.ordered[c])
    for c in block[1:] * (alpha is None):  # x-form charges each region in which a dependent applies
        steps += np.outer(~applies[c], applies[c])
        root += applies[c]
    every = np.arange(max(hierarchy.counts[c] for c in leaves))
    allowed = np.stack([state_flags(hierarchy.allowed[c], every) for c in leaves], axis=-1)
    costs = [values[c] * _distances(every, every, data.ordered[c]) for c in leaves]
    return CostBlock(
        allowed_combinations(hierarchy, combined, controllers),
        np.where(allowed, 0, _FORBIDDEN),
        np.stack(costs, axis=-1),
        np.stack([applies[c] for c in leaves], axis=-1),
        steps,
        root,
        np.stack([(column[:, None] - steps).max(axis=0) for column in steps.T]),
    )


def _padded(block: CostBlock, settings: int, states: int, leaves: int) -> CostBlock:
    taxa, square = len(block.tips), (settings, settings)
    shapes = [(taxa, settings), (taxa, states, leaves), (states, states, leaves)]
    shapes += [(settings, leaves), square, (settings,), square]
    fills: tuple = (False, _FORBIDDEN, _FORBIDDEN, False, np.inf, np.inf, np.inf)
    return CostBlock(
        *(
            np.pad(
                array,
                [(0, n - m) for n, m in zip(shape, array.shape, strict=True)],
                constant_values=fill,
            )
            for array, shape, fill in zip(block, shapes, fills, strict=True)
        )
    )


def block_stacks(data: Matrix, alpha: float | None) -> tuple[BlockStack, ...]:
    """Blocks are padded to few sizes, since each size is compiled apart."""
    by_size: dict[tuple[int, int], dict[int, CostBlock]] = {}
    for members in hierarchy_of(data).blocks:
        block = _cost_block(data, members, alpha)
        settings, leaves = block.applies.shape
        size = ((settings - 1).bit_length() + 1) // 2, max((leaves - 1).bit_length(), 2)
        by_size.setdefault(size, {})[members[0]] = block
    stacks = []
    for blocks in by_size.values():
        settings, leaves = np.max([block.applies.shape for block in blocks.values()], axis=0)
        sizes = (
            settings,
            max(len(b.costs) for b in blocks.values()),
            leaves + -leaves % _LEAVES_MULTIPLE,
        )
        padded = zip(*(_padded(block, *sizes) for block in blocks.values()), strict=True)
        stacks.append(BlockStack(CostBlock(*map(np.stack, padded)), np.array(list(blocks))))
    return tuple(stacks)
