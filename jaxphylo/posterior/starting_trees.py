"""Trees that a user gives as the start of a search or a run."""

import hashlib
from collections.abc import Sequence

import numpy as np

from jaxphylo import kernels
from jaxphylo.characters.matrix import Matrix, taxon_order
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.constraints import ResolvedConstraints, sides
from jaxphylo.trees.half_edges import HalfEdges, host_half_edges
from jaxphylo.trees.tree import Tree, flatten, on_host


def starting_edges(trees: Tree, data: Matrix, constraints: ResolvedConstraints) -> list[HalfEdges]:
    """Return each tree with its tips in the matrix's order. A missing length stays NaN.

    A polytomy is resolved as the tree stores it.
    """
    taxa, rows, found = len(data.taxa), taxon_order(data, trees.taxa), []
    places = np.append(rows, np.arange(taxa, 4 * taxa - 6)).astype(np.int32)
    order, required = np.argsort(places), sides(constraints, taxa).astype(np.uint32)[rows]
    trees = on_host(trees)
    for number, tree in enumerate(flatten(trees) if trees.shape else [trees], 1):
        if constraints and not kernels.run(kernels.keeps_constraints, tree.children, required):
            raise InputError(
                f"starting tree {number} breaks a constraint, or leaves one unresolved"
            )
        mate, lengths = host_half_edges(tree)
        found.append(HalfEdges(places[mate][order], lengths[order]))
    return found


def digest_of(trees: Sequence[HalfEdges]) -> str | None:
    """Return what a checkpoint records of them."""
    content = b"".join(edges.mate.astype("<i4").tobytes() for edges in trees)
    return hashlib.sha256(content).hexdigest() if trees else None
