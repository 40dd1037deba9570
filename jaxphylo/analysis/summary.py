"""Summaries of sample files, ours or another program's, in memory that does not grow with them."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphylo.analysis.advice import advise, find_blame
from jaxphylo.analysis.ages import Ages
from jaxphylo.analysis.diagnostics import Draws, diagnose, kept_times, share_of
from jaxphylo.io.samples import (
    holds_time_trees,
    parameter_file,
    pooled_chains,
    read_parameters,
    read_states,
)
from jaxphylo.io.source import PathLike
from jaxphylo.io.trees import in_chunks, stream_trees
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.rooted import ROOT_TIP, with_root_tip
from jaxphylo.trees.splits import SplitCounts, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, concatenate, on_device

MOST_TOPOLOGIES = 200_000  # beyond this many, new topologies are counted but not told apart
_MOST_SPELLED_NODES = 1 << 22


@shown_in_notebooks
class Samples(NamedTuple):
    trees: Tree
    """Batch shape (chains, draws)."""
    parameters: dict[str, np.ndarray]
    """Each of shape (chains, draws), as `arviz.from_dict` takes a posterior."""


@dataclasses.dataclass
class Summary:
    runs: list[SplitCounts]
    pooled: SplitCounts
    trees: int
    topologies: Counter[int]
    examples: dict[int, tuple[np.ndarray, np.ndarray]]  # children and collapsed flags
    draws: Draws
    branch_keys: np.ndarray  # with `branch_lengths`: every branch of the draws
    branch_lengths: np.ndarray
    diagnostics: dict[str, Any]
    ages: Ages | None  # of rooted trees


def _paired(states: np.ndarray, logged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a tree file and of its log that were written at the same states."""
    if (states < 0).any():  # the trees do not say
        rows = np.arange(len(states) * (len(states) == len(logged)))
        return rows, rows
    if np.array_equal(states[: len(logged)], logged[: len(states)]):
        rows = np.arange(min(len(states), len(logged)))
        return rows, rows
    if (np.diff(states) <= 0).any() or (np.diff(logged) <= 0).any():
        return np.arange(0), np.arange(0)
    return np.intersect1d(states, logged, return_indices=True)[1:]


