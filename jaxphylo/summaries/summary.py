"""Summaries of sample files, ours or another program's, in memory that does not grow with them."""

import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.io.source import PathLike
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.advice import advise, find_blame
from jaxphylo.summaries.ages import Ages
from jaxphylo.summaries.diagnostics import (
    Draws,
    diagnose,
    kept_times,
    limits_for,
    share_of,
    shortest_interval,
    split_agreement,
    usual_figures,
)
from jaxphylo.summaries.sample_files import SampleFiles
from jaxphylo.trees.splits import SplitCounts, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, concatenate, on_device

MOST_TOPOLOGIES = 200_000  # beyond this many, new topologies are counted but not told apart
_MOST_SPELLED_NODES = 1 << 22


@shown_in_notebooks
class Samples(NamedTuple):
    """The trees and parameters of some runs, after burn-in."""

    trees: Tree
    """Batch shape (chains, draws)."""
    parameters: dict[str, np.ndarray]
    """Each of shape (chains, draws), as `arviz.from_dict` takes a posterior."""


@dataclasses.dataclass
class Summary:
    """Split frequencies, topologies and diagnostics, from which the summary files are written."""

    runs: list[SplitCounts]
    pooled: SplitCounts
    trees: int
    topologies: Counter[int]
    examples: dict[int, tuple[np.ndarray, np.ndarray]]  # children and collapsed flags
    draws: Draws
    branch_keys: np.ndarray  # with `branch_lengths`: every branch of the draws
    branch_lengths: np.ndarray
    diagnostics: Json
    ages: Ages | None  # of rooted trees
    outgroup: Sequence[int] = ()  # on which the consensus hangs
    age_ranges: Mapping[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)  # of tips
    latest_date: float | None = None  # the calendar date of age 0

    @functools.cached_property
    def _by_branch(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.branch_keys)
        return self.branch_keys[order], self.branch_lengths[order]

    def length_of(self, key: int) -> tuple[float, float, float] | None:
        """Return the median and the 95% HPD interval of a branch's length, if the draws have it."""
        keys, lengths = self._by_branch
        own = lengths[slice(*(np.searchsorted(keys, np.uint64(key), s) for s in ("left", "right")))]
        return (float(np.median(own)), *shortest_interval(own)) if len(own) else None


def read_samples(paths: Sequence[PathLike], *, burn_in: float | None = None) -> Samples:
    """Read tree files of jaxphylo, MrBayes, BEAST or RevBayes, with the .p or .log beside each.

    Trees and numbers are paired by state. `burn_in` defaults to 0.25. Weighted trees have none, and
    their weights are the parameter "weight".

    Chains that a run pools come apart again. Longer files are thinned to the shortest's length.

    >>> _ = jp.run_mcmc(
    ...     jp.read_matrix("dna.fasta"), jp.model("K80"), out="short", generations=4000, seed=1)
    >>> samples = jp.read_samples(["short.run1.t", "short.run2.t"])
    >>> samples.trees.shape == samples.parameters["kappa"].shape
    True
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = SampleFiles(paths, burn_in, rooted=False)
    chosen = files.choose(np.arange(share_of(min(files.times), files.burn_in), min(files.times)))
    columns, values = files.parameters(chosen) or ([], np.zeros((0, 0, 0)))
    if files.weights:
        weights = [w[rows.ravel(), None] for w, rows in zip(files.weights, chosen, strict=True)]
        columns, values = ["weight"], files.by_chain(weights)
    return Samples(
        on_device(files.select(chosen)), dict(zip(columns, np.moveaxis(values, -1, 0), strict=True))
    )


def summary_of(
    files: SampleFiles, seconds: float | None = None, split_error: float | None = None
) -> Summary:
    """Split frequencies use every tree after burn-in; the rest uses an even subsample.

    `seconds` is how long the whole run took, from which the advice says how long more will.
    """
    taxa, pooled = files.taxa, SplitCounts(files.taxa)
    chosen = files.choose(kept_times(min(files.times), sum(files.chains), files.burn_in))
    runs, picked, examples = [], [], dict[int, tuple[np.ndarray, np.ndarray]]()
    topologies: Counter[int] = Counter()
    for run, count in enumerate(files.rows):
        runs.append(SplitCounts(taxa, sides=pooled.sides))
        parts = []
        for rows, chunk in files.chunks(run):
            parts.append(chunk[files.is_chosen(run, rows, chosen)])
            if not len(chunk := chunk[rows >= share_of(count, files.burn_in)]):
                continue
            weights = files.weights[run][rows] if files.weights else np.ones(len(chunk), int)
            splits = runs[run].add(chunk, weights)[:, len(taxa) :]
            for i, key in enumerate(topology_keys(splits).tolist()):
                if key in topologies or len(topologies) < MOST_TOPOLOGIES:
                    topologies[key] += weights[i].item()
                if key not in examples and len(examples) * len(taxa) < _MOST_SPELLED_NODES:
                    examples[key] = np.array(chunk.children[i]), np.array(chunk.collapsed[i])
        pooled.merge(runs[run])
        picked.append(concatenate(parts))
    trees, keys = files.by_chain(picked), files.by_chain([split_keys(part) for part in picked])
    draws = files.draws(chosen, trees, keys)
    figures = diagnose(draws, limits_for(split_error))
    figures["usual"] = usual_figures(draws, split_agreement(draws)) if not files.weights else {}
    if figures["problems"] and not files.weights:
        blame = find_blame(draws, pooled, figures)
        figures |= {"blame": blame, "advice": advise(blame, len(runs), seconds)}
    if files.weights:
        problem = "these trees have weights, so they are no chain whose convergence can be judged"
        figures = {
            "converged": False,
            "problems": [problem],
            "topology_ess": None,
            "parameters": {},
        }
    lengths = trees.lengths.ravel()[: 0 if files.weights else None]
    count = sum(count - share_of(count, files.burn_in) for count in files.rows)
    ages = None
    if files.rooted:
        ages = Ages(trees, keys, draws, files.lost_stems(chosen, trees), files.relaxed(chosen))
    return Summary(
        runs,
        pooled,
        count,
        topologies,
        examples,
        draws,
        keys.ravel()[: len(lengths)],
        lengths,
        figures,
        ages,
    )
