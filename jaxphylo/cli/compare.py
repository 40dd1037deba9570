"""jaxphylo compare."""

from contextlib import AbstractContextManager
from typing import Annotated

from typer import Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError


def compare(
    data: options.Data,
    output: options.Output,
    *,
    gaps: Annotated[
        list[str] | None,
        Option(help="Also search under xform or hsj. Repeatable. Default with --hierarchy: both."),
    ] = None,
    hierarchy: options.Hierarchy = None,
    weighting: options.Weighting,
    hits: options.Hits = defaults.HITS,
    max_trees: options.MaxTrees = defaults.MAX_TREES,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    constraints: options.Constraints,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Search under each treatment of gaps, and report how the best trees differ."""
    arguments = dict(locals())
    runtime.start(hardware)
    from jaxphylo.cli import inputs, results
    from jaxphylo.cli.parsimony_search import describe
    from jaxphylo.io.trees import newick_lines
    from jaxphylo.parsimony.compare import (
        PATTERNS,
        compare_treatments,
        scorings_to_compare,
        search_each,
        tree_space,
    )
    from jaxphylo.parsimony.scoring import Scoring
    from jaxphylo.parsimony.search import make_criterion
    from jaxphylo.patterns.treatment import ON_HIERARCHY, TREATMENTS
    from jaxphylo.report import compare as report
    from jaxphylo.runtime import devices
    from jaxphylo.runtime.control import Reporter, Timer, choose_seed

    asked = [name.strip() for entry in gaps or () for name in entry.split(",")]
    added = [name for name in ON_HIERARCHY if name in asked or (hierarchy and not asked)]
    if weighting.profile or (hierarchy and not added):
        cause = (
            "--profile takes gaps as missing"
            if weighting.profile
            else "--hierarchy is for xform and hsj"
        )
        raise InputError(f"{cause}, so it has no place in this comparison")
    whole, stated = Timer(max_seconds, runtime.started_at()), options.Gaps(None, hierarchy)
    matrix = inputs.with_hierarchy(inputs.load_matrix(data, reading), stated, bool(added))
    scorings = scorings_to_compare(matrix, [*asked, *added], Scoring(None, **vars(weighting)))
    weighting.concavity = scorings["missing"].concavity
    settings = results.settings_of(arguments) | {
        "gaps": list(scorings),
        "hierarchy": stated.hierarchy,
    }
    clades, seed = inputs.clades(matrix, constraints), choose_seed(seed)
    criteria = {name: make_criterion(matrix, own, clades) for name, own in scorings.items()}
    suffixes = (".html", *report.TABLES, *(f".{name}.nwk" for name in TREATMENTS + ON_HIERARCHY))
    files = results.Results(output, suffixes, [data])
    found, searches = {}, {}

    def progress(name: str) -> AbstractContextManager[Reporter]:
        terminal.say(f"gaps: {name}")
        return terminal.progress("hits")

    try:
        for name, result in search_each(criteria, hits, max_trees, seed, whole, progress):
            found[name], searches[name] = result.trees, describe(result)
            files.write(f".{name}.nwk", (line + "\n" for line in newick_lines(result.trees)))
    except KeyboardInterrupt:
        terminal.say(f"interrupted; the best trees so far are in {output.out}.*.nwk")
        raise Exit(130) from None
    if not devices.is_leader():
        return
    comparison, (points, stress) = compare_treatments(matrix, found, scorings), tree_space(found)
    for suffix, rows in zip(report.TABLES, report.tables(matrix, comparison, points), strict=True):
        files.write(suffix, rows)
    files.write(
        ".html", report.compare_page(matrix, comparison, searches, points, stress, settings)
    )
    figures = {
        "best_scores": comparison.best_scores,
        "pattern": comparison.pattern,
        "shared_trees": {"+".join(names): n for names, n in comparison.shared_trees.items()},
        "shared_splits": {"+".join(names): n for names, n in comparison.shared_splits.items()},
    }
    files.finish(
        "compare",
        settings,
        figures | {"stress": stress, "searches": searches, "seed": seed},
    )
    scores = ", ".join(f"{name} {score:.10g}" for name, score in comparison.best_scores.items())
    results.show(f"best scores: {scores}\n{PATTERNS[comparison.pattern]}")
