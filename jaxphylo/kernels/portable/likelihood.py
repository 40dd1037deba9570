"""Pruning, and its gradient by one preorder pass. Sites are always the last axis."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxphylo.kernels.inputs import SITE_MULTIPLE, Direction, Gradient, Likelihood, Sites
from jaxphylo.kernels.portable import sitewise
from jaxphylo.models.process import exact_einsum
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import at, set_row

Partial = Float[Array, "categories states sites"]
Exponents = Float[Array, "categories sites"]
Read = TypeVar("Read")
Row = TypeVar("Row")
Output = TypeVar("Output")


def padded_sites(count: int) -> int:
    """Padding is computed like any site, so it is at most a sixteenth."""
    step = max(1 << max((count - 1).bit_length() - 5, 0), SITE_MULTIPLE)
    return max(-(-count // step), 1) * step


def send(matrix: Float[Array, "categories states states"], partial: Partial) -> Partial:
    states = matrix.shape[-1]
    if states > 4:
        return exact_einsum("cij,cjs->cis", matrix, partial)
    # As multiply-adds, a small product fuses with its neighbours.
    terms = (matrix[:, :, j, None] * partial[:, None, j, :] for j in range(states))
    return functools.reduce(jnp.add, terms)


def across(sites: Sites, branch: Array, partial: Partial) -> Partial:
    """`branch` is its matrices, or where sites have their own spectra, its times."""
    if sites.spectra is None:
        return send(branch, partial)
    return sitewise.send(sites.spectra, branch, partial)


def with_own_frequencies(sites: Sites, top: Partial) -> Partial:
    if sites.spectra is None:
        return top
    return top * sitewise.frequencies(sites.spectra, top.shape[1])[None]


def _power_of_two(exponent: Array) -> Array:
    """Exact, unlike exp2; it gives 0 below the normal range."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.maximum(exponent + (info.maxexp - 1), 0).astype(f"int{info.bits}")
    return jax.lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)


def _exponent(value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, f"int{info.bits}")
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(value.dtype)


def normalise(partial: Partial) -> tuple[Partial, Exponents]:
    """Divide by the power of four that brings each largest state into [1, 4), which is exact."""
    states = partial.shape[1]
    rows = (partial[:, s] for s in range(states))
    largest = partial.max(axis=1) if states > 4 else functools.reduce(jnp.maximum, rows)
    # XLA computes a cheap value anew for each use, and may round it to either side of a power.
    # It does not repeat a square root on a CPU, or cross a barrier on a GPU.
    root = jax.lax.optimization_barrier(jnp.sqrt(jnp.abs(jax.lax.stop_gradient(largest))))
    exponent = jnp.maximum(2 * _exponent(root), 1 - jnp.finfo(root.dtype).maxexp)
    return partial * _power_of_two(-exponent)[:, None], exponent


def tip_partials(sites: Sites) -> Float[Array, "taxa states sites"]:
    return sites.tips if sites.soft else sites.alphabet[:, sites.tips].swapaxes(0, 1)


def _site_values(sites: Sites, top: Partial, exponents: Exponents) -> tuple[Array, Array]:
    """Return each site's likelihood as a value and a power of two."""
    values = send(sites.root[:, None, :], with_own_frequencies(sites, top))[:, 0]
    if sites.invariant.size:
        values = jnp.concatenate([values, sites.invariant[None]])
        exponents = jnp.pad(exponents, ((0, 1), (0, 0)))
    if len(values) == 1:
        return values[0], exponents[0]
    power = jnp.where(values > 0, exponents, exponents.min(axis=0, keepdims=True)).max(axis=0)
    return (values * _power_of_two(jnp.minimum(exponents - power[None], 0))).sum(axis=0), power


