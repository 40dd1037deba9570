"""Support for clades: resampling, and Bremer's decay index."""

import dataclasses
from typing import Any

import numpy as np

from jaxphylo.characters.hierarchy import hierarchy_of
from jaxphylo.characters.matrix import Data, in_taxon_order
from jaxphylo.parsimony.climb import Criterion, Variant
from jaxphylo.parsimony.collect import Collector, interchanges, ties
from jaxphylo.parsimony.replicates import CLIMB, Replicates
from jaxphylo.parsimony.scoring import Scoring
from jaxphylo.parsimony.search import make_criterion
from jaxphylo.runtime.control import Reporter, Timer, check_positive, choose_seed, silent
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.constraints import Constraints
from jaxphylo.trees.splits import count_splits, members, split_keys
from jaxphylo.trees.tree import Tree, any_polytomy, flatten, in_order, on_device, on_host

_RESAMPLING_ROUNDS = 4
_JACKKNIFE_KEEPS = 1 - np.exp(-1)  # Farris et al. 1996
_SYMMETRIC_CHANGES = 0.33  # the chance of a double weight, and of none (Goloboff et al. 2003)
_BREMER_STARTS, _BREMER_ROUNDS = 2, 6
METHODS = ("bootstrap", "jackknife", "symmetric")


def _units(criterion: Criterion) -> np.ndarray:
    """Return the character whose draws each follows: itself, or the top of its block."""
    data = criterion.treated.data
    units = np.arange(data.characters)
    for block in () if data.hierarchy is None else hierarchy_of(data).blocks:
        units[block] = block[0]
    return units


def resample_trees(
    criterion: Criterion, method: str, count: int, seed: int, timer: Timer, report: Reporter
) -> Tree:
    """Return the best tree of a short search on each resampled matrix; fewer if time runs out."""
    if method not in METHODS:
        raise InputError(
            f"the method must be one of {', '.join(map(repr, METHODS))}, not {method!r}"
        )
    check_positive(replicates=count)
    units = _units(criterion)
    active = (criterion.treated.weights > 0) & (units == np.arange(len(units)))

    def repeats(number: int) -> np.ndarray:
        random = np.random.default_rng([seed, number])
        if method == "jackknife":
            return 1.0 * (random.random(len(active)) < _JACKKNIFE_KEEPS)[units]
        if method == "symmetric":
            draws = random.random(len(active))[units]
            return 1.0 - (draws < _SYMMETRIC_CHANGES) + (draws > 1 - _SYMMETRIC_CHANGES)
        return 1.0 * random.multinomial(active.sum(), active / active.sum())[units]

    most = int(max(repeats(number).max() for number in range(count)))
    replicates = Replicates(dataclasses.replace(criterion, most_repeats=max(most, 1)), seed)
    mates: list[np.ndarray] = []
    with timer.catching_interrupts():
        while len(mates) < count and not (
            mates and (timer.tick() > timer.remaining or timer.interrupted)
        ):
            table: Any = np.array([repeats(min(n, count - 1)) for n in replicates.numbers.tolist()])
            variants = Variant(table, table[:, :0] > 0)
            for phases in ((CLIMB,), *[replicates.round] * _RESAMPLING_ROUNDS):
                replicates.advance(phases, variants)
            mates.extend(replicates.state.best_mate)
            replicates.restart(np.ones(replicates.count, bool))
            report(min(len(mates), count), count, method)
    collector = Collector(criterion, 1)
    return collector.as_trees(collector.score_all(np.array(mates[:count]))[1])


def resample(
    data: Data,
    gaps: str | None = None,
    *,
    method: str = "bootstrap",
    replicates: int = 100,
    concavity: float | None = None,
    extended: float | None = None,
    profile: bool = False,
    alpha: float | None = None,
    constraints: Constraints = (),
    seed: int | None = None,
) -> Tree:
    """Return a best tree for each "bootstrap", "jackknife" or "symmetric" sample of characters.

    `split_frequencies` or `gc_values` of the result gives each clade's support. Symmetric
    resampling (Goloboff et al. 2003) doubles a character's weight as often as it drops it, so
    unequal weights do not distort it. Each block of a hierarchy is drawn as a whole.

    >>> trees = jp.resample(jp.read_matrix("morphology.nex"), replicates=20, seed=1)
    >>> len(trees), max(jp.split_frequencies(trees).values()) > 0.5
    (20, True)
    """
    criterion = make_criterion(
        data, Scoring(gaps, concavity, extended, profile, alpha), constraints
    )
    return on_device(
        resample_trees(criterion, method, replicates, choose_seed(seed), Timer(None), silent)
    )


