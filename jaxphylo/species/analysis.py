"""A whole analysis of gene trees: the species tree, and the figures of its branches."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import Data, matrix_of
from jaxphylo.io.gene_trees import SHORT, read_gene_trees, read_mapping
from jaxphylo.io.source import PathLike
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.runtime.loop import INTERRUPT
from jaxphylo.runtime.types import Json
from jaxphylo.species import outliers
from jaxphylo.species.branches import (
    Branch,
    Layout,
    Votes,
    coalescent_length,
    local_posterior,
    shared_quartets,
    votes_of,
)
from jaxphylo.species.growing import Growing
from jaxphylo.species.quartets import Quartets, resolved_quartets
from jaxphylo.species.search import Search
from jaxphylo.species.sites import Sites, SiteVotes
from jaxphylo.trees.adjacency import AdjacencyList, tree_of
from jaxphylo.trees.consensus import consensus_adjacency, warn_unless_clade
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.gene_trees import AnyTrees, GeneTrees, TaxonList
from jaxphylo.trees.half_edges import HalfEdges, host_half_edges, trees_of
from jaxphylo.trees.names import NameIndex, find_taxa
from jaxphylo.trees.splits import count_splits
from jaxphylo.trees.tree import Tree, flatten, in_order, on_device, on_host

FEW_GENES = 20  # on a branch; ASTRAL-III warns below it too


class SpeciesTree(NamedTuple):
    """What `species_tree` found."""

    tree: Tree
    """Its inner lengths are in coalescent units. A species of one individual has no length."""
    quartet_score: float
    """How many of the gene trees' quartets it has."""
    resolved_quartets: float
    """How many they resolve, which is the most that the score could be."""
    branches: list[Json]
    """The rows of P.concordance.tsv."""
    loci: list[Json]
    """For each, its `agreement` with the tree, and why it `stands_out`, if it does."""
    taxa: list[Json]
    """Likewise."""
    stopped_by: str | None
    """ "rounds", "time" or "interrupt"; None if the tree was given."""
    seed: int


class Found(NamedTuple):
    """A result, with the tree as it is written and the node below each of its `branches`."""

    result: SpeciesTree
    adjacency: AdjacencyList
    nodes: list[int]


def _species_of(genes: GeneTrees, mapping: PathLike | Mapping[str, str] | None) -> list[str]:
    if mapping is None:
        if len(genes.names) > 1 and genes.presence.sum(axis=0).max() == 1:
            raise InputError(
                f"{genes.source}: no name is in two trees. If the names are those of genes or "
                f"individuals, {option('--mapping')} gives their species"
            )
        return list(genes.taxa)
    if isinstance(mapping, Mapping):
        tips = [find_taxa(genes.taxa, [name], "the mapping")[0] for name in mapping]
        given = {genes.taxa[tip]: own for tip, own in zip(tips, mapping.values(), strict=True)}
    else:
        given = read_mapping(mapping, genes.taxa)
    if others := [shorten(name) for name in genes.taxa if name not in given]:
        warn(f"the mapping leaves out {listing(others)}, so each is a species of its own")
    return [given.get(name, name) for name in genes.taxa]


def _one(tree: Tree, what: str) -> Tree:
    if len(batch := flatten(on_host(tree))) != 1:
        raise InputError(f"{what} must be one tree, not {len(batch)}")
    return batch[0]


def _fitted_to(tree: Tree, genes: GeneTrees, species: list[str]) -> tuple[GeneTrees, np.ndarray]:
    """Return the genes on a given tree's species, and the tip of each individual."""
    index = NameIndex(tree.taxa)
    tips = {name: index.find(own) for name, own in zip(genes.taxa, species, strict=True)}
    known = {name: tip for name, tip in tips.items() if tip is not None}
    unknown = sorted({own for own in species if index.find(own) is None})
    if len(set(known.values())) < 4:
        mismatch = index.mismatch(unknown, known.values())
        raise InputError(f"{genes.source} and the species tree do not fit: {mismatch}")
    if names := listing(list(map(shorten, unknown))):
        warn(f"not in the species tree, so pruned from the genes: {names}")
    absent = {name: tip for tip, name in enumerate(tree.taxa) if tip not in known.values()}
    if absent:
        warn(f"in no gene tree: {listing(list(map(shorten, absent)))}")
    genes = genes.on(list(known)) if unknown else genes
    return dataclasses.replace(genes, taxa=(*known, *absent)), np.array(
        [*known.values(), *absent.values()]
    )


