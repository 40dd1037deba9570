"""The engine as two pure functions, for a user's own `jit`, `vmap`, `scan` and `shard_map`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data
from jaxphylo.dating.applying import applied, with_clocks
from jaxphylo.dating.choice import Dating
from jaxphylo.dating.time_prior import DatedTree, TimeTreeSettings
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Stack, Totals
from jaxphylo.kernels.protocol import Partials
from jaxphylo.likelihood.validity import is_valid, nan_unless
from jaxphylo.mcmc import moves
from jaxphylo.mcmc.coupling import CoupledChains, MetropolisCoupling, Span, as_coupling
from jaxphylo.mcmc.moves.base import Context
from jaxphylo.mcmc.moves.dated import DatedSteps
from jaxphylo.mcmc.moves.quartet import Quartets
from jaxphylo.mcmc.moves.regraft import GuidedRegrafts
from jaxphylo.mcmc.moves.schedule import AnyMove, complete_move
from jaxphylo.mcmc.tuning import ROUNDS, Tally, Tuning
from jaxphylo.models.checks import is_in_range
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.stacked import Labels, StackedModel, labels_of, stack, unstack
from jaxphylo.posterior.target import (
    AnyTree,
    OwnPriors,
    Posterior,
    Target,
    check_reversible,
    make_posterior,
)
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import repeated, select
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.constraints import Constraints, resolve_constraints
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import Tree, is_concrete

Result = TypeVar("Result")


def _unheated(rungs: Array, leaves: PyTree) -> PyTree:
    """Take the chain on rung 0. The chains' axis is the last of `rungs`."""
    axis, place = rungs.ndim - 1, jnp.argmin(rungs, axis=-1) if rungs.shape[-1] > 1 else None

    def chosen(leaf: Array) -> Array:
        if place is not None:
            index = place.reshape(place.shape + (1,) * (leaf.ndim - axis))
            leaf = jnp.take_along_axis(leaf, index, axis)
        return leaf.squeeze(axis)

    return jax.tree.map(chosen, leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SamplerState:
    """A pytree, with the chain's stored partials. Its properties work on a batch of states too.

    It also behaves as the named tuple `(tree, totals)`.
    """

    coupled: CoupledChains
    adaptation: tuple[Tuning, Tally] | None  # the tally is since the tuning last changed
    steps_made: Int[Array, ""]
    labels: Labels = dataclasses.field(metadata={"static": True})
    taxa: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    settings: TimeTreeSettings | None = dataclasses.field(metadata={"static": True})

    def _of_dates(self, function: Callable[[DatedTree], Result]) -> Result:
        if not self.settings:
            raise AttributeError("this state's tree is unrooted; a sampler with `dating` dates it")
        for _ in range(self.steps_made.ndim):
            function = jax.vmap(function)
        return function(_unheated(self.coupled.rungs, self.coupled.chains.dates))

    @property
    def tree(self) -> Tree:
        """The lengths of a time tree are its durations, and it keeps its root."""
        if self.settings:
            return self._of_dates(lambda dates: dates.tree.to_tree(self.taxa))
        return _unheated(self.coupled.rungs, self.coupled.chains.tree)

    @property
    def time_tree(self) -> TimeTree:
        return self._of_dates(lambda dates: dates.tree)

    @property
    def parameters(self) -> dict[str, Array]:
        """Those of a dating, as `log_posterior` takes them. An unrooted tree has none."""
        return self._of_dates(self.settings.parameters) if self.settings else {}

    @property
    def model(self) -> AnyModel:
        stacked = _unheated(self.coupled.rungs, self.coupled.chains.model)
        return unstack(stacked, self.labels, self.steps_made.ndim)

    @property
    def totals(self) -> Totals:
        return _unheated(self.coupled.rungs, self.coupled.chains.totals)

    @property
    def log_likelihood(self) -> Float[Array, "*chains"]:
        return self.totals.sum(axis=(-2, -1))

    def __getitem__(self, index: int) -> Tree | Totals:
        return (self.tree, self.totals)[index]

    def _replace(self, tree: Tree | None = None, totals: Totals | None = None) -> "SamplerState":
        """Nothing is scored again; `init` does that."""
        if self.settings:
            raise InputError("give a time tree to `init`, with the state's model and parameters")
        tree, wire = self.tree if tree is None else tree, half_edges_of
        for _ in tree.shape:
            wire = jax.vmap(wire)
        chains = self.coupled.chains
        edges, tree, totals = jax.tree.map(
            lambda new, old: jnp.broadcast_to(
                jnp.expand_dims(new, self.steps_made.ndim), old.shape
            ),
            (wire(tree), tree, self.totals if totals is None else totals),
            (chains.edges, chains.tree, chains.totals),
        )
        chains = chains._replace(edges=edges, tree=tree, totals=totals)
        return dataclasses.replace(self, coupled=self.coupled._replace(chains=chains))


class Info(NamedTuple):
    """Of the unheated chain: an entry for each generation, or scalars if a step is just one."""

    accepted: Bool[Array, "*generations"]
    log_ratio: Float[Array, "*generations"]


class Sampler(NamedTuple):
    init: Callable[..., SamplerState]
    step: Callable[..., tuple[SamplerState, Info]]


def _new_partials(backend: Backend, coupling: MetropolisCoupling, stacks: list[Stack]) -> Partials:
    partials = backend.new_partials(stacks if coupling.move.stores_partials else [])
    return repeated(partials, *coupling.partials_axes)


@functools.partial(jax.jit, static_argnames=("labels", "back_end"))
def _init(
    coupling: MetropolisCoupling,
    target: Target,
    tree: AnyTree,
    model: StackedModel,
    labels: Labels,
    back_end: str,
) -> tuple[SamplerState, Array]:
    """Also return whether the start keeps the constraints, and a time tree its calibrations."""

    def start(
        backend: Backend, target: Target, tree: AnyTree, model: StackedModel, stacks: list
    ) -> tuple:
        return target.state_of(backend, tree, model, stacks), target.keeps_constraints(
            backend, tree.children
        )

    stacks, count = target.stacks(model), coupling.temperatures
    chain, is_allowed = kernels.run(start, target, tree, model, stacks)
    if isinstance(tree, DatedTree):
        is_allowed = target.log_tree_prior(tree) > -jnp.inf
    valid = is_valid(tree, model) if isinstance(tree, Tree) else is_in_range(model)
    chains = repeated(chain._replace(totals=nan_unless(valid & is_allowed, chain.totals)), count)
    partials = _new_partials(kernels.default(), coupling, stacks)
    rungs = CoupledChains(chains, jnp.arange(count, dtype=jnp.int32), partials)
    adaptation = (coupling.first_tuning(target, model), coupling.blank_tally())
    state = SamplerState(
        rungs,
        adaptation if coupling.tuned_steps else None,
        jnp.int32(0),
        labels,
        target.taxa,
        target.time_prior.settings if target.time_prior else None,
    )
    return vary_like(jax.tree.map(jnp.asarray, state), target), is_allowed


def _advance(
    backend: Backend,
    coupling: MetropolisCoupling,
    target: Target,
    state: SamplerState,
    uniforms: Array,
    beta: Array | None,
) -> tuple[SamplerState, Info]:
    span, made = Span(state.steps_made, 0, coupling.move.generations), state.steps_made + 1
    rungs, model = state.coupled, jax.tree.map(lambda x: x[0], state.coupled.chains.model)
    if not rungs.partials:  # the state may come from a sampler whose move stores none
        rungs = rungs._replace(partials=_new_partials(backend, coupling, target.stacks(model)))
    tuning = state.adaptation[0] if state.adaptation and coupling.tuned_steps else None
    tuning = jax.tree.map(jnp.asarray, tuning or coupling.first_tuning(target, model, beta))
    heated = tuning if beta is None else tuning._replace(betas=tuning.betas * beta)
    rungs, tally, outcomes = coupling.advance(backend, target, heated, rungs, uniforms, span)
    assert outcomes is not None
    rungs = rungs._replace(partials=state.coupled.partials and rungs.partials)
    adaptation = state.adaptation
    if adaptation and coupling.tuned_steps:
        left, tally = coupling.tuned_steps - made, jax.tree.map(jnp.add, adaptation[1], tally)
        is_due = (left >= 0) & (left % -(-coupling.tuned_steps // ROUNDS) == 0)
        adapted = coupling.adapt(tuning, tally), jax.tree.map(jnp.zeros_like, tally)
        adaptation = select(is_due, adapted, (tuning, tally))
    info = _unheated(state.coupled.rungs, Info(outcomes.accepted, outcomes.log_ratios))
    info = jax.tree.map(jnp.squeeze, info)
    return vary_like(
        (dataclasses.replace(state, coupled=rungs, adaptation=adaptation, steps_made=made), info)
    )


@functools.partial(jax.jit, static_argnames="back_end")
def _step(
    coupling: MetropolisCoupling,
    target: Target,
    key: Array,
    state: SamplerState,
    beta: Array | None,
    back_end: str,
) -> tuple:
    uniforms = coupling.draw(key, len(target.taxa))
    return kernels.run(_advance, coupling, target, state, uniforms, beta)


def _check_suits(state: SamplerState, coupling: MetropolisCoupling, context: Context) -> None:
    """Samplers may share a state, unless their ladders differ or it lacks what one tunes."""
    tuned = state.adaptation[0].steps.shape[1] if state.adaptation else None
    lacks_tuning = coupling.tuned_steps and tuned != len(coupling.move.counters)
    if (
        lacks_tuning
        or state.settings != context.settings
        or len(state.coupled.rungs) != coupling.temperatures
    ):
        raise InputError("this state is from another kind of sampler; give its tree to this `init`")


def sampler(
    data: Data,
    model: AnyModel,
    move: AnyMove | MetropolisCoupling | None = None,
    *,
    generations: int | None = None,
    estimate: bool = False,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: OwnPriors | None = None,
    constraints: Constraints = (),
    prior_only: bool = False,
    dating: Dating | None = None,
) -> Sampler:
    """Return `init(tree, model=None) -> state` and `step(key, state, beta=1) -> (state, info)`.

    They are the engine that `jaxphylo mcmc` runs. `move` is "local", "default", the move from
    `burn_in`, or anything else that `jaxphylo.moves` describes, perhaps `tempered` or `adapted`.
    Without one it is `moves.local`. Named moves reuse stored partials; a function's proposals are
    scored whole.

    A step makes `generations` proposals: by default one of a function, or a cycle of named moves.
    A time tree's default move makes two in each.
    Give it hundreds, or donate the state, since a call to `jit` copies the partials. `beta` is the
    power of the likelihood, and may be traced.

    The model's parameters stay as they are, unless `estimate` is set. `init` may be given other
    values for them. The priors and constraints are as for `log_posterior`. The state has `tree`,
    `model` and `log_likelihood`; the last is NaN if a traced start is not allowed.

    With a `dating`, `init` takes a `TimeTree`, as from `dating.random_tree`, and perhaps
    `parameters`. The state then has `time_tree` and `parameters` too. The "default" move estimates
    all that the dating does not fix, and your own move takes and returns a `TimeTree`.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> init, step = jp.sampler(data, jp.model("JC69"), "local", generations=100)
    >>> state, info = jax.jit(step)(jax.random.key(1), init(tree))
    >>> state.tree.lengths.shape, info.accepted.shape
    ((17,), (100,))
    """
    if generations is not None and (not isinstance(generations, Integral) or generations < 1):
        raise InputError(f"generations must be a whole number, at least 1, not {generations!r}")
    if dating:
        (data, model, dating), constraints = applied(data, model, dating, constraints), ()
    if move is None:
        move = "default" if dating else moves.local
    if move is moves.local and (generations or 1) > 1 and not dating:
        move = Quartets(1, (1, 0, 0), first_local_step=0.2)
    asked = as_coupling(move)

    def setup(
        taxa: tuple[str, ...], values: AnyModel
    ) -> tuple[MetropolisCoupling, Posterior, Context]:
        required = resolve_constraints(taxa, constraints)
        arguments = (data, values, taxa, branch_prior, priors, required, prior_only, dating)
        posterior = make_posterior(*arguments)
        check_reversible(posterior.model)
        settings = posterior.settled and posterior.settled.time_prior.settings
        context = Context(
            len(taxa),
            stack(posterior.model),
            tunes=asked.tuned_steps > 0,
            settings=settings,
            estimates=estimate,
        )
        chosen = complete_move(asked.move, context)
        if any(isinstance(leaf, GuidedRegrafts | DatedSteps) for leaf in chosen.leaves()):
            posterior = make_posterior(*arguments, screened=True)
        chosen = chosen.resized(generations) if generations else chosen
        return dataclasses.replace(asked, move=chosen), posterior, context

    bound = setup(data.taxa, model)[1].model  # so that a mistake shows at once

    def init(
        tree: Tree | TimeTree,
        model: AnyModel | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> SamplerState:
        taxa = tree.taxa if isinstance(tree, Tree) else data.taxa
        values = bound if model is None else with_clocks(model, dating) if dating else model
        coupling, posterior, context = setup(taxa, values)
        if len({jax.tree.structure(posterior.model), jax.tree.structure(bound)}) > 1:
            raise InputError(f"init takes other values for {bound.spelling}, not another model")
        start, labels = posterior.tree_for_chains(tree, parameters), labels_of(posterior.model)
        state, is_allowed = _init(
            coupling, posterior.target, start, context.model, labels, native_code.requested()
        )
        if is_concrete(is_allowed) and not is_allowed:
            raise InputError(
                "the starting tree breaks a constraint"
                + ", a date or a prior's bounds" * bool(dating)
            )
        return state

    def step(
        key: Array, state: SamplerState, beta: ArrayLike | None = None
    ) -> tuple[SamplerState, Info]:
        if state.steps_made.ndim:
            raise InputError("step takes one state; use jax.vmap for a batch")
        if beta is not None and (
            jnp.ndim(beta) or (is_concrete(beta) and not 0 <= np.asarray(beta) < np.inf)
        ):
            raise InputError(f"beta is one number, 0 or more, not {beta}")
        coupling, posterior, context = setup(state.taxa, bound)
        _check_suits(state, coupling, context)
        arguments = (coupling, posterior.target, key, state, beta, native_code.requested())
        try:
            return _step(*arguments)
        except jax.errors.JAXTypeError:
            if not is_concrete(arguments):
                raise
        with jax.disable_jit():  # outside `jit`, a user's move may be plain Python
            return _step(*arguments)

    return Sampler(init, step)
