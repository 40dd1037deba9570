"""The tree type."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxphylo.runtime.arrays import AnyArray, Index, namespace
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree


@shown_in_notebooks
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """One tree, or a batch of trees on the leading axes. A pytree.

    With n taxa, nodes 0 to n - 1 are the tips in the order of `taxa`, and node n + i joins
    `children[i]`. Children precede parents, so node 2n - 2 is the root and node 2n - 3 is one
    of its children.

    `lengths[v]` is the branch above node v, or NaN if the file gave none. The root's two branches
    count as one, kept under the sibling of node 2n - 3; `root_share` is the part above node 2n - 3.

    `collapsed[i]` marks node n + i as no node at all: it only spells a polytomy in binary form,
    and its branch has length zero. An unrooted tree has node 2n - 3 collapsed.

    >>> trees = jp.parse_trees("((a:1,b:2):3,c:4);")
    >>> trees.shape, trees[0].children.tolist(), trees[0].lengths.tolist()
    ((1,), [[0, 1], [3, 2]], [1.0, 2.0, 7.0])
    """

    children: Int[Array, "*trees joins 2"]
    lengths: Float[Array, "*trees branches"]
    root_share: Float[Array, "*trees"]
    collapsed: Bool[Array, "*trees inner"]
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: () for one tree."""
        return self.children.shape[:-2]

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this is one tree, not a batch")
        return self.shape[0]

    def __getitem__(self, index: Index) -> "Tree":
        count = len(self)
        if isinstance(index, int | np.integer) and not -count <= index < count:
            raise IndexError(f"there is no tree {index} in a batch of {count}")
        index = np.asarray(index, int) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Tree"]:
        return (self[i] for i in range(len(self)))

    @property
    def node_lengths(self) -> Float[Array, "*trees nodes"]:
        """The length of the branch above each node but the root. The root's two are apart."""
        function: Callable[[Tree], Array] = node_lengths
        for _ in self.shape:
            function = jax.vmap(function)
        return function(self)

    def with_lengths(self, lengths: ArrayLike) -> "Tree":
        """Return the same topologies with other branch lengths, broadcast to `self.lengths`."""
        values = jnp.asarray(lengths)
        if not jnp.issubdtype(values.dtype, jnp.floating):
            values = values.astype(float)
        try:
            return dataclasses.replace(self, lengths=jnp.broadcast_to(values, self.lengths.shape))
        except ValueError:
            raise InputError(
                f"lengths of shape {values.shape} do not fit trees that take {self.lengths.shape}"
            ) from None


def is_concrete(*values: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


@functools.cache
def numbered(taxa: int) -> tuple[str, ...]:
    """Return names for use inside a program, which then serves any taxa."""
    return tuple(map(str, range(taxa)))


def on_host(trees: Tree) -> Tree:
    return jax.tree.map(np.asarray, trees)


def on_device(trees: Tree) -> Tree:
    return jax.device_put(trees)


def flatten(trees: Tree) -> Tree:
    """Give the trees exactly one batch axis."""
    axes, count = len(trees.shape), int(np.prod(trees.shape))
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), trees)


def concatenate(batches: Sequence[Tree]) -> Tree:
    def joined(*leaves: AnyArray) -> np.ndarray:
        if all(getattr(leaf, "strides", ()) == (0, 0) and leaf.size for leaf in leaves) and (
            np.isnan([leaf[0, 0] for leaf in leaves]).all()
        ):  # absent lengths go on taking no memory
            return np.broadcast_to(np.nan, (sum(map(len, leaves)), leaves[0].shape[1]))
        return np.concatenate(leaves)

    return jax.tree.map(joined, *batches)


