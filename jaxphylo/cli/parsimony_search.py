"""jaxphylo search, without --model. Its module is imported only when that runs."""

from typer import Exit

from jaxphylo.characters.matrix import Matrix
from jaxphylo.cli import inputs, results, terminal
from jaxphylo.io import support as written
from jaxphylo.io.trees import newick_lines
from jaxphylo.parsimony.changes import common_changes, rooted_trees, work_of
from jaxphylo.parsimony.search import (
    SearchResult,
    details_of,
    find_trees,
    make_criterion,
    rooted_on,
)
from jaxphylo.parsimony.support import METHODS, decay_indices, resample_trees
from jaxphylo.patterns.treatment import ON_HIERARCHY, Treated, treat
from jaxphylo.report.search import character_fits, fit_table, search_page
from jaxphylo.runtime.control import Timer, choose_seed
from jaxphylo.runtime.types import Json
from jaxphylo.trees.rogues import rogue_taxa
from jaxphylo.trees.splits import SplitCounts, count_splits
from jaxphylo.trees.tree import Tree, in_order

_MOST_WORK_FOR_CHANGES = 2e8
_PATTERNS = (
    *(".nwk", ".strict.tre", ".majority.tre", ".support.t[sr][ve]", ".bremer.t[sr][ve]"),
    *(".characters.tsv", ".html"),
)


def describe(found: SearchResult) -> Json:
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


def _write_best(
    files: results.Results, found: SearchResult, matrix: Matrix, root: tuple[int, ...]
) -> tuple[SearchResult, SplitCounts]:
    found = found._replace(trees=rooted_on(found.trees, matrix.taxa, root))
    best = count_splits(found.trees)
    files.write(".nwk", (line + "\n" for line in newick_lines(found.trees)))
    files.write(".strict.tre", written.consensus_newick(best, 1, None, root))
    files.write(".majority.tre", written.consensus_newick(best, 0.5, best, root))
    return found, best


def _write_support(
    files: results.Results,
    best: SplitCounts,
    support: SplitCounts,
    method: str,
    root: tuple[int, ...],
) -> None:
    shares = written.resampling_supports(best, support, method)
    files.write(".support.tre", written.support_newick(best, {method: shares}, root))
    files.write(".support.tsv", written.support_table(best, support, method))


def _treated_for_changes(matrix: Matrix, gaps: str | None, trees: Tree) -> Treated | None:
    """The report goes without changes that cannot be placed, or would take many seconds."""
    if gaps in ON_HIERARCHY:
        return None
    treated = treat(matrix, gaps)
    return treated if work_of(trees, treated) <= _MOST_WORK_FOR_CHANGES else None


def search_by_parsimony(
    matrix: Matrix, root: tuple[int, ...], whole: Timer, arguments: Json
) -> None:
    """`arguments` are the command's."""
    method = next(filter(arguments.get, METHODS), METHODS[0])
    count, bremer = arguments[method], arguments["bremer"]
    stages = 1 + bool(count) + bremer
    matrix, scoring = inputs.choose_scoring(
        matrix, arguments["gaps"], arguments["weighting"], resamples=bool(count)
    )
    settings = results.settings_of(arguments)
    criterion = make_criterion(
        matrix, scoring, inputs.clades(matrix, arguments["constraints"]), root
    )
    files = results.Results(arguments["output"], _PATTERNS, [arguments["data"]])
    timer = whole.until(1 / stages)
    with terminal.progress("hits") as progress:
        searched = find_trees(
            criterion,
            arguments["hits"],
            arguments["max_trees"],
            arguments["collapse"],
            choose_seed(arguments["seed"]),
            timer,
            progress,
        )
    found, best = _write_best(files, searched.result, matrix, root)
    support, costs = None, dict[int, float]()
    if count and not timer.interrupted:
        timer = whole.until(2 / stages)
        with terminal.progress("replicates") as progress:
            resampled = resample_trees(criterion, method, count, found.seed, timer, progress)
        support = count_splits(in_order(resampled, matrix.taxa))
        if support.trees < count:
            terminal.say(f"warning: only {support.trees} of {count} {method} replicates were done")
        _write_support(files, best, support, method, root)
    resolved = searched.resolved
    if bremer and not timer.interrupted:
        timer = whole
        with terminal.progress("searches") as progress:
            costs, equals = decay_indices(
                criterion, resolved, matrix.taxa, found.seed, timer, progress
            )
        if equals:
            terminal.say("the Bremer search found more best trees, which join the consensus")
            searched = searched.with_equals(equals, arguments["collapse"], timer)
            found, best = _write_best(files, searched.result, matrix, root)
            if support:
                _write_support(files, best, support, method, root)
        costs = {key: cost for key, cost in costs.items() if best.counts[key] == best.trees}
        files.write(".bremer.tre", written.bremer_newick(best, costs, root))
        files.write(".bremer.tsv", written.bremer_table(best, costs))
    figures = describe(found) | searched.seconds
    figures |= {f"{method}_replicates": support.trees} if support else {}
    del figures["score"]
    if arguments["report"] and not timer.interrupted:
        details = details_of(criterion, resolved[0])
        fits, rogues = character_fits(criterion.treated, details), rogue_taxa(found.trees, 1)
        figures |= {
            name: getattr(details, name) for name in ("consistency_index", "retention_index")
        }
        figures["rogues"] = rogues.groups
        files.write(".characters.tsv", fit_table(fits))
        treated = _treated_for_changes(matrix, scoring.gaps, found.trees)
        changes = None
        if treated:
            changes = common_changes(rooted_trees(found.trees, root or (0,)), treated)
        shown = (best, root, fits, support, costs, rogues, method, changes)
        files.write(
            ".html", search_page(criterion.treated, results.plain(figures), settings, *shown)
        )
    files.finish("search", settings, figures)
    counts = terminal.counted(len(found.trees), "trees"), terminal.counted(found.hits, "hits")
    results.show(f"best score {found.score:.10g}: {', '.join(counts)}")
    if timer.interrupted:
        raise Exit(130)
