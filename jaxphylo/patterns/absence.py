"""Taxa that some stacks of sites lack altogether, as DNA lacks the fossils."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxphylo.patterns.sites import Patterns
from jaxphylo.trees.tree import is_concrete

_WORTHWHILE = 0.15  # the least share of the taxa for which a smaller tree is kept


def _absent(stack: Patterns) -> Bool[np.ndarray, "taxa"]:
    """Under +ASC every taxon counts, since the constant patterns have them all."""
    if stack.probes.size or stack.tips.ndim != 3 or not is_concrete(stack):
        return np.zeros(stack.tips.shape[1], bool)
    blocks = zip(np.asarray(stack.alphabet).min(axis=1) > 0, np.asarray(stack.tips), strict=True)
    return np.all([is_missing[codes].all(axis=1) for is_missing, codes in blocks], axis=0)


def stack_groups(
    stacks: Sequence[Patterns], clocks: Sequence[int], taxa: int
) -> tuple[Any, tuple[int, ...]]:
    """Divide each clock's stacks into those that lack many of the same taxa, and the others.

    Return each group's clock with a flag for each taxon that it has, and each stack's group.
    """
    absent: dict[tuple[int, bool], np.ndarray] = {}
    keys = [(clock, False) for clock in clocks]
    for i in sorted(range(len(stacks)), key=lambda i: -stacks[i].tips.size):
        shared = _absent(stacks[i]) & absent.get((clocks[i], True), True)
        if _WORTHWHILE * taxa <= shared.sum() <= taxa - 3:
            keys[i] = (clocks[i], True)
            absent[keys[i]] = shared
    groups = sorted(set(keys))
    rows = [[key[0], *~absent.get(key, np.zeros(taxa, bool))] for key in groups]
    return np.array(rows, np.int32).reshape(-1, 1 + taxa), tuple(map(groups.index, keys))
