"""The state of one Markov chain, whether its tree is unrooted or dated."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxphylo.dating.time_prior import DatedTree
from jaxphylo.kernels.inputs import Totals
from jaxphylo.kernels.protocol import Partials
from jaxphylo.models.stacked import StackedModel
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.half_edges import HalfEdges, set_row
from jaxphylo.trees.tree import Tree


class State(NamedTuple):
    """A tree and a model, with the log-likelihood and the partial likelihoods that they give.

    The kernels see only `edges`, whose lengths are expected changes for each site. A time tree's
    follow from its `dates`, and have a row of lengths for each clock.
    """

    edges: HalfEdges
    cursor: Int[Array, ""]  # the half-edge, or a time tree's node, at which the next move is made
    model: StackedModel
    totals: Totals
    partials: Partials = ()
    tree: Tree | None = None  # an unrooted one, spelled out; None until a move asks for it
    dates: DatedTree | None = None
    log_prior: Array | None = None  # of the dates, and only while their own move has its turn
    classes: Int[AnyArray, "sites"] | None = None  # of a mixture, if sampled; -1 until drawn


def gains(new: Totals, old: Totals) -> Float[Array, "parts"]:
    """Return each part's rise in log-likelihood.

    Whole numbers are subtracted first, which keeps the result accurate in float32.
    """
    return (new[..., 0] - old[..., 0]) + (new[..., 1] - old[..., 1])


class Outcome(NamedTuple):
    """What became of a sweep's proposals. A log ratio is that of Metropolis-Hastings."""

    counts: Int[Array, "2 counters"]  # tried, accepted
    accepted: Bool[Array, "generations"]
    log_ratios: Float[Array, "generations"]

    @classmethod
    def blank(cls, counters: int, generations: int) -> "Outcome":
        counts = jnp.zeros((2, counters), jnp.int32)
        return cls(counts, jnp.zeros(generations, bool), jnp.zeros(generations))

    def noting(
        self,
        generation: Array,
        counter: ArrayLike,
        accepted: Array,
        log_ratio: Array,
        tried: ArrayLike = True,
    ) -> "Outcome":
        """`counter` is an index, or flags for several, each with its own `accepted`."""
        flags = (
            jnp.asarray(counter)
            if jnp.ndim(counter)
            else jnp.arange(self.counts.shape[1]) == counter
        )
        return Outcome(
            self.counts + jnp.stack([flags & tried, flags & accepted]),
            set_row(self.accepted, generation, (flags & accepted).any()),
            set_row(self.log_ratios, generation, log_ratio.astype(self.log_ratios.dtype)),
        )
