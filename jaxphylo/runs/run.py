"""A whole Bayesian analysis, from its settings to its summary."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.dating.choice import Dating
from jaxphylo.dating.settling import spell_dating
from jaxphylo.io.checkpoints import merged
from jaxphylo.io.files import claim, existing, locked, write_text
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.choose import sized_for_chains
from jaxphylo.mcmc.moves.combinators import Repeat
from jaxphylo.mcmc.moves.schedule import AnyMove, as_move, check_complete
from jaxphylo.models import choice
from jaxphylo.models.distributions import age_prior
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import OwnPriors
from jaxphylo.runs import checkpoint
from jaxphylo.runs import move_schedule as schedule
from jaxphylo.runs.burn_in import first_state
from jaxphylo.runs.checkpoint import Checkpoint
from jaxphylo.runs.driver import Driver
from jaxphylo.runs.parallel_chains import ParallelChains, check_fits
from jaxphylo.runs.request import (
    OWN,
    Request,
    Sumt,
    asked_settings,
    fixed_joins_of,
    given_starts,
    may_sample_classes,
    with_dating,
    with_defaults,
)
from jaxphylo.runs.settings import (
    ladder_sizes,
    sampling_interval,
)
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import (
    Reporter,
    Timer,
    check_positive,
    check_split_error,
    silent,
)
from jaxphylo.runtime.display import RunResults
from jaxphylo.runtime.errors import InputError, option, warn
from jaxphylo.runtime.types import Json
from jaxphylo.summaries import summary_files
from jaxphylo.summaries.summary import Summary, summary_of
from jaxphylo.trees.constraints import (
    Constraint,
    Constraints,
)
from jaxphylo.trees.tree import Tree

_TRIES_OF_A_FUNCTION = 4
_SLOW_TIPS = 30  # a time tree of so many seldom converges within a minute
_SAMPLES = (".run[0-9]*.[tp]", ".run[0-9]*.[tp].thinned[0-9]*")
PATTERNS = (*_SAMPLES, checkpoint.SUFFIX, *summary_files.PATTERNS, ".sumt[0-9]*")


def _rates(parallel: ParallelChains, state: Checkpoint) -> Json:
    totals: dict[str, np.ndarray] = {}
    for counter, counts in zip(
        parallel.coupling.move.counters, state.tally.counts[0].T, strict=True
    ):
        totals[counter.name] = totals.get(counter.name, 0) + counts
    swaps = state.tally.swaps
    return {
        "acceptance_rates": {name: float(yes / n) for name, (n, yes) in totals.items() if n},
        "likelihood_powers": state.tuning.betas.tolist(),
        "schedule": schedule.describe(parallel.coupling),
        "swap_rates": (swaps[1] / np.maximum(swaps[0], 1)).tolist(),
    }


def _parallel_chains(
    data: Matrix, model: AnyModel, request: Request, settings: Json
) -> ParallelChains:
    for name in ("branch_prior", "priors", "moves"):
        is_own = settings.get(name) == OWN or (name == "priors" and settings.get(name))
        if is_own and not getattr(request, name):
            raise InputError(
                f"cannot resume: the run had its own {name}, which must be given again"
            )
    if settings.get("commands") and not request.script:
        raise InputError(
            "cannot resume: `run` began this from a MrBayes file, and must carry it on"
        )
    if settings.get("dating") and not request.dating:
        raise InputError("cannot resume: the run's clock, tree prior and dates must be given again")
    constraints = (
        *(Constraint.of(clade, range(len(data.taxa))) for clade in settings["constraints"] or ()),
        *(Constraint(*map(tuple, pair)) for pair in settings.get("backbone") or ()),
    )
    prior = request.branch_prior or settings["branch_prior"]
    moves = request.moves or settings["moves"]
    if isinstance(moves, str):
        check_complete(moves, bool(settings.get("fixed_tree")))
    extras = [
        Repeat(as_move(move, f"extra_move_{i}"), _TRIES_OF_A_FUNCTION)
        if callable(move)
        else as_move(move)
        for i, move in enumerate(request.extra_moves, 1)
    ]
    only = settings["prior_only"]
    samples_classes = settings["temperatures"] == 1 and may_sample_classes(data, model, settings)
    problem = Problem(
        data, model, prior, request.priors, constraints, only, request.dating, samples_classes
    )
    check_fits(problem, settings["chains"])
    sizes = ladder_sizes(settings["chains"], settings["temperatures"])
    return ParallelChains(
        problem,
        moves,
        sizes,
        settings["seed"],
        extras,
        True,
        bool(settings.get("heating_is_tuned")),
        request.script.arrange if request.script else None,
        pads=True,
        cycle_unit=request.cycle_unit,
        has_fixed_topology=bool(settings.get("fixed_tree")),
        is_long=request.is_one_of_many
        or samples_classes
        or bool(request.dating and len(data.taxa) >= _SLOW_TIPS and not settings["generations"]),
    )


def _summarized(
    driver: Driver, prefix: str, wanted: Sequence[Sumt], latest_date: float | None
) -> tuple[Summary, Json]:
    """Write each summary's files, and return the first with its figures."""
    split_error = driver.state.settings.get("split_error")
    judged, found = summary_of(driver.files(), driver.whole_seconds, split_error), []
    dates = (driver.state.settings.get("dating") or {}).get("tip_dates", {})
    bounds = {name: age_prior(spelling).bounds for name, spelling in dates.items()}
    for number, (burn_in, threshold, without) in enumerate(wanted, 1):
        summary = judged
        if burn_in != 0.25 or without:
            summary = summary_of(driver.files(burn_in, without))
            summary.diagnostics = judged.diagnostics
        names = (judged.pooled.taxa[tip] for tip in driver.state.settings["outgroup"] or ())
        summary.outgroup = [
            summary.pooled.taxa.index(name) for name in names if name not in without
        ]
        summary.age_ranges = {name: own for name, own in bounds.items() if own[0] < own[1] < np.inf}
        summary.latest_date = latest_date
        own = prefix + f".sumt{number}" * (number > 1)
        summary_files.write_summary(own, summary, threshold)
        found.append((summary, summary_files.figures_of(summary)))
    return found[0]


