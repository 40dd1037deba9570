"""Carrying out the work of a likelihood search on the devices, in calls of a second or less."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo import kernels
from jaxphylo.characters.matrix import Matrix
from jaxphylo.likelihood.fit import TOLERANCE, Fit
from jaxphylo.likelihood.one_fit import OneFit
from jaxphylo.ml import climbing
from jaxphylo.ml.ascent import LONGEST, SHORTEST
from jaxphylo.ml.climbing import Climb, Growth, Stage
from jaxphylo.ml.strategy import REGION_NODES, Work, plan_of, total_of, unscored
from jaxphylo.models.model import AnyModel, submodels, substitution_of
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.patterns.screen import Begun
from jaxphylo.patterns.shares import room_for_taxa
from jaxphylo.posterior.problem import Problem, typical_length
from jaxphylo.posterior.target import Target
from jaxphylo.runtime import defaults, devices
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.layout import plan
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.constraints import ResolvedConstraints, free_taxa
from jaxphylo.trees.half_edges import (
    HalfEdges,
    for_each_part,
    host_half_edges,
    mean_of_parts,
    trees_of,
)
from jaxphylo.trees.padding import resized_edges, with_rows
from jaxphylo.trees.tree import Tree, numbered

_PER_ACCELERATOR, _MOST_ORDERS = 16, 2048
_CALL_COST = 1e10  # in multiply-adds: about a second of one core
_COSTLY_TREE = 5e7  # likewise: a whole tree's likelihood then takes far longer than a call does
_FEW_TAXA, _SHORT_COST = 30, 2e5  # the second is about 2,000 site patterns of DNA under +G4
_ROUGH_FIT, _CLOSE_FIT = (15, 1.0), (60, 0.02)  # the most gradients, and the tolerance
Found = tuple[HalfEdges, float]


def precision_for(model: AnyModel) -> contextlib.AbstractContextManager:
    """Searching needs only float32, but for codons, whose matrices then take a long series."""
    return jax.enable_x64(any(substitution_of(part).coding for part in submodels(model)))


def _stacked(rows: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


class Climbs:
    """Runs `Work` on as many as `most` trees at once. Trees are `HalfEdges` on the host.

    Between calls it tells `watch` what it is doing, and stops early if that returns False.
    """

    def __init__(
        self,
        data: Matrix,
        model: AnyModel,
        constraints: ResolvedConstraints,
        seed: int,
        most: int = 1 << 20,
        are_all_needed: bool = True,
    ) -> None:
        if len(data.taxa) < 4:
            raise InputError(
                f"{data.source} has {len(data.taxa)} taxa, and a search needs at least four"
            )
        self.data, self.seed, self.taxa = data, seed, len(data.taxa)
        with precision_for(model):
            self.problem = Problem(data, model, constraints=constraints)
            self.dtype, job = jnp.result_type(float), self.problem.job("climbs", most)
            self.layout = layout = plan(job._replace(are_all_needed=are_all_needed))
            self.room = room_for_taxa(self.problem.target.observed, self.taxa)
            self.target = self.held(self.problem.target)
        self.model = self.problem.model
        self._last_model: tuple = (None,)
        self._spare: list[PyTree] = []
        self.watch: Callable[[str], bool] = lambda _: True
        room = functools.partial(climbing.new_partials, layout.kept)
        self._partials, self._do, self._grow = (
            devices.Spread(
                functools.partial(kernels.run_on_default, own), layout, True, own != climbing.grow
            )
            for own in (room, climbing.do_stages, climbing.grow)
        )
        each = 1 if jax.default_backend() == "cpu" else min(_PER_ACCELERATOR, layout.at_once, most)
        self.width = self._do.count * each
        self.coverage = -(-self.taxa // REGION_NODES)  # the regions in a round
        screen = self.problem.target.screen
        assert screen is not None
        self._insertion_cost = 100.0 * self.taxa * int(screen.states.sum())
        self.is_small = self.taxa <= _FEW_TAXA and job.node_cost <= _SHORT_COST
        self.is_costly = self.taxa * job.node_cost > _COSTLY_TREE
        nodes = 20 if kernels.default().KEEPS_PARTIALS and not layout.kept else 20 + self.taxa
        order_cost = nodes * job.node_cost + self._insertion_cost
        self.orders_in_a_call = int(np.clip(_CALL_COST / order_cost, 1, _MOST_ORDERS))

    def held(self, target: Target) -> Target:
        """Return a target as this process holds it. Without names, a program serves other data."""
        target = target.under(self.layout, numbered(self.taxa))
        return self.typed(target.padded(self.room) if self.room else target)[0]

    def _resized(self, climb: Climb, taxa: int) -> Climb:
        ceilings: Any = with_rows(climb.ceilings, 4 * taxa - 6)
        return Climb(resized_edges(climb.edges, taxa), climb.totals, ceilings)

    def typed(self, *values: PyTree) -> Any:
        return jax.tree.map(
            lambda x: np.asarray(x, self.dtype if x.dtype.kind == "f" else None), values
        )

    @functools.cached_property
    def _typical_length(self) -> float:
        return typical_length(self.data)

    @functools.cached_property
    def _placed_target(self) -> Target:
        return self._do.place(self.target)

    def _stacked_model(self) -> tuple[StackedModel, StackedModel]:
        """Return the present model for the host, and as it is placed on the devices."""
        if self._last_model[0] is not self.model:
            model, self._spare = stack(self.model), []  # its partials were the old model's
            self._last_model = self.model, model, self._do.place(self.typed(model)[0])
        return self._last_model[1:]

    def _parsimony_trees(
        self,
        works: Sequence[Work],
        randoms: Sequence[np.random.Generator],
        targets: Sequence[Target | None],
    ) -> list[HalfEdges]:
        count, free = 4 * self.taxa - 6, free_taxa(self.problem.constraints, self.taxa)
        orders = [np.argsort(own.random(self.taxa) + free).astype(np.int32) for own in randoms]
        pairs = zip((1e4 if work.is_random else 1 for work in works), randoms, strict=True)
        ties = [(steps * own.random(count)).astype(self.dtype) for steps, own in pairs]
        room = len(self.target.taxa)
        orders, ties = with_rows(orders, room, 1), with_rows(ties, 4 * room - 6, 1)  # type: ignore[assignment, arg-type]
        mates = np.zeros((len(randoms), 4 * room - 6), np.int32)
        at_once = max(int(_CALL_COST / self._insertion_cost), 1)
        for first in range(3, self.taxa, at_once):
            span = np.array([first, min(first + at_once, self.taxa)], np.int32)
            growths = [
                Growth(Begun(mate, *span), order, tie, target.screen if target else None)  # type: ignore[arg-type]
                for mate, order, tie, target in zip(mates, orders, ties, targets, strict=True)
            ]
            mates = self._grow(
                _stacked(growths),
                self._placed_target.screen,
                self._placed_target.present,
                size=self.width,
            )
            self.watch(f"a starting tree has {span[1]:,} of {self.taxa:,} taxa")
        lengths = np.full(count, self._typical_length, self.dtype)
        return [HalfEdges(mate[:count], lengths) for mate in mates]  # type: ignore[arg-type]

    def _do_together(self, works: Sequence[Work], targets: Sequence[Target | None]) -> list[Climb]:
        randoms = [np.random.default_rng([self.seed, *work.name]) for work in works]
        edges, (model, placed) = [work.edges for work in works], self._stacked_model()
        if fresh := [i for i, own in enumerate(edges) if own is None]:
            chosen: list = [[own[i] for i in fresh] for own in (works, randoms, targets)]
            grown = self._parsimony_trees(*chosen)
            edges = [grown.pop(0) if own is None else own for own in edges]
        climbs = [
            unscored(for_each_part(own, model.length_axes), model.parts)
            for own in self.typed(*edges)
        ]
        plans = list(map(plan_of, works, climbs, randoms))
        waiting = {i: next(own)[1] for i, own in enumerate(plans)}  # each plan's orders to come
        shared = (self._placed_target, placed)
        partials = (
            self._spare.pop()
            if self._spare
            else self._partials(np.zeros(self.width, bool), *shared)[1]
        )
        own_targets = _stacked([targets[min(i, len(works) - 1)] for i in range(self.width)])
        rows, room = (
            _stacked([self._resized(climbs[0], len(self.target.taxa))] * self.width),
            4 * self.taxa - 6,
        )
        while waiting:
            orders = np.zeros((self.width, _MOST_ORDERS, 4), self.dtype)
            due, ((mate, lengths), totals, ceilings) = np.zeros(self.width, np.int32), rows
            for i, own in waiting.items():
                due[i] = min(len(own), self.orders_in_a_call)
                orders[i, : due[i]], totals[i] = own[: due[i]], climbs[i].totals
                mate[i, :room], lengths[i, :room] = climbs[i].edges
                ceilings[i, :room] = climbs[i].ceilings
            stages = Stage(rows, orders, due, own_targets)  # type: ignore[arg-type]
            done, partials = self._do(stages, *shared, kept=partials)
            (mate, lengths), totals, ceilings = done
            for i in list(waiting):
                climbs[i] = Climb(
                    HalfEdges(mate[i, :room], lengths[i, :room]), totals[i], ceilings[i, :room]
                )
                waiting[i] = waiting[i][self.orders_in_a_call :]
                try:
                    if not len(waiting[i]):
                        climbs[i], waiting[i] = plans[i].send(climbs[i])
                except StopIteration as end:
                    climbs[i] = end.value
                    del waiting[i]
            if not self.watch(f"climbing, at {max(map(total_of, climbs)):.2f}"):
                break
        self._spare += [partials] * self.is_small  # making room is a call too
        return climbs

    def do(self, works: Sequence[Work], targets: Sequence[Target] = ()) -> list[Found]:
        """Return each tree and its log-likelihood. Each may have a target of its own."""
        found: list[Found] = []
        with precision_for(self.model):
            own = [*map(self.held, targets), *itertools.repeat(None, len(works) - len(targets))]
            for at in range(0, len(works), self.width):
                climbs = self._do_together(works[at : at + self.width], own[at : at + self.width])
                found += [(climb.edges, total_of(climb)) for climb in climbs]
        if not all(math.isfinite(total) for _, total in found):
            raise InputError(
                f"{self.data.source} has no finite likelihood under {self.model.spelling}"
            )
        return found

    @functools.cached_property
    def _fitter(self) -> OneFit:
        return OneFit(self.data, self.model, self.data.taxa, self.layout.shares_sites)

    def fit(
        self, edges: HalfEdges, most_steps: int = defaults.FIT_STEPS, tolerance: float = TOLERANCE
    ) -> Fit:
        """Fit the lengths and the model together, from the present model."""
        tree = trees_of([edges], self.data.taxa)[0]

        def watch(total: float) -> bool:
            return self.watch(f"fitting the model, at {total:.2f}")

        return self._fitter(tree, self.model, most_steps, tolerance, watch, "fitted")

    def mean_trees(self, graphs: Sequence[HalfEdges], taxa: tuple[str, ...] = ()) -> Tree:
        """Return a batch in which unlinked lengths are averaged over the parts' sites."""
        sizes = self.problem.target.observed.part_sizes
        return trees_of([mean_of_parts(own, sizes) for own in graphs], taxa or self.data.taxa)

    def edges(self, tree: Tree) -> HalfEdges:
        return self.clipped(host_half_edges(tree))

    def clipped(self, edges: HalfEdges) -> HalfEdges:
        """Return a tree whose lengths are all there, and within the search's bounds."""
        lengths: Any = edges.lengths
        if np.isnan(lengths).any():
            lengths = np.nan_to_num(lengths, nan=self._typical_length)
        return HalfEdges(edges.mate, lengths.clip(SHORTEST, LONGEST))

    def quick_tree(self, start: HalfEdges | None = None) -> HalfEdges:
        """Climb once, under a model that is roughly fitted on the starting tree."""
        edges, _ = self.do([Work(start, (0, 0, 1), 1, passes=0, fine_passes=0)])[0]
        rough = self.fit(edges, *_ROUGH_FIT)
        self.model = rough.model
        return self.do([Work(self.edges(rough.trees), (0, 0, 2), passes=2, fine_passes=0)])[0][0]

    def fit_model(self, start: HalfEdges | None = None) -> Fit:
        """Fit on a quick tree. All starts share its parameters, which hardly depend on it."""
        found = self.fit(self.quick_tree(start), *_CLOSE_FIT)
        self.model = found.model
        return found
