"""jaxphylo species."""

import os
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import Json

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.trees.gene_trees import GeneTrees
    from jaxphylo.trees.tree import Tree

_LOCI, _TAXA, _BRANCHES = ".genes.tsv", ".taxa.tsv", ".concordance.tsv"


def _tree(path: str | None) -> "Tree | None":
    from jaxphylo.io.trees import stream_trees
    from jaxphylo.trees.tree import concatenate

    if path and len(trees := concatenate(list(stream_trees(path, None, "ignore")))) != 1:
        raise InputError(f"{path} has {len(trees)} trees, and must have one")
    return trees[0] if path else None


def _with_table(genes: "GeneTrees", paths: list[str]) -> tuple["GeneTrees", list[Json]]:
    """Trees that `loci` wrote have a table beside them."""
    from jaxphylo.io.locus_tables import SAMPLES, TABLE, TREES, named, read_table

    path = paths[0].removesuffix(SAMPLES).removesuffix(TREES) + TABLE
    if len(paths) > 1 or not os.path.exists(path):
        return genes, []
    if (own := named(genes, table := read_table(path))) is genes:
        terminal.say(f"warning: {path} has other loci than {paths[0]}, so it is not used")
        return genes, []
    terminal.say(f"the loci's names and figures are from {path}")
    return own, table


def species(
    genes: Annotated[
        list[str], Argument(metavar="GENE_TREES...", help="Files or folders of gene trees.")
    ],
    output: options.Output,
    *,
    tree: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Compute the supports and concordance of this tree, instead of seeking the best.",
        ),
    ] = None,
    data: Annotated[
        str | None,
        Option(
            "--data", metavar="DATA", help="A matrix or a folder of loci, for site concordance."
        ),
    ] = None,
    draws: Annotated[
        int | None,
        Option(
            min=1,
            help="With --data: sample at most this many quartets around each branch. Default: "
            f"{defaults.QUARTET_DRAWS}.",
        ),
    ] = None,
    collapse: Annotated[
        float | None,
        Option(metavar="SUPPORT", help="Collapse gene branches with this support or less."),
    ] = None,
    collapse_length: Annotated[
        float | None,
        Option(metavar="LENGTH", help="Collapse gene branches of this length or less."),
    ] = None,
    mapping: Annotated[
        str | None,
        Option(
            metavar="FILE", help="A file that assigns individuals to species, with a line for each."
        ),
    ] = None,
    samples: Annotated[
        bool, Option("--samples", help="Take each file as the posterior sample of one locus.")
    ] = False,
    outgroup: options.Outgroup = None,
    start_tree: Annotated[
        str | None, Option(metavar="FILE", help="Carry on from this species tree.")
    ] = None,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    report: Annotated[bool, Option(help="Write the report P.html.")] = True,
    hardware: options.Hardware,
) -> None:
    """Find the species tree that shares the most quartets with gene trees, with its concordance."""
    arguments = dict(locals())
    if draws and not data:
        raise InputError("--draws is for site concordance, so it needs --data")
    hardware.device = hardware.device or "cpu"  # a search asks for few counts at a time
    runtime.start(hardware)
    from jaxphylo.cli import inputs, results
    from jaxphylo.io.gene_trees import read_gene_trees
    from jaxphylo.report import species as pages
    from jaxphylo.runtime.control import Timer
    from jaxphylo.species.analysis import analyse

    timer = Timer(max_seconds, runtime.started_at())
    patterns = (".nwk", _BRANCHES, _LOCI, _TAXA, ".html")
    files = results.Results(output, patterns, [*genes, tree, data, mapping, start_tree])
    read = read_gene_trees(
        genes, collapse=collapse, collapse_length=collapse_length, samples=samples
    )
    trees, table = _with_table(read, genes)
    terminal.say(
        f"{trees.source}: {len(trees.names):,} loci, {len(trees.taxa):,} taxa"
        + f", {len(trees):,} weighted trees" * (len(trees) > len(trees.names))
    )
    matrix = inputs.load_matrix(data, options.Reading()) if data else None
    root, draws = inputs.taxon_list(outgroup, "--outgroup"), draws or defaults.QUARTET_DRAWS
    with terminal.progress("trees") as progress:
        given = (_tree(tree), matrix, mapping, root, _tree(start_tree), draws, seed)
        found = analyse(trees, *given, timer, progress)
    result, loci = found.result, pages.joined_rows(found.result.loci, table)
    files.write(".nwk", pages.newick(found))
    for suffix, rows in ((_BRANCHES, result.branches), (_LOCI, loci), (_TAXA, result.taxa)):
        files.write(suffix, pages.table(rows))
    figures = pages.figures(result) | {"gene_trees": len(trees)}
    settings = results.settings_of(arguments) | {"draws": draws if data else None}
    if report:
        files.write(".html", pages.species_page(trees.source, found, loci, figures, settings))
    files.finish("species", settings, figures)
    terminal.say(
        "inner lengths are in coalescent units, tips have none, and labels are local posteriors"
        + "; the root is arbitrary without --outgroup" * (not root)
    )
    if data:
        terminal.say(
            "site concordance leaves out quartets with no decisive site; IQ-TREE counts them as 0"
        )
    results.show(
        f"quartet score {result.quartet_score:,.12g} of {result.resolved_quartets:,.12g} "
        f"({figures['normalised_score']:.5f})"
    )
    if result.stopped_by in ("time", "interrupt"):
        terminal.say(
            f"warning: stopped by {result.stopped_by}, so better trees may exist; --start-tree "
            f"{output.out}.nwk carries on"
        )
    if result.stopped_by == "interrupt":
        raise Exit(130)
