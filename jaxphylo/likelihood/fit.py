"""Maximum-likelihood branch lengths and parameters on fixed topologies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.likelihood.batches import Case, case_of, map_cases
from jaxphylo.likelihood.pipeline import total_log
from jaxphylo.models.free import free_size, from_free, to_free
from jaxphylo.models.model import (
    AnyModel,
    Model,
    PartitionedModel,
    has_site_frequencies,
    submodels,
    substitution_of,
)
from jaxphylo.models.stacked import StackedModel, labels_of, unstack
from jaxphylo.patterns.prepared import Prepared
from jaxphylo.runtime import native_code
from jaxphylo.runtime.display import shown_in_notebooks
from jaxphylo.runtime.errors import listing, shorten, warn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.tree import Tree

SHORTEST = 1e-9
FIRST_LENGTHS = (1e-3, 0.03, 1.0)  # the least, the default and the most to start from
TOLERANCE = 2e-4  # the gain in log-likelihood that may still be expected
CALM_STEPS = 3
_GROUP = 8
_EXTREME_RATE = 25  # of a part, over that of the median site


@shown_in_notebooks
class Fit(NamedTuple):
    """Each field has the trees' batch shape in front, the model's parameters too."""

    trees: Tree
    """Under unlinked lengths they have one more axis, of parts."""
    model: AnyModel
    log_likelihood: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    """Both are NaN under site frequencies, whose likelihood cannot be compared with others."""
    parameters: np.ndarray
    """The number estimated: branch lengths, free parameters and counted frequencies."""
    converged: np.ndarray
    steps: np.ndarray


class _Search(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    direction: Array
    size: Array
    memory: PyTree
    calm: Array
    steps: Array


def minimise(
    loss: Callable[[Array], Array],
    start: Array,
    most_steps: int | Array,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array, Array, Array]:
    """L-BFGS. Return the point, its loss, whether it converged, and the evaluations used.

    Each step is one evaluation, kept or backed away from, so that a batch never waits on one line
    search.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=12)

    def step(old: _Search) -> _Search:
        point = old.point - old.size * old.direction
        value, gradient = jax.value_and_grad(loss)(point)
        slope = (old.gradient * old.direction).sum()
        better = (value <= old.loss - 1e-4 * old.size * slope) & jnp.isfinite(gradient).all()
        direction, memory = lbfgs.update(gradient, old.memory, point)
        # Where the surface curves the wrong way the estimate may point uphill; start it afresh.
        downhill = (gradient * direction).sum() > 0
        fresh = lbfgs.update(gradient, lbfgs.init(point), point)
        direction, memory = jax.tree.map(
            functools.partial(jnp.where, downhill), (direction, memory), fresh
        )
        calm = ((gradient * direction).sum() < tolerance) & (old.loss - value < tolerance)
        size = jnp.minimum(1, 20 / jnp.abs(direction).max())
        new = _Search(
            point, value, gradient, direction, size, memory, calm * (old.calm + 1), old.steps + 1
        )
        stuck = old.calm + (slope < tolerance)
        backed = old._replace(size=old.size / 4, calm=stuck, steps=old.steps + 1)
        return jax.tree.map(functools.partial(jnp.where, better), new, backed)

    def unfinished(state: _Search) -> Array:
        return (state.calm < CALM_STEPS) & (state.steps < most_steps) & (state.size > 1e-12)

    zero, still = jnp.zeros((), int), jnp.zeros_like(start)
    first = _Search(
        start,
        jnp.asarray(jnp.inf, start.dtype),
        still,
        still,
        jnp.ones((), start.dtype),
        lbfgs.init(start),
        zero,
        zero,
    )
    last = jax.lax.while_loop(unfinished, step, first)
    return last.point, last.loss, (last.calm >= CALM_STEPS) & jnp.isfinite(last.loss), last.steps


