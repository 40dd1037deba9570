"""How the best trees depend on the treatment of gaps, after Brazeau et al. (2019)."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.hierarchy import hierarchy_of
from jaxphylo.characters.matrix import Data, Matrix, matrix_of
from jaxphylo.parsimony.collect import ties
from jaxphylo.parsimony.score import parsimony_details, parsimony_score
from jaxphylo.parsimony.scoring import Scoring
from jaxphylo.parsimony.search import Criterion, SearchResult, find_trees, make_criterion
from jaxphylo.patterns.treatment import ON_HIERARCHY, TREATMENTS
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Reporter, Timer, choose_seed, silent
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.trees.constraints import Constraints
from jaxphylo.trees.distances import quartet_distances
from jaxphylo.trees.splits import SplitCounts, count_splits, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, concatenate

MAPPED_TREES = 30  # of each treatment
_MOST_ITERATIONS = 500
PATTERNS = {
    "a": "every best tree is best under all the treatments",
    "b": "some trees are best under all the treatments",
    "c": "some trees are best under several treatments, but none under all",
    "d": "no tree is best under more than one treatment",
}


class Conflict(NamedTuple):
    """A clade of one treatment's strict consensus that another's lacks."""

    side: int  # the taxa, as bits
    treatment: str
    other: str
    frequency: float  # among the other's best trees
    characters: list[tuple[int, float]]
    """Those whose support for the clade is greater under the first treatment, and by how much."""


@dataclasses.dataclass
class Comparison:
    """How the best trees differ among the treatments of gaps, as in Brazeau et al. (2019)."""

    trees: dict[str, Tree]  # the best under each treatment
    best_scores: dict[str, float]
    excess: dict[tuple[str, str], np.ndarray]  # (found under, scored under): score above the best
    shared_trees: Counter[tuple[str, ...]]  # by the treatments under which a tree is best
    shared_splits: Counter[tuple[str, ...]]  # by the strict consensus trees that have a split
    splits: dict[str, SplitCounts]
    conflicts: list[Conflict]

    @property
    def pattern(self) -> str:
        """Which panel of the paper's Figure 7 this matrix is like."""
        sizes = {len(treatments) for treatments in self.shared_trees}
        if max(sizes) == len(self.best_scores):
            return "a" if len(sizes) == 1 else "b"
        return "c" if max(sizes) > 1 else "d"


def _by_character(data: Matrix, tree: Tree, scoring: Scoring, by_block: bool) -> np.ndarray:
    scores = np.array(parsimony_details(tree, data, **scoring._asdict()).scores)
    for top, *others in hierarchy_of(data).blocks if by_block else ():
        scores[:, top] += scores[:, others].sum(axis=1)
        scores[:, others] = 0
    return scores


def compare_treatments(
    data: Matrix, found: dict[str, Tree], scorings: dict[str, Scoring]
) -> Comparison:
    everything = concatenate(list(found.values()))
    origin = np.repeat(list(found), [len(trees) for trees in found.values()])
    keys = split_keys(everything)[:, len(data.taxa) :]
    scores = {
        g: np.asarray(parsimony_score(everything, data, **scorings[g]._asdict())) for g in found
    }
    is_best = {g: ties(scores[g], scores[g].min()) for g in found}
    above = {g: np.where(is_best[g], 0, scores[g] - scores[g].min()) for g in found}
    distinct = np.unique(topology_keys(keys), return_index=True)[1]
    shared_trees = Counter(tuple(g for g in found if is_best[g][row]) for row in distinct)
    shared_trees.pop((), None)

    # A treatment's best trees are all that reach its best score, whichever search found them.
    best_rows = {g: distinct[is_best[g][distinct]] for g in found}
    splits = {g: count_splits(everything[best_rows[g]]) for g in found}
    strict = {g: [k for k, share in splits[g].frequencies().items() if share == 1] for g in found}
    every_split = dict.fromkeys(itertools.chain(*strict.values()))
    shared_splits = Counter(tuple(g for g in found if key in strict[g]) for key in every_split)

    conflicts = []
    for one, other in itertools.permutations(found, 2):
        for key in (key for key in strict[one] if key not in strict[other]):
            # The closest pair of best trees with and without the clade leaves least else to differ.
            without = best_rows[other][~(keys[best_rows[other]] == key).any(axis=1)]
            lacking = without[np.isin(keys[without], strict[one]).sum(axis=1).argmax()]
            having = best_rows[one][
                np.isin(keys[best_rows[one]], keys[lacking]).sum(axis=1).argmax()
            ]
            pair = everything[np.array([having, lacking])]
            by_block = one in ON_HIERARCHY or other in ON_HIERARCHY
            gain = {
                g: np.diff(_by_character(data, pair, scorings[g], by_block), axis=0)[0]
                for g in (one, other)
            }
            shift = (gain[one] - gain[other]).round(9)
            causes = [
                (int(c), float(shift[c])) for c in np.argsort(-shift, kind="stable") if shift[c] > 0
            ]
            frequency = splits[other].counts[key] / splits[other].trees
            conflicts.append(Conflict(splits[one].sides[key], one, other, frequency, causes))
    excess = {(g, under): above[under][origin == g] for g in found for under in found}
    best_scores = {g: float(scores[g].min()) for g in found}
    return Comparison(found, best_scores, excess, shared_trees, shared_splits, splits, conflicts)


