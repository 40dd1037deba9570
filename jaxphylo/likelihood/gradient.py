"""The pruning kernels under custom_vjp.

`matrices` are made from `stop_gradient(lengths)`, and the derivative by length goes to `lengths`.
JAX then shows whether anything but lengths is being differentiated; if not, a cheaper pass serves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxphylo import kernels
from jaxphylo.kernels.inputs import Likelihood, Sites
from jaxphylo.models.process import exact_einsum
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree


class Problem(NamedTuple):
    sites: Sites
    children: Int[Array, "joins 2"]
    matrices: Float[Array, "branches categories states states"]
    lengths: Float[Array, "branches"]
    rate_matrices: Float[Array, "categories states states"]


@jax.custom_jvp
def _underived(problem: Problem) -> Problem:
    """Guard a derivative's inputs. The matrices hide their lengths, so its own would come out 0."""
    return problem


@_underived.defjvp
def _refuse_second_derivative(primals: PyTree, tangents: PyTree) -> PyTree:
    raise InputError(
        "the fast kernels give first derivatives only; for a Hessian or any second derivative, "
        "call the likelihood with autodiff=True"
    )


def _prune(problem: Problem, per_site: bool) -> Likelihood:
    return kernels.run(lambda k, p: k.prune(p.sites, p.children, p.matrices, per_site), problem)


def _differentiate(problem: Problem, full: bool) -> tuple[Likelihood, Problem]:
    """Return the value, and its gradient in the shape of the problem, with None for zeros."""
    problem = _underived(problem)
    value, found = kernels.run(
        lambda k, p: k.prune_gradient(p.sites, p.children, p.matrices, p.rate_matrices, full),
        problem,
    )
    nothing: Any = jax.tree.map(lambda _: None, problem)
    if not full:
        return value, nothing._replace(lengths=found)
    slopes = exact_einsum("cij,bcjk->bcik", problem.rate_matrices, problem.matrices)
    sites = dataclasses.replace(
        nothing.sites,
        tips=found.tips if problem.sites.soft else None,
        weights=value.site_logs,
        invariant=found.invariant,
        root=found.root,
    )
    lengths = (found.matrices * slopes).sum(axis=(1, 2, 3))
    return value, nothing._replace(sites=sites, matrices=found.matrices, lengths=lengths)


def _unwrap(primals: Problem) -> tuple[Problem, bool]:
    full = any(leaf.perturbed for leaf in jax.tree.leaves((primals.sites, primals.matrices)))
    return jax.tree.map(lambda leaf: leaf.value, primals), full


@jax.custom_vjp
def total(problem: Problem) -> Float[Array, ""]:
    return _prune(problem, False).total.sum()


def _total_forward(primals: Problem) -> tuple[Array, Problem]:
    value, gradient = _differentiate(*_unwrap(primals))
    return value.total.sum(), gradient


def _total_backward(gradient: Problem, cotangent: Array) -> tuple[Problem]:
    return (jax.tree.map(lambda leaf: cotangent * leaf, gradient),)


@jax.custom_vjp
def site_logs(problem: Problem) -> Float[Array, "sites"]:
    return _prune(problem, True).site_logs


def _sites_forward(primals: Problem) -> tuple[Array, tuple[Problem, tuple[()] | None]]:
    problem, full = _unwrap(primals)
    # A residual must be a pytree, so the flag travels as structure.
    return _prune(_underived(problem), True).site_logs, (problem, () if full else None)


def _sites_backward(
    residuals: tuple[Problem, tuple[()] | None], cotangent: Array
) -> tuple[Problem]:
    problem, full = residuals
    weighted = problem._replace(sites=dataclasses.replace(problem.sites, weights=cotangent))
    gradient = _differentiate(weighted, full is not None)[1]
    return (gradient._replace(sites=dataclasses.replace(gradient.sites, weights=None)),)  # type: ignore[arg-type]


total.defvjp(_total_forward, _total_backward, symbolic_zeros=True)
site_logs.defvjp(_sites_forward, _sites_backward, symbolic_zeros=True)
