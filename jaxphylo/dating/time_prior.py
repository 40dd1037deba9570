"""A time tree as a chain holds it, and the prior of all that."""

import dataclasses
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from jaxphylo.dating import clocks, tree_priors
from jaxphylo.models.distributions import Row, log_density_of
from jaxphylo.models.priors import TREE, LogDensity
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.time_tree import TimeTree, sums_below, unrooted_half_edges

TREE_PRIORS = ("uniform", "birth-death", "fossilized", "coalescent", "skygrid", "exponential")
COALESCENTS = TREE_PRIORS[3:]
PLAIN, CALIBRATED, FORBIDDEN = range(3)  # kinds of clade
RATES = "branch_rates"
# A relaxed clock can draw lengths that underflow, and the likelihood would then be exactly 0.
LEAST_RELAXED_LENGTH = 1e-18


class DatedTree(NamedTuple):
    """A time tree with the rates of its branches, and the values of the dating's parameters.

    Under an independent clock, `logs` are those of the effective lengths, not of the rates. A move
    that holds them then holds the likelihood exactly.
    """

    children: Int[Array, "joins 2"]
    ages: Float[Array, "nodes"]
    logs: Float[Array, "relaxed_clocks nodes"]
    values: Float[Array, "values"]  # the clock's rate, each clock's variance, then the tree prior's

    @property
    def tree(self) -> TimeTree:
        return TimeTree(self.children, self.ages)

    @property
    def expected(self) -> Float[Array, "nodes"]:
        """Each branch's length under a strict clock."""
        return self.tree.durations * self.values[0]

    @property
    def variances(self) -> Float[Array, "relaxed_clocks 1"]:
        return self.values[1 : 1 + len(self.logs), None]