def accurate_total(large: Array, small: Array) -> Float[Array, "2"]:
    """Return the sum of both over the sites, as a whole number and the rest."""
    # Multiples of 16, and small whole numbers, add up exactly even in float32.
    rounded = jnp.round(jnp.where(jnp.isfinite(small), large + small, 0))
    coarse = 16 * jnp.round(rounded / 16)
    coarse, fine, rest = coarse.sum(), (rounded - coarse).sum(), ((large - rounded) + small).sum()
    whole = coarse + fine
    rest += (coarse - whole) + fine
    return jnp.stack([whole, rest])


def add_up(sites: Sites, top: Partial, exponents: Exponents, per_site: bool) -> Likelihood:
    values, power = _site_values(sites, top, exponents)
    logs = jnp.log(values)
    powers = sites.weights * power
    # 11/16 of a whole number is exact, and the rest of log 2 is small.
    large = powers * 0.6875
    small = jnp.where((sites.weights == 0) & (values == 0), 0, sites.weights * logs)
    small += powers * (math.log(2) - 0.6875)
    site_logs = logs + power * math.log(2)
    return Likelihood(accurate_total(large, small), site_logs if per_site else site_logs[:0])


def log_observable(probes: Float[Array, "probes"], site_logs: Array) -> Array:
    """Return the log chance that a character is variable; NaN where rounding would decide it.

    Negative factors are those of the constant patterns, whose likelihoods are taken from 1.
    """
    logs, are_constant = site_logs[: len(probes)], probes[0] < 0
    top = jnp.where(are_constant, 0, jax.lax.stop_gradient(logs.max()))
    chance = are_constant + (probes * jnp.exp(logs - top)).sum()
    least = 1e-11 if chance.dtype == jnp.float64 else 1e-4
    return top + jnp.log(jnp.where(are_constant & ~(chance > least), jnp.nan, chance))


def partial_of(node: Array, tips: Array, inner: Array) -> Partial:
    taxa = len(tips)
    tip = at(tips, jnp.minimum(node, taxa - 1))[None]
    return jnp.where(node < taxa, tip, at(inner, jnp.maximum(node - taxa, 0)))


def scan_with_reads(
    step: Callable[[Array, Read, Row], tuple[Array, Output]],
    read: Callable[[Array, Row], Read],
    buffer: Array,
    rows: Row,
) -> tuple[Array, Output]:
    """Scan `step(buffer, read(buffer, row), row)`, which returns the buffer and an output.

    XLA copies a whole buffer that one fused operation both reads and updates. Here each step reads
    for the next one after its own update, and so the buffer stays in place.
    """

    def body(carry: tuple[Array, Read], pair: tuple[Row, Row]) -> tuple[tuple[Array, Read], Output]:
        buffer, output = step(*carry, pair[0])
        return (buffer, read(buffer, pair[1])), output

    following = jax.tree.map(lambda row: jnp.roll(row, -1, axis=0), rows)
    start = (buffer, read(buffer, jax.tree.map(lambda row: row[0], rows)))
    (buffer, _), outputs = jax.lax.scan(body, start, (rows, following))
    return buffer, outputs


