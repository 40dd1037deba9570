"""The page for a Bayesian run."""

import itertools
from pathlib import Path

import numpy as np
from markupsafe import Markup

import jaxphylo
from jaxphylo.report.charts import Chart, Series, draw_charts
from jaxphylo.report.drawing import Drawing, by_rate
from jaxphylo.report.explorer import explorable_tree
from jaxphylo.report.page import COLOURS, render
from jaxphylo.report.population import population_plot
from jaxphylo.report.time_axis import Times
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.advice import said_once
from jaxphylo.summaries.ages import ANCESTRAL, DatedTree
from jaxphylo.summaries.summary import Summary
from jaxphylo.summaries.summary_files import run_frequencies
from jaxphylo.trees.adjacency import AdjacencyList, ladderized
from jaxphylo.trees.consensus import consensus_adjacency

_MOST_TRACES, _MOST_POINTS, _MOST_SPLITS, _MOST_MOVES = 4, 300, 600, 40
_ALWAYS_TRACED = ("LnL", "TL", "root_age")


def _traces(summary: Summary, columns: list[str]) -> list[Chart]:
    draws = summary.draws
    times = np.unique(np.linspace(0, draws.values.shape[1] - 1, _MOST_POINTS).astype(int))
    thinned = draws.values[np.unique(draws.runs, return_index=True)[1]][:, times]
    return [
        Chart(
            [
                Series(times, trace, colour)
                for trace, colour in zip(
                    thinned[..., draws.columns.index(name)], COLOURS, strict=False
                )
            ],
            name,
            "sample",
        )
        for name in columns
    ]


def _agreement(summary: Summary) -> Chart:
    keys = list(summary.pooled.frequencies())[:_MOST_SPLITS]
    shares = np.reshape([run_frequencies(summary, key) for key in keys], (-1, len(summary.runs)))
    others = [
        Series(shares[:, 0], shares[:, run], colour, is_line=False, label=f"run {run + 1}")
        for run, colour in zip(range(1, len(summary.runs)), COLOURS[1:], strict=False)
    ]
    diagonal = Series(np.arange(2), np.arange(2), "#999")
    return Chart([diagonal, *others], "", "frequency in run 1", "frequency in another run")


def _supports(summary: Summary, adjacency: AdjacencyList, keys: dict[int, int]) -> dict[int, str]:
    return {
        node: f"{100 * summary.pooled.counts[key] / summary.pooled.trees:.0f}"
        for node, key in keys.items()
        if node in adjacency.children and node != adjacency.root
    }


def _dated_tree(summary: Summary, tree: DatedTree, unit: str | None, is_fixed: bool) -> Markup:
    adjacency, names = ladderized(tree.adjacency), tree.adjacency.taxa
    times = Times(
        tree.root_age,
        {node: (age.low, age.high) for node, age in tree.ages.items()},
        {tip: own for tip, name in enumerate(names) if (own := summary.age_ranges.get(name))},  # type: ignore[misc]
        [tip for tip in range(len(names)) if tree.ages[tip].ancestral >= ANCESTRAL],
        unit,
        summary.latest_date,
    )
    drawing = Drawing(
        adjacency,
        texts=_supports(summary, adjacency, {} if is_fixed else tree.keys),
        to_scale=True,
        times=times,
    )
    if tree.rates:
        medians = {node: rates[0].median for node, rates in tree.rates.items()}
        drawing.branch_colours, *drawing.key = by_rate(medians, times)
    facts = {
        node: "rate: "
        + ", ".join(f"{r.median:.3g} ({r.low:.3g} to {r.high:.3g})" for r in rates[:8])
        for node, rates in tree.rates.items()
    }
    return explorable_tree(drawing, "posterior %", facts=facts)


def _by_move(rates: dict[str, float]) -> dict[str, float]:
    """Average the rates of a move that each of many parts has."""
    if len(rates) <= _MOST_MOVES:
        return rates
    pooled: dict[str, list[float]] = {}
    for name, rate in rates.items():
        pooled.setdefault(name.partition("{")[0], []).append(rate)
    return {name: float(np.mean(own)) for name, own in pooled.items()}


def mcmc_page(
    source: str, summary: Summary, found: Json, unit: str | None = None, model: str = ""
) -> str:
    """`unit` is that of time. `model` is the spelling, of which the settings have only capitals."""
    settings, ancestors = found["settings"], {}
    threshold, dating = settings.get("threshold", 0.5), settings.get("dating")
    if summary.ages:
        dated = summary.ages.most_credible(summary.pooled)
        ancestors = {n: dated.ages[tip].ancestral for tip, n in enumerate(dated.adjacency.taxa)}
        tree = _dated_tree(summary, dated, unit, bool(settings.get("fixed_tree")))
    else:
        adjacency, keys = consensus_adjacency(summary.pooled, threshold, summary.outgroup or (0,))
        drawing = Drawing(adjacency, texts=_supports(summary, adjacency, keys), to_scale=True)
        tree = explorable_tree(drawing, "posterior %")
    commands = settings.get("commands") or ()
    # The likelihood, the tree's length, and the parameters that mix worst.
    ess = {name: row["ess"] or np.inf for name, row in found["parameters"].items()}
    traced = sorted(ess, key=lambda name: (name not in _ALWAYS_TRACED, ess[name]))[:_MOST_TRACES]
    return render(
        "mcmc.html",
        title=f"Posterior of trees: {Path(source).name}",
        found=found,
        problems=said_once(found["problems"]),
        threshold=threshold,
        runs=len(summary.runs),
        version=jaxphylo.__version__,
        tree=tree,
        model=model,
        listed=list(itertools.takewhile(lambda line: not line.startswith("clock:"), commands)),
        acceptance=_by_move(found.get("acceptance_rates", {})),
        is_dated=bool(summary.ages),
        clocks=summary.ages.clocks if summary.ages else 0,
        has_unit=bool(unit or summary.latest_date),
        ancestors=sorted(((p, n) for n, p in ancestors.items() if p >= 0.05), reverse=True),
        population=dating and population_plot(summary.draws, dating, summary.latest_date, unit),
        traces=traced and draw_charts(_traces(summary, traced), 230, 150),
        agreement=len(summary.runs) > 1 and draw_charts([_agreement(summary)], 300, 300),
    )
