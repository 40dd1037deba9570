"""Room for more taxa than a tree has, so that one compiled program serves many matrices.

Padded half-edges follow the tree's own, which keep their numbers. Their mate is -1 and their length
0. Only the C++ kernels take such trees; they count the half-edges that are in use.
"""

import dataclasses

import numpy as np

from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.tree import Tree, numbered, unrooted


def padded_taxa(taxa: int) -> int:
    """Return 28, 57, 85 and so on: the most taxa whose cycle of moves has the same length.

    Beyond 457 the sizes grow geometrically.
    """
    hundreds = -(-7 * taxa // 200)
    step = 1 << max((hundreds - 1).bit_length() - 4, 0)
    return -(-hundreds // step) * step * 200 // 7


def with_rows(array: AnyArray, count: int, axis: int = 0, value: float = 0) -> np.ndarray:
    """Return a host array cut or padded to `count` rows along an axis."""
    kept = np.asarray(array)[(slice(None),) * axis + (slice(count),)]
    if kept.shape[axis] == count:
        return kept
    whole = np.full((*kept.shape[:axis], count, *kept.shape[axis + 1 :]), value, kept.dtype)
    whole[tuple(map(slice, kept.shape))] = kept
    return whole


def resized_edges(edges: HalfEdges, taxa: int) -> HalfEdges:
    """Pad trees on the host to so many taxa, or take the padding off."""
    count, axis = 4 * taxa - 6, edges.mate.ndim - 1
    if edges.mate.shape[-1] == count:
        return edges
    return HalfEdges(with_rows(edges.mate, count, axis, -1), with_rows(edges.lengths, count, axis))  # type: ignore[arg-type]


def without_padding(trees: Tree, taxa: tuple[str, ...]) -> Tree:
    """Return the trees that padded half-edges gave, under their taxa's names."""
    if len(trees.taxa) == len(taxa):
        return dataclasses.replace(trees, taxa=taxa)
    joins, lengths = (
        trees.children[..., : len(taxa) - 1, :],
        trees.lengths[..., : 2 * len(taxa) - 3],
    )
    return unrooted(np.ascontiguousarray(joins), np.ascontiguousarray(lengths), taxa)


def with_copies(trees: Tree, taxa: int) -> tuple[Tree, np.ndarray]:
    """Pad trees on the host for kernels that know no padding. Also say where their branches went.

    The new tips are copies of the first, joined to it by lengths of 0, so no likelihood changes.
    """
    count, spare, batch = len(trees.taxa), taxa - len(trees.taxa), trees.shape
    tops = np.append(0, taxa + np.arange(spare))
    places = np.concatenate([tops[-1:], np.arange(1, count), taxa + spare + np.arange(count - 1)])
    joins = np.broadcast_to(
        np.column_stack([tops[:-1], count + np.arange(spare)]), (*batch, spare, 2)
    )
    lengths = np.zeros((*batch, 2 * taxa - 3), trees.lengths.dtype)
    lengths[..., places[:-2]] = trees.lengths
    fields: tuple = (
        np.concatenate([joins, places[trees.children]], axis=-2).astype(np.int32),
        lengths,
        trees.root_share,
        np.concatenate([np.zeros((*batch, spare), bool), trees.collapsed], axis=-1),
    )
    return Tree(*fields, taxa=numbered(taxa)), places[:-2]  # type: ignore[misc]