def _searched(
    quartets: Quartets,
    taxa: tuple[str, ...],
    start: Tree | None,
    seed: int,
    timer: Timer,
    report: Reporter,
) -> tuple[Tree, str]:
    status, first = "", None
    if start is not None:
        start = _one(start, "the starting tree")
        if len(tips := find_taxa(taxa, start.taxa, "the starting tree")) < len(taxa):
            raise InputError(f"the starting tree has {NameIndex(taxa).mismatch([], tips)}")
        start = dataclasses.replace(start, taxa=tuple(taxa[tip] for tip in tips))
        first = Growing(len(taxa))
        first.mate[:] = host_half_edges(in_order(start, taxa)).mate

    def watch(news: str) -> bool:
        nonlocal status
        timer.tick()
        report(search.trees, None, status := news or status)
        return timer.remaining > 0 and not timer.interrupted

    search = Search(quartets, len(taxa), seed, watch)
    with timer.catching_interrupts():
        best, has_ended = search.run(first)
    edges = HalfEdges(best.mate, np.full(len(best.mate), math.nan))  # type: ignore[arg-type]
    return trees_of(
        [edges], taxa
    ), "rounds" if has_ended else INTERRUPT if timer.interrupted else "time"


def _row(branch: Branch, names: np.ndarray, votes: Votes, sites: SiteVotes | None) -> Json:
    """The rival with more quartets is called the first."""

    def clade(*arms: np.ndarray) -> list[str]:
        return sorted(set(names[np.any(arms, axis=0)]))

    order = [0, 1, 2] if votes.quartets[1] >= votes.quartets[2] else [0, 2, 1]
    shares, count = votes.quartets[order], votes.quartets.sum()
    genes = np.append(votes.genes[order], votes.decisive - np.nansum(votes.genes))
    row: Json = {
        "clade": clade(*branch.below),
        "posterior": local_posterior(shares),
        "length": coalescent_length(shares),
        **{f"q{i}": share / count if count else math.nan for i, share in enumerate(shares, 1)},
        "effective_genes": count,
    }
    for name, own in zip(("gCF", "gDF1", "gDF2", "gDFP"), genes, strict=True):
        row |= {name: 100 * own / votes.decisive if votes.decisive else math.nan, f"{name}_N": own}
    row["gN"] = votes.decisive
    if sites:
        row |= zip(("sCF", "sDF1", "sDF2"), 100 * sites.shares[order], strict=True)
        row["sN"] = sites.decisive
    row |= {name: float(value) for name, value in row.items() if name != "clade"}
    # The groups are, in order, the second and first below, and the second and first above.
    rival = clade(branch.below[order[1] - 1], branch.above[0]) if branch.is_binary else []
    return row | {"rival": rival}


def _warn_of_weak_evidence(genes: GeneTrees, rows: list[Json]) -> None:
    inner = np.concatenate([gene.lengths[gene.is_inner_branch] for gene in genes.genes])
    if short := np.count_nonzero(inner <= SHORT):
        warn(
            f"{short:,} of the gene trees' {len(inner):,} inner branches have almost no length. "
            f"Each is arbitrary, yet has a whole vote; {option('--collapse-length')} {SHORT:g} "
            "collapses them"
        )
    if few := sum(row["effective_genes"] < FEW_GENES for row in rows):
        warn(f"{few} of the {len(rows)} branches rest on under {FEW_GENES} genes, so are rough")


