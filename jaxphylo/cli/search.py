"""jaxphylo search."""

from typing import Annotated

from typer import Option

from jaxphylo.cli import options, runtime
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError


def search(
    data: options.Data,
    output: options.Output,
    *,
    gaps: options.Gaps,
    weighting: options.Weighting,
    likelihood: options.Likelihood,
    hits: Annotated[
        int | None,
        Option(
            help="Stop once this many independent starts end at the best score. "
            f"Default: {defaults.HITS}, or with --model {defaults.ML_HITS}."
        ),
    ] = None,
    max_trees: Annotated[
        int | None, Option(help=f"The most best trees to keep. Default: {defaults.MAX_TREES}.")
    ] = None,
    collapse: Annotated[bool, Option("--collapse", help="Collapse unsupported branches.")] = False,
    bootstrap: Annotated[
        int | None, Option(min=1, help="Add support from this many replicates.")
    ] = None,
    jackknife: Annotated[
        int | None, Option(min=1, help="Add support from this many replicates.")
    ] = None,
    bremer: Annotated[bool, Option("--bremer", help="Add Bremer support.")] = False,
    report: Annotated[bool, Option(help="Write P.html and P.characters.tsv.")] = True,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    outgroup: options.Outgroup = None,
    constraints: options.Constraints,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Search for the most parsimonious trees, or with --model for the likeliest."""
    arguments = dict(locals())
    by_model = likelihood.model is not None
    for_parsimony = {
        "max_trees": max_trees,
        "collapse": collapse,
        "jackknife": jackknife,
        "bremer": bremer,
    }
    others = for_parsimony | vars(weighting) if by_model else vars(likelihood)
    if given := [
        name for name, value in others.items() if value is not None and value is not False
    ]:
        cause = (
            "is for parsimony, so it cannot go with"
            if by_model
            else "is for likelihood, so it needs"
        )
        raise InputError(f"--{given[0].replace('_', '-')} {cause} --model")
    if bootstrap and jackknife:
        raise InputError("choose one of --bootstrap and --jackknife")
    runtime.start(hardware)
    from jaxphylo.cli import inputs
    from jaxphylo.runtime.control import Clock
    from jaxphylo.trees.constraints import find_outgroup

    whole = Clock(max_seconds, runtime.started_at())
    matrix = inputs.load_matrix(data, reading, likelihood.partition)
    root = find_outgroup(matrix.taxa, inputs.taxon_list(outgroup, "--outgroup"))
    if by_model:
        from jaxphylo.cli.ml_search import search_by_likelihood as run

        arguments["hits"] = defaults.ML_HITS if hits is None else hits
        likelihood.starts = likelihood.starts or max(defaults.ML_STARTS, 2 * arguments["hits"])
    else:
        from jaxphylo.cli.parsimony_search import search_by_parsimony as run

        arguments["hits"] = defaults.HITS if hits is None else hits
        arguments["max_trees"] = defaults.MAX_TREES if max_trees is None else max_trees
    run(matrix, root, whole, arguments)
