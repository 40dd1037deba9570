"""Calling a kernel through launcher.cc."""

import ctypes
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.kernels.compiled.calling import Function, Results, batchable
from jaxphylo.kernels.cuda import loading
from jaxphylo.kernels.cuda.compiling import Variant
from jaxphylo.kernels.cuda.demands import WORKERS, demand_of
from jaxphylo.kernels.varying import vary_like
from jaxphylo.runtime import native_code, programs
from jaxphylo.runtime.types import PyTree

SHARED_BYTES = 20 << 10  # so that three blocks fit a multiprocessor of any supported GPU
# Blocks take the items of a batch in turn, so the workspace is bounded.
_MOST_BLOCKS, _MOST_EMULATED_BLOCKS, _MOST_WORKSPACE_BYTES = 2048, 3, 1 << 30
_BUFFERS_STEP = 64
_TARGETS = {False: "jaxphylo_on_stream", True: "jaxphylo_on_host"}


@functools.cache
def register() -> None:
    launcher = native_code.load("kernels/cuda/lib_launcher.so")
    launcher.jaxphylo_set_loader(ctypes.cast(loading.load, ctypes.c_void_p))
    for target, platform in zip(_TARGETS.values(), ("CUDA", "cpu"), strict=True):
        handler = jax.ffi.pycapsule(getattr(launcher, target))
        jax.ffi.register_ffi_target(target, handler, platform=platform)


programs.registrars.update({"cuda": register, "cuda-emulated": register})


def call(
    emulated: bool,
    kernel: str,
    results: Results,
    *arguments: PyTree,
    options: int = 0,
    in_place: dict[int, int] | None = None,
) -> Sequence[jax.Array]:
    register()
    operands, in_place = vary_like([jnp.asarray(a) for a in arguments]), in_place or {}
    real = next((dtype for _, dtype in results if jnp.issubdtype(dtype, jnp.floating)), None)
    demand = demand_of(kernel, operands, real, options, len(in_place))
    buffers = _BUFFERS_STEP * math.ceil((len(operands) + len(results)) / _BUFFERS_STEP)
    variant = Variant(kernel, jnp.dtype(demand.real).name, tuple(demand.states), buffers, emulated)
    block_bytes = 256 * math.ceil(demand.block_bytes / 256)
    most_blocks = _MOST_EMULATED_BLOCKS if emulated else _MOST_BLOCKS

    def for_axes(axes: tuple[int, ...]) -> Function:
        wanted = math.ceil(math.prod(axes) * demand.lanes / WORKERS)
        blocks = max(min(wanted, most_blocks, _MOST_WORKSPACE_BYTES // block_bytes), 1)
        shapes = [jax.ShapeDtypeStruct((*axes, *shape), dtype) for shape, dtype in results]
        shapes.append(jax.ShapeDtypeStruct((blocks, block_bytes), "uint8"))
        launch = jax.ffi.ffi_call(_TARGETS[emulated], shapes, input_output_aliases=in_place)
        numbers = {"axes": len(axes), "threads": demand.threads, "options": options}
        numbers["shared_bytes"] = SHARED_BYTES
        attributes: dict = {name: np.int32(value) for name, value in numbers.items()}
        return lambda *arrays: launch(*arrays, kernel=variant.name, **attributes)[:-1]

    return vary_like(batchable(for_axes, in_place)(*operands), operands)
