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
    mixture: options.GuidedMixtures,
    hits: Annotated[
        int | None,
        Option(
            help="Stop once this many independent starts end at the best score. "
            f"Default: {defaults.HITS}, or with --model {defaults.ML_HITS}."
        ),
    ] = None,
    max_trees: Annotated[
        int | None,
        Option(help=f"Keep at most this many equally good trees. Default: {defaults.MAX_TREES}."),
    ] = None,
    collapse: Annotated[bool, Option("--collapse", help="Collapse unsupported branches.")] = False,
    bootstrap: Annotated[
        int | None, Option(min=1, help="Add bootstrap support from this many replicates.")
    ] = None,
    jackknife: Annotated[
        int | None, Option(min=1, help="Add jackknife support from this many replicates.")
    ] = None,
    symmetric: Annotated[
        int | None,
        Option(min=1, help="Add GC values from this many replicates of symmetric resampling."),
    ] = None,
    bremer: Annotated[bool, Option("--bremer", help="Add Bremer support.")] = False,
    report: Annotated[
        bool, Option(help="Write the report P.html, and under parsimony P.characters.tsv.")
    ] = True,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    outgroup: options.Outgroup = None,
    constraints: options.Constraints,
    reading: options.Reading,
    hardware: options.Planned,
) -> None:
    """Search for the most parsimonious trees, or with --model for the likeliest."""
    arguments = dict(locals())
    by_model = likelihood.model is not None or likelihood.partition is not None
    for_likelihood = [name for name, value in (vars(likelihood) | vars(mixture)).items() if value]
    for_likelihood += ["layout"] * bool(hardware.layout)
    if for_likelihood and not by_model:
        raise InputError(
            f"--{for_likelihood[0].replace('_', '-')} is for likelihood, so it needs --model"
        )
    if likelihood.fast and (hits or likelihood.starts):
        raise InputError("--fast makes one climb, so it takes no --hits or --starts")
    if sum(map(bool, (bootstrap, jackknife, symmetric))) > 1:
        raise InputError("choose one of --bootstrap, --jackknife and --symmetric")
    runtime.start(hardware, chooses_later=True)
    from jaxphylo.cli import inputs
    from jaxphylo.patterns.shares import rough_sizes
    from jaxphylo.runtime.control import Timer
    from jaxphylo.runtime.device_choice import Effort
    from jaxphylo.trees.constraints import find_outgroup

    whole = Timer(max_seconds, runtime.started_at())
    if by_model:
        names = ("max_trees", "collapse", "jackknife", "symmetric", "bremer")
        own = {name: arguments[name] for name in names}
        inputs.refuse_for_parsimony(own | vars(weighting))
    matrix = inputs.load_matrix(data, reading, likelihood.partition)
    root = find_outgroup(matrix.taxa, inputs.taxon_list(outgroup, "--outgroup"))
    if inputs.is_by_model(matrix, likelihood.model, likelihood.partition, likelihood.lengths):
        from jaxphylo.cli.ml_search import search_by_likelihood as run

        arguments["hits"] = defaults.ML_HITS if hits is None else hits
        likelihood.starts = likelihood.starts or max(defaults.ML_STARTS, 2 * arguments["hits"])
        if likelihood.fast:
            arguments["hits"] = likelihood.starts = 1
        trees, is_fused = arguments["hits"] + (bootstrap or 0), likelihood.lengths != "unlinked"
        runtime.choose_device(
            lambda: Effort.of_search(len(matrix.taxa), rough_sizes(matrix)[1], trees, is_fused)
        )
    else:
        runtime.choose_device()
        from jaxphylo.cli.parsimony_search import search_by_parsimony as run

        arguments["hits"] = defaults.HITS if hits is None else hits
        arguments["max_trees"] = defaults.MAX_TREES if max_trees is None else max_trees
    run(matrix, root, whole, arguments)
