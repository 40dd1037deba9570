"""Reading the sample files of some runs side by side, in memory that does not grow with them."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxphylo.io import relaxed_clocks
from jaxphylo.io.samples import (
    holds_time_trees,
    is_trace,
    parameter_file,
    pooled_chains,
    read_parameters,
    read_replicates,
    read_states,
)
from jaxphylo.io.source import PathLike
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.io.trees import in_chunks, stream_trees
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.types import PyTree
from jaxphylo.summaries.diagnostics import Draws
from jaxphylo.trees.adjacency import without_taxa
from jaxphylo.trees.rooted import ROOT_TIP, node_depths, with_root_tip
from jaxphylo.trees.tree import Tree, concatenate, flatten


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
    `rooted`, as our time trees are by default, get a tip at the root. A file that joins several
    runs stands in `paths` once for each. The taxa of `without` are pruned from the trees.
    """

    def __init__(
        self,
        paths: Sequence[PathLike],
        burn_in: float | None = None,
        rows: Sequence[int] | None = None,
        rooted: bool | None = None,
        without: Collection[str] = (),
    ) -> None:
        if not 0 <= (burn_in or 0) < 1:
            raise InputError(f"the burn-in is a fraction from 0 up to 1, not {burn_in}")
        if not paths or "-" in paths:
            raise InputError(
                "samples must be read twice, so give them as files, and not on standard input"
            )
        self.paths, self.weights, self.rates = list(paths), list[np.ndarray](), list[np.ndarray]()
        first = next(iter(stream_trees(paths[0], None, "ignore", are_samples=True)))
        self.rooted = holds_time_trees(paths[0]) if rooted is None else rooted
        if self.rooted and first.collapsed[0, -1:].any():
            raise InputError(f"{paths[0]} holds unrooted trees")
        self.names, self.without = first.taxa, without
        self.taxa = (ROOT_TIP,) * self.rooted + tuple(n for n in first.taxa if n not in without)
        self.chains = [pooled_chains(path) for path in paths]
        self.logs = [log for path in paths if (log := parameter_file(path))]
        # For each file, the rows whose numbers are known, and where those stand in its log.
        self.pairs = [(np.arange(count),) * 2 for count in rows or ()]
        self.members = [np.arange(count) for count in rows or ()]  # each run's trees in its file
        if not rows:
            self._survey()
        self.rows = list(map(len, self.members))
        if self.weights and burn_in:
            raise InputError(f"{paths[0]} holds weighted trees, not a chain; give no burn-in")
        self.burn_in = 0.25 * (not self.weights) if burn_in is None else burn_in
        self.times = [
            len(p[0]) // chains for p, chains in zip(self.pairs, self.chains, strict=True)
        ]
        if not min(self.times):
            raise InputError(
                f"{self.paths[self.times.index(0)]} does not yet hold a sample of every chain"
            )

    def _stream(self, path: PathLike, lengths: str, headings: bool = False) -> TreeStream:
        return stream_trees(path, self.names, lengths, headings=headings, are_samples=True)

    def _survey(self) -> None:
        streams = [self._stream(path, "ignore", headings=True) for path in self.paths]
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
        self._part_runs(streams)

    def _runs_within(self, file: int, stream: TreeStream) -> list[np.ndarray]:
        """Return the rows of each run: by RevBayes' column, or where the states start again."""
        states, labels = np.array(stream.states), None
        if self.logs and len(self.pairs[file][0]) == len(states):
            labels = read_replicates(self.logs[file])
            labels = None if labels is None else labels[self.pairs[file][1]]
        if labels is None and is_trace(self.paths[file]):
            labels = read_replicates(Path(self.paths[file]))
        if labels is None or len(labels) != len(states):
            labels = np.cumsum(states == states[0])
        runs = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]
        return runs if min(map(len, runs)) > 1 and not self.weights else [np.arange(len(states))]

    def _part_runs(self, streams: list[TreeStream]) -> None:
        runs = [
            (i, own) for i, stream in enumerate(streams) for own in self._runs_within(i, stream)
        ]
        for file, count in Counter(file for file, _ in runs).items():
            if count > 1:
                warn(f"{self.paths[file]} joins {count} runs; each has its own burn-in")
        pairs, self.pairs = self.pairs, []
        for file, rows in runs:
            is_own = np.isin(pairs[file][0], rows)
            self.pairs.append(
                (np.searchsorted(rows, pairs[file][0][is_own]), pairs[file][1][is_own])
            )
        self.members = [rows for _, rows in runs]
        self.rates = [np.array(streams[file].rates)[rows] for file, rows in runs]
        self.paths = [self.paths[file] for file, _ in runs]
        self.chains = [self.chains[file] for file, _ in runs]
        self.logs = self.logs and [self.logs[file] for file, _ in runs]

    def choose(self, kept: np.ndarray) -> list[np.ndarray]:
        """Return places [times, chains] among each file's pairs; a longer file's evenly."""
        scaled = (kept * times // min(self.times) for times in self.times)
        return [t[:, None] * c + np.arange(c) for t, c in zip(scaled, self.chains, strict=True)]

    def is_chosen(self, run: int, rows: np.ndarray, chosen: list[np.ndarray]) -> np.ndarray:
        return np.isin(rows, self.pairs[run][0][chosen[run]])

    def chunks(
        self, run: int, stream: TreeStream | None = None
    ) -> Iterator[tuple[np.ndarray, Tree]]:
        """Yield trees with their row numbers, from the run's file or a `stream` in its place."""
        start, size, members = 0, max((1 << 18) // len(self.taxa), 1), self.members[run]
        for chunk in in_chunks(stream or self._stream(self.paths[run], "signed"), size):
            # A live run's file may have grown, and a joined one holds other runs too.
            rows = np.arange(*np.searchsorted(members, [start, start + len(chunk)]))
            chunk, start = chunk[members[rows] - start], start + len(chunk)
            if len(rows):
                chunk = without_taxa(chunk, self.without) if self.without else chunk
                yield rows, with_root_tip(chunk) if self.rooted else chunk

    def by_chain(self, per_run: Sequence[PyTree]) -> PyTree:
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
        return self._with_scale(draws, chosen, trees).with_root_age() if self.rooted else draws

    def _with_scale(self, draws: Draws, chosen: list[np.ndarray], trees: Tree) -> Draws:
        """Without a log, MrBayes' clock trees still give their own rates, and so their ages."""
        is_known = [np.isfinite(rates).all() for rates in self.rates]
        if not any(is_known) or all(draws.column(n) is not None for n in ("TH", "clockrate")):
            return draws
        if not all(is_known):
            raise InputError("only some of the trees have a [&clockrate], so their units differ")
        pairs = zip(self.rates, self.pairs, chosen, strict=True)
        rates = self.by_chain([own[rows[places].ravel()] for own, (rows, _), places in pairs])
        heights = node_depths(flatten(trees)).max(axis=1).reshape(rates.shape)
        added = {
            n: x for n, x in (("TH", heights), ("clockrate", rates)) if draws.column(n) is None
        }
        values = np.concatenate([draws.values, np.stack(list(added.values()), -1)], axis=-1)
        return dataclasses.replace(draws, values=values, columns=[*draws.columns, *added])

    def lost_stems(self, chosen: list[np.ndarray], trees: Tree) -> np.ndarray | float:
        """Return by how much pruning has lowered the root of each of the chosen `trees`."""
        if not self.without:
            return 0.0
        whole = copy.copy(self)
        whole.without, tip = (), self.names.index(self.taxa[1]) + 1
        return (
            node_depths(flatten(whole.select(chosen)))[:, tip] - node_depths(flatten(trees))[:, 1]
        )

    def select(self, chosen: list[np.ndarray], clock: bytes | None = None) -> Tree:
        """Return trees [chains, times]. With a `clock`, its expected changes are their lengths."""

        def of_run(run: int, path: PathLike) -> Tree:
            stream = None
            if clock:
                rows = set(self.members[run][self.pairs[run][0][chosen[run]]].ravel().tolist())
                blocks = relaxed_clocks.with_relaxed_lengths(path, clock, rows)
                stream = TreeStream(blocks, str(path), self.names, "signed", are_samples=True)
            chunks = self.chunks(run, stream)
            return concatenate([own[self.is_chosen(run, rows, chosen)] for rows, own in chunks])

        return self.by_chain([of_run(run, path) for run, path in enumerate(self.paths)])

    def relaxed(self, chosen: list[np.ndarray]) -> list[Tree]:
        """Return the chosen trees with the lengths of each relaxed clock, or 0 where unknown."""
        return [self.select(chosen, clock) for clock in self.relaxed_clocks()]

    def relaxed_clocks(self) -> list[bytes]:
        return relaxed_clocks.clocks_in(self.paths[0], int(self.members[0][-1]))
