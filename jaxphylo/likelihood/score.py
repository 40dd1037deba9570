"""The log-likelihood of trees."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo import backend, kernels
from jaxphylo.characters.matrix import Matrix, in_taxon_order, taxon_order
from jaxphylo.errors import InputError
from jaxphylo.kernels import portable
from jaxphylo.kernels.varying import vary_like
from jaxphylo.likelihood import gradient
from jaxphylo.likelihood.patterns import (
    Patterns,
    blocks_and_processes,
    log_observable,
    sites_of,
    with_soft_tips,
)
from jaxphylo.models.choice import bound_to
from jaxphylo.models.model import AnyModel
from jaxphylo.models.process import Process, transition_matrices
from jaxphylo.trees.tree import Tree, is_concrete, node_lengths


def check_lengths(trees: Tree) -> None:
    """Traced lengths cannot be checked; bad ones give NaN."""
    if not is_concrete(trees.lengths):
        return
    lengths = np.asarray(trees.lengths).reshape(-1, trees.lengths.shape[-1])
    for bad, cause in (
        (np.isnan(lengths), "has no length"),
        (lengths < 0, "has a negative length"),
    ):
        if bad.any():
            tree, branch = np.argwhere(bad)[0]
            raise InputError(f"tree {tree + 1}: the branch above node {branch} {cause}")


def _evaluate(
    tree: Tree, block: Patterns, process: Process, per_site: bool, autodiff: bool
) -> Array:
    """Return the block's total, or the log-likelihood of each pattern."""
    sites, lengths = sites_of(block, process), node_lengths(tree).astype(float)
    wanted = per_site or block.unobservable > 0
    if autodiff:
        matrices = transition_matrices(process, lengths, any_derivative=True)
        value = portable.prune(sites, tree.children, matrices, wanted)
        result = value.site_logs if wanted else value.total.sum()
    else:
        matrices = transition_matrices(process, jax.lax.stop_gradient(lengths))
        rates = jax.lax.stop_gradient(process.rates[:, None, None] * process.rate_matrix[None])
        problem = vary_like(gradient.Problem(sites, tree.children, matrices, lengths, rates))
        result = gradient.site_logs(problem) if wanted else gradient.total(problem)
    if not block.unobservable:
        return result
    result -= log_observable(result[: block.unobservable])
    return result if per_site else _weighted(sites.weights, result).sum()


def _weighted(weights: Array, logs: Array) -> Array:
    return weights * jnp.where((weights == 0) & jnp.isinf(logs), 0, logs)


@functools.partial(jax.jit, static_argnames=("per_site", "autodiff", "back_end"))
def _score(
    trees: Tree,
    data: Matrix,
    model: AnyModel,
    weights: Array | None,
    tips: Array | None,
    per_site: bool,
    autodiff: bool,
    back_end: str,
) -> Array:
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), bound_to(data, model))
    own_weights = data.weights.copy()  # see caching.for_each_precision
    scaled = jnp.asarray(own_weights) * (1 if weights is None else weights)
    blocks, item_bytes = [], 0
    for block, process in blocks_and_processes(data, model):
        if tips is not None:
            if tips.shape[2] < block.states:
                raise InputError(f"tips need {block.states} states, not {tips.shape[2]}")
            block = with_soft_tips(block, tips, own_weights)
        if weights is not None:
            totals = jnp.zeros(len(block.weights)).at[block.index].add(scaled[block.characters])
            block = dataclasses.replace(block, weights=totals)
        blocks.append((block, process))
        width = block.states if kernels.name() == "native" and not autodiff else len(block.weights)
        item_bytes += 8 * len(data.taxa) * process.root.size * width

    def score(tree: Tree) -> Array:
        result = jnp.zeros(data.characters if per_site else ())
        for block, process in blocks:
            value = _evaluate(tree, block, process, per_site, autodiff)
            if per_site:
                value = _weighted(scaled[block.characters], value[block.index])
            result = result.at[block.characters].set(value) if per_site else result + value
        return result

    return kernels.map_trees(score, trees, kernels.group_size(item_bytes, portable_cpu=1))


def _checked_score(
    trees: Tree,
    data: Matrix,
    model: AnyModel,
    weights: ArrayLike | None,
    tips: ArrayLike | None,
    per_site: bool,
    autodiff: bool,
) -> Array:
    check_lengths(trees)
    if not isinstance(model, AnyModel):
        raise InputError(f"expected a model made by jaxphylo.model, not {model!r}")
    if weights is not None and (weights := jnp.asarray(weights, float)).shape != (data.characters,):
        raise InputError(f"weights must have shape ({data.characters},), not {jnp.shape(weights)}")
    if tips is not None:
        tips = jnp.asarray(tips, float)
        if tips.ndim != 3 or tips.shape[:2] != data.codes.shape:
            raise InputError(
                f"tips must be [taxa, characters, states] = {data.codes.shape} by "
                f"states, not {tips.shape}"
            )
        if trees.taxa != data.taxa:
            tips = tips[np.array(taxon_order(data, trees.taxa))]
    data = in_taxon_order(data, trees.taxa)
    return _score(trees, data, model, weights, tips, per_site, autodiff, backend.requested())


def log_likelihood(
    trees: Tree,
    data: Matrix,
    model: AnyModel,
    *,
    weights: ArrayLike | None = None,
    tips: ArrayLike | None = None,
    autodiff: bool = False,
) -> Float[Array, "*trees"]:
    """Return each tree's log-likelihood. Gaps are missing data.

    `weights` [characters] multiply the matrix's own. `tips` [taxa, characters, states] replace its
    cells by the probability of the observation given each state.

    Reverse-mode gradients, by branch lengths, the model, `weights` and `tips`, take one extra pass.
    For forward mode and Hessians set `autodiff`, which uses plain JAX throughout and is slower.
    """
    return _checked_score(trees, data, model, weights, tips, False, autodiff)


def site_log_likelihoods(
    trees: Tree,
    data: Matrix,
    model: AnyModel,
    *,
    weights: ArrayLike | None = None,
    tips: ArrayLike | None = None,
    autodiff: bool = False,
) -> Float[Array, "*trees characters"]:
    """Return each character's weighted term of `log_likelihood`, in the file's order."""
    return _checked_score(trees, data, model, weights, tips, True, autodiff)
