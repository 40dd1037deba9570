"""Trees and matrices of DendroPy and Biopython. Trees never become text, so names stay exact."""

import dataclasses
import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxphylo.characters.alphabets import KINDS
from jaxphylo.characters.matrix import Matrix
from jaxphylo.convert.shared import cells_of, distinct, matrix_of_cells, optional, wrong_type
from jaxphylo.io.fasta import format_fasta
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of, tree_of
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.tree import Tree, concatenate, flatten, on_device, on_host

# From another library's node to its name, length and children.
Reader = Callable[[Any], tuple[str | None, float | None, Sequence[Any]]]


def _one_tree(root: Any, read: Reader, taxa: Sequence[str] | None, source: str) -> Tree:
    nodes, stack = list[tuple](), [(root, -1)]
    while stack:
        node, parent = stack.pop()
        name, length, below = read(node)
        stack += [(child, len(nodes)) for child in reversed(below)]
        nodes.append((name, math.nan if length is None else length, parent, not below))
    names = distinct((name for name, *_, is_tip in nodes if is_tip), source)
    taxa = names if taxa is None else tuple(taxa)
    index = NameIndex(taxa)
    tips = {name: tip for name in names if (tip := index.find(name)) is not None}
    if not len(set(tips.values())) == len(names) == len(taxa):
        unknown = [name for name in names if name not in tips]
        raise InputError(f"{source}: {index.mismatch(unknown, tips.values())}")
    if len(taxa) < 2 or any(length < 0 for _, length, *_ in nodes):
        raise InputError(f"{source} needs two taxa, and no negative length")
    numbers = [tips[str(node[0])] if node[3] else len(taxa) + i for i, node in enumerate(nodes)]
    adjacency = AdjacencyList(taxa, {}, {}, numbers[0])
    for number, (_, length, parent, _) in zip(numbers[1:], nodes[1:], strict=True):
        adjacency.children.setdefault(numbers[parent], []).append(number)
        adjacency.lengths[number] = length
    return tree_of(adjacency)


def _trees(roots: Iterable[object], read: Reader, taxa: Sequence[str] | None) -> Tree:
    found: list[Tree] = []
    for i, root in enumerate(roots):
        found.append(_one_tree(root, read, found[0].taxa if found else taxa, f"tree {i}"))
    if not found:
        raise InputError("there are no trees to convert")
    return on_device(concatenate(found))


def _roots(trees: Tree, make: Callable[[str | None, float | None, list], Any]) -> list[tuple]:
    """Return each tree's root, built from the tips down, and whether it is rooted."""
    roots = []
    for tree in flatten(on_host(trees)):
        adjacency, made = adjacency_of(tree), dict[int, Any]()
        for node in reversed(list(adjacency.preorder())):
            length, below = adjacency.lengths.get(node, math.nan), adjacency.children.get(node, ())
            name, known = None if below else tree.taxa[node], None if math.isnan(length) else length
            made[node] = make(name, known, [made[child] for child in below])
        roots.append((made[adjacency.root], not tree.collapsed[-1:].any()))
    return roots


def _only_kind(data: Matrix) -> str:
    if len(kinds := set(data.kinds.tolist())) > 1:
        raise InputError(f"{data.source} mixes data types; `to_pandas` takes such a matrix")
    return KINDS[kinds.pop()]


def to_dendropy(value: Tree | Matrix) -> Any:
    """Return a `Tree`, a `TreeList` for a batch, or a `CharacterMatrix` of the cells alone.

    >>> jp.convert.to_dendropy(jp.parse_trees("((a:1,b:2):3,c:4);")[0]).length()
    10.0
    """
    dendropy = optional("dendropy", "dendropy")
    if not isinstance(value, Tree | Matrix):
        raise wrong_type(value, "a Tree or a Matrix")
    if isinstance(value, Matrix):
        kind = _only_kind(value)
        symbols = f' symbols="{value.symbols[:36]}"' * (kind == "standard")
        rows = "\n".join(f"t{i} {''.join(row)}" for i, row in enumerate(cells_of(value)))
        text = (
            f"#NEXUS\nbegin data; dimensions ntax={len(value.taxa)} nchar={value.characters};\n"
            f"format datatype={kind}{symbols} gap=- missing=?; matrix\n{rows}\n; end;"
        )
        data = dendropy.DataSet.get(data=text, schema="nexus").char_matrices[0]
        for taxon, name in zip(data.taxon_namespace, value.taxa, strict=True):
            taxon.label = name
        return data
    taxa = {name: dendropy.Taxon(name) for name in value.taxa}
    space = dendropy.TaxonNamespace(taxa.values(), is_case_sensitive=True)

    def make(name: str | None, length: float | None, children: list) -> Any:
        node = dendropy.Node(taxon=name and taxa[name], edge_length=length)
        node.set_child_nodes(children)
        return node

    trees = [
        dendropy.Tree(seed_node=root, is_rooted=is_rooted, taxon_namespace=space)
        for root, is_rooted in _roots(value, make)
    ]
    return dendropy.TreeList(trees, taxon_namespace=space) if value.shape else trees[0]


