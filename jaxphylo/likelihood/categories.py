"""Each site's likelihood in each category, for mixtures and for sites with their own frequencies.

A mixture goes one class after another, so its memory is that of a plain model and one table. Each
category is a tree with lengths of its own, and so the gradient by lengths serves for the rates too.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo import kernels
from jaxphylo.kernels.inputs import Sites
from jaxphylo.likelihood import gradient
from jaxphylo.models.process import Process
from jaxphylo.runtime.types import PyTree

Logs = Float[Array, "categories sites"]


def one_class(process: Process, matrix: Array, frequencies: Array, rates: Array) -> Process:
    """Return the process of a class alone, with equal weights and no invariable sites."""
    return Process(matrix[None], frequencies[None], rates, None, process.form, process.modes)


def each_class(
    function: Callable[[Logs, Array, Array], PyTree],
    sites: Sites,
    children: Array,
    process: Process,
    lengths: Array,
) -> PyTree:
    """Return `function(logs, weights, rates)` of each class's categories, on a leading axis."""
    share = 1 if process.invariable is None else 1 - process.invariable
    rows = (process.by_class(share * process.category_weights), process.by_class(process.rates))
    sites = dataclasses.replace(sites, invariant=sites.invariant[:0])
    if sites.spectra is not None:
        own = gradient.BySites(
            jax.lax.stop_gradient(sites), children, jnp.outer(lengths, process.rates)
        )
        found = function(gradient.site_logs(own), rows[0][0], rows[1][0])
        return jax.tree.map(lambda leaf: leaf[None], found)

    @jax.checkpoint  # or a gradient would keep the transition matrices of every class
    def logs_of(matrix: Array, frequencies: Array, times: Array) -> Logs:
        own = one_class(process, matrix, frequencies, jnp.ones(1))
        alone = dataclasses.replace(sites, root=own.root)
        return jax.vmap(lambda t: gradient.site_logs(gradient.ByLengths(alone, children, own, t)))(
            times
        )

    def of_class(row: tuple[Array, ...]) -> PyTree:
        *own, weights, rates = row
        return function(logs_of(*own, jnp.outer(rates, lengths)), weights, rates)

    item_bytes = 8 * len(lengths) * rows[1].shape[1] * sites.root.shape[1] * len(sites.weights)
    group = 1 if jax.default_backend() == "cpu" else kernels.group_size(item_bytes, 1)
    return kernels.map_in_groups(of_class, (process.rate_matrix, process.frequencies, *rows), group)


def added(logs: Logs, weights: Array) -> Float[Array, "sites"]:
    """Return the log of the weighted sum. A weight of 0 keeps its derivative."""
    top = jnp.where(weights[:, None] > 0, logs, -jnp.inf).max(axis=0)
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0))
    total = (weights[:, None] * jnp.exp(jnp.minimum(logs - top[None], 60))).sum(axis=0)
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(jnp.where(total == 0, 1, total)))


def within_class(logs: Logs, weights: Array, rates: Array) -> tuple[Array, Array]:
    """Return each site's log-likelihood given the class, and the class's weight."""
    total = weights.sum()
    shares = jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), 1 / len(weights))
    return added(logs, shares), total


def site_logs(sites: Sites, children: Array, process: Process, lengths: Array) -> Array:
    logs = added(*each_class(within_class, sites, children, process, lengths))
    if not sites.invariant.size:
        return logs
    # The invariable sites' chance may be far above the others', or 0.
    may_be = sites.invariant > 0
    frozen = jnp.where(may_be, jnp.log(jnp.where(may_be, sites.invariant, 1)), -jnp.inf)
    return added(jnp.stack([logs, frozen]), jnp.ones(2))
