"""Searching for the most parsimonious trees."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxphylo.characters.matrix import Data, in_taxon_order, matrix_of
from jaxphylo.parsimony.climb import Criterion
from jaxphylo.parsimony.collect import Collector, ties
from jaxphylo.parsimony.replicates import CLIMB, Replicates
from jaxphylo.parsimony.score import ParsimonyDetails, score_trees
from jaxphylo.parsimony.scoring import Scoring, treated_for
from jaxphylo.patterns.packing import pack
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.adjacency import tree_of
from jaxphylo.trees.consensus import consensus_adjacency, is_clade
from jaxphylo.trees.constraints import Constraints, find_outgroup, resolve_constraints
from jaxphylo.trees.splits import count_splits
from jaxphylo.trees.tree import Tree, concatenate, in_order, on_device

_GROWTH = 72  # of the squared patience, with each replicate that falls short
_COLLECTING_SHARE = 0.12  # of a time limit; most of that is left for writing results
_SEEDS_PER_TREE = 2


@shown_in_notebooks
class SearchResult(NamedTuple):
    trees: Tree
    """The distinct best trees, without branch lengths."""
    score: float
    hits: int
    """The independent replicates that reached the score."""
    replicates: int
    stopped_by: str
    """ "hits", "time" or "interrupt"."""
    capped: bool
    """Whether there are more best trees than `max_trees`."""
    explored: bool
    """Whether the search looked at the neighbours of every tree that it returns."""
    seed: int


class Searched(NamedTuple):
    result: SearchResult
    resolved: Tree  # the best trees as they were scored, with the criterion's order of taxa
    seconds: dict[str, float]  # after compiling, to the best score and to the last round
    collector: Collector

    def with_equals(self, mates: list[np.ndarray], collapse: bool, timer: Timer) -> "Searched":
        """Add equally good trees, even beyond the most to keep, and then their neighbours."""
        collector, most = self.collector, self.collector.cap
        collector.cap = len(collector.children) + len(mates)
        collector.offer(np.array(mates))
        collector.cap = max(most, len(collector.children))
        explored = collector.explore(
            lambda: timer.tick() < timer.remaining and not timer.interrupted
        )
        trees = _rooted_if_needed(collector.trees(collapse), collector.criterion)
        result = self.result._replace(trees=trees, capped=collector.capped, explored=explored)
        return self._replace(result=result, resolved=collector.trees(False))


def make_criterion(
    data: Data,
    scoring: Scoring,
    constraints: Constraints = (),
    outgroup: Sequence[int] = (),
) -> Criterion:
    """Trees are rooted on the first taxon's branch, so an outgroup's first taxon goes there."""
    data = matrix_of(data)
    scoring = scoring.checked(data.concavity)
    if outgroup:
        root = data.taxa[outgroup[0]]
        data = in_taxon_order(data, (root, *(name for name in data.taxa if name != root)))
    if len(data.taxa) < 4:
        raise InputError(
            f"{data.source} has {len(data.taxa)} taxa, and a search needs at least four"
        )
    return Criterion(treated_for(data, scoring), resolve_constraints(data.taxa, constraints))


def _rooted_if_needed(trees: Tree, criterion: Criterion) -> Tree:
    """Asymmetric costs depend on the root, which the search put on the first taxon's branch."""
    stepped = pack(criterion.treated).stepped
    if stepped is None or not stepped.rooted.any():
        return trees
    collapsed = np.array(trees.collapsed)
    collapsed[:, -1] = False
    return dataclasses.replace(trees, collapsed=collapsed)  # type: ignore[arg-type]


def rooted_on(trees: Tree, taxa: tuple[str, ...], outgroup: Sequence[int]) -> Tree:
    """Number the tips as `taxa` does, and hang each tree from the outgroup."""
    trees = in_order(trees, taxa)
    if not outgroup:
        return trees
    adjacencies = [consensus_adjacency(count_splits(tree), 1, outgroup)[0] for tree in trees]
    if apart := sum(not is_clade(adjacency, outgroup) for adjacency in adjacencies):
        warn(
            f"the outgroup {', '.join(taxa[tip] for tip in outgroup)} is not a clade in {apart} of "
            f"the {len(trees)} best trees; a constraint would make it one"
        )
    return concatenate(list(map(tree_of, adjacencies))) if trees.collapsed[:, -1].all() else trees


