"""What chains sample: the likelihood, the priors and the constraints, as one density."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data
from jaxphylo.dating.applying import applied
from jaxphylo.dating.choice import Dating
from jaxphylo.dating.settling import Settled, settle
from jaxphylo.dating.time_prior import RATES, DatedTree, TimeTreePrior
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Screen, Stack, Totals
from jaxphylo.kernels.unlinked import UnlinkedBackend
from jaxphylo.likelihood import pipeline
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless
from jaxphylo.models.checks import is_in_range
from jaxphylo.models.free import part_size
from jaxphylo.models.model import AnyModel, Model, free_parameters, submodels
from jaxphylo.models.priors import (
    PART_RATES,
    TREE,
    BranchPrior,
    LocalPrior,
    LogDensity,
    Priors,
    make_priors,
    own_priors,
)
from jaxphylo.models.priors import branch_prior as prior_named
from jaxphylo.models.sharing import UNLINKED, refuse_unlinked, sharing_of
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.models.supports import SUPPORTS
from jaxphylo.patterns.absence import stack_groups
from jaxphylo.patterns.prepared import Observed, bind
from jaxphylo.patterns.shares import share_of, with_taxon_rows
from jaxphylo.posterior.site_classes import ClassSpectra, class_spectra, given_classes
from jaxphylo.posterior.state import State
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import AnyArray, over_rows
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.layout import Layout
from jaxphylo.trees.constraints import (
    Constraints,
    ResolvedConstraints,
    log_topologies,
    resolve_constraints,
    sides,
)
from jaxphylo.trees.half_edges import HalfEdges, half_edges_of
from jaxphylo.trees.padding import with_rows
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import Tree, numbered

AnyTree = Tree | DatedTree
OwnPriors = Mapping[str, str | LogDensity]
Item = TypeVar("Item")
_DTYPES: dict[str, type] = {"f": float, "i": np.int32}
_chain_inputs = jax.jit(pipeline.chain_inputs)  # so that it is traced once for all of a cycle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The posterior of an unrooted tree or of a time tree, and of the model's parameters.

    It is a pytree, and so an argument of the programs that sample it.
    """

    observed: Observed  # without stacks, it is the prior
    screen: Screen | None
    constraints: UInt32[Array, "taxa constraints 2"]
    log_topologies: Float[Array, ""]  # of those that keep the constraints
    priors: Priors = dataclasses.field(metadata={"static": True})
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    # Of a time tree, in place of the constraints and the lengths' prior.
    time_prior: TimeTreePrior | None = None
    # The shape of one branch's lengths: (parts,) if they are unlinked.
    length_axes: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    present: Int[Array, ""] | None = None  # how many of the taxa are not padding, if any may be
    class_spectra: ClassSpectra = ()  # of a mixture whose classes are sampled

    @property
    def branches(self) -> Any:
        """It is traced only where taxa are padded."""
        return 2 * (len(self.taxa) if self.present is None else self.present) - 3

    def in_use(self, count: int, copies: int = 1) -> Bool[Array, "count"] | None:
        """Flag the branches that are not padding, in a list that has each `copies` times."""
        return None if self.present is None else jnp.arange(count) < copies * self.branches

    def padded(self, room: int) -> "Target":
        """Return a target on the host for trees that are padded to so many taxa."""
        assert self.screen is not None
        return dataclasses.replace(
            self,
            observed=with_taxon_rows(self.observed, room),
            screen=dataclasses.replace(self.screen, tips=with_rows(self.screen.tips, room)),  # type: ignore[arg-type]
            constraints=with_rows(self.constraints, room),  # type: ignore[arg-type]
            taxa=numbered(room),
            present=np.array(len(self.taxa), np.int32),  # type: ignore[arg-type]
        )

    @property
    def weight(self) -> Array:
        """The characters' summed weight, from which step sizes are first guessed."""
        return self.observed.part_sizes.sum() * bool(self.observed.stacks)

    @property
    def local_prior(self) -> LocalPrior | None:
        return self.priors.local(self.branches)

    @property
    def prior_table(self) -> tuple[float, ...] | None:
        """What fused sweeps read of the prior on unrooted trees. None takes the JAX loop."""
        return prior.table if (prior := self.local_prior) else None

    def under(self, layout: Layout, taxa: tuple[str, ...]) -> "Target":
        """Return the target on the host as this process holds it, with these names."""
        observed = self.observed
        if layout.shares_sites:
            observed = share_of(observed, jax.process_index(), jax.process_count())
        return dataclasses.replace(self, observed=observed, taxa=taxa)

    def suited(self, backend: Backend) -> Backend:
        """Return the back end as it must be for this target's trees."""
        return cast(Backend, UnlinkedBackend(backend)) if self.length_axes else backend

    def by_length(self, by_part: Array) -> Array:
        """Add up the rows of the parts that share their lengths."""
        return by_part if self.length_axes else by_part.sum(axis=0)

    def stacks(self, model: StackedModel) -> list[Stack]:
        """Return the site patterns with this model's processes, as the kernels take them."""
        return _chain_inputs(self.observed, model)

    def given(self, classes: AnyArray | None) -> "Target":
        """Return the target given each site's class, if a chain has those."""
        if classes is None:
            return self
        observed = given_classes(self.observed, self.class_spectra, jnp.asarray(classes))
        return dataclasses.replace(self, observed=observed)

    def _by_clock(self, stacks: Sequence[Item]) -> list[list[Item]]:
        assert self.time_prior
        pairs = list(zip(stacks, self.time_prior.stack_clocks, strict=True))
        return [
            [s for s, own in pairs if own == clock]
            for clock in range(self.time_prior.settings.clocks)
        ]

    def totals(self, backend: Backend, stacks: list[Stack], edges: HalfEdges) -> Totals:
        """Return each part's log-likelihood, by pruning the whole tree."""
        parts = len(self.observed.part_sizes)
        if not self.time_prior:
            return backend.whole_tree(stacks, edges, parts)
        totals = jnp.zeros((parts, 2))
        for own, lengths in zip(self._by_clock(stacks), edges.lengths, strict=True):
            totals += backend.whole_tree(own, HalfEdges(edges.mate, lengths), parts)
        return totals

    def state_of(
        self, backend: Backend, tree: AnyTree, model: StackedModel, stacks: list[Stack]
    ) -> State:
        """Return a chain's state at this tree and model, scored with the model's `stacks`."""
        if isinstance(tree, Tree):
            edges, trees = half_edges_of(tree), (tree, None)
        else:
            assert self.time_prior
            edges, trees = self.time_prior.edges(tree), (None, tree)  # type: ignore[assignment]
        return State(
            edges, jnp.int32(0), model, self.totals(backend, stacks, edges), (), trees[0], trees[1]
        )

    def with_tree(self, old: AnyTree, tree: Tree | TimeTree) -> tuple[AnyTree, Array]:
        """Return what a user's move leads to, and whether a chain may go there.

        A time tree's branches keep their rates, so its sampled ancestors must stay the same.
        """
        if isinstance(tree, Tree):
            return tree, (tree.lengths >= 0).all()
        assert self.time_prior and isinstance(old, DatedTree)
        return self.time_prior.with_tree(old, tree), (tree.ancestors == old.tree.ancestors).all()

    def keeps_constraints(self, backend: Backend, children: Array) -> Bool[Array, ""]:
        return kernels.keeps_constraints(backend, children, self.constraints)

    def log_tree_prior(self, tree: AnyTree) -> Array:
        """Return a tree's log prior density, leaving out an unrooted tree's constraints."""
        if isinstance(tree, DatedTree):
            assert self.time_prior
            return self.time_prior.log_prior(tree)
        lengths, own = self.priors.lengths, self.priors.own(TREE)
        of_lengths = lengths.log_density if isinstance(lengths, BranchPrior) else lengths
        if isinstance(lengths, BranchPrior):
            of_lengths = functools.partial(of_lengths, used=self.in_use(tree.lengths.shape[-1]))
        density = (jax.vmap(of_lengths) if self.length_axes else of_lengths)(tree.lengths)
        return jnp.sum(density) + (own(tree) if own else -self.log_topologies)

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

    def log_prior(self, backend: Backend, tree: AnyTree, model: StackedModel) -> Array:
        """Return the log density of the tree, the free parameters and the parts' rates."""
        total = self.log_tree_prior(tree) + self.log_model_prior(model)
        total += self.log_rates_jacobian(model)
        return jnp.where(self.keeps_constraints(backend, tree.children), total, -jnp.inf)

    def dated_log_likelihood(
        self, tree: TimeTree, lengths: Float[Array, "clocks nodes"], model: StackedModel
    ) -> Array:
        """Return that of a time tree with these lengths above its nodes. It has gradients."""
        total = jnp.zeros(())
        for stacks, own in zip(self._by_clock(self.observed.stacks), lengths, strict=True):
            observed = self.observed._replace(stacks=tuple(stacks))
            total += pipeline.total_log(tree.to_tree(self.taxa, own), observed, model)
        return total

    def log_density(self, tree: AnyTree, model: StackedModel, beta: ArrayLike = 1.0) -> Array:
        """Return the log posterior, up to its constant, with the likelihood to the power `beta`."""
        log_prior = kernels.run(
            lambda backend, own, *x: own.log_prior(backend, *x), self, tree, model
        )
        if isinstance(tree, Tree):
            total = log_prior + beta * pipeline.total_log(tree, self.observed, model)
            return nan_unless(is_valid(tree, model), total)
        assert self.time_prior
        # Chains walk on the rates' logarithms, and this is a density of the rates.
        total = log_prior - jnp.log(self.time_prior.settings.parameters(tree)[RATES]).sum()
        total += beta * self.dated_log_likelihood(tree.tree, self.time_prior.lengths(tree), model)
        total = jnp.where(log_prior > -jnp.inf, total, -jnp.inf)
        return nan_unless(is_in_range(model) & ~jnp.isnan(tree.ages).any(), total)


