"""Proposals that change a time tree's topology, or its sampled ancestors.

native/dated_proposals.h is their twin.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.dating.time_prior import DatedTree
from jaxphylo.kernels.inputs import Rogues
from jaxphylo.mcmc.moves.dated_proposals import (
    CHOICE,
    DATE,
    MIX,
    PLACE,
    STEP,
    DatedProposal,
    Proposer,
    is_below,
    sibling_of,
)
from jaxphylo.mcmc.moves.regraft import weighted_choice
from jaxphylo.mcmc.moves.rogue_places import place_odds
from jaxphylo.trees.time_tree import upward_half_edges

REGRAFTS = ("level", "slide", "near", "guided", "learned")
_WALK_LENGTHS = (1, 1, 1, 1, 2, 2, 2, 3)
_ROOT_REACH = 0.2  # a new root's mean distance, as a part of the age below it
# Below the first chance a regrafted branch gets a new rate, and below the second a nearby one.
_REDRAWS, _WALKS, _WALK_REACH = 0.125, 0.5, 0.8
_TRUSTS = (0.25, 0.75, 2.25)  # in log units for a parsimony step, times up to 2


class _Rest(NamedTuple):
    """The tree without the cursor's subtree and its parent. A node stands for its branch."""

    sibling: Array
    parents: Array
    children: Array
    tops: Array  # the ages at which the branches end
    is_left: Array


class _Target(NamedTuple):
    branch: Array
    is_found: Array
    log_hastings: Array
    guessed_gain: Array


def _replaced(children: Array, old: Array, new: Array) -> Array:
    return jnp.where(children == old, new, children)


