"""Every derivative of the pruning kernels.

With J for the Jacobian of the site logs and H for the Hessian of their weighted sum, three linear
maps serve both modes: J, its transpose, which is a gradient, and H, which is its own transpose.
Each is a kernel. Higher derivatives are JAX's own, of the portable kernels.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxphylo import kernels
from jaxphylo.kernels import Backend, portable
from jaxphylo.kernels.inputs import Dense, Direction, Gradient, Sites
from jaxphylo.models.process import Process
from jaxphylo.models.transitions import transition_matrices
from jaxphylo.runtime import derivatives
from jaxphylo.runtime.derivatives import added, is_zero, jvp_of
from jaxphylo.runtime.types import PyTree


class Pruning(Protocol):
    """A pytree of all that a likelihood depends on, but for the sites' weights.

    Tangents and gradients are the same pytree, with None for each leaf that is left out.
    `wanted` is one too, which holds True for the others.
    """

    def value(self, k: Backend, weights: Array | None) -> Array:
        """Return the weighted sum of the site logs, or without weights the site logs."""

    def gradient(self, k: Backend, weights: Array, wanted: PyTree) -> tuple[Array, PyTree]:
        """Return the weighted sum, and its gradient."""


def _chosen(found: PyTree, wanted: PyTree) -> PyTree:
    return jax.tree.map(lambda flag, own: own if flag else None, wanted, found, is_leaf=_is_none)


def _is_none(leaf: PyTree) -> bool:
    return leaf is None


def _weighted(sites: Sites, weights: Array | None) -> Sites:
    return sites if weights is None else dataclasses.replace(sites, weights=weights)


class ByMatrices(NamedTuple):
    sites: Sites
    children: Int[Array, "joins 2"]
    matrices: Float[Array, "branches categories states states"]

    def value(self, k: Backend, weights: Array | None) -> Array:
        found = k.prune(_weighted(self.sites, weights), *self[1:], weights is None)
        return found.site_logs if weights is None else found.total.sum()

    def gradient(self, k: Backend, weights: Array, wanted: PyTree) -> tuple[Array, PyTree]:
        unused = jnp.zeros_like(self.matrices[0])
        value, found = k.prune_gradient(_weighted(self.sites, weights), *self[1:], unused, True)
        assert isinstance(found, Gradient)
        sites = dataclasses.replace(
            self.sites, tips=found.tips, invariant=found.invariant, root=found.root
        )
        whole = ByMatrices(sites, self.children, found.matrices)
        return value.total.sum(), _chosen(whole, wanted)


class ByLengths(NamedTuple):
    """Its kernels are quicker, and serve while nothing but the lengths is differentiated."""

    sites: Sites
    children: Int[Array, "joins 2"]
    process: Process
    lengths: Float[Array, "branches"]

    def general(self) -> ByMatrices:
        return ByMatrices(*self[:2], transition_matrices(self.process, self.lengths))

    def _matrices(self) -> tuple[Array, Array]:
        rates = self.process.rates[:, None, None] * self.process.rate_matrix
        return self.general().matrices, rates

    def value(self, k: Backend, weights: Array | None) -> Array:
        return self.general().value(k, weights)

    def gradient(self, k: Backend, weights: Array, wanted: PyTree) -> tuple[Array, PyTree]:
        sites = _weighted(self.sites, weights)
        value, found = k.prune_gradient(sites, self.children, *self._matrices(), False)
        return value.total.sum(), wanted._replace(lengths=found)

    def along(self, k: Backend, weights: Array | None, steps: Array) -> Array:
        direction = Direction(*self._matrices(), steps)
        return k.prune_hessian(
            _weighted(self.sites, weights), self.children, direction, weights is None
        )


class ByArrays(NamedTuple):
    """A user's own process, which is only ever asked for its site logs."""

    children: Int[Array, "joins 2"]
    arrays: Dense

    def value(self, k: Backend, weights: Array | None) -> Array:
        logs = k.prune_dense(*self, None, [False] * 3)[0]
        return logs if weights is None else (weights * logs).sum()

    def gradient(self, k: Backend, weights: Array, wanted: PyTree) -> tuple[Array, PyTree]:
        logs, found = k.prune_dense(*self, weights, list(map(bool, wanted.arrays)))
        return (weights * logs).sum(), _chosen(ByArrays(self.children, found), wanted)


class BySites(NamedTuple):
    """Sites with processes of their own. Logs and weights have a row for each category."""

    sites: Sites
    children: Int[Array, "joins 2"]
    times: Float[Array, "branches categories"]

    def value(self, k: Backend, weights: Array | None) -> Array:
        logs = k.prune_sitewise(*self, None)[0]
        return logs if weights is None else (weights * logs).sum()

    def gradient(self, k: Backend, weights: Array, wanted: PyTree) -> tuple[Array, PyTree]:
        logs, slopes = k.prune_sitewise(*self, weights)
        return (weights * logs).sum(), wanted._replace(times=slopes)


