"""Unrooted trees as paired half-edges, the form in which they are rearranged.

Tip i owns half-edge i, and inner node k owns half-edges n + 3k to n + 3k + 2. A branch is a pair of
half-edges, and both hold its length. A rearrangement rewrites a few pairs, whatever the size of the
tree.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo.runtime.arrays import AnyArray, namespace
from jaxphylo.trees.tree import Tree, unrooted


class HalfEdges(NamedTuple):
    """An unrooted tree: each half-edge's mate, and the length of the branch that they form.

    Where parts have unlinked lengths, a branch has a row of them.
    """

    mate: Int[Array, "half_edges"]
    lengths: Float[Array, "half_edges *parts"]


def for_each_part(edges: HalfEdges, parts: tuple[int, ...]) -> HalfEdges:
    """Repeat one tree's lengths for so many `parts`, unless that is () or it has them already."""
    if edges.lengths.ndim > len(parts):
        return edges
    return HalfEdges(edges.mate, edges.lengths[:, None].repeat(parts[0], axis=1))


def mean_of_parts(edges: HalfEdges, sizes: AnyArray) -> HalfEdges:
    """Return one tree with the mean length of each branch, over parts of these sizes."""
    if edges.lengths.ndim == 1:
        return edges
    return HalfEdges(edges.mate, (edges.lengths * (sizes / sizes.sum())[None]).sum(axis=1))


def taxa_of(mate: Array) -> int:
    """Return the number of tips. A tree of n has 4n - 6 half-edges."""
    return (mate.shape[-1] + 6) // 4


def at(array: AnyArray, index: Array) -> Array:
    """Index without the bounds checks and wrapping that would swamp a step this small."""
    if jnp.ndim(index) == 0:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_row(array: Array, index: Array, row: Array) -> Array:
    """Replace one row, without bounds checks, as `at` reads one."""
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def put(array: Array, index: Array, values: Array) -> Array:
    """Out-of-range indices write nothing."""
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


def next_half_edge(half_edge: Array, taxa: int | Array) -> Array:
    """Return the next half-edge of the same inner node; a tip has only its own."""
    last = jax.lax.rem(half_edge - taxa, jnp.int32(3)) == 2
    return jnp.where(half_edge < taxa, half_edge, jnp.where(last, half_edge - 2, half_edge + 1))


def node_of(half_edge: Array, taxa: int) -> Array:
    """Return the node that owns a half-edge. Inner nodes follow the tips."""
    return jnp.where(
        half_edge < taxa, half_edge, taxa + jax.lax.div(half_edge - taxa, jnp.int32(3))
    )


def _write(array: Array, half_edges: Array, values: Array) -> Array:
    """Like `put`. A few selects fuse with the code around them, and a scatter does not."""
    if len(half_edges) > 8:
        return put(array, half_edges, values)
    every = jax.lax.broadcasted_iota(half_edges.dtype, array.shape, 0)
    for half_edge, value in zip(jnp.unstack(half_edges), jnp.unstack(values), strict=True):
        array = jnp.where(every == half_edge, jnp.broadcast_to(value, array.shape), array)
    return array


def link(mate: Array, one: Array, other: Array, enabled: Array | bool = True) -> Array:
    """Pair each half-edge of `one` with the same of `other`."""
    half_edges = jnp.where(enabled, jnp.concatenate([one, other]), len(mate))
    return _write(mate, half_edges, jnp.concatenate([other, one]))


def rewire(
    edges: HalfEdges, one: Array, other: Array, lengths: Array, enabled: Array | bool = True
) -> HalfEdges:
    """Pair each half-edge of `one` with the same of `other`, as branches of these lengths."""
    half_edges = jnp.where(enabled, jnp.concatenate([one, other]), len(edges.mate))
    return HalfEdges(
        link(edges.mate, one, other, enabled),
        _write(edges.lengths, half_edges, jnp.concatenate([lengths, lengths])),
    )


def with_length(edges: HalfEdges, half_edge: Array, length: Array) -> HalfEdges:
    """Give one branch another length."""
    return rewire(edges, half_edge[None], at(edges.mate, half_edge)[None], length[None])


def other_half_edges(half_edge: Array, taxa: int) -> Int[Array, "2"]:
    """Return the next two of the same inner node."""
    return jnp.stack([once := next_half_edge(half_edge, taxa), next_half_edge(once, taxa)])


def interchange(edges: HalfEdges, half_edge: Array, takes_first: Array) -> HalfEdges:
    """Make one of an inner branch's two nearest-neighbour interchanges. Each undoes itself."""
    mate, taxa = edges.mate, taxa_of(edges.mate)
    near, far = next_half_edge(half_edge, taxa), other_half_edges(at(mate, half_edge), taxa)
    pair = jnp.stack([near, jnp.where(takes_first, far[0], far[1])])
    return rewire(edges, pair, at(mate, pair)[::-1], at(edges.lengths, pair)[::-1])


