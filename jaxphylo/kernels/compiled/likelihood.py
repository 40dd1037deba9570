"""Whole trees."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from jaxphylo.kernels import portable
from jaxphylo.kernels.compiled.calling import Call, typed
from jaxphylo.kernels.inputs import (
    MOST_STATES,
    SITE_MULTIPLE,
    Dense,
    Direction,
    Gradient,
    Likelihood,
    Sites,
)

_EQUAL_INPUT, _FULL_GRADIENT = 1, 2


def padded_sites(count: int) -> int:
    """These kernels skip padding, so it costs only memory: up to 2,048 sites, few sizes do."""
    step = 1 << max((count - 1).bit_length() - 3 * (count > 2048), 0)
    return max(-(-count // step) * step, 4 * SITE_MULTIPLE)


def site_arrays(sites: Sites) -> tuple[Array, ...]:
    return (
        *(sites.tips, sites.alphabet, sites.spans, sites.weights),
        *(sites.invariant, sites.root, sites.used),
    )


def _call(
    call: Call,
    kernel: str,
    sites: Sites,
    per_site: bool,
    shapes: list[tuple[int, ...]],
    *arguments: Array,
    options: int = 0,
) -> tuple[Likelihood, Any]:
    dtype = "float32" if sites.is_rough and kernel == "prune_gradient" else sites.root.dtype
    found = call(
        kernel,
        [(shape, dtype) for shape in ((2,), (len(sites.weights) * per_site,), *shapes)],
        *typed(dtype, *site_arrays(sites), *arguments),
        options=options | _EQUAL_INPUT * sites.equal_input,
    )
    total, site_logs, *others = typed(sites.root.dtype, *found)
    return Likelihood(total, site_logs), tuple(others)


def prune(call: Call, sites: Sites, children: Array, matrices: Array, per_site: bool) -> Likelihood:
    return _call(call, "prune", sites, per_site, [], children.astype("int32"), matrices)[0]


def prune_gradient(
    call: Call, sites: Sites, children: Array, matrices: Array, rate_matrices: Array, full: bool
) -> tuple[Likelihood, Array | Gradient]:
    shapes: list[tuple[int, ...]] = [matrices.shape[:1], (0,), (0,), (0,)]
    if full:
        tips = sites.tips.shape if sites.soft else (0,)
        shapes = [matrices.shape, sites.root.shape, sites.invariant.shape, tips]
    arguments = (children.astype("int32"), matrices, rate_matrices)
    value, found = _call(
        call, "prune_gradient", sites, full, shapes, *arguments, options=_FULL_GRADIENT * full
    )
    return value, Gradient(*found) if full else found[0]


def prune_hessian(
    call: Call, sites: Sites, children: Array, along: Direction, per_site: bool
) -> Array:
    dtype, sizes = sites.root.dtype, (len(sites.weights), len(along.matrices))
    shapes = [
        ((size * wanted,), dtype)
        for size, wanted in zip(sizes, (per_site, not per_site), strict=True)
    ]
    arguments = typed(dtype, *site_arrays(sites), children.astype("int32"), *along)
    options = _EQUAL_INPUT * sites.equal_input
    return call("prune_hessian", shapes, *arguments, options=options)[not per_site]


def prune_dense(
    call: Call, children: Array, arrays: Dense, weights: Array | None, wanted: Sequence[bool]
) -> tuple[Array, Dense]:
    dtype, (_, sites, states) = arrays.tips.dtype, arrays.tips.shape
    if states > MOST_STATES:
        return portable.prune_dense(children, arrays, weights, wanted)
    shapes = [array.shape if own else (0,) for array, own in zip(arrays, wanted, strict=True)]
    weights = arrays.root[0, :0] if weights is None else weights
    arguments = typed(dtype, children.astype("int32"), *arrays, weights)
    logs, *found = call("prune_dense", [(s, dtype) for s in ((sites,), *shapes)], *arguments)
    return logs, Dense(*found)


def prune_sitewise(
    call: Call, sites: Sites, children: Array, times: Array, weights: Array | None
) -> tuple[Array, Array | None]:
    dtype, given = sites.root.dtype, times[:0] if weights is None else weights
    shapes = [(len(sites.root), len(sites.weights)), (0,) if weights is None else times.shape]
    assert sites.spectra is not None
    own = (children.astype("int32"), times, sites.spectra, given)
    arguments = typed(dtype, *site_arrays(sites), *own)
    logs, slopes = call("prune_sitewise", [(shape, dtype) for shape in shapes], *arguments)
    return logs, None if weights is None else slopes
