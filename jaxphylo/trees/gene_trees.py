"""Sets of trees that need not have the same taxa, such as those of many loci."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of, tree_of
from jaxphylo.trees.names import name_key
from jaxphylo.trees.tree import Tree, flatten, on_host


class Gene(NamedTuple):
    """One tree's nodes in preorder. A branch goes with the node below it."""

    taxon: np.ndarray  # -1 for an inner node
    parents: np.ndarray  # -1 for the root
    sizes: np.ndarray  # the tips below
    lengths: np.ndarray  # NaN where none was given
    supports: np.ndarray  # likewise

    @property
    def tips(self) -> np.ndarray:
        return self.taxon[self.taxon >= 0]

    @property
    def is_inner_branch(self) -> np.ndarray:
        """Flag the branches with two or more tips on each side."""
        return (self.sizes > 1) & (self.sizes < self.sizes[0] - 1)

    def collapsed(self, is_gone: np.ndarray) -> "Gene":
        """Return it without these inner branches. The root must stay."""
        parents = self.parents.copy()
        while (orphans := is_gone[parents] & (parents >= 0)).any():
            parents[orphans] = self.parents[parents[orphans]]
        numbers = np.append(np.cumsum(~is_gone, dtype=np.int32) - 1, np.int32(-1))
        return Gene(*(field[~is_gone] for field in self._replace(parents=numbers[parents])))

    def renumbered(self, numbers: np.ndarray) -> "Gene":
        """Give each taxon a new number, and cut off those whose number is -1."""
        taxon, children = np.append(numbers, -1)[self.taxon].tolist(), dict[int, list[int]]()
        for node, parent in reversed(list(enumerate(self.parents.tolist()))[1:]):
            if taxon[node] >= 0 or node in children:
                children.setdefault(parent, []).insert(0, node)
        figures = (dict(enumerate(own.tolist())) for own in (self.lengths, self.supports))
        return gene_of(children, 0, taxon, *figures)


def first_places(taxon: np.ndarray) -> np.ndarray:
    """Return how many tips come before each node in preorder. Its own tips follow from there."""
    return np.cumsum(taxon >= 0) - (taxon >= 0)