def regraft(mate: Array, cut: Array, target: Array, taxa: int | Array | None = None) -> Array:
    """Move the node of half-edge `cut`, with the subtree beyond it, to the branch at `target`.

    A target equal to `cut` changes nothing. A padded tree needs its number of `taxa`.
    """
    first = next_half_edge(cut, taxa := taxa_of(mate) if taxa is None else taxa)
    second = next_half_edge(first, taxa)
    one = jnp.stack([at(mate, first), first, second])
    other = jnp.stack([at(mate, second), target, at(mate, target)])
    return link(mate, one, other, target != cut)


def reconnect(mate: Array, cut: Array, targets: Array) -> Array:
    """Cut the branch at `cut`, and rejoin the two trees at `targets`: a TBR move."""
    return regraft(regraft(mate, cut, targets[0]), at(mate, cut), targets[1])


def branch_half_edges(mate: Array) -> Int[Array, "branches"]:
    """Return one half-edge of each branch."""
    return jnp.nonzero(jnp.arange(len(mate)) < mate, size=len(mate) // 2)[0].astype(jnp.int32)


def upward_half_edges(tree: Tree) -> Int[Array, "nodes"]:
    """Return the half-edge by which each node of a `Tree` faces its parent."""
    taxa = len(tree.taxa)
    return jnp.concatenate([jnp.arange(taxa), taxa + 3 * jnp.arange(taxa - 2)]).astype(jnp.int32)


def half_edges_of(tree: Tree) -> HalfEdges:
    """The root goes, and a polytomy is resolved as it is spelled."""
    taxa, up = len(tree.taxa), upward_half_edges(tree)
    sibling = tree.children[-1].min()
    below = jnp.append(tree.children[:-1].ravel(), sibling)
    above = jnp.append((up[taxa:, None] + jnp.array([[1, 2]], jnp.int32)).ravel(), up[-1])
    empty = HalfEdges(
        jnp.zeros(4 * taxa - 6, jnp.int32), jnp.zeros(4 * taxa - 6, tree.lengths.dtype)
    )
    return rewire(empty, up[below], above, tree.lengths[below])


def shuffle_half_edges(edges: HalfEdges, flips: Array) -> HalfEdges:
    """Reverse the order of the half-edges of each inner node whose flag is set.

    The tree is the same.
    """
    taxa, xp = taxa_of(edges.mate), namespace(edges, flips)
    first, flips = taxa + 3 * xp.arange(taxa - 2, dtype=xp.int32), flips.astype(xp.int32)
    inner = xp.stack([first, first + 1 + flips, first + 2 - flips], axis=1).ravel()
    swap = xp.concatenate([xp.arange(taxa, dtype=xp.int32), inner])
    return HalfEdges(swap[edges.mate[swap]], edges.lengths[swap])


def host_half_edges(tree: Tree) -> HalfEdges:
    """`half_edges_of` on the host. It also takes one topology with a tree for each part."""
    taxa, lengths = len(tree.taxa), np.asarray(tree.lengths).T
    children = np.asarray(tree.children).reshape(-1, taxa - 1, 2)[0]
    up = np.append(np.arange(taxa), taxa + 3 * np.arange(taxa - 2))
    below = np.append(children[:-1].ravel(), children[-1].min())
    above = np.append(up[taxa:, None] + [1, 2], up[-1])
    edges: Any = HalfEdges(np.zeros(4 * taxa - 6, np.int32), np.zeros((4 * taxa - 6, *tree.shape)))  # type: ignore[arg-type]
    edges.mate[above], edges.mate[up[below]] = up[below], above
    edges.lengths[above] = edges.lengths[up[below]] = lengths[below]
    return edges


def trees_of(graphs: Sequence[HalfEdges], taxa: tuple[str, ...]) -> Tree:
    """Return a batch on the host, each tree rooted on the first taxon's branch.

    Unlinked lengths give it a second axis, of parts.
    """
    count, joins, lengths = len(taxa), [], []
    for edges in graphs:
        mate, order = edges.mate.tolist(), [int(edges.mate[0])]
        pairs = {}
        for half_edge in order:
            first = half_edge - (half_edge - count) % 3
            pairs[half_edge] = [
                mate[other] for other in range(first, first + 3) if other != half_edge
            ]
            order += [below for below in pairs[half_edge] if below >= count]
        half_edges = [*range(count), *reversed(order)]
        node = {half_edge: number for number, half_edge in enumerate(half_edges)}
        rows = [*(pairs[half_edge] for half_edge in half_edges[count:]), [0, order[0]]]
        own = np.array([[node[half_edge] for half_edge in pair] for pair in rows])
        joins.append(np.broadcast_to(own, edges.lengths.shape[1:] + own.shape))
        lengths.append(edges.lengths[half_edges[:-1]].T)
    return unrooted(np.array(joins, np.int32), np.array(lengths), taxa)