def find_trees(
    criterion: Criterion,
    hits: int,
    max_trees: int,
    collapse: bool,
    seed: int,
    timer: Timer,
    report: Reporter,
) -> Searched:
    check_positive(hits=hits, max_trees=max_trees)
    replicates, collector = Replicates(criterion, seed), Collector(criterion, max_trees)
    best, found_by, reason = np.inf, set[int](), ""
    seeds: dict[bytes, np.ndarray] = {}
    last_gain, previous = np.zeros(replicates.count, int), np.full(replicates.count, np.inf)
    reserve = _COLLECTING_SHARE * timer.limit if timer.limit < np.inf else 0
    report(0, hits, "compiling")
    with timer.catching_interrupts():
        replicates.advance((CLIMB,))
        collector.offer(replicates.state.best_mate)  # compiles now, not against the deadline
        timer.tick()
        began = improved = timer.elapsed
        while not reason:
            scores, record = replicates.state.best_score, best
            if scores.min() < best and not (seeds and ties(scores, best)[scores.argmin()]):
                best, found_by, seeds = scores.min(), set(), {}
            for row in np.flatnonzero(ties(scores, best)):
                if len(seeds) < _SEEDS_PER_TREE * max_trees:
                    seeds[replicates.state.best_mate[row].tobytes()] = replicates.state.best_mate[
                        row
                    ]
            last_gain = np.where(
                (scores < previous) | (replicates.rounds == 1), replicates.rounds, last_gain
            )
            # The more replicates have fallen short, the longer each is given.
            short = replicates.numbers.max() + 1 - replicates.count - len(found_by)
            done = (
                replicates.rounds - last_gain >= (replicates.patience**2 + _GROWTH * short) ** 0.5
            )
            found_by.update(replicates.numbers[done & ties(scores, best)].tolist())
            report(min(len(found_by), hits), hits, f"best score {best:.10g}")
            seconds, previous = timer.tick(), scores
            improved = timer.elapsed if best < record else improved
            if len(found_by) >= hits:
                reason = "hits"
            elif timer.interrupted or timer.remaining < reserve + seconds:
                reason = "interrupt" if timer.interrupted else "time"
            else:
                replicates.restart(done)
                replicates.advance()
        found_by.update(replicates.numbers[ties(scores, best)].tolist())
        times = {"seconds_to_best": improved - began, "search_seconds": timer.elapsed - began}
        collector.offer(np.array(list(seeds.values())))

        def go_on() -> bool:
            report(hits, hits, f"{len(collector.children)} trees of score {collector.score:.10g}")
            return 2 * timer.tick() < timer.remaining - 0.8 * reserve and not timer.interrupted

        explored = collector.explore(go_on)
    trees = _rooted_if_needed(collector.trees(collapse), criterion)
    reached = len(found_by) if ties(np.array([best]), collector.score)[0] else 1
    started = int(replicates.numbers.max() + 1)
    reason = "interrupt" if timer.interrupted else reason
    result = SearchResult(
        trees, float(collector.score), reached, started, reason, collector.capped, explored, seed
    )
    return Searched(result, collector.trees(False), times, collector)


def details_of(criterion: Criterion, tree: Tree) -> ParsimonyDetails:
    """It is for one tree, so it is compiled in the quickest way."""
    program = Program(functools.partial(score_trees, criterion.treated, True, False), is_glue=True)
    return jax.device_get(program(tree))


def search(
    data: Data,
    gaps: str | None = None,
    *,
    concavity: float | None = None,
    extended: float | None = None,
    profile: bool = False,
    alpha: float | None = None,
    constraints: Constraints = (),
    outgroup: Iterable[str] = (),
    hits: int = defaults.HITS,
    max_trees: int = defaults.MAX_TREES,
    collapse: bool = False,
    max_seconds: float | None = None,
    seed: int | None = None,
) -> SearchResult:
    """Find the trees of least `parsimony_score`.

    It stops once `hits` independent replicates have ended at the best score, at `max_seconds`, or
    on Ctrl-C. Each constraint is a list of taxa that must form a clade, or a tree whose splits must
    hold among its own taxa. `outgroup` roots the trees, and constrains nothing. `collapse` removes
    each branch across which swapping two neighbours gives an equally good tree.

    >>> found = jp.search(jp.read_matrix("morphology.nex"), seed=1)
    >>> found.score, found.stopped_by
    (24.0, 'hits')
    """
    tips = find_outgroup(data.taxa, outgroup)
    criterion = make_criterion(
        data, Scoring(gaps, concavity, extended, profile, alpha), constraints, tips
    )
    result, *_ = find_trees(
        criterion, hits, max_trees, collapse, choose_seed(seed), Timer(max_seconds), silent
    )
    return result._replace(trees=on_device(rooted_on(result.trees, data.taxa, tips)))
