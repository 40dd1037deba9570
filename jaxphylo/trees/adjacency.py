"""Trees as lists of children, the form in which they are parsed, written and drawn."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np

from jaxphylo.runtime.errors import InputError, listing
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


def clades_of(adjacency: AdjacencyList) -> dict[int, tuple[str, ...]]:
    """Return the taxa below each node, in their own order."""
    tips: dict[int, list[int]] = {}
    for node in reversed(list(adjacency.preorder())):
        tips[node] = sorted(t for c in adjacency.children.get(node, ()) for t in tips[c]) or [node]
    return {node: tuple(adjacency.taxa[tip] for tip in own) for node, own in tips.items()}


def ladderized(adjacency: AdjacencyList) -> AdjacencyList:
    """Put each node's smaller clades first."""
    sizes: dict[int, int] = {}
    for node in reversed(list(adjacency.preorder())):
        sizes[node] = sum(sizes[child] for child in adjacency.children.get(node, ())) or 1
    children = {n: sorted(own, key=sizes.__getitem__) for n, own in adjacency.children.items()}
    return dataclasses.replace(adjacency, children=children)


def on_outgroup(
    adjacency: AdjacencyList, outgroup: Collection[int]
) -> tuple[AdjacencyList, dict[int, int]]:
    """Root a tree halfway along the branch that parts the outgroup from the other taxa.

    Also return, for each node, the one that was below its branch before.
    """
    wanted, clades = tuple(adjacency.taxa[tip] for tip in sorted(outgroup)), clades_of(adjacency)
    sides = wanted, tuple(name for name in adjacency.taxa if name not in wanted)
    if (below := next((node for node in clades if clades[node] in sides), None)) is None:
        raise InputError(
            f"no branch parts the outgroup from the other taxa: {listing(list(wanted))}"
        )
    parents = {child: node for node, own in adjacency.children.items() for child in own}
    children = {node: list(own) for node, own in adjacency.children.items()}
    root, before, path = max(clades) + 1, {node: node for node in parents}, [below]
    while path[-1] in parents:
        path.append(parents[path[-1]])
    children[root] = [below, path[1]][:: 1 if clades[below] == wanted else -1]
    for child, node in itertools.pairwise(path):
        children[node].remove(child)
        children[node] += [parents[node]] if node in parents else []
        before[node] = child
    lengths = {node: adjacency.lengths.get(old, math.nan) for node, old in before.items()}
    lengths |= dict.fromkeys(children[root], lengths[below] / 2)
    if len(children[last := path[-1]]) == 1:  # the old root only halved a branch
        (only,), holder = children.pop(last), path[-2] if len(path) > 2 else root
        children[holder][children[holder].index(last)] = only
        lengths[only] += lengths.pop(last)
        del before[last]
    return AdjacencyList(adjacency.taxa, children, lengths, root), before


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
