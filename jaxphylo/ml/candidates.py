"""Fitting any candidate of a model choice, by few programs: what they differ in is data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxphylo.characters.alphabets import DNA, PROTEIN
from jaxphylo.characters.matrix import Matrix
from jaxphylo.likelihood.fit import SHORTEST, minimise
from jaxphylo.likelihood.pipeline import mixed_log
from jaxphylo.models.gamma import gamma_rates
from jaxphylo.models.model import Model
from jaxphylo.models.parameters import Parameter, free_rates
from jaxphylo.models.spelling import parse_model
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.models.substitutions import DNA_FAMILIES, SUBSTITUTIONS, Substitution
from jaxphylo.patterns.prepared import Observed, bind
from jaxphylo.patterns.shares import room_for_taxa, with_taxon_rows
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.padding import with_copies
from jaxphylo.trees.tree import Tree, numbered

MOST_FREE_RATES = 10
_ROOMS = (4, 6, MOST_FREE_RATES)  # for categories. Each is compiled apart, once it is needed
PAIRS = {name: pairs for names, pairs in DNA_FAMILIES.items() for name in names}
_TOLERANCE = 3e-3


class Values(NamedTuple):
    """All are in free coordinates. A candidate ignores those that it lacks."""

    roots: Float[Array, "branches"]  # of the lengths
    rates: Float[Array, "5"]
    invariable: Float[Array, ""]
    shape: Float[Array, ""]
    categories: Float[Array, "2 categories"]  # the logs of the weights, and of the rates


class _Shape(NamedTuple):
    ties: Float[Array, "5 5"]  # from its rates to GTR's
    has_invariable: Bool[Array, ""]
    has_gamma: Bool[Array, ""]
    used: Bool[Array, "categories"]


class Candidate(NamedTuple):
    """Such as ("TIM2+F", "+I+G4")."""

    matrix: str
    rates: str

    @property
    def categories(self) -> int:
        return int(self.rates[2:]) if "R" in self.rates else 4 if "G" in self.rates else 1

    @property
    def ties(self) -> np.ndarray:
        pairs = PAIRS.get(self.matrix.partition("+")[0], (-1,) * 6)
        return 1.0 * (np.array(pairs[:5])[:, None] == np.arange(5))


def _given(exchange: Array) -> tuple[Array, None]:
    return exchange, None


_ANY_PROTEIN = Substitution("table", PROTEIN, _given, [Parameter("exchange", np.ones(190))], True)


def _log_likelihood(
    values: Values, shape: _Shape, tree: Tree, observed: Observed, model: StackedModel
) -> Array:
    if (group := model.groups[0]).rates is not None:
        rates = jnp.exp((shape.ties * values.rates[None]).sum(axis=1))[None]
        model = dataclasses.replace(model, groups=(group.replace(rates=rates),))
    logs = values.categories[:, : len(shape.used)]
    weights = jax.nn.softmax(jnp.where(shape.has_gamma, 0, logs[0]), where=shape.used)
    gamma = jnp.pad(gamma_rates(jnp.exp(values.shape), 4), (0, len(shape.used) - 4))
    rates = jnp.where(shape.has_gamma, gamma, jnp.exp(logs[1]))
    invariable = shape.has_invariable * jax.nn.sigmoid(values.invariable)
    rates = jnp.where(shape.used, rates / (weights * rates).sum() / (1 - invariable), 1)
    tree = tree.with_lengths(SHORTEST + values.roots**2)
    return mixed_log(tree, observed, model, rates, weights, invariable)


def _fit(
    start: Values,
    shape: _Shape,
    tree: Tree,
    observed: Observed,
    model: StackedModel,
    most_steps: Array,
) -> tuple:
    # On these scales the surface is about equally curved in every direction.
    sites, branches = observed.part_sizes.sum(), len(start.roots)
    point, unravel = jax.flatten_util.ravel_pytree(start)
    scales = jnp.sqrt(jnp.where(np.arange(len(point)) < branches, 4 * sites, 1 + sites / 10))

    def loss(point: Array) -> Array:
        return -_log_likelihood(unravel(point / scales), shape, tree, observed, model)

    point, value, _, _ = minimise(loss, point * scales, most_steps, _TOLERANCE)
    return unravel(point / scales), -value


class Fitter:
    """For one kind of data on one topology. Use it under x64."""

    def __init__(self, data: Matrix, tree: Tree, kind: str, first: str) -> None:
        self.data, self.kind = data, kind
        self.branches = len(tree.lengths) - int(np.sum(tree.collapsed[:-1]))
        self._plain = parse_model(first)
        prepared = bind(data, self._plain, data.taxa)[0]
        self.observed, self.counted = jax.device_get((prepared.observed, prepared.frequencies[0]))
        self.sites = float(np.sum(prepared.characterwise.weights))
        self._program = Program(_fit, is_glue=True)
        lengths: Any = np.clip(np.nan_to_num(tree.lengths, nan=0.03), 1e-4, 1)
        self.tree = dataclasses.replace(tree, lengths=lengths, taxa=numbered(len(tree.taxa)))
        if room := room_for_taxa(self.observed, len(tree.taxa)):
            # The root of a length of 0 has no slope, so the copies stay where they are.
            self.tree = with_copies(self.tree, room)[0]
            self.observed = with_taxon_rows(self.observed, room)
        fields: tuple = (
            np.sqrt(self.tree.lengths),
            np.zeros(5),
            np.array(-1.5),
            np.zeros(()),
            np.zeros((2, MOST_FREE_RATES)),
        )
        self.start = Values(*fields)

    def _model(self, matrix: str) -> Model:
        name, is_counted = matrix.partition("+")[0], "+F" in matrix
        if self.kind == DNA:
            return self._plain.replace(frequencies=self.counted if is_counted else np.full(4, 0.25))
        if self.kind != PROTEIN:
            return self._plain
        exchange, own = SUBSTITUTIONS[name].process()
        values = {"exchange": exchange, "frequencies": self.counted if is_counted else own}
        return parse_model("table", [_ANY_PROTEIN]).replace(**values)

    def parameters(self, candidate: Candidate) -> int:
        frequencies = len(self.counted) - 1 if "+F" in candidate.matrix else 0
        varying = (
            2 * candidate.categories - 2 if "R" in candidate.rates else candidate.rates.count("+")
        )
        return self.branches + int(candidate.ties.any(axis=0).sum()) + frequencies + varying

    def fit(self, candidate: Candidate, start: Values, most_steps: int) -> tuple[Values, float]:
        """The values' `rates` are GTR's, both coming and going."""
        ties, flags = candidate.ties, ("I" in candidate.rates, "G" in candidate.rates)
        room = next(count for count in _ROOMS if count >= candidate.categories)
        shape: tuple = (ties, *map(np.array, flags), np.arange(room) < candidate.categories)
        unit = start.rates[~ties.any(axis=1)].sum() / (6 - ties.sum())  # of those that equal G-T's
        start = start._replace(rates=(start.rates - unit) @ ties / np.maximum(ties.sum(axis=0), 1))
        arguments = (
            start,
            _Shape(*shape),
            self.tree,
            self.observed,
            stack(self._model(candidate.matrix)),
        )
        typed = jax.tree.map(
            lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), arguments
        )
        values, total = jax.device_get(self._program(*typed, np.array(most_steps)))
        return values._replace(rates=ties @ values.rates), float(total)


def with_categories(values: Values, count: int, fewer: Values | None) -> Values:
    """Start free rates from a fit with one fewer, by splitting its widest category."""
    weights, rates = np.log(free_rates(count).start)
    if fewer is not None:
        (weights, rates), values = np.array(fewer.categories[:, : count - 1]), fewer
        widest = np.argmax(weights + rates)
        weights[widest] -= np.log(2)
        weights, rates = np.append(weights, weights[widest]), np.append(rates, rates[widest] + 0.35)
        rates[widest] -= 0.5
    padded: Any = np.pad([weights, rates], ((0, 0), (0, MOST_FREE_RATES - count)))
    return values._replace(categories=padded)
