"""Loading the library for this processor, and calling into it."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.kernels.compiled.calling import Function, Results, batchable
from jaxphylo.runtime import devices, native_code, programs
from jaxphylo.runtime.native_code import instruction_set
from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like

_KERNELS = (
    *("prune", "prune_gradient", "revise", "count_changes", "total_changes"),
    *("sankoff", "insertion_costs", "best_reconnections", "postorder", "clade_sums"),
    *("whole_tree", "branch_derivatives", "sweep_quartets", "sweep_walks", "sweep_guided"),
    *("sweep_jumps", "sweep_ascent", "sweep_curvature", "room", "block_cost", "climb"),
    *("sweep_dated", "sweep_rogues", "prune_hessian", "prune_dense", "evolve", "quartet_counts"),
    "prune_sitewise",
)


@functools.cache
def _target(kernel: str, instructions: str) -> str:
    handler = getattr(
        native_code.load(f"kernels/native/lib_{instructions}.so"), f"jaxphylo_{kernel}"
    )
    name = f"jaxphylo_{kernel}_{instructions}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    devices.renew_threads()
    return name


def _register_all() -> None:
    for kernel in _KERNELS:
        _target(kernel, instruction_set())


programs.registrars["native"] = _register_all


def call(
    kernel: str,
    results: Results,
    *arguments: PyTree,
    options: int = 0,
    in_place: dict[int, int] | None = None,
) -> Sequence[jax.Array]:
    operands = vary_like([jnp.asarray(argument) for argument in arguments])
    attributes = {"rank": np.int32(len(results[0][0])), "options": np.int32(options)}
    target = _target(kernel, instruction_set())

    def for_axes(axes: tuple[int, ...]) -> Function:
        shapes = [jax.ShapeDtypeStruct((*axes, *shape), dtype) for shape, dtype in results]
        function = jax.ffi.ffi_call(
            target, shapes, vmap_method="expand_dims", input_output_aliases=in_place
        )
        return functools.partial(function, **attributes)

    function = batchable(for_axes, in_place) if in_place else for_axes(())
    return vary_like(function(*operands), operands)
