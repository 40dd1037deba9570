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
from jaxphylo.runtime import native_code, programs
from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like

SHARED_BYTES = 20 << 10  # so that three blocks fit a multiprocessor of any supported GPU
# Blocks take the items of a batch in turn, so the workspace is bounded.
_MOST_BLOCKS, _MOST_EMULATED_BLOCKS, _MOST_WORKSPACE_BYTES = 2048, 3, 1 << 30
_MOST_EMULATED_TOGETHER = 6
_BLOCKS_PER_MULTIPROCESSOR, _H100_MULTIPROCESSORS = 3, 132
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


def resident_blocks() -> int:
    """Return how many blocks the GPU runs at once. Without one, programs are made for an H100."""
    count = getattr(jax.local_devices()[0], "core_count", _H100_MULTIPROCESSORS)
    return _BLOCKS_PER_MULTIPROCESSOR * count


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
    demand = demand_of(kernel, operands, results, options, len(in_place))
    buffers = _BUFFERS_STEP * math.ceil((len(operands) + len(results)) / _BUFFERS_STEP)
    variant = Variant(kernel, jnp.dtype(demand.real).name, tuple(demand.states), buffers, emulated)
    block_bytes = 256 * math.ceil(demand.block_bytes / 256)
    most_blocks = _MOST_EMULATED_BLOCKS if emulated else _MOST_BLOCKS

    def for_axes(axes: tuple[int, ...]) -> Function:
        items, room = math.prod(axes), _MOST_WORKSPACE_BYTES // block_bytes
        together = min(_MOST_EMULATED_TOGETHER if emulated else resident_blocks(), room)
        members = max(min(demand.spans, together // max(items, 1)), 1)
        blocks = max(min(math.ceil(items * demand.lanes / WORKERS), most_blocks, room), 1)
        shapes = [jax.ShapeDtypeStruct((*axes, *shape), dtype) for shape, dtype in results]
        aliases, boards = dict(in_place), [(items, demand.board_bytes)] * (members > 1)
        if boards:
            blocks, aliases[len(operands)] = items * members, len(shapes)
        shapes += [jax.ShapeDtypeStruct(own, "uint8") for own in (*boards, (blocks, block_bytes))]
        launch = jax.ffi.ffi_call(_TARGETS[emulated], shapes, input_output_aliases=aliases)
        numbers = {"axes": len(axes), "threads": demand.threads, "options": options}
        numbers |= {"shared_bytes": SHARED_BYTES, "members": members}
        numbers["shared_results"] = max(len(in_place) - 1, 0)
        attributes: dict = {name: np.int32(value) for name, value in numbers.items()}

        def launched(*arrays: jax.Array) -> Sequence[jax.Array]:
            blank = vary_like([jnp.zeros(shape, "uint8") for shape in boards], arrays)
            return launch(*arrays, *blank, kernel=variant.name, **attributes)[: len(results)]

        return launched

    return vary_like(batchable(for_axes, in_place)(*operands), operands)
