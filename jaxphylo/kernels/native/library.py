"""Loading the library for this processor, and calling into it."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo import backend
from jaxphylo.errors import InputError
from jaxphylo.kernels.varying import vary_like

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_KERNELS = (
    *("prune", "prune_gradient", "quartet", "revise", "count_changes", "total_changes"),
    *("sankoff", "insertion_costs", "best_reconnections", "postorder", "clade_sums"),
)


def supported_instruction_sets() -> tuple[str, ...]:
    level = backend.load("kernels/native/lib_baseline.so").jaxphylo_instruction_level()
    return INSTRUCTION_SETS[: level + 1]


def instruction_set() -> str:
    supported = supported_instruction_sets()
    chosen = os.environ.get("JAXPHYLO_SIMD") or supported[-1]
    if chosen not in supported:
        raise InputError(f"JAXPHYLO_SIMD is {chosen!r}; this processor has {', '.join(supported)}")
    return chosen


@functools.cache
def _target(kernel: str, instructions: str) -> str:
    handler = getattr(backend.load(f"kernels/native/lib_{instructions}.so"), f"jaxphylo_{kernel}")
    name = f"jaxphylo_{kernel}_{instructions}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name


def register_all() -> None:
    """A program that is loaded, not traced, finds its kernels only if they are registered."""
    for kernel in _KERNELS:
        _target(kernel, instruction_set())


def call(
    kernel: str,
    results: Sequence[tuple[Sequence[int], Any]],
    *arguments: Any,
    options: int = 0,
    in_place: dict[int, int] | None = None,
) -> Sequence[jax.Array]:
    operands = vary_like([jnp.asarray(argument) for argument in arguments])
    function = jax.ffi.ffi_call(
        _target(kernel, instruction_set()),
        [jax.ShapeDtypeStruct(*result) for result in results],
        vmap_method="expand_dims",  # shared data is not copied for each item
        input_output_aliases=in_place,
    )
    outputs = function(*operands, rank=np.int32(len(results[0][0])), options=np.int32(options))
    return vary_like(outputs, operands)