def least_stress(distances: np.ndarray) -> tuple[np.ndarray, float]:
    """Place points in the plane to minimise Kruskal's stress-1; return them and the stress.

    SMACOF from classical scaling (Borg & Groenen 2005). At its fixed point the raw stress over the
    sum of squared dissimilarities equals stress-1 at the best scale.
    """
    count, total = len(distances), float((distances**2.0).sum())
    if not total:
        return np.zeros((count, 2)), 0.0
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2.0 @ centring / 2)
    points, stress = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0)), np.inf
    for _ in range(_MOST_ITERATIONS):
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        before, stress = stress, np.sqrt(((apart - distances) ** 2).sum() / total)
        if before - stress < 1e-9:
            break
        ratios = np.divide(distances, apart, out=np.zeros_like(apart), where=apart > 0)
        points = (ratios.sum(axis=1, keepdims=True) * points - ratios @ points) / count
    return points, float(stress)


def tree_space(found: dict[str, Tree]) -> tuple[dict[str, np.ndarray], float]:
    """Map an even sample of each treatment's trees by their quartet distances."""
    samples = [
        t[np.unique(np.linspace(0, len(t) - 1, MAPPED_TREES).astype(int))] for t in found.values()
    ]
    points, stress = least_stress(quartet_distances(concatenate(samples)))
    ends = np.cumsum([len(sample) for sample in samples])[:-1]
    return dict(zip(found, np.split(points, ends), strict=True)), stress


def scorings_to_compare(
    data: Matrix, added: Sequence[str], weighting: Scoring
) -> dict[str, Scoring]:
    """Return the three treatments, and those of "xform" and "hsj" that are `added`."""
    if unknown := [name for name in added if name not in TREATMENTS + ON_HIERARCHY]:
        raise InputError(
            f"{option('--gaps')} adds xform or hsj to the comparison, not {unknown[0]!r}"
        )
    scorings = {}
    for name in (*TREATMENTS, *(name for name in ON_HIERARCHY if name in added)):
        alpha = None if "hsj" in added and name != "hsj" else weighting.alpha
        scorings[name] = weighting._replace(gaps=name, alpha=alpha).checked(data.concavity)
    return scorings


def search_each(
    criteria: dict[str, Criterion],
    hits: int,
    max_trees: int,
    seed: int,
    whole: Timer,
    progress: Callable[[str], AbstractContextManager[Reporter]] = lambda _: nullcontext(silent),
) -> Iterator[tuple[str, SearchResult]]:
    """Yield each treatment's best trees. After those of one that was interrupted, raise that."""
    for number, (name, criterion) in enumerate(criteria.items(), 1):
        # The last share of a time limit is for the comparison.
        timer = whole.until(number / (len(criteria) + 1))
        with progress(name) as report:
            result = find_trees(criterion, hits, max_trees, False, seed, timer, report)[0]
        yield name, result
        if timer.interrupted:
            raise KeyboardInterrupt


def compare(
    data: Data,
    gaps: Sequence[str] = (),
    *,
    concavity: float | None = None,
    extended: float | None = None,
    alpha: float | None = None,
    constraints: Constraints = (),
    hits: int = defaults.HITS,
    max_trees: int = defaults.MAX_TREES,
    max_seconds: float | None = None,
    seed: int | None = None,
) -> Comparison:
    """Search under each treatment of gaps, as `jaxphylo compare` does, and compare the best trees.

    `gaps` may add "xform" or "hsj", for a matrix `with_hierarchy`. The rest is as for `search`. The
    result has each treatment's `trees` and `best_scores`, and the `conflicts` between their clades.

    >>> jp.compare(jp.read_matrix("morphology.nex"), seed=1).best_scores["inapplicable"]
    24.0
    """
    data, whole, seed = matrix_of(data), Timer(max_seconds), choose_seed(seed)
    added = [gaps] if isinstance(gaps, str) else gaps
    scorings = scorings_to_compare(data, added, Scoring(None, concavity, extended, False, alpha))
    criteria = {name: make_criterion(data, own, constraints) for name, own in scorings.items()}
    results = search_each(criteria, hits, max_trees, seed, whole)
    return compare_treatments(data, {name: own.trees for name, own in results}, scorings)
