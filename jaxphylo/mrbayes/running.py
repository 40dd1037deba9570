"""From a MrBayes file to runs of our sampler."""

import functools
import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from jaxphylo.analysis.run import PATTERNS, Request, Script, analyse
from jaxphylo.analysis.summary import Summary
from jaxphylo.characters.matrix import Matrix
from jaxphylo.dating.choice import settle, spell_dating
from jaxphylo.io.files import claim
from jaxphylo.io.source import PathLike
from jaxphylo.models.choice import bound_to
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.mrbayes.reading import read_analyses
from jaxphylo.mrbayes.state import Analysis
from jaxphylo.mrbayes.substitution import build_model
from jaxphylo.mrbayes.trees import build_tree_prior
from jaxphylo.runtime.control import Clock, Reporter, silent
from jaxphylo.runtime.display import RunResults
from jaxphylo.runtime.errors import InputError, error_at, listing, option

_COLUMN_ORDER = ("Ln", "T", "prop_", "kappa", "r(", "pi(", "alpha", "pinvar", "m{", "")
_LEAST_BURN_IN = 0.25


class Overrides(NamedTuple):
    out: str | None = None
    generations: int | None = None
    seed: int | None = None
    resume: bool = False
    force: bool = False


class Job(NamedTuple):
    data: Matrix
    model: AnyModel
    prefix: str
    request: Request
    lines: list[str]  # all that was understood

    def run(
        self, clock: Clock, report: Reporter, patterns: Sequence[str] = ()
    ) -> tuple[dict[str, Any], Summary | None]:
        return analyse(self.data, self.model, self.prefix, self.request, clock, report, patterns)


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


def _summary(analysis: Analysis) -> tuple[float, float]:
    """Return the burn-in and the consensus' threshold."""
    state = analysis.state
    state.chain |= {k: v for k, v in analysis.summary.items() if k not in ("nruns", "filename")}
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
    return max(share, _LEAST_BURN_IN), 0.5 * (state.of_chain("contype").name == "halfcompat")


def _sampler(analysis: Analysis, overrides: Overrides) -> tuple[dict[str, Any], int, str]:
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


def _prefix(analysis: Analysis, overrides: Overrides) -> str:
    if overrides.out is not None or "filename" not in analysis.state.chain:
        return analysis.data.source if overrides.out is None else overrides.out
    path = PurePath((value := analysis.state.of_chain("filename")).name)
    if path.is_absolute() or ".." in path.parts:
        raise value.error(
            f"a file does not write outside the working folder; give {option('--out')}"
        )
    return value.name


def _job(analysis: Analysis, overrides: Overrides) -> Job:
    data, state = analysis.data, analysis.state
    trees = build_tree_prior(state, data.taxa)
    built = build_model(state, data, trees.clocks)
    lines = [*built.lines, *trees.lines]
    if dating := trees.arguments.get("dating"):
        clocks = [part.role.clock for part in submodels(built.model)]
        lines += spell_dating(settle(dating, data.taxa, clocks).description)
    (arguments, most, sampler), prefix = _sampler(analysis, overrides), _prefix(analysis, overrides)
    arrange = functools.partial(_arrange, built.numbers, len(state.parts))
    script = Script(lines, arrange, most, *_summary(analysis))
    request = Request(**arguments, **trees.arguments, priors=built.priors or None, script=script)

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


def plan(path: PathLike, overrides: Overrides, patterns: Sequence[str] | None) -> list[Job]:
    """Check every analysis of a file and, given a command's own `patterns`, its results' names."""
    jobs: list[Job] = []
    for analysis in read_analyses(path):
        try:
            job = _job(analysis, overrides)
        except InputError as error:
            if ", line " in str(error):
                raise
            raise error_at(analysis.source, analysis.line, str(error)) from None
        appends = analysis.state.of_chain("append").name == "yes"
        if not appends and any(job.prefix == earlier.prefix for earlier in jobs):
            job = job._replace(prefix=f"{job.prefix}.{len(jobs) + 1}")
        if patterns is not None and not job.request.resume:
            claim(job.prefix, (*PATTERNS, *patterns), overrides.force, [os.fspath(path)])
        jobs.append(job)
    return jobs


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
) -> list[dict[str, Any]]:
    """Do what `jaxphylo run` does, but for P.json and the report.

    Return `run_mcmc`'s results for each `mcmc` command, with its files' prefix under "out" and the
    lines of `--check` under "understood". With `check` there are just those two, and nothing runs.

    >>> with open("job.nex", "w") as file:
    ...     print("#NEXUS begin mrbayes; execute morphology.nex; mcmc; end;", file=file)
    >>> jp.run_mrbayes("job.nex", check=True)[0]["understood"][1]
    'part 1: 15 standard characters: MK+ASC'
    """
    overrides = Overrides(None if out is None else os.fspath(out), generations, seed, resume, force)
    results, clock = list[dict[str, Any]](), Clock(max_seconds)
    for job in plan(path, overrides, None if check else ()):
        found = {} if check else job.run(clock, silent)[0]
        if found.get("stopped_by") == "interrupt":
            raise KeyboardInterrupt
        results.append(RunResults(found, out=job.prefix, understood=job.lines))
    return results
