"""Trees that a user gives as the start of a search or a run, or to be held fixed."""

import hashlib
from collections.abc import Sequence

import numpy as np

from jaxphylo import kernels
from jaxphylo.characters.matrix import Matrix, taxon_order
from jaxphylo.dating.choice import Dating
from jaxphylo.io.source import PathLike
from jaxphylo.io.trees import stream_trees
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.trees.constraints import ResolvedConstraints, sides
from jaxphylo.trees.half_edges import HalfEdges, host_half_edges
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.tree import Tree, concatenate, flatten, on_host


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


def fixed_joins(tree: Tree, data: Matrix, is_rooted: bool) -> np.ndarray:
    """Check a tree whose topology is to be held, and return its joins over the matrix's taxa."""
    if not isinstance(tree, Tree) or tree.shape:
        raise InputError("a fixed tree is one Tree, such as trees[0]")
    tree, taxa = on_host(tree), len(data.taxa)
    numbers = np.append(taxon_order(data, tree.taxa), np.arange(taxa, 2 * taxa - 1))
    if tree.collapsed[:-1].any():
        raise InputError(
            f"the fixed tree has a polytomy; resolve it, or give it as "
            f"{option('--constraint-tree')}, which samples its resolutions"
        )
    if is_rooted and tree.collapsed[-1]:
        raise InputError(
            "the fixed tree has no root, and a time tree needs one; `jaxphylo date` finds a root"
        )
    return numbers[tree.children].astype(np.int32)


def read_fixed_tree(
    path: PathLike | None, data: Matrix, dating: Dating | None, prune: bool
) -> Tree | None:
    """Read a file's one tree. It also has the dated taxa that the matrix lacks."""
    if path is None:
        return None
    index = NameIndex(data.taxa)
    taxa = (*data.taxa, *(n for n in (dating.tip_dates if dating else ()) if index.find(n) is None))
    if len(trees := concatenate(list(stream_trees(path, taxa, "signed", prune=prune)))) != 1:
        raise InputError(f"{path} has {len(trees)} trees, and {option('--fixed-tree')} takes one")
    return trees[0]