def ascend(sites: Sites, children: Array, matrices: Array) -> tuple[Array, Array]:
    """Return each join's partial, and the exponent by which it was divided."""
    tips = tip_partials(sites)

    def read(inner: Array, row: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        return [(at(matrices, node), partial_of(node, tips, inner)) for node in row[1]]

    def join(inner: Array, operands: list, row: tuple[Array, Array]) -> tuple[Array, Array]:
        partial, exponent = normalise(across(sites, *operands[0]) * across(sites, *operands[1]))
        return set_row(inner, row[0], partial), exponent

    empty = jnp.zeros((len(children), *sites.root.shape, len(sites.weights)), matrices.dtype)
    empty = vary_like(empty, sites, children, matrices)
    return scan_with_reads(join, read, empty, (jnp.arange(len(children)), children))


def prune(
    sites: Sites,
    children: Int[Array, "joins 2"],
    matrices: Float[Array, "branches categories states states"],
    per_site: bool,
) -> Likelihood:
    inner, exponents = ascend(sites, children, matrices)
    return add_up(sites, inner[-1], exponents.sum(axis=0), per_site)


def prune_gradient(
    sites: Sites, children: Array, matrices: Array, rate_matrices: Array, full: bool
) -> tuple[Likelihood, Array | Gradient]:
    """Return the total with its derivative by branch length, or, if `full`, by all its inputs."""
    tips, taxa = tip_partials(sites), len(sites.tips)
    inner, exponents = ascend(sites, children, matrices)
    scale = exponents.sum(axis=0)
    values, power = _site_values(sites, inner[-1], scale)
    per_value = jnp.where(values > 0, sites.weights / values, 0)
    ceiling = jnp.finfo(values.dtype).maxexp - 25
    share = per_value[None] * _power_of_two(jnp.minimum(scale - power[None], ceiling))

    def read(adjoints: Array, row: tuple[Array, Array, Array]) -> tuple[Array, list]:
        return at(adjoints, row[0]), [(at(matrices, n), partial_of(n, tips, inner)) for n in row[1]]

    def descend(adjoints: Array, operands: tuple, row: tuple[Array, ...]) -> tuple[Array, list]:
        own, branches = operands[0] * _power_of_two(-row[2])[:, None], operands[1]
        messages, found = [send(*branch) for branch in branches], []
        for side, node in enumerate(row[1]):
            upper = own * messages[1 - side]
            below = send(branches[side][0].swapaxes(1, 2), upper)
            # A tip's adjoint lands on the root's, which has been used by then.
            slot = jnp.where(node < taxa, taxa - 2, node - taxa)
            adjoints = set_row(adjoints, slot, below)
            if full:
                by_tip = below.sum(axis=0) if sites.soft else jnp.zeros(0)
                found.append((exact_einsum("cis,cjs->cij", upper, branches[side][1]), by_tip))
            else:
                slope = exact_einsum("cis,cjs->cij", upper, messages[side]) * rate_matrices
                found.append((slope.sum(), jnp.zeros(0)))
        return adjoints, found

    start = jnp.zeros_like(inner).at[-1].set(share[:, None] * sites.root[:, :, None])
    rows = (jnp.arange(taxa - 1)[::-1], children[::-1], exponents[::-1])
    _, sides = scan_with_reads(descend, read, vary_like(start, rate_matrices), rows)
    order = jnp.argsort(rows[1].T.ravel())
    by_branch, by_tip = jax.tree.map(lambda *both: jnp.concatenate(both)[order], *sides)
    value = add_up(sites, inner[-1], scale, full)
    if not full:
        return value, by_branch
    by_invariant = per_value * _power_of_two(jnp.minimum(-power, ceiling))
    return value, Gradient(
        by_branch,
        (share[:, None] * inner[-1]).sum(axis=-1),
        by_invariant[: sites.invariant.size],
        by_tip[:taxa] if sites.soft else by_tip.ravel(),
    )


def prune_hessian(sites: Sites, children: Array, along: Direction, per_site: bool) -> Array:
    def result(matrices: Array) -> Array | Gradient:
        if per_site:
            return prune(sites, children, matrices, True).site_logs
        return prune_gradient(sites, children, matrices, along.rate_matrices, False)[1]

    slopes = exact_einsum("b,cij,bcjk->bcik", along.steps, along.rate_matrices, along.matrices)
    return jax.jvp(result, (along.matrices,), (slopes,))[1]


def prune_sitewise(
    sites: Sites, children: Array, times: Array, weights: Array | None
) -> tuple[Array, Array | None]:
    def logs_at(times: Array) -> Array:
        inner, exponents = ascend(sites, children, times)
        values = with_own_frequencies(sites, inner[-1]).sum(axis=1)
        logs = jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), -jnp.inf)
        return logs + math.log(2) * exponents.sum(axis=0)

    if weights is None:
        return logs_at(times), None
    logs, back = jax.vjp(logs_at, times)
    return logs, back(weights)[0]
