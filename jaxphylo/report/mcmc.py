"""The page for a Bayesian run."""

from pathlib import Path

import numpy as np

import jaxphylo
from jaxphylo.dating.settling import spell_dating
from jaxphylo.report.charts import Chart, Series, draw_charts
from jaxphylo.report.drawing import Panel, Times, explorable_tree
from jaxphylo.report.page import COLOURS, render
from jaxphylo.report.population import population_plot
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.advice import said_once
from jaxphylo.summaries.summary import Summary
from jaxphylo.summaries.summary_files import run_frequencies
from jaxphylo.trees.consensus import consensus_adjacency

_MOST_TRACES, _MOST_POINTS, _MOST_SPLITS = 4, 300, 600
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
            title=name,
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


def mcmc_page(source: str, summary: Summary, found: Json) -> str:
    pooled = summary.pooled
    threshold = found["settings"].get("threshold", 0.5)
    times, ancestors, dating = None, {}, found["settings"].get("dating")
    if summary.ages:
        adjacency, keys, ages, root_age = summary.ages.most_credible(pooled)
        times = Times(root_age, {node: (age.low, age.high) for node, age in ages.items()})
        ancestors = {name: ages[tip].ancestral for tip, name in enumerate(adjacency.taxa)}
    else:
        adjacency, keys = consensus_adjacency(pooled, threshold, summary.outgroup or (0,))
    support = {
        n: f"{100 * pooled.counts[key] / pooled.trees:.0f}"
        for n, key in keys.items()
        if n in adjacency.children and n != adjacency.root
    }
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
        tree=explorable_tree(adjacency, Panel(texts=support), 620, "posterior %", True, times),
        listed=found["settings"].get("commands") or (dating and spell_dating(dating)),
        is_dated=bool(times),
        ancestors=sorted(((p, n) for n, p in ancestors.items() if p >= 0.05), reverse=True),
        population=dating and population_plot(summary.draws, dating, found.get("latest_date")),
        traces=traced and draw_charts(_traces(summary, traced), 165, 140),
        agreement=len(summary.runs) > 1 and draw_charts([_agreement(summary)], 300, 300),
    )
