"""Support for the branches of a likelihood tree."""

import dataclasses

import jax
import numpy as np

from jaxphylo.characters.matrix import Data, in_taxon_order
from jaxphylo.likelihood.validity import check_lengths
from jaxphylo.ml.climbs import Climbs, precision_for
from jaxphylo.ml.neighbours import Neighbours
from jaxphylo.ml.progress import Progress
from jaxphylo.ml.strategy import Work
from jaxphylo.ml.ultrafast import Replicates, ultrafast_bootstrap
from jaxphylo.models.choice import parts_of, used_characters
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.sharing import UNLINKED, sharing_of
from jaxphylo.patterns.prepared import bind, with_weights
from jaxphylo.patterns.screen import guiding_columns, padded_screens, weighted_screen
from jaxphylo.posterior.target import Target
from jaxphylo.runtime.control import Reporter, Timer, choose_seed, silent
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.loop import Steps, run_loop
from jaxphylo.trees.constraints import Constraints, resolve_constraints
from jaxphylo.trees.splits import count_splits, members, split_keys
from jaxphylo.trees.tree import Tree, any_polytomy

Supports = dict[int, float]  # by split key
_UFBOOT, _ALRT, _BOOTSTRAP = range(1, 4)  # they name streams of random numbers
_ALRT_MARGIN = 0.05  # as in IQ-TREE


class Supporter:
    """The tree and the model are those that the search found."""

    def __init__(self, climbs: Climbs, tree: Tree) -> None:
        self.climbs, self.edges, self.taxa = climbs, climbs.edges(tree), climbs.data.taxa
        self.tree, self.target = climbs.mean_trees([self.edges]), climbs.problem.target
        self.keys = split_keys(self.tree)[0, len(self.taxa) :].tolist()
        self.neighbours = Neighbours(climbs)

    def _random(self, *name: int) -> np.random.Generator:
        return np.random.default_rng([self.climbs.seed, 1 << 20, *name])

    def local_tests(self, replicates: int) -> tuple[Supports, Supports]:
        """Return SH-aLRT (Guindon et al. 2010) and aBayes (Anisimova et al. 2011)."""
        patterns, peak = self.neighbours.patterns, self.neighbours.logs([self.edges])
        counts, present = patterns.draw(self._random(_ALRT), replicates), set(self.keys)
        alrt, abayes = Supports(), Supports()
        for graphs in self.neighbours.of(self.edges):
            logs = (self.neighbours.logs(graphs) - peak).reshape(-1, 2, peak.size)
            others = split_keys(self.climbs.mean_trees(graphs[::2])).tolist()
            for keys, own in zip(others, logs, strict=True):
                lost, pair = present - set(keys), own @ patterns.weights
                centred = np.sort(np.pad(own @ counts - pair[:, None], ((0, 1), (0, 0))), axis=0)
                share = np.mean(-pair.max() > centred[2] - centred[1] + _ALRT_MARGIN)
                alrt |= dict.fromkeys(lost, share)
                abayes |= dict.fromkeys(lost, np.exp(-np.logaddexp.reduce([0, *pair])))
        return alrt, abayes

    def ultrafast(self, count: int, timer: Timer, report: Reporter) -> Tree:
        replicates = Replicates(self.neighbours, self.edges, count, self._random(_UFBOOT))
        return ultrafast_bootstrap(replicates, self.edges, timer, report)

    def bootstrap(
        self, replicates: int, progress: Progress, timer: Timer, report: Reporter
    ) -> Tree:
        """Search each resampled matrix from a fresh start. The model's parameters stay."""
        climbs, data, found = self.climbs, self.climbs.data, progress.bootstraps
        with precision_for(climbs.model):
            prepared = jax.device_get(bind(data, climbs.model, data.taxa)[0])
        columns, weights = guiding_columns(data), prepared.characterwise.weights
        parts = [used_characters(data, own) for _, own in parts_of(climbs.model)]
        parts = [own[weights[own] > 0] for own in parts]

        def target_of(number: int) -> Target:
            random, repeats = self._random(_BOOTSTRAP, number), np.zeros(len(weights))
            for own in filter(len, parts):
                repeats[own] = random.multinomial(len(own), np.full(len(own), 1 / len(own)))
            # A character without a site of its own, such as a codon's later ones, counts once.
            guiding = np.where(weights > 0, repeats, 1)[columns.characters]
            screen = padded_screens(
                [weighted_screen(columns, guiding, climbs.problem.constraints)], [data]
            )[0]
            observed = with_weights(
                prepared.observed, prepared.characterwise._replace(weights=weights * repeats)
            )
            return dataclasses.replace(self.target, observed=observed, screen=screen)

        def steps() -> Steps:
            while len(found) < replicates:
                if found:
                    if timer.tick() > timer.remaining:
                        return "time"
                    yield
                numbers = range(len(found), min(len(found) + climbs.width, replicates))
                works = [Work(None, (1 << 21, n), 2, passes=10) for n in numbers]
                targets = list(map(target_of, numbers))
                works = [
                    Work(w, (1 << 22, n), regions=climbs.coverage)
                    for n, (w, _) in zip(numbers, climbs.do(works, targets), strict=True)
                ]
                found.extend(edges for edges, _ in climbs.do(works, targets))
                report(len(found), replicates, "bootstrap")
            return "replicates"

        run_loop(steps(), progress.save, timer)
        if len(found) < replicates:
            warn(f"only {len(found)} of {replicates} bootstrap replicates were done")
        return climbs.mean_trees(found[:replicates])

    def shares(self, trees: Tree) -> Supports:
        counts = count_splits(trees)
        return {key: counts.counts[key] / counts.trees for key in self.keys}

    def all(
        self,
        ufboot: int,
        bootstrap: int,
        alrt: int,
        abayes: bool,
        progress: Progress,
        timer: Timer,
        report: Reporter,
    ) -> tuple[dict[str, Supports], dict[str, Tree]]:
        """Return the supports that are asked for, in IQ-TREE's order, and the bootstraps' trees."""
        found, trees = {}, {}
        if alrt or abayes:
            tests = zip(
                ("sh_alrt", "abayes"), self.local_tests(alrt or 1), (alrt, abayes), strict=True
            )
            found = {name: own for name, own, is_wanted in tests if is_wanted}
        if ufboot:
            with timer.catching_interrupts():
                own = timer.until(0.75) if bootstrap else timer
                trees["ufboot"] = self.ultrafast(ufboot, own, report)
        timer.tick()
        if bootstrap and not timer.interrupted:
            trees["bootstrap"] = self.bootstrap(bootstrap, progress, timer, report)
        return found | {name: self.shares(own) for name, own in trees.items()}, trees