@dataclasses.dataclass(frozen=True)
class Regrafter(Proposer):
    kind: Array  # a place among `REGRAFTS`
    beta: Array
    mate: Array
    rogues: Rogues
    insertion_costs: Callable[[Array], Array]  # from a cut, to the steps at each half-edge

    def _split(self, whole: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        distribution = self.split_distribution(lower, upper)
        gap = distribution.draw(self.draws(0))
        return (
            whole - jnp.logaddexp(0, -gap),
            whole - jnp.logaddexp(0, gap),
            distribution.log_density(gap),
        )

    def exchange(self) -> DatedProposal:
        """Swap the cursor's sibling and uncle, and draw its parent's age. Unrooted lengths stay.

        The cursor's own node must stay, for the same proposal there to lead back.
        """
        tree, sibling, (_, ages, logs, _) = self.dates.tree, self.node, self.dates
        parent, node = tree.parents[sibling], sibling_of(tree, sibling)
        top, uncle = tree.parents[parent], sibling_of(tree, parent)
        old_low, low = (jnp.maximum(ages[sibling], ages[own]) for own in (node, uncle))
        age = low + self.u[STEP] * (ages[top] - low)
        log_hastings = jnp.log((ages[top] - low) / (ages[top] - old_low))
        if self.is_independent:  # at the root, that is a new place for it
            own, above, density = self._split(
                logs[:, node], ages[top] - ages[node], ages[top] - age
            )
            distribution = self.split_distribution(tree.durations[uncle], tree.durations[parent])
            merged = jnp.logaddexp(logs[:, uncle], logs[:, parent])
            density = distribution.log_density(logs[:, uncle] - logs[:, parent]) - density
            changed = logs.at[:, node].set(own).at[:, parent].set(above).at[:, uncle].set(merged)
            logs = jnp.where(tree.is_root[top], changed, logs)
            log_hastings += jnp.where(tree.is_root[top], density, 0)
        children = jnp.where(tree.children == uncle, node, _replaced(tree.children, node, uncle))
        dates = DatedTree(children, ages.at[parent].set(age), logs, self.dates.values)
        return DatedProposal(
            dates, log_hastings, (top != parent) & tree.forks[parent] & tree.forks[top]
        )

    def _rest(self) -> _Rest:
        tree, nodes = self.dates.tree, jnp.arange(len(self.dates.ages))
        parent, sibling = tree.parents[self.node], sibling_of(tree, self.node)
        above = jnp.where(tree.is_root[parent], sibling, tree.parents[parent])
        parents = tree.parents.at[sibling].set(above)
        tops = jnp.where(parents == nodes, jnp.inf, tree.ages[parents])
        is_left = ~is_below(tree, self.node) & (nodes != parent)
        return _Rest(sibling, parents, _replaced(tree.children, parent, sibling), tops, is_left)

    def _rooms(self, rest: _Rest, own_age: Array) -> Array:
        """Return the time in which a node of this age can join each branch."""
        lows = jnp.maximum(self.dates.ages, own_age)
        return jnp.where(rest.tops < jnp.inf, rest.tops - lows, _ROOT_REACH * lows)

    def _plainly(self, branch: Array, is_found: Array) -> _Target:
        return _Target(branch, is_found & (self.u[PLACE] < 1), *[0 * self.u[PLACE]] * 2)

    def _level(self, rest: _Rest, own_age: Array) -> _Target:
        """Take any other branch of the same age."""
        ages = self.dates.ages
        age, is_other = (
            ages[self.dates.tree.parents[self.node]],
            jnp.arange(len(ages)) != rest.sibling,
        )
        spans = rest.is_left & is_other & (ages < age) & (age < rest.tops)
        is_fork = jnp.maximum(ages[rest.sibling], own_age) < age
        return self._plainly(
            weighted_choice(spans.astype(int), self.u[PLACE]), spans.any() & is_fork
        )

    def _slide(self, rest: _Rest, _: Array) -> _Target:
        return self._plainly(rest.sibling, jnp.array(True))

    def _near(self, rest: _Rest, _: Array) -> _Target:
        """Walk to a parent, a sibling or a child, up to three times."""
        (at, parents, children), moved = rest[:3], jnp.array(True)
        code, tips = (self.u[PLACE] * 512).astype(jnp.int32), len(children) + 1
        length = jnp.array(_WALK_LENGTHS)[code % 8]
        for i in range(max(_WALK_LENGTHS)):
            way, pair = code >> (3 + 2 * i) & 3, children[parents[at] - tips]
            ways = jnp.array([parents[at], pair.sum() - at, *children[at - tips]], jnp.int32)
            moved &= (i >= length) | jnp.where(way < 2, parents[at] != at, at >= tips)
            at = jnp.where((i < length) & moved, ways[way], at)
        return self._plainly(at, moved)

    def _guided(self, rest: _Rest, own_age: Array) -> _Target:
        """Weigh every other branch by its parsimony steps, and by the root of its room."""
        tree, nodes = self.dates.tree, jnp.arange(len(self.dates.ages))
        up = upward_half_edges(tree)
        cut = self.mate[up[self.node]]
        costs = self.insertion_costs(jnp.maximum(cut, tree.tips))
        own = up[jnp.where(tree.is_root, tree.children[tree.root - tree.tips, 0], nodes)]
        extra = jnp.minimum(costs[own], costs[self.mate[own]]) - costs[cut]
        trust = (
            self.beta * jnp.array(_TRUSTS)[jnp.minimum(self.index, 2)] * (1 + 64 * self.u[MIX] % 1)
        )
        steps = jnp.where((extra < jnp.inf) & (cut >= tree.tips), trust * extra, 0)

        return self._weighed(rest, own_age, -steps, 0.5)

    def _learned(self, rest: _Rest, own_age: Array) -> _Target:
        """Weigh them by how often burn-in saw this rogue there."""
        odds = place_odds(self.rogues, self.index, self.dates.tree.parents, rest.is_left)
        return self._weighed(rest, own_age, jnp.log(odds / odds[rest.sibling]), 0)

    def _weighed(self, rest: _Rest, own_age: Array, gains: Array, power: float) -> _Target:
        """Choose another branch by its guessed gain, times its room to a power."""

        def log_chances(age: Array, but: Array) -> Array:
            rooms = self._rooms(rest, age)
            is_open = rest.is_left & (jnp.arange(len(rooms)) != but) & (rooms > 0)
            return jax.nn.log_softmax(jnp.where(is_open, power * jnp.log(rooms) + gains, -jnp.inf))

        forth = log_chances(own_age, rest.sibling)
        target = weighted_choice(jnp.exp(forth), self.u[PLACE])
        back = log_chances(self.dates.ages[self.node], target)[rest.sibling]
        return _Target(target, forth[target] > -jnp.inf, back - forth[target], gains[target])

    def regraft(self) -> DatedProposal:
        """Move the node's parent to another branch, or along its own.

        It may land on the older of the two nodes below it, which makes that a sampled ancestor. A
        tip whose age has bounds draws it afresh half of the time.
        """
        tree, node, ages, rest = self.dates.tree, self.node, self.dates.ages, self._rest()
        parent, keeps_age = tree.parents[node], self.kind == REGRAFTS.index("level")
        first, last = self.time_prior.age_rows[jnp.minimum(node, tree.tips), :2]
        redates = ~keeps_age & (node < tree.tips) & (last < jnp.inf) & (self.u[DATE] < 0.5)
        own_age = jnp.where(redates, first + 2 * self.u[DATE] * (last - first), ages[node])
        choices = [getattr(self, f"_{name}") for name in REGRAFTS]
        target, moved, log_hastings, guess = jax.lax.switch(self.kind, choices, rest, own_age)
        fossils = jnp.pad(self.time_prior.are_fossils, (0, tree.tips - 1))

        def may_join(branch: Array, own: Array) -> Array:
            older = jnp.where(ages[branch] > own, branch, node)
            return fossils[older] & (ages[branch] != own) & self.time_prior.settings.has_ancestors

        def log_density(branch: Array, own: Array, age: Array) -> Array:
            low, room = jnp.maximum(ages[branch], own), self._rooms(rest, own)[branch]
            spread = jnp.where(rest.tops[branch] < jnp.inf, 0, (low - age) / room) - jnp.log(room)
            return jnp.where(age == low, 0, spread) - jnp.log(1.0 + may_join(branch, own))

        low, top = jnp.maximum(ages[target], own_age), rest.tops[target]
        share = jnp.where(top < jnp.inf, self.u[STEP], -jnp.log1p(-self.u[STEP]))
        age = low + self._rooms(rest, own_age)[target] * share
        moved &= (parent != node) & (keeps_age | ((low < age) & (age < top)))
        age = jnp.where(may_join(target, own_age) & (self.u[MIX] < 0.5), low, age)
        back = log_density(rest.sibling, ages[node], ages[parent])
        log_hastings += jnp.where(keeps_age, 0, back - log_density(target, own_age, age))
        age, logs = jnp.where(keeps_age, ages[parent], age), self.dates.logs
        if len(logs):
            logs, density = self._carried(rest, target, own_age, age)
            log_hastings += density
        own = _replaced(tree.children[parent - tree.tips], rest.sibling, target)
        children = _replaced(rest.children, target, parent).at[parent - tree.tips].set(own)
        ages = ages.at[parent].set(age).at[node].set(own_age)
        dates = DatedTree(children, ages, logs, self.dates.values)
        return DatedProposal(dates, log_hastings, moved, guess)

    def _carried(
        self, rest: _Rest, target: Array, own_age: Array, age: Array
    ) -> tuple[Array, Array]:
        """Merge the two branches that the parent leaves, and split the one that it joins."""
        node, ages, logs = self.node, self.dates.ages, self.dates.logs
        parent, (sibling, parents, _, tops, _) = self.dates.tree.parents[node], rest
        lower, upper = ages[parent] - ages[sibling], tops[sibling] - ages[parent]
        below, above = logs[:, sibling], logs[:, parent]
        if self.is_independent:
            whole, back = (
                jnp.logaddexp(below, above),
                self.split_distribution(lower, upper).log_density(below - above),
            )
        else:
            whole, back = (
                below,
                self.distribution(upper, logs[:, parents[sibling]]).log_density(above),
            )
        back = jnp.where(upper < jnp.inf, back, self.distribution(lower).log_density(below))
        whole = jnp.where(upper < jnp.inf, jnp.where(lower > 0, whole, above), 0)
        total = jnp.where(lower > 0, back, 0)
        old_distribution = self.distribution(ages[parent] - ages[node], above)
        logs = logs.at[:, sibling].set(whole)

        lower, upper, whole = age - ages[target], tops[target] - age, logs[:, target]
        if self.is_independent:
            below, above, forth = self._split(whole, lower, upper)
        else:
            distribution = self.distribution(upper, logs[:, parents[target]])
            below, above = whole, distribution.draw(self.draws(0))
            forth = distribution.log_density(above)
        fresh = self.distribution(lower).draw(self.draws(0))
        forth = jnp.where(upper < jnp.inf, forth, self.distribution(lower).log_density(fresh))
        below = jnp.where(lower > 0, jnp.where(upper < jnp.inf, below, fresh), 0)
        above = jnp.where(upper < jnp.inf, jnp.where(lower > 0, above, whole), 0)
        total -= jnp.where(lower > 0, forth, 0)

        had, has, distribution = (
            ages[parent] > ages[node],
            age > own_age,
            self.distribution(age - own_age, above),
        )
        redraws, own = ~(had & has) | (self.u[CHOICE] < _REDRAWS), distribution.draw(self.draws(1))
        total += jnp.where(redraws & had, old_distribution.log_density(logs[:, node]), 0)
        total -= jnp.where(redraws & has, distribution.log_density(own), 0)
        walks = self.is_independent & (self.u[CHOICE] < _WALKS)
        kept = logs[:, node] + jnp.where(walks, _WALK_REACH * (2 * self.draws(1) - 1), 0)
        own = jnp.where(redraws, jnp.where(has, own, 0), kept)
        return logs.at[:, target].set(below).at[:, parent].set(above).at[:, node].set(own), total