def _flags(tangent: PyTree) -> PyTree:
    return jax.tree.map(lambda _: True, tangent)


def _needs_matrices(x: Pruning, tangent: PyTree) -> bool:
    return isinstance(x, ByLengths) and not is_zero(tangent._replace(lengths=None))


def _dot(one: PyTree, other: PyTree) -> Array | None:
    """Over the leaves that `one` has."""
    products = jax.tree.map(
        lambda a, b: a if a is None else (a * b).sum(), one, other, is_leaf=_is_none
    )
    return added(*jax.tree.leaves(products))


def _linear(apply: Callable, transposed: Callable, point: PyTree, vector: PyTree) -> PyTree:
    """`apply` takes a back end first."""
    fast, plain = functools.partial(kernels.run, apply), functools.partial(apply, portable)
    return derivatives.linear(fast, plain, transposed, point, vector)


def _jacobian_product(x: Pruning, tangent: PyTree) -> Float[Array, "sites"]:
    wanted = _flags(tangent)

    def apply(k: Backend, x: Pruning, tangent: PyTree) -> Array:
        if isinstance(x, ByLengths):
            return x.along(k, None, tangent.lengths)
        return jvp_of(lambda own: own.value(portable, None), (x,), (tangent,))[1]

    return _linear(apply, lambda x, weights: _gradient(wanted, x, weights)[1], x, tangent)


def _weighted_gradient(wanted: PyTree, x: Pruning, weights: Array) -> PyTree:
    """The gradient as a linear map of the weights."""
    return _linear(lambda k, x, w: x.gradient(k, w, wanted)[1], _jacobian_product, x, weights)


def _hessian_product(wanted: PyTree, point: tuple[Pruning, Array], tangent: PyTree) -> PyTree:
    def apply(k: Backend, point: tuple[Pruning, Array], tangent: PyTree) -> PyTree:
        x, weights = point
        if isinstance(x, ByLengths):
            return wanted._replace(lengths=x.along(k, weights, tangent.lengths))
        return jvp_of(lambda own: own.gradient(portable, weights, wanted)[1], (x,), (tangent,))[1]

    return _linear(apply, functools.partial(_hessian_product, _flags(tangent)), point, tangent)


def _gradient(wanted: PyTree, x: Pruning, weights: Array) -> tuple[Array, PyTree]:
    def by_matrices(x: ByLengths, weights: Array) -> tuple[Array, PyTree]:
        value, found = jax.value_and_grad(
            lambda lengths: total(x._replace(lengths=lengths).general(), weights)
        )(x.lengths)
        return value, wanted._replace(lengths=found)

    def jvp(arguments: tuple, tangents: tuple) -> tuple:
        (x, weights), (tangent, by_weights) = arguments, tangents
        if _needs_matrices(x, tangent):
            return jvp_of(by_matrices, arguments, tangents)
        found = _gradient(wanted, x, weights)
        change = added(
            None if is_zero(tangent) else _hessian_product(wanted, arguments, tangent),
            None if by_weights is None else _weighted_gradient(wanted, x, by_weights),
        )
        return found, (_total_jvp(arguments, tangents)[1], change)

    function = functools.partial(kernels.run, lambda k, x, w: x.gradient(k, w, wanted))
    return derivatives.call(function, jvp, x, weights)


def _total_jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, weights), (tangent, by_weights) = arguments, tangents
    if _needs_matrices(x, tangent):
        return jvp_of(lambda x, weights: total(x.general(), weights), arguments, tangents)
    value, found = (
        (total(x, weights), None) if is_zero(tangent) else _gradient(_flags(tangent), x, weights)
    )
    by_weights = None if by_weights is None else (by_weights * site_logs(x)).sum()
    return value, added(found and _dot(tangent, found), by_weights)


def total(x: Pruning, weights: Float[Array, "sites"]) -> Float[Array, ""]:
    """Return the weighted sum of the sites' log-likelihoods."""
    function = functools.partial(kernels.run, lambda k, x, weights: x.value(k, weights))
    return derivatives.call(function, _total_jvp, x, weights)


def site_logs(x: Pruning) -> Float[Array, "sites"]:
    """Return each site's log-likelihood."""

    def jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        if _needs_matrices(*arguments, *tangents):
            return jvp_of(lambda own: site_logs(own.general()), arguments, tangents)
        return site_logs(*arguments), _jacobian_product(*arguments, *tangents)

    return derivatives.call(functools.partial(kernels.run, lambda k, x: x.value(k, None)), jvp, x)
