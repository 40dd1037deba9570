"""The part of a back end that follows from its `call`."""

from functools import partial

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxphylo.kernels.compiled import chain, likelihood, parsimony
from jaxphylo.kernels.compiled.calling import Call


class CompiledBackend:
    def __init__(self, call: Call) -> None:
        self.call = call
        self.KEEPS_PARTIALS = chain.KEEPS_PARTIALS
        self.padded_sites = likelihood.padded_sites
        self.prune = partial(likelihood.prune, call)
        self.prune_gradient = partial(likelihood.prune_gradient, call)
        self.new_partials = partial(chain.new_partials, self.room)
        self.forget, self.face_cursor = chain.forget, chain.face_cursor
        self.quartet = partial(chain.quartet, call)
        self.revise = partial(chain.revise, call)
        self.whole_tree = partial(chain.whole_tree, call)
        self.branch_derivatives = partial(chain.branch_derivatives, call)
        self.fused_sweep = partial(chain.fused_sweep, call)
        self.fused_ascent = lambda: partial(chain.sweep_ascent, call)
        self.fused_dating = lambda: partial(chain.sweep_dated, call)
        self.sankoff = partial(parsimony.sankoff, call)
        self.insertion_costs = partial(parsimony.insertion_costs, call)
        self.postorder = partial(parsimony.postorder, call)
        self.clade_sums = partial(parsimony.clade_sums, call)

    def room(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an array for a batch of partials. Its contents do not matter."""
        return jnp.zeros(shape, dtype)
