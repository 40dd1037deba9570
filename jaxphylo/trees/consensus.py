"""Consensus trees."""

from collections.abc import Sequence

from jaxphylo.errors import InputError
from jaxphylo.trees.outline import Outline, tree_of
from jaxphylo.trees.splits import SplitCounts, count_splits, members
from jaxphylo.trees.tree import Tree, on_device


def consensus_outline(
    counts: SplitCounts, threshold: float = 0.5, outgroup: Sequence[int] = (0,)
) -> tuple[Outline, dict[int, int]]:
    """Return the consensus with mean branch lengths, and each branch's split key by node.

    The tree is unrooted, and hangs from the node next to the largest part of the outgroup that
    forms a clade with its first taxon.
    """
    if not 0.5 <= threshold <= 1:
        raise InputError(f"a consensus threshold must lie from 0.5 to 1, not {threshold}")
    taxa = len(counts.taxa)
    everyone, outside = (1 << taxa) - 1, sum(1 << tip for tip in set(outgroup))
    kept = [
        key for key, n in counts.counts.items() if n > threshold * counts.trees or n == counts.trees
    ]
    anchor = 1 << outgroup[0]
    away = {key: s ^ everyone if (s := counts.sides[key]) & anchor else s for key in kept}
    ingroup = min(
        (side for side in away.values() if side | outside == everyone and side.bit_count() > 1),
        key=int.bit_count,
        default=everyone ^ anchor,
    )
    clades = {key: s ^ everyone if s & ingroup == ingroup else s for key, s in away.items()}

    outline = Outline(counts.taxa, {}, {}, taxa)
    keys: dict[int, int] = {}
    tops = list(range(taxa))  # the largest clade so far that holds each tip
    for key in sorted(clades, key=lambda key: (clades[key].bit_count(), clades[key])):
        tips = members(clades[key])
        node = tips[0]
        if len(tips) > 1:
            node, outline.root = outline.root, outline.root + 1
            outline.children[node] = list(dict.fromkeys(tops[tip] for tip in tips))
            for tip in tips:
                tops[tip] = node
        keys[node] = key
        outline.lengths[node] = counts.length_sums[key] / counts.counts[key]
    outline.children[outline.root] = list(dict.fromkeys([tops[outgroup[0]], *tops]))
    return outline, keys


def consensus(trees: Tree, threshold: float = 0.5) -> Tree:
    """Return the tree of the splits that more than `threshold` of the trees have.

    0.5 gives the majority-rule consensus, and 1 the strict one. Lengths are means.
    """
    return on_device(tree_of(consensus_outline(count_splits(trees), threshold)[0])[0])


def split_frequencies(trees: Tree) -> dict[frozenset[str], float]:
    """Return each informative split's frequency, keyed by its side without the first taxon."""
    counts = count_splits(trees)
    return {
        frozenset(trees.taxa[tip] for tip in members(counts.sides[key])): frequency
        for key, frequency in counts.frequencies().items()
    }
