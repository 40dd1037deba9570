"""A move's turn on a chain: scoring its proposals, and the one place where they are accepted."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Stack, SweepInputs, Totals
from jaxphylo.kernels.protocol import FusedSweep
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.state import Outcome, State, gains
from jaxphylo.posterior.target import Target
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import HalfEdges, at
from jaxphylo.trees.tree import Tree

Carry = TypeVar("Carry")
Step = Callable[[Array, Array, Carry], Carry]
"""It takes a generation's number, that generation's uniform numbers, and what the loop carries."""


def metropolis_hastings(
    log_ratio: ArrayLike, gain: Array, beta: Array, u: Array
) -> tuple[Bool[Array, "*parts"], Float[Array, "*parts"]]:
    """Return whether a proposal is accepted, and the log of its whole ratio (Hastings 1970).

    `log_ratio` is that of the priors times the Hastings ratio. `gain` is the rise in
    log-likelihood, which counts to the power `beta`. `u` is uniform. native/acceptance.h is its
    twin.
    """
    whole = jnp.where(jnp.isfinite(gain), log_ratio + beta * gain, -jnp.inf)
    return jnp.log(u) < whole, whole


class Proposal(NamedTuple):
    """A new state, already scored. Its cursor and partials are kept even if it is rejected."""

    state: State
    log_ratio: Array  # of the priors, times the Hastings ratio
    counter: ArrayLike = 0  # which of the move's kinds of proposal it is
    tried: ArrayLike = True  # False where the move had nothing to propose
    keeps_constraints: ArrayLike = True


@dataclasses.dataclass(frozen=True)
class Turn:
    """All that a move needs for one sweep, besides the chain's state.

    The move makes those of its generations that lie from `first` up to `last`. Both are the same in
    all chains under a `vmap`, which therefore move in lockstep.
    """

    backend: Backend
    target: Target
    stacks: list[Stack]  # of the chain's model, as the turn begins
    beta: Array  # the power of the likelihood
    steps: Float[Array, "counters"]  # the size of each kind of proposal
    uniforms: Float[Array, "uniforms"]
    first: Array | int
    last: Array | int

    def rows(self, generations: int, width: int) -> Float[Array, "generations width"]:
        """Return each generation's uniform numbers. The last of a row decides acceptance."""
        return self.uniforms[len(self.uniforms) - generations * width :].reshape(generations, width)

    def begins(self) -> Array | bool:
        return (self.first <= 0) & (self.last > 0)

    def is_active(self, generations: int) -> Array | bool:
        return (self.first < generations) & (self.last > 0) & (self.first < self.last)

    def loop(self, step: Step[Carry], rows: Array, carry: Carry, is_short: bool = False) -> Carry:
        """Make the turn's generations one by one.

        On an accelerator a loop of unknown length waits for the host at each trip. So there a loop
        that `is_short` makes every generation, and discards those outside the turn.
        """

        def if_due(i: Array, u: Array, carry: Carry) -> Carry:
            return select((self.first <= i) & (i < self.last), step(i, u, carry), carry)

        if is_short and jax.default_backend() != "cpu":
            return dataclasses.replace(self, first=0, last=len(rows)).loop(if_due, rows, carry)
        first, last = (
            sorted((end, 0, len(rows)))[1] if isinstance(end, int) else jnp.clip(end, 0, len(rows))
            for end in (self.first, self.last)
        )
        carry = vary_like(carry, rows, self.beta, self.steps, self.target)
        return jax.lax.fori_loop(first, last, lambda i, own: step(i, at(rows, i), own), carry)

    def sweep(
        self,
        propose: Callable[[State, "Turn", Array, Array], Proposal],
        rows: Array,
        chain: State,
        is_short: bool = False,
    ) -> tuple[State, Outcome]:
        """Accept or reject `propose(chain, turn, generation, its row)` for each generation."""

        def step(i: Array, u: Array, carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
            old, outcome = carry
            new, log_ratio, counter, tried, keeps_constraints = propose(old, self, i, u)
            gain, log_ratio = (
                gains(new.totals, old.totals).sum(),
                jnp.where(tried, log_ratio, -jnp.inf),
            )
            accepted, log_ratio = metropolis_hastings(log_ratio, gain, self.beta, u[-1])
            accepted &= keeps_constraints
            kept = select(accepted, new, old._replace(cursor=new.cursor, partials=new.partials))
            return kept, outcome.noting(i, counter, accepted, log_ratio, tried)

        return self.loop(step, rows, (chain, Outcome.blank(len(self.steps), len(rows))), is_short)

    def sweep_inputs(
        self, rows: Array, chain: State, prior: Sequence[float], settings: Sequence[ArrayLike]
    ) -> SweepInputs:
        """Return what a back end needs to make a whole sweep over an unrooted tree."""
        return SweepInputs(
            *chain.edges,
            chain.cursor,
            chain.totals,
            self.uniforms[0],
            rows,
            jnp.array([self.first, self.last], jnp.int32),
            self.beta,
            self.steps,
            jnp.array(prior, float),
            jnp.array(settings, float),
            self.target.constraints,
        )

    def fused(
        self,
        kernel: FusedSweep,
        rows: Array,
        chain: State,
        prior: Sequence[float],
        settings: Sequence[ArrayLike],
        own: PyTree,
    ) -> tuple[State, Outcome]:
        """Make a whole sweep in one call of the back end."""
        inputs = self.sweep_inputs(rows, chain, prior, settings)
        found, partials = kernel(inputs, own, self.stacks, chain.partials)
        edges = HalfEdges(found.mate, found.lengths)
        return State(edges, found.cursor, chain.model, found.totals, partials), Outcome(*found[4:])

    def with_model(self, model: StackedModel) -> "Turn":
        return dataclasses.replace(self, stacks=self.target.stacks(model))

    def totals(self, edges: HalfEdges, stacks: list[Stack] | None = None) -> Totals:
        """Score a tree without stored partials, under the turn's model or another's `stacks`."""
        return self.target.totals(self.backend, self.stacks if stacks is None else stacks, edges)

    def tree_of(self, edges: HalfEdges) -> Tree:
        return kernels.tree_of_half_edges(self.backend, edges, self.target.taxa)

    def with_tree(self, chain: State) -> State:
        """Return the state with its tree spelled out, as a time tree always is."""
        is_missing = chain.tree is None and chain.dates is None
        return chain._replace(tree=self.tree_of(chain.edges)) if is_missing else chain

    def keeps_constraints(self, mate: Array) -> Array | bool:
        if not self.target.constraints.size:
            return True
        children = self.backend.postorder(mate, jnp.int32(0))[0]
        return self.target.keeps_constraints(self.backend, children)

    def log_prior_ratios(self, new: HalfEdges, old: HalfEdges) -> Float[Array, "*parts"]:
        """Return the log ratio of two unrooted trees' prior densities, for each set of lengths."""
        if not (prior := self.target.local_prior):
            after, before = (self.target.log_tree_prior(self.tree_of(each)) for each in (new, old))
            return jnp.where((new.lengths > 0).all(), after - before, -jnp.inf)

        def ratio(after: Array, before: Array) -> Array:
            return prior.log_ratio(
                after, before, before.sum() / 2, 2, self.target.in_use(len(after), 2)
            )

        return (jax.vmap(ratio, 1) if self.target.length_axes else ratio)(new.lengths, old.lengths)

    def log_prior_ratio(self, new: HalfEdges, old: HalfEdges) -> Array:
        return self.log_prior_ratios(new, old).sum()
