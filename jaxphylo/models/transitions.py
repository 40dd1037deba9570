"""From a rate matrix to transition probabilities, P(t) = exp(Q t), and their derivatives."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.models.process import Process, exact_einsum
from jaxphylo.runtime import derivatives

_MOST_UNROLLED = 64
_MOST_EIGH_CUBES = 8192


@jax.custom_batching.custom_vmap
def _eigh_in_pieces(matrices: Float[Array, "*batch states states"]) -> tuple[Array, Array]:
    """`eigh`, with a CPU's batch taken in pieces so small that jaxlib keeps each to one thread.

    It hands a larger one to its pool of threads and waits, which hangs once all of them wait so.
    """
    *batch, states, _ = matrices.shape
    piece = max(_MOST_EIGH_CUBES // states**3, 1)
    if jax.default_backend() != "cpu" or math.prod(batch) <= piece:
        return tuple(jnp.linalg.eigh(matrices))
    flat = matrices.reshape(-1, states, states)
    values, vectors = jax.lax.map(jnp.linalg.eigh, flat, batch_size=piece if piece > 1 else None)
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


_eigh_in_pieces.def_vmap(lambda size, batched, own: (_eigh_in_pieces(own), (True, True)))


def _eigensystem(matrix: Array, frequencies: Array) -> tuple[Array, Array, Array]:
    """Return values, right vectors in columns, and left vectors in rows. The last value is 0."""
    root = jnp.sqrt(frequencies)
    values, vectors = _eigh_in_pieces(root[:, None] * matrix / root[None, :])
    return jnp.minimum(values, 0).at[-1].set(0), vectors / root[:, None], vectors.T * root[None, :]


def _modes(matrix: Array, frequencies: Array) -> tuple[Array, Array]:
    values, right, left = _eigensystem(matrix, frequencies)
    return values[:-1], (right.T[:, :, None] * left[:, None, :])[:-1]


def _equal_input_modes(matrix: Array, frequencies: Array) -> tuple[Array, Array]:
    return (matrix[0, 0] - matrix[1, 0])[None], (jnp.eye(len(matrix)) - frequencies[None, :])[None]


def spectrum(
    process: Process,
) -> tuple[Float[Array, "#categories modes"], Float[Array, "classes_by_modes states states"]]:
    """Return values and projectors such that P(t) = I + the sum of expm1(value t) projector."""
    modes = _equal_input_modes if process.form == "equal input" else _modes
    if process.is_mixture:
        values, projectors = jax.vmap(modes)(process.rate_matrix, process.frequencies)
        return process.by_category(values), projectors.reshape(-1, *projectors.shape[2:])
    values, projectors = process.modes or modes(process.rate_matrix[0], process.frequencies[0])
    return values[None], projectors


def from_spectrum(exponents: Float[Array, "... modes"], projectors: Array) -> Array:
    """For a mixture, the axis before the modes is that of the categories."""
    if (classes := len(projectors) // exponents.shape[-1]) > 1:
        *batch, categories, modes = exponents.shape
        by_class = exponents.reshape(*batch, classes, -1, modes)
        own = projectors.reshape(classes, modes, *projectors.shape[1:])
        found = jax.vmap(from_spectrum, (len(batch), 0), len(batch))(by_class, own)
        return found.reshape(*batch, categories, *projectors.shape[1:])
    changes = jnp.expm1(exponents)
    if len(projectors) > 3:
        change = exact_einsum("...m,mij->...ij", changes, projectors)
    else:
        shape = (*changes.shape[:-1], *projectors.shape[1:])
        change = functools.reduce(
            jnp.add,
            (
                changes[..., m, None, None] * jnp.broadcast_to(p, shape)
                for m, p in enumerate(projectors)
            ),
        )
    return change + jnp.broadcast_to(
        jnp.eye(projectors.shape[-1], dtype=change.dtype), change.shape
    )


def series_reach(states: int) -> float:
    """The product of length and fastest decay up to which the series serves."""
    return min(states**2 / 8, 32)


def short_series(process: Process, fastest: Array) -> Float[Array, "terms states states"]:
    """Return terms such that P(t) = exp(-x) times the sum of term (x / reach)^m; x = fastest t.

    Far ordered states are reached with a chance of the order of t^steps, which the spectrum's sum
    loses to cancellation. Here no term is negative. Other processes need no series, and get none.
    """
    states = process.frequencies.shape[1]
    if process.form != "ordered":
        return jnp.zeros((0, states, states))
    reach, identity = series_reach(states), jnp.eye(states)
    jump = jnp.maximum(identity + process.rate_matrix[0] / fastest, 0)
    margin = 5 if jump.dtype == jnp.float32 else 10
    divisors = jnp.arange(1, states + math.ceil(reach + margin * math.sqrt(reach) + margin))

    def next_term(term: Array, divisor: Array) -> tuple[Array, Array]:
        return exact_einsum("ij,jk->ik", term, jump) * reach / divisor, term

    return jax.lax.scan(next_term, identity + 0 * jump, divisors)[1]


def with_short_series(matrices: Array, x: Float[Array, "..."], series: Array) -> Array:
    """Replace those of the matrices that lie within the series' reach."""
    if not len(series):
        return matrices
    reach = series_reach(series.shape[-1])
    within = jnp.minimum(x, reach)[..., None, None]
    total = jnp.zeros_like(matrices)
    if len(series) > _MOST_UNROLLED:
        factors = jnp.where(np.arange(len(series)) > 0, within[..., 0] / reach, 1)
        total, series = (
            exact_einsum("...m,mij->...ij", jnp.cumprod(factors, -1), series),
            series[:0],
        )
    for term in series[::-1]:
        total = total * (within / reach) + jnp.broadcast_to(term, total.shape)
    return jnp.where(within < reach, total * jnp.exp(-within), matrices)


