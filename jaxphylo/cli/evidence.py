"""jaxphylo evidence."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import warn


def evidence(
    data: options.Data,
    output: options.Output,
    *,
    model: options.ModelName = None,
    mixture: options.Mixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    gaps: options.Gaps,
    branch_prior: options.BranchPrior = None,
    standard_error: Annotated[
        float, Option(help="Sample until the standard error is this small.")
    ] = defaults.STANDARD_ERROR,
    stepping_stones: Annotated[
        bool,
        Option(
            "--stepping-stones",
            help="Use stepping-stone sampling, which is slower, as an independent check.",
        ),
    ] = False,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    constraints: options.Constraints,
    clocks: options.Clocks,
    resume: Annotated[
        bool, Option("--resume", help="Carry on from the checkpoint P.evidence.ckpt.")
    ] = False,
    precision: options.Precision = "float32",
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Estimate the log marginal likelihood, with a standard error."""
    arguments = dict(locals())
    runtime.start(hardware, precision, chooses_later=True)
    from jaxphylo.cli import inputs, mixtures, models, results
    from jaxphylo.dating.settling import spell_dating
    from jaxphylo.marginal.estimator import SUFFIX
    from jaxphylo.marginal.evidence import estimate_evidence
    from jaxphylo.models import priors
    from jaxphylo.posterior.problem import Problem
    from jaxphylo.runtime.control import Timer

    timer = Timer(max_seconds, runtime.started_at())
    matrix, dating = inputs.load_dated(data, reading, partition, clocks)
    inputs.choose_device_for_chains(matrix, is_fused=not dating and lengths != "unlinked")
    model = mixtures.spelled(model, matrix, mixture)
    matrix, chosen, tables = models.choose_model_or_find(matrix, model, lengths, gaps, samples=True)
    prior = priors.branch_prior() if branch_prior is None else priors.branch_prior(branch_prior)
    problem = Problem.asked(matrix, chosen, prior, None, inputs.clades(matrix, constraints), dating)
    if problem.settled:
        terminal.say("\n".join(spell_dating(problem.settled.description)))
    path = output.out + SUFFIX
    if resume and not Path(path).exists():
        warn(f"{path} does not exist, so the estimate starts from the beginning")
    replacing = options.Output(output.out, output.force or (resume and Path(path).exists()))
    files = results.Results(replacing, (results.MODELS, SUFFIX), [data])
    files.write_models(tables)
    try:
        with terminal.progress("generations") as progress:
            found = estimate_evidence(
                problem, standard_error, stepping_stones, seed, timer, progress, path, resume
            )
    except KeyboardInterrupt:
        terminal.say("interrupted; --resume carries on")
        raise Exit(130) from None
    files.written.append(path)
    settings = results.settings_of(arguments) | {
        "model": chosen.spelling,
        "branch_prior": None if dating else prior.spelling,
        "dating": problem.settled and problem.settled.description,
        **models.settings_for(matrix, chosen),
    }
    files.finish("evidence", settings, found._asdict())
    results.show(
        f"log marginal likelihood {found.log_marginal_likelihood:.3f} +- {found.standard_error:.3f}"
    )