class TimeTreeSettings(NamedTuple):
    """What a dating settles before anything is compiled. `Dating` explains the fields."""

    clock: str
    clocks: int
    tree_prior: str
    names: tuple[str, ...]  # of the values, as in MrBayes' files
    arguments: tuple[str, ...]  # of the values, as `Dating` calls them; epochs and clocks share one
    free: tuple[int, ...]  # the values that are not fixed
    sampled: float = 1.0
    diversified: bool = False
    removal: float = 0.0
    all_are_tips: bool = False  # MrBayes' fossiltip, where s is the share of deaths that are found
    has_origin: bool = False  # the last value
    conditioned: bool = True
    copies: float = 1.0  # of a gene, for each member of the population
    shifts: tuple[float, ...] = ()  # or the points of a skygrid
    # For each epoch, the places of its diversification, turnover and fossilization in the values.
    epochs: tuple[tuple[int, ...], ...] = ()
    has_fossils: bool = False

    @property
    def relaxed_clocks(self) -> int:
        return self.clocks * (self.clock != "strict")

    @property
    def has_ancestors(self) -> bool:
        return self.tree_prior == "fossilized" and self.has_fossils and self.removal < 1

    @property
    def first_population(self) -> int:
        """Its place among the values, or 0. Then come any others, and a growth or a precision."""
        return self.arguments.index("population") if self.tree_prior in COALESCENTS else 0

    def log_rates(self, dates: DatedTree) -> Float[Array, "relaxed_clocks nodes"]:
        """Return the logarithm of each branch's rate, relative to the clock's."""
        if self.clock not in clocks.INDEPENDENT:
            return dates.logs
        return dates.logs - jnp.log(jnp.where(dates.expected > 0, dates.expected, 1))[None]

    def dated(self, tree: TimeTree, values: Array, log_rates: Array) -> DatedTree:
        """The inverse of `log_rates`."""
        dates = DatedTree(tree.children, tree.ages, jnp.zeros_like(log_rates), values)
        return dates._replace(logs=log_rates - self.log_rates(dates))

    def places(self, argument: str) -> np.ndarray:
        """Return where a parameter lies among the values: one place, or one for each epoch or
        clock.
        """
        return np.flatnonzero(np.equal(self.arguments, argument)).squeeze()

    def parameters(self, dates: DatedTree) -> dict[str, Array]:
        """Return the values under `Dating`'s names, and each node's rate as "branch_rates"."""
        rates = jnp.where(dates.expected[None] > 0, jnp.exp(self.log_rates(dates)), 1)
        rates = rates if len(rates) > 1 else rates.prod(axis=0)  # a strict clock has no row
        return {name: dates.values[self.places(name)] for name in self.arguments} | {RATES: rates}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TimeTreePrior:
    """The joint prior of a time tree, its calibrations, its clock and their parameters."""

    age_rows: Row  # the priors of the tips, then of the clades, then of the root
    value_rows: Row
    sides: Int[Array, "tips clades 2"]  # whether a tip is inside a clade, and whether outside
    kinds: Int[Array, "clades"]
    settings: TimeTreeSettings = dataclasses.field(metadata={"static": True})
    stack_clocks: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    # Stacks whose likelihood is kept together: their clock, and whether they have each taxon.
    groups: Int[Array, "groups tips_and_one"] | None = None
    stack_groups: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    # A user's priors, on the tree or by `Dating`'s names. With any, sweeps take the JAX loop.
    functions: tuple[tuple[str, LogDensity], ...] = dataclasses.field(
        default=(), metadata={"static": True}
    )

    @property
    def tips(self) -> int:
        return len(self.sides)

    @property
    def are_fossils(self) -> Bool[Array, "tips"]:
        return (self.age_rows[: self.tips, 1] > 0) | (self.settings.sampled == 0)

    def calibrated_nodes(self, tree: TimeTree) -> tuple[Int[Array, "rows"], Array]:
        """Return the node of each of `age_rows`, and whether the tree has just the right clades."""
        counts = sums_below(tree, self.sides)
        holds_all = counts[..., 0] == self.sides[None, ..., 0].sum(axis=1)
        tops = jnp.argmin(jnp.where(holds_all, tree.ages[:, None], jnp.inf), axis=0)
        is_clade = counts[tops, np.arange(len(self.kinds)), 1] == 0
        nodes = jnp.concatenate([jnp.arange(self.tips), tops, tree.root[None]]).astype(jnp.int32)
        return nodes, (is_clade != (self.kinds == FORBIDDEN)).all()

    def with_tree(self, old: DatedTree, tree: TimeTree) -> DatedTree:
        """Put another tree under the same rates. If the root changes, the two trade theirs."""
        roots, rates = jnp.stack([old.tree.root, tree.root]), self.settings.log_rates(old)
        return self.settings.dated(tree, old.values, rates.at[:, roots].set(rates[:, roots[::-1]]))

    def lengths(self, dates: DatedTree) -> Float[Array, "clocks nodes"]:
        """Return the expected changes for each site on the branch above each node."""
        expected = dates.expected[None]
        if self.settings.clock == "strict":
            return expected
        amounts = jnp.exp(dates.logs)
        if self.settings.clock in clocks.AUTOCORRELATED:
            amounts = expected * (amounts + amounts[:, dates.tree.parents]) / 2
        return jnp.where(expected > 0, jnp.maximum(amounts, LEAST_RELAXED_LENGTH), 0)

    def edges(self, dates: DatedTree) -> HalfEdges:
        return unrooted_half_edges(dates.tree, self.lengths(dates))

    def _log_rates_prior(self, dates: DatedTree) -> Array | float:
        if not len(dates.logs):
            return 0.0
        expected, logs = dates.expected[None], self.settings.log_rates(dates)
        given = (jnp.where(expected > 0, expected, 1), dates.variances, logs[:, dates.tree.parents])
        terms = clocks.log_density_of_log(self.settings.clock, logs, *given)
        return jnp.where(expected > 0, terms, 0).sum()

    def _log_coalescent(self, tree: TimeTree, values: Array) -> Array:
        """A skygrid's sizes follow a random walk on their logarithms (Gill et al. 2013)."""
        sizes = self.settings.copies * values
        if self.settings.tree_prior != "skygrid":
            return tree_priors.coalescent(tree, sizes[0], *values[1:])
        logs = jnp.log(values[:-1])
        walk = norm.logpdf(jnp.diff(logs), 0, values[-1] ** -0.5) - logs[1:]
        return tree_priors.skygrid(tree, sizes[:-1], np.array(self.settings.shifts)) + walk.sum()

    def _log_tree_prior(self, dates: DatedTree, nodes: Array) -> Array:
        settings, tree, values = self.settings, dates.tree, dates.values
        if own := dict(self.functions).get(TREE):
            wants_parameters = "parameters" in inspect.signature(own).parameters
            return jnp.sum(
                own(tree, parameters=settings.parameters(dates)) if wants_parameters else own(tree)
            )
        if settings.tree_prior in COALESCENTS:
            return self._log_coalescent(tree, values[settings.first_population :])
        if settings.tree_prior == "uniform":
            tops = jnp.where(self.kinds == CALIBRATED, nodes[self.tips : -1], tree.root)
            return tree_priors.uniform(tree, jnp.zeros(len(tree.ages), bool).at[tops].set(True))
        net, turnover, found = values[np.array(settings.epochs).T]
        birth = net / (1 - turnover)
        death, sampled = birth * turnover, settings.sampled
        if settings.tree_prior == "birth-death":
            return tree_priors.birth_death(tree, birth[0], death[0], sampled, settings.diversified)
        if settings.all_are_tips:
            death *= 1 - found
        return tree_priors.fossilized_birth_death(
            tree,
            birth,
            death,
            death * found / (1 - found),
            sampled,
            shifts=settings.shifts,
            removal=settings.removal,
            diversified=settings.diversified,
            origin=values[-1] if settings.has_origin else None,
            conditioned=settings.conditioned,
        )

    def log_prior(self, dates: DatedTree) -> Array:
        """It is a density of the ages, the values, and the logarithms of the branches' rates."""
        tree = dates.tree
        nodes, keeps_clades = self.calibrated_nodes(tree)
        may_be_flat = jnp.pad(self.are_fossils & self.settings.has_ancestors, (0, self.tips - 1))
        is_ordered = (tree.durations > 0) | tree.is_root | (may_be_flat & (tree.durations == 0))
        is_tree = is_ordered.all() & (tree.durations[tree.children] > 0).any(axis=1).all()
        total = log_density_of(self.age_rows, dates.ages[nodes]).sum()
        total += log_density_of(self.value_rows, dates.values).sum()
        for name, own in self.functions:
            total += 0 if name == TREE else jnp.sum(own(dates.values[self.settings.places(name)]))
        total += self._log_tree_prior(dates, nodes) + self._log_rates_prior(dates)
        return jnp.where(is_tree & keeps_clades & jnp.isfinite(total), total, -jnp.inf)

    def _shown(self) -> np.ndarray:
        """MrBayes' order: the tree prior's values, the variances, and the clock's rate."""
        first = 1 + self.settings.relaxed_clocks
        return np.array([*sorted(set(self.settings.free) - {0}, key=lambda i: (i < first, i)), 0])

    def column_names(self) -> tuple[list[str], list[str]]:
        """Return those before the model's, and those after."""
        before = ["TH", "TL", *["prop_ancfossil"] * self.settings.has_ancestors]
        return before, [*(self.settings.names[i] for i in self._shown()), "root_age"]

    def column_values(self, dates: DatedTree) -> tuple[Array, Array]:
        age = dates.ages.max()
        before = [age * dates.values[0], dates.expected.sum()]
        if self.settings.has_ancestors:
            before.append(dates.tree.ancestors.sum() / self.are_fossils.sum())
        after = jnp.append(dates.values[self._shown()], age)
        return jnp.stack(before), after