def gene_of(
    children: Mapping[int, Sequence[int]],
    root: int,
    taxon_of: Sequence[int],
    lengths: Mapping[int, float],
    supports: Mapping[int, float],
) -> Gene:
    """Return a tree as unrooted: nodes with two branches go, and their lengths add up."""
    nodes, parents, waiting = list[int](), list[int](), [(root, -1)]
    while waiting:
        node, parent = waiting.pop()
        waiting += [(child, len(nodes)) for child in reversed(children.get(node, ()))]
        nodes.append(node)
        parents.append(parent)
    taxon = [-1 if node in children else taxon_of[node] for node in nodes]
    sizes = [int(own >= 0) for own in taxon]
    for place in range(len(nodes) - 1, 0, -1):
        sizes[parents[place]] += sizes[place]
    figures = (np.array([own.get(n, math.nan) for n in nodes]) for own in (lengths, supports))
    gene = Gene(*np.array([taxon, parents, sizes], np.int32), *figures)

    def merge(gone: int, kept: int) -> None:
        is_gone[gone] = True
        gene.lengths[kept] += gene.lengths[gone]
        gene.supports[kept] = np.fmin(gene.supports[kept], gene.supports[gone])

    is_gone = np.zeros(len(nodes), bool)
    for child in (np.flatnonzero(gene.sizes[1:] == gene.sizes[:-1]) + 1).tolist():
        if taxon[child - 1] < 0 and sizes[child] == sizes[0]:
            is_gone[child] = True
        elif taxon[child - 1] < 0:
            merge(child - 1, child)
    gene = gene.collapsed(is_gone)
    is_gone, top = np.zeros(len(gene.taxon), bool), np.flatnonzero(gene.parents == 0).tolist()
    if len(top) == 2 and sizes[0] > 2:
        merge(*sorted(top, key=lambda node: -gene.sizes[node]))
    return gene.collapsed(is_gone)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GeneTrees:
    """Unrooted trees, each on some of the `taxa`. Indexing gives a `Tree` on its own taxa.

    `loci` numbers the locus that each tree belongs to, and `names` has those loci's names. Where a
    locus has a sample of trees, their `weights` add up to 1.

    >>> genes = jp.GeneTrees.of([jp.parse_trees("(a,b,(c,d));"), jp.parse_trees("(a,c,(d,e));")])
    >>> len(genes), genes.taxa, genes[1].taxa
    (2, ('a', 'b', 'c', 'd', 'e'), ('a', 'c', 'd', 'e'))
    """

    taxa: tuple[str, ...]
    genes: Sequence[Gene]
    weights: np.ndarray
    loci: np.ndarray
    names: Sequence[str]
    source: str = "the gene trees"

    @classmethod
    def of(cls, trees: "AnyTrees") -> "GeneTrees":
        """Take a batch of trees, or a list of trees or batches. Each tree is a locus."""
        if isinstance(trees, GeneTrees):
            return trees
        taxa, genes = TaxonList(), []
        for batch in [trees] if isinstance(trees, Tree) else trees:
            if not isinstance(batch, Tree):
                raise InputError(f"expected trees, not {type(batch).__name__}")
            tips = taxa.numbers(batch.taxa)
            for own in map(adjacency_of, flatten(on_host(batch))):
                genes.append(gene_of(own.children, own.root, tips, own.lengths, {}))
        if not genes:
            raise InputError("there are no trees")
        names = [str(number + 1) for number in range(len(genes))]
        return cls(tuple(taxa.names), genes, np.ones(len(genes)), np.arange(len(genes)), names)

    def __repr__(self) -> str:
        return f"GeneTrees({len(self)} trees, {len(self.taxa)} taxa, {self.source!r})"

    def __len__(self) -> int:
        return len(self.genes)

    def __getitem__(self, index: int) -> Tree:
        gene = self.genes[index]
        own = np.sort(gene.tips)
        inner = -1 - np.arange(len(gene.taxon))
        nodes = np.where(gene.taxon < 0, inner, own.searchsorted(gene.taxon))
        children: dict[int, list[int]] = {}
        for node, parent in zip(nodes[1:].tolist(), nodes[gene.parents[1:]].tolist(), strict=True):
            children.setdefault(parent, []).append(node)
        lengths = dict(zip(nodes.tolist(), gene.lengths.tolist(), strict=True))
        return tree_of(AdjacencyList(tuple(self.taxa[t] for t in own), children, lengths, -1))[0]

    def __iter__(self) -> Iterator[Tree]:
        return map(self.__getitem__, range(len(self)))

    @property
    def presence(self) -> np.ndarray:
        """Flags [trees, taxa] of the taxa that each tree has."""
        flags = np.zeros((len(self), len(self.taxa)), bool)
        for row, gene in zip(flags, self.genes, strict=True):
            row[gene.tips] = True
        return flags

    def on(self, taxa: Sequence[str]) -> "GeneTrees":
        """Return the trees pruned to these taxa. Those that are left with under two are dropped."""
        numbers = np.array(TaxonList(taxa).numbers(self.taxa))
        numbers[numbers >= len(taxa)] = -1
        kept = np.flatnonzero(self.presence[:, numbers >= 0].sum(axis=1) > 1)
        genes = [self.genes[row].renumbered(numbers) for row in kept.tolist()]
        loci, places = np.unique(self.loci[kept], return_inverse=True)
        names = [self.names[locus] for locus in loci]
        return GeneTrees(tuple(taxa), genes, self.weights[kept], places, names, self.source)


AnyTrees = GeneTrees | Tree | Iterable[Tree]


class TaxonList:
    """Numbers taxa as they are first met."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.names, self._numbers, self._spelled = list[str](), dict[str, int](), dict[str, int]()
        self.numbers(names)

    def _add(self, name: str) -> int:
        number = self._spelled[name] = self._numbers.setdefault(name_key(name), len(self.names))
        self.names += [name] * (number == len(self.names))
        return number

    def numbers(self, names: Iterable[str]) -> list[int]:
        return [self._spelled[n] if n in self._spelled else self._add(n) for n in names]
