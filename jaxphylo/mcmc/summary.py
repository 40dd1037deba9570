"""Summaries of sample files, ours or another program's, in memory that does not grow with them."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphylo.errors import InputError, warn
from jaxphylo.io.samples import parameter_file, pooled_chains, read_parameters
from jaxphylo.io.source import PathLike
from jaxphylo.io.trees import in_chunks, stream_trees
from jaxphylo.mcmc.diagnostics import Draws, diagnose, kept_times
from jaxphylo.trees.splits import SplitCounts, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, concatenate, on_device

MOST_TOPOLOGIES = 200_000  # beyond this many, new topologies are counted but not told apart
_MOST_SPELLED_NODES = 1 << 22


class Samples(NamedTuple):
    trees: Tree
    """Batch shape (chains, draws)."""
    parameters: dict[str, np.ndarray]
    """Each of shape (chains, draws), as `arviz.from_dict` takes a posterior."""


@dataclasses.dataclass
class Summary:
    runs: list[SplitCounts]
    pooled: SplitCounts
    topologies: Counter[int]
    examples: dict[int, tuple[np.ndarray, np.ndarray]]  # children and collapsed flags
    draws: Draws
    branch_keys: np.ndarray  # with `branch_lengths`: every branch of the draws
    branch_lengths: np.ndarray
    diagnostics: dict[str, Any]


class SampleFiles:
    """One tree file for each run. `rows` saves a pass over files whose lengths are known."""

    def __init__(
        self, paths: Sequence[PathLike], burn_in: float = 0.25, rows: Sequence[int] | None = None
    ) -> None:
        if not 0 <= burn_in < 1:
            raise InputError(f"the burn-in is a fraction from 0 up to 1, not {burn_in}")
        if not paths or "-" in paths:
            raise InputError("samples are read twice, so give files, not standard input")
        self.paths, self.burn_in = paths, burn_in
        self.taxa = next(iter(stream_trees(paths[0], None, "ignore"))).taxa
        self.rows = rows or [sum(map(len, stream_trees(p, self.taxa, "ignore"))) for p in paths]
        self.chains = [pooled_chains(path) for path in paths]
        self.times = [count // chains for count, chains in zip(self.rows, self.chains, strict=True)]
        if not min(self.times):
            raise InputError(
                f"{paths[self.times.index(0)]} does not yet hold a sample of every chain"
            )

    def choose(self, kept: np.ndarray) -> list[np.ndarray]:
        """Return each file's rows [times, chains]. A longer file is sampled evenly."""
        scaled = (kept * times // min(self.times) for times in self.times)
        return [t[:, None] * c + np.arange(c) for t, c in zip(scaled, self.chains, strict=True)]

    def chunks(self, run: int) -> Iterator[tuple[np.ndarray, Tree]]:
        """Yield trees with their row numbers."""
        start, size = 0, max((1 << 18) // len(self.taxa), 1)
        for chunk in in_chunks(stream_trees(self.paths[run], self.taxa), size):
            chunk = chunk[: max(self.rows[run] - start, 0)]  # a live run's file may have grown
            yield start + np.arange(len(chunk)), chunk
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
        twins = [parameter_file(path) for path in self.paths]
        tables = [
            read_parameters(p, rows.ravel().tolist())
            for p, rows in zip(twins, chosen, strict=True)
            if p
        ]
        if not tables:
            return None
        # A live run may have written a few more of one file's rows than of the other's.
        if len(tables) < len(twins) or any(
            columns != tables[0][0] or len(values) < rows.size or count > 1.1 * expected + 128
            for (columns, values, count), rows, expected in zip(
                tables, chosen, self.rows, strict=False
            )
        ):
            warn("the parameter files do not match the tree files row for row, and are left out")
            return None
        return tables[0][0], self.by_chain([values for _, values, _ in tables])

    def draws(self, chosen: list[np.ndarray], trees: Tree, keys: np.ndarray) -> Draws:
        lengths = np.asarray(trees.lengths).sum(axis=-1, keepdims=True)
        columns, values = self.parameters(chosen) or (["TL"], lengths)
        known = np.isfinite(values).all(axis=(0, 1))
        runs = np.repeat(np.arange(len(self.paths)), self.chains)
        names = [name for name, keep in zip(columns, known, strict=True) if keep]
        return Draws(keys[..., len(self.taxa) :], values[..., known], names, runs)

    def select(self, chosen: list[np.ndarray]) -> Tree:
        return self.by_chain(
            [
                concatenate([chunk[np.isin(rows, chosen[run])] for rows, chunk in self.chunks(run)])
                for run in range(len(self.paths))
            ]
        )


def read_samples(paths: Sequence[PathLike], *, burn_in: float = 0.25) -> Samples:
    """Read tree files of jaxphylo, MrBayes or BEAST, with the .p or .log files beside them.

    Chains that a run pools come apart again. Longer files are thinned to the shortest's length.
    """
    files = SampleFiles([paths] if isinstance(paths, str) else list(paths), burn_in)
    chosen = files.choose(np.arange(int(min(files.times) * burn_in), min(files.times)))
    columns, values = files.parameters(chosen) or ([], np.zeros((0, 0, 0)))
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
            parts.append(chunk[np.isin(rows, chosen[run])])
            if not len(chunk := chunk[rows >= int(count * files.burn_in)]):
                continue
            for i, key in enumerate(topology_keys(runs[run].add(chunk)[:, len(taxa) :]).tolist()):
                if key in topologies or len(topologies) < MOST_TOPOLOGIES:
                    topologies[key] += 1
                if key not in examples and len(examples) * len(taxa) < _MOST_SPELLED_NODES:
                    examples[key] = np.array(chunk.children[i]), np.array(chunk.collapsed[i])
        pooled.merge(runs[run])
        picked.append(concatenate(parts))
    trees, keys = files.by_chain(picked), files.by_chain([split_keys(part) for part in picked])
    draws = files.draws(chosen, trees, keys)
    return Summary(
        runs,
        pooled,
        topologies,
        examples,
        draws,
        keys.ravel(),
        trees.lengths.ravel(),
        diagnose(draws),
    )
