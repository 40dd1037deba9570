"""Functions with derivatives of their own, which hold under every JAX transformation.

`jax.custom_vjp` has no forward mode. `jax.custom_jvp` cannot say how to transpose a kernel, and
`scan` may drop its rule before a second derivative is taken. So this is a primitive. Throughout,
None stands for a tangent that is known to be zero, and no function may close over a traced value.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like

Leaves = Sequence[Array | None]
Linear = Callable[[PyTree, PyTree], PyTree]
"""A function of a point and a vector, which is linear in the vector."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Rules:
    """Both take the arguments' leaves, and then the tangents' or the cotangents'."""

    jvp: Callable[[Leaves, Leaves], tuple[Leaves, Leaves]]
    transpose: Callable[[Leaves, Leaves], Leaves]


def _run(*leaves: Array, jaxpr: core.ClosedJaxpr, rules: _Rules) -> Sequence[Array]:
    return core.jaxpr_as_fun(jaxpr)(*leaves)


def _jvp(primals: Leaves, tangents: Sequence, jaxpr: core.ClosedJaxpr, rules: _Rules) -> tuple:
    results, changes = rules.jvp(primals, [None if type(t) is ad.Zero else t for t in tangents])
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    pairs = zip(changes, zeros, strict=True)
    return vary_like(list(results), primals), [
        zero if own is None else vary_like(own, primals) for own, zero in pairs
    ]


def _transpose(
    cotangents: Sequence, *leaves: Array, jaxpr: core.ClosedJaxpr, rules: _Rules
) -> list:
    known = [None if ad.is_undefined_primal(leaf) else leaf for leaf in leaves]
    found = rules.transpose(known, list(map(ad.instantiate_zeros, cotangents)))
    return [own if leaf is None else None for own, leaf in zip(found, known, strict=True)]


def _batch(
    leaves: Sequence[Array], axes: Sequence, jaxpr: core.ClosedJaxpr, rules: _Rules
) -> tuple:
    leaves = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    axes = [None if axis is None else 0 for axis in axes]

    def transpose(known: Leaves, cotangents: Leaves) -> Leaves:
        found = jax.vmap(rules.transpose, (axes, 0))(list(known), cotangents)
        return [x if x is None or a == 0 else x.sum(0) for x, a in zip(found, axes, strict=True)]

    def jvp(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        return jax.vmap(rules.jvp, (axes, axes))(list(primals), list(tangents))

    batched = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)))(*leaves)
    results = _primitive.bind(*leaves, jaxpr=batched, rules=_Rules(jvp, transpose))
    return results, [0] * len(results)


_primitive = core.Primitive("jaxphylo_call")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, jaxpr, rules: jaxpr.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


def _flattened(tree: PyTree) -> tuple[list, Any]:
    """JAX's type for the structure is hidden from type checkers."""
    return jax.tree.flatten(tree)


def call(
    function: Callable, jvp: Callable, *arguments: PyTree, transposed: Linear | None = None
) -> PyTree:
    """Return `function(*arguments)`, whose value and tangent `jvp(arguments, tangents)` gives.

    A `Linear` function also has a `transposed` one.
    """
    leaves, given = _flattened(arguments)
    leaves = vary_like([jnp.asarray(leaf) for leaf in leaves])
    jaxpr, shapes = jax.make_jaxpr(
        lambda *own: vary_like(function(*given.unflatten(own)), own), return_shape=True
    )(*leaves)
    returned = _flattened(shapes)[1]

    def flat_jvp(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        result, change = jvp(given.unflatten(primals), given.unflatten(tangents))
        return returned.flatten_up_to(result), returned.flatten_up_to(change)

    def flat_transpose(known: Leaves, cotangents: Leaves) -> Leaves:
        assert transposed is not None
        point, _ = given.unflatten(known)
        found = transposed(point, returned.unflatten(cotangents))
        return [None] * len(jax.tree.leaves(point)) + jax.tree.leaves(found)

    rules = _Rules(flat_jvp, flat_transpose)
    return returned.unflatten(_primitive.bind(*leaves, jaxpr=jaxpr, rules=rules))


def is_zero(tangents: PyTree) -> bool:
    return not jax.tree.leaves(tangents)


def added(*terms: PyTree) -> PyTree:
    """Return the sum of those that are not None."""
    present = [term for term in terms if term is not None]
    return jax.tree.map(lambda *x: functools.reduce(operator.add, x), *present) if present else None


def jvp_of(function: Callable, arguments: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, by only those leaves whose tangent is not None."""
    leaves, structure = _flattened(arguments)
    changes = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if t is not None}

    def of_moved(moved: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_moved, ({i: leaves[i] for i in changes},), (changes,))


def linear(
    apply: Linear, plain: Linear, transposed: Linear, point: PyTree, vector: PyTree
) -> PyTree:
    """Return `apply(point, vector)`. `plain` is the same, but has derivatives by the point."""
    again = functools.partial(linear, apply, plain, transposed)

    def jvp(arguments: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        (point, vector), by_vector, by_point = arguments, None, None
        if not is_zero(tangents[1]):
            filled = jax.tree.map(
                lambda x, t: jnp.zeros_like(x) if t is None else t, vector, tangents[1]
            )
            by_vector = again(point, filled)
        if not is_zero(tangents[0]):
            by_point = jvp_of(lambda own: plain(own, vector), (point,), tangents[:1])[1]
        return again(point, vector), added(by_vector, by_point)

    return call(apply, jvp, point, vector, transposed=transposed)
