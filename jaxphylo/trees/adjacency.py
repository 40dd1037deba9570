"""Trees as lists of children, the form in which they are parsed, written and drawn."""

import dataclasses
import math
from collections.abc import Collection, Iterator

import numpy as np

from jaxphylo.trees.tree import Tree, concatenate, from_joins


@dataclasses.dataclass
class AdjacencyList:
    """A tree with any number of children to a node. Tips are numbered as the taxa are."""

    taxa: tuple[str, ...]
    children: dict[int, list[int]]
    lengths: dict[int, float]
    root: int

    def preorder(self) -> Iterator[int]:
        stack = [self.root]
        while stack:
            yield (node := stack.pop())
            stack.extend(reversed(self.children.get(node, ())))


def adjacency_of(tree: Tree) -> AdjacencyList:
    """Nodes keep their numbers; collapsed ones are left out."""
    taxa = len(tree.taxa)
    joins, collapsed = np.asarray(tree.children).tolist(), np.asarray(tree.collapsed).tolist()
    lengths = np.asarray(tree.lengths).tolist()
    sibling, share = min(joins[-1]), float(tree.root_share)
    if collapsed and (collapsed[-1] or (sibling >= taxa and collapsed[sibling - taxa])):
        share = float(not collapsed[-1])  # as `root_share_of`, which is slow for one tree
    lengths.append(lengths[sibling] * share)
    lengths[sibling] *= 1 - share
    children: dict[int, list[int]] = {}
    for node, pair in enumerate(joins, taxa):
        left, right = (
            children.pop(child) if child >= taxa and collapsed[child - taxa] else [child]
            for child in pair
        )
        left += right
        children[node] = left
    return AdjacencyList(tree.taxa, children, dict(enumerate(lengths)), 2 * taxa - 2)


def tree_of(adjacency: AdjacencyList) -> Tree:
    """Return a batch of one. Single-child nodes go, and their lengths add up."""
    taxa = len(adjacency.taxa)
    joins: list[tuple[int, int]] = []
    collapsed: list[bool] = []
    above = [0.0] * (2 * taxa - 1)
    numbers: dict[int, int] = {}
    # Left-to-right postorder, as the native scanner numbers nodes.
    order, stack = [], [adjacency.root]
    while stack:
        order.append(stack.pop())
        stack.extend(adjacency.children.get(order[-1], ()))
    for node in reversed(order):
        below = [numbers[child] for child in adjacency.children.get(node, ())] or [node]
        number = below[0]
        for position, child in enumerate(below[1:], 2):
            joins.append((number, child))
            collapsed.append(position < len(below))
            number = taxa + len(joins) - 1
        numbers[node] = number
        above[number] += adjacency.lengths.get(node, math.nan)
    return from_joins(
        np.array([joins], np.int32), np.array([above]), np.array([collapsed]), adjacency.taxa
    )


def without_taxa(trees: Tree, dropped: Collection[str]) -> Tree:
    """Prune a batch on the host. The branches on either side of a lost fork add up."""
    kept = [tip for tip, name in enumerate(trees.taxa) if name not in dropped]
    taxa, numbers = tuple(trees.taxa[t] for t in kept), {tip: i for i, tip in enumerate(kept)}

    def pruned(whole: AdjacencyList) -> Tree:
        nodes, children = dict(numbers), {}
        for node, below in whole.children.items():  # children come first
            if left := [nodes[child] for child in below if child in nodes]:
                nodes[node], children[node] = node, left
        lengths = {nodes[n]: length for n, length in whole.lengths.items() if n in nodes}
        return tree_of(AdjacencyList(taxa, children, lengths, whole.root))

    return concatenate([pruned(adjacency_of(tree)) for tree in trees])