def in_order(trees: Tree, taxa: tuple[str, ...]) -> Tree:
    """Renumber the tips of a host batch to follow another order of the same names."""
    if taxa == trees.taxa:
        return trees
    places = {name: tip for tip, name in enumerate(taxa)}
    nodes = np.append(
        [places[name] for name in trees.taxa], np.arange(len(taxa), 2 * len(taxa) - 1)
    )
    children: Any = nodes[trees.children].astype(np.int32)
    lengths = trees.lengths[..., np.argsort(nodes)[:-2]]
    return dataclasses.replace(trees, children=children, lengths=lengths, taxa=taxa)


def has_polytomy(trees: Tree) -> Bool[Array, "*trees"]:
    return trees.collapsed[..., :-1].any(axis=-1)


def any_polytomy(trees: Tree) -> bool:
    """Whether one can be seen. Counting is many times faster than `any` along a short axis."""
    if not is_concrete(trees.collapsed):
        return False
    flags = np.asarray(trees.collapsed)
    return bool(np.count_nonzero(flags) > np.count_nonzero(flags[..., -1:]))


def merged_nodes(tree: Tree) -> Array:
    """In a resolved tree the root stays a node, which asymmetric costs can tell."""
    return tree.collapsed & has_polytomy(tree)[..., None]


def root_share_of(trees: Tree) -> Array:
    """A collapsed node has no branch, so the root's other child takes all of the two's length."""
    xp, taxa = namespace(trees), len(trees.taxa)
    collapsed = xp.concatenate([xp.zeros((*trees.shape, taxa), bool), trees.collapsed], axis=-1)
    sibling = xp.minimum(trees.children[..., -1, :1], trees.children[..., -1, 1:])
    share = xp.where(xp.take_along_axis(collapsed, sibling, -1)[..., 0], 1, trees.root_share)
    return xp.where(collapsed[..., -1], 0, share)


def node_lengths(tree: Tree) -> Float[Array, "nodes"]:
    """Return the branch above every node but the root, for one tree."""
    taxa = len(tree.taxa)
    sibling = jnp.minimum(*tree.children[-1])  # unlike `min`, it fuses with what follows
    whole = tree.lengths[sibling]
    nodes = jnp.arange(2 * taxa - 2)
    share = root_share_of(tree)
    lengths = jnp.append(tree.lengths, whole * share)
    lengths = jnp.where(nodes == sibling, whole * (1 - share), lengths)
    return jnp.where(jnp.pad(tree.collapsed, (taxa, 0)), 0, lengths)


def from_joins(
    children: np.ndarray, above: np.ndarray, collapsed: np.ndarray, taxa: tuple[str, ...]
) -> Tree:
    """Build a batch on the host from the length above each node, and a flag for each join."""
    rows, top = np.arange(len(children)), 2 * len(taxa) - 3
    sibling = children[:, -1].min(axis=1)
    part = above[:, top]
    whole = part + above[rows, sibling]
    lengths = above[:, :top].copy()
    lengths[rows, sibling] = whole
    share = np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)
    fields: tuple = (children, lengths, share, collapsed[:, :-1])
    return Tree(*fields, taxa=taxa)  # type: ignore[misc]


def unrooted(children: Any, lengths: Any, taxa: tuple[str, ...]) -> Tree:
    """Build fully resolved, unrooted trees, as NumPy or JAX arrays like the arguments."""
    xp: ModuleType = np if isinstance(children, np.ndarray) else jnp
    batch, inner = children.shape[:-2], len(taxa) - 2
    collapsed = xp.broadcast_to(xp.arange(inner) == inner - 1, (*batch, inner))
    return Tree(children, lengths, xp.zeros(batch, lengths.dtype), collapsed, taxa)


def topologies(children: np.ndarray, collapsed: np.ndarray, taxa: tuple[str, ...]) -> Tree:
    """Build a batch on the host whose absent lengths take no memory."""
    lengths = np.broadcast_to(np.nan, (len(children), 2 * len(taxa) - 3))
    fields: tuple = (children, lengths, np.zeros(len(children)), collapsed)
    return Tree(*fields, taxa=taxa)  # type: ignore[misc]
