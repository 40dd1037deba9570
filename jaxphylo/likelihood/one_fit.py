"""Fitting one tree from the host, a gradient at a time.

Unlike the batched `fit`, this compiles only the gradient, can stop between any two, and lets cores
and processes share the sites.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.matrix import Data
from jaxphylo.likelihood import fit
from jaxphylo.likelihood.batches import Case, case_of
from jaxphylo.likelihood.pipeline import total_log
from jaxphylo.likelihood.quasi_newton import InverseHessian, Point, minimise
from jaxphylo.models.free import free_size, from_free, part_size, to_free
from jaxphylo.models.model import AnyModel
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.shares import share_of
from jaxphylo.runtime import defaults, devices
from jaxphylo.runtime.errors import warn
from jaxphylo.runtime.exchange import exchange
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.tree import Tree, on_host


def _value_and_gradient(case: Case, shift: Array) -> tuple:
    """Differentiate by the lengths, and by a shift of the coordinates that `_owners` lists."""
    start, rates = dataclasses.replace(case.model, rates=None), case.model.rates
    own = len(shift) - len(case.model.varying)

    def total(lengths: Array, shift: Array) -> tuple[Array, StackedModel]:
        model = from_free(start, to_free(start) + shift[:own])[0]
        if rates is not None:
            factors = jnp.ones_like(rates).at[case.model.varying].set(jnp.exp(shift[own:]))
            model = dataclasses.replace(model, rates=rates * factors)
        return total_log(case.tree.with_lengths(lengths), case.data[0], model), model

    return jax.value_and_grad(total, (0, 1), has_aux=True)(case.tree.lengths, shift)


def _owners(model: StackedModel) -> np.ndarray:
    """Return the part to which each free coordinate belongs. Last come the rates' logarithms."""
    pairs = zip(model.groups, model.members, strict=True)
    own = [np.repeat(members, part_size(group)) for group, members in pairs]
    return np.concatenate([*own, model.varying])


def _model_scales(model: StackedModel, sizes: np.ndarray, tree_length: float) -> np.ndarray:
    """Return rough roots of the curvature, which grows with a part's number of changes."""
    scales = np.sqrt(1 + sizes * tree_length / (10 + tree_length / 2))[_owners(model)]
    scales[len(scales) - len(model.varying) :] *= 2
    return scales


def _blocks(model: StackedModel, first: int) -> np.ndarray:
    """List each part's coordinates, which are numbered from `first`."""
    counts = np.bincount(owners := _owners(model), minlength=model.parts)
    blocks = np.full((model.parts, counts.max()), -1)
    blocks[np.arange(counts.max()) < counts[:, None]] = first + np.argsort(owners, kind="stable")
    return blocks


class OneFit:
    """Fits one model's parameters on one matrix, again and again, in float64."""

    def __init__(
        self, data: Data, model: AnyModel, taxa: tuple[str, ...], shares_sites: bool = False
    ) -> None:
        with jax.enable_x64():
            self.data, self.model = bind(data, model, taxa)
            observed, self.shares_sites = self.data.observed, shares_sites
            if shares_sites:
                own = share_of(jax.device_get(observed), jax.process_index(), jax.process_count())
                observed = jax.device_put(own)
            self._held = dataclasses.replace(self.data, observed=observed)
        self._program = Program(
            _value_and_gradient,
        )

    def __call__(
        self,
        tree: Tree,
        model: AnyModel | None = None,
        most_steps: int = defaults.FIT_STEPS,
        tolerance: float = fit.TOLERANCE,
        watch: Callable[[float], bool] = lambda _: True,
        lengths: str = "rough",
    ) -> fit.Fit:
        """Start from this tree and model. The `lengths` are "rough", "fitted" or "held".

        `watch` hears each log-likelihood, and says whether to go on.
        """
        model, tree, sizes = (
            model or self.model,
            on_host(tree),
            np.asarray(self.data.observed.part_sizes),
        )
        first, branches = np.asarray(tree.lengths, float), len(tree.lengths)
        if lengths != "held":  # the root of a length of 0 has no slope, and would stay
            least, usual, most = fit.FIRST_LENGTHS
            bounds = (least, most) if lengths == "rough" else (min(0.02 / sizes.sum(), least), None)
            first = np.nan_to_num(first, nan=usual).clip(*bounds)
        devices.use_devices(1)
        with jax.enable_x64():
            case = jax.tree.map(_widened, case_of(tree, self._held, model))
            # On these scales the surface is about equally curved in every direction, and a length
            # of 0 is an ordinary minimum, not a wall.
            scale, scales = np.sqrt(4 * sizes.sum()), _model_scales(case.model, sizes, first.sum())

            def evaluate(place: np.ndarray) -> Point:
                roots, shift = place[:branches] / scale, place[branches:] / scales
                own = dataclasses.replace(
                    case, tree=case.tree.with_lengths(fit.SHORTEST + roots**2)
                )
                (total, fitted), (by_length, by_shift) = jax.device_get(self._program(own, shift))
                by_root = 2 * roots * by_length * (lengths != "held") / scale
                both = -np.concatenate([[total], by_root, by_shift / scales])
                if self.shares_sites:
                    both = exchange().add(both)
                    exchange().check()
                return Point(place, both[0], both[1:], (own.tree.lengths, fitted))

            start = np.append(np.sqrt(first) * scale, np.zeros(len(scales)))
            reach = np.append(np.full(branches, 0.2 * scale), scales)
            best, converged, steps = minimise(
                evaluate,
                start,
                InverseHessian(_blocks(case.model, branches)),
                reach,
                tolerance,
                lambda n, loss: n < most_steps and watch(-loss),
            )
            figures = map(np.array, (-best.loss, converged, steps))
            arrays = (tree.with_lengths(best.found[0]), best.found[1], *figures)
            return fit.describe_fit(self.data, model, arrays)


def _widened(leaf: Array) -> Array | np.ndarray:
    """The data are already on the device, and stay there."""
    is_narrow = leaf.dtype.kind == "f" and leaf.dtype != np.float64
    return np.asarray(leaf, float) if is_narrow else leaf


def fit_parameters(tree: Tree, data: Data, model: AnyModel) -> AnyModel:
    """Return the model with its free parameters fitted on one tree, whose lengths are held."""
    fitter = OneFit(data, model, tree.taxa)
    with jax.enable_x64():
        if not free_size(stack(fitter.model)):
            return fitter.model
    found = fitter(tree, lengths="held")
    if not found.converged:
        warn(f"the fit of {model.spelling} did NOT converge")
    return found.model
