"""jaxphylo search, with --model. Its module is imported only when that runs."""

import contextlib
import json
import os
from pathlib import Path

from typer import Exit

from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli import inputs, merging, mixtures, models, options, results, terminal
from jaxphylo.io.support import support_newick
from jaxphylo.io.trees import newick_lines, stream_trees
from jaxphylo.ml import progress as checkpoints
from jaxphylo.ml.climbs import Climbs
from jaxphylo.ml.searching import search_for
from jaxphylo.ml.supports import Supporter, Supports
from jaxphylo.report import ml as report
from jaxphylo.runtime.control import Timer
from jaxphylo.runtime.errors import InputError, listing, warn
from jaxphylo.runtime.types import Json
from jaxphylo.trees.consensus import consensus_adjacency, warn_unless_clade
from jaxphylo.trees.constraints import resolve_constraints
from jaxphylo.trees.half_edges import host_half_edges
from jaxphylo.trees.splits import count_splits
from jaxphylo.trees.tree import Tree, concatenate

_METHODS = ("ufboot", "bootstrap")
_SUPPORTS = (".support.tre", ".support.tsv", *(f".{method}.nwk" for method in _METHODS))
_PATTERNS = (".nwk", results.PARTS, *_SUPPORTS, results.MODELS, results.SCHEME, ".html")


