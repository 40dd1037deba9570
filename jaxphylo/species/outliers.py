"""Figures of each locus and each taxon, and which of them stand out."""

import warnings

import numpy as np

from jaxphylo.io.gene_trees import SHORT
from jaxphylo.runtime.types import Json
from jaxphylo.species.branches import Layout
from jaxphylo.species.quartets import Quartets, groups_of
from jaxphylo.trees.gene_trees import Gene, GeneTrees

LONG_BRANCH, DISCORDANT, LITTLE_SIGNAL = "long branch", "discordant", "little signal"
_TIMES_EXPECTED, _TIMES_OTHERS = (
    5,
    3,
)  # a long branch, over its expected length and over most others
_DEVIATIONS, _LEAST_GAP = 3, 0.05  # a discordant share, below the median
_MOST_SETS = 12_000


def _is_low(shares: np.ndarray) -> np.ndarray:
    median = np.nanmedian(shares)
    deviation = 1.4826 * np.nanmedian(np.abs(shares - median))  # as a normal's standard deviation
    return shares < median - max(_DEVIATIONS * deviation, _LEAST_GAP)


def _long_tips(genes: list[Gene], taxa: int) -> np.ndarray:
    """Flag [loci, taxa] the tips that are far longer than is usual for the taxon and the locus."""
    lengths = np.full((len(genes), taxa), np.nan)
    for row, gene in zip(lengths, genes, strict=True):
        row[gene.tips] = gene.lengths[gene.taxon >= 0]
    typical = np.array([[np.quantile(gene.lengths[1:], 0.9)] for gene in genes])
    expected = np.nanmedian(lengths / typical, axis=0) * typical
    return (lengths > _TIMES_EXPECTED * expected) & (lengths > _TIMES_OTHERS * typical)


def _agreement_of_taxa(quartets: Quartets, layout: Layout) -> np.ndarray:
    """Return the share of the resolved gene quartets with each taxon that the tree has.

    The other three taxa of a quartet meet at one node. In a large tree, evenly spaced nodes count.
    """
    forks, taxa = [arms for arms in layout.nodes if len(arms) == 3], len(quartets.units)
    own, counts = np.eye(taxa, dtype=bool), np.zeros((taxa, 3))
    for arms in forks[:: max(len(forks) * taxa // _MOST_SETS, 1)]:
        turned = arms[(arms.argmax(axis=0) + np.arange(3)[:, None]) % 3]
        counts += quartets.totals(groups_of(own, turned[0] & ~own, turned[1], turned[2]))
    return counts[:, 0] / counts.sum(axis=1)


def _locus_row(gene: Gene) -> Json:
    inner, count = gene.is_inner_branch, int(gene.sizes[0])
    return {
        "taxa": count,
        "tree_length": gene.lengths[1:].sum(),
        "resolved": (inner & ~(gene.lengths <= SHORT)).sum() / np.float64(count - 3),
        "mean_support": np.nanmean(gene.supports[inner]),
    }


def describe(
    genes: GeneTrees, quartets: Quartets, layout: Layout, shared: np.ndarray, resolved: np.ndarray
) -> tuple[list[Json], list[Json]]:
    """Return a row for each locus and one for each taxon, with why it `stands_out`, if it does.

    `shared` and `resolved` count each tree's quartets. A locus's heaviest tree speaks for it.
    """
    order = np.lexsort((-genes.weights, genes.loci))
    firsts = order[np.unique(genes.loci[order], return_index=True)[1]]
    chosen, presence = [genes.genes[first] for first in firsts], genes.presence[firsts]
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # of figures that are NaN
        agreement = np.divide(
            *(np.bincount(genes.loci, genes.weights * x) for x in (shared, resolved))
        )
        is_long, by_taxon = (
            _long_tips(chosen, len(genes.taxa)),
            _agreement_of_taxa(quartets, layout),
        )
        loci, is_low, is_astray = (
            list(map(_locus_row, chosen)),
            _is_low(agreement),
            _is_low(by_taxon),
        )
    for number, row in enumerate(loci):
        causes = {
            LONG_BRANCH: is_long[number].any(),
            DISCORDANT: is_low[number],
            LITTLE_SIGNAL: not row["resolved"] >= 0.5,
        }
        loci[number] = {"locus": genes.names[number], **row, "agreement": agreement[number]} | {
            "long_branches": [genes.taxa[tip] for tip in np.flatnonzero(is_long[number])],
            "stands_out": [cause for cause, holds in causes.items() if holds],
        }
    counts, long, taxa = presence.sum(axis=0), is_long.sum(axis=0), []
    for tip, name in enumerate(genes.taxa):
        causes = {
            LONG_BRANCH: long[tip] > max(2, counts[tip] / 20),
            DISCORDANT: is_astray[tip],
            LITTLE_SIGNAL: counts[tip] < np.median(counts) / 4,
        }
        row = {"taxon": name, "loci": counts[tip], "long_branches": long[tip]}
        causes_held = [cause for cause, holds in causes.items() if holds]
        taxa.append(row | {"agreement": by_taxon[tip], "stands_out": causes_held})
    return loci, taxa