def check_reversible(model: AnyModel) -> None:
    """Refuse a model whose likelihood depends on the root, since a chain's cursor moves it."""
    if any(part.rate_matrix is not None for part in submodels(model)):
        raise InputError(
            "the samplers need a reversible model, so not a custom rate matrix; see Substitution"
        )
    if any(part.dependence and part.dependence.neomorphic for part in submodels(model)):
        raise InputError("the samplers need a reversible model, so +ED or +EDO, but not +EDN")


class Posterior(NamedTuple):
    """A user's arguments as a target, a model with its frequencies, and any dating."""

    target: Target
    model: AnyModel
    settled: Settled | None

    def tree_for_chains(
        self, tree: Tree | TimeTree, parameters: Mapping[str, ArrayLike] | None
    ) -> AnyTree:
        """Check a user's tree, and give a time tree its `parameters`, or else typical ones."""
        if isinstance(tree, TimeTree) != bool(self.settled) or (parameters and not self.settled):
            raise InputError("a `TimeTree` and `parameters` need a `dating`, which takes no `Tree`")
        refuse_unlinked(self.model, "`sampler` and `log_posterior`")
        if tree.children.ndim != 2:
            raise InputError("this takes one tree; use jax.vmap for a batch")
        if isinstance(tree, Tree):
            check_lengths(tree)
        tree = jax.tree.map(lambda x: jnp.asarray(x, _DTYPES.get(x.dtype.kind)), tree)
        if isinstance(tree, Tree):
            return tree
        assert self.settled
        return self.settled.dated(tree, parameters or {})