def _earlier_supports(prefix: str, own: options.Likelihood, matrix: Matrix) -> dict[str, Tree]:
    """Return the replicates of the search that resumes, and ask for its local tests again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        settings = json.loads(Path(prefix + ".json").read_bytes())["settings"]
        own.alrt, own.abayes = own.alrt or settings["alrt"], own.abayes or settings["abayes"]
    paths = {method: f"{prefix}.{method}.nwk" for method in _METHODS}
    return {
        method: concatenate(list(stream_trees(path, matrix.taxa)))
        for method, path in paths.items()
        if os.path.exists(path)
    }


def _write_supports(
    files: results.Results,
    supporter: Supporter,
    tests: dict[str, Supports],
    resampled: dict[str, Tree],
    root: tuple[int, ...],
) -> dict[str, Supports]:
    shares = {name: supporter.shares(resampled[name]) for name in _METHODS if name in resampled}
    supports = {name: own for name, own in tests.items() if name not in _METHODS} | shares
    tree = count_splits(supporter.tree)
    files.write(".support.tre", support_newick(tree, supports, root))
    files.write(".support.tsv", report.support_table(tree, supports))
    for name, trees in resampled.items():
        files.write(f".{name}.nwk", (line + "\n" for line in newick_lines(trees)))
    return supports


def search_by_likelihood(
    matrix: Matrix, root: tuple[int, ...], whole: Timer, arguments: Json
) -> None:
    """`arguments` are the command's."""
    output, own, bootstrap = (
        arguments["output"],
        arguments["likelihood"],
        arguments["bootstrap"] or 0,
    )
    path, constraints = (
        output.out + checkpoints.SUFFIX,
        resolve_constraints(matrix.taxa, inputs.clades(matrix, arguments["constraints"])),
    )
    mixture = arguments["mixture"]
    results.hold(output.out)
    resumes = own.resume and os.path.exists(path)
    if own.resume and not resumes:
        warn(f"{path} does not exist, so the search starts from the beginning")
    claimed = options.Output(output.out, output.force or resumes)
    files = results.Results(
        claimed,
        (*_PATTERNS, checkpoints.SUFFIX, mixtures.SITES, *mixtures.patterns(mixture)),
        [arguments["data"], mixture.guide_tree, *[own.partition] * (not resumes)],
    )
    spelling = mixtures.spelled(own.model, matrix, mixture)
    options_of_model = (spelling, own.lengths, arguments["gaps"], own.merge, output.out)
    chosen = merging.choose_model(matrix, *options_of_model, path if resumes else None)
    matrix, model, tables = chosen[:3]
    if chosen.scheme:
        files.write(results.SCHEME, chosen.scheme)
    files.keep([results.SCHEME] * resumes)
    earlier = _earlier_supports(output.out, own, matrix) if resumes else {}
    supported = bool(own.ufboot or bootstrap or own.alrt or own.abayes or earlier)
    if supported and arguments["gaps"].gaps == "inapplicable":
        raise InputError(
            "supports are not available under --gaps inapplicable, because they resample "
            "sites that then depend on each other"
        )
    model = mixtures.guided(matrix, model, mixture, arguments["reading"], files, resumes)
    given, most = inputs.start_trees(matrix, own.start_tree, arguments["reading"]), own.starts
    search = search_for(model)(
        matrix, model, constraints, arguments["seed"], path, resumes, most, given
    )
    if copies := [matrix.taxa[tip] for tip in search.copies.originals]:
        terminal.say(f"identical to other taxa, so put back after the search: {listing(copies)}")
    timer = whole.until(0.5 if own.ufboot or bootstrap else 1)
    with terminal.progress("hits") as progress:
        found = search.run(arguments["hits"], own.fast, timer, progress)
    files.written += [path] * os.path.exists(path)
    mean = search.climbs.mean_trees([host_half_edges(found.tree)], matrix.taxa)
    tree, supports = count_splits(mean), Json()
    if found.tree.shape:
        files.write(results.PARTS, (support_newick(count_splits(t), {}, root) for t in found.tree))
    warn_unless_clade(consensus_adjacency(tree, 1, root or (0,))[0], root, "the best tree")
    files.write(".nwk", support_newick(tree, {}, root))
    figures = {
        name: value for name, value in found._asdict().items() if name not in ("tree", "model")
    }
    figures |= chosen.figures | {
        "tree_length": mean.lengths.sum(),
        "parameters": models.estimates(matrix, found.model),
    }
    if own.site_rates:
        files.write(mixtures.SITES, mixtures.site_table(found.tree, matrix, found.model))
    if supported and not timer.interrupted:
        climbs, timer = Climbs(matrix, found.model, constraints, found.seed), whole
        with terminal.progress("trees") as progress:
            wanted = (own.ufboot or 0, bootstrap, own.alrt or 0, own.abayes)
            supporter = Supporter(climbs, found.tree)
            tests, resampled = supporter.all(*wanted, search.progress, timer, progress)
        # Replicates that were cut short do not replace earlier ones.
        resampled = resampled | earlier if timer.interrupted else earlier | resampled
        if kept := [name for name, trees in earlier.items() if resampled[name] is trees]:
            terminal.say(f"the earlier {' and '.join(kept)} replicates give this tree its supports")
        supports = _write_supports(files, supporter, tests, resampled, root)
        figures |= {f"{name}_replicates": len(trees) for name, trees in resampled.items()}
        figures["support_labels"] = list(supports)
    elif resumes and (kept := files.keep(_SUPPORTS)):
        terminal.say(f"kept, though they are for the tree before this resumed: {listing(kept)}")
    settings = results.settings_of(arguments) | {"model": model.spelling}
    settings |= models.settings_for(matrix, model)
    files.write_models(tables)
    files.keep([results.MODELS] * resumes)
    if arguments["report"]:
        files.write(
            ".html",
            report.ml_page(matrix, results.plain(figures), settings, tree, supports, root, tables),
        )
    files.finish("search", settings, figures)
    if found.stopped_by not in ("hits", "fast"):
        cause = "--starts" if found.stopped_by == "starts" else found.stopped_by
        terminal.say(f"warning: stopped by {cause}, so better trees may exist; --resume carries on")
    how = (
        f"of {len(found.starts)} independent starts, {found.same_tree} reached it and {found.hits} "
        "came within 1"
    )
    if own.fast:
        how = "one quick climb, so better trees may exist; --resume without --fast looks for them"
    results.show(f"log-likelihood {found.log_likelihood:.4f}: {how}")
    if timer.interrupted:
        raise Exit(130)
