"""The KH, SH and AU tests, and expected likelihood weights, for any number of trees.

Site log-likelihoods wait in a temporary file, so memory holds only a few numbers for each tree.
"""

import functools
import itertools
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr, ndtri

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data, Matrix, in_taxon_order, matrix_of
from jaxphylo.io.trees import in_chunks
from jaxphylo.kernels import Backend
from jaxphylo.likelihood.fit import starting_lengths
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.ml.climbing import Climber
from jaxphylo.ml.resampling import Patterns, logs_at, product
from jaxphylo.models.model import AnyModel
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.problem import Problem
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import defaults, devices
from jaxphylo.runtime.control import Reporter, check_positive, choose_seed, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.splits import split_keys, topology_keys
from jaxphylo.trees.tree import Tree, flatten, on_host

SCALES = np.arange(5, 15) / 10
_CHUNK_TREES, _BLOCK_REPLICATES, _MOST_CELLS = 512, 2500, 1 << 23
_TOLERANCE, _MOST_PASSES = 2e-4, 100
# Trees are tied if their totals, and the spread of their sites' differences, are this small: as
# when the branches in which they differ have length 0. Fitting leaves errors below these.
_TIED_TOTAL, _TIED_SPREAD = 0.02, 0.2
_HOPELESS = 7  # standard deviations behind the best tree, from where none of the replicates is won


@shown_in_notebooks
class TreeTests(NamedTuple):
    """Each array has an entry for every tree. A small p-value rejects that tree."""

    log_likelihood: np.ndarray
    bootstrap: np.ndarray
    """The share of replicates that the tree wins. Trees of equal likelihood share their wins."""
    kh: np.ndarray
    sh: np.ndarray
    au: np.ndarray
    elw: np.ndarray
    """Its expected likelihood weight."""
    first_copy: np.ndarray
    """The index of the first tree with its topology, whose results it repeats."""
    model: AnyModel
    """As it was fitted on the first tree."""
    seed: int


def _fitted_logs(
    backend: Backend, trees: Tree, target: Target, model: StackedModel, places: Array
) -> Array:
    climber = Climber(backend, target, model)

    def fit(tree: Tree) -> Tree:
        lengths = jnp.where(
            jnp.pad(tree.collapsed[:-1], (len(tree.taxa), 0)), 0, starting_lengths(tree)
        )
        chain = climber.chain(half_edges_of(tree.with_lengths(lengths)))
        fitted = climber.fit_lengths(chain, _TOLERANCE, _MOST_PASSES)
        return kernels.tree_of_half_edges(backend, fitted.edges, tree.taxa)

    fitted = kernels.map_in_groups(fit, trees, 1 if jax.default_backend() == "cpu" else len(trees))
    return logs_at(fitted, target.observed, model, places)