def _reversible_exp(matrix: Array, frequencies: Array, times: Array) -> Array:
    def value(matrix: Array, frequencies: Array, times: Array) -> Array:
        values, projectors = _modes(matrix, frequencies)
        return jnp.maximum(from_spectrum(times[..., None] * values[None, None], projectors), 0)

    def jvp(point: tuple, tangents: tuple) -> tuple[Array, Array | None]:
        # The frequencies only help to find the eigenvectors.
        vector = tangents[0], tangents[2]
        return _reversible_exp(*point), None if derivatives.is_zero(vector) else _change(
            point, vector
        )

    return derivatives.call(value, jvp, matrix, frequencies, times)


def _change(point: tuple, vector: tuple) -> Array:
    """Return the change in P(t) for changes in Q and t. The series gives its own derivatives."""

    def by_series(point: tuple, vector: tuple) -> Array:
        return derivatives.jvp_of(_series_exp, point[::2], vector)[1]

    def zeros(point: tuple) -> tuple:
        return tuple(
            jnp.zeros_like(x) if own else None for x, own in zip(point[::2], moves, strict=True)
        )

    def back(point: tuple, cotangent: Array) -> tuple:
        return jax.linear_transpose(functools.partial(_in_eigenbasis, point), zeros(point))(
            cotangent
        )[0]

    def back_by_series(point: tuple, cotangent: Array) -> tuple:
        return jax.vjp(functools.partial(by_series, point), zeros(point))[1](cotangent)[0]

    moves = [change is not None for change in vector]
    transposed = functools.partial(derivatives.linear, back, back_by_series, _change)
    return derivatives.linear(_in_eigenbasis, by_series, transposed, point, vector)


