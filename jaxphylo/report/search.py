"""The page and the table of characters for a parsimony search."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxphylo
from jaxphylo.io.spelling import table_row
from jaxphylo.io.support import resampling_supports
from jaxphylo.parsimony.changes import Change
from jaxphylo.parsimony.climb import TAXA_FOR_SECTORS
from jaxphylo.parsimony.score import ParsimonyDetails
from jaxphylo.patterns.treatment import Treated
from jaxphylo.report.changes import MOST_SHOWN, tree_with_changes
from jaxphylo.report.drawing import Drawing
from jaxphylo.report.explorer import explorable_tree
from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json
from jaxphylo.trees.consensus import rooted_consensus
from jaxphylo.trees.rogues import Rogues
from jaxphylo.trees.splits import SplitCounts

_MOST_ROWS = 1000


class Fit(NamedTuple):
    """Of one character, or of a block under its first controller, on one tree."""

    character: int  # from 1
    label: str
    weight: float
    steps: float
    extra_regions: float
    least: float | None
    consistency_index: float | None
    retention_index: float | None
    score: float


def character_fits(treated: Treated, found: ParsimonyDetails) -> list[Fit]:
    tops, rows, alone = (
        {top for stack in treated.blocks for top in stack.tops.tolist()},
        [],
        treated.alone,
    )
    columns = (found.steps, found.extra_regions, found.least, found.most, found.scores)
    for c, (steps, regions, least, most, score) in enumerate(np.stack(columns, axis=1).tolist()):
        label, length = treated.data.labels.get(c, ""), steps + regions
        indices = (
            least / length if length else None,
            (most - length) / (most - least) if most > least else None,
        )
        if alone[c]:
            rows.append(
                Fit(c + 1, label, treated.weights[c], steps, regions, least, *indices, score)
            )
        elif c in tops:
            label = f"{label} (with its dependents)".strip()
            rows.append(Fit(c + 1, label, treated.weights[c], steps, 0, None, None, None, score))
    return rows


def fit_table(fits: list[Fit]) -> Iterator[str]:
    return map(table_row, [Fit._fields, *fits])


def search_page(
    treated: Treated,
    figures: Json,
    settings: Json,
    best: SplitCounts,
    outgroup: Sequence[int],
    fits: list[Fit],
    resampled: SplitCounts | None,
    bremer: dict[int, float],
    rogues: Rogues,
    method: str,
    changes: list[Change] | None,
) -> str:
    """`method` is that of the resampling. `changes` are those of all the best trees, if known."""
    adjacency, keys = rooted_consensus(best, outgroup or (0,))
    shares = resampling_supports(best, resampled, method) if resampled else {}

    def support(key: int) -> str:
        texts = [f"{round(100 * shares[key])}"] if resampled else []
        if bremer:
            cost = bremer.get(key, math.nan)
            texts.append(f"{cost:.3g}" if math.isfinite(cost) else "-")
        return "/".join(texts)

    inner = (node for node, key in keys.items() if best.is_informative(key))
    drawing = Drawing(adjacency, texts={node: support(keys[node]) for node in inner})
    measure = "GC" if method == "symmetric" else f"{method} %"
    meaning = " / ".join([measure] * bool(resampled) + ["Bremer support"] * bool(bremer))
    changes = changes if changes is not None and len(changes) <= MOST_SHOWN else None
    tree = (
        explorable_tree(drawing, meaning)
        if changes is None
        else tree_with_changes(drawing, meaning, changes, treated.data, best.trees)
    )
    return render(
        "search.html",
        title=f"Most parsimonious trees: {Path(treated.data.source).name}",
        data=treated.data,
        found=figures,
        s=settings,
        tree=tree,
        method=method,
        ordered=int((treated.data.ordered & (treated.weights > 0)).sum()),
        has_changes=changes is not None,
        root=None if outgroup else best.taxa[0],
        resampled=resampled.trees if resampled else 0,
        has_sectors=len(best.taxa) >= TAXA_FOR_SECTORS,
        bremer=bool(bremer),
        rogues=list(zip(rogues.groups, rogues.gains, strict=True)),
        fits=fits[:_MOST_ROWS],
        omitted=max(len(fits) - _MOST_ROWS, 0),
        has_regions=any(fit.extra_regions for fit in fits),
        version=jaxphylo.__version__,
    )
