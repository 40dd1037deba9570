"""Exact parsimony on bit planes. The rules are numbered as in docs/inapplicable.md."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxphylo.kernels.inputs import CHUNK_WORDS, Planes, StepCharacters, counter_digits
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import at, set_row

_TINY_WORDS = 32


def any_state(planes: Array) -> Array:
    """OR over the states, the second axis from the end."""
    return functools.reduce(jnp.bitwise_or, (planes[..., s, :] for s in range(planes.shape[-2])))


def fitch(left: Array, right: Array) -> Array:
    both = left & right
    return both | (~any_state(both)[..., None, :] & (left | right))


def pass_down(
    children: Array, tips: AnyArray, rule: Callable[[Array, Array, Array], Array]
) -> Array:
    """Return a value for every node: `rule(node, left, right)` at the inner ones."""
    taxa = len(tips)

    def join(i: Array, values: Array) -> Array:
        left, right = at(children, i)
        return set_row(values, taxa + i, rule(taxa + i, at(values, left), at(values, right)))

    values = jnp.concatenate([tips, jnp.zeros_like(tips[1:])])
    return jax.lax.fori_loop(0, taxa - 1, join, vary_like(values, children))


def clade_sums(children: Array, tips: UInt32[Array, "taxa width"]) -> UInt32[Array, "nodes width"]:
    return pass_down(children, tips, lambda _, left, right: left + right)


def applicability(children: Array, tips: AnyArray) -> tuple[Array, Array, Array]:
    """Rules 1 and 2, from the tips' (applicable, gap) planes.

    Return where each node is applicable, where both of a join's children are, and where a region
    starts (rule 4).
    """
    taxa = len(tips)

    # Two planes hold all that rule 2 asks of a node. The first is "A is in B". Both are set where
    # B = {A}, and either is set where A is in B(l) or B(r); a tip stands for its own children.
    def join(_: Array, left: Array, right: Array) -> Array:
        both, certain = left[0] & right[0], (left[0] & left[1]) | (right[0] & right[1])
        return jnp.stack([both | certain, ~(both ^ certain) & (left[0] | right[0])])

    def pass_up(step: Array, applicable: Array) -> Array:
        edge = 2 * taxa - 3 - step
        node, above = at(children.ravel(), edge), at(applicable, taxa + (edge >> 1))
        first, second = at(planes, node)
        return set_row(applicable, node, (first & second) | ((first | second) & above))

    planes = pass_down(children, jnp.stack([tips[:, 0], tips[:, 0] & ~tips[:, 1]], axis=1), join)
    applicable = jax.lax.fori_loop(0, 2 * taxa - 2, pass_up, planes[:, 0])
    # A node with two applicable children is applicable, so at most one region starts below each.
    # And an applicable node has an applicable child, so one plane settles both questions.
    just_one = jnp.bitwise_xor(*_of_children(children, applicable))
    tops = jnp.concatenate([just_one & ~applicable[taxa:], applicable[-1:]])
    return applicable, applicable[taxa:] & ~just_one, tops


def _of_children(children: Array, values: Array) -> tuple[Array, Array]:
    return at(values, children[:, 0]), at(values, children[:, 1])


def _steps(
    children: Array, tips: np.ndarray, applicable: Array | None
) -> UInt32[Array, "joins words"]:
    """Rule 3. Return where the children's sets do not meet."""

    def join(node: Array, left: Array, right: Array) -> Array:
        return (
            fitch(left, right)
            if applicable is None
            else fitch(left, right) & at(applicable, node)[None]
        )

    left, right = _of_children(children, pass_down(children, tips, join))
    return ~any_state(left & right)


