"""The most parsimonious histories of characters, for a batch of trees on the host.

Sankoff's (1975) algorithm gives the least cost below each node. A pass down from the root then
finds the pairs of states that each branch can have in a history of least cost.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxphylo.characters.matrix import state_flags
from jaxphylo.patterns.treatment import Treated
from jaxphylo.trees.tree import Tree, merged_nodes

_TIE = 1 + 1e-12
Flags = Bool[np.ndarray, "nodes trees characters"]
States = Int[np.ndarray, "nodes trees characters"]


def merged_flags(trees: Tree) -> Bool[np.ndarray, "nodes trees"]:
    """Flag the nodes that are one with their parents."""
    return np.pad(np.asarray(merged_nodes(trees)), ((0, 0), (len(trees.taxa), 1))).T


def _joins(trees: Tree) -> list[tuple[int, np.ndarray]]:
    """Return each inner node with its children [2, trees], from the tips up."""
    return list(enumerate(np.asarray(trees.children).transpose(1, 2, 0), len(trees.taxa)))


def applicability(trees: Tree, treated: Treated) -> tuple[States, Flags]:
    """Return each node's lean, and whether it is applicable (Brazeau et al. 2019, rules 1 and 2).

    A lean is how many more gains and losses a subtree needs if its root is applicable.
    """
    taxa, rows, merged = len(trees.taxa), np.arange(len(trees)), merged_flags(trees)
    leans = np.zeros((2 * taxa - 1, len(trees), treated.data.characters), np.int32)
    leans[:taxa] = np.where(treated.states > 0, np.where(treated.gaps, 0, -2), 2)[:, None]
    for node, pair in _joins(trees):
        own = leans[pair, rows]
        leans[node] = np.where(merged[pair, rows, None], own, own.clip(-1, 1)).sum(axis=0)
    applicable = leans <= 0
    for node, pair in reversed(_joins(trees)):
        own = leans[pair, rows] <= np.where(applicable[node], 1, -1)
        applicable[pair, rows] = np.where(merged[pair, rows, None], applicable[node], own)
    return leans, applicable


class Branches(NamedTuple):
    """What happens on the branch above each node. States are places in a character's list."""

    possible: Bool[np.ndarray, "nodes trees states characters"]  # in any best history
    is_settled: Flags  # every best history has the same states at its two ends
    always_changes: Flags
    acctran: States
    deltran: States


class Histories:
    """For characters with the same number of states. A change across a gap costs nothing."""

    def __init__(
        self,
        trees: Tree,
        allowed: Bool[np.ndarray, "taxa states characters"],
        costs: Float[np.ndarray, "states states characters"],
        applicable: Flags,
        merged: Bool[np.ndarray, "nodes trees"],
    ) -> None:
        self.joins, self.rows = _joins(trees), np.arange(len(trees))
        self.costs, self.applicable, self.merged = costs, applicable, merged
        self._same = np.where(np.eye(len(costs)), 0, np.inf)[:, :, None]
        # As a node, the root would let symmetric costs take a cheaper detour, and change the score.
        has_detour = ((costs[:, :, None] + costs).min(axis=1) < costs).any(axis=(0, 1))
        self._is_rootless = has_detour & (costs == costs.swapaxes(0, 1)).all(axis=(0, 1))
        self.below = np.zeros((*merged.shape, *allowed.shape[1:]))
        is_barred = ~allowed[:, None] & applicable[: len(allowed), :, None]
        self.below[: len(allowed)][is_barred] = np.inf
        for node, pair in self.joins:
            for child in pair:
                totals = self._steps(node, child) + self.below[child, self.rows, None]
                self.below[node] += totals.min(axis=2)

    def _steps(self, node: int, child: np.ndarray) -> Float[np.ndarray, "trees from to characters"]:
        is_free = self.merged[child, self.rows, None]
        if node == len(self.merged) - 1:
            is_free = is_free | (self._is_rootless & (child == node - 1)[:, None])
        steps = self.costs[None]
        if is_free.any():
            steps = np.where(is_free[:, None, None], self._same, steps)
        is_within = self.applicable[node] & self.applicable[child, self.rows]
        return steps if is_within.all() else np.where(is_within[:, None, None], steps, 0)

    def least(self) -> Bool[np.ndarray, "nodes trees states characters"]:
        """Flag the states of least cost below each node."""
        return self.below <= self.below.min(axis=2, keepdims=True) * _TIE

    def branches(self) -> Branches:
        """ACCTRAN puts as much change on a branch as a best history allows, and DELTRAN as little.

        That follows Swofford & Maddison (1987). Of the root's best states, both take the one that
        best suits its first child, which is the outgroup. Other ties go to the lowest state.
        """
        rows, possible, diagonal = self.rows, self.least(), np.arange(len(self.costs))
        is_settled, always_changes = np.zeros((2, *self.applicable.shape), bool)
        chosen = np.zeros((2, *self.applicable.shape), np.int8)
        outgroup = np.minimum(self.below[self._first_child(), rows], np.finfo(float).max)
        chosen[:, -1] = np.where(possible[-1], outgroup, np.inf).argmin(axis=1)
        for node, pair in reversed(self.joins):
            for child in pair:
                steps = self._steps(node, child)
                totals = steps + self.below[child, rows, None]
                is_best = totals <= totals.min(axis=2, keepdims=True) * _TIE
                ends = is_best & possible[node][:, :, None]
                possible[child, rows] = ends.any(axis=1)
                # The state of an inapplicable end means nothing.
                ends[:, 1:] &= self.applicable[node][:, None, None]
                ends[:, :, 1:] &= self.applicable[child, rows, None, None]
                is_settled[child, rows] = ends.sum(axis=(1, 2)) == 1
                always_changes[child, rows] = ~ends[:, diagonal, diagonal].any(axis=1)
                for own, sign in zip(chosen, (-1, 1), strict=True):
                    ranks = np.where(is_best, sign * steps, np.inf)
                    ranks = np.take_along_axis(ranks, own[node][:, None, None], 1)[:, 0]
                    own[child, rows] = ranks.argmin(axis=1)
        return Branches(possible, is_settled, always_changes, *chosen)

    def _first_child(self) -> np.ndarray:
        pairs = np.array([pair for _, pair in self.joins])
        first = pairs[-1, 0]
        while (is_merged := self.merged[first, self.rows]).any():
            first = np.where(is_merged, pairs[first - len(pairs) - 1, 0, self.rows], first)
        return first


class Group(NamedTuple):
    """Characters with the same number of states."""

    characters: np.ndarray
    states: Int[np.ndarray, "states characters"]
    allowed: Bool[np.ndarray, "taxa states characters"]
    costs: Float[np.ndarray, "states states characters"]

    def histories(self, trees: Tree, applicable: Flags, merged: np.ndarray) -> Histories:
        return Histories(trees, self.allowed, self.costs, applicable[..., self.characters], merged)


def groups_of(treated: Treated, characters: Sequence[int] | np.ndarray) -> Iterator[Group]:
    characters = np.asarray(characters, int)
    counts = np.bitwise_count(treated.universe[characters])
    for count in np.unique(counts):
        own = characters[counts == count]
        states = np.array([treated.state_list(character) for character in own])
        allowed = state_flags(treated.states[:, own], states).swapaxes(1, 2)
        costs = np.stack([treated.costs(character) for character in own], axis=-1)
        yield Group(own, states.T, allowed, costs)
