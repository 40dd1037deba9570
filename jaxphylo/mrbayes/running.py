"""From a MrBayes file to runs of our sampler."""

import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from jaxphylo.characters.matrix import Matrix, fingerprint
from jaxphylo.dating.settling import settle, spell_dating
from jaxphylo.io.checkpoints import Archive
from jaxphylo.io.files import claim, locked
from jaxphylo.io.source import PathLike
from jaxphylo.models.choice import bound_to
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.mrbayes.options import Value
from jaxphylo.mrbayes.reading import read_analyses
from jaxphylo.mrbayes.state import Analysis
from jaxphylo.mrbayes.substitution import build_model, matrix_in_use
from jaxphylo.mrbayes.trees import build_tree_prior
from jaxphylo.posterior.starting_trees import read_fixed_tree
from jaxphylo.runs import checkpoint
from jaxphylo.runs.checkpoint import SUFFIX
from jaxphylo.runs.request import Request, Script, Sumt
from jaxphylo.runs.run import PATTERNS, analyse
from jaxphylo.runtime.control import Reporter, Timer, silent
from jaxphylo.runtime.display import RunResults
from jaxphylo.runtime.errors import InputError, error_at, listing, option, warn
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.summary import Summary

_COLUMN_ORDER: tuple = (
    *("Ln", "T", "prop_", "kappa", ("r(", "gtrsubmodel", "k_revmat"), ("pi(", "alpha_symdir")),
    *(("alpha", "sigma"), "pinvar", "m{", ""),
)
_LEAST_BURN_IN = 0.25


class Overrides(NamedTuple):
    out: str | None = None
    generations: int | None = None
    seed: int | None = None
    resume: bool = False
    force: bool = False
    split_error: float | None = None
    fixed_tree: PathLike | None = None


class Job(NamedTuple):
    data: Matrix
    model: AnyModel
    prefix: str
    request: Request
    lines: list[str]  # all that was understood

    def run(
        self, timer: Timer, report: Reporter, patterns: Sequence[str] = ()
    ) -> tuple[Json, Summary | None]:
        own = dict.fromkeys(patterns, "")
        return analyse(self.data, self.model, self.prefix, self.request, timer, report, own)


def _arrange(numbers: list[int], count: int, names: list[str]) -> tuple[list[int], list[str]]:
    """Order and mark the columns as MrBayes does, where our parts are its `numbers` of `count`."""

    def rank(place: int) -> int:
        return next(i for i, start in enumerate(_COLUMN_ORDER) if names[place].startswith(start))

    def marked(name: str) -> str:
        stem, _, parts = name.partition("{")
        own = [str(numbers[int(part) - 1] + 1) for part in re.findall(r"\d+", parts)]
        mark = "all" if len(own) in (0, len(numbers)) else ",".join(own)
        return stem if count == 1 or stem.startswith("Ln") else f"{stem}{{{mark}}}"

    places = sorted((i for i, name in enumerate(names) if name != "root_age"), key=rank)
    return places, [marked(names[place]) for place in places]


def _summary(analysis: Analysis, given: dict[str, Value], deleted: set[str]) -> Sumt:
    """As in MrBayes, what one `sumt` sets holds for the next."""
    state, without = analysis.state, tuple(n for n in analysis.data.taxa if n in deleted)
    state.chain |= {k: v for k, v in given.items() if k not in ("nruns", "filename")}
    if len(analysis.data.taxa) - len(without) < 3:
        raise InputError("delete leaves sumt fewer than three taxa")
    if without:
        state.notes.append(f"as in MrBayes, sumt leaves out {listing(list(without))}")
    if state.of_chain("relburnin").name == "yes":
        share = (value := state.of_chain("burninfrac")).numbers(1)[0]
    else:
        every = state.chain["samplefreq"].whole() if "samplefreq" in state.chain else 500
        share = (
            (value := state.of_chain("burnin")).whole(0) * every / state.of_chain("ngen").whole()
        )
    if share >= 1:
        raise value.error("that would leave no samples")
    if share < _LEAST_BURN_IN:
        state.notes.append(f"the burn-in is a quarter, not {share:.2g}: tuning may take that long")
    threshold = 0.5 * (state.of_chain("contype").name == "halfcompat")
    return Sumt(max(share, _LEAST_BURN_IN), threshold, without)


