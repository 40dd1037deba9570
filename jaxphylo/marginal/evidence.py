"""The marginal likelihood: by a bridge where that can work, and otherwise by stepping stones."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxphylo.characters.matrix import Data, matrix_of
from jaxphylo.marginal.bridge import Bridge
from jaxphylo.marginal.stones import step_to_prior
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.posterior.problem import Problem
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, option, warn
from jaxphylo.trees.constraints import Constraints, resolve_constraints


@shown_in_notebooks
class Evidence(NamedTuple):
    log_marginal_likelihood: float
    standard_error: float
    method: str  # "bridge" or "stepping stones"
    generations: int
    seed: int


def estimate_evidence(
    problem: Problem,
    target: float,
    stepping_stones: bool,
    seed: int | None,
    timer: Timer,
    report: Reporter,
) -> Evidence:
    check_positive(standard_error=target)
    if len(problem.data.taxa) < 3:
        raise InputError(
            f"{problem.data.source} has {len(problem.data.taxa)} taxa, and evidence needs three"
        )
    seed, method, error = choose_seed(seed), "bridge", math.inf
    if not stepping_stones:
        value, error, generations = Bridge(problem, seed, timer, report).run(target)
    if error == math.inf and (stepping_stones or timer.remaining > timer.elapsed):
        if not stepping_stones:
            warn("no bridge spans this posterior, so stepping stones take over; they are slow")
        method = "stepping stones"
        value, error, generations = step_to_prior(problem, target, seed, timer, report)
    if error == math.inf:
        raise InputError(f"{option('--max-seconds')} ran out before there was an estimate")
    if error > target or timer.remaining < timer.limit / 4:
        warn(f"{option('--max-seconds')} cut the run short, at a standard error of {error:.2f}")
    return Evidence(value, error, method, generations, seed)


def evidence(
    data: Data,
    model: AnyModel | None = None,
    *,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: Mapping[str, LogDensity] | None = None,
    constraints: Constraints = (),
    standard_error: float = defaults.STANDARD_ERROR,
    stepping_stones: bool = False,
    max_seconds: float | None = None,
    seed: int | None = None,
) -> Evidence:
    """Return the log marginal likelihood, sampling until its standard error is small enough.

    `stepping_stones` skips the bridge for the slower method, as an independent check. Priors are as
    for `log_posterior`; your own must integrate to 1.

    >>> found = jp.evidence(jp.read_matrix("dna.fasta"), jp.model("JC69"), seed=1)
    >>> round(found.log_marginal_likelihood, -1), found.method
    (-2730.0, 'bridge')
    """
    timer, data = Timer(max_seconds), matrix_of(data)
    chosen = choice.model_for(data) if model is None else model
    problem = Problem(
        data, chosen, branch_prior, priors, resolve_constraints(data.taxa, constraints)
    )
    return estimate_evidence(problem, standard_error, stepping_stones, seed, timer, silent)
