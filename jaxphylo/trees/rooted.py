"""Rooted trees on the host. With a nameless first tip at the root, their clades are splits."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxphylo.runtime.errors import InputError, listing
from jaxphylo.trees.adjacency import AdjacencyList, tree_of
from jaxphylo.trees.names import find_taxa
from jaxphylo.trees.tree import Tree, flatten, from_joins, root_share_of

ROOT_TIP = ""
Value = TypeVar("Value")


def rooted_lengths(trees: Tree) -> Float[np.ndarray, "trees branches"]:
    """Return the branch above every node but the root, for a batch on the host."""
    rows, sibling = np.arange(len(trees)), np.asarray(trees.children)[:, -1].min(axis=1)
    lengths = np.pad(np.asarray(trees.lengths, float), ((0, 0), (0, 1)))
    lengths[:, -1] = lengths[rows, sibling] * root_share_of(trees)
    lengths[rows, sibling] -= lengths[:, -1]
    return lengths


def node_depths(trees: Tree) -> Float[np.ndarray, "trees nodes"]:
    """Return each node's distance from the root, for a batch on the host."""
    depths, tips = np.pad(rooted_lengths(trees), ((0, 0), (0, 1))), len(trees.taxa)
    rows = np.arange(len(trees))[:, None]
    for join in reversed(range(tips - 1)):
        depths[rows, trees.children[:, join]] += depths[:, tips + join, None]
    return depths


def with_root_tip(trees: Tree) -> Tree:
    """Each node's number grows by one, and the new tip's branch has length 0."""
    flat, tips = flatten(trees), len(trees.taxa)
    last = np.broadcast_to(np.array([0, 2 * tips - 1], np.int32), (len(flat), 1, 2))
    children = np.concatenate([np.asarray(flat.children) + 1, last], axis=1)
    collapsed = np.pad(flat.collapsed, ((0, 0), (0, 2)), constant_values=True)
    above = np.pad(rooted_lengths(flat), ((0, 0), (1, 2)))
    whole = from_joins(children, above, collapsed, (ROOT_TIP, *trees.taxa))
    return jax.tree.map(lambda leaf: leaf.reshape(*trees.shape, *leaf.shape[1:]), whole)


def without_root_tip(
    adjacency: AdjacencyList, by_node: dict[int, Value]
) -> tuple[AdjacencyList, dict[int, Value]]:
    """Take it off an outline that hangs beside it. Its entry in `by_node` becomes the root's."""
    children = {n - 1: [c - 1 for c in below if c] for n, below in adjacency.children.items()}
    lengths = {n - 1: length for n, length in adjacency.lengths.items() if n}
    entries = {(n or adjacency.root) - 1: entry for n, entry in by_node.items()}
    return AdjacencyList(adjacency.taxa[1:], children, lengths, adjacency.root - 1), entries


def rooted_on(tree: Tree, node: int, share: float) -> Tree:
    """Root one tree on the branch above a node, with this share of the branch below the root.

    The two branches of its earlier root count as one. Polytomies become branches of length 0.
    """
    lengths, tips = rooted_lengths(flatten(tree))[0].tolist(), len(tree.taxa)
    *joins, (one, other) = np.asarray(tree.children).tolist()
    branches = [(child, tips + i, lengths[child]) for i, pair in enumerate(joins) for child in pair]
    around: dict[int, dict[int, float]] = {own: {} for own in range(2 * tips - 2)}
    for child, parent, length in [*branches, (one, other, lengths[one] + lengths[other])]:
        around[child][parent] = around[parent][child] = length
    parent = {one: other, other: one, **{child: above for child, above, _ in branches}}[node]
    whole, root = around[node][parent], 2 * tips - 2
    children, above = {root: [node, parent]}, {node: share * whole, parent: (1 - share) * whole}
    waiting = [(node, parent), (parent, node)]
    while waiting:
        own, before = waiting.pop()
        if below := [x for x in around[own] if x != before]:
            children[own] = below
            above |= {x: around[own][x] for x in below}
            waiting += [(x, own) for x in below]
    return tree_of(AdjacencyList(tree.taxa, children, above, root))[0]


def outgroup_branch(tree: Tree, outgroup: Sequence[str]) -> int:
    """Return the node whose branch parts these taxa from the others."""
    wanted = sum(1 << tip for tip in set(find_taxa(tree.taxa, outgroup, "the outgroup")))
    clades = [1 << tip for tip in range(len(tree.taxa))]
    for one, other in np.asarray(tree.children).tolist():
        clades.append(clades[one] | clades[other])
    for node, clade in enumerate(clades[:-1]):
        if wanted in (clade, clades[-1] ^ clade):
            return node
    raise InputError(
        f"no branch of the tree parts the outgroup from the rest: {listing(list(outgroup))}"
    )
