"""Proposals for a time tree, each at the cursor's node. native/dated.cc is their twin.

Under an independent clock a change of ages holds the effective lengths, and so the likelihood,
unless it is told to hold the rates (Zhang & Drummond 2020).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.dating import clocks
from jaxphylo.dating.time_prior import DatedTree, TimeTreePrior
from jaxphylo.mcmc.moves.quartet import bactrian
from jaxphylo.trees.time_tree import TimeTree, oldest_tips

# Of a generation's uniform numbers. Two for each relaxed clock follow, and then the last.
STEP, MIX, PLACE, CHOICE, SHARED = range(5)
_WALK_LENGTHS = (0, 0, 1, 1, 1, 2, 2, 3)
_ROOT_REACH = 0.2  # a new root's mean distance, as a part of the age below it
_REDRAWS = 0.3  # the chance that a regrafted branch gets a new rate
_SPLIT_WIDTH = 1.1


class DatedProposal(NamedTuple):
    dates: DatedTree
    log_hastings: Array | float
    moved: Array


class AsymmetricLaplace(NamedTuple):
    """An asymmetric Laplace distribution: near enough to any clock's, and quick to draw from."""

    mode: Array
    left: Array
    right: Array

    def draw(self, u: Array) -> Array:
        share, u = self.left / (self.left + self.right), jnp.maximum(u, 2.0**-25)
        below, above = self.left * jnp.log(u / share), -self.right * jnp.log((1 - u) / (1 - share))
        return self.mode + jnp.where(u < share, below, above)

    def log_density(self, x: Array) -> Array:
        decay = jnp.maximum((self.mode - x) / self.left, (x - self.mode) / self.right)
        return (-decay - jnp.log(self.left + self.right)).sum()


def walk(value: Array, low: Array, high: Array, step: Array) -> tuple[Array, Array]:
    """Step on the logit between two bounds, or on the logarithm above one."""
    factor, share = jnp.exp(step), (value - low) / (high - low)
    divisor = 1 + share * (factor - 1)
    return low + (value - low) * factor / divisor, step - 2 * jnp.log(divisor)


def _pick(flags: Array, u: Array) -> Array:
    return jnp.argmax(jnp.cumsum(flags) > (u * flags.sum()).astype(jnp.int32)).astype(jnp.int32)


def _replaced(children: Array, old: Array, new: Array) -> Array:
    return jnp.where(children == old, new, children)


def _sibling(tree: TimeTree, node: Array) -> Array:
    pair = tree.children[tree.parents[node] - tree.tips]
    return jnp.where(pair[0] == node, pair[1], pair[0])


def _is_below(tree: TimeTree, node: Array) -> Array:
    flags, above = jnp.arange(len(tree.ages)) == node, tree.parents
    for _ in range((tree.tips - 1).bit_length()):
        flags, above = flags | flags[above], above[above]
    return flags


