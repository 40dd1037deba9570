"""The search for the tree of greatest likelihood: independent starts, a timer and a checkpoint."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.io.files import locked
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.fit import Fit, fit_one, warn_of_extreme_rates
from jaxphylo.ml.ascent import LONGEST, SHORTEST
from jaxphylo.ml.climbing import REGION_NODES, Work, climbers
from jaxphylo.ml.progress import Progress, Start, read_progress, settings_of
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel, submodels, substitution_of
from jaxphylo.models.stacked import stack
from jaxphylo.posterior.problem import Problem, typical_length
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.loop import Steps, run_loop
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.consensus import consensus
from jaxphylo.trees.constraints import (
    Constraints,
    ResolvedConstraints,
    find_outgroup,
    free_taxa,
    resolve_constraints,
)
from jaxphylo.trees.half_edges import HalfEdges, host_half_edges, trees_of
from jaxphylo.trees.tree import Tree

SAME, NEAR = 0.1, 1.0  # log-likelihoods this close count as one, and as a hit
_HEAT = (1.5, 10.0)
_PATIENCE = 2  # rounds without a gain that end a start, at first
_MOST_PASSES, _ROUGH_STEPS = 10, 60
_LAST_FIT_SHARE = 0.1  # of a time limit
_PER_ACCELERATOR = 16


@shown_in_notebooks
class MLResult(NamedTuple):
    """The likeliest tree that a search found, and how sure one can be that it is the best."""

    tree: Tree
    model: AnyModel
    """With its fitted parameters."""
    log_likelihood: float
    aic: float
    bic: float
    hits: int
    """The independent starts that came within 1 of the best log-likelihood."""
    same_tree: int
    """Those that came within 0.1, which is all but the same tree."""
    starts: list[float]
    """How far each start ended below the best."""
    stopped_by: str
    """ "hits", "starts", "time" or "interrupt"."""
    seed: int


def precision_for(model: AnyModel) -> contextlib.AbstractContextManager:
    """Searching needs only float32, but for codons, whose matrices then take a long series."""
    return jax.enable_x64(any(substitution_of(part).coding for part in submodels(model)))


class Climbs:
    """Runs `Work` on every device. Trees are `HalfEdges` on the host, a row each."""

    def __init__(
        self, data: Matrix, model: AnyModel, constraints: ResolvedConstraints, seed: int
    ) -> None:
        if len(data.taxa) < 4:
            raise InputError(
                f"{data.source} has {len(data.taxa)} taxa, and a search needs at least four"
            )
        with precision_for(model):
            self.problem, self.dtype = (
                Problem(data, model, constraints=constraints),
                jnp.result_type(float),
            )
        self.data, self.model, self.seed, self.taxa = data, self.problem.model, seed, len(data.taxa)
        self.program = climbers()
        self.width = self.program.count * (
            1 if jax.default_backend() == "cpu" else _PER_ACCELERATOR
        )
        self.coverage = -(-self.taxa // REGION_NODES)  # the regions in a round

    @functools.cached_property
    def blank(self) -> HalfEdges:
        """It gives a fresh tree its lengths."""
        count = 4 * self.taxa - 6
        return HalfEdges(np.zeros(count, np.int32), np.full(count, typical_length(self.data)))  # type: ignore[arg-type]

    def work(
        self,
        edges: HalfEdges | None,
        *name: int,
        regions: int = 0,
        passes: int = 1,
        pass_heat: float = 0,
    ) -> Work:
        """`name` picks the random numbers. Without a tree it starts afresh."""
        key = np.random.SeedSequence([self.seed, *name]).generate_state(2)
        fields: tuple = (
            key,
            edges is None,
            np.int32(regions),
            _HEAT,
            np.int32(passes),
            float(pass_heat),
        )
        arrays: Any = map(np.asarray, fields)
        return Work(self.blank if edges is None else edges, *arrays)

    def do(
        self, works: list[Work], targets: Sequence[Target] = ()
    ) -> list[tuple[HalfEdges, float]]:
        """Return each tree and its log-likelihood."""
        found, free = [], free_taxa(self.problem.constraints, self.taxa)
        with precision_for(self.model):
            shared = (self.problem.target, stack(self.model), free)
            pairs = list(itertools.zip_longest(works, targets))
            for first in range(0, len(works), self.width):
                items = jax.tree.map(lambda *x: np.stack(x), *pairs[first : first + self.width])
                graphs, totals = self.program(*self.typed(items, *shared), size=self.width)
                found += [
                    (HalfEdges(*pair), float(t.sum(dtype=float)))
                    for *pair, t in zip(*graphs, totals, strict=True)
                ]
        if not all(math.isfinite(total) for _, total in found):
            raise InputError(
                f"{self.data.source} has no finite likelihood under {self.model.spelling}"
            )
        return found

    def typed(self, *values: PyTree) -> Any:
        return jax.tree.map(
            lambda x: np.asarray(x, self.dtype if x.dtype.kind == "f" else None), values
        )

    def fit(self, edges: HalfEdges, most_steps: int) -> Fit:
        return fit_one(trees_of([edges], self.data.taxa)[0], self.data, self.model, most_steps)

    def edges(self, tree: Tree) -> HalfEdges:
        mate, lengths = host_half_edges(tree)
        return HalfEdges(mate, lengths.clip(SHORTEST, LONGEST))

    def quick_tree(self, *name: int) -> HalfEdges:
        return self.do([self.work(None, *name, passes=2)])[0][0]

    def fit_model(self) -> HalfEdges:
        """Return a quick tree. All starts share its parameters, which hardly depend on it."""
        rough = self.fit(self.quick_tree(0, 0, 1), _ROUGH_STEPS)
        self.model = rough.model
        edges, _ = self.do([self.work(self.edges(rough.trees), 0, 0, 2, passes=2)])[0]
        self.model = self.fit(edges, 2 * _ROUGH_STEPS).model
        return edges


def _rounds_left(starts: list[Start]) -> list[int]:
    """The longer a start has gone on gaining, the longer it is given.

    One that comes near the best that has ended would only repeat that one's rounds.
    """
    left = [max(s.last_gain + _PATIENCE + s.last_gain // 2 - s.rounds, 0) for s in starts]
    ended = (start.log_likelihood for start, own in zip(starts, left, strict=True) if not own)
    best = max(ended, default=math.inf)
    return [
        own * (abs(s.log_likelihood - best) > NEAR) for s, own in zip(starts, left, strict=True)
    ]


def _hits(starts: list[Start]) -> int:
    best, left = max(start.log_likelihood for start in starts), _rounds_left(starts)
    return sum(
        s.log_likelihood >= best - NEAR and not own for s, own in zip(starts, left, strict=True)
    )


def _forecast(starts: list[Start], hits: int, most: int) -> float:
    """Return the rounds still to come, if each new start takes as long as the others have."""
    left, found = _rounds_left(starts), _hits(starts)
    each, finished = np.mean([start.rounds for start in starts]) + np.mean(left) + 1, left.count(0)
    needed = min(finished + (hits - found) * (finished + 1) / (found + 1), most)
    return float(sum(left) + max(needed - len(starts), 0) * each)


def _advance(climbs: Climbs, starts: list[Start], most: int) -> int:
    """Give a round to as many starts as run at once, and return how many that was."""
    numbers = [n for n, left in enumerate(_rounds_left(starts)) if left]
    numbers = [*numbers, *range(len(starts), most)][: climbs.width]
    works = [
        climbs.work(starts[n].edges, n, starts[n].rounds + 1, regions=climbs.coverage)
        if n < len(starts)
        else climbs.work(None, n, 0, passes=_MOST_PASSES)
        for n in numbers
    ]
    for number, (edges, total) in zip(numbers, climbs.do(works), strict=True):
        if number == len(starts):
            starts.append(Start(edges, total, 0, 0, total))
            continue
        old, rounds = starts[number], starts[number].rounds + 1
        gain = (
            (rounds, total)
            if total > old.at_last_gain + SAME
            else (old.last_gain, old.at_last_gain)
        )
        starts[number] = Start(edges, total, rounds, *gain)
    return len(numbers)


def _steps(
    climbs: Climbs, progress: Progress, hits: int, most: int, timer: Timer, report: Reporter
) -> Steps:
    starts, pace = progress.starts, list[float]()
    reserve = _LAST_FIT_SHARE * timer.limit if timer.limit < math.inf else 0
    if progress.model is None:
        climbs.fit_model()
    climbs.model = progress.model = progress.model or climbs.model
    timer.tick()
    while not starts or _hits(starts) < hits:
        if len(starts) >= most and not any(_rounds_left(starts)):
            return "starts"
        if starts:
            yield
            if timer.remaining < reserve + max(pace[-3:], default=0):
                return "time"
        count = _advance(climbs, starts, most)
        pace.append(timer.tick())
        left = min(_forecast(starts, hits, most) * np.mean(pace) / count, timer.remaining)
        best = max(start.log_likelihood for start in starts)
        report(
            _hits(starts), hits, f"start {len(starts)}, best {best:.2f}, about {left:.0f} s left"
        )
    return "hits"


def run_starts(
    climbs: Climbs, progress: Progress, hits: int, most: int, timer: Timer, report: Reporter
) -> MLResult:
    """Search from at `most` so many starts, until `hits` of them end at the best likelihood."""
    check_positive(hits=hits, starts=most)
    report(0, hits, "compiling")
    reason = run_loop(_steps(climbs, progress, hits, most, timer, report), progress.save, timer)
    starts = progress.starts
    top = max(starts, key=lambda start: start.log_likelihood)
    found = climbs.fit(top.edges, defaults.FIT_STEPS)
    warn_of_extreme_rates(found.model)
    lags = [top.log_likelihood - start.log_likelihood for start in starts]
    figures = map(float, (found.log_likelihood, found.aic, found.bic))
    reached = [sum(lag <= most for lag in lags) for most in (NEAR, SAME)]
    return MLResult(found.trees, found.model, *figures, *reached, lags, reason, climbs.seed)  # type: ignore[call-arg, arg-type]


def search_from(
    data: Matrix,
    model: AnyModel,
    constraints: ResolvedConstraints,
    seed: int | None,
    path: PathLike | None,
    resume: bool,
) -> tuple[Climbs, Progress]:
    """Set a search up, from its checkpoint if it resumes."""
    model = choice.bound_to(data, model)
    settings = settings_of(data, model, constraints, seed)
    progress = read_progress(path, settings, model) if resume else None
    progress = progress or Progress(path, settings | {"seed": choose_seed(seed)})
    return Climbs(data, model, constraints, progress.settings["seed"]), progress


def ml_search(
    data: Data,
    model: AnyModel | None = None,
    *,
    constraints: Constraints = (),
    outgroup: Iterable[str] = (),
    hits: int = defaults.ML_HITS,
    starts: int = defaults.ML_STARTS,
    max_seconds: float | None = None,
    seed: int | None = None,
    checkpoint: PathLike | None = None,
) -> MLResult:
    """Find the tree of greatest likelihood, and fit the model on it.

    It stops once `hits` independent starts are within 1 of the best log-likelihood, after `starts`
    of them, at `max_seconds`, or on Ctrl-C. Constraints and `outgroup` are as for `search`.
    Progress is kept in the file `checkpoint`, from which a later call carries on.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> found = jp.ml_search(data, jp.model("K80"), seed=1)
    >>> round(found.log_likelihood), int(jp.robinson_foulds(found.tree, tree))
    (-2606, 0)
    """
    timer, data, outgroup = Timer(max_seconds), matrix_of(data), list(outgroup)
    find_outgroup(data.taxa, outgroup)
    chosen, required = model or choice.model_for(data), resolve_constraints(data.taxa, constraints)
    with contextlib.nullcontext() if checkpoint is None else locked(os.fspath(checkpoint)):
        climbs, progress = search_from(data, chosen, required, seed, checkpoint, bool(checkpoint))
        found = run_starts(climbs, progress, hits, starts, timer, silent)
    tree = consensus(jax.tree.map(lambda x: x[None], found.tree), outgroup=outgroup)
    return found._replace(tree=tree, model=jax.device_put(found.model))
