"""The engine as two pure functions, for a user's own `jit`, `vmap`, `scan` and `shard_map`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Stack, Totals
from jaxphylo.kernels.varying import vary_like
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless
from jaxphylo.mcmc import moves
from jaxphylo.mcmc.coupling import CoupledChains, MetropolisCoupling, Span, as_coupling
from jaxphylo.mcmc.moves.base import Context
from jaxphylo.mcmc.moves.quartet import Quartets
from jaxphylo.mcmc.moves.regraft import GuidedRegrafts
from jaxphylo.mcmc.moves.schedule import AnyMove, complete_move
from jaxphylo.mcmc.tuning import ROUNDS, Tally, Tuning
from jaxphylo.models.model import AnyModel
from jaxphylo.models.priors import BranchPrior, LogDensity
from jaxphylo.models.stacked import Labels, StackedModel, labels_of, stack, unstack
from jaxphylo.patterns.prepared import bind
from jaxphylo.posterior.state import State
from jaxphylo.posterior.target import Target, check_reversible, make_target
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import repeated, select
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.constraints import Constraints, resolve_constraints
from jaxphylo.trees.half_edges import half_edges_of
from jaxphylo.trees.tree import Tree, is_concrete


def _unheated(rungs: Array, leaves: Any) -> Any:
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

    coupling: CoupledChains
    adaptation: tuple[Tuning, Tally] | None  # the tally is since the tuning last changed
    steps_made: Int[Array, ""]
    labels: Labels = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Tree:
        return _unheated(self.coupling.rungs, self.coupling.chains.tree)

    @property
    def model(self) -> AnyModel:
        stacked = _unheated(self.coupling.rungs, self.coupling.chains.model)
        return unstack(stacked, self.labels, self.steps_made.ndim)

    @property
    def totals(self) -> Totals:
        return _unheated(self.coupling.rungs, self.coupling.chains.totals)

    @property
    def log_likelihood(self) -> Float[Array, "*chains"]:
        return self.totals.sum(axis=(-2, -1))

    def __getitem__(self, index: Any) -> Any:
        return (self.tree, self.totals)[index]

    def _replace(self, tree: Tree | None = None, totals: Totals | None = None) -> "SamplerState":
        """Nothing is scored again; `init` does that."""
        tree, wire = self.tree if tree is None else tree, half_edges_of
        for _ in tree.shape:
            wire = jax.vmap(wire)
        chains = self.coupling.chains
        edges, tree, totals = jax.tree.map(
            lambda new, old: jnp.broadcast_to(
                jnp.expand_dims(new, self.steps_made.ndim), old.shape
            ),
            (wire(tree), tree, self.totals if totals is None else totals),
            (chains.edges, chains.tree, chains.totals),
        )
        chains = chains._replace(edges=edges, tree=tree, totals=totals)
        return dataclasses.replace(self, coupling=self.coupling._replace(chains=chains))


class Info(NamedTuple):
    """Of the unheated chain: an entry for each generation, or scalars if a step is just one."""

    accepted: Bool[Array, "*generations"]
    log_ratio: Float[Array, "*generations"]


class Sampler(NamedTuple):
    init: Callable[..., SamplerState]
    step: Callable[[Array, SamplerState], tuple[SamplerState, Info]]


def _new_partials(backend: Backend, coupling: MetropolisCoupling, stacks: list[Stack]) -> Any:
    partials = backend.new_partials(stacks if coupling.move.stores_partials else [])
    return repeated(partials, *coupling.partials_axes)


@functools.partial(jax.jit, static_argnames=("labels", "back_end"))
def _init(
    coupling: MetropolisCoupling,
    target: Target,
    tree: Tree,
    model: StackedModel,
    labels: Labels,
    back_end: str,
) -> tuple[SamplerState, Array]:
    tree = jax.tree.map(
        lambda x: x.astype({"f": float, "i": "int32"}.get(x.dtype.kind, bool)), tree
    )
    edges, stacks = half_edges_of(tree), target.stacks(model)

    def score(backend: Backend, target: Target, stacks: list, edges: Any, joins: Array) -> tuple:
        return backend.whole_tree(stacks, edges, model.parts), target.keeps_constraints(
            backend, joins
        )

    totals, keeps_constraints = kernels.run(score, target, stacks, edges, tree.children)
    totals = nan_unless(is_valid(tree, model) & keeps_constraints, totals)
    chain, count = State(edges, jnp.int32(0), model, totals, (), tree), coupling.temperatures
    chains = repeated(chain, count)
    partials = _new_partials(kernels.default(), coupling, stacks)
    rungs = CoupledChains(chains, jnp.arange(count, dtype=jnp.int32), partials)
    adaptation = (coupling.first_tuning(target, model), coupling.blank_tally())
    state = SamplerState(rungs, adaptation if coupling.tuned_steps else None, jnp.int32(0), labels)
    return vary_like(jax.tree.map(jnp.asarray, state), target), keeps_constraints


def _advance(
    backend: Backend,
    coupling: MetropolisCoupling,
    target: Target,
    state: SamplerState,
    uniforms: Array,
) -> tuple[SamplerState, Info]:
    span, made = Span(state.steps_made, 0, coupling.move.generations), state.steps_made + 1
    rungs, model = state.coupling, jax.tree.map(lambda x: x[0], state.coupling.chains.model)
    if not rungs.partials:  # the state may come from a sampler whose move stores none
        rungs = rungs._replace(partials=_new_partials(backend, coupling, target.stacks(model)))
    tuning = state.adaptation[0] if state.adaptation and coupling.tuned_steps else None
    tuning = jax.tree.map(jnp.asarray, tuning or coupling.first_tuning(target, model))
    rungs, tally, outcomes = coupling.advance(backend, target, tuning, rungs, uniforms, span)
    rungs = rungs._replace(partials=state.coupling.partials and rungs.partials)
    adaptation = state.adaptation
    if adaptation and coupling.tuned_steps:
        left, tally = coupling.tuned_steps - made, jax.tree.map(jnp.add, adaptation[1], tally)
        is_due = (left >= 0) & (left % -(-coupling.tuned_steps // ROUNDS) == 0)
        adapted = coupling.adapt(tuning, tally), jax.tree.map(jnp.zeros_like, tally)
        adaptation = select(is_due, adapted, (tuning, tally))
    info = _unheated(state.coupling.rungs, Info(outcomes.accepted, outcomes.log_ratios))
    info = jax.tree.map(jnp.squeeze, info)
    return vary_like((SamplerState(rungs, adaptation, made, state.labels), info))


@functools.partial(jax.jit, static_argnames="back_end")
def _step(
    coupling: MetropolisCoupling, target: Target, key: Array, state: SamplerState, back_end: str
) -> tuple:
    uniforms = coupling.draw(key, len(target.taxa))
    return kernels.run(_advance, coupling, target, state, uniforms)


def _check_suits(state: SamplerState, coupling: MetropolisCoupling) -> None:
    """Samplers may share a state, unless their ladders differ or it lacks what one tunes."""
    tuned = state.adaptation[0].steps.shape[1] if state.adaptation else None
    lacks_tuning = coupling.tuned_steps and tuned != len(coupling.move.counters)
    if lacks_tuning or len(state.coupling.rungs) != coupling.temperatures:
        raise InputError("this state is from another kind of sampler; give its tree to this `init`")


def sampler(
    data: Data,
    model: AnyModel,
    move: AnyMove | MetropolisCoupling = moves.local,
    *,
    generations: int | None = None,
    estimate: bool = False,
    branch_prior: str | BranchPrior | LogDensity = "gammadir",
    priors: Mapping[str, LogDensity] | None = None,
    constraints: Constraints = (),
    prior_only: bool = False,
) -> Sampler:
    """Return `init(tree, model=None) -> state` and `step(key, state) -> (state, info)`.

    They are the engine that `jaxphylo mcmc` runs. `move` is "local", "default", or anything else
    that `jaxphylo.moves` describes, perhaps `tempered` or `adapted`. Named moves reuse stored
    partials; a function's proposals are scored whole. The `learned` move needs `run_mcmc`.

    A step makes `generations` proposals: by default one of a function, or a cycle of named moves.
    Give it hundreds, or donate the state, since a call to `jit` copies the partials.

    The model's parameters stay as they are, unless `estimate` is set. `init` may be given other
    values for them. The priors and constraints are as for `log_posterior`. The state has `tree`,
    `model` and `log_likelihood`; the last is NaN if a traced start is not allowed.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> init, step = jp.sampler(data, jp.model("JC69"), "local", generations=100)
    >>> state, info = jax.jit(step)(jax.random.key(1), init(tree))
    >>> state.tree.lengths.shape, info.accepted.shape
    ((17,), (100,))
    """
    if generations is not None and (not isinstance(generations, Integral) or generations < 1):
        raise InputError(f"generations must be a whole number, at least 1, not {generations!r}")
    if move is moves.local and (generations or 1) > 1:
        move = Quartets(1, (1, 0, 0), first_local_step=0.2)
    asked = as_coupling(move)

    def setup(
        taxa: tuple[str, ...], values: AnyModel
    ) -> tuple[MetropolisCoupling, Target, AnyModel]:
        prepared, values = bind(data, values, taxa)
        check_reversible(values)
        context = Context(len(taxa), stack(values), tunes=asked.tuned_steps > 0)
        chosen = complete_move(asked.move, context, estimate)
        if any(isinstance(leaf, GuidedRegrafts) for leaf in chosen.leaves()):
            prepared = bind(data, values, taxa, screened=True)[0]
        required = resolve_constraints(taxa, constraints)
        target = make_target(prepared, values, branch_prior, priors, required, prior_only)
        chosen = chosen.resized(generations) if generations else chosen
        return dataclasses.replace(asked, move=chosen), target, values

    bound = setup(data.taxa, model)[2]  # so that a mistake shows at once

    def init(tree: Tree, model: AnyModel | None = None) -> SamplerState:
        if tree.shape:
            raise InputError("init takes one tree; use jax.vmap for a batch")
        check_lengths(tree)
        coupling, target, values = setup(tree.taxa, bound if model is None else model)
        if len({jax.tree.structure(values), jax.tree.structure(bound)}) > 1:
            raise InputError(f"init takes other values for {bound.spelling}, not another model")
        arguments = (coupling, target, tree, stack(values), labels_of(values))
        state, keeps_constraints = _init(*arguments, native_code.requested())
        if is_concrete(keeps_constraints) and not keeps_constraints:
            raise InputError("the starting tree breaks a constraint")
        return state

    def step(key: Array, state: SamplerState) -> tuple[SamplerState, Info]:
        if state.steps_made.ndim:
            raise InputError("step takes one state; use jax.vmap for a batch")
        coupling, target, _ = setup(state.coupling.chains.tree.taxa, bound)  # type: ignore[union-attr]
        _check_suits(state, coupling)
        arguments = (coupling, target, key, state, native_code.requested())
        try:
            return _step(*arguments)
        except jax.errors.JAXTypeError:
            if not is_concrete(arguments):
                raise
        with jax.disable_jit():  # outside `jit`, a user's move may be plain Python
            return _step(*arguments)

    return Sampler(init, step)
