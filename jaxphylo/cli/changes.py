"""jaxphylo changes."""

from typing import Annotated, Literal

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime.errors import InputError


def changes(
    data: options.Data,
    trees: options.Trees,
    output: options.Output,
    *,
    gaps: Annotated[
        Literal["inapplicable", "missing", "state"] | None,
        Option(help="What a gap means. Default: inapplicable for morphology, else missing."),
    ] = None,
    outgroup: Annotated[
        str | None,
        Option(metavar="A,B", help="Root the trees on these taxa. Default: as they are written."),
    ] = None,
    tree: Annotated[
        int | None,
        Option(min=1, help="Use only the tree of this number. Default: what all have in common."),
    ] = None,
    reading: options.Reading,
) -> None:
    """List the synapomorphies of every clade: the characters that change on each branch."""
    arguments = dict(locals())
    runtime.start()
    from jaxphylo.cli import inputs, results
    from jaxphylo.io.support import labelled_newick
    from jaxphylo.parsimony.changes import KINDS, common_changes, common_tree, rooted_trees
    from jaxphylo.patterns.treatment import treat
    from jaxphylo.report.changes import change_table, changes_page
    from jaxphylo.trees.constraints import find_outgroup
    from jaxphylo.trees.tree import concatenate

    matrix, treatment = inputs.load_matrix(data, reading), options.Gaps(gaps)
    inputs.choose_scoring(matrix, treatment, options.Weighting())
    root = find_outgroup(matrix.taxa, inputs.taxon_list(outgroup, "--outgroup"))
    files = results.Results(output, (".changes.tsv", ".nwk", ".html"), [data, trees])
    given = concatenate(list(inputs.trees_for(matrix, trees, reading, "ignore")))
    if tree and tree > len(given):
        raise InputError(f"{trees} has only {terminal.counted(len(given), 'trees')}")
    given = given[tree - 1 : tree] if tree else given
    if root:
        given = rooted_trees(given, root)
    else:
        terminal.say(
            "the direction of a change depends on the root, which is taken as each tree is "
            "written; --outgroup sets it"
        )
    with terminal.progress("trees") as progress:
        found = common_changes(given, treat(matrix, gaps), progress)
    shared = common_tree(given)
    counts = {kind: sum(change.kind == kind for change in found) for kind in KINDS}
    figures = {"trees": len(given), "changes": counts}
    settings = results.settings_of(arguments) | {"gaps": treatment.gaps}
    files.write(".changes.tsv", change_table(found, matrix, shared))
    files.write(".nwk", labelled_newick(shared, {node: f"n{node}" for node in shared.children}))
    files.write(".html", changes_page(found, matrix, shared, figures, settings))
    files.finish("changes", settings, figures)
    results.show(
        f"{counts['unambiguous']:,} unambiguous changes"
        + f" are common to all {len(given):,} trees" * (len(given) > 1)
        + f"; ACCTRAN adds {counts['acctran']:,}, and DELTRAN {counts['deltran']:,}"
    )
