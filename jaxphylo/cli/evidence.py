"""jaxphylo evidence."""

from typing import Annotated

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults


def evidence(
    data: options.Data,
    output: options.Output,
    *,
    model: options.ModelName = None,
    partition: options.Partition = None,
    gaps: options.Gaps,
    branch_prior: options.BranchPrior = None,
    standard_error: Annotated[
        float, Option(help="Sample until the standard error is this small.")
    ] = defaults.STANDARD_ERROR,
    stepping_stones: Annotated[
        bool, Option("--stepping-stones", help="Use this slower method, as an independent check.")
    ] = False,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    constraints: options.Constraints,
    precision: options.Precision = "float32",
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Estimate the log marginal likelihood, with a standard error."""
    arguments = dict(locals())
    runtime.start(hardware, precision)
    from jaxphylo.cli import inputs, results
    from jaxphylo.marginal.evidence import estimate_evidence
    from jaxphylo.models import priors
    from jaxphylo.posterior.problem import Problem
    from jaxphylo.runtime.control import Timer
    from jaxphylo.trees.constraints import resolve_constraints

    timer = Timer(max_seconds, runtime.started_at())
    matrix = inputs.load_matrix(data, reading, partition)
    matrix, chosen, tables = inputs.choose_model_or_find(matrix, model, gaps, samples=True)
    prior = priors.branch_prior() if branch_prior is None else priors.branch_prior(branch_prior)
    required = resolve_constraints(matrix.taxa, inputs.clades(matrix, constraints))
    files = results.Results(output, (results.MODELS,), [data])
    files.write_models(tables)
    with terminal.progress("generations") as progress:
        problem = Problem(matrix, chosen, prior, None, required)
        found = estimate_evidence(problem, standard_error, stepping_stones, seed, timer, progress)
    settings = results.settings_of(arguments) | {
        "model": chosen.spelling,
        "branch_prior": prior.spelling,
        **inputs.approximate_blocks(matrix, chosen),
    }
    files.finish("evidence", settings, found._asdict())
    results.show(
        f"log marginal likelihood {found.log_marginal_likelihood:.3f} +- {found.standard_error:.3f}"
    )