@dataclasses.dataclass(frozen=True)
class Proposer:
    time_prior: TimeTreePrior
    dates: DatedTree
    node: Array
    index: Array  # of a value or a clock, where the schedule gives one
    size: Array
    weight: Array  # of the characters, times the likelihood's power
    u: Array

    @property
    def is_independent(self) -> bool:
        return self.time_prior.settings.clock in clocks.INDEPENDENT

    @property
    def step(self) -> Array:
        """One size must serve nodes that the data pin down and nodes that they leave free."""
        return self.size * bactrian(self.u[STEP]) * jnp.exp(2 * self.u[MIX] - 1)

    def draws(self, which: int) -> Array:
        return self.u[SHARED + which : -1 : 2]

    def distribution(
        self, duration: Array, parent_logs: Array | int = 0, dates: DatedTree | None = None
    ) -> AsymmetricLaplace:
        """Return roughly the prior of a branch's `logs`, for each clock."""
        dates, clock = dates or self.dates, self.time_prior.settings.clock
        expected = jnp.where(duration > 0, duration, 1) * dates.values[0]
        variances = dates.variances.reshape(-1, *[1] * jnp.ndim(duration))
        centre = jnp.log(expected) if self.is_independent else parent_logs
        if clock in ("igr", "gamma"):
            inverse = 1 / clocks.gamma_shape(clock, expected, variances)
            left, right = jnp.sqrt(inverse * (1 + inverse)), jnp.sqrt(inverse / (1 + inverse))
            return AsymmetricLaplace(centre + 0.7 * jnp.log1p(inverse), 0.9 * left, 0.7 * right)
        spread = clocks.log_variance(clock, expected, variances, jnp.asarray(parent_logs))
        return AsymmetricLaplace(centre - spread / 2, *[0.8 * jnp.sqrt(spread)] * 2)

    def split_distribution(self, lower: Array, upper: Array) -> AsymmetricLaplace:
        """That of the difference between two branches' logs, given their lengths' sum."""
        one, other = self.distribution(lower), self.distribution(upper)
        return AsymmetricLaplace(
            one.mode - other.mode, _SPLIT_WIDTH * one.left, _SPLIT_WIDTH * other.left
        )

    def _all_distributions(self, dates: DatedTree) -> AsymmetricLaplace:
        parents = 0 if self.is_independent else dates.logs[:, dates.tree.parents]
        return self.distribution(dates.tree.durations, parents, dates)

    def age(self) -> DatedProposal:
        """A sampled ancestor takes its parent along."""
        tree, node, ages = self.dates.tree, self.node, self.dates.ages
        parent, is_tip = tree.parents[node], node < tree.tips
        is_ancestor = is_tip & (tree.durations[node] == 0)
        top = jnp.where(is_ancestor, parent, node)
        low, high = self.time_prior.age_rows[jnp.minimum(node, tree.tips - 1), :2]
        low = jnp.where(is_ancestor, jnp.maximum(low, ages[_sibling(tree, node)]), low)
        low = jnp.where(is_tip, low, ages[tree.children[node - tree.tips]].max())
        above = jnp.where(tree.is_root[top], jnp.inf, ages[tree.parents[top]])
        high = jnp.where(is_tip, jnp.minimum(high, above), above)
        age, log_hastings = walk(ages[node], low, high, self.step)
        moved = (low < high) & (is_tip | tree.forks[node])
        dates = self.dates._replace(ages=ages.at[node].set(age).at[top].set(age))
        return DatedProposal(dates, log_hastings, moved)

    def stretch(self) -> DatedProposal:
        """Multiply the forks' heights above their oldest tips, below the cursor or everywhere.

        With an index of 2 the clock's rate makes up for it, so that the total length stays.
        """
        tree, dates = self.dates.tree, self.dates
        nodes, rows = self.time_prior.calibrated_nodes(tree)[0], self.time_prior.age_rows
        is_held = jnp.zeros(len(dates.ages), bool).at[nodes].max(rows[:, 0] == rows[:, 1])
        moving = tree.forks & ~is_held & ((self.index > 0) | _is_below(tree, self.node))
        floors = oldest_tips(tree)
        ages = jnp.where(moving, floors + (dates.ages - floors) * jnp.exp(self.step), dates.ages)
        factor = tree.durations.sum() / tree.with_ages(ages).durations.sum()
        factor = jnp.where(self.index == 2, factor, 1)
        dates = dates._replace(ages=ages, values=dates.values.at[0].multiply(factor))
        log_hastings = self.step * moving.sum() + jnp.log(factor)
        return DatedProposal(dates, log_hastings, moving.sum() > (self.index == 0))

    def value(self) -> DatedProposal:
        values, (low, high) = self.dates.values, self.time_prior.value_rows[self.index, :2]
        value, log_hastings = walk(values[self.index], low, high, self.step)
        dates = self.dates._replace(values=values.at[self.index].set(value))
        return DatedProposal(dates, log_hastings, jnp.array(True))

    def spread(self) -> DatedProposal:
        """Change a variance, and its clock's rates with it, as far from their centre as before."""
        dates, log_hastings, moved = self.value()
        has_rate, logs = (dates.tree.durations > 0)[None], dates.logs
        if self.is_independent:
            old, new = self._all_distributions(self.dates), self._all_distributions(dates)
            factors = new.left / old.left
            spread = new.mode + (logs - old.mode) * factors
        else:
            factors = jnp.sqrt(dates.variances / self.dates.variances)
            spread = logs * factors
        changes = has_rate & (jnp.arange(len(logs)) == self.index - 1)[:, None]
        log_hastings += jnp.where(changes, jnp.log(factors), 0).sum()
        return DatedProposal(
            dates._replace(logs=jnp.where(changes, spread, logs)), log_hastings, moved
        )

    def _own_distribution(self) -> AsymmetricLaplace:
        dates, node = self.dates, self.node
        return self.distribution(
            dates.tree.durations[node], dates.logs[:, dates.tree.parents[node]]
        )

    def _with_one_log(self, logs: Array, log_hastings: Array | float) -> DatedProposal:
        clock = self.index - 1
        dates = self.dates._replace(logs=self.dates.logs.at[clock, self.node].set(logs[clock]))
        return DatedProposal(dates, log_hastings, dates.tree.durations[self.node] > 0)

    def _walk_width(self, distribution: AsymmetricLaplace, expected: Array) -> Array:
        return 1 / jnp.sqrt(
            1 / (distribution.left + distribution.right) ** 2 + self.weight * expected / 16
        )

    def rate(self) -> DatedProposal:
        width = self._walk_width(self._own_distribution(), self.dates.expected[self.node])
        return self._with_one_log(self.dates.logs[:, self.node] + width * self.step, jnp.zeros(()))

    def fresh_rate(self) -> DatedProposal:
        distribution = AsymmetricLaplace(
            *(field[self.index - 1] for field in self._own_distribution())
        )
        old, new = self.dates.logs[self.index - 1, self.node], distribution.draw(self.u[STEP])
        log_hastings = distribution.log_density(old) - distribution.log_density(new)
        return self._with_one_log(jnp.full(len(self.dates.logs), new), log_hastings)

    def shift(self) -> DatedProposal:
        """Pass length to the branch above, or across the root. The data may know just the sum."""
        tree, node, logs = self.dates.tree, self.node, self.dates.logs[self.index - 1]
        parent = tree.parents[node]
        other = jnp.where(tree.is_root[parent], _sibling(tree, node), parent)
        distribution = self.split_distribution(tree.durations[node], tree.durations[other])
        gap = (
            logs[node]
            - logs[other]
            + (distribution.left + distribution.right)[self.index - 1] * self.step
        )
        pair = jnp.logaddexp(logs[node], logs[other]) - jnp.logaddexp(0, jnp.stack([-gap, gap]))
        changed = self.dates.logs.at[self.index - 1, jnp.stack([node, other])].set(pair)
        moved = (tree.durations[node] > 0) & (tree.durations[other] > 0)
        return DatedProposal(self.dates._replace(logs=changed), jnp.zeros(()), moved)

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
        parent, node = tree.parents[sibling], _sibling(tree, sibling)
        top, uncle = tree.parents[parent], _sibling(tree, parent)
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

    def regraft(self, choose: Callable[..., tuple[Array, Array]], keeps_age: bool) -> DatedProposal:
        """Move the node's parent to another branch, or along its own.

        It may land on the older of the two nodes below it, which makes that a sampled ancestor.
        """
        tree, node, ages = self.dates.tree, self.node, self.dates.ages
        parent, sibling = tree.parents[node], _sibling(tree, node)
        above = jnp.where(tree.is_root[parent], sibling, tree.parents[parent])
        parents = tree.parents.at[sibling].set(above)
        children = _replaced(tree.children, parent, sibling)
        tops = jnp.where(parents == jnp.arange(len(ages)), jnp.inf, ages[parents])
        lows = jnp.maximum(ages, ages[node])
        is_open = (lows < tops) & ~_is_below(tree, node) & (jnp.arange(len(ages)) != parent)
        target, moved = choose(sibling, parents, children, is_open, tops)
        fossils = jnp.pad(self.time_prior.are_fossils, (0, tree.tips - 1))

        def may_join(branch: Array) -> Array:
            older = jnp.where(ages[branch] > ages[node], branch, node)
            return (
                fossils[older]
                & (ages[branch] != ages[node])
                & self.time_prior.settings.has_ancestors
            )

        def log_density(branch: Array, age: Array) -> Array:
            low, reach = lows[branch], _ROOT_REACH * lows[branch]
            spread = -jnp.log(tops[branch] - low)
            spread = jnp.where(tops[branch] < jnp.inf, spread, (low - age) / reach - jnp.log(reach))
            return jnp.where(age == low, 0, spread) - jnp.log(1.0 + may_join(branch))

        age, log_hastings, low = ages[parent], jnp.zeros(()), lows[target]
        if not keeps_age:
            beyond = -_ROOT_REACH * low * jnp.log1p(-self.u[STEP])
            age = low + jnp.where(
                tops[target] < jnp.inf, self.u[STEP] * (tops[target] - low), beyond
            )
            moved &= (low < age) & (age < tops[target])
            age = jnp.where(may_join(target) & (self.u[MIX] < 0.5), low, age)
            log_hastings = log_density(sibling, ages[parent]) - log_density(target, age)

        logs = self.dates.logs
        if len(logs):
            logs, density = self._carried(sibling, target, age, parents, tops)
            log_hastings += density
        own = _replaced(tree.children[parent - tree.tips], sibling, target)
        children = _replaced(children, target, parent).at[parent - tree.tips].set(own)
        dates = DatedTree(children, ages.at[parent].set(age), logs, self.dates.values)
        return DatedProposal(dates, log_hastings, moved & is_open[target] & (parent != node))

    def _carried(
        self, sibling: Array, target: Array, age: Array, parents: Array, tops: Array
    ) -> tuple[Array, Array]:
        """Merge the two branches that the parent leaves, and split the one that it joins."""
        node, ages, logs = self.node, self.dates.ages, self.dates.logs
        parent = self.dates.tree.parents[node]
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
            age > ages[node],
            self.distribution(age - ages[node], above),
        )
        redraws, own = ~(had & has) | (self.u[CHOICE] < _REDRAWS), distribution.draw(self.draws(1))
        total += jnp.where(redraws & had, old_distribution.log_density(logs[:, node]), 0)
        total -= jnp.where(redraws & has, distribution.log_density(own), 0)
        own = jnp.where(redraws, jnp.where(has, own, 0), logs[:, node])
        return logs.at[:, target].set(below).at[:, parent].set(above).at[:, node].set(own), total

    def near(self) -> DatedProposal:
        def choose(sibling: Array, parents: Array, children: Array, *_: Array) -> tuple:
            code, at, moved = (self.u[PLACE] * 512).astype(jnp.int32), sibling, jnp.array(True)
            length, tips = jnp.array(_WALK_LENGTHS)[code % 8], len(children) + 1
            for i in range(max(_WALK_LENGTHS)):
                way, pair = code >> (3 + 2 * i) & 3, children[parents[at] - tips]
                ways = jnp.array([parents[at], pair.sum() - at, *children[at - tips]], jnp.int32)
                moved &= (i >= length) | jnp.where(way < 2, parents[at] != at, at >= tips)
                at = jnp.where((i < length) & moved, ways[way], at)
            return at, moved

        return self.regraft(choose, False)

    def far(self) -> DatedProposal:
        return self.regraft(lambda *found: (_pick(found[3], self.u[PLACE]), jnp.array(True)), False)

    def level(self) -> DatedProposal:
        """Move to any other branch of the same age."""
        ages = self.dates.ages
        age = ages[self.dates.tree.parents[self.node]]

        def choose(sibling: Array, _: Array, __: Array, is_open: Array, tops: Array) -> tuple:
            spans = is_open & (ages < age) & (age < tops) & (jnp.arange(len(ages)) != sibling)
            return _pick(spans, self.u[PLACE]), spans.any() & (ages[sibling] < age)

        return self.regraft(choose, True)


# In the order of the native kernel's kinds. Only the last two may make or unmake an ancestor.
KINDS = (
    *("age", "stretch", "value", "spread", "rate", "fresh_rate", "shift", "exchange"),
    *("level", "near", "far"),
)
