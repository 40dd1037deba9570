"""Fused CUDA kernels behind jax.ffi, for a GPU or for an emulator on the CPU."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.kernels import portable
from jaxphylo.kernels.compiled.backend import CompiledBackend
from jaxphylo.kernels.cuda import whole_trees
from jaxphylo.kernels.cuda.launching import call
from jaxphylo.kernels.inputs import CHUNK_WORDS, Planes, counter_digits
from jaxphylo.kernels.portable.parsimony import first_regions


class CudaBackend(CompiledBackend):
    def __init__(self, emulated: bool) -> None:
        super().__init__(partial(call, emulated))
        self.prune = partial(whole_trees.prune, self.call)
        self.prune_gradient = partial(whole_trees.prune_gradient, self.call)
        self.best_reconnections = portable.best_reconnections
        self.block_cost, self.fused_climb = portable.block_cost, portable.fused_climb
        self.fused_dating = portable.fused_dating

    def count_changes(self, children: Array, planes: Planes) -> Array:
        shape = (2, counter_digits(len(children) + 1), len(planes.layout), CHUNK_WORDS)
        arguments = (children.astype("int32"), planes.tips, planes.layout.astype("int32"))
        most_states = int(planes.layout[:, 0].max())
        return self.call("count_changes", [(shape, "uint32")], *arguments, options=most_states)[0]

    def total_changes(self, children: Array, planes: Planes, masks: np.ndarray) -> Array:
        counters = self.count_changes(children, planes)
        ones = jax.lax.population_count(counters[None] & masks[:, :, None])
        digits = np.arange(counters.shape[1], dtype=np.uint32).reshape(1, 1, -1, 1, 1)
        total = (ones << digits).sum(axis=(1, 2, 3, 4), dtype=jnp.int32)
        return total - first_regions(planes, len(children) + 1, masks)


ON_DEVICE, EMULATED = CudaBackend(False), CudaBackend(True)
