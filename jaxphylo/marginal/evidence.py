"""The marginal likelihood: by a bridge where that can work, and otherwise by stepping stones."""

import math
import os
from typing import NamedTuple

import jax.numpy as jnp

from jaxphylo.characters.matrix import Data, fingerprint, matrix_of
from jaxphylo.dating.choice import Dating
from jaxphylo.io.checkpoints import Archive, merged, model_digest, read_archive
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.choose import sized_for_chains
from jaxphylo.marginal.bridge import Bridge
from jaxphylo.marginal.estimator import FORMAT_VERSION
from jaxphylo.marginal.stones import SteppingStones
from jaxphylo.models.model import AnyModel, has_site_frequencies
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.sharing import refuse_unlinked
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import OwnPriors
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, option, warn
from jaxphylo.runtime.loop import INTERRUPT, run_loop
from jaxphylo.runtime.types import Json
from jaxphylo.trees.constraints import Constraints


@shown_in_notebooks
class Evidence(NamedTuple):
    """An estimate of the marginal likelihood. It and its standard error are natural logarithms."""

    log_marginal_likelihood: float
    standard_error: float
    method: str  # "bridge" or "stepping stones"
    generations: int
    seed: int


def _asked(problem: Problem, stepping_stones: bool, seed: int | None) -> Json:
    """Return all that must be the same when an estimate resumes."""
    priors = problem.target.priors
    return {
        "data": fingerprint(problem.data),
        "model": problem.model.spelling,
        "parameters": model_digest(problem.model),
        "precision": jnp.result_type(float).name,
        "branch_prior": getattr(priors.lengths, "spelling", "custom"),
        "priors": [[name, getattr(own, "spelling", "custom")] for name, own in priors.replaced],
        "constraints": [list(map(list, own)) for own in problem.constraints],
        "dating": problem.settled.description if problem.settled else {},
        "stepping_stones": stepping_stones,
        "seed": seed,
    }


def estimate_evidence(
    problem: Problem,
    target: float,
    stepping_stones: bool,
    seed: int | None,
    timer: Timer,
    report: Reporter,
    path: str | None = None,
    resume: bool = True,
) -> Evidence:
    """Keep a checkpoint at `path`, and carry on from any that is there. Ctrl-C saves it first."""
    check_positive(standard_error=target)
    refuse_unlinked(problem.model, "the marginal likelihood")
    if has_site_frequencies(problem.model):
        raise InputError(
            "site frequencies come from the data, so their evidence cannot be compared with "
            "another model's; use the mixture that they came from"
        )
    if len(problem.data.taxa) < 3:
        raise InputError(
            f"{problem.data.source} has {len(problem.data.taxa)} taxa, and evidence needs three"
        )
    stepping_stones |= bool(problem.settled)  # the bridge's reference has unrooted trees only
    settings = _asked(problem, stepping_stones, seed)
    stored = (
        read_archive(path, FORMAT_VERSION) if resume and path and os.path.exists(path) else None
    )
    if stored:
        settings = merged(settings, stored.header["settings"], stored.path)
        stepping_stones = stored.header.get("method") == SteppingStones.method
    settings["seed"] = choose_seed(settings["seed"])

    def run(kind: type[Bridge | SteppingStones], stored: Archive | None) -> Evidence:
        report(0, None, "compiling")
        own = kind(problem, settings, stored)
        if run_loop(own.steps(target, timer, report), lambda: own.save(path), timer) == INTERRUPT:
            raise KeyboardInterrupt
        value, error = own.numbers["value"], own.numbers["error"]
        return Evidence(value, error, own.method, own.state.generation, settings["seed"])

    found = run(SteppingStones if stepping_stones else Bridge, stored)
    if found.standard_error == math.inf and not stepping_stones and timer.remaining > timer.elapsed:
        warn(
            "bridge sampling cannot fit this posterior, so stepping-stone sampling takes "
            "over, which is slow"
        )
        found = run(SteppingStones, None)
    if (error := found.standard_error) == math.inf:
        raise InputError(f"{option('--max-seconds')} ran out before there was an estimate")
    if error > target or timer.remaining < timer.limit / 4:
        warn(f"{option('--max-seconds')} cut the run short, at a standard error of {error:.2f}")
    return found


def evidence(
    data: Data,
    model: AnyModel | None = None,
    *,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: OwnPriors | None = None,
    constraints: Constraints = (),
    dating: Dating | None = None,
    standard_error: float = defaults.STANDARD_ERROR,
    stepping_stones: bool = False,
    max_seconds: float | None = None,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
) -> Evidence:
    """Return the log marginal likelihood, sampling until its standard error is small enough.

    `stepping_stones` skips the bridge for the slower method, as an independent check. Time trees,
    which a `dating` asks for, always take it. Priors are as for `log_posterior`; for the bridge,
    your own must integrate to 1. Progress is kept in the file `checkpoint`, and resumed from there.

    >>> found = jp.evidence(jp.read_matrix("dna.fasta"), jp.model("JC69"), seed=1)
    >>> round(found.log_marginal_likelihood, -1), found.method
    (-2730.0, 'bridge')
    """
    timer, path = Timer(max_seconds), os.fspath(checkpoint) if checkpoint else None
    model = model and sized_for_chains(matrix_of(data), model)
    problem = Problem.asked(data, model, branch_prior, priors, constraints, dating)
    return estimate_evidence(problem, standard_error, stepping_stones, seed, timer, silent, path)