class Spool:
    """Rows of site logs, less the first tree's, so that float32 holds them closely."""

    def __init__(self, file: IO[bytes], patterns: int) -> None:
        self.file, self.patterns, self.count = file, patterns, 0
        self.chunk = max(min(_CHUNK_TREES, _MOST_CELLS // patterns), 1)

    def append(self, rows: np.ndarray) -> None:
        self.file.write(rows.astype(np.float32).tobytes())
        self.count += len(rows)

    def replace(self, number: int, row: np.ndarray) -> None:
        self.file.seek(4 * number * self.patterns)
        self.file.write(row.tobytes())

    def read(self, first: int, count: int = 1) -> np.ndarray:
        self.file.seek(4 * first * self.patterns)
        return np.frombuffer(self.file.read(4 * count * self.patterns), np.float32).reshape(
            -1, self.patterns
        )

    def chunks(self, kept: np.ndarray, less: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield numbers and rows of the flagged trees, padded with number -1 to one size."""
        numbers, size = np.flatnonzero(kept), min(self.chunk, self.count)
        for first in range(0, len(numbers), size):
            own = np.pad(
                chosen := numbers[first : first + size], (0, size - len(chosen)), constant_values=-1
            )
            runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
            rows = np.concatenate([self.read(run[0], len(run)) for run in runs]) - less
            yield own, np.pad(rows, ((0, size - len(rows)), (0, 0)))


@jax.jit
def _lead(state: tuple, numbers: Array, logs: Array, counts: Array) -> tuple:
    """Keep each replicate's best total and its tree."""
    totals = jnp.where(numbers[:, None] >= 0, product(logs, counts), -jnp.inf)
    best = totals.max(axis=0)
    return jnp.maximum(best, state[0]), jnp.where(
        best > state[0], numbers[totals.argmax(axis=0)], state[1]
    )


@jax.jit
def _extremes(state: tuple, numbers: Array, logs: Array, lags: Array, counts: Array) -> tuple:
    """Keep each replicate's largest centred total, and the log of its summed likelihoods."""
    totals = jnp.where(numbers[:, None] >= 0, product(logs, counts), -jnp.inf)
    return jnp.maximum(state[0], (totals + lags[:, None]).max(axis=0)), jnp.logaddexp(
        state[1], jax.nn.logsumexp(totals, axis=0)
    )


@jax.jit
def _tally(extremes: tuple, logs: Array, lags: Array, counts: Array) -> Array:
    """Totals are relative to the best tree's, and their expectation is minus the lag."""
    totals, lags = product(logs, counts), lags[:, None]
    kh, sh = -(totals + lags) >= lags, extremes[0][None] - (totals + lags) >= lags
    return jnp.stack(
        [kh.sum(axis=1), sh.sum(axis=1), jnp.exp(totals - extremes[1][None]).sum(axis=1)]
    )


def approximately_unbiased(shares: np.ndarray) -> np.ndarray:
    """Shimodaira (2002), by weighted least squares, from each tree's wins [scales, trees]."""
    usable = (shares > 0) & (shares < 1)
    safe = np.where(usable, shares, 0.5)
    z, design = -ndtri(safe), np.stack([SCALES**0.5, SCALES**-0.5], axis=1)
    weights = usable * np.exp(-(z**2)) / (safe * (1 - safe))
    enough = usable.sum(axis=0) >= 2
    normal = np.einsum("st,si,sj->tij", weights[:, enough], design, design)
    d, c = np.linalg.solve(normal, ((weights * z)[:, enough].T @ design)[..., None])[..., 0].T
    found = 1.0 * (shares.mean(axis=0) > 0.5)
    found[enough] = ndtr(c - d)
    return found


def join_ties(spool: Spool, totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the best tree of each one's tie, whose site logs it takes in the spool.

    Rounding would otherwise give all of a tie's wins to one tree, and reject the others.
    """
    order = np.argsort(-totals, kind="stable")
    leaders, near = np.arange(len(totals)), list[tuple[int, np.ndarray]]()
    is_close = -np.diff(totals[order]) <= _TIED_TOTAL
    for tree in order[np.append(is_close, False) | np.append(False, is_close)].tolist():
        near = [pair for pair in near if totals[pair[0]] - totals[tree] <= _TIED_TOTAL]
        own = spool.read(tree)[0]
        ties = (pair for pair in near if (own - pair[1]) ** 2 @ weights <= _TIED_SPREAD**2)
        if tie := next(ties, None):
            leaders[tree] = tie[0]
            spool.replace(tree, tie[1])
        else:
            near.append((tree, own))
    return leaders


def resample(
    spool: Spool,
    patterns: Patterns,
    totals: np.ndarray,
    replicates: int,
    seed: int,
    report: Reporter,
) -> list[np.ndarray]:
    """Return the bootstrap, KH, SH, AU and ELW of the distinct trees."""
    tied_to = join_ties(spool, totals, patterns.weights)
    totals = totals[tied_to]
    order, everyone = np.argsort(-totals, kind="stable"), np.ones(len(totals), bool)
    lags, best, weights = totals[order[0]] - totals, spool.read(order[0]), patterns.weights
    spreads = np.zeros(len(totals) + 1)
    for numbers, rows in spool.chunks(everyone, best):
        spreads[numbers] = np.sqrt(
            (rows - (rows @ weights / weights.sum())[:, None]) ** 2 @ weights
        )
    contenders = lags <= _HOPELESS * spreads[:-1] / SCALES[0] ** 0.5
    contenders &= tied_to == np.arange(len(totals))
    wins, tallies = np.zeros((len(SCALES), len(totals))), np.zeros((3, len(totals) + 1))
    size = min(replicates, _BLOCK_REPLICATES, max(_MOST_CELLS // len(weights), 1))
    runner_up, beaten = spool.read(order[min(1, len(order) - 1)]) - best, 0
    for first in range(0, replicates, size):
        report(first, replicates, "resampling")
        count, random = min(size, replicates - first), np.random.default_rng([seed, first])
        for row, scale in enumerate(SCALES):
            counts = jnp.asarray(patterns.draw(random, count, scale))
            lowest = np.full(count, -np.inf, np.float32)
            leaders: tuple = (lowest, np.zeros(count, int))
            for numbers, rows in spool.chunks(contenders, best):
                leaders = jax.device_get(_lead(leaders, numbers, rows, counts))
            wins[row] += np.bincount(leaders[1], minlength=len(totals))
            if scale != 1:
                continue
            extremes: tuple = (lowest, lowest)
            for numbers, rows in spool.chunks(everyone, best):
                extremes = jax.device_get(
                    _extremes(extremes, numbers, rows, np.float32(lags[numbers]), counts)
                )
            for numbers, rows in spool.chunks(everyone, best):
                tallies[:, numbers] += _tally(extremes, rows, np.float32(lags[numbers]), counts)
            beaten += np.sum(runner_up @ np.asarray(counts) + 2 * lags[order[:2]].max() >= 0)
    kh, sh, elw = tallies[:, :-1] / replicates
    kh[order[0]] = beaten / replicates  # the best tree is held against the next
    return [
        wins[SCALES.tolist().index(1), tied_to] / replicates / np.bincount(tied_to)[tied_to],
        kh,
        sh,
        approximately_unbiased(wins / replicates)[tied_to],
        elw,
    ]


def run_tests(
    batches: Iterable[Tree],
    data: Matrix,
    model: AnyModel,
    replicates: int,
    seed: int,
    report: Reporter,
) -> TreeTests:
    """Do the work of `tree_tests` on trees that come in batches, and report its progress."""
    check_positive(replicates=replicates)
    batches = iter(batches)
    if (head := next(batches, None)) is None or len(head.taxa) < 4:
        raise InputError("a test needs trees, of at least four taxa")
    data = in_taxon_order(data, head.taxa)
    model = OneFit(data, model, head.taxa)(head[0]).model
    with jax.enable_x64(), tempfile.TemporaryFile() as file:
        problem = Problem(data, model)
        patterns = Patterns.of(problem.target.observed)
        spool, program = (
            Spool(file, len(patterns.places)),
            devices.Spread(functools.partial(kernels.run, _fitted_logs), is_glue=True),
        )
        places: dict[int, int] = {}  # by topology, its row in the spool
        rows, totals, first, size = list[int](), list[float](), None, 0
        for chunk in in_chunks(
            itertools.chain([head], batches), max(spool.chunk // 4, 1) * program.count
        ):
            known, size = len(places), size or len(chunk)
            keys = topology_keys(split_keys(chunk)[:, len(data.taxa) :]).tolist()
            rows += (own := [places.setdefault(key, len(places)) for key in keys])
            distinct, firsts = np.unique(own, return_index=True)
            if len(fresh := chunk[firsts[distinct >= known]]):
                fresh = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, fresh)
                logs = program(fresh, problem.target, problem.stacked, patterns.places, size=size)
                first = logs[0] if first is None else first
                spool.append(logs - first)
                totals += (logs @ patterns.weights).tolist()
            report(len(rows), None, "fitting trees")
        if not np.isfinite(totals).all():
            number = rows.index(int(np.argmin(np.isfinite(totals)))) + 1
            raise InputError(f"tree {number} has no finite likelihood")
        found = [
            np.array(totals),
            *resample(spool, patterns, np.array(totals), replicates, seed, report),
        ]
    copies = np.unique(rows, return_index=True)[1]
    return TreeTests(*(column[rows] for column in (*found, copies)), model, seed)  # type: ignore[call-arg, arg-type]


def tree_tests(
    trees: Tree | Iterable[Tree],
    data: Data,
    model: AnyModel,
    *,
    replicates: int = defaults.TEST_REPLICATES,
    seed: int | None = None,
) -> TreeTests:
    """Test which trees the data reject. `trees` may be the chunks that `iter_trees` yields.

    The model is fitted on the first tree, and then each tree's lengths. KH holds each against the
    best, which is valid only for two trees chosen beforehand; SH and AU allow for the choice.

    >>> data = jp.read_matrix("dna.fasta")
    >>> trees = jp.random_trees(jax.random.key(0), data.taxa, 3)
    >>> jp.tree_tests(trees, data, jp.model("K80"), replicates=1000, seed=1).au.shape
    (3,)
    """
    batches = map(flatten, map(on_host, [trees] if isinstance(trees, Tree) else trees))
    return run_tests(batches, matrix_of(data), model, replicates, choose_seed(seed), silent)
