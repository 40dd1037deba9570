"""The tables and the page that compare treatments of gaps."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, QhullError

import jaxphylo
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.spelling import table_row
from jaxphylo.io.support import spell_split
from jaxphylo.parsimony.climb import TAXA_FOR_SECTORS
from jaxphylo.parsimony.compare import MAPPED_TREES, PATTERNS, Comparison
from jaxphylo.report.drawing import Drawing
from jaxphylo.report.explorer import explorable_tree
from jaxphylo.report.page import COLOURS, plot, render
from jaxphylo.runtime.types import Json
from jaxphylo.trees.consensus import consensus_adjacency
from jaxphylo.trees.splits import smaller_side

TABLES = (".scores.tsv", ".shared.tsv", ".clades.tsv", ".space.tsv")
Points = dict[str, np.ndarray]


def _subsets(found: Comparison) -> list[tuple[str, ...]]:
    """Of more than three treatments, only those that share something."""
    names = list(found.best_scores)
    subsets = (
        own for size in range(len(names), 0, -1) for own in itertools.combinations(names, size)
    )
    return [
        s for s in subsets if len(names) <= 3 or found.shared_trees[s] or found.shared_splits[s]
    ]


def tables(data: Matrix, found: Comparison, points: Points) -> Iterator[Iterator[str]]:
    """Yield the rows of each of TABLES."""
    scores: list[list] = [["found_under", "tree", *found.best_scores]]
    for gaps in found.best_scores:
        columns = [
            found.excess[gaps, under] + found.best_scores[under] for under in found.best_scores
        ]
        scores += [[gaps, i, *row] for i, row in enumerate(zip(*columns, strict=True), 1)]
    shared: list[list] = [["treatments", "best_trees", "strict_consensus_splits"]]
    shared += [
        ["+".join(names), found.shared_trees[names], found.shared_splits[names]]
        for names in _subsets(found)
    ]
    clades: list[list] = [
        ["clade", "in_every_tree_under", "not_under", "frequency_there", "characters"]
    ]
    for c in found.conflicts:
        causes = " ".join(f"{character + 1}({shift:+g})" for character, shift in c.characters)
        clades.append([spell_split(c.side, data.taxa), c.treatment, c.other, c.frequency, causes])
    space: list[list] = [["found_under", "x", "y"]]
    space += [[gaps, *point] for gaps, group in points.items() for point in group]
    return (map(table_row, rows) for rows in (scores, shared, clades, space))


def _excess(found: Comparison, figure: Figure) -> None:
    grid = {"left": 0.07, "right": 0.99, "bottom": 0.2, "top": 0.78}
    panels = figure.subplots(1, len(found.best_scores), sharey=True, gridspec_kw=grid)
    for axes, under in zip(panels, found.best_scores, strict=True):
        groups = [found.excess[gaps, under] for gaps in found.best_scores]
        most = max(group.max() for group in groups)
        whole = all((group == group.round()).all() for group in groups)
        step = max(np.ceil(most / 20), 1) if whole else most / 10
        weights = [np.full(len(group), 1 / len(group)) for group in groups]
        edges = np.arange(-step / 2, max(most, 3 * step) + step, step)
        axes.hist(
            groups,
            edges,
            weights=weights,
            color=COLOURS[: len(groups)],
            label=[f"found under {g}" for g in found.best_scores],
        )
        axes.set(
            title=f"scored under {under}",
            xlabel=f"score above {found.best_scores[under]:.6g}",
        )
        axes.locator_params(axis="x", integer=whole)
    panels[0].set_ylabel("share of the trees")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, frameon=False, ncols=len(panels), loc="upper center")


def _space(points: Points, figure: Figure) -> None:
    axes = figure.add_axes((0.02, 0.02, 0.96, 0.88), xticks=[], yticks=[])
    axes.set_aspect("equal", "datalim")
    axes.spines[:].set_visible(False)
    for (gaps, group), marker, colour in zip(points.items(), "o+xs^", COLOURS, strict=False):
        axes.plot(*group.T, marker, color=colour, mfc="none", ms=7, label=gaps)
        try:
            corners = group[ConvexHull(group).vertices]
        except QhullError:  # the points lie on a line
            corners = group
        axes.fill(*corners.T, color=colour, alpha=0.15)
    figure.legend(frameon=False, ncols=len(points), loc="upper center")


def _consensus(found: Comparison, gaps: str) -> str:
    counts = found.splits[gaps]
    adjacency, keys = consensus_adjacency(counts, 1)
    disputed = {conflict.side for conflict in found.conflicts if conflict.treatment == gaps}
    colours = {node: COLOURS[1] for node, key in keys.items() if counts.sides[key] in disputed}
    return explorable_tree(Drawing(adjacency, gaps, branch_colours=colours), width=300)


def compare_page(
    data: Matrix,
    found: Comparison,
    searches: Json,
    points: Points,
    stress: float,
    settings: Json,
) -> str:
    return render(
        "compare.html",
        title=f"Treatments of gaps: {Path(data.source).name}",
        data=data,
        found=found,
        searches=searches,
        pattern=PATTERNS[found.pattern],
        subsets=_subsets(found),
        excess=plot(functools.partial(_excess, found), 10, 2.8),
        space=plot(functools.partial(_space, points), 5.5, 4),
        stress=stress,
        mapped=MAPPED_TREES,
        trees=[_consensus(found, gaps) for gaps in found.best_scores],
        names=functools.partial(smaller_side, taxa=data.taxa),
        s=settings,
        has_sectors=len(data.taxa) >= TAXA_FOR_SECTORS,
        version=jaxphylo.__version__,
    )
