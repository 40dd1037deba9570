"""How compiled kernels are called, and how such a call behaves under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxphylo.runtime.types import PyTree

Results = Sequence[tuple[Sequence[int], DTypeLike]]  # shapes and types
Function = Callable[..., Sequence[Array]]


class Call(Protocol):
    def __call__(
        self,
        kernel: str,
        results: Results,
        *arguments: PyTree,
        options: int = 0,
        in_place: dict[int, int] | None = None,
    ) -> Sequence[Array]:
        """`in_place` maps arguments to the results that overwrite them."""


def batchable(
    for_axes: Callable[[tuple[int, ...]], Function],
    in_place: dict[int, int],
    axes: tuple[int, ...] = (),
) -> Function:
    """`for_axes` gives the call on a batch of that shape, whose operands have 1 where shared.

    Shared operands are not copied for each item, unless they are written to.
    """
    plain = jax.custom_batching.custom_vmap(lambda *arrays: list(for_axes(axes)(*arrays)))

    @plain.def_vmap
    def batched(size: int, has_axis: list[bool], *operands: Array) -> tuple:
        spread = (
            x if has else jnp.broadcast_to(x, (size if i in in_place else 1, *x.shape))
            for i, (x, has) in enumerate(zip(operands, has_axis, strict=True))
        )
        outputs = batchable(for_axes, in_place, (size, *axes))(*spread)
        return outputs, [True] * len(outputs)

    return plain


def typed(dtype: DTypeLike, *operands: ArrayLike) -> list[Array]:
    """The kernels read raw memory, so floats and signed integers get the types that they expect."""
    types = {"f": dtype, "i": "int32"}
    arrays = map(jnp.asarray, operands)
    return [array.astype(types.get(array.dtype.kind, array.dtype)) for array in arrays]
