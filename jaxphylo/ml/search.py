"""The search for the tree of greatest likelihood: independent starts, a timer and a checkpoint."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.source import PathLike
from jaxphylo.likelihood.fit import Fit, warn_of_extreme_rates
from jaxphylo.ml.climbs import Climbs, Found
from jaxphylo.ml.identical import Copies
from jaxphylo.ml.progress import Progress, Start, read_progress, settings_of
from jaxphylo.ml.random_starts import best_of_random_starts
from jaxphylo.ml.strategy import Work
from jaxphylo.models import choice
from jaxphylo.models.model import AnyModel
from jaxphylo.posterior.starting_trees import starting_edges
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.loop import INTERRUPT, Steps, run_loop
from jaxphylo.trees.constraints import (
    ResolvedConstraints,
)
from jaxphylo.trees.half_edges import HalfEdges, host_half_edges, trees_of
from jaxphylo.trees.tree import Tree

SAME, NEAR = 0.1, 1.0  # log-likelihoods this close count as one, and as a hit
_PATIENCE = 2  # rounds without a gain that end a start, at first
_ROUGH_PASSES, _MOST_PASSES = 2, 10
_LAST_FIT_SHARE = 0.1  # of a time limit
_LAST_FIT_SECONDS = 1.0  # that it always gets


@shown_in_notebooks
class MLResult(NamedTuple):
    """The likeliest tree that a search found, and how sure one can be that it is the best."""

    tree: Tree
    """Under unlinked lengths it is a batch, with the one topology for each part."""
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
    """ "hits", "fast", "starts", "time" or "interrupt"."""
    seed: int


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


class Search:
    """One search, from its checkpoint if it resumes. Its starts are judged one after another.

    Spare devices work ahead on later starts. That may be wasted, but it changes no result.
    """

    def __init__(
        self,
        data: Matrix,
        model: AnyModel,
        constraints: ResolvedConstraints,
        seed: int | None,
        path: PathLike | None,
        resume: bool,
        most: int,
        start_trees: Tree | None = None,
    ) -> None:
        check_positive(starts=most)
        model, self.data, self.most = choice.bound_to(data, model), data, most
        given = [] if start_trees is None else starting_edges(start_trees, data, constraints)
        settings = settings_of(data, model, constraints, seed, given)
        progress = read_progress(path, settings, model) if resume else None
        self.progress = progress or Progress(path, settings | {"seed": choose_seed(seed)})
        # A copy could lie on the other side of a constraint, and +ED's groups see every taxon.
        self.copies = Copies(data, not (constraints or data.hierarchy))
        self.model, self._constraints = model, constraints
        self.climbs = self._climbs_under(self._first_model(model))
        self._given = [self.climbs.clipped(self.copies.without(own)) for own in given]
        self._ahead: dict[tuple[int, int], Found] = {}  # by the start and its round
        self._is_cut = False

    def _climbs_under(self, model: AnyModel) -> Climbs:
        seed = self.progress.settings["seed"]
        return Climbs(self.copies.data, model, self._constraints, seed, self.most, False)

    def _work(self, number: int, round_: int, edges: HalfEdges | None) -> Work:
        if round_:
            assert edges is not None
            return Work(self.copies.without(edges), (number, round_), regions=self.climbs.coverage)
        first = self._given[number] if number < len(self._given) else None
        return Work(first, (number, 0), _ROUGH_PASSES, passes=_MOST_PASSES)

    def _ahead_of(self, number: int) -> list[Start]:
        """Return a start as far as it has been worked ahead, if it has."""
        start = self.progress.starts[number : number + 1]
        while found := self._ahead.get((number, start[0].rounds + 1 if start else 0)):
            start = [_advanced(start[0] if start else None, *found)]
        return start

    def _advance(self) -> None:
        """Give a round to the first start that needs one, unless the work is cut short."""
        starts = self.progress.starts
        number = next((n for n, left in enumerate(_rounds_left(starts)) if left), len(starts))
        old = starts[number] if number < len(starts) else None
        if (key := (number, old.rounds + 1 if old else 0)) not in self._ahead:
            works = {}
            for later in range(number, max(self.most, number + 1)):
                own = self._ahead_of(later)
                if later == number or not own or _rounds_left([*starts[:number], *own])[-1]:
                    round_, edges = (own[0].rounds + 1, own[0].edges) if own else (0, None)
                    works[later, round_] = self._work(later, round_, edges)
                if len(works) == self.climbs.width:
                    break
            found = self.climbs.do(list(works.values()))
            if self._is_cut:
                return
            restored = [(self.copies.restored(edges), total) for edges, total in found]
            self._ahead |= dict(zip(works, restored, strict=True))
        starts[number : number + 1] = [_advanced(old, *self._ahead.pop(key))]

    def _first_model(self, model: AnyModel) -> AnyModel:
        """Return the model of the first climb."""
        return model

    def _begin(self, is_fast: bool) -> None:
        """Fit the model and make the first start, unless the checkpoint has them."""
        climbs, progress = self.climbs, self.progress
        climbs.model = progress.model or climbs.model
        if not progress.starts:
            self._quick = climbs.fit_model(self._given[0] if self._given else None)
            edges, total = climbs.edges(self._quick.trees), float(self._quick.log_likelihood)
            if climbs.is_small and not (is_fast or self._given or climbs.problem.constraints):
                edges, total = best_of_random_starts(climbs, (edges, total))
            self._add_start(edges, total)
            progress.model = None if self._is_cut else climbs.model

    def _add_start(self, edges: HalfEdges, total: float) -> None:
        self.progress.starts.append(_advanced(None, self.copies.restored(edges), total))

    def _steps(self, hits: int, is_fast: bool) -> Steps:
        starts = self.progress.starts
        self._begin(is_fast)
        while not (self._is_cut or is_fast or _hits(starts) >= hits):
            if len(starts) >= self.most and not any(_rounds_left(starts)):
                return "starts"
            yield
            self._advance()
        return "time" if self._is_cut else "fast" if is_fast else "hits"

    def run(self, hits: int, is_fast: bool, timer: Timer, report: Reporter) -> MLResult:
        """Search until `hits` starts end at the best likelihood, or make just one quick climb."""
        check_positive(hits=hits)
        starts, hits, self._quick = self.progress.starts, 1 if is_fast else hits, None  # type: ignore[assignment]
        reserve, began = _LAST_FIT_SHARE * timer.limit if timer.limit < math.inf else 0, None

        def watch(status: str) -> bool:
            nonlocal began
            timer.tick()
            if starts:
                done = sum(start.rounds + 1 for start in starts)
                began = began or (timer.elapsed, done)
                best = max(start.log_likelihood for start in starts)
                status = f"start {len(starts)}, best {best:.2f}"
                if done > began[1]:
                    pace = (timer.elapsed - began[0]) / (done - began[1])
                    left = min(_forecast(starts, hits, self.most) * pace, timer.remaining)
                    status += f", about {left:.0f} s left"
            report(_hits(starts) if starts else 0, hits, status)
            self._is_cut |= timer.interrupted or timer.remaining < reserve
            return not self._is_cut

        report(0, hits, "compiling")
        self.climbs.watch = watch
        reason = run_loop(self._steps(hits, is_fast), self.progress.save, timer)
        reason = INTERRUPT if timer.interrupted else reason
        top = max(starts, key=lambda start: start.log_likelihood)
        found = (
            self._quick
            if is_fast and self._quick
            else self._last_fit(top.edges, timer, lambda text: report(_hits(starts), hits, text))
        )
        warn_of_extreme_rates(found.model)
        lags = [top.log_likelihood - start.log_likelihood for start in starts]
        reached = [sum(lag <= most for lag in lags) for most in (NEAR, SAME)]
        tree, figures = self._with_copies(found)
        return MLResult(tree, found.model, *figures, *reached, lags, reason, self.climbs.seed)  # type: ignore[call-arg, arg-type]

    def _last_fit(self, edges: HalfEdges, timer: Timer, say: Callable[[str], None]) -> Fit:
        self._watch_last_fit(timer, lambda _: None)
        return self.climbs.fit(self.copies.without(edges))

    def _watch_last_fit(self, timer: Timer, say: Callable[[str], None]) -> None:
        def watch(status: str) -> bool:
            say(status)
            return (
                timer.tick() >= 0 and timer.elapsed < end and timer.interrupted == was_interrupted
            )

        timer.tick()
        was_interrupted = timer.interrupted
        end = max(timer.elapsed + _LAST_FIT_SECONDS, 0 if timer.interrupted else timer.limit)
        self.climbs.watch = watch

    def _with_copies(self, found: Fit) -> tuple[Tree, tuple[float, float, float]]:
        """Return the tree of all taxa, with its log-likelihood, AIC and BIC."""
        total, count = float(found.log_likelihood), int(found.parameters)
        per_parameter = (float(found.bic) + 2 * total) / count
        count += 2 * len(self.copies.originals) * math.prod(found.trees.shape)
        tree = trees_of([self.copies.restored(host_half_edges(found.trees))], self.data.taxa)[0]
        return tree, (total, 2 * count - 2 * total, per_parameter * count - 2 * total)


def _advanced(old: Start | None, edges: HalfEdges, total: float) -> Start:
    if old is None:
        return Start(edges, total, 0, 0, total)
    if total > old.at_last_gain + SAME:
        return Start(edges, total, old.rounds + 1, old.rounds + 1, total)
    return old._replace(edges=edges, log_likelihood=total, rounds=old.rounds + 1)