def make_posterior(
    data: Data,
    model: AnyModel,
    taxa: tuple[str, ...],
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: OwnPriors | None = None,
    constraints: ResolvedConstraints = (),
    prior_only: bool = False,
    dating: Dating | None = None,
    screened: bool = False,
    samples_classes: bool = False,
) -> Posterior:
    """Build the target for these `taxa`, in their order. A dating has been `applied` already."""
    prepared, model = bind(data, model, taxa, screened=screened, merged=not samples_classes)
    observed = prepared.observed._replace(stacks=()) if prior_only else prepared.observed
    parts, settled, time_prior = submodels(model), None, None
    names = {p.name for part in parts for p in free_parameters(part)}
    names |= {PART_RATES} if len(parts) > 1 else set()
    if dating:
        refuse_unlinked(model, "a time tree")
        if callable(branch_prior) or prior_named(branch_prior) != prior_named():
            raise InputError("a time tree has its own prior, so it takes no branch_prior")
        clocks = [part.role.clock for part in parts]
        settled = settle(dating, taxa, clocks, own_priors(priors))
        of_stacks = tuple(clocks[stack.parts[0]] for stack in observed.stacks)
        groups, numbers = stack_groups(observed.stacks, of_stacks, len(taxa))
        time_prior = dataclasses.replace(
            settled.time_prior, stack_clocks=of_stacks, groups=groups, stack_groups=numbers
        )
        names |= set(time_prior.settings.arguments)
    tables: list = [
        sides(constraints, len(taxa)).astype(np.uint32),
        np.array(log_topologies(len(taxa), constraints)),
    ]
    chosen = make_priors(branch_prior, priors, names)
    axes = (len(parts),) * (sharing_of(model) == UNLINKED)
    target = Target(observed, prepared.screen, tables[0], tables[1], chosen, taxa, time_prior, axes)
    if samples_classes:
        target = dataclasses.replace(target, class_spectra=class_spectra(observed, model))
    if axes and not target.local_prior:
        refuse_unlinked(model, "a prior on the whole tree")
    return Posterior(target, model, settled)