def analyse(
    data: Matrix,
    model: AnyModel,
    prefix: str,
    request: Request,
    timer: Timer,
    report: Reporter,
    own_files: Mapping[str, str] | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> tuple[Json, Summary | None]:
    """Run, and write the summary's files. A process other than the leader gets no summary.

    The caller holds the lock on `prefix`. `own_files` has the suffixes of its own results, which
    are claimed too, each with any text that is to be written before the run begins.
    """
    counted = ("chains", "temperatures", "runs", "generations", "sample_every")
    check_positive(**{name: getattr(request, name) for name in counted})
    check_split_error(request.split_error)
    path = prefix + checkpoint.SUFFIX
    stored = checkpoint.read(path) if request.resume and os.path.exists(path) else None
    data, model, request = with_dating(data, model, request, stored, prefix)
    if len(data.taxa) < (3 if request.dating else 4):
        raise InputError(
            f"{data.source} has {len(data.taxa)} taxa, and a tree search by MCMC needs "
            f"at least {'three' if request.dating else 'four'}"
        )
    if not stored or stored.header["settings"].get("model") != model.spelling.upper():
        model = sized_for_chains(data, model)  # a run that began at full size keeps that
    model = choice.bound_to(data, model)
    asked = asked_settings(data, model, request)
    if asked["dating"] and not request.script:
        say("\n".join(spell_dating(asked["dating"])))
    script = request.script
    if stored:
        settings = merged(asked, stored.header["settings"], path)
    else:
        settings = with_defaults(data, model, asked, bool(script))
    if request.sample_every or not stored:
        settings["thins"] = not request.sample_every
    settings["most_generations"] = script.most_generations if script else request.most_generations
    settings["generations"] = request.generations or settings.get("generations")
    settings["split_error"] = request.split_error or settings.get("split_error")
    last = settings["generations"] or settings["most_generations"] or np.inf
    if stored and last < (reached := stored.header["generation"]):
        asked_by = option("--generations") if settings["generations"] else "ngen"
        raise InputError(f"{path} is at generation {reached} already, past {asked_by}")
    if settings["runs"] == 1 and not settings["generations"] and timer.limit == np.inf:
        raise InputError(
            f"one run cannot show convergence; add chains, {option('--generations')} or "
            f"{option('--max-seconds')}"
        )
    if request.resume and not stored:
        if existing(prefix, PATTERNS):
            raise InputError(f"cannot resume: {path} is missing")
        warn(f"{path} does not exist, so the run starts from the beginning")

    parallel = _parallel_chains(data, model, request, settings)
    settings["sample_every"] = settings["sample_every"] or sampling_interval(
        settings, parallel.cycle
    )
    replaced = (
        []
        if stored
        else claim(prefix, (*PATTERNS, *(own_files or ())), request.force, [data.source])
    )
    devices.wait_for_all()
    report(0, settings["generations"], "compiling")
    given = [] if stored else given_starts(data, request)
    joins = fixed_joins_of(data, request)
    if 0 < len(given) < settings["runs"] and joins is None:
        warn("runs that start from the same tree may agree before they have converged")
    if given and request.dating and joins is None:
        say("a time tree takes its topology from the starting tree, but not its root or ages")
    state = (
        checkpoint.restore(stored, parallel)
        if stored
        else first_state(parallel, settings, given=given, joins=joins)
    )
    for old in replaced if devices.is_leader() else ():
        old.unlink()
    for suffix, text in (own_files or {}).items():
        if text and devices.is_leader():
            write_text(prefix + suffix, text)

    driver = Driver(parallel, state, prefix, timer, report)
    reason = driver.run()
    if settings.get("thinned_by"):
        say(
            f"to keep the files small, they were thinned to a sample every {driver.every:,} "
            f"generations; {option('--sample-every')} prevents that"
        )
    results = {
        "stopped_by": reason,
        "generations": state.generation,
        "tuning_generations": state.tuned_by,
        "sampling_seconds": driver.seconds,
        "usual_limits_met_at": settings.get("usual_limits_met_at"),
    }
    if request.dating and (latest := getattr(request.dating.tip_dates, "latest", None)):
        results["latest_date"] = latest
    if parallel.target.class_spectra:
        results["site_classes_sampled"] = True
    results |= _rates(parallel, state) | {"seed": settings["seed"], "settings": settings}
    if not devices.is_leader():
        return results, None
    report(state.generation, state.generation, "summarizing")
    if request.is_one_of_many:
        summary = summary_of(driver.files(), None, request.split_error)
        figures = summary.diagnostics
    else:
        wanted = script.summaries if script else [Sumt()]
        summary, figures = _summarized(driver, prefix, wanted, results.get("latest_date"))  # type: ignore[arg-type]
    if script:
        settings |= script.summaries[0]._asdict()
    if state.generation < 4 * state.tuned_by:
        figures["problems"].append(
            "the run ended so early that tuning reaches past its first quarter"
        )
    return figures | {"converged": not figures["problems"]} | results, summary


def run_mcmc(
    data: Data,
    model: AnyModel | None = None,
    *,
    out: PathLike,
    branch_prior: str | BranchPrior | LogDensity | None = None,
    priors: OwnPriors | None = None,
    moves: AnyMove | None = None,
    extra_moves: Sequence[AnyMove] = (),
    chains: int | None = None,
    temperatures: int | None = None,
    runs: int | None = None,
    generations: int | None = None,
    sample_every: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    prior_only: bool | None = None,
    constraints: Constraints = (),
    outgroup: Sequence[str] = (),
    dating: Dating | None = None,
    resume: bool = False,
    force: bool = False,
    start_tree: Tree | None = None,
    split_error: float | None = None,
    fixed_tree: Tree | None = None,
) -> Json:
    """Do what `jaxphylo mcmc` does, but for P.json and the report, and return P.json's results.

    The arguments are that command's options. `moves` may be any move of `jaxphylo.moves`, and
    `extra_moves` join its cycle: a function is tried four times, and a `cycle` as often as it says.
    Priors are as for `log_posterior`. With a `jaxphylo.dating.Dating`, the trees are time trees.
    `start_tree` is one tree or a batch, which the ladders of chains take in turn. `split_error` is
    the standard error of the splits at which to stop. With a `fixed_tree` only the lengths or ages
    and the parameters are sampled. `read_samples` loads the sample files.

    >>> found = jp.run_mcmc(jp.read_matrix("dna.fasta"), jp.model("K80"), out="run", seed=1)
    >>> found["converged"], round(found["parameters"]["kappa"]["mean"])
    (True, 4)
    """
    arguments = locals()
    names = (field.name for field in dataclasses.fields(Request) if field.name in arguments)
    request = Request(**{name: arguments[name] for name in names})
    data = matrix_of(data)
    chosen = choice.model_for(data) if model is None else model
    with locked(prefix := os.fspath(out)):
        results, _ = analyse(data, chosen, prefix, request, Timer(max_seconds), silent)
    if results["stopped_by"] == "interrupt":
        raise KeyboardInterrupt
    return RunResults(results)
