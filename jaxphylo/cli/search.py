"""jaxphylo search."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError

if TYPE_CHECKING:
    from jaxphylo.parsimony.search import SearchResult

_PATTERNS = (
    *(".nwk", ".strict.tre", ".majority.tre", ".support.t[sr][ve]", ".bremer.t[sr][ve]"),
    *(".characters.tsv", ".html"),
)


def describe(found: "SearchResult") -> dict[str, Any]:
    """Return the figures for P.json, and say what is incomplete."""
    if found.capped:
        terminal.say(
            f"warning: there are more best trees than --max-trees; {len(found.trees)} are kept"
        )
    elif not found.explored:
        terminal.say("warning: the search stopped while it was still finding equally good trees")
    if found.stopped_by != "hits":
        terminal.say(
            f"warning: stopped by {found.stopped_by} with {terminal.counted(found.hits, 'hits')}, "
            "so better trees may exist"
        )
    return {"best_score": found.score} | found._asdict() | {"trees": len(found.trees)}


def search(
    data: options.Data,
    output: options.Output,
    *,
    gaps: options.Gaps,
    weighting: options.Weighting,
    hits: options.Hits = defaults.HITS,
    max_trees: options.MaxTrees = defaults.MAX_TREES,
    collapse: Annotated[bool, Option("--collapse", help="Collapse unsupported branches.")] = False,
    bootstrap: Annotated[
        int | None, Option(min=1, help="Add support from this many replicates.")
    ] = None,
    jackknife: Annotated[
        int | None, Option(min=1, help="Add support from this many replicates.")
    ] = None,
    bremer: Annotated[bool, Option("--bremer", help="Add Bremer support.")] = False,
    report: Annotated[bool, Option(help="Write P.html and P.characters.tsv.")] = True,
    max_seconds: options.MaxSeconds = None,
    seed: options.Seed = None,
    outgroup: options.Outgroup = None,
    constraints: options.Constraints,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Search for the most parsimonious trees."""
    arguments = dict(locals())
    runtime.start(hardware)
    from jaxphylo.cli import inputs, results
    from jaxphylo.io import support as written
    from jaxphylo.io.trees import newick_lines
    from jaxphylo.parsimony.search import details_of, find_trees, make_criterion, rooted_on
    from jaxphylo.parsimony.support import decay_indices, resample_trees
    from jaxphylo.report.search import character_fits, fit_table, search_page
    from jaxphylo.runtime.control import Clock, choose_seed
    from jaxphylo.trees.constraints import find_outgroup
    from jaxphylo.trees.rogues import rogue_taxa
    from jaxphylo.trees.splits import count_splits
    from jaxphylo.trees.tree import in_order

    if bootstrap and jackknife:
        raise InputError("choose one of --bootstrap and --jackknife")
    method, count = ("bootstrap", bootstrap) if bootstrap else ("jackknife", jackknife)
    whole, stages = Clock(max_seconds, runtime.started_at()), 1 + bool(count) + bremer
    matrix = inputs.load_matrix(data, reading)
    matrix, scoring = inputs.choose_scoring(matrix, gaps, weighting, resamples=bool(count))
    settings = results.settings_of(arguments)
    root = find_outgroup(matrix.taxa, inputs.taxon_list(outgroup, "--outgroup"))
    criterion = make_criterion(matrix, scoring, inputs.clades(matrix, constraints), root)
    files = results.Results(output, _PATTERNS, [data])
    clock = whole.until(1 / stages)
    with terminal.progress("hits") as progress:
        found, resolved, times = find_trees(
            criterion, hits, max_trees, collapse, choose_seed(seed), clock, progress
        )
    found = found._replace(trees=rooted_on(found.trees, matrix.taxa, root))
    figures, best = describe(found) | times, count_splits(found.trees)
    del figures["score"]
    files.write(".nwk", (line + "\n" for line in newick_lines(found.trees)))
    files.write(".strict.tre", written.consensus_newick(best, 1, None, root))
    files.write(".majority.tre", written.consensus_newick(best, 0.5, best, root))
    support, costs = None, dict[int, float]()
    if count and not clock.interrupted:
        clock = whole.until(2 / stages)
        with terminal.progress("replicates") as progress:
            resampled = resample_trees(criterion, method, count, found.seed, clock, progress)
        support = count_splits(in_order(resampled, matrix.taxa))
        if support.trees < count:
            terminal.say(f"warning: only {support.trees} of {count} {method} replicates were done")
        files.write(".support.tre", written.consensus_newick(best, 1, support, root))
        files.write(".support.tsv", written.support_table(best, support, method))
        figures[f"{method}_replicates"] = support.trees
    if bremer and not clock.interrupted:
        clock = whole
        with terminal.progress("searches") as progress:
            costs = decay_indices(criterion, resolved, matrix.taxa, found.seed, clock, progress)
        files.write(".bremer.tre", written.bremer_newick(best, costs, root))
        files.write(".bremer.tsv", written.bremer_table(best, costs))
    if report and not clock.interrupted:
        details = details_of(criterion, resolved[0])
        fits, rogues = character_fits(criterion.treated, details), rogue_taxa(found.trees, 1)
        figures |= {
            name: getattr(details, name) for name in ("consistency_index", "retention_index")
        }
        figures["rogues"] = rogues.groups
        files.write(".characters.tsv", fit_table(fits))
        shown = (best, root, fits, support, costs, rogues)
        files.write(
            ".html", search_page(criterion.treated, results.plain(figures), settings, *shown)
        )
    files.finish("search", settings, figures)
    counts = terminal.counted(len(found.trees), "trees"), terminal.counted(found.hits, "hits")
    results.show(f"best score {found.score:.10g}: {', '.join(counts)}")
    if clock.interrupted:
        raise Exit(130)