@jax.jit(static_argnames="back_end")
def _log_density(
    target: Target, tree: AnyTree, model: StackedModel, beta: Array, back_end: str
) -> Array:
    return target.log_density(tree, model, beta)


def log_posterior(
    tree: Tree | TimeTree,
    data: Data,
    model: AnyModel,
    *,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: OwnPriors | None = None,
    constraints: Constraints = (),
    beta: ArrayLike = 1.0,
    dating: Dating | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, ""]:
    """Return the log of what the samplers sample, up to its constant. It has gradients.

    It is a density of the lengths and of the free parameters, so add the log-Jacobians that
    `transforms` return. The likelihood is raised to the power `beta`.

    Any prior can be a function that returns a log density; an array of them is summed.
    `branch_prior` takes the lengths. In `priors`, one under a parameter's name takes its value in
    each part, and may be spelled, as "exp(10)"; one under "part_rates" takes the parts' shares of
    change; and one under "tree" takes the `Tree`, in place of the uniform prior on topologies.

    With a `dating`, the tree is a `TimeTree` whose tips are the data's taxa, and the density is of
    its ages and of `parameters`. Those go by `Dating`'s names, such as "clock_rate", and
    "branch_rates" has the relative rate above each node. Any that is left out has a typical value.
    A prior under "tree" then takes the `TimeTree`, and `parameters` if it has that argument. It
    replaces the dating's tree prior, and the default prior on the root's age.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> round(float(jp.log_posterior(tree, data, jp.model("JC69"), branch_prior="exp:10")))
    -2677
    """
    if dating:
        (data, model, dating), constraints = applied(data, model, dating, constraints), ()
    taxa = tree.taxa if isinstance(tree, Tree) else data.taxa
    required = resolve_constraints(taxa, constraints)
    posterior = make_posterior(data, model, taxa, branch_prior, priors, required, dating=dating)
    start = posterior.tree_for_chains(tree, parameters)
    return _log_density(
        posterior.target, start, stack(posterior.model), beta, native_code.requested()
    )
