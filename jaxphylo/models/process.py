"""From a model's parameters to rate matrices and transition probabilities."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.models.embedded import Solved, Structure, rates_and_frequencies
from jaxphylo.models.gamma import gamma_rates
from jaxphylo.models.model import Model, substitution_of
from jaxphylo.models.parameters import GAIN_AND_LOSS
from jaxphylo.runtime.errors import InputError

# A GPU's default matrix product keeps only ten bits.
exact_einsum = functools.partial(jnp.einsum, precision="highest")
_MOST_UNROLLED = 64
_MOST_EIGH_CUBES = 8192


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Process:
    """A continuous-time Markov process for each category of sites, and the categories' rates.

    An axis of one category is shared by all, so +G4 needs one matrix and a mixture several.
    """

    rate_matrix: Float[Array, "#categories states states"]
    frequencies: Float[Array, "#categories states"]
    rates: Float[Array, "categories"]
    invariable: Float[Array, ""] | None
    # "equal input" (a change draws from the frequencies), "reversible", "ordered" or "general"
    form: str = dataclasses.field(metadata={"static": True})
    modes: tuple[Array, Array] | None = None  # its `spectrum`, where no parameter changes that
    weights: Float[Array, "categories"] | None = None  # equal, unless given

    @property
    def root(self) -> Float[Array, "categories states"]:
        """The joint probability of a variable category and a state at the root."""
        share = 1 if self.invariable is None else 1 - self.invariable
        if self.weights is not None:
            return (self.weights * share)[:, None] * self.frequencies
        count, states = len(self.rates), self.frequencies.shape[1]
        return jnp.broadcast_to(self.frequencies * share / count, (count, states))

    @property
    def is_mixture(self) -> bool:
        return len(self.frequencies) > 1

    @property
    def mean_frequencies(self) -> Float[Array, "states"]:
        """Those of all variable sites together, which invariable sites take too."""
        if not self.is_mixture:
            return self.frequencies[0]
        return jnp.average(self.frequencies, axis=0, weights=self.weights)


def _symmetric(exchange: ArrayLike, states: int) -> Array:
    """Take a matrix, or its upper triangle row by row."""
    upper, rows = jnp.asarray(exchange, float), np.triu_indices(states, 1)
    upper = upper[rows] if upper.shape == (states, states) else upper
    if upper.shape != rows[0].shape:
        raise InputError(f"exchangeabilities of shape {upper.shape} do not fit {states} states")
    index = np.zeros((states, states), int)
    index[rows] = np.arange(len(upper))
    return upper[index + index.T]


def _by_category(model: Model, result: object, states: int) -> list[tuple[Array | None, ...]]:
    """Return a user's exchangeabilities and frequencies: one pair, or one for each category."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(
            f"model {model.family}: its process must return exchangeabilities and frequencies"
        )
    given = [None if x is None else jnp.asarray(x, float) for x in result]
    ranks = (1 + (given[0] is not None and given[0].shape[-2:] == (states, states)), 1)
    rows = [
        [x] if x is None or x.ndim <= rank else list(x)
        for x, rank in zip(given, ranks, strict=True)
    ]
    if counts := set(map(len, rows)) - {1, model.categories}:
        raise InputError(
            f"model {model.spelling} has {model.categories} rate categories, but its process "
            f"returns {max(counts)}; set their number with +G or +R"
        )
    return [
        _checked(model.family, rows[0][i % len(rows[0])], rows[1][i % len(rows[1])], states)
        for i in range(max(map(len, rows)))
    ]


def _checked(
    name: str, exchange: Array | None, frequencies: Array | None, states: int
) -> tuple[Array | None, Array | None]:
    """Check what a user's process returned. Values may be traced, so wrong ones become NaN."""
    if frequencies is not None:
        if frequencies.shape != (states,):
            raise InputError(f"model {name}: {frequencies.size} frequencies for {states} states")
        frequencies = jnp.where(frequencies >= 0, frequencies, jnp.nan)
    if exchange is not None:
        allowed = exchange >= 0
        if exchange.shape == (states, states):
            allowed &= jnp.isclose(exchange, exchange.T)
        exchange = jnp.where(allowed, exchange, jnp.nan)
    return exchange, frequencies


def _with_diagonal(matrix: Array) -> Array:
    diagonal = np.eye(len(matrix), dtype=bool)
    off = jnp.where(diagonal, 0, matrix)
    return jnp.where(diagonal, -off.sum(axis=1, keepdims=True), off)


