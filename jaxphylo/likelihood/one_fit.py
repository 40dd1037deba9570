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
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.sharing import UNLINKED, sharing_of
from jaxphylo.models.stacked import StackedModel, stack
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.shares import job_of, room_for_taxa, share_of, with_taxon_rows
from jaxphylo.runtime import defaults, devices
from jaxphylo.runtime.errors import warn
from jaxphylo.runtime.exchange import exchange
from jaxphylo.runtime.layout import check_gradient_fits
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.padding import with_copies
from jaxphylo.trees.tree import Tree, on_host

_LONG_TREE = 40  # changes at a site
_STRETCHES = 2 ** (np.array([-6, -5, -4, -3, -2, 2, 3, 4, 5]) / 3)
_MOST_DENSE = 1 << 22  # entries in the parts' dense curvatures


def _value_and_gradient(case: Case, lengths: Array, shift: Array) -> tuple[Array, StackedModel]:
    """Return the value and its gradient in a row, and the model.

    The gradient is by the lengths, and by a shift of the coordinates that `_owners` lists.
    """
    start, rates = dataclasses.replace(case.model, rates=None), case.model.rates
    own = len(shift) - len(case.model.varying)

    def total(lengths: Array, shift: Array) -> tuple[Array, StackedModel]:
        model = from_free(start, to_free(start, fitting=True) + shift[:own], fitting=True)[0]
        if rates is not None:
            factors = jnp.ones_like(rates).at[case.model.varying].set(jnp.exp(shift[own:]))
            model = dataclasses.replace(model, rates=rates * factors)
        return total_log(case.tree.with_lengths(lengths), case.data[0], model, is_rough=True), model

    (value, model), slopes = jax.value_and_grad(total, (0, 1), has_aux=True)(lengths, shift)
    return jnp.concatenate([value[None], slopes[0].ravel(), slopes[1]]), model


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


def _blocks(model: StackedModel, lengths: np.ndarray) -> np.ndarray:
    """List each part's coordinates. They follow those of the `lengths`, which may be its own."""
    counts = np.bincount(owners := _owners(model), minlength=model.parts)
    blocks, order = np.full((model.parts, counts.max()), -1), np.argsort(owners, kind="stable")
    blocks[np.arange(counts.max()) < counts[:, None]] = lengths.size + order
    if model.length_axes and lengths.size * lengths.shape[1] <= _MOST_DENSE:
        return np.hstack([np.arange(lengths.size).reshape(lengths.shape), blocks])
    return blocks


def _best_stretch(
    best: Point, branches: int, evaluate: Callable[[np.ndarray], Point], watch: Callable
) -> Point:
    """Try the whole tree longer and shorter, and return the best point.

    On a long tree each site clearly belongs to one rate category. There is then a false peak
    wherever the tree is stretched by as much as moves most sites to the next category.
    """
    roots, others = np.split(best.place, [branches])
    for factor in _STRETCHES:
        if not watch(-best.loss):
            break
        if (found := evaluate(np.append(roots * factor**0.5, others))).loss < best.loss:
            best = found
    return best