class SampleFiles:
    """One tree file for each run. `rows` saves a pass over our own files, whose lengths are known.

    `burn_in` defaults to a quarter; weighted trees are no chain, so they have none. Trees that are
    `rooted`, as our time trees are by default, get a tip at the root.
    """

    def __init__(
        self,
        paths: Sequence[PathLike],
        burn_in: float | None = None,
        rows: Sequence[int] | None = None,
        rooted: bool | None = None,
    ) -> None:
        if not 0 <= (burn_in or 0) < 1:
            raise InputError(f"the burn-in is a fraction from 0 up to 1, not {burn_in}")
        if not paths or "-" in paths:
            raise InputError("samples are read twice, so give files, not standard input")
        self.paths, self.weights = paths, list[np.ndarray]()
        first = next(iter(stream_trees(paths[0], None, "ignore")))
        self.rooted = holds_time_trees(paths[0]) if rooted is None else rooted
        if self.rooted and first.collapsed[0, -1:].any():
            raise InputError(f"{paths[0]} holds unrooted trees")
        self.names, self.taxa = first.taxa, (ROOT_TIP,) * self.rooted + first.taxa
        self.chains = [pooled_chains(path) for path in paths]
        self.logs = [log for path in paths if (log := parameter_file(path))]
        # For each file, the rows whose numbers are known, and where those stand in its log.
        self.pairs = [(np.arange(count),) * 2 for count in rows or ()]
        self.rows = list(rows or self._survey())
        if self.weights and burn_in:
            raise InputError(f"{paths[0]} holds weighted trees, not a chain; give no burn-in")
        self.burn_in = 0.25 * (not self.weights) if burn_in is None else burn_in
        self.times = [
            len(p[0]) // chains for p, chains in zip(self.pairs, self.chains, strict=True)
        ]
        if not min(self.times):
            raise InputError(
                f"{paths[self.times.index(0)]} does not yet hold a sample of every chain"
            )

    def _survey(self) -> list[int]:
        streams = [stream_trees(path, self.names, "ignore", headings=True) for path in self.paths]
        counts = [sum(map(len, stream)) for stream in streams]
        if any(len(set(stream.weights)) > 1 for stream in streams):
            self.weights, self.logs = [np.array(stream.weights) for stream in streams], []
        if 0 < len(self.logs) < len(streams):
            warn("only some of the tree files have a parameter file, so those are left out")
            self.logs = []
        for stream, log in zip(streams, self.logs, strict=False):
            self.pairs.append(_paired(np.array(stream.states), read_states(log)))
            if (shared := len(self.pairs[-1][0])) < min(2, stream.count):
                warn(
                    f"{log} cannot be paired with {stream.source} by state, so numbers are left out"
                )
                self.logs = []
                break
            if shared < 0.95 * stream.count:
                warn(
                    f"{log} has rows for {shared} of the {stream.count} trees of {stream.source}; "
                    "the parameters and diagnostics use those"
                )
        if not self.logs:
            self.pairs = [(np.arange(count),) * 2 for count in counts]
        return counts

    def choose(self, kept: np.ndarray) -> list[np.ndarray]:
        """Return places [times, chains] among each file's pairs; a longer file's evenly."""
        scaled = (kept * times // min(self.times) for times in self.times)
        return [t[:, None] * c + np.arange(c) for t, c in zip(scaled, self.chains, strict=True)]

    def is_chosen(self, run: int, rows: np.ndarray, chosen: list[np.ndarray]) -> np.ndarray:
        return np.isin(rows, self.pairs[run][0][chosen[run]])

    def chunks(self, run: int) -> Iterator[tuple[np.ndarray, Tree]]:
        """Yield trees with their row numbers."""
        start, size = 0, max((1 << 18) // len(self.taxa), 1)
        for chunk in in_chunks(stream_trees(self.paths[run], self.names, "signed"), size):
            chunk = chunk[: max(self.rows[run] - start, 0)]  # a live run's file may have grown
            yield start + np.arange(len(chunk)), with_root_tip(chunk) if self.rooted else chunk
            start += len(chunk)

    def by_chain(self, per_run: Sequence[Any]) -> Any:
        """From each run's chosen rows to [chains, times, ...]."""

        def merge(*leaves: np.ndarray) -> np.ndarray:
            pairs = zip(leaves, self.chains, strict=True)
            return np.concatenate(
                [x.reshape(len(x) // c, c, *x.shape[1:]).swapaxes(0, 1) for x, c in pairs]
            )

        return jax.tree.map(merge, *per_run)

    def parameters(self, chosen: list[np.ndarray]) -> tuple[list[str], np.ndarray] | None:
        tables = [
            read_parameters(log, rows[places].ravel().tolist())
            for log, (_, rows), places in zip(self.logs, self.pairs, chosen, strict=False)
        ]
        if not tables:
            return None
        if any(columns != tables[0][0] for columns, _ in tables):
            warn("the parameter files have different columns, and are left out")
            return None
        return tables[0][0], self.by_chain([values for _, values in tables])

    def draws(self, chosen: list[np.ndarray], trees: Tree, keys: np.ndarray) -> Draws:
        lengths = np.asarray(trees.lengths).sum(axis=-1, keepdims=True)
        columns, values = self.parameters(chosen) or (["TL"], lengths)
        known = np.isfinite(values).all(axis=(0, 1))
        runs = np.repeat(np.arange(len(self.paths)), self.chains)
        names = [name for name, keep in zip(columns, known, strict=True) if keep]
        draws = Draws(keys[..., len(self.taxa) :], values[..., known], names, runs)
        return draws.with_root_age() if self.rooted else draws

    def select(self, chosen: list[np.ndarray]) -> Tree:
        return self.by_chain(
            [
                concatenate(
                    [chunk[self.is_chosen(run, rows, chosen)] for rows, chunk in self.chunks(run)]
                )
                for run in range(len(self.paths))
            ]
        )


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


def summarize(files: SampleFiles) -> Summary:
    """Split frequencies use every tree after burn-in; the rest uses an even subsample."""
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
    figures = diagnose(draws)
    if figures["problems"] and not files.weights:
        blame = find_blame(draws, pooled, figures)
        figures |= {"blame": blame, "advice": advise(blame, len(runs))}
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
        Ages(trees, keys, draws) if files.rooted else None,
    )
