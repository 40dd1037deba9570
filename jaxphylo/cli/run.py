"""jaxphylo run."""

from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.cli.mcmc import conclude
from jaxphylo.cli.summarize import check_time_unit


def run(
    data: Annotated[str, Argument(metavar="FILE", help="A NEXUS file with a mrbayes block.")],
    *,
    out: Annotated[
        str | None,
        Option(metavar="P", help="Results go to files that start with P. Default: as in MrBayes."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace existing results.")] = False,
    check: Annotated[
        bool, Option("--check", help="Print the model as it was understood, and run nothing.")
    ] = False,
    generations: Annotated[
        int | None,
        Option(
            help="Run exactly this many generations. Default: run until converged, or to the "
            "file's ngen."
        ),
    ] = None,
    max_seconds: options.MaxSeconds = None,
    split_error: options.SplitError = None,
    fixed_tree: options.FixedTree = None,
    time_unit: options.TimeUnit = None,
    seed: options.Seed = None,
    resume: Annotated[
        bool, Option("--resume", help="Carry on from the checkpoint P.ckpt.")
    ] = False,
    report: Annotated[bool, Option(help="Write the report P.html.")] = True,
    precision: options.Precision = "float32",
    hardware: options.Hardware,
) -> None:
    """Carry out a file's mrbayes block, with MrBayes' model and our sampler."""
    arguments = dict(locals())
    runtime.start(hardware, precision)
    from jaxphylo.cli import results
    from jaxphylo.mrbayes.running import Overrides, plan
    from jaxphylo.runtime.control import Timer

    timer, patterns = Timer(max_seconds, runtime.started_at()), (".json", ".html")
    jobs = plan(
        data,
        Overrides(out, generations, seed, resume, force, split_error, fixed_tree),
        None if check else patterns,
    )
    check_time_unit(time_unit, any(job.request.dating for job in jobs))
    for job in () if check else jobs:
        results.hold(job.prefix)
    for job in jobs:
        (results.show if check else terminal.say)("\n".join(job.lines))
        if not check:
            with terminal.progress("generations") as progress:
                found, summary = job.run(timer, progress, patterns)
            conclude("run", arguments, job.prefix, data, found, summary, job.model.spelling)