class OneFit:
    """Fits one model's parameters on one matrix, again and again, in float64."""

    def __init__(
        self, data: Data, model: AnyModel, taxa: tuple[str, ...], shares_sites: bool = False
    ) -> None:
        with jax.enable_x64():
            self.data, self.model = bind(data, model, taxa)
            observed, self.shares_sites = self.data.observed, shares_sites
            if room := room_for_taxa(observed, len(taxa)):
                observed = jax.device_put(with_taxon_rows(observed, room))
            self._room = room
            if shares_sites:
                own = share_of(jax.device_get(observed), jax.process_index(), jax.process_count())
                observed = jax.device_put(own)
            self._held = dataclasses.replace(self.data, observed=observed)
            check_gradient_fits(job_of(observed, self.model, len(taxa), "fit", 1))
        self._program = Program(_value_and_gradient)

    def __call__(
        self,
        tree: Tree,
        model: AnyModel | None = None,
        most_steps: int = defaults.FIT_STEPS,
        tolerance: float = fit.TOLERANCE,
        watch: Callable[[float], bool] = lambda _: True,
        lengths: str = "rough",
    ) -> fit.Fit:
        """Start from this tree and model.

        The `lengths` are "rough" or "fitted" starting values, or are "held", or are only "scaled"
        by one factor. `watch` hears each log-likelihood, and says whether to go on.
        """
        model, tree = model or self.model, on_host(tree)
        sizes = np.asarray(self.data.observed.part_sizes)
        if sharing_of(model) == UNLINKED and not tree.shape:
            tree = jax.tree.map(lambda leaf: np.stack([leaf] * len(sizes)), tree)
        first, is_scaled = np.asarray(tree.lengths, float), lengths == "scaled"
        if lengths in ("rough", "fitted"):  # the root of a length of 0 has no slope, and would stay
            least, usual, most = fit.FIRST_LENGTHS
            bounds = (least, most) if lengths == "rough" else (min(0.02 / sizes.sum(), least), None)
            first = np.nan_to_num(first, nan=usual).clip(*bounds)
        # What is fitted is then the tree's length, of which each branch has its share.
        shares, first = (first / first.sum(), first.sum(keepdims=True)) if is_scaled else (1, first)
        branches = first.size
        devices.use_devices(1)
        with jax.enable_x64():
            padded, places = with_copies(tree, self._room) if self._room else (tree, np.s_[:])
            case = jax.tree.map(_widened, case_of(padded, self._held, model))
            # On these scales the surface is about equally curved in every direction, and a length
            # of 0 is an ordinary minimum, not a wall.
            sites = np.maximum(sizes, 1) if tree.shape else sizes.sum()
            scale = np.repeat(np.sqrt(4 * sites), first.shape[-1])
            scales = _model_scales(case.model, sizes, first.sum(axis=-1).mean())
            program = self._program.with_fixed(case)

            def evaluate(place: np.ndarray) -> Point:
                roots, shift = place[:branches] / scale, place[branches:] / scales
                squares = np.zeros(padded.lengths.shape)
                squares[places] = fit.SHORTEST + shares * roots.reshape(first.shape) ** 2
                flat, fitted = program(squares, shift)
                total, by_length, by_shift = np.split(np.asarray(flat), [1, 1 + squares.size])
                slopes = (shares * by_length.reshape(squares.shape)[places]).reshape(branches, -1)
                by_root = 2 * roots * slopes.sum(axis=1) * (lengths != "held") / scale
                both = -np.concatenate([total, by_root, by_shift / scales])
                if self.shares_sites:
                    both = exchange().add(both)
                    exchange().check()
                return Point(place, both[0], both[1:], (squares[places], fitted))

            start = np.append(np.sqrt(first).ravel() * scale, np.zeros(len(scales)))
            reach = np.append(0.2 * scale, scales)

            def climb(place: np.ndarray, most: int) -> tuple[Point, bool, int]:
                def may_go_on(steps: int, loss: float) -> bool:
                    return steps < most and watch(-loss)

                inverse = InverseHessian(_blocks(case.model, first))
                return minimise(evaluate, place, inverse, reach, tolerance, may_go_on)

            best, converged, steps = climb(start, most_steps)
            has_peaks = best.found[0].sum(axis=-1).max() > _LONG_TREE and lengths != "held"
            if has_peaks and any(part.categories > 1 for part in submodels(model)):
                other = _best_stretch(best, branches, evaluate, watch)
                if other is not best:
                    best, converged, more = climb(other.place, most_steps)
                    steps += more
            figures = map(np.array, (-best.loss, converged, steps))
            fitted = jax.device_get(best.found[1])
            arrays = (dataclasses.replace(tree, lengths=best.found[0]), fitted, *figures)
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
