"""Proposals that keep a time tree's topology. native/dated_proposals.h is their twin.

Under an independent clock a change of ages holds the effective lengths, and so the likelihood,
unless it is told to hold the rates (Zhang & Drummond 2020).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.dating import clocks
from jaxphylo.dating.time_prior import DatedTree, TimeTreePrior
from jaxphylo.mcmc.moves.quartet import bactrian
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.time_tree import TimeTree

# Of a proposal's uniform numbers. Two for each relaxed clock follow, and then the last.
STEP, MIX, PLACE, CHOICE, DATE, AIM, SHARED = range(7)
_SPLIT_WIDTH = 1.1


class DatedProposal(NamedTuple):
    dates: DatedTree
    log_hastings: Array | float
    moved: Array
    guessed_gain: Array | float = 0.0  # in log-likelihood, by parsimony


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


def sibling_of(tree: TimeTree, node: Array) -> Array:
    pair = tree.children[tree.parents[node] - tree.tips]
    return jnp.where(pair[0] == node, pair[1], pair[0])


def is_below(tree: TimeTree, node: Array) -> Array:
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
        return self.u[SHARED + which : SHARED + 2 * len(self.dates.logs) : 2]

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
        """With an index of 1 it is drawn evenly. A sampled ancestor takes its parent along."""
        tree, node, ages = self.dates.tree, self.node, self.dates.ages
        parent, is_tip = tree.parents[node], node < tree.tips
        is_ancestor = is_tip & (tree.durations[node] == 0)
        top = jnp.where(is_ancestor, parent, node)
        low, high = self.time_prior.age_rows[jnp.minimum(node, tree.tips - 1), :2]
        low = jnp.where(is_ancestor, jnp.maximum(low, ages[sibling_of(tree, node)]), low)
        low = jnp.where(is_tip, low, ages[tree.children[node - tree.tips]].max())
        above = jnp.where(tree.is_root[top], jnp.inf, ages[tree.parents[top]])
        high = jnp.where(is_tip, jnp.minimum(high, above), above)
        age, log_hastings = walk(ages[node], low, high, self.step)
        is_even = (self.index == 1) & (high < jnp.inf)
        age = jnp.where(is_even, low + self.u[STEP] * (high - low), age)
        log_hastings = jnp.where(is_even, 0, log_hastings)
        moved = (low < high) & (is_tip | tree.forks[node])
        dates = self.dates._replace(ages=ages.at[node].set(age).at[top].set(age))
        return DatedProposal(dates, log_hastings, moved)

    def stretch(self) -> DatedProposal:
        """Multiply each fork's height above its older child, below the cursor or everywhere.

        That respects dated tips (Bouckaert et al. 2025). With an index of 2 the clock's rate makes
        up for it, so that the total length stays, and a population grows along. With 3, it is the
        heights above the oldest tip that are multiplied (Bouckaert 2022).
        """
        tree, dates, settings = self.dates.tree, self.dates, self.time_prior.settings
        nodes, rows = self.time_prior.calibrated_nodes(tree)[0], self.time_prior.age_rows
        is_held = jnp.zeros(len(dates.ages), bool).at[nodes].max(rows[:, 0] == rows[:, 1])
        moving = tree.forks & ~is_held & ((self.index > 0) | is_below(tree, self.node))
        floor = tree.ages[: tree.tips].max()
        moving &= (self.index < 3) | (tree.ages > floor)

        def lift(ages: Array, join: Array) -> tuple[Array, None]:
            node, pair = tree.tips + join, tree.children[join]
            new, old = (
                jnp.where(self.index < 3, own[pair].max(), floor) for own in (ages, tree.ages)
            )
            age = new + (tree.ages[node] - old) * jnp.exp(self.step)
            return ages.at[node].set(jnp.where(moving[node], age, ages[node])), None

        ages = jax.lax.scan(lift, dates.ages + 0 * self.step, jnp.argsort(dates.ages[tree.tips :]))[
            0
        ]
        factor = tree.durations.sum() / tree.with_ages(ages).durations.sum()
        factor = jnp.where(self.index == 2, factor, 1)
        values, log_hastings = dates.values.at[0].multiply(factor), self.step * moving.sum()
        if settings.first_population in set(settings.free) - {0} and not settings.shifts:
            values = values.at[settings.first_population].divide(factor)
        else:
            log_hastings += jnp.log(factor)
        dates = dates._replace(ages=ages, values=values)
        return DatedProposal(dates, log_hastings, moving.sum() > (self.index == 0))

    def value(self) -> DatedProposal:
        """One that may be negative has a normal prior, whose spread scales its steps."""
        values, row = self.dates.values, self.time_prior.value_rows[self.index]
        value, log_hastings = select(
            row[0] > -jnp.inf,
            walk(values[self.index], row[0], row[1], self.step),
            (values[self.index] + self.step / jnp.sqrt(-2 * row[5]), 0 * self.step),
        )
        dates = self.dates._replace(values=values.at[self.index].set(value))
        return DatedProposal(dates, log_hastings, jnp.array(True))

    def sizes(self) -> DatedProposal:
        """Multiply a run of a skygrid's sizes; or change its precision, and their spread too."""
        own = slice(self.time_prior.settings.first_population, -1)
        logs = jnp.log(self.dates.values[own])
        length = 1 + jnp.floor(self.u[CHOICE] * self.u[CHOICE] * self.u[CHOICE] * len(logs))
        ends = jnp.floor(self.u[PLACE] * (len(logs) + length - 1)) - jnp.arange(len(logs))
        shifts = jnp.where((ends >= 0) & (ends < length), self.step / length**0.25, 0)

        (*_, values), log_hastings, *_ = self.value()
        factor = jnp.sqrt(self.dates.values[-1] / values[-1])
        spread = values.at[own].set(jnp.exp(logs.mean() + (logs - logs.mean()) * factor))
        values, log_hastings = select(
            self.index > 0,
            (spread, log_hastings + (len(logs) - 1) * jnp.log(factor)),
            (self.dates.values.at[own].multiply(jnp.exp(shifts)), shifts.sum()),
        )
        return DatedProposal(self.dates._replace(values=values), log_hastings, jnp.array(True))

    def ridge(self) -> DatedProposal:
        """Trade births against finds of fossils, or change the deaths alone, in one epoch.

        A tree tells the product of the first two far better than either (Stadler 2010).
        """
        places = jnp.array(self.time_prior.settings.epochs)[self.index // 2]
        (net, turnover, found), factor = self.dates.values[places], jnp.exp(self.step)
        birth = net / (1 - turnover)
        fossil, trades = birth * turnover * found / (1 - found), self.index % 2 == 0
        birth, fossil, new_net = select(
            trades, (birth * factor, fossil / factor, net), (birth, fossil, net * factor)
        )
        new = jnp.stack([new_net, 1 - new_net / birth, fossil / (birth - new_net + fossil)])
        sizes = [d * (1 - r) * s * (1 - s) for d, r, s in (new, (net, turnover, found))]
        dates = self.dates._replace(values=self.dates.values.at[places].set(new))
        return DatedProposal(dates, jnp.log(sizes[0] / sizes[1]), new_net < birth)

    def spread(self) -> DatedProposal:
        """Change a variance, and its clock's rates with it, as far from their centre as before.

        With an index of 0, the variances go with the clock's rate, since IGR's are in its units.
        """
        dates, log_hastings, moved, _ = self.value()
        clocks, factor = len(dates.logs), dates.values[0] / self.dates.values[0]
        dates = dates._replace(values=dates.values.at[1 : 1 + clocks].multiply(factor))
        log_hastings += clocks * jnp.log(factor)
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
        other = jnp.where(tree.is_root[parent], sibling_of(tree, node), parent)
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
