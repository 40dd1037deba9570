"""Rooted trees with ages."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.rooted import node_depths
from jaxphylo.trees.tree import Tree, has_polytomy

_ROUNDING = 2e-6  # of the root's age, in a file's lengths


@shown_in_notebooks
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TimeTree:
    """One rooted tree. A pytree, so `vmap` makes a batch.

    Nodes 0 to n - 1 are the tips, and node n + i joins `children[i]`, in any order. Ages run back
    from 0. A sampled ancestor is a tip as old as its parent, which is then no fork.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:1,b:1):2,c:3);")[0])
    >>> tree.ages.tolist()
    [0.0, 0.0, 0.0, 1.0, 3.0]
    """

    children: Int[Array, "joins 2"]
    ages: Float[Array, "nodes"]

    @classmethod
    def of(cls, tree: Tree, root_age: float | None = None) -> "TimeTree":
        """Take a rooted tree whose lengths are times. By default its youngest tip has age 0."""
        if tree.shape or has_polytomy(tree) or not np.isfinite(tree.lengths).all():
            raise InputError("a time tree is one resolved tree, with all its lengths")
        depths = node_depths(jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree))[0]
        ages = (depths.max() if root_age is None else root_age) - depths
        return cls(jnp.asarray(tree.children), jnp.asarray(snapped(ages), float))

    @property
    def tips(self) -> int:
        return len(self.children) + 1

    @property
    def parents(self) -> Int[Array, "nodes"]:
        """The root is its own."""
        nodes = jnp.arange(len(self.ages), dtype=jnp.int32)
        return nodes.at[self.children.ravel()].set(jnp.repeat(nodes[self.tips :], 2))

    @property
    def is_root(self) -> Bool[Array, "nodes"]:
        return self.parents == jnp.arange(len(self.ages))

    @property
    def root(self) -> Int[Array, ""]:
        return jnp.argmax(self.is_root).astype(jnp.int32)

    @property
    def durations(self) -> Float[Array, "nodes"]:
        """That of the branch above each node."""
        return self.ages[self.parents] - self.ages

    @property
    def ancestors(self) -> Bool[Array, "tips"]:
        return self.durations[: self.tips] == 0

    @property
    def forks(self) -> Bool[Array, "nodes"]:
        return jnp.pad((self.durations[self.children] > 0).all(axis=1), (self.tips, 0))

    def with_ages(self, ages: ArrayLike) -> "TimeTree":
        return TimeTree(self.children, jnp.asarray(ages))

    def to_tree(self, taxa: tuple[str, ...], lengths: ArrayLike | None = None) -> Tree:
        """Return a `Tree` with these lengths above the nodes; by default, with the durations."""
        tips, above = self.tips, jnp.asarray(self.durations if lengths is None else lengths)
        # Children must precede parents. Ages that are tied, reversed or NaN would not see to that.
        by_age = ((self.durations > 0) | self.is_root)[tips:].all()
        ranks = jnp.where(by_age, self.ages, sums_below(self, jnp.ones_like(above[:tips])))
        order = jnp.argsort(ranks[tips:]).astype(jnp.int32)
        old = jnp.concatenate([jnp.arange(tips, dtype=jnp.int32), tips + order])
        children, above = jnp.argsort(old).astype(jnp.int32)[self.children[order]], above[old]
        sibling = children[-1].min()
        whole = above[sibling] + above[-2]
        share = above[-2] / jnp.where(whole > 0, whole, 1)
        resolved = jnp.zeros(tips - 2, bool)
        return Tree(children, above[:-2].at[sibling].set(whole), share, resolved, tuple(taxa))


def if_possible(tree: TimeTree, density: Array) -> Array:
    """Return a log density, but -inf if a node is older than its parent, and NaN if an age is."""
    density = jnp.where(jnp.isnan(tree.ages).any(), jnp.nan, density)
    return jnp.where((tree.durations < 0).any(), -jnp.inf, density)


def snapped(ages: np.ndarray) -> np.ndarray:
    """Ages that differ from 0 only by rounding become 0."""
    return np.where(abs(ages) < _ROUNDING * ages.max(axis=-1, keepdims=True), 0, ages)


def gathered(tree: TimeTree, values: Array, combine: Callable[[Any, Array], Array]) -> Array:
    """Combine the nodes' values over each subtree. Each round reaches twice as far up."""
    count = len(tree.ages)
    above = jnp.where(tree.is_root, count, tree.parents)
    for _ in range((tree.tips - 1).bit_length()):
        values, above = combine(values.at[above], values), jnp.append(above, count)[above]
    return values


def oldest_tips(tree: TimeTree) -> Float[Array, "nodes"]:
    """Return the age of the oldest tip below each node."""
    own = jnp.where(jnp.arange(len(tree.ages)) < tree.tips, tree.ages, 0)
    return gathered(tree, own, lambda places, values: places.max(values, mode="drop"))


def sums_below(tree: TimeTree, tips: Array) -> Array:
    """Return, for each node, the sum of the values of the tips below it."""
    values = jnp.pad(tips, ((0, tree.tips - 1), *[(0, 0)] * (tips.ndim - 1)))
    return gathered(tree, values, lambda places, values: places.add(values, mode="drop"))


def next_in_tour(tree: TimeTree, node: Array) -> Array:
    """Return the node after this one in preorder; after the last comes the root."""
    parents, nodes = tree.parents, jnp.arange(len(tree.ages), dtype=jnp.int32)
    siblings = tree.children[parents - tree.tips]
    top = jnp.where(siblings[:, 1] == nodes, parents, nodes)
    for _ in range((tree.tips - 1).bit_length()):
        top = top[top]
    beyond = jnp.where(tree.is_root[top[node]], top[node], siblings[top[node], 1])
    return jnp.where(node < tree.tips, beyond, tree.children[node - tree.tips, 0])


def upward_half_edges(tree: TimeTree) -> Int[Array, "nodes"]:
    """Return each node's half-edge to its parent. The last node takes the root's."""
    nodes = jnp.arange(len(tree.ages), dtype=jnp.int32)
    places = jnp.where(nodes == nodes[-1], tree.root, nodes)
    return jnp.where(nodes < tree.tips, nodes, 3 * places - 2 * tree.tips)


def unrooted_half_edges(tree: TimeTree, lengths: Float[Array, "clocks nodes"]) -> HalfEdges:
    """Its lengths have an axis of clocks."""
    tips, root, nodes = tree.tips, tree.root, jnp.arange(len(tree.ages), dtype=jnp.int32)
    up = upward_half_edges(tree)
    below, above = tree.children.ravel(), jnp.repeat(nodes[tips:], 2)
    siblings, at_root = tree.children[:, ::-1].ravel(), above == root
    across = jnp.where(at_root, up[siblings], up[above] + 1 + nodes[: len(below)] % 2)
    own = lengths[:, below] + jnp.where(at_root[None], lengths[:, siblings], 0)
    half_edges, mates = jnp.concatenate([up[below], across]), jnp.concatenate([across, up[below]])
    mate = jnp.zeros(4 * tips - 6, jnp.int32).at[half_edges].set(mates)
    blank = jnp.zeros((len(lengths), len(mate)), lengths.dtype)
    return HalfEdges(mate, blank.at[:, half_edges].set(jnp.tile(own, 2)))