def _sampler(analysis: Analysis, overrides: Overrides) -> tuple[Json, int, str]:
    """Return a request's arguments, the most generations, and what that means."""
    state = analysis.state
    most, runs, rungs = (state.of_chain(name).whole() for name in ("ngen", "nruns", "nchains"))
    every, seed, rule = (
        state.of_chain(name) if name in state.chain else None
        for name in ("samplefreq", "seed", "stoprule")
    )
    exact = overrides.generations or most * (runs == 1 or (rule is not None and rule.name == "no"))
    arguments = {
        "chains": runs * rungs,
        "temperatures": rungs,
        "runs": runs,
        "generations": exact or None,
        "sample_every": every and every.whole(),
        "seed": seed.whole(0) if seed and overrides.seed is None else overrides.seed,
        "prior_only": state.of_chain("data").name == "no",
        "resume": overrides.resume or state.of_chain("append").name == "yes",
        "force": overrides.force,
    }
    length = f"exactly {exact:,}" if exact else f"until they agree, for at most {most:,}"
    line = f"sampler: {runs} run(s) of {rungs} temperature(s), {length} generations"
    line += f", sampled every {every.name}" if every else ""
    return arguments, most, line + ", without the data" * bool(arguments["prior_only"])


def _default_prefix(analysis: Analysis, path: PathLike, resumes: bool) -> str:
    """MrBayes writes beside the matrix, but a file that executes one may not choose any folder."""
    source, homes = analysis.data.source, (os.curdir, os.path.dirname(path))
    if any(PurePath(os.path.abspath(source)).is_relative_to(os.path.abspath(h)) for h in homes):
        return source
    name = os.path.basename(source)
    if resumes and os.path.exists(source + SUFFIX) and not os.path.exists(name + SUFFIX):
        return source  # where an earlier release wrote
    analysis.state.notes.append(
        f"the results are {name}.* in the working folder, not beside {source}"
    )
    return name


def _prefix(analysis: Analysis, path: PathLike, overrides: Overrides) -> str:
    if overrides.out is not None:
        return overrides.out
    if "filename" not in analysis.state.chain:
        return _default_prefix(analysis, path, overrides.resume)
    named = PurePath((value := analysis.state.of_chain("filename")).name)
    if named.anchor or ".." in named.parts:
        raise value.error(
            f"a file does not write outside the working folder; give {option('--out')}"
        )
    return value.name


def _job(analysis: Analysis, overrides: Overrides, prefix: str) -> Job:
    state = analysis.state
    data = matrix_in_use(state, analysis.data, analysis.whole)
    trees = build_tree_prior(state, data.taxa, overrides.fixed_tree is not None)
    built = build_model(state, data, trees.clocks)
    lines = [*built.lines, *trees.lines]
    if dating := trees.arguments.get("dating"):
        clocks = [part.role.clock for part in submodels(built.model)]
        lines += spell_dating(settle(dating, data.taxa, clocks).description)
    arguments, most, sampler = _sampler(analysis, overrides)
    arrange = functools.partial(_arrange, built.numbers, len(state.parts))
    summaries = [_summary(analysis, *own) for own in analysis.summaries or [({}, set())]]
    if len(summaries := list(dict.fromkeys(summaries))) > 1:
        state.notes.append(f"each later sumt has files of its own: {prefix}.sumt2.* and so on")
    script = Script(lines, arrange, most, summaries)
    request = Request(
        **arguments,
        **trees.arguments,
        priors=built.priors or None,
        script=script,
        split_error=overrides.split_error,
        fixed_tree=read_fixed_tree(
            overrides.fixed_tree, data, dating, data.taxa != analysis.whole.taxa
        ),
    )

    given = dict.fromkeys(name for own in (*state.settings, state.chain) for name in own)
    if idle := [name for name in given if name not in state.used]:
        state.notes.append(f"no bearing on this model or on our sampler: {listing(idle, 40)}")
    heading = (
        f"{analysis.source}, line {analysis.line}: {len(data.taxa)} taxa, {data.characters} "
        f"characters, {int(data.excluded.sum())} excluded"
    )
    notes = [f"note: {note}" for note in dict.fromkeys(state.notes)]
    return Job(
        data, bound_to(data, built.model), prefix, request, [heading, *lines, sampler, *notes]
    )


