"""Summaries for a notebook. They hold no script, and stay small whatever they sum up."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxphylo.characters.alphabets import KINDS, braced
from jaxphylo.characters.matrix import Matrix
from jaxphylo.ml.model_choice import ModelChoice, Row
from jaxphylo.ml.tree_tests import TreeTests
from jaxphylo.models.model import Model, PartitionedModel
from jaxphylo.report.drawing import Drawing, draw_tree
from jaxphylo.report.page import render
from jaxphylo.report.time_axis import Times
from jaxphylo.runtime.display import RunResults
from jaxphylo.runtime.errors import listing
from jaxphylo.summaries.diagnostics import shortest_interval
from jaxphylo.summaries.summary import Samples
from jaxphylo.trees.adjacency import adjacency_of
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import Tree, flatten, numbered, on_host

_MOST_ROWS, _MOST_CELLS, _MOST_TAXA_DRAWN, _WIDTH = 30, 60, 2000, 560
_INTERVAL = ("95% HPD from", "to")


def _cell(value: object) -> object:
    if hasattr(value, "_repr_html_"):
        return html(value)
    if isinstance(value, float | np.floating):
        return f"{value:.8g}" if abs(float(value)) >= 100 else f"{value:.4g}"
    if hasattr(value, "shape"):
        values = np.asarray(value)
        shown = np.array2string(values, precision=4, threshold=20, suppress_small=True)
        return shown if values.ndim else _cell(values.item())
    if isinstance(value, list | tuple | frozenset):
        return listing([str(_cell(item)) for item in value], 12)
    if isinstance(value, Mapping):
        return _table("", (), [(_cell(key), item) for key, item in value.items()])
    return "" if value is None else value


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence], count: int = 0) -> Markup:
    """`count` is that of all the rows, where only the first are given."""
    rows = list(rows)
    cells = [list(map(_cell, row)) for row in rows[:_MOST_ROWS]]
    omitted = max(count, len(rows)) - len(cells)
    return render("notebook.html", title=title, header=header, rows=cells, omitted=omitted)


@functools.singledispatch
def html(value: Any) -> Markup:
    """By default, a result lists its fields."""
    return _table(type(value).__name__, (), value._asdict().items())


@html.register
def _(trees: Tree) -> Markup:
    count, taxa = math.prod(trees.shape), len(trees.taxa)
    title = f"Trees of shape {trees.shape}" if trees.shape else "A tree"
    is_drawn = bool(count) and taxa <= _MOST_TAXA_DRAWN
    title += f", with {taxa:,} taxa" + "; this is the first" * (is_drawn and count > 1)
    if not is_drawn:
        return _table(title, (), ())
    adjacency = adjacency_of(flatten(on_host(trees))[0])
    return _table(title, (), [[draw_tree(Drawing(adjacency, to_scale=True), _WIDTH).svg()]])


@html.register
def _(tree: TimeTree) -> Markup:
    if tree.ages.ndim > 1 or tree.tips > _MOST_TAXA_DRAWN:
        return _table(f"Time trees with ages of shape {tree.ages.shape}", (), ())
    adjacency, times = (
        adjacency_of(tree.to_tree(numbered(tree.tips))),
        Times(float(tree.ages.max())),
    )
    drawn = draw_tree(Drawing(adjacency, to_scale=True, times=times), _WIDTH).svg()
    return _table(f"A time tree, with {tree.tips} tips", (), [[drawn]])


@html.register
def _(data: Matrix) -> Markup:
    def start(taxon: int) -> str:
        cells = (data.cell(taxon, i) for i in range(min(data.characters, _MOST_CELLS)))
        text = "".join(map(braced, cells))
        return Markup("<code>%s</code>") % (text + "…" * (data.characters > _MOST_CELLS))

    counts = dict(zip(KINDS, np.bincount(data.kinds), strict=False))
    counts |= {"ordered": data.ordered.sum(), "excluded": data.excluded.sum()}
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    title = f"{data.source}: {len(data.taxa):,} taxa, {data.characters:,} characters ({kinds})"
    rows = [(name, start(taxon)) for taxon, name in enumerate(data.taxa[:10])]
    return _table(title, (), rows, len(data.taxa))


@html.register
def _(model: Model) -> Markup:
    rows = [(n, v, "fixed" if n in model.fixed else "free") for n, v in model.parameters.items()]
    return _table(f"Model {model.spelling}", (), rows)


@html.register
def _(model: PartitionedModel) -> Markup:
    rates = np.moveaxis(np.asarray(model.rates), -1, 0)
    rows = zip(model.names, map(len, model.characters), rates, model.models, strict=True)
    return _table("A partitioned model", ("part", "characters", "rate", "model"), rows)


@html.register
def _(samples: Samples) -> Markup:
    rows = [
        (name, values.mean(), np.median(values), *shortest_interval(values.ravel()))
        for name, values in samples.parameters.items()
    ]
    title = "{} chains of {:,} trees".format(*samples.trees.shape)
    return _table(title, ("", "mean", "median", *_INTERVAL), rows)


@html.register
def _(found: RunResults) -> Markup:
    if "converged" not in found:
        return _table("As it was understood", (), [[line] for line in found.get("understood", ())])
    verdict = (
        "Converged" if found["converged"] else f"NOT converged: {listing(found['problems'], 4)}"
    )
    shown = ("mean", "sd", "median", "hpd_lower", "hpd_upper", "ess", "rhat")
    rows = [(name, *map(row.get, shown)) for name, row in found["parameters"].items()]
    title = f"{verdict}. Stopped by {found['stopped_by']} at generation {found['generations']:,}."
    return _table(title, ("", "mean", "sd", "median", *_INTERVAL, "ESS", "R-hat"), rows)


@html.register
def _(tests: TreeTests) -> Markup:
    header = TreeTests._fields[:6]
    rows = zip(range(_MOST_ROWS), *tests[: len(header)], strict=False)
    return _table("Tests of trees", ("tree", *header), rows, len(tests.kh))


@html.register
def _(choice: ModelChoice) -> Markup:
    tables = (
        _table(part, Row._fields, rows[:5], len(rows)) for part, rows in choice.tables.items()
    )
    return _table(f"BIC chose {choice.model.spelling}", (), [[table] for table in tables])
