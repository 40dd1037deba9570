"""A summary of trees whose taxa differ, where no one tree need have any whole split.

The splits are those of the species tree. Each one's frequency is its share of the trees that could
have it, which is its gene concordance factor.
"""

from collections.abc import Sequence

from jaxphylo.io.gene_trees import read_gene_trees
from jaxphylo.io.source import PathLike
from jaxphylo.io.spelling import table_row
from jaxphylo.io.tokens import quote
from jaxphylo.io.trees import stream_trees
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Timer, silent
from jaxphylo.runtime.errors import InputError, OtherTaxaError, option, warn
from jaxphylo.runtime.types import Json
from jaxphylo.species.analysis import analyse
from jaxphylo.trees.adjacency import AdjacencyList


def _is_a_chain(path: PathLike) -> bool:
    next(iter(stream := stream_trees(path, None, "ignore", headings=True, are_samples=True)))
    return stream.states[0] >= 0


def summarize_partial(
    error: OtherTaxaError,
    paths: Sequence[PathLike],
    threshold: float,
    outgroup: Sequence[str],
    is_asked_as_chain: bool,
) -> tuple[AdjacencyList, dict[int, float], list[str], Json]:
    """Return the consensus, its nodes' frequencies, the table of splits, and the figures.

    Runs of MCMC must have the same taxa, so for those the `error` stands.
    """
    if any(map(_is_a_chain, paths)):
        raise error
    if is_asked_as_chain:
        flags = f"{option('--burn-in')} or {option('--rooted')}"
        raise InputError(f"{error}. Trees with different taxa are summarized only without {flags}")
    genes = read_gene_trees(paths)
    warn(
        f"{genes.source}: the trees have different taxa. So the splits are those of their species "
        "tree, and each one's frequency is among the trees that could have it"
    )
    found = analyse(
        genes, None, None, None, outgroup, None, defaults.QUARTET_DRAWS, 0, Timer(None), silent
    )
    rows, tree = found.result.branches, found.adjacency
    shares = {node: row["gCF"] / 100 for node, row in zip(found.nodes, rows, strict=True)}
    for node in reversed(list(tree.preorder())):
        for child in list(tree.children.get(node, ())):
            if child in shares and not (shares[child] > threshold or shares[child] == 1):
                place = tree.children[node].index(child)
                tree.children[node][place : place + 1] = tree.children.pop(child)
    tree.lengths = {}
    table = [table_row(["split", "frequency", "trees"])] + [
        table_row([",".join(map(quote, row["clade"])), row["gCF"] / 100, row["gN"]]) for row in rows
    ]
    kept = {node: share for node, share in shares.items() if node in tree.children}
    problem = (
        "these trees have different taxa, so they are no chain whose convergence can be judged"
    )
    figures: Json = {
        "converged": False,
        "problems": [problem],
        "topology_ess": None,
        "parameters": {},
    }
    return tree, kept, table, figures | {"trees_summarized": len(genes)}