def starting_lengths(tree: Tree) -> Array:
    least, default, most = FIRST_LENGTHS
    return jnp.clip(jnp.nan_to_num(tree.lengths, nan=default), least, most)


def _fit_case(most_steps: int | Array, case: Case) -> tuple:
    tree, model, (observed, _) = case.tree, case.model, case.data
    # On these scales the surface is about equally curved in every direction, and a length of
    # zero is an ordinary minimum, not a wall.
    sites, branches = observed.part_sizes.sum(), len(tree.lengths)
    length_scale, model_scale = jnp.sqrt(4 * sites), jnp.sqrt(1 + sites / 10)

    def unpack(point: Array) -> tuple[Tree, StackedModel]:
        fitted = from_free(model, point[branches:] / model_scale, fitting=True)[0]
        return tree.with_lengths(SHORTEST + (point[:branches] / length_scale) ** 2), fitted

    def loss(point: Array) -> Array:
        tree, fitted = unpack(point)
        return -total_log(tree, observed, fitted)

    lengths = starting_lengths(tree)
    start = jnp.concatenate(
        [jnp.sqrt(lengths) * length_scale, to_free(model, fitting=True) * model_scale]
    )
    point, value, converged, steps = minimise(loss, start, most_steps)
    return *unpack(point), -value, converged, steps


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fit(cases: Case, most_steps: int, back_end: str) -> tuple:
    cells = sum(stack.tips.size for stack in cases.data[0].stacks)
    group = _GROUP if kernels.name() == "native" else kernels.group_size(512 * cells, 1)
    cases = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, cases)
    return map_cases(functools.partial(_fit_case, most_steps), cases, group)


def fit_arrays(trees: Tree, data: Prepared, model: AnyModel, most_steps: int) -> tuple:
    """The traceable part of `fit`, for a bound model. It needs x64."""
    fitted, *others = _fit(case_of(trees, data, model), most_steps, native_code.requested())
    return dataclasses.replace(fitted, taxa=trees.taxa), *others


def _counted_frequencies(part: Model) -> int:
    coding, each = substitution_of(part).coding, part.parameters["frequencies"].shape[-1] - 1
    return {"F1X4": 3, "F3X4": 9}.get(coding.counted, each) if coding else each


def describe_fit(data: Prepared, model: AnyModel, arrays: tuple) -> Fit:
    trees, fitted, values, converged, steps = arrays
    sites = np.asarray(data.characterwise.weights).sum(axis=-1)
    held = (m for m in submodels(model) if m.counted_frequencies and "frequencies" in m.fixed)
    count = trees.lengths.shape[-1] - np.asarray(trees.collapsed)[..., :-1].sum(axis=-1)
    count = count.sum(axis=-1) if fitted.length_axes else count
    count = count + free_size(fitted) + sum(map(_counted_frequencies, held))
    aic, bic = 2 * count - 2 * values, count * np.log(sites) - 2 * values
    if has_site_frequencies(model):  # they came from the data, and cannot be counted
        aic = bic = np.full(np.shape(values), np.nan)
    fitted = unstack(fitted, labels_of(model), np.ndim(values))
    return Fit(trees, fitted, values, aic, bic, count, converged, steps)


def warn_of_extreme_rates(model: AnyModel) -> None:
    """Rates average 1, so a part that is all noise takes a huge one, and stretches every branch."""
    if not isinstance(model, PartitionedModel):
        return
    sizes, rates = np.array(list(map(len, model.characters))), np.asarray(model.rates)
    ratios = rates / np.median(np.repeat(rates, sizes))
    if extreme := np.flatnonzero(ratios > _EXTREME_RATE).tolist():
        names = listing([f"{shorten(model.names[i])} ({ratios[i]:.3g} times)" for i in extreme])
        warn(
            f"the rate of part {names} is extreme, against that of a typical site. Such a part may "
            "be saturated or misaligned; it inflates every branch length, since the rates average "
            "1. Check it, or exclude it"
        )
