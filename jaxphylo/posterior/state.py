"""One chain, and what a move knows while it has its turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxphylo import kernels
from jaxphylo.dating.time_prior import Dates
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Stack, Totals
from jaxphylo.kernels.varying import vary_like
from jaxphylo.models.stacked import StackedModel
from jaxphylo.posterior.target import Target
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import HalfEdges, at, set_row
from jaxphylo.trees.tree import Tree


class State(NamedTuple):
    """The first four fields, and any dates, are all that a chain is. The others follow."""

    edges: HalfEdges
    cursor: Int[Array, ""]
    model: StackedModel
    totals: Totals
    partials: Any = ()
    tree: Tree | None = None  # None after a move that rewired it, until another asks
    dates: Dates | None = None  # the half-edge structure follows these, with lengths for each clock


def gains(new: Totals, old: Totals) -> Float[Array, "parts"]:
    """Whole numbers are subtracted first, which keeps the result accurate in float32."""
    return (new[..., 0] - old[..., 0]) + (new[..., 1] - old[..., 1])


class Outcome(NamedTuple):
    counts: Int[Array, "2 counters"]  # tried, accepted
    accepted: Bool[Array, "generations"]
    log_ratios: Float[Array, "generations"]

    @classmethod
    def blank(cls, counters: int, generations: int) -> "Outcome":
        counts = jnp.zeros((2, counters), jnp.int32)
        return cls(counts, jnp.zeros(generations, bool), jnp.zeros(generations))

    def noting(
        self, generation: Array, counter: Any, accepted: Array, log_ratio: Array, tried: Any = True
    ) -> "Outcome":
        """`counter` is an index, or flags for several, each with its own `accepted`."""
        flags = counter if jnp.ndim(counter) else jnp.arange(self.counts.shape[1]) == counter
        return Outcome(
            self.counts + jnp.stack([flags & tried, flags & accepted]),
            set_row(self.accepted, generation, (flags & accepted).any()),
            set_row(self.log_ratios, generation, log_ratio.astype(self.log_ratios.dtype)),
        )


@dataclasses.dataclass(frozen=True)
class Turn:
    """A move makes those of its generations that lie from `first` up to `last`.

    Both are the same in all chains under a `vmap`, which therefore move in lockstep.
    """

    backend: Backend
    target: Target
    stacks: list[Stack]  # of the chain's model, as the turn begins
    beta: Array
    steps: Float[Array, "counters"]
    uniforms: Float[Array, "uniforms"]
    first: Any
    last: Any

    def rows(self, generations: int, width: int) -> Float[Array, "generations width"]:
        """Return each generation's uniform numbers. The last of a row decides acceptance."""
        return self.uniforms[len(self.uniforms) - generations * width :].reshape(generations, width)

    def begins(self) -> Any:
        return (self.first <= 0) & (self.last > 0)

    def is_active(self, generations: int) -> Any:
        return (self.first < generations) & (self.last > 0) & (self.first < self.last)

    def loop(self, step: Callable[[Array, Array, Any], Any], rows: Array, state: Any) -> Any:
        """Repeat `step(generation, its uniform numbers, state)`."""
        clip: Any = (
            jnp.clip if isinstance(self.first, jax.Array) else lambda x, a, b: sorted((x, a, b))[1]
        )
        first, last = (clip(end, 0, len(rows)) for end in (self.first, self.last))
        state = vary_like(state, rows, self.beta, self.steps, self.target)
        return jax.lax.fori_loop(first, last, lambda i, state: step(i, at(rows, i), state), state)

    def short_loop(self, step: Callable[[Array, Array, Any], Any], rows: Array, state: Any) -> Any:
        """Like `loop`, for a few generations with a small state.

        On an accelerator a loop of unknown length waits for the host at each trip. So there every
        generation is made, and those outside the turn are discarded.
        """
        if jax.default_backend() == "cpu":
            return self.loop(step, rows, state)

        def if_due(i: Array, u: Array, state: Any) -> Any:
            return select((self.first <= i) & (i < self.last), step(i, u, state), state)

        return dataclasses.replace(self, first=0, last=len(rows)).loop(if_due, rows, state)

    def with_model(self, model: StackedModel) -> "Turn":
        return dataclasses.replace(self, stacks=self.target.stacks(model))

    def whole_tree(self, stacks: list[Stack], edges: HalfEdges, parts: int) -> Totals:
        if (time_prior := self.target.time_prior) is None:
            return self.backend.whole_tree(stacks, edges, parts)
        totals = jnp.zeros((parts, 2))
        for clock, lengths in enumerate(edges.lengths):
            own = [s for s, c in zip(stacks, time_prior.stack_clocks, strict=True) if c == clock]
            totals += self.backend.whole_tree(own, HalfEdges(edges.mate, lengths), parts)
        return totals

    def tree_of(self, edges: HalfEdges) -> Tree:
        return kernels.tree_of_half_edges(self.backend, edges, self.target.taxa)

    def with_tree(self, chain: State) -> State:
        return chain._replace(tree=self.tree_of(chain.edges)) if chain.tree is None else chain

    def keeps_constraints(self, mate: Array) -> Any:
        if not self.target.constraints.size:
            return True
        return self.target.keeps_constraints(
            self.backend, self.backend.postorder(mate, jnp.int32(0))[0]
        )

    def log_prior_ratio(self, new: HalfEdges, old: HalfEdges) -> Array:
        if prior := self.target.priors.closed_form:
            change = (new.lengths - old.lengths).sum() / 2
            ratio = prior.log_ratio(old.lengths.sum() / 2, change, self.target.branches)
            return jnp.where(prior.allows(new.lengths), ratio, -jnp.inf)
        after, before = (self.target.log_tree_prior(self.tree_of(each)) for each in (new, old))
        return jnp.where((new.lengths > 0).all(), after - before, -jnp.inf)

    def with_likelihood(self, log_ratio: Array, gain: Array) -> Array:
        return jnp.where(jnp.isfinite(gain), log_ratio + self.beta * gain, -jnp.inf)