def branch_supports(
    tree: Tree,
    data: Data,
    model: AnyModel,
    *,
    ufboot: int = 0,
    bootstrap: int = 0,
    alrt: int = 1000,
    constraints: Constraints = (),
    seed: int | None = None,
) -> dict[str, dict[frozenset[str], float]]:
    """Return supports from 0 to 1 for a tree and model as `ml_search` or `fit` returns them.

    "abayes" is always there, and "sh_alrt", "ufboot" and "bootstrap" if they are given replicates.
    The inner keys are those of `split_frequencies`.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> fitted = jp.fit(tree, data, jp.model("K80"))
    >>> supports = jp.branch_supports(fitted.trees, data, fitted.model, seed=1)
    >>> sorted(supports), len(supports["abayes"])
    (['abayes', 'sh_alrt'], 7)
    """
    parts = (len(submodels(model)),) * (sharing_of(model) == UNLINKED)
    if tree.shape != parts or any_polytomy(tree):
        each = ", with a copy for each part" * bool(parts)
        raise InputError(f"supports are for one tree without polytomies{each}")
    if min(ufboot, bootstrap, alrt) < 0:
        raise InputError("a number of replicates cannot be negative")
    check_lengths(tree)
    data = in_taxon_order(data, tree.taxa)
    climbs = Climbs(data, model, resolve_constraints(data.taxa, constraints), choose_seed(seed))
    found, _ = Supporter(climbs, tree).all(
        ufboot, bootstrap, alrt, True, Progress(None, {}), Timer(None), silent
    )
    sides = count_splits(tree).sides
    names = {key: frozenset(tree.taxa[tip] for tip in members(side)) for key, side in sides.items()}
    return {kind: {names[key]: float(x) for key, x in own.items()} for kind, own in found.items()}
