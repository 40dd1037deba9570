"""jaxphylo ancestral --samples. Its module is imported only when that runs."""

import os

from jaxphylo.characters.matrix import Matrix, fingerprint, in_taxon_order, with_taxa
from jaxphylo.cli import inputs, models, options, results, terminal
from jaxphylo.io.files import existing
from jaxphylo.io.stored_models import read_record
from jaxphylo.io.support import labelled_newick
from jaxphylo.models.model import AnyModel
from jaxphylo.mrbayes.running import Overrides, plan
from jaxphylo.report.ancestral import posterior_figures, posterior_table
from jaxphylo.runs.parallel_chains import Arrangement
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import Json
from jaxphylo.summaries import ancestral
from jaxphylo.trees.constraints import find_outgroup


def _from_mrbayes(path: str, prefix: str, settings: Json) -> tuple[Matrix, AnyModel, Arrangement]:
    jobs = plan(path, Overrides(out=prefix, fixed_tree=None), None)
    for job in jobs:
        assert job.request.script
        if job.request.script.commands == settings["commands"]:
            return job.data, job.model, job.request.script.arrange
    if len(jobs) > 1 or jobs[0].model.spelling.upper() != settings["model"]:
        raise InputError(f"{path} is not the MrBayes file that {prefix} ran, or has changed since")
    return jobs[0].data, jobs[0].model, jobs[0].request.script.arrange  # type: ignore[union-attr]


def _from_mcmc(
    path: str, prefix: str, settings: Json, given: options.Reading
) -> tuple[Matrix, AnyModel]:
    """The matrix is read with the run's own options, unless others are given."""
    usual = options.Reading()
    stored = options.Reading(**{name: settings.get(name, own) for name, own in vars(usual).items()})
    scheme = prefix + results.SCHEME
    partition = scheme if os.path.exists(scheme) else settings.get("partition")
    matrix = inputs.load_matrix(path, stored if given == usual else given, partition)
    hierarchy = settings.get("hierarchy")
    gaps = options.Gaps(settings.get("gaps"), [hierarchy] if hierarchy else None)
    spelling = settings.get("spelling") or models.model_to_resume(matrix, prefix + ".ckpt")
    return models.choose_model(matrix, spelling, settings.get("lengths"), gaps)


def average_over_samples(arguments: Json) -> None:
    """`arguments` are the command's."""
    path, prefix = arguments["data"], arguments["samples"].removesuffix(".json")
    if not os.path.exists(prefix + ".json"):
        raise InputError(
            f"--samples takes the --out of a finished run, and there is no {prefix}.json"
        )
    record = read_record(
        prefix + ".json", ("mcmc", "run"), "run of chains; `mcmc` and `run` write one"
    )
    settings, rename = record["settings"], None
    if record["command"] == "run":
        matrix, model, rename = _from_mrbayes(path, prefix, settings)
    else:
        matrix, model = _from_mcmc(path, prefix, settings, arguments["reading"])
    paths = existing(prefix, [".run[0-9]*.t"])
    if not paths:
        raise InputError(f"the samples {prefix}.run1.t and so on are not there")
    burn_in = settings.get("burn_in") if arguments["burn_in"] is None else arguments["burn_in"]
    sampled = ancestral.read_sampled(paths, burn_in, arguments["max_samples"])
    taxa = sampled.trees[0].taxa
    # A dating may have added fossils that have no characters.
    matrix = with_taxa(matrix, taxa) if settings.get("dating") else in_taxon_order(matrix, taxa)
    if fingerprint(matrix) != settings.get("data_digest", fingerprint(matrix)):
        raise InputError(f"{path} is not the matrix that {prefix} was sampled from")
    tips = find_outgroup(taxa, inputs.taxon_list(arguments["outgroup"], "--outgroup"))
    if tips and sampled.is_rooted:
        raise InputError("time trees keep their roots, so they take no --outgroup")
    tips = tips or tuple(settings.get("outgroup") or ())
    if not sampled.is_rooted:
        terminal.say(f"the trees are unrooted, and are taken as rooted on {taxa[(*tips, 0)[0]]}")
    named = [inputs.taxon_list(text, "--clade") for text in arguments["clade"] or ()]
    drawn = inputs.character_set(matrix, arguments["character"], "--character")
    if named and drawn:
        raise InputError(
            "--character draws the consensus with all its clades, so it takes no --clade"
        )
    patterns = (".states.tsv", ".nwk", ".character[0-9]*.svg")
    files = results.Results(arguments["output"], patterns, [path, prefix + ".json"])
    consensus = ancestral.consensus_of(sampled, tips)
    clades = ancestral.consensus_clades(consensus, sampled.is_rooted)
    with terminal.progress("samples") as progress:
        wanted: list = named or [*clades.values()]
        found = ancestral.average_states(
            sampled, matrix, model, wanted, tips, bool(named), rename, progress
        )
    labels = {node: f"n{node}" for node in clades}
    names = [f"clade{i + 1}" for i in range(len(named))] or list(labels.values())
    files.write(".states.tsv", posterior_table(found, names, matrix, model))
    if not named:
        files.write(".nwk", labelled_newick(consensus, labels))
    figures = posterior_figures(consensus, list(clades), found, matrix, model, drawn)
    for index, figure in zip(drawn, figures, strict=False):
        files.write(f".character{index + 1}.svg", figure)
    used = results.settings_of(arguments) | {"model": model.spelling}
    files.finish("ancestral", used, {"trees": found.samples, "clades": len(found.clades)})
