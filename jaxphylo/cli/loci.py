"""jaxphylo loci."""

import dataclasses
import os
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.loci.sources import Locus


def _loci(paths: list[str], partition: str | None, reading: options.Reading) -> list["Locus"]:
    """Options that number the characters of the joined files need them all at once."""
    from jaxphylo.cli import inputs
    from jaxphylo.loci.sources import files_of, parts_of

    paths = [*paths, *(reading.joined or ())]
    are_numbered = partition or reading.ordered or reading.exclude or reading.weight
    if not are_numbered and (len(paths) > 1 or os.path.isdir(paths[0])):
        return files_of(paths, inputs.reading_settings(reading))
    joined = dataclasses.replace(reading, joined=paths[1:], drop_taxa=None)
    return parts_of(inputs.load_matrix(paths[0], joined, partition))


def _choose_device(loci: list["Locus"], is_posterior: bool) -> None:
    from jaxphylo.patterns.shares import rough_sizes
    from jaxphylo.runtime.device_choice import Effort

    def of_a_locus() -> Effort:
        try:
            data = sorted(loci, key=lambda locus: locus.size)[len(loci) // 2].load()
            sizes = len(data.taxa), rough_sizes(data)[1]
        except InputError:
            sizes = 4, 1.0
        if is_posterior:
            return Effort.of_mcmc(*sizes, None, None, True)
        return Effort.of_search(*sizes, defaults.LOCUS_HITS, True)

    runtime.choose_device(of_a_locus)


def loci(
    data: Annotated[
        list[str],
        Argument(metavar="DATA...", help="A folder of loci, their files, or a matrix with parts."),
    ],
    output: options.Output,
    *,
    model: options.ModelName = None,
    mixture: options.Mixtures,
    partition: options.Partition = None,
    fast: Annotated[bool, Option("--fast", help="Make one quick search for each locus.")] = False,
    hits: Annotated[
        int | None,
        Option(
            help="End a locus once this many independent starts reach its best likelihood. "
            f"Default: {defaults.LOCUS_HITS}, or 1 for a small locus."
        ),
    ] = None,
    ufboot: Annotated[
        int | None, Option(min=1, help="Add ultrafast bootstrap support from this many replicates.")
    ] = None,
    bootstrap: Annotated[
        int | None, Option(min=1, help="Add bootstrap support from this many replicates.")
    ] = None,
    alrt: Annotated[
        int | None, Option(min=1, help="Add SH-aLRT support from this many replicates.")
    ] = None,
    abayes: Annotated[bool, Option("--abayes", help="Add aBayes support.")] = False,
    posterior: Annotated[
        bool, Option("--posterior", help="Sample each locus's posterior until it converges.")
    ] = False,
    branch_prior: options.BranchPrior = None,
    split_error: options.SplitError = None,
    max_generations: Annotated[
        int | None,
        Option(
            help="Stop a locus's posterior after this many generations, even if it has not "
            f"converged. Default: {defaults.LOCUS_GENERATIONS:,} for each taxon."
        ),
    ] = None,
    outgroup: options.Outgroup = None,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    resume: Annotated[
        bool, Option("--resume", help="Do only the loci that are unfinished, new or changed.")
    ] = False,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Find a tree for each locus, on the taxa that it has and under its own model."""
    arguments = dict(locals())
    runtime.start(hardware, "float32", chooses_later=True)
    from jaxphylo.cli import inputs, mixtures, results
    from jaxphylo.io.files import write_text
    from jaxphylo.loci import analysis
    from jaxphylo.loci.one_locus import Method
    from jaxphylo.runtime import devices
    from jaxphylo.runtime.control import Timer

    timer, prefix = Timer(max_seconds, runtime.started_at()), output.out
    results.hold(prefix)
    chosen = _loci(data, partition, reading)
    _choose_device(chosen, posterior)
    asked = {name: arguments.get(name) for name in Method._fields}
    if mixture.site_frequencies:
        raise InputError(
            "--site-frequencies numbers the sites of one matrix, so `loci` cannot take it"
        )
    asked["model"] = mixtures.spelled(model, None, mixture)
    asked["outgroup"] = inputs.taxon_list(outgroup, "--outgroup")
    asked["drop_taxa"] = inputs.taxon_list(reading.drop_taxa, "--drop-taxa")
    if model is None and not resume:
        terminal.say("each locus has its file's model, or the default for its data; see the table")
    with terminal.progress("loci") as report:
        flags = (resume, output.force, timer, report, data, [".json"])
        found = analysis.analyse(chosen, prefix, asked, *flags)
    if devices.is_leader():
        write_text(prefix + ".json", results.record("loci", results.settings_of(arguments), found))
        is_posterior = "converged" in found
        written = [
            analysis.TREES,
            analysis.TABLE,
            *[analysis.SAMPLES, analysis.SPLITS] * is_posterior,
        ]
        terminal.say(f"wrote {', '.join(prefix + suffix for suffix in (*written, '.json'))}")
        outcome = f"their log-likelihoods add up to {found['log_likelihood']:.3f}"
        if is_posterior:
            outcome = f"{found['trees'] - len(found['unconverged']):,} have converged"
        results.show(
            f"{found['trees']:,} of {found['loci']:,} loci have a tree, and {outcome}"
            + f"; {len(found['skipped']):,} skipped" * bool(found["skipped"])
        )
    if found["stopped_by"] != "loci":
        terminal.say(f"warning: stopped by {found['stopped_by']}; --resume carries on")
    if found["stopped_by"] == "interrupt":
        raise Exit(130)