def _in_eigenbasis(point: tuple, vector: tuple) -> Array:
    """The derivative of `eigh` is undefined at repeated eigenvalues; that of exp(Q t) is not.

    In the eigenbasis it multiplies entry (i, j) by the divided difference of exp(value t).
    """
    (matrix, frequencies, times), (by_matrix, by_time) = point, vector
    values, right, left = _eigensystem(matrix, frequencies)
    # Branches are the last axis here, since XLA's vectors run along that.
    t, states = times.T[None], len(values)
    decayed = jnp.exp(values[:, None, None] * t)
    if by_time is not None:
        slopes = values[:, None, None] * decayed * by_time.T[None]
        projectors = (right.T[:, :, None] * left[:, None, :]).reshape(states, -1)
        by_time = exact_einsum("mcb,mi->cbi", slopes, projectors)
    if by_matrix is not None:
        one, other = decayed[:, None], decayed[None, :]
        gap = (values[:, None] - values[None, :])[..., None, None] * t[None]
        # Near a tie the difference cancels, so the series of expm1(gap) / gap takes over.
        is_near = jnp.abs(gap) < 0.1
        series, small = jnp.ones_like(gap), jnp.where(is_near, gap, 0)
        for term in range(5 if gap.dtype == jnp.float32 else 9, 1, -1):
            series = 1 + series * small * (1 / term)
        divided = jnp.where(is_near, other * series, (one - other) / jnp.where(is_near, 1, gap))
        inner = exact_einsum("ia,ab,bj->ij", left, by_matrix, right)[..., None, None] * (
            t[None] * divided
        )
        if states > 4:
            by_matrix = exact_einsum("xi,ijcb,jy->cbxy", right, inner, left).reshape(
                *t.shape[1:], -1
            )
        else:  # one product of flattened matrices is far quicker than many tiny ones
            by_matrix = exact_einsum(
                "icb,ij->cbj", inner.reshape(-1, *t.shape[1:]), jnp.kron(right.T, left)
            )
    return (
        derivatives.added(by_matrix, by_time).swapaxes(0, 1).reshape(*times.shape, states, states)
    )


def _series_exp(matrix: Array, times: Array) -> Array:
    """Scale and square, with no difference of near equals. Any derivative works."""
    squarings, terms = 16, 7
    scaled = times[..., None, None] * matrix[None, None] / 2**squarings

    def product(a: Array, b: Array) -> Array:
        return exact_einsum("...ij,...jk->...ik", a, b)

    change = scaled / terms
    for term in range(terms - 1, 0, -1):
        change = (scaled + product(scaled, change)) / term

    def square(matrices: Array, _: None) -> tuple[Array, None]:
        # A diagonal near 1 is known best from the rest of its row, and one near 0 by itself.
        squared = product(matrices, matrices)
        leaving = jnp.where(diagonal, 0, squared).sum(axis=-1, keepdims=True)
        return jnp.where(diagonal & (leaving < 0.5), 1 - leaving, squared), None

    diagonal = np.eye(len(matrix), dtype=bool)[None, None]
    return jax.lax.scan(square, change + diagonal, length=squarings)[0]


def transition_matrices(
    process: Process, lengths: Float[Array, "branches"], by_series: bool = False
) -> Float[Array, "branches categories states states"]:
    """Return P(t) = exp(Q r t) for each branch and category. A series is slow, but plain JAX."""
    times = lengths[:, None] * process.rates[None, :]
    if process.form == "equal input" or process.modes:
        values, projectors = spectrum(process)
        matrices = from_spectrum(times[..., None] * values[None], projectors)
        # Unlike `maximum`, this is smooth at a length of 0.
        return matrices if values.shape[1] == 1 else jnp.where(matrices < 0, 0, matrices)
    by_series |= process.form == "general"

    def exponential(matrix: Array, frequencies: Array, times: Array) -> Array:
        return (
            _series_exp(matrix, times) if by_series else _reversible_exp(matrix, frequencies, times)
        )

    if process.is_mixture:
        own_times = process.by_class(times.T).swapaxes(1, 2)
        found = jax.vmap(exponential, out_axes=1)(
            process.rate_matrix, process.frequencies, own_times
        )
        return found.reshape(*times.shape, *found.shape[3:])
    matrices = exponential(process.rate_matrix[0], process.frequencies[0], times)
    if process.form != "ordered" or by_series:
        return matrices
    fastest = jax.lax.stop_gradient(-spectrum(jax.lax.stop_gradient(process))[0][0, 0])
    return with_short_series(matrices, times * fastest, short_series(process, fastest))
