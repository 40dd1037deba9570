"""What chains sample: the likelihood, the priors and the constraints, as one density."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data
from jaxphylo.dating.time_prior import TimeTreePrior
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Screen, Stack
from jaxphylo.likelihood import pipeline
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless
from jaxphylo.models.free import part_size
from jaxphylo.models.model import AnyModel, Model, free_parameters, submodels
from jaxphylo.models.priors import PART_RATES, TREE, BranchPrior, LogDensity, Priors, make_priors
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.models.supports import SUPPORTS
from jaxphylo.patterns.prepared import Observed, Prepared, bind
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import over_rows
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.constraints import (
    Constraints,
    ResolvedConstraints,
    log_topologies,
    resolve_constraints,
    sides,
)
from jaxphylo.trees.tree import Tree

_chain_inputs = jax.jit(pipeline.chain_inputs)  # so that it is traced once for all of a cycle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A pytree, and so an argument of the programs that sample it."""

    observed: Observed  # without stacks, it is the prior
    screen: Screen | None
    constraints: UInt32[Array, "taxa constraints 2"]
    log_topologies: Float[Array, ""]  # of those that keep the constraints
    priors: Priors = dataclasses.field(metadata={"static": True})
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    time_prior: TimeTreePrior | None = (
        None  # of a time tree, in place of the constraints and the lengths' prior
    )

    @property
    def branches(self) -> int:
        return 2 * len(self.taxa) - 3

    @property
    def weight(self) -> Any:
        """That of all the characters that count."""
        return self.observed.part_sizes.sum() * bool(self.observed.stacks)

    def stacks(self, model: StackedModel) -> list[Stack]:
        return _chain_inputs(self.observed, model)

    def keeps_constraints(self, backend: Backend, children: Array) -> Bool[Array, ""]:
        return kernels.keeps_constraints(backend, children, self.constraints)

    def log_tree_prior(self, tree: Tree) -> Array:
        """This leaves out whether the tree keeps the constraints."""
        lengths, own = self.priors.lengths, self.priors.own(TREE)
        of_lengths = lengths.log_density if isinstance(lengths, BranchPrior) else lengths
        return jnp.sum(of_lengths(tree.lengths)) + (own(tree) if own else -self.log_topologies)

    def log_part_prior(self, part: Model) -> Array:
        """Return the log density of one part's free parameters."""
        total = jnp.zeros(())
        for parameter in free_parameters(part):
            default = parameter.log_prior or parameter.domain.log_prior
            own = self.priors.own(parameter.name) or dict(part.role.priors).get(parameter.name)
            total += jnp.sum((own or default)(part.parameters[parameter.name]))
        return total

    def shares_of_change(self, model: StackedModel) -> Float[Array, "varying"]:
        assert model.rates is not None
        amounts = model.of_varying(model.rates * self.observed.part_sizes)
        return amounts / amounts.sum()

    def log_shares_prior(self, shares: Array) -> Array:
        return jnp.sum((self.priors.own(PART_RATES) or SUPPORTS["simplex"].log_prior)(shares))

    def log_model_prior(self, model: StackedModel) -> Array:
        """The parts' rates count as their shares of change."""
        terms = [over_rows(self.log_part_prior, g).sum() for g in model.groups if part_size(g)]
        if len(model.varying):
            terms.append(self.log_shares_prior(self.shares_of_change(model)))
        return sum(terms, jnp.zeros(()))

    def log_rates_jacobian(self, model: StackedModel) -> Array | float:
        """It turns the density of the shares of change into that of the normalised rates."""
        if model.rates is None or not len(model.varying):
            return 0.0
        rates = model.of_varying(model.rates)
        return jnp.log(self.shares_of_change(model) * rates.sum() / rates).sum()

    def log_prior(self, backend: Backend, tree: Tree, model: StackedModel) -> Array:
        total = self.log_tree_prior(tree) + self.log_model_prior(model)
        total += self.log_rates_jacobian(model)
        return jnp.where(self.keeps_constraints(backend, tree.children), total, -jnp.inf)

    def log_density(self, tree: Tree, model: StackedModel, beta: ArrayLike = 1.0) -> Array:
        """Return the log posterior, up to its constant, with the likelihood to the power `beta`."""
        log_prior = kernels.run(
            lambda backend, own, *x: own.log_prior(backend, *x), self, tree, model
        )
        total = log_prior + beta * pipeline.total_log(tree, self.observed, model)
        return nan_unless(is_valid(tree, model), total)


def check_reversible(model: AnyModel) -> None:
    if any(part.rate_matrix is not None for part in submodels(model)):
        raise InputError(
            "the samplers need a reversible model, so not a custom rate matrix; see Substitution"
        )
    if any(part.dependence and part.dependence.neomorphic for part in submodels(model)):
        raise InputError("the samplers need a reversible model, so +ED or +EDO, but not +EDN")


def make_target(
    data: Prepared,
    model: AnyModel,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: Mapping[str, LogDensity] | None = None,
    constraints: ResolvedConstraints = (),
    prior_only: bool = False,
) -> Target:
    parts, taxa = submodels(model), len(data.taxa)
    names = {p.name for part in parts for p in free_parameters(part)}
    chosen = make_priors(branch_prior, priors, names | ({PART_RATES} if len(parts) > 1 else set()))
    observed = data.observed._replace(stacks=()) if prior_only else data.observed
    table: Any = (
        sides(constraints, taxa).astype(np.uint32),
        np.array(log_topologies(taxa, constraints)),
    )
    return Target(observed, data.screen, table[0], table[1], chosen, data.taxa)


@jax.jit(static_argnames="back_end")
def _log_density(
    target: Target, tree: Tree, model: StackedModel, beta: Array, back_end: str
) -> Array:
    return target.log_density(tree, model, beta)


def log_posterior(
    tree: Tree,
    data: Data,
    model: AnyModel,
    *,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: Mapping[str, LogDensity] | None = None,
    constraints: Constraints = (),
    beta: ArrayLike = 1.0,
) -> Float[Array, ""]:
    """Return the log of what the samplers sample, up to its constant. It has gradients.

    It is a density of the lengths and of the free parameters, so add the log-Jacobians that
    `transforms` return. The likelihood is raised to the power `beta`.

    Any prior can be a function that returns a log density; an array of them is summed.
    `branch_prior` takes the lengths. In `priors`, one under a parameter's name takes its value in
    each part; one under "part_rates" takes the parts' shares of change; and one under "tree" takes
    the `Tree`, in place of the uniform prior on topologies.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> round(float(jp.log_posterior(tree, data, jp.model("JC69"), branch_prior="exp:10")))
    -2677
    """
    if tree.shape:
        raise InputError("log_posterior takes one tree; use jax.vmap for a batch")
    check_lengths(tree)
    prepared, model = bind(data, model, tree.taxa)
    required = resolve_constraints(tree.taxa, constraints)
    target = make_target(prepared, model, branch_prior, priors, required)
    return _log_density(target, tree, stack(model), beta, native_code.requested())
