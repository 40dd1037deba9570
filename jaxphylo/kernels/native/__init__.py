"""SIMD kernels for the CPU, behind jax.ffi. Their portable twins say what each computes."""

from functools import partial

from jax.typing import DTypeLike
from jaxtyping import Array

from jaxphylo.kernels.compiled import likelihood
from jaxphylo.kernels.compiled.backend import CompiledBackend
from jaxphylo.kernels.inputs import GeneArms
from jaxphylo.kernels.native import planes, simulation
from jaxphylo.kernels.native.library import call


class NativeBackend(CompiledBackend):
    def __init__(self) -> None:
        super().__init__(call)
        self.prune_hessian = partial(likelihood.prune_hessian, call)
        self.prune_dense = partial(likelihood.prune_dense, call)
        self.prune_sitewise = partial(likelihood.prune_sitewise, call)
        self.evolve = simulation.evolve
        self.count_changes, self.total_changes = planes.count_changes, planes.total_changes
        self.best_reconnections = planes.best_reconnections
        self.block_cost, self.fused_climb = planes.block_cost, lambda: planes.climb

    def quartet_counts(self, genes: GeneArms, groups: Array, dtype: DTypeLike) -> Array:
        shape = (len(genes.genes), 3, groups.shape[1])
        return call("quartet_counts", [(shape, dtype)], *genes, groups)[0]

    def room(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """A batch lasts for one call, and filling it would take longer than many steps."""
        return call("room", [(shape, dtype)])[0]


BACKEND = NativeBackend()