def from_dendropy(value: object, taxa: Sequence[str] | None = None) -> Any:
    """Return a `Tree` for a tree, a batch for a list of them, or a `Matrix` for characters.

    Tips are numbered as `taxa` are, or by default as they stand in the first tree.

    >>> import dendropy
    >>> jp.convert.from_dendropy(dendropy.Tree.get(data="((a,b),c);", schema="newick")).taxa
    ('a', 'b', 'c')
    """
    dendropy = optional("dendropy", "dendropy")
    if (
        isinstance(value, dendropy.datamodel.charmatrixmodel.DiscreteCharacterMatrix)
        and taxa is None
    ):

        def cell(state: Any) -> str:
            return state.symbol or "{" + "".join(sorted(state.fundamental_symbols)) + "}"

        kind = {"dna": "dna", "rna": "dna", "protein": "protein"}.get(value.data_type, "standard")
        rows = ([cell(state) for state in value[taxon]] for taxon in value)
        return matrix_of_cells((t.label for t in value), rows, "DendroPy's matrix", kind)

    def read(node: Any) -> tuple:
        return node.taxon.label if node.taxon else node.label, node.edge_length, node.child_nodes()

    if isinstance(value, dendropy.Tree):
        return _trees([value.seed_node], read, taxa)[0]
    if not isinstance(value, dendropy.TreeList | list):
        raise wrong_type(value, "trees, or discrete characters without `taxa`")
    return _trees((tree.seed_node for tree in value), read, taxa)


def to_biopython(value: Tree | Matrix) -> Any:
    """Return a `Bio.Phylo` tree, a list of them for a batch, or a `MultipleSeqAlignment`.

    >>> jp.convert.to_biopython(jp.parse_trees("((a:1,b:2):3,c:4);")[0]).distance("a", "c")
    8.0
    """
    from Bio import AlignIO
    from Bio.Phylo import Newick

    if isinstance(value, Matrix):
        plain = dataclasses.replace(value, taxa=tuple(f"t{i}" for i in range(len(value.taxa))))
        alignment = AlignIO.read(io.StringIO(format_fasta(plain)), "fasta")
        for record, name in zip(alignment, value.taxa, strict=True):
            record.id, record.name, record.description = name, name, ""
        return alignment
    if not isinstance(value, Tree):
        raise wrong_type(value, "a Tree or a Matrix")
    roots = _roots(value, lambda name, length, children: Newick.Clade(length, name, children))
    trees = [Newick.Tree(root, is_rooted) for root, is_rooted in roots]
    return trees if value.shape else trees[0]


def from_biopython(
    value: Any, taxa: Sequence[str] | None = None, *, datatype: str | None = None
) -> Any:
    """Return a `Tree` for a tree, a batch for several, or a `Matrix` for an alignment.

    `taxa` are for trees, as in `from_dendropy`; `datatype` is for alignments, as in `read_matrix`.

    >>> from Bio import AlignIO
    >>> jp.convert.from_biopython(AlignIO.read("dna.fasta", "fasta")).characters
    500
    """
    from Bio.Align import Alignment, MultipleSeqAlignment
    from Bio.Phylo import BaseTree

    is_matrix = isinstance(value, Alignment | MultipleSeqAlignment)
    if (taxa if is_matrix else datatype) is not None:
        raise InputError("`taxa` are for trees, and `datatype` is for alignments")
    if isinstance(value, MultipleSeqAlignment):
        rows = (str(record.seq) for record in value)
        return matrix_of_cells((r.id for r in value), rows, "the alignment", datatype)
    if isinstance(value, Alignment):
        names = (getattr(record, "id", None) for record in value.sequences)
        lines = (str(value[row]) for row in range(len(value)))
        return matrix_of_cells(names, lines, "the alignment", datatype)

    def read(clade: Any) -> tuple:
        return clade.name, clade.branch_length, clade.clades

    is_one = isinstance(value, BaseTree.Tree) or not isinstance(value, Iterable)
    trees = [value] if is_one else list(value)
    if not all(isinstance(tree, BaseTree.Tree) for tree in trees):
        raise wrong_type(value, "trees or an alignment")
    found = _trees((tree.root for tree in trees), read, taxa)
    return found[0] if is_one else found