def _one_category(
    model: Model,
    exchange: ArrayLike | None,
    frequencies: ArrayLike | None,
    states: int,
    ordered: bool,
) -> tuple[Array, Array, str, tuple[Array, Array] | None]:
    """Return the rate matrix, the frequencies, the `Process.form` and any fixed spectrum."""
    ordered &= exchange is None
    modes = None
    if exchange is frequencies is model.frequencies is None and not ordered:
        value, projector = np.array([states / (1 - states)]), np.eye(states)[None] - 1 / states
        modes = jnp.asarray(value, float), jnp.asarray(projector, float)
    frequencies = jnp.asarray(np.ones(states) if frequencies is None else frequencies, float)
    if ordered:
        exchange = np.eye(states, k=1)
    exchange = None if exchange is None else _symmetric(exchange, states)
    if model.frequencies is not None:
        frequencies = jnp.asarray(model.frequencies, float)
        if len(frequencies) != states:
            raise InputError(
                f"model {model.spelling} has {len(frequencies)} frequencies, for data with "
                f"{states} states"
            )
    frequencies = frequencies / frequencies.sum()

    if model.rate_matrix is not None:
        matrix, form = _with_diagonal(model.rate_matrix), "general"
    else:
        form = "equal input" if exchange is None else "ordered" if ordered else "reversible"
        if substitution_of(model).coding and frequencies.dtype == jnp.float32:
            form = "ordered"  # codons too can be several steps apart
        matrix = jnp.tile(frequencies, (states, 1))
        matrix = _with_diagonal(matrix if exchange is None else matrix * exchange)
        matrix = matrix / -(frequencies * jnp.diagonal(matrix)).sum()
    return matrix, frequencies, form, modes


def process_of(
    model: Model, states: int, ordered: bool = False, speed: Array | float = 1
) -> Process:
    """Except under a custom matrix, a unit of branch length is one expected change at speed 1."""
    substitution = substitution_of(model)
    values = {p.name: model.parameters[p.name] for p in substitution.parameters}
    if substitution.coding:
        values["frequencies"] = model.parameters.get("frequencies", jnp.ones(states))
    result = substitution.process(**values)
    pairs = _by_category(model, result, states) if model.substitution else [result]
    matrices, frequencies, forms, modes = zip(
        *(_one_category(model, pair[0], pair[1], states, ordered) for pair in pairs), strict=True
    )
    form = "reversible" if len(pairs) > 1 and forms[0] == "equal input" else forms[0]
    (rates, weights), stacked = site_rates(model), (jnp.stack(matrices), jnp.stack(frequencies))
    return Process(*stacked, rates * speed, model.invariable, form, modes[0], weights)


def embedded_process(model: Model, tables: Solved | Structure, speed: Array) -> Process:
    """A unit of branch length is one expected change in each character that applies."""
    (rates, weights), modes = site_rates(model), None
    neomorphic = bool(model.dependence and model.dependence.neomorphic)
    if isinstance(tables, Solved):
        matrix, root, values, projectors = (jnp.asarray(table, float) for table in tables)
        modes = values, projectors
    else:
        matrix, root = rates_and_frequencies(tables, model.others[GAIN_AND_LOSS.name], neomorphic)
    form = "general" if neomorphic else "reversible"
    return Process(
        _with_diagonal(matrix)[None],
        root[None],
        rates * speed,
        model.invariable,
        form,
        modes,
        weights,
    )


def site_rates(model: Model) -> tuple[Float[Array, "categories"], Array | None]:
    """Also return the categories' weights, if they differ. All sites' rates average 1."""
    rates, weights = jnp.ones(1), None
    if model.gamma_shape is not None:
        rates = gamma_rates(jnp.asarray(model.gamma_shape, float), model.categories)
    elif model.categories > 1:
        weights, rates = jnp.asarray(model.others["free_rates"], float)
        weights /= weights.sum()
        rates /= (weights * rates).sum()
    return rates if model.invariable is None else rates / (1 - model.invariable), weights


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
_eigh = jax.custom_jvp(lambda matrix: _eigh_in_pieces(matrix))
# Only second derivatives come here, and a custom batching rule has no reverse mode.
_eigh.defjvp(lambda *given: jax.jvp(lambda own: tuple(jnp.linalg.eigh(own)), *given))


def _eigensystem(matrix: Array, frequencies: Array) -> tuple[Array, Array, Array]:
    """Return values, right vectors in columns, and left vectors in rows. The last value is 0."""
    root = jnp.sqrt(frequencies)
    values, vectors = _eigh(root[:, None] * matrix / root[None, :])
    return jnp.minimum(values, 0).at[-1].set(0), vectors / root[:, None], vectors.T * root[None, :]