def decay_indices(
    criterion: Criterion,
    best: Tree,
    names: tuple[str, ...],
    seed: int,
    timer: Timer,
    report: Reporter,
) -> tuple[dict[int, float], list[np.ndarray]]:
    """Return, by split key, how much worse the best tree found without each shared split is.

    Also return the equally good trees that were found, one for each split that costs nothing.

    The keys are for taxa in the order of `names`. Each search starts one interchange away from a
    best tree. A split that a rule holds gets infinity; one that time leaves no search for, nothing.
    """
    taxa, collector = len(best.taxa), Collector(criterion, 1)
    counts, keys = count_splits(best), split_keys(best)[:, taxa:]
    shared = [key for key, share in counts.frequencies().items() if share == 1]
    rows = np.linspace(0, len(best) - 1, _BREMER_STARTS).astype(int)
    starts: list[Any] = []
    for number, row in enumerate(rows):
        mate, cuts, targets = map(np.asarray, interchanges(best[int(row)]))
        chosen = [number % 2 * (taxa - 3) + keys[row].tolist().index(key) for key in shared]
        starts.append(collector.evaluate(mate, cuts[chosen], targets[chosen])[0] if shared else [])
    least = collector.score_all(mate[None])[2][0]
    jobs = [(key, own[i]) for i, key in enumerate(shared) for own in starts]

    replicates, bounds, done = Replicates(criterion, seed), dict.fromkeys(shared, np.inf), 0
    equals: list[np.ndarray] = []
    with timer.catching_interrupts():
        while done < len(jobs) and not (timer.tick() > timer.remaining or timer.interrupted):
            batch = [jobs[min(done + i, len(jobs) - 1)] for i in range(replicates.count)]
            mates: np.ndarray = np.array([mate for _, mate in batch])
            sides: Any = np.array(
                [np.isin(range(taxa), members(counts.sides[k])) for k, _ in batch]
            )
            replicates.restart(np.ones(replicates.count, bool), mates)
            for phases in ((CLIMB,), *[replicates.round] * _BREMER_ROUNDS):
                replicates.advance(phases, Variant(0.0 * sides[:, :0], sides))
            # A tree bounds every split that it lacks.
            _, children, scores = collector.score_all(replicates.state.best_mate)
            found = split_keys(collector.as_trees(children)).tolist()
            for mate, own, score in zip(replicates.state.best_mate, found, scores, strict=True):
                cost = 0 if ties(score, least) else score - least
                lowered = [key for key in set(shared) - set(own) if cost < bounds[key]]
                bounds |= dict.fromkeys(lowered, cost)
                equals += [np.array(mate)] * bool(lowered and not cost)
            report(min(done := done + replicates.count, len(jobs)), len(jobs), "Bremer support")
    searched = shared[: done // _BREMER_STARTS]
    if len(searched) < len(shared):
        warn(f"Bremer support was found for only {len(searched)} of {len(shared)} clades")
    if (gain := min(bounds.values(), default=0)) < 0:
        warn(
            f"a search for Bremer support found a tree that is better by {-gain:.6g}; search longer"
        )
    renamed = dict(
        zip(keys[0].tolist(), split_keys(in_order(best[:1], names))[0, taxa:].tolist(), strict=True)
    )
    return {renamed[key]: float(bounds[key]) for key in searched}, equals


def bremer_support(
    trees: Tree,
    data: Data,
    gaps: str | None = None,
    *,
    concavity: float | None = None,
    extended: float | None = None,
    profile: bool = False,
    alpha: float | None = None,
    constraints: Constraints = (),
    seed: int | None = None,
) -> dict[frozenset[str], float]:
    """Return what it costs to lose each split that all these best, resolved trees have.

    The keys are those of `split_frequencies`. Each value comes from short searches among the trees
    without that split, so it is an upper bound. 0 shows an equally good tree that these lack, and a
    negative one a better tree.

    >>> data = jp.read_matrix("morphology.nex")
    >>> costs = jp.bremer_support(jp.search(data, seed=1).trees, data, seed=1)
    >>> min(costs.values())
    1.0
    """
    if any_polytomy(trees):
        raise InputError("Bremer support starts from fully resolved trees, and one has a polytomy")
    best = flatten(on_host(trees))
    scoring = Scoring(gaps, concavity, extended, profile, alpha)
    criterion = make_criterion(in_taxon_order(data, best.taxa), scoring, constraints)
    found, _ = decay_indices(criterion, best, best.taxa, choose_seed(seed), Timer(None), silent)
    sides = count_splits(best).sides
    return {frozenset(best.taxa[t] for t in members(sides[k])): cost for k, cost in found.items()}