def _model_of(job: Job) -> tuple:
    return fingerprint(job.data), [part.role for part in submodels(job.model)]


def _as_it_began(analysis: Analysis, overrides: Overrides, job: Job) -> Job:
    """Rebuild a job as the earlier release did that began its run."""
    state = dataclasses.replace(analysis.state, as_earlier=True)
    earlier = _job(dataclasses.replace(analysis, state=state), overrides, job.prefix)
    if _model_of(earlier) != _model_of(job):
        warn(
            f"{job.prefix}{SUFFIX} was begun by an earlier release, whose model for this file "
            "differed from MrBayes'. It carries on under that model; to correct it, start afresh"
        )
    return earlier


def _planned(
    analysis: Analysis, path: PathLike, overrides: Overrides, prefixes: dict[str, list[str]]
) -> Job:
    """`prefixes` has those that earlier commands took, under the one that each asked for."""
    taken = prefixes.setdefault(asked := _prefix(analysis, path, overrides), [])
    if analysis.state.of_chain("append").name == "yes" and taken:
        taken.append(taken[-1])
    else:
        taken.append(f"{asked}.{sum(map(len, prefixes.values())) + 1}" if taken else asked)
    job = _job(dataclasses.replace(analysis), overrides, taken[-1])
    if job.request.resume and (stored := _stored(job)) and checkpoint.is_of_earlier_rules(stored):
        # The results that it is about to replace have no bearing on one that appends to them.
        is_replaced = not overrides.resume and len(taken) > 1
        return job if is_replaced else _as_it_began(analysis, overrides, job)
    return job


def _stored(job: Job) -> Archive | None:
    return checkpoint.read(path) if os.path.exists(path := job.prefix + SUFFIX) else None


def _is_overtaken(job: Job, later: list[Job]) -> bool:
    """Whether a command has ended, and a later one has appended to its files."""
    if not any(other.prefix == job.prefix for other in later) or not (stored := _stored(job)):
        return False
    assert job.request.script is not None
    return stored.header["generation"] > (
        job.request.generations or job.request.script.most_generations
    )


def plan(path: PathLike, overrides: Overrides, patterns: Sequence[str] | None) -> list[Job]:
    """Check every analysis of a file and, given a command's own `patterns`, its results' names."""
    jobs, prefixes = list[Job](), dict[str, list[str]]()
    for analysis in read_analyses(path):
        try:
            jobs.append(job := _planned(analysis, path, overrides, prefixes))
        except InputError as error:
            if ", line " in str(error):
                raise
            raise error_at(analysis.source, analysis.line, str(error)) from None
        if patterns is not None and not job.request.resume:
            claim(job.prefix, (*PATTERNS, *patterns), overrides.force, [os.fspath(path)])
    if not overrides.resume:
        return jobs
    return [job for i, job in enumerate(jobs) if not _is_overtaken(job, jobs[i + 1 :])]


def run_mrbayes(
    path: PathLike,
    *,
    out: PathLike | None = None,
    check: bool = False,
    generations: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    resume: bool = False,
    force: bool = False,
    split_error: float | None = None,
    fixed_tree: PathLike | None = None,
) -> list[Json]:
    """Do what `jaxphylo run` does, but for P.json and the report.

    Return `run_mcmc`'s results for each `mcmc` command, with its files' prefix under "out" and the
    lines of `--check` under "understood". With `check` there are just those two, and nothing runs.

    >>> with open("job.nex", "w") as file:
    ...     print("#NEXUS begin mrbayes; execute morphology.nex; mcmc; end;", file=file)
    >>> jp.run_mrbayes("job.nex", check=True)[0]["understood"][1]
    'part 1: 15 standard characters: MK+ASC'
    """
    overrides = Overrides(
        None if out is None else os.fspath(out),
        generations,
        seed,
        resume,
        force,
        split_error,
        fixed_tree,
    )
    results, timer = list[Json](), Timer(max_seconds)
    for job in plan(path, overrides, None if check else ()):
        with contextlib.nullcontext() if check else locked(job.prefix):
            found = {} if check else job.run(timer, silent)[0]
        if found.get("stopped_by") == "interrupt":
            raise KeyboardInterrupt
        results.append(RunResults(found, out=job.prefix, understood=job.lines))
    return results
