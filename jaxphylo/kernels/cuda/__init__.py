"""Fused CUDA kernels behind jax.ffi, for a GPU or for an emulator on the CPU."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.kernels import portable
from jaxphylo.kernels.compiled.backend import CompiledBackend
from jaxphylo.kernels.cuda import whole_trees
from jaxphylo.kernels.cuda.launching import call
from jaxphylo.kernels.inputs import CHUNK_WORDS, MOST_STATES, Dense, Planes, counter_digits
from jaxphylo.kernels.portable.dense import with_shared_process
from jaxphylo.kernels.portable.parsimony import first_regions


class CudaBackend(CompiledBackend):
    def __init__(self, emulated: bool) -> None:
        super().__init__(partial(call, emulated))
        self.prune = partial(whole_trees.prune, self.call)
        self.prune_gradient = partial(whole_trees.prune_gradient, self.call)
        self.best_reconnections = portable.best_reconnections
        self.block_cost, self.fused_climb = portable.block_cost, portable.fused_climb
        self.prune_hessian, self.prune_sitewise = portable.prune_hessian, portable.prune_sitewise
        self.evolve, self.quartet_counts = portable.evolve, portable.quartet_counts

    def prune_dense(
        self, children: Array, arrays: Dense, weights: Array | None, wanted: Sequence[bool]
    ) -> tuple[Array, Dense]:
        _, sites, states = arrays.tips.shape
        if (
            arrays.matrices.shape[1] > 1
            or len(arrays.root) > 1
            or sites == 1
            or states > MOST_STATES
        ):
            return portable.prune_dense(children, arrays, weights, wanted)
        return with_shared_process(self.prune, self.prune_gradient, children, arrays, weights)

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
