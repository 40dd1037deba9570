"""Finding out whether a user's prior on lengths is a sum of one term for each branch.

If it is, a move needs only the terms of the branches that it changes. The function is traced, and
its operations are followed one by one, so the answer holds for all lengths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

_LINEAR = {"add", "sub", "neg", "mul", "div", "convert_element_type", "add_any"}
_OTHERS = (
    "abs and eq exp expm1 erf erfc ge gt integer_pow is_finite le lgamma log log1p logistic lt max "
    "min ne not or pow rsqrt select_n sign sqrt square tanh"
)
_ELEMENTWISE = {*_LINEAR, *_OTHERS.split()}
_CONSTANT, _OF_A_BRANCH, _SUMMED = range(3)


class _Value(NamedTuple):
    array: Array
    kind: int


class _NoSumError(Exception):
    pass


def _kind_of_result(name: str, kinds: list[int]) -> int:
    varying = [kind for kind in kinds if kind != _CONSTANT]
    is_scaled = len(varying) == 1 and (name == "mul" or kinds[0] == _SUMMED)
    is_linear = is_scaled if name in ("mul", "div") else name in _LINEAR
    if name not in _ELEMENTWISE or (_SUMMED in kinds and (_OF_A_BRANCH in kinds or not is_linear)):
        raise _NoSumError
    return max(kinds)


def _follow(closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    """Evaluate a traced function at one length. A sum over branches becomes its one term."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, (_Value(x, _CONSTANT) for x in closed.consts), strict=True))
    values |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence) -> list[_Value]:
        found = [
            _Value(jnp.asarray(v.val, getattr(v.aval, "dtype", None)), _CONSTANT)
            if isinstance(v, Literal)
            else values[v]
            for v in variables
        ]
        if any(jnp.ndim(value.array) for value in found):  # a constant for each branch
            raise _NoSumError
        return found

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        kinds = [operand.kind for operand in operands]
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _follow(
                equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands
            )
        elif (
            name == "broadcast_in_dim"
            and kinds == [_CONSTANT]
            and len(equation.params["shape"]) < 2
        ) or (name == "reduce_sum" and not equation.params["axes"]):
            results = operands
        elif name == "reduce_sum" and kinds == [_OF_A_BRANCH]:
            results = [_Value(operands[0].array, _SUMMED)]
        else:
            kind = _kind_of_result(name, kinds)
            array = equation.primitive.bind(*(own.array for own in operands), **equation.params)
            results = [_Value(array, kind)]
        for variable, result in zip(equation.outvars, results, strict=True):
            if result.kind == _SUMMED and result.array.dtype.kind != "f":
                raise _NoSumError
            values[variable] = result
    return read(jaxpr.outvars)


def term_of(function: Callable[[Array], Array], branches: int) -> Callable[[Array], Array] | None:
    """Return each length's term in `function(lengths).sum()`, up to a constant; or else None."""
    lengths = jax.ShapeDtypeStruct((branches,), jnp.result_type(float))

    def term(length: Array) -> Array:
        return _follow(closed, [_Value(length, _OF_A_BRANCH)])[0].array

    try:
        closed = jax.make_jaxpr(lambda own: jnp.sum(function(own)))(lengths)
        jax.eval_shape(term, jax.ShapeDtypeStruct((), lengths.dtype))
    except (_NoSumError, jax.errors.JAXTypeError):  # the second is for plain Python
        return None
    return jax.vmap(term)
