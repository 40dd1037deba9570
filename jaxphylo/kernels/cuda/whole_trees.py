"""One tree's sites over many blocks: the kernels take each span of sites as a tree of its own."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.kernels.compiled import likelihood
from jaxphylo.kernels.compiled.calling import Call
from jaxphylo.kernels.cuda.demands import spans_of
from jaxphylo.kernels.inputs import Gradient, Likelihood, Sites
from jaxphylo.runtime.types import PyTree

_COARSE = 4096  # whole numbers are added in two pieces, which float32 holds exactly


def _each_span(function: Callable[[Sites], PyTree], sites: Sites, spans: int) -> PyTree:
    def cut(by_site: Array) -> Array:
        *others, count = by_site.shape
        return jnp.moveaxis(by_site.reshape(*others, spans, count // spans), -2, 0)

    size, names = len(sites.weights) // spans, ("tips", "weights", "invariant")
    own = {name: cut(jnp.asarray(getattr(sites, name))) for name in names}
    own["used"] = jnp.clip(sites.used - size * jnp.arange(spans), 0, size)
    return jax.vmap(lambda fields: function(dataclasses.replace(sites, **fields)))(own)


def _joined(by_span: Float[Array, "spans ... sites"]) -> Float[Array, "... all_sites"]:
    spans, *others, size = by_span.shape
    return jnp.moveaxis(by_span, 0, -2).reshape(*others, spans * size)


def _added(spans: Likelihood) -> Likelihood:
    wholes, remainders = spans.total.T
    coarse = jnp.round(wholes / _COARSE) * _COARSE
    high, low = coarse.sum(), (wholes - coarse).sum()
    total = jnp.stack([high + low, (high - (high + low)) + low + remainders.sum()])
    total = jnp.where(jnp.isfinite(high), total, jnp.stack([high, 0]))
    return Likelihood(total, _joined(spans.site_logs))


def prune(call: Call, sites: Sites, children: Array, matrices: Array, per_site: bool) -> Likelihood:
    def of_sites(own: Sites) -> Likelihood:
        return likelihood.prune(call, own, children, matrices, per_site)

    spans = spans_of(len(sites.weights))
    return of_sites(sites) if spans == 1 else _added(_each_span(of_sites, sites, spans))


def prune_gradient(
    call: Call, sites: Sites, children: Array, matrices: Array, rate_matrices: Array, full: bool
) -> tuple[Likelihood, Array | Gradient]:
    def of_sites(own: Sites) -> tuple[Likelihood, Array | Gradient]:
        return likelihood.prune_gradient(call, own, children, matrices, rate_matrices, full)

    if (spans := spans_of(len(sites.weights))) == 1:
        return of_sites(sites)
    values, found = _each_span(of_sites, sites, spans)
    if not full:
        return _added(values), found.sum(axis=0)
    sums = found.matrices.sum(axis=0), found.root.sum(axis=0)
    return _added(values), Gradient(*sums, _joined(found.invariant), _joined(found.tips))
