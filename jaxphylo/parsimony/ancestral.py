"""Ancestral state sets: the four passes, kept for inspection. One tree at a time, on the host."""

import dataclasses

import numpy as np

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import (
    Data,
    Matrix,
    in_taxon_order,
    state_flags,
    states_of,
)
from jaxphylo.patterns.treatment import GAP_STATE, UNORDERED, Treated, treat
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, merged_nodes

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


def _merged(tree: Tree) -> np.ndarray:
    """Flag the nodes that are one with their parents."""
    return np.pad(np.asarray(merged_nodes(tree)), (len(tree.taxa), 1))


def _sankoff_down(
    tree: Tree, applicable: np.ndarray, treated: Treated, character: int
) -> tuple[list[tuple[int, int, np.ndarray]], np.ndarray, dict[int, np.ndarray]]:
    """Return the branches within regions, and the least costs below nodes and branches."""
    states, costs = treated.state_list(character), treated.costs(character)
    joins, merged = _joins(tree), _merged(tree)
    taxa, free = len(joins) + 1, np.where(np.eye(len(states)), 0, np.inf)
    # As a node, the root would let symmetric costs take a cheaper detour, and change the score.
    rootless = (costs == costs.T).all() and ((costs[:, :, None] + costs).min(axis=1) < costs).any()
    below = np.zeros((len(applicable), len(states)))
    below[:taxa] = np.where(state_flags(treated.states[:, character], states), 0, np.inf)
    edges = [
        (node, child, free if merged[child] or (child == 2 * taxa - 3 and rootless) else costs)
        for node, *pair in joins
        for child in pair
        if applicable[node] and applicable[child]
    ]
    sent = {}
    for node, child, steps in edges:
        sent[child] = (steps + below[child]).min(axis=1)
        below[node] += sent[child]
    return edges, below, sent


def changed_branches(
    tree: Tree, states: AncestralStates, gaps: str | None, character: int
) -> list[int]:
    """Return the nodes below each change, in one most parsimonious history."""
    treated = treat(states.data, gaps)
    edges, below, _ = _sankoff_down(tree, states.applicable[:, character], treated, character)
    chosen = below.argmin(axis=1)
    for node, child, steps in reversed(edges):
        chosen[child] = (steps[chosen[node]] + below[child]).argmin()
    return [child for node, child, _ in edges if chosen[child] != chosen[node]]


def _sankoff_sets(
    tree: Tree, applicable: np.ndarray, treated: Treated, character: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states of least cost below each node, and in its whole region."""
    edges, below, sent = _sankoff_down(tree, applicable, treated, character)
    joins = _joins(tree)
    states, taxa, outside = treated.state_list(character), len(joins) + 1, np.zeros_like(below)
    for node, child, steps in reversed(edges):
        others = sum(
            (sent[c] for c in joins[node - taxa][1:] if c != child and c in sent), outside[node]
        )
        outside[child] = (others[:, None] + steps).min(axis=0)
    bits = np.uint64(1) << np.array(states, np.uint64)

    def least(table: np.ndarray) -> np.ndarray:
        best = np.isclose(table, table.min(axis=1, keepdims=True), rtol=1e-12, atol=0)
        return np.where(applicable, (best * bits).sum(axis=1, dtype=np.uint64), _NONE)

    return least(below), least(below + outside)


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

    # Rule 1. A node's lean is how many more gains and losses its subtree needs if it is applicable.
    leans, merged = np.zeros(shape, int), _merged(tree)
    leans[:taxa] = np.where(treated.states > 0, np.where(treated.gaps, 0, -2), 2)
    for node, *pair in joins:
        leans[node] = np.where(merged[pair, None], leans[pair], leans[pair].clip(-1, 1)).sum(axis=0)
    first = (APPLICABLE * (leans <= 0) + INAPPLICABLE * (leans >= 0)).astype(np.uint8)
    # Rule 2.
    applicable = leans <= 0
    for node, *pair in reversed(joins):
        own = leans[pair] <= np.where(applicable[node], 1, -1)
        applicable[pair] = np.where(merged[pair, None], applicable[node], own)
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
    for character in np.flatnonzero((treated.types != UNORDERED) | merged.any()).tolist():
        sets = _sankoff_sets(tree, applicable[:, character], treated, character)
        down[:, character], final[:, character] = sets
    gap_as_state = final >> np.uint64(GAP_STATE) != 0
    final = final & np.uint64((1 << GAP_STATE) - 1) | np.where(
        gap_as_state | ~applicable, np.uint64(GAP), _NONE
    )
    return AncestralStates(data, first, applicable, down, final)
