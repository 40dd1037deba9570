"""From a model's parameters to rate matrices."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo.models.dirichlet import frequency_classes
from jaxphylo.models.embedded import Solved, Structure, rates_and_frequencies
from jaxphylo.models.gamma import gamma_rates, lognormal_rates
from jaxphylo.models.mixtures import WEIGHTS
from jaxphylo.models.model import Model, substitution_of
from jaxphylo.models.parameters import GAIN_AND_LOSS
from jaxphylo.models.substitutions import exchange_matrix
from jaxphylo.runtime.errors import InputError

# A GPU's default matrix product keeps only ten bits.
exact_einsum = functools.partial(jnp.einsum, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Process:
    """A continuous-time Markov process for each class of sites, and each category's rate.

    Each class has an equal run of the categories: LG+G4 has one class of four, LG4M four of one,
    and LG+C20+G4 twenty of four.
    """

    rate_matrix: Float[Array, "classes states states"]
    frequencies: Float[Array, "classes states"]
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
        frequencies = self.by_category(self.frequencies)
        if self.weights is not None:
            return (self.weights * share)[:, None] * frequencies
        count, states = len(self.rates), frequencies.shape[1]
        return jnp.broadcast_to(frequencies * share / count, (count, states))

    def by_category(self, by_class: Array) -> Array:
        """Repeat each class's row for its categories. That of a lone class broadcasts."""
        if not self.is_mixture:
            return by_class
        return jnp.repeat(by_class, len(self.rates) // len(by_class), axis=0)

    def by_class(self, by_category: Array) -> Array:
        """Turn the first axis into two, of classes and of the categories of each."""
        return by_category.reshape(len(self.frequencies), -1, *by_category.shape[1:])

    @property
    def category_weights(self) -> Float[Array, "categories"]:
        return (
            jnp.full_like(self.rates, 1 / len(self.rates)) if self.weights is None else self.weights
        )

    @property
    def is_mixture(self) -> bool:
        return len(self.frequencies) > 1

    @property
    def mean_frequencies(self) -> Float[Array, "states"]:
        """Those of all variable sites together, which invariable sites take too."""
        if not self.is_mixture:
            return self.frequencies[0]
        return jnp.average(self.by_category(self.frequencies), axis=0, weights=self.weights)

    def pooled(self) -> "Process":
        """Return what equally fast classes share: their rates, and the invariable sites."""
        return dataclasses.replace(
            self,
            rate_matrix=self.rate_matrix[:1],
            frequencies=self.mean_frequencies[None],
            rates=self.by_class(self.rates)[0],
            weights=self.by_class(self.category_weights).sum(axis=0),
        )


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
    exchange = None if exchange is None else exchange_matrix(exchange, states)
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


def _mixture_process(
    model: Model,
    exchange: Array | None,
    frequencies: Array,
    classes: tuple[Array, tuple[float, ...]] | None,
    speed: Array | float,
) -> Process:
    """As in IQ-TREE, each class has one change for each unit of length before its rate applies.

    `classes` has their weights and rates, unless each goes with one of the model's own rates.
    """
    frequencies = frequencies / frequencies.sum(axis=1, keepdims=True)
    shape = (*frequencies.shape, frequencies.shape[1])
    matrices = jnp.broadcast_to(frequencies[:, None], shape)
    matrices = jax.vmap(_with_diagonal)(matrices if exchange is None else matrices * exchange)
    matrices /= -(frequencies * jnp.diagonal(matrices, 0, 1, 2)).sum(axis=1)[:, None, None]
    rates, weights = site_rates(model)
    if classes:
        shares, own = classes[0] / classes[0].sum(), jnp.array(classes[1])
        own = own / (shares * own).sum() if len(set(classes[1])) > 1 else jnp.ones_like(own)
        weights = jnp.full_like(rates, 1 / len(rates)) if weights is None else weights
        rates, weights = jnp.outer(own, rates).ravel(), jnp.outer(shares, weights).ravel()
    form = "equal input" if exchange is None else "reversible"
    return Process(matrices, frequencies, rates * speed, model.invariable, form, None, weights)


def process_of(
    model: Model, states: int, ordered: bool = False, speed: Array | float = 1
) -> Process:
    """Except under a custom matrix, a unit of branch length is one expected change at speed 1."""
    if model.beta_categories:
        shape = jnp.asarray(model.others["dirichlet_shape"], float)
        rows, shares = frequency_classes(shape, states, model.beta_categories)
        steps = exchange_matrix(np.eye(states, k=1), states)[None] if ordered else None
        return _mixture_process(model, steps, rows, (shares, (1.0,) * len(rows)), speed)
    substitution = substitution_of(model)
    values = {p.name: model.parameters[p.name] for p in substitution.parameters}
    if substitution.coding or substitution.mixture:
        values["frequencies"] = model.parameters.get("frequencies", jnp.ones(states))
    result = substitution.process(**values)
    if mixture := substitution.mixture:
        classes = None if mixture.is_paired else (model.others[WEIGHTS], mixture.rates)
        return _mixture_process(model, *result, classes, speed)  # type: ignore[arg-type]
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
    elif model.categories > 1 and "log_variance" in model.others:
        rates = lognormal_rates(jnp.asarray(model.others["log_variance"], float), model.categories)
    elif model.categories > 1:
        weights, rates = jnp.asarray(model.others["free_rates"], float)
        weights /= weights.sum()
        rates /= (weights * rates).sum()
    return rates if model.invariable is None else rates / (1 - model.invariable), weights
