"""Exact parsimony on bit planes. The rules are numbered as in docs/morphology.md."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxphylo.kernels.inputs import CHUNK_WORDS, Planes, StepCharacters, counter_digits
from jaxphylo.kernels.varying import vary_like
from jaxphylo.trees.wiring import at, put


def any_state(planes: Array) -> Array:
    """OR over the states, the second axis from the end."""
    return functools.reduce(jnp.bitwise_or, (planes[..., s, :] for s in range(planes.shape[-2])))


def fitch(left: Array, right: Array) -> Array:
    both = left & right
    return both | (~any_state(both)[..., None, :] & (left | right))


def _down(children: Array, tips: Any, rule: Callable[[Array, Array, Array], Array]) -> Array:
    """Return a value for every node: `rule(node, left, right)` at the inner ones."""
    taxa = len(tips)

    def join(i: Array, values: Array) -> Array:
        pair = at(values, at(children, i))
        return put(values, taxa + i, rule(taxa + i, pair[0], pair[1]))

    values = jnp.concatenate([tips, jnp.zeros_like(tips[1:])])
    return jax.lax.fori_loop(0, taxa - 1, join, vary_like(values, children))


def applicability(children: Array, tips: Any) -> tuple[Array, Array]:
    """Rules 1 and 2, from the tips' (applicable, gap) planes.

    Return where each node is applicable, and where it is the top of a region (rule 4).
    """
    taxa = len(tips)
    sets = _down(children, tips, lambda _, left, right: fitch(left, right))
    below = jnp.concatenate([sets[:taxa, 0], any_state(at(sets[:, 0], children))])

    def pass_up(step: Array, applicable: Array) -> Array:
        i = taxa - 2 - step
        pair = at(children, i)
        here = ~at(sets[:, 1], pair) | (at(applicable, taxa + i)[None] & at(below, pair))
        return put(applicable, pair, here)

    applicable = jax.lax.fori_loop(0, taxa - 1, pass_up, sets[:, 0])
    tops = at(applicable, children) & ~applicable[taxa:, None]
    return applicable, jnp.concatenate([tops.reshape(-1, tops.shape[-1]), applicable[-1:]])


def _tally(planes: Array, digits: int) -> Array:
    """Add up one-bit planes pairwise, into binary counters [digits, words]."""
    size = 1 << (len(planes) - 1).bit_length()
    counters = [jnp.pad(planes, ((0, size - len(planes)), (0, 0)))]
    while (size := size // 2) > 0:
        carry, sums = jnp.zeros_like(counters[0][:size]), []
        for digit in counters:
            a, b = digit[:size], digit[size:]
            sums.append(a ^ b ^ carry)
            carry = (a & b) | (carry & (a | b))
        counters = [*sums, carry]
    counters += [jnp.zeros_like(counters[0])] * digits
    return jnp.concatenate(counters[:digits])


def _count_group(children: Array, tips: np.ndarray, gapped: bool) -> Array:
    taxa, digits = len(tips), counter_digits(len(tips))
    if not gapped:
        pairs = at(_down(children, tips[:, :-2], lambda _, a, b: fitch(a, b)), children)
        steps = _tally(~any_state(pairs[:, 0] & pairs[:, 1]), digits)
        return jnp.stack([steps, jnp.zeros_like(steps)])
    applicable, tops = applicability(children, tips[:, -2:])
    # Rule 3.
    sets = _down(
        children,
        tips[:, :-2] & applicable[:taxa, None],
        lambda node, left, right: fitch(left, right) & at(applicable, node)[None],
    )
    left, right = at(sets, children[:, 0]), at(sets, children[:, 1])
    steps = applicable[taxa:] & any_state(left) & any_state(right) & ~any_state(left & right)
    return jnp.stack([_tally(steps, digits), _tally(tops, digits)])


def count_changes(
    children: Int[Array, "joins 2"], planes: Planes
) -> UInt32[Array, "2 digits chunks words"]:
    """Return each character's steps and regions in binary. A chunk without gaps has no regions."""
    taxa, start, counters = len(children) + 1, 0, []
    for (states, gapped), alike in itertools.groupby(map(tuple, planes.layout.tolist())):
        chunks = len(list(alike))
        size = chunks * taxa * (states + 2)
        tips = planes.tips[start : start + size].reshape(chunks, taxa, states + 2, CHUNK_WORDS)
        counted = _count_group(children, np.concatenate(list(tips), axis=-1), bool(gapped))
        counters.append(counted.reshape(2, -1, chunks, CHUNK_WORDS))
        start += size
    return jnp.concatenate(counters, axis=2)


def sankoff(children: Array, characters: StepCharacters) -> Float[Array, "2 characters"]:
    """Return each character's least cost within its regions, and its number of regions."""
    tips, costs = jnp.asarray(characters.tips, float), jnp.asarray(characters.costs, float)
    taxa = len(tips)
    flags = jnp.stack([jnp.isfinite(tips).any(axis=1), jnp.asarray(characters.gaps)], axis=1)
    applicable, tops = applicability(children, flags)

    def join(node: Array, left: Array, right: Array) -> Array:
        total = jnp.zeros_like(left)
        for child, below in zip(at(children, node - taxa), (left, right), strict=True):
            sent = (costs + below[None]).min(axis=1)
            sent = jnp.where(((child == 2 * taxa - 3) & ~characters.rooted)[None], below, sent)
            linked = at(applicable, node) & at(applicable, child)
            total += jnp.where(linked[None], sent, below.min(axis=0, keepdims=True))
        return total

    root = _down(children, jnp.where(applicable[:taxa, None], tips, 0), join)[-1]
    return jnp.stack([root.min(axis=0), tops.sum(axis=0).astype(root.dtype)])