def _pieces(states: np.ndarray) -> Iterator[tuple[np.ndarray, slice]]:
    """On a CPU, XLA makes a loop one function if its body is tiny; so split a small matrix."""
    start, words = 0, states.shape[-1]
    if jax.default_backend() != "cpu" or words > 2 * CHUNK_WORDS:
        yield states, slice(None)
        return
    while start < words:
        used = np.flatnonzero(states[..., start:].any(axis=(0, 2))).max(initial=0) + 1
        span = slice(
            start, start := start + (1 << int(max(_TINY_WORDS // used, 1)).bit_length() - 1)
        )
        yield states[:, :used, span], span


def _count(children: Array, tips: np.ndarray, gapped: bool) -> UInt32[Array, "2 taxa words"]:
    """Return where there is a step, and where a region starts."""
    applicable, both, tops = applicability(children, tips[:, -2:]) if gapped else (None, None, None)
    pieces = [
        _steps(children, states, None if applicable is None else applicable[:, span])
        for states, span in _pieces(tips[:, :-2])
    ]
    steps = jnp.concatenate(pieces, axis=-1)
    steps = jnp.pad(steps if both is None else steps & both, ((0, 1), (0, 0)))
    return jnp.stack([steps, jnp.zeros_like(steps) if tops is None else tops])


def _tally(planes: Array, digits: int) -> Array:
    """Add up one-bit planes, the second axis, into binary counters."""
    # Two passes over whole words: every fourth bit at a time, 15 planes to a nibble.
    planes = jnp.pad(planes, ((0, 0), (0, -planes.shape[1] % 15), (0, 0)))
    planes = planes.reshape(2, 1, -1, 15, planes.shape[-1])
    phases = np.arange(4, dtype=np.uint32).reshape(1, 4, 1, 1)
    nibbles = functools.reduce(
        jnp.add, (planes[:, :, :, i] >> phases & np.uint32(0x11111111) for i in range(15))
    )
    places = np.arange(0, 32, 4, dtype=np.uint32).reshape(1, 1, 1, 8, 1)
    counts = (nibbles[:, :, :, None] >> places & 15).sum(axis=2, dtype=jnp.uint32)
    bits = counts[:, None] >> np.arange(digits, dtype=np.uint32).reshape(1, -1, 1, 1, 1) & 1
    return (bits << places + phases[..., None].swapaxes(1, 2)).sum(axis=(2, 3), dtype=jnp.uint32)


def _marks(children: Array, planes: Planes) -> Iterator[UInt32[Array, "2 taxa words"]]:
    chunks = planes.chunks(len(children) + 1)
    for (_, gapped), alike in itertools.groupby(chunks, lambda c: (c[0].shape, c[1])):
        yield _count(children, np.concatenate([tips for tips, _ in alike], axis=-1), gapped)


def count_changes(
    children: Int[Array, "joins 2"], planes: Planes
) -> UInt32[Array, "2 digits chunks words"]:
    """Return each character's steps and regions in binary. A chunk without gaps has no regions."""
    marks = jnp.concatenate(list(_marks(children, planes)), axis=-1)
    return _tally(marks, counter_digits(len(children) + 1)).reshape(
        2, -1, len(planes.layout), CHUNK_WORDS
    )


def first_regions(planes: Planes, taxa: int, masks: np.ndarray) -> Int[np.ndarray, "levels"]:
    """Count the characters in each level's second mask that have a region, which costs nothing.

    On any tree, a character applies somewhere if one tip must be applicable or all can be.
    """
    found = []
    for tips, gapped in planes.chunks(taxa):
        applies, gap = tips[:, -2], tips[:, -1]
        found.append(
            (np.bitwise_or.reduce(applies & ~gap) | np.bitwise_and.reduce(applies)) * gapped
        )
    free = np.concatenate(found) & masks[:, 1].reshape(len(masks), -1)
    return np.bitwise_count(free).sum(1, dtype=np.int32)


def total_changes(
    children: Array, planes: Planes, masks: UInt32[np.ndarray, "levels 2 chunks words"]
) -> Int[Array, "levels"]:
    """Add each level's steps within its first mask and its extra regions within its second."""
    steps, tops = jnp.concatenate(list(_marks(children, planes)), axis=-1)
    masks = masks.reshape(len(masks), 2, -1)
    # No node has both a step and the start of a region below it.
    ones = jax.lax.population_count(steps & masks[:, None, 0] | tops & masks[:, None, 1])
    return ones.sum(axis=(1, 2), dtype=jnp.int32) - first_regions(planes, len(children) + 1, masks)


def applicability_with_polytomies(
    children: Array, tips: Array, merged: Array
) -> tuple[Array, Array]:
    """Return where each node is applicable, and the number of regions, by rules 1, 2 and 4.

    A node's lean is how many more gains and losses its subtree needs if it is applicable than if
    not. `merged` flags the nodes that are one with their parents.
    """
    taxa = len(tips)

    def join(node: Array, *leans: Array) -> Array:
        pairs = zip(at(children, node - taxa), leans, strict=True)
        return sum(jnp.where(at(merged, c), x, jnp.clip(x, -1, 1)) for c, x in pairs)  # type: ignore[return-value]

    def pass_up(step: Array, applicable: Array) -> Array:
        edge = 2 * taxa - 3 - step
        node, above = at(children.ravel(), edge), at(applicable, taxa + (edge >> 1))
        own = at(leans, node) <= jnp.where(above, 1, -1)
        return set_row(applicable, node, jnp.where(at(merged, node), above, own))

    leans = pass_down(children, jnp.where(tips[:, 0], jnp.where(tips[:, 1], 0, -2), 2), join)
    applicable = jax.lax.fori_loop(0, 2 * taxa - 2, pass_up, leans <= 0)
    starts = at(applicable, children) & ~applicable[taxa:, None]
    return applicable, starts.sum(axis=(0, 1)) + applicable[-1]


def sankoff(
    children: Array, characters: StepCharacters, collapsed: Array
) -> Float[Array, "2 characters"]:
    """Return each character's least cost within its regions, and its number of regions."""
    tips, costs = jnp.asarray(characters.tips, float), jnp.asarray(characters.costs, float)
    taxa = len(tips)
    flags = jnp.stack([jnp.isfinite(tips).any(axis=1), jnp.asarray(characters.gaps)], axis=1)
    merged = jnp.pad(collapsed, (taxa, 1))
    applicable, regions = applicability_with_polytomies(children, flags, merged)

    def join(node: Array, left: Array, right: Array) -> Array:
        total = jnp.zeros_like(left)
        for child, below in zip(at(children, node - taxa), (left, right), strict=True):
            stays = at(merged, child) | (child == 2 * taxa - 3) & ~characters.rooted
            sent = jnp.where(stays[None], below, (costs + below[None]).min(axis=1))
            linked = at(applicable, node) & at(applicable, child)
            total += jnp.where(linked[None], sent, below.min(axis=0, keepdims=True))
        return total

    root = pass_down(children, jnp.where(applicable[:taxa, None], tips, 0), join)[-1]
    return jnp.stack([root.min(axis=0), regions.astype(root.dtype)])
