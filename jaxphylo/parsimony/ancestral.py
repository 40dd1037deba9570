"""Ancestral state sets: the four passes, kept for inspection. One tree at a time, on the host."""

import dataclasses

import numpy as np

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import (
    Data,
    Matrix,
    in_taxon_order,
    states_of,
)
from jaxphylo.parsimony.histories import applicability, groups_of, merged_flags
from jaxphylo.patterns.treatment import GAP_STATE, UNORDERED, treat
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, flatten, on_host

APPLICABLE, INAPPLICABLE = 1, 2
_NONE = np.uint64(0)
Joins = list[tuple[int, int, int]]  # a node and its children


@dataclasses.dataclass(frozen=True)
class AncestralStates:
    """Each pass's result as [nodes, characters]. State sets are masks: bit i is state i."""

    data: Matrix
    first_down: np.ndarray  # 1: applicable, 2: inapplicable, 3: either
    applicable: np.ndarray
    second_down: np.ndarray
    final: np.ndarray

    def symbols(self, node: int, character: int) -> str:
        """Return the final set, such as "01", or "-" where the character is inapplicable."""
        return spell_set(self.data, character, int(self.final[node, character]))


def spell_set(data: Matrix, character: int, mask: int) -> str:
    states = "".join(s for i, s in enumerate(states_of(data, character)) if mask >> i & 1)
    return "-" * (mask >> GAP_STATE != 0 or not mask) + states


def _fitch(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where(left & right != 0, left & right, left | right)


def _joins(tree: Tree) -> Joins:
    return [
        (node, a, b)
        for node, (a, b) in enumerate(np.asarray(tree.children).tolist(), len(tree.taxa))
    ]


def changed_branches(
    tree: Tree, states: AncestralStates, gaps: str | None, character: int
) -> list[int]:
    """Return the nodes below each change of state, under ACCTRAN."""
    batch, applicable = flatten(on_host(tree)), states.applicable[:, character]
    (group,) = groups_of(treat(states.data, gaps), [character])
    histories = group.histories(batch, states.applicable[:, None], merged_flags(batch))
    chosen = histories.branches().acctran[:, 0, 0]
    return [
        child
        for node, *pair in _joins(tree)
        for child in pair
        if applicable[node] and applicable[child] and chosen[child] != chosen[node]
    ]


def ancestral_states(tree: Tree, data: Data, gaps: str | None = None) -> AncestralStates:
    """Return the most parsimonious states of every node and character, for one tree.

    In an unrooted tree, node 2n - 3 is the basal fork and node 2n - 2 a point on a branch. A
    polytomy is hard, and the nodes that spell it all have its final states.

    >>> data = jp.read_matrix("morphology.nex")
    >>> tree = jp.parse_trees(
    ...     "(Primus,Secundus,(Tertius,((Quartus,(Quintus,Sextus)),"
    ...     "(Septimus,(Octavus,(Nonus,Decimus))))));", data.taxa)[0]
    >>> jp.ancestral_states(tree, data).final.shape
    (19, 15)
    """
    if tree.shape:
        raise InputError("ancestral_states takes one tree, such as trees[0]")
    data = in_taxon_order(data, tree.taxa)
    treated, taxa = treat(data, gaps), len(tree.taxa)
    joins, shape = _joins(tree), (2 * taxa - 1, data.characters)

    batch = flatten(on_host(tree))
    leans, applicable = (own[:, 0] for own in applicability(batch, treated))
    first = (APPLICABLE * (leans <= 0) + INAPPLICABLE * (leans >= 0)).astype(np.uint8)
    # Rule 3.
    down = np.zeros(shape, np.uint64)
    down[:taxa] = np.where(applicable[:taxa], treated.states, _NONE)
    for node, left, right in joins:
        down[node] = np.where(applicable[node], _fitch(down[left], down[right]), _NONE)
    # Rule 5.
    final = down.copy()
    for node, *pair in reversed(joins):
        for child in pair:
            above, own = final[node], down[child]
            wider = own
            if child >= taxa:
                left, right = down[list(joins[child - taxa][1:])]
                wider = own | np.where(left & right != 0, above & (left | right), above)
            within = applicable[node] & applicable[child]
            final[child] = np.where(within, np.where(above & ~own == 0, above, wider), own)
    merged = merged_flags(batch)
    for group in groups_of(treated, np.flatnonzero((treated.types != UNORDERED) | merged.any())):
        histories = group.histories(batch, applicable[:, None], merged)
        bits = np.uint64(1) << group.states.astype(np.uint64)
        for masks, flags in ((down, histories.least()), (final, histories.branches().possible)):
            sets = (flags[:, 0] * bits).sum(axis=1, dtype=np.uint64)
            masks[:, group.characters] = np.where(applicable[:, group.characters], sets, _NONE)
    gap_as_state = final >> np.uint64(GAP_STATE) != 0
    final = final & np.uint64((1 << GAP_STATE) - 1) | np.where(
        gap_as_state | ~applicable, np.uint64(GAP), _NONE
    )
    return AncestralStates(data, first, applicable, down, final)
