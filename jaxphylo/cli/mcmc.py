"""jaxphylo mcmc."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.cli.summarize import check_time_unit, verdict
from jaxphylo.runtime.types import Json

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.summaries.summary import Summary


def mcmc(
    data: options.Data,
    output: options.Output,
    *,
    model: options.ModelName = None,
    mixture: options.Mixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    merge: options.Merge = False,
    gaps: options.Gaps,
    branch_prior: options.BranchPrior = None,
    moves: Annotated[
        str | None,
        Option(
            help="The moves and their weights, such as nni:2,branch. 'local' runs LOCAL alone, "
            "without heating. Default: all moves, with weights that burn-in tunes."
        ),
    ] = None,
    chains: Annotated[
        int | None,
        Option(
            help="The number of chains in all runs together, heated ones included. Default: 16, "
            "or 4 where heating is off by default, and more with many cores or a GPU."
        ),
    ] = None,
    temperatures: Annotated[
        int | None,
        Option(
            help="The number of chains that are coupled by heating, as MrBayes' nchains. 1 turns"
            " heating off. Default: 4, but 1 on a fixed tree or under a mixture like LG+C20."
        ),
    ] = None,
    runs: Annotated[
        int | None,
        Option(help="The number of independent runs, each with its own sample files. Default: 4."),
    ] = None,
    generations: Annotated[
        int | None, Option(help="Run exactly this many generations. Default: run until converged.")
    ] = None,
    sample_every: Annotated[
        int | None,
        Option(
            help="The generations between samples. Default: an interval that doubles as the "
            "files grow large."
        ),
    ] = None,
    max_seconds: options.MaxSeconds = None,
    split_error: options.SplitError = None,
    seed: options.Seed = None,
    prior_only: Annotated[
        bool, Option("--prior-only", help="Sample from the prior, without the characters.")
    ] = False,
    outgroup: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Root on these taxa. Several are enforced as a clade in every tree."
        ),
    ] = None,
    start_tree: options.StartTree = None,
    fixed_tree: options.FixedTree = None,
    constraints: options.Constraints,
    clocks: options.Clocks,
    time_unit: options.TimeUnit = None,
    resume: Annotated[
        bool, Option("--resume", help="Carry on from the checkpoint P.ckpt.")
    ] = False,
    report: Annotated[bool, Option(help="Write the report P.html.")] = True,
    precision: options.Precision = "float32",
    reading: options.Reading,
    hardware: options.Planned,
) -> None:
    """Sample the posterior of trees, until independent runs agree."""
    arguments = dict(locals())
    runtime.start(hardware, precision, chooses_later=True)
    from jaxphylo.cli import inputs, merging, mixtures, models, results
    from jaxphylo.io.files import write_text
    from jaxphylo.posterior.starting_trees import read_fixed_tree
    from jaxphylo.runs import checkpoint
    from jaxphylo.runs.request import Request
    from jaxphylo.runs.run import analyse
    from jaxphylo.runtime.control import Timer

    timer = Timer(max_seconds, runtime.started_at())
    results.hold(output.out)
    matrix, dating = inputs.load_dated(data, reading, partition, clocks)
    check_time_unit(time_unit, bool(dating))
    inputs.choose_device_for_chains(matrix, chains, generations, lengths != "unlinked")
    earlier = output.out + checkpoint.SUFFIX if resume else None
    model = mixtures.spelled(model, matrix, mixture)
    merged = merging.choose_model(matrix, model, lengths, gaps, merge, output.out, earlier, True)
    matrix, chosen, tables = merged[:3]
    request = Request(
        branch_prior=branch_prior,
        moves=moves,
        chains=chains,
        temperatures=temperatures,
        runs=runs,
        generations=generations,
        sample_every=sample_every,
        seed=seed,
        prior_only=prior_only or None,
        constraints=inputs.clades(matrix, constraints),
        outgroup=inputs.taxon_list(outgroup, "--outgroup"),
        dating=dating,
        resume=resume,
        force=output.force,
        split_error=split_error,
        start_tree=inputs.start_trees(matrix, start_tree, reading),
        fixed_tree=read_fixed_tree(fixed_tree, matrix, dating, bool(reading.drop_taxa)),
    )
    if 1 < len(request.outgroup) < len(matrix.taxa) - 1:
        terminal.say(
            f"the outgroup {', '.join(request.outgroup)} is enforced as a clade in every tree"
        )
    figures = merged.figures | ({"bic": merged.bic()} if merged.scheme else {})
    with terminal.progress("generations") as progress:
        patterns = dict.fromkeys((".json", ".html", results.MODELS, results.SCHEME), "")
        patterns[results.SCHEME] = "".join(merged.scheme)
        found, summary = analyse(
            matrix, chosen, output.out, request, timer, progress, patterns, terminal.say
        )
    if summary:
        found |= figures
        found["settings"] |= vars(gaps) | models.settings_for(matrix, chosen)
        if tables:
            write_text(output.out + results.MODELS, results.model_table(tables))
    conclude("mcmc", arguments, output.out, matrix.source, found, summary, chosen.spelling)


def conclude(
    command: str,
    arguments: Json,
    prefix: str,
    source: str,
    found: Json,
    summary: "Summary | None",
    model: str,
) -> None:
    """Write P.json and the report, and give the verdict."""
    from jaxphylo.cli import results
    from jaxphylo.io.files import write_text

    if summary:
        settings, report = found["settings"], arguments["report"]
        found["settings"] = {"data_digest": settings["data"], **settings, "data": arguments["data"]}
        found["settings"]["spelling"] = model  # "model" is in capitals, which files' names are not
        write_text(prefix + ".json", results.record(command, results.settings_of(arguments), found))
        if report:
            from jaxphylo.report.mcmc import mcmc_page

            write_text(
                prefix + ".html", mcmc_page(source, summary, found, arguments["time_unit"], model)
            )
        else:
            Path(prefix + ".html").unlink(missing_ok=True)  # of the run before it resumed
        terminal.say(
            f"wrote {prefix}.*: samples, .con.tre, {'.mcc.tre, ' * bool(summary.ages)}.splits.tsv, "
            f".trprobs, .json{', .html' * report}"
        )
        results.show(
            f"{verdict(found)}\nStopped by {found['stopped_by']} at generation "
            f"{found['generations']:,}."
        )
    if found["stopped_by"] == "interrupt":
        terminal.say("interrupted; --resume carries on")
        raise Exit(130)
