"""Consensus trees and tables that carry each split's support."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxphylo.io.newick import format_newick
from jaxphylo.io.spelling import table_row
from jaxphylo.io.tokens import quote, quote_for_newick
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.rogues import Rogues
from jaxphylo.trees.splits import SplitCounts, clade_bits, members, smaller_side


def spell_split(side: int, taxa: tuple[str, ...]) -> str:
    return ",".join(map(quote, smaller_side(side, taxa)))


def labelled_newick(adjacency: AdjacencyList, labels: dict[int, str]) -> str:
    return (
        format_newick(adjacency, list(map(quote_for_newick, adjacency.taxa)), labels=labels) + "\n"
    )


def with_supports(
    tree: SplitCounts, supports: dict[str, dict[int, float]], outgroup: Sequence[int]
) -> tuple[AdjacencyList, dict[int, str]]:
    """As in IQ-TREE, labels are parted by slashes, and are percentages but for aBayes."""
    adjacency, keys = consensus_adjacency(tree, 1, outgroup or (0,))
    return adjacency, {
        node: "/".join(
            f"{own[key]:.3f}" if name == "abayes" else f"{round(100 * own[key])}"
            for name, own in supports.items()
        )
        for node, key in keys.items()
        if node in adjacency.children and supports
    }


def support_newick(
    tree: SplitCounts, supports: dict[str, dict[int, float]], outgroup: Sequence[int]
) -> str:
    return labelled_newick(*with_supports(tree, supports, outgroup))


def consensus_newick(
    counts: SplitCounts,
    threshold: float,
    support: SplitCounts | None = None,
    outgroup: Sequence[int] = (),
) -> str:
    """Inner nodes are labelled with their percentage among the trees of `support`."""
    adjacency, keys = consensus_adjacency(counts, threshold, outgroup or (0,))
    labels = {
        node: f"{100 * support.counts[key] / support.trees:.0f}"
        for node, key in keys.items()
        if support and node in adjacency.children
    }
    return labelled_newick(adjacency, labels)


def resampling_supports(best: SplitCounts, resampled: SplitCounts, method: str) -> dict[int, float]:
    """Return what the best trees' splits are labelled with: GC values if symmetric, else shares."""
    if method == "symmetric":
        return resampled.gc_values(best.sides)
    return {key: resampled.counts[key] / resampled.trees for key in best.sides}


def support_table(best: SplitCounts, resampled: SplitCounts, method: str) -> Iterator[str]:
    in_best, sides = best.frequencies(), best.sides | resampled.sides
    shares = resampled.frequencies() | {k: resampled.counts[k] / resampled.trees for k in in_best}
    more = (
        [resampled.gc_values({key: sides[key] for key in shares})] if method == "symmetric" else []
    )
    yield table_row(["split", "best_trees", method, *["GC"] * len(more)])
    for key, share in shares.items():
        split = spell_split(sides[key], best.taxa)
        yield table_row([split, in_best.get(key, 0), share, *(own[key] for own in more)])


def bremer_newick(best: SplitCounts, costs: dict[int, float], outgroup: Sequence[int]) -> str:
    adjacency, keys = consensus_adjacency(best, 1, outgroup or (0,))
    labels = {
        n: f"{costs[key]:.6g}" for n, key in keys.items() if math.isfinite(costs.get(key, math.inf))
    }
    return labelled_newick(adjacency, labels)


def bremer_table(best: SplitCounts, costs: dict[int, float]) -> Iterator[str]:
    rows = ([spell_split(best.sides[key], best.taxa), cost] for key, cost in costs.items())
    yield table_row(["split", "bremer"])
    yield from map(table_row, rows)


def rogue_table(found: Rogues) -> Iterator[str]:
    rows = ([",".join(map(quote, names)), gain] for names, gain in zip(*found[:2], strict=True))
    yield table_row(["taxa", "gain"])
    yield from map(table_row, rows)


def reduced_newick(found: Rogues) -> str:
    """Inner nodes are labelled with their percentage."""
    tree, taxa = found.consensus, found.consensus.taxa
    adjacency, clades = adjacency_of(tree), clade_bits(np.asarray(tree.children))
    sides = {n: clades[n] ^ clades[-1] if clades[n] & 1 else clades[n] for n in adjacency.children}
    shares = {
        n: found.frequencies.get(frozenset(taxa[t] for t in members(s))) for n, s in sides.items()
    }
    return labelled_newick(
        adjacency, {node: f"{100 * share:.0f}" for node, share in shares.items() if share}
    )
