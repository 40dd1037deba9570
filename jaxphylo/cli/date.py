"""jaxphylo date."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.characters.matrix import Matrix
    from jaxphylo.trees.tree import Tree


def date(
    data: options.Data,
    tree: Annotated[str, Argument(metavar="TREE", help="One tree; - is standard input.")],
    output: options.Output,
    *,
    tip_dates: Annotated[str, Option(metavar="FILE", help=options.TIP_DATES)],
    years: options.Years = None,
    date_column: options.DateColumn = None,
    date_order: options.DateOrder = None,
    model: Annotated[
        str | None,
        Option(
            metavar="M",
            help="Fit the branch lengths first, under this model. Default: only if the tree has "
            "no usable lengths.",
        ),
    ] = None,
    reroot: Annotated[
        bool | None, Option(help="Whether to seek the best root. Default: if the tree has none.")
    ] = None,
    outgroup: Annotated[
        str | None, Option(metavar="A,B", help="Put the root on the branch to these taxa.")
    ] = None,
    outliers: Annotated[bool, Option(help="Set aside dates that the tree contradicts.")] = True,
    replicates: Annotated[
        int, Option(min=0, help="The number of simulations from which the intervals come.")
    ] = defaults.DATE_REPLICATES,
    seed: options.Seed = None,
    reading: options.Reading,
) -> None:
    """Date a tree from its tips' dates by least squares, under a strict clock."""
    arguments = dict(locals())
    runtime.start()
    from jaxphylo.characters.matrix import active_weights
    from jaxphylo.cli import inputs, results
    from jaxphylo.dating.tip_dating import least_squares
    from jaxphylo.io.trees import newick_lines
    from jaxphylo.report import root_to_tip
    from jaxphylo.runtime.errors import InputError, listing
    from jaxphylo.trees.tree import concatenate, flatten

    clocks = options.Clocks(
        tip_dates=tip_dates, years=years, date_column=date_column, date_order=date_order
    )
    matrix, dating = inputs.load_dated(data, reading, None, clocks)
    assert dating is not None
    files = results.Results(output, (".nwk", ".tips.tsv", ".svg"), [data, tree, tip_dates])
    if len(trees := concatenate(list(inputs.trees_for(matrix, tree, reading, "signed")))) != 1:
        raise InputError(f"{tree} has {len(trees)} trees, and `date` takes one")
    given, fitted_under = _with_lengths(trees[0], matrix, model, tree)
    found = least_squares(
        given,
        dating.tip_dates,
        float(active_weights(matrix).sum()),
        reroot=reroot,
        outgroup=inputs.taxon_list(outgroup, "--outgroup"),
        outliers=outliers,
        replicates=replicates,
        seed=seed,
    )
    terminal.say(f"the root is {found.root_choice}")
    if found.outliers:
        terminal.say(
            "warning: the tree contradicts these tips' dates, so they were estimated: "
            + listing(found.outliers)
        )
    latest = getattr(dating.tip_dates, "latest", None)
    figures = root_to_tip.figures(found, latest)
    if found.tree is not None:
        files.write(".nwk", (line + "\n" for line in newick_lines(flatten(found.tree))))
    files.write(".tips.tsv", root_to_tip.table(found, latest))
    files.write(".svg", [root_to_tip.plot(found, latest)])
    files.finish("date", results.settings_of(arguments) | {"model": fitted_under}, figures)
    results.show(root_to_tip.sentence(figures))


def _with_lengths(
    tree: "Tree", matrix: "Matrix", spelling: str | None, source: str
) -> tuple["Tree", str | None]:
    """Return the tree in changes for each site, and any model under which it was fitted."""
    from jaxphylo.cli import models
    from jaxphylo.ml.refitting import why_refit, with_fitted_lengths

    if cause := why_refit(tree, matrix):
        terminal.say(f"{source} {cause}, so its lengths are fitted first")
    if not (cause or spelling):
        return tree, None
    matrix, chosen, _ = models.choose_model_or_find(
        matrix, spelling, None, options.Gaps(), tree=tree
    )
    return with_fitted_lengths(tree, matrix, chosen), chosen.spelling