def analyse(
    genes: GeneTrees,
    tree: Tree | None,
    data: Data | None,
    mapping: PathLike | Mapping[str, str] | None,
    outgroup: Iterable[str],
    start_tree: Tree | None,
    draws: int,
    seed: int | None,
    timer: Timer,
    report: Reporter,
) -> Found:
    """The arguments are those of `species_tree`."""
    check_positive(draws=draws)
    if tree is not None and start_tree is not None:
        raise InputError(f"give {option('--tree')} or {option('--start-tree')}, not both")
    seed, species, reason = choose_seed(seed), _species_of(genes, mapping), None
    if tree is None:
        listed = TaxonList(species)
        taxa, tips = tuple(listed.names), np.array(listed.numbers(species))
    else:
        tree = _one(tree, "the species tree")
        taxa, (genes, tips) = tree.taxa, _fitted_to(tree, genes, species)
    if len(taxa) < 4:
        raise InputError(f"{genes.source} has {len(taxa)} species, and a quartet needs four")
    root = find_outgroup(taxa, outgroup) or (0,)
    sites = None if data is None else Sites(matrix_of(data), genes.taxa)
    quartets = Quartets(genes, tips)
    if not (resolved := resolved_quartets(quartets.arms)).any():
        raise InputError(f"no tree of {genes.source} has an inner branch, so none has a quartet")
    if tree is None:
        tree, reason = _searched(quartets, taxa, start_tree, seed, timer, report)

    adjacency = consensus_adjacency(count_splits(tree), 1, root)[0]
    warn_unless_clade(adjacency, root, "the species tree")
    layout, random = Layout.of(adjacency, tips), np.random.default_rng(seed)
    quartets.units, rows, names = np.arange(len(tips)), list[Json](), np.array(taxa, object)[tips]
    votes = votes_of(quartets, layout.branches, genes.presence)
    for branch, own in zip(layout.branches, votes, strict=True):
        report(1, None, f"concordance of branch {len(rows) + 1:,} of {len(layout.branches):,}")
        rows.append(_row(branch, names, own, sites.votes(branch, draws, random) if sites else None))
    _warn_of_weak_evidence(genes, rows)
    nodes, shared = [branch.node for branch in layout.branches], shared_quartets(quartets, layout)
    adjacency.lengths = {node: row["length"] for node, row in zip(nodes, rows, strict=True)}
    totals = [float(genes.weights @ own) for own in (shared, resolved)]
    score, most = (round(total) if total.is_integer() else total for total in totals)
    tables = outliers.describe(genes, quartets, layout, shared, resolved)
    whole = on_device(tree_of(adjacency)[0])
    return Found(SpeciesTree(whole, score, most, rows, *tables, reason, seed), adjacency, nodes)


def species_tree(
    genes: AnyTrees | PathLike | Sequence[PathLike],
    *,
    tree: Tree | None = None,
    data: Data | None = None,
    mapping: PathLike | Mapping[str, str] | None = None,
    outgroup: Iterable[str] = (),
    start_tree: Tree | None = None,
    draws: int = defaults.QUARTET_DRAWS,
    max_seconds: float | None = None,
    seed: int | None = None,
) -> SpeciesTree:
    """Find the tree that shares the most quartets with some gene trees, as ASTRAL does.

    `genes` are trees, or their files. They may lack taxa and have polytomies; `read_gene_trees`
    can collapse their weak branches. A given `tree` is judged instead of sought. `data` adds site
    concordance, from at most `draws` quartets around each branch. `mapping` gives the species of
    each individual, as a dict or a file.

    >>> genes = jp.parse_trees("((a,b),c,(d,e)); ((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> found = jp.species_tree(genes, seed=1)
    >>> found.quartet_score, [(row["clade"], row["gCF_N"]) for row in found.branches]
    (13, [(['c', 'd', 'e'], 2.0), (['d', 'e'], 3.0)])
    """
    given = [genes] if isinstance(genes, str | os.PathLike | Tree | GeneTrees) else list(genes)
    if given and all(isinstance(own, str | os.PathLike) for own in given):
        trees = read_gene_trees(given)  # type: ignore[arg-type]
    else:
        trees = GeneTrees.of(genes if isinstance(genes, GeneTrees) else given)  # type: ignore[arg-type]
    options = (mapping, outgroup, start_tree, draws, seed, Timer(max_seconds), silent)
    found = analyse(trees, tree, data, *options).result
    if found.stopped_by == INTERRUPT:
        raise KeyboardInterrupt
    return found
