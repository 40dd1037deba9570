"""Likelihoods for a Markov chain. Within a sweep it keeps a partial for each node, tips included.

A partial's exponent is one more state.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.kernels.inputs import Likelihood, QuartetStep, Sites, Spectrum, Stack, Totals
from jaxphylo.kernels.portable.likelihood import (
    across,
    add_up,
    log_observable,
    normalise,
    prune,
    tip_partials,
)
from jaxphylo.kernels.portable.rearrange import postorder
from jaxphylo.kernels.protocol import Partials
from jaxphylo.models.transitions import from_spectrum, with_short_series
from jaxphylo.runtime.arrays import over_rows_keeping
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import HalfEdges, at, node_of, put, taxa_of

KEEPS_PARTIALS = False
Cache = Float[Array, "nodes categories states_and_exponent sites"]


def _matrices(sites: Sites, spectrum: Spectrum, lengths: Array) -> Array:
    """Return what `across` takes for each branch."""
    exponents = lengths[:, None, None] * spectrum.decay[None]
    if sites.spectra is not None:
        return exponents[..., 0]
    matrices = from_spectrum(exponents, spectrum.projectors)
    matrices = jnp.where(matrices < 0, 0, matrices)  # unlike `maximum`, smooth at a length of 0
    return with_short_series(matrices, -exponents[..., 0], spectrum.series)


def _join(sites: Sites, cache: Cache, nodes: Array, matrices: Array) -> tuple[Array, Array]:
    left, right = at(cache, nodes[0]), at(cache, nodes[1])
    product = across(sites, matrices[0], left[:, :-1]) * across(sites, matrices[1], right[:, :-1])
    partial, exponent = normalise(product)
    return partial, exponent + left[:, -1] + right[:, -1]


def _store(sites: Sites, cache: Cache, node: Array, nodes: Array, matrices: Array) -> Cache:
    partial, exponent = _join(sites, cache, nodes, matrices)
    return put(cache, node, jnp.concatenate([partial, exponent[:, None]], axis=1))


def _totals(
    score: Callable[[Sites, Spectrum, Partials, bool], tuple[Likelihood, Partials]],
    stacks: Sequence[Stack],
    caches: Sequence[Partials],
    parts: int,
) -> tuple[Totals, list]:
    """Add up `score(sites, spectrum, cache, per_site)` over the blocks of each part."""

    def of_block(cache: Partials, block: Stack) -> tuple[Array, Partials]:
        (total, site_logs), cache = score(block.sites, block.spectrum, cache, block.probes.size > 0)
        if block.probes.size:
            correction = block.sites.weights.sum() * log_observable(block.probes, site_logs)
            whole = jnp.round(correction)
            total -= jnp.stack([whole, correction - whole])
        return total, cache

    totals, kept = jnp.zeros((parts, 2)), []
    for stack, cache in zip(stacks, caches, strict=True):
        found, cache = over_rows_keeping(of_block, cache, stack)
        totals = (
            totals + found.sum(0, keepdims=True) if parts == 1 else totals.at[stack.part].add(found)
        )
        kept.append(cache)
    return totals, kept


def new_partials(
    stacks: Sequence[Stack], batch: tuple[int, ...] | None = None, kept: int | None = None
) -> list:
    return []


def forget(partials: Partials, changed: Array) -> Partials:
    return partials


def face_cursor(
    stacks: Sequence[Stack], partials: Partials, cursor: Array, edges: HalfEdges, parts: int
) -> list[Cache]:
    children, half_edges = postorder(edges.mate, cursor)
    taxa = taxa_of(edges.mate)
    nodes = node_of(half_edges, taxa)

    def fill(_: None, block: Stack) -> tuple[None, Cache]:
        matrices = _matrices(block.sites, block.spectrum, edges.lengths[half_edges])

        def store(cache: Cache, row: tuple[Array, Array]) -> tuple[Cache, None]:
            node, pair = row
            return _store(block.sites, cache, node, nodes[pair], matrices[pair]), None

        tips = jnp.pad(tip_partials(block.sites), ((0, taxa - 2), (0, 1), (0, 0)))
        cache = jnp.repeat(tips[:, None], len(block.sites.root), axis=1).astype(matrices.dtype)
        rows = (nodes[taxa:], children[:-1])
        return None, jax.lax.scan(store, vary_like(cache, matrices), rows)[0]

    return [over_rows_keeping(fill, None, stack)[1] for stack in stacks]


def quartet(
    stacks: Sequence[Stack], partials: list[Cache], step: QuartetStep, parts: int
) -> tuple[Totals, list[Cache]]:
    nodes, lengths = step.nodes, step.lengths

    def score(sites: Sites, spectrum: Spectrum, cache: Cache, per_site: bool) -> tuple:
        matrices = _matrices(sites, spectrum, lengths)
        cache = _store(sites, cache, nodes[8], nodes[6:8], matrices[5:])
        near, near_exponent = _join(sites, cache, nodes[:2], matrices[:2])
        far, far_exponent = _join(sites, cache, nodes[2:4], matrices[2:4])
        top = near * across(sites, matrices[4], far)
        return add_up(sites, top, near_exponent + far_exponent, per_site), cache

    return _totals(score, stacks, partials, parts)


def whole_tree(stacks: Sequence[Stack], edges: HalfEdges, parts: int) -> Totals:
    children, half_edges = postorder(edges.mate, jnp.int32(0))
    lengths = edges.lengths[half_edges].at[-1].set(0)

    def score(sites: Sites, spectrum: Spectrum, _: None, per_site: bool) -> tuple:
        return prune(sites, children, _matrices(sites, spectrum, lengths), per_site), None

    return _totals(score, stacks, [None] * len(stacks), parts)[0]


def revise(
    stacks: Sequence[Stack],
    partials: Partials,
    cursor: Array,
    current: HalfEdges,
    proposed: HalfEdges,
    parts: int,
) -> tuple[Totals, Partials]:
    """Every chain does the same work, which suits a GPU better than paths of unequal length."""
    return whole_tree(stacks, proposed, parts), partials


def branch_derivatives(
    stacks: Sequence[Stack], partials: Partials, cursor: Array, edges: HalfEdges, parts: int
) -> tuple[Totals, Array, Partials]:
    cursor = jnp.minimum(cursor, at(edges.mate, cursor))  # whose mate is then an inner node's
    caches = face_cursor(stacks, partials, cursor, edges, parts)
    ends = node_of(jnp.stack([cursor, at(edges.mate, cursor)]), taxa_of(edges.mate))

    def score(length: Array, sites: Sites, modes: Spectrum, cache: Cache, per_site: bool) -> tuple:
        near, far = at(cache, ends[0]), at(cache, ends[1])
        top = near[:, :-1] * across(sites, _matrices(sites, modes, length[None])[0], far[:, :-1])
        return add_up(sites, top, near[:, -1] + far[:, -1], per_site), None

    def totals_at(length: Array) -> Totals:
        return _totals(functools.partial(score, length), stacks, caches, parts)[0]

    def with_slopes(length: Array) -> tuple[Totals, Totals]:
        return jax.jvp(totals_at, (length,), (jnp.ones_like(length),))

    length = at(edges.lengths, cursor)
    (totals, first), (_, second) = jax.jvp(with_slopes, (length,), (jnp.ones_like(length),))
    return totals, jnp.stack([first.sum(axis=1), second.sum(axis=1)], axis=1), partials


def fused_sweep(name: str) -> None:
    """The moves themselves are the portable sweeps."""


def fused_dating() -> None:
    """So is the move of a time tree."""


def fused_ascent() -> None:
    """So are the steps of a likelihood search."""
