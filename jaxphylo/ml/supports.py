"""Support for the branches of a likelihood tree."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data, in_taxon_order
from jaxphylo.kernels import Backend
from jaxphylo.likelihood.validity import check_lengths
from jaxphylo.ml.ascent import INTERCHANGE
from jaxphylo.ml.climbing import Climber
from jaxphylo.ml.climbs import Climbs, precision_for
from jaxphylo.ml.progress import Progress
from jaxphylo.ml.resampling import Patterns, logs_at
from jaxphylo.ml.strategy import Work
from jaxphylo.models.choice import parts_of, used_characters
from jaxphylo.models.model import AnyModel
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.patterns.prepared import bind, with_weights
from jaxphylo.patterns.screen import guiding_columns, padded_screens, weighted_screen
from jaxphylo.posterior.state import State
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import devices
from jaxphylo.runtime.control import Reporter, Timer, choose_seed, silent
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.loop import Steps, run_loop
from jaxphylo.trees.constraints import Constraints, resolve_constraints
from jaxphylo.trees.half_edges import HalfEdges, at, next_half_edge, trees_of
from jaxphylo.trees.splits import count_splits, members, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, any_polytomy

Supports = dict[int, float]  # by split key
_UFBOOT, _ALRT, _BOOTSTRAP = range(1, 4)  # they name streams of random numbers
_TREES_AT_ONCE = 64
_LOCAL_TOLERANCE, _LOCAL_PASSES = 1e-3, 10
_ALRT_MARGIN = 0.05  # as in IQ-TREE
_UFBOOT_TIE, _UFBOOT_AGREEMENT = 0.5, 0.99  # as in IQ-TREE
_WALKERS, _STAGE_STEPS, _MOST_STAGES = 4, 50, 20
_RESTART_EVERY, _NEAR_PEAK = 10, 20.0  # steps, and log units below the best tree
_WALK_HEATS = (0.5, 1.0, 2.0, 0.5, 0.0)


def _neighbours(
    backend: Backend,
    orders: Array,
    edges: HalfEdges,
    target: Target,
    model: StackedModel,
) -> HalfEdges:
    """Make each interchange on the one tree, whatever it costs, with the five lengths fitted."""
    climber = Climber(backend, target, model)
    first = climber.chain(edges)

    def one(chain: State, order: Array) -> tuple[State, HalfEdges]:
        moved = climber.follow(chain, order[None])
        near, across = order[0].astype(jnp.int32), at(edges.mate, order[0].astype(jnp.int32))
        around = [
            end := next_half_edge(near, climber.taxa),
            next_half_edge(end, climber.taxa),
            near,
        ]
        around += [end := next_half_edge(across, climber.taxa), next_half_edge(end, climber.taxa)]
        moved = climber.fit_branches(moved, jnp.stack(around), _LOCAL_TOLERANCE, _LOCAL_PASSES)
        return first._replace(partials=moved.partials), moved.edges

    return jax.lax.scan(one, first, orders)[1]


class Supporter:
    """The tree and the model are those that the search found."""

    def __init__(self, climbs: Climbs, tree: Tree) -> None:
        self.climbs, self.edges, self.taxa = climbs, climbs.edges(tree), climbs.data.taxa
        self.tree, self.target = trees_of([self.edges], self.taxa), climbs.problem.target
        self.keys = split_keys(self.tree)[0, len(self.taxa) :].tolist()
        self.patterns = Patterns.of(self.target.observed)
        self._logs = devices.Spread(logs_at, is_glue=True)

    def _random(self, *name: int) -> np.random.Generator:
        return np.random.default_rng([self.climbs.seed, 1 << 20, *name])

    def logs(self, trees: Tree) -> np.ndarray:
        with precision_for(self.climbs.model):
            shared = (self.target.observed, stack(self.climbs.model), self.patterns.places)
            batches = (
                trees[at : at + _TREES_AT_ONCE] for at in range(0, len(trees), _TREES_AT_ONCE)
            )
            found = [
                self._logs(*self.climbs.typed(b, *shared), size=_TREES_AT_ONCE) for b in batches
            ]
        return np.concatenate(found)

    @functools.cached_property
    def neighbours(self) -> tuple[Tree, np.ndarray]:
        """Return the two beside each inner branch, and their site logs less the tree's own."""
        mate, taxa = self.edges.mate, len(self.taxa)
        half_edges = np.flatnonzero((np.arange(len(mate)) >= taxa) & (np.arange(len(mate)) < mate))
        orders = np.array(
            [[half_edge, INTERCHANGE, side, 0] for half_edge in half_edges for side in (0.0, 1.0)]
        )
        free = dataclasses.replace(self.target, constraints=self.target.constraints[:, :0])
        with precision_for(self.climbs.model):
            program = devices.Spread(functools.partial(kernels.run, _neighbours), is_glue=True)
            shared = (self.edges, free, stack(self.climbs.model))
            trees = trees_of(
                list(map(HalfEdges, *program(*self.climbs.typed(orders, *shared)))), self.taxa
            )
        return trees, self.logs(trees) - self.logs(self.tree)

    def local_tests(self, replicates: int) -> tuple[Supports, Supports]:
        """Return SH-aLRT (Guindon et al. 2010) and aBayes (Anisimova et al. 2011)."""
        trees, logs = self.neighbours
        lost = [set(self.keys) - set(own) for own in split_keys(trees[::2]).tolist()]
        observed = (logs @ self.patterns.weights).reshape(-1, 2)
        counts = self.patterns.draw(self._random(_ALRT), replicates)
        alrt, abayes = Supports(), Supports()
        for keys, pair, own in zip(lost, observed, logs.reshape(len(lost), 2, -1), strict=True):
            centred = np.sort(np.pad(own @ counts - pair[:, None], ((0, 1), (0, 0))), axis=0)
            alrt |= dict.fromkeys(
                keys, np.mean(-pair.max() > centred[2] - centred[1] + _ALRT_MARGIN)
            )
            abayes |= dict.fromkeys(keys, np.exp(-np.logaddexp.reduce([0, *pair])))
        return alrt, abayes

    def ultrafast(self, replicates: int, timer: Timer, report: Reporter) -> Tree:
        """Return each replicate's best among many good trees, after Hoang et al. (2018).

        Walkers leave the best tree, and are heated and cooled, until the supports stop changing.
        All but the first also move to fresh starts that come near it.
        """
        random, own = self._random(_UFBOOT), self.logs(self.tree)
        counts, seen = self.patterns.draw(random, replicates), set[int]()
        best, ties = np.zeros(replicates), np.ones(replicates)
        winners = jax.tree.map(lambda x: np.repeat(x, replicates, axis=0), self.tree)

        def offer(trees: Tree, logs: np.ndarray) -> None:
            keys = topology_keys(split_keys(trees)[:, len(self.taxa) :]).tolist()
            for row, totals in enumerate(logs @ counts):
                if keys[row] not in seen:
                    seen.add(keys[row])
                    is_clear, is_near = totals > best + _UFBOOT_TIE, totals > best - _UFBOOT_TIE
                    ties[:] = np.where(is_clear, 1, ties + is_near)
                    wins = is_near & (random.random(replicates) * ties < 1)
                    winners.children[wins], winners.lengths[wins] = (
                        trees.children[row],
                        trees.lengths[row],
                    )
                    best[wins] = np.maximum(best, totals)[wins]

        seen.update(topology_keys(np.array([self.keys], np.uint64)).tolist())
        if not self.climbs.problem.constraints:
            offer(*self.neighbours)
        walkers, before = [self.edges] * _WALKERS, None
        for stage in range(_MOST_STAGES):
            for step in range(stage * _STAGE_STEPS, (stage + 1) * _STAGE_STEPS):
                if step % _RESTART_EVERY == 0:  # a walk seldom crosses to another peak
                    fresh = [Work(None, (1 << 23, n, step), 2, passes=4) for n in range(_WALKERS)]
                    climbed = [edges for edges, _ in self.climbs.do(fresh)]
                    offer(trees := trees_of(climbed, self.taxa), logs := self.logs(trees) - own)
                    for n in np.flatnonzero(logs[1:] @ self.patterns.weights > -_NEAR_PEAK) + 1:
                        walkers[n] = climbed[n]
                heat = _WALK_HEATS[step % len(_WALK_HEATS)]
                works = [Work(w, (1 << 20, n, step), pass_heat=heat) for n, w in enumerate(walkers)]
                walkers = [edges for edges, _ in self.climbs.do(works)]
                offer(trees := trees_of(walkers, self.taxa), self.logs(trees) - own)
                report(len(seen), None, "ultrafast bootstrap")
                if timer.tick() > timer.remaining or timer.interrupted:
                    break
            now = count_splits(winners).counts
            shares = np.array(
                [[c[key] for key in now | (before or now)] for c in (now, before or now)]
            )
            if timer.interrupted:
                break
            if before and (
                not np.ptp(shares, axis=1).all() or np.corrcoef(shares)[0, 1] >= _UFBOOT_AGREEMENT
            ):
                return winners
            if timer.remaining <= 0:
                break
            before = now
        warn("the ultrafast bootstrap was stopped before its supports had settled")
        return winners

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
        return trees_of(found[:replicates], self.taxa)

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
    if tree.shape or any_polytomy(tree):
        raise InputError("supports are for one tree, without polytomies")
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