def _modes(matrix: Array, frequencies: Array) -> tuple[Array, Array]:
    values, right, left = _eigensystem(matrix, frequencies)
    return values[:-1], (right.T[:, :, None] * left[:, None, :])[:-1]


def spectrum(
    process: Process,
) -> tuple[Float[Array, "#categories modes"], Float[Array, "modes states states"]]:
    """Return values and projectors such that P(t) = I + the sum of expm1(value t) projector.

    A mixture has the modes of all its categories, and a category's value is 0 for the others'.
    """
    if process.is_mixture:
        values, projectors = jax.vmap(_modes)(process.rate_matrix, process.frequencies)
        return jax.scipy.linalg.block_diag(*values), jnp.concatenate(projectors)
    matrix, frequencies = process.rate_matrix[0], process.frequencies[0]
    if process.modes is None and process.form == "equal input":
        value = matrix[0, 0] - matrix[1, 0]
        return value[None, None], (jnp.eye(len(matrix)) - frequencies[None, :])[None]
    values, projectors = process.modes or _modes(matrix, frequencies)
    return values[None], projectors


def from_spectrum(exponents: Float[Array, "... modes"], projectors: Array) -> Array:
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


@jax.custom_jvp
def _reversible_exp(matrix: Array, frequencies: Array, times: Array) -> Array:
    values, projectors = _modes(matrix, frequencies)
    return jnp.maximum(from_spectrum(times[..., None] * values[None, None], projectors), 0)


@_reversible_exp.defjvp
def _reversible_exp_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The derivative of `eigh` is undefined at repeated eigenvalues; that of exp(Q t) is not.

    In the eigenbasis it multiplies entry (i, j) by the divided difference of exp(value t).
    """
    matrix, frequencies, times = primals
    values, right, left = _eigensystem(matrix, frequencies)
    exponents = times[..., None] * values[None, None]
    decayed, t = jnp.exp(exponents), times[..., None, None]
    one, other = decayed[..., :, None], decayed[..., None, :]
    gap = (values[:, None] - values[None, :])[None, None] * t
    # Near a tie the difference cancels, so the series of expm1(gap) / gap takes over.
    is_near = jnp.abs(gap) < 0.1
    series, small = jnp.ones_like(gap), jnp.where(is_near, gap, 0)
    for term in range(5 if gap.dtype == jnp.float32 else 9, 1, -1):
        series = 1 + series * small * (1 / term)
    divided = t * jnp.where(is_near, other * series, (one - other) / jnp.where(is_near, 1, gap))
    by_matrix = exact_einsum("ia,ab,bj->ij", left, tangents[0], right)[None, None] * divided
    by_time = (values[None, None] * decayed * tangents[2][..., None])[..., None]
    inner = by_matrix + by_time * np.eye(len(values), dtype=gap.dtype)[None, None]
    if len(values) > 4:
        tangent = exact_einsum("ai,...ij,jb->...ab", right, inner, left)
    else:  # one product of flattened matrices is far quicker than many tiny ones
        both = jnp.kron(right.T, left)
        tangent = exact_einsum("...i,ij->...j", inner.reshape(*times.shape, -1), both).reshape(
            inner.shape
        )
    return _reversible_exp(*primals), tangent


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
    process: Process, lengths: Float[Array, "branches"], any_derivative: bool = False
) -> Float[Array, "branches categories states states"]:
    """Return P(t) = exp(Q r t) for each branch and category. Only a series has `any_derivative`."""
    times = lengths[:, None] * process.rates[None, :]
    if process.form == "equal input" or process.modes:
        values, projectors = spectrum(process)
        matrices = from_spectrum(times[..., None] * values[None], projectors)
        # Unlike `maximum`, this is smooth at a length of 0.
        return matrices if values.size == 1 else jnp.where(matrices < 0, 0, matrices)
    by_series = process.form == "general" or any_derivative

    def exponential(matrix: Array, frequencies: Array, times: Array) -> Array:
        return (
            _series_exp(matrix, times) if by_series else _reversible_exp(matrix, frequencies, times)
        )

    if process.is_mixture:
        own_times = times.T[:, :, None]
        return jax.vmap(exponential, out_axes=1)(
            process.rate_matrix, process.frequencies, own_times
        )[:, :, 0]
    matrices = exponential(process.rate_matrix[0], process.frequencies[0], times)
    if process.form != "ordered" or by_series:
        return matrices
    fastest = jax.lax.stop_gradient(-spectrum(jax.lax.stop_gradient(process))[0][0, 0])
    return with_short_series(matrices, times * fastest, short_series(process, fastest))
