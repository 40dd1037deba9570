"""Consensus trees."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxtyping import ArrayLike

from jaxphylo.runtime.errors import InputError, listing, shorten, warn
from jaxphylo.trees.adjacency import AdjacencyList, tree_of
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.splits import SplitCounts, count_splits, members
from jaxphylo.trees.tree import Tree, on_device

_ROUNDING = 1e-12  # a share that equals the threshold is not above it, however it was added up


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold <= 1:
        raise InputError(f"a consensus threshold must lie from 0 to 1, not {threshold}")


def _kept_splits(counts: SplitCounts, threshold: float) -> list[int]:
    """Below a half, the commonest splits are taken in turn if they fit those before."""
    check_threshold(threshold)
    kept = [key for key in counts.counts if not counts.is_informative(key)]
    sides: list[int] = []
    for key, share in counts.frequencies().items():
        if share <= threshold + _ROUNDING and share < 1 - _ROUNDING:
            break
        side = counts.sides[key]
        if share > 0.5 + _ROUNDING or all(side & other in (0, side, other) for other in sides):
            kept.append(key)
            sides.append(side)
    return kept


def is_clade(adjacency: AdjacencyList, outgroup: Sequence[int]) -> bool:
    """Whether a consensus that hangs from this outgroup parts it from the other taxa."""
    wanted = set(outgroup)
    for child in adjacency.children[adjacency.root]:
        below = dataclasses.replace(adjacency, root=child).preorder()
        tips = {node for node in below if node not in adjacency.children}
        if tips == wanted or tips == set(range(len(adjacency.taxa))) - wanted:
            return True
    return False


def warn_unless_clade(adjacency: AdjacencyList, outgroup: Sequence[int], what: str) -> None:
    if len(outgroup) > 1 and not is_clade(adjacency, outgroup):
        names = [shorten(adjacency.taxa[tip]) for tip in outgroup]
        warn(
            f"the outgroup {listing(names)} is not a clade of {what}, which is rooted on the "
            f"largest part of it that forms one with {names[0]}"
        )


def consensus_adjacency(
    counts: SplitCounts, threshold: float = 0.5, outgroup: Sequence[int] = (0,)
) -> tuple[AdjacencyList, dict[int, int]]:
    """Return the consensus with mean branch lengths, and each branch's split key by node.

    The tree is unrooted, and hangs from the node next to the largest part of the outgroup that
    forms a clade with its first taxon.
    """
    taxa = len(counts.taxa)
    everyone, outside = (1 << taxa) - 1, sum(1 << tip for tip in set(outgroup))
    kept = _kept_splits(counts, threshold)
    anchor = 1 << outgroup[0]
    away = {key: s ^ everyone if (s := counts.sides[key]) & anchor else s for key in kept}
    ingroup = min(
        (side for side in away.values() if side | outside == everyone and side.bit_count() > 1),
        key=int.bit_count,
        default=everyone ^ anchor,
    )
    clades = {key: s ^ everyone if s & ingroup == ingroup else s for key, s in away.items()}

    adjacency = AdjacencyList(counts.taxa, {}, {}, taxa)
    keys: dict[int, int] = {}
    tops = {1 << tip: (tip, 1 << tip) for tip in range(taxa)}  # by first tip: a node, and its tips

    def children_of(clade: int) -> dict[int, int]:
        """Return the largest clades so far that make it up, each with its tips."""
        found = {}
        while clade:
            node, tips = tops[clade & -clade]
            found[node], clade = tips, clade ^ tips
        return found

    for key in sorted(clades, key=lambda key: (clades[key].bit_count(), clades[key])):
        node = (clade := clades[key]).bit_length() - 1
        if clade.bit_count() > 1:
            node, adjacency.root = adjacency.root, adjacency.root + 1
            adjacency.children[node] = list(children_of(clade))
            tops[clade & -clade] = node, clade
        keys[node] = key
        adjacency.lengths[node] = counts.length_sums[key] / counts.counts[key]
    last = children_of(everyone)
    adjacency.children[adjacency.root] = sorted(last, key=lambda node: not last[node] & anchor)
    return adjacency, keys


def rooted_consensus(
    counts: SplitCounts, outgroup: Sequence[int], threshold: float = 1
) -> tuple[AdjacencyList, dict[int, int]]:
    """Like `consensus_adjacency`, but with a root halfway along the outgroup's branch."""
    adjacency, keys = consensus_adjacency(counts, threshold, outgroup)
    ingroup, adjacency.root = adjacency.root, adjacency.root + 1
    first = adjacency.children[ingroup].pop(0)
    adjacency.children[adjacency.root] = [first, ingroup]
    adjacency.lengths |= dict.fromkeys((first, ingroup), adjacency.lengths[first] / 2)
    return adjacency, keys | {ingroup: keys[first]}


def consensus(
    trees: Tree,
    threshold: float = 0.5,
    *,
    weights: ArrayLike | Sequence[float] | None = None,
    outgroup: Iterable[str] = (),
) -> Tree:
    """Return the tree of the splits that more than `threshold` of the trees have.

    0.5 gives the majority-rule consensus, 1 the strict one, and 0 every split that fits the
    commoner ones. Lengths are means. `weights` has one for each tree.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> len(jp.split_frequencies(jp.consensus(trees)))
    2
    >>> len(jp.split_frequencies(jp.consensus(trees, 1)))
    1
    """
    tips = find_outgroup(trees.taxa, outgroup) or (0,)
    adjacency, _ = consensus_adjacency(count_splits(trees, weights), threshold, tips)
    warn_unless_clade(adjacency, tips, "the consensus")
    return on_device(tree_of(adjacency)[0])


def split_frequencies(
    trees: Tree, *, weights: ArrayLike | Sequence[float] | None = None
) -> dict[frozenset[str], float]:
    """Return each informative split's frequency, keyed by its side without the first taxon.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> shares = jp.split_frequencies(trees)
    >>> shares[frozenset("de")], shares[frozenset("cde")]
    (1.0, 0.5)
    """
    counts = count_splits(trees, weights)
    return {
        frozenset(trees.taxa[tip] for tip in members(counts.sides[key])): frequency
        for key, frequency in counts.frequencies().items()
    }


def gc_values(trees: Tree) -> dict[frozenset[str], float]:
    """Return each split's frequency less that of the commonest split that contradicts it.

    This is the GC of Goloboff et al. (2003), from -1 to 1. The keys are `split_frequencies`' own.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> values = jp.gc_values(trees)
    >>> values[frozenset("de")], values[frozenset("cde")]
    (1.0, 0.0)
    """
    counts = count_splits(trees)
    sides = {key: counts.sides[key] for key in counts.frequencies()}
    return {
        frozenset(trees.taxa[tip] for tip in members(sides[key])): value
        for key, value in counts.gc_values(sides).items()
    }
