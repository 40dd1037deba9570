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
    array = np.moveaxis(np.asarray(array), axis, 0)[:count]
    spare = np.full((count - len(array), *array.shape[1:]), value, array.dtype)
    return np.moveaxis(np.concatenate([array, spare]) if len(spare) else array, 0, axis)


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


def with_copies(tree: Tree, taxa: int) -> tuple[Tree, np.ndarray]:
    """Pad one tree for kernels that know no padding. Also return where its own branches went.

    The new tips are copies of the first, joined to it by lengths of 0, so no likelihood changes.
    """
    count, spare = len(tree.taxa), taxa - len(tree.taxa)
    tops = np.append(0, taxa + np.arange(spare))
    places = np.concatenate([tops[-1:], np.arange(1, count), taxa + spare + np.arange(count - 1)])
    joins = np.column_stack([tops[:-1], count + np.arange(spare)])
    lengths = np.zeros(2 * taxa - 3, tree.lengths.dtype)
    lengths[places[:-2]] = tree.lengths
    fields: tuple = (
        np.concatenate([joins, places[tree.children]]).astype(np.int32),
        lengths,
        tree.root_share,
        np.append(np.zeros(spare, bool), tree.collapsed),
    )
    return Tree(*fields, taxa=numbered(taxa)), places[:-2]  # type: ignore[misc]
