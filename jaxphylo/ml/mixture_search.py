"""The search under a mixture of profiles: PMSF proposes trees, and the mixture judges them.

A climb keeps the partials of every node. Under PMSF those are a plain model's, while the mixture
is only ever asked for whole trees, which take little memory however many classes it has.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxphylo.likelihood.fit import TOLERANCE, Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.likelihood.pmsf import GUIDE_TOLERANCE, guided_frequencies
from jaxphylo.ml.neighbours import Neighbours
from jaxphylo.ml.search import Search
from jaxphylo.ml.strategy import Work
from jaxphylo.models.model import AnyModel, submodels, with_submodels
from jaxphylo.models.pmsf import in_place_of_classes, is_profile_mixture, without_classes
from jaxphylo.runtime import defaults
from jaxphylo.runtime.control import Timer
from jaxphylo.trees.half_edges import HalfEdges, trees_of
from jaxphylo.trees.splits import split_keys, topology_keys
from jaxphylo.trees.tree import Tree, flatten

# In log units. PMSF leans towards its guide tree, so it proposes some trees that it finds worse.
_PROPOSED_WITHIN, _FITTED_WITHIN, _LEAST_GAIN = 4.0, 1.0, 0.05
_MOST_FITTED, _MOST_ROUNDS = 3, 10
_PMSF_FIT = (30, 0.05)  # the most gradients, and the tolerance


def _keys(tree: Tree) -> np.ndarray:
    return split_keys(flatten(tree)[:1])[0]


def _stretched(tree: Tree, proposed: Tree, judged: Tree) -> Tree:
    """Turn lengths under PMSF into the mixture's, as one tree that was fitted under both shows."""
    ones, others = (np.asarray(own.lengths) + 1e-4 for own in (proposed, judged))
    places = {key: place for place, key in enumerate(_keys(judged).tolist())}
    ratios = others[..., [places[key] for key in _keys(proposed).tolist()]] / ones
    by_split = dict(zip(_keys(proposed).tolist(), ratios.T.clip(0.5, 2), strict=True))
    usual = others.sum(axis=-1) / ones.sum(axis=-1)
    factors = np.array([by_split.get(key, usual) for key in _keys(tree).tolist()]).T
    return tree.with_lengths(np.asarray(tree.lengths) * factors)


class MixtureSearch(Search):
    """Its starts climb under the PMSF of one guide tree, which the bare matrix gives."""

    _is_fast = False

    def _first_model(self, model: AnyModel) -> AnyModel:
        parts = [
            without_classes(own) if is_profile_mixture(own) else own for own in submodels(model)
        ]
        self._fitter = OneFit(self.copies.data, model, self.copies.data.taxa)
        return with_submodels(model, parts)

    def _tree(self, edges: HalfEdges) -> Tree:
        return trees_of([edges], self.copies.data.taxa)[0]

    def _fit(
        self, tree: Tree, model: AnyModel, tolerance: float, steps: int = defaults.FIT_STEPS
    ) -> Fit:
        def watch(total: float) -> bool:
            return self.climbs.watch(f"fitting the mixture, at {total:.2f}")

        return self._fitter(tree, model, steps, tolerance, watch, "fitted")

    def _guide_by(self, tree: Tree, model: AnyModel) -> Fit:
        """Climb under the PMSF of this tree and model from now on. Return its fit on the tree."""
        proposing = in_place_of_classes(model, guided_frequencies(tree, self.copies.data, model))
        watch, self.climbs = self.climbs.watch, self._climbs_under(proposing)
        self.climbs.watch = watch
        found = self.climbs.fit(self.climbs.edges(tree), *_PMSF_FIT)
        self.climbs.model = found.model
        return found

    def _begin(self, is_fast: bool) -> None:
        progress, self._is_fast = self.progress, is_fast
        if progress.guide is None or progress.model is None:
            quick = self.climbs.quick_tree(self._given[0] if self._given else None)
            guide = self._fit(self._tree(quick), self.model, GUIDE_TOLERANCE)
            self.model, progress.guide = guide.model, self.climbs.edges(guide.trees)
            if self._is_cut:
                return self._add_start(progress.guide, float(guide.log_likelihood))
        else:
            self.model = progress.model
        self._proposed = self._guide_by(self._tree(progress.guide), self.model).trees
        if not progress.starts:
            self._add_start(
                *self.climbs.do([Work(self.climbs.edges(self._proposed), (0, 0, 3), passes=10)])[0]
            )
            progress.model = None if self._is_cut else self.model

    def _judge(self, best: Fit, proposed: Tree, graphs: Sequence[HalfEdges], seen: set[int]) -> Fit:
        """Score the new trees as they come, and fit the few that are then near the best.

        `proposed` is the best so far, with its lengths under PMSF.
        """
        scored = []
        for tree in map(self._tree, graphs):
            key = int(topology_keys(_keys(tree)[len(tree.taxa) :]))
            if key not in seen and self.climbs.watch(f"the mixture judges tree {len(seen)}"):
                seen.add(key)
                scored.append(self._fit(_stretched(tree, proposed, best.trees), best.model, 0, 1))
        first = best
        for rough in sorted(scored, key=lambda own: -own.log_likelihood)[:_MOST_FITTED]:
            if rough.log_likelihood > first.log_likelihood - _FITTED_WITHIN:
                found = self._fit(rough.trees, best.model, GUIDE_TOLERANCE / 5)
                best = found if found.log_likelihood > best.log_likelihood + _LEAST_GAIN else best
        return best

    def _last_fit(self, edges: HalfEdges, timer: Timer, say: Callable[[str], None]) -> Fit:
        self._watch_last_fit(timer, say)
        assert self.progress.guide is not None
        guide = self._tree(self.progress.guide)
        best, seen = self._fit(guide, self.model, GUIDE_TOLERANCE, 1), set[int]()
        seen.add(int(topology_keys(_keys(guide)[len(guide.taxa) :])))
        if self.progress.model is None:  # it was stopped before any climb under PMSF had ended
            return best
        starts = sorted(self.progress.starts, key=lambda start: -start.log_likelihood)
        graphs = [self.copies.without(start.edges) for start in starts]
        best = self._judge(best, self._proposed, graphs, seen)
        for number in range(0 if self._is_fast else _MOST_ROUNDS):
            if not self.climbs.watch("climbing from the best tree"):
                break
            proposed = self._guide_by(best.trees, best.model).trees
            own, climbs = self.climbs.edges(proposed), self.climbs
            graphs = [climbs.do([Work(own, (1 << 24, number), regions=climbs.coverage)])[0][0]]
            graphs += itertools.chain.from_iterable(Neighbours(climbs).of(own, _PROPOSED_WITHIN))
            if (found := self._judge(best, proposed, graphs, seen)) is best:
                break
            best = found
        return self._fit(best.trees, best.model, TOLERANCE)
