"""The log-likelihood of trees."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data, taxon_order
from jaxphylo.likelihood import pipeline
from jaxphylo.likelihood.batches import Case, case_of, map_cases
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless, warn_of_no_length
from jaxphylo.models.model import AnyModel, category_count, submodels
from jaxphylo.patterns.prepared import (
    Observed,
    Prepared,
    bind,
    by_character,
    by_stack,
    with_weights,
)
from jaxphylo.runtime import native_code
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.trees.tree import Tree, is_concrete


def _with_tips(observed: Observed, places: Array, tips: Array) -> Observed:
    """Each character has a site of its own; the other sites keep their cells."""
    sites, count = sum(stack.weights.size for stack in observed.stacks), tips.shape[1]
    origins = jnp.full(sites + 1, -1).at[places[:count]].set(jnp.arange(count))
    stacks = []
    for stack, origin in zip(observed.stacks, by_stack(observed, origins), strict=True):
        if tips.shape[2] < stack.states:
            raise InputError(f"tips need {stack.states} states, not {tips.shape[2]}")
        given = tips[:, origin, : stack.states].transpose(1, 0, 3, 2)
        cells = stack.tips
        if cells.ndim == 3:
            cells = jax.vmap(lambda table, codes: table[:, codes].swapaxes(0, 1))(
                stack.alphabet, cells
            )
        soft = jnp.where(origin[:, None, None] >= 0, given, cells)
        stacks.append(dataclasses.replace(stack, tips=soft, constant=None))
    return observed._replace(stacks=tuple(stacks))


@functools.partial(jax.jit, static_argnames=("per_site", "autodiff", "back_end"))
def _score(
    cases: Case,
    weights: Array | None,
    tips: Array | None,
    per_site: bool,
    autodiff: bool,
    back_end: str,
) -> Array:
    def score(case: Case) -> Array:
        tree, model, (observed, characters) = case.tree, case.model, case.data
        if weights is not None:
            spare = len(characters.weights) - len(weights)
            characters = characters._replace(
                weights=characters.weights * jnp.pad(weights, (0, spare))
            )
            observed = with_weights(observed, characters)
        if tips is not None:
            observed = _with_tips(observed, characters.places, tips)
        if per_site:
            logs = pipeline.pattern_logs(tree, observed, model, autodiff)
            result = pipeline.weighted(characters.weights, by_character(characters, logs))
        else:
            result = pipeline.total_log(tree, observed, model, autodiff)
        return nan_unless(is_valid(tree, model) & (tips is None or (tips >= 0).all()), result)

    narrow, item_bytes = kernels.name() != "portable" and not autodiff, 0
    for stack in cases.data[0].stacks:
        pairs = zip(cases.model.groups, cases.model.members, strict=True)
        categories = next(
            category_count(group, stack.states)
            for group, members in pairs
            if stack.parts[0] in members
        )
        width = stack.states if narrow else stack.weights.shape[-1]
        item_bytes += (
            8 * len(cases.tree.taxa) * len(stack.parts) * categories * stack.states * width
        )
    return map_cases(score, cases, kernels.group_size(item_bytes, portable_cpu=1))


def _may_underflow(trees: Tree, data: Prepared) -> bool:
    """Whether the states of one node could differ by more than float32's range.

    That takes several changes in one place: steps of an ordered character on a very short branch,
    or the many branches of a polytomy. Dependent characters lose digits on short branches too.
    """
    lengths = np.asarray(trees.lengths)
    if data.characterwise.terms is not None:
        return bool(lengths.min() < 1e-3)
    steps = max((stack.states - 1 for stack in data.observed.stacks if stack.ordered), default=1)
    if not lengths.all():
        steps += np.count_nonzero(lengths[..., len(trees.taxa) :] == 0, axis=-1).max()
    return steps > 1 and (float(lengths[lengths > 0].min(initial=1)) / 4) ** steps < 1e-28


def _checked_score(
    trees: Tree,
    data: Data,
    model: AnyModel,
    weights: ArrayLike | None,
    tips: ArrayLike | None,
    per_site: bool,
    autodiff: bool,
) -> Array:
    check_lengths(trees)
    prepared, bound = bind(data, model, trees.taxa, batched=True, merged=tips is None)
    count, has_matrix = prepared.characters, bool(prepared.matrices) and not prepared.shape
    single = jnp.result_type(float) == jnp.float32
    concrete = is_concrete(trees, model, weights, tips) and has_matrix
    if single and concrete and _may_underflow(trees, prepared) and is_concrete(jnp.zeros(())):
        with jax.enable_x64():
            exact = _checked_score(trees, data, model, weights, tips, per_site, autodiff)
            return exact.astype(jnp.float32)
    if weights is not None:
        weights = jnp.asarray(weights, float)
        if weights.ndim != 1 or len(weights) > count or (has_matrix and len(weights) < count):
            raise InputError(f"weights must have shape ({count},), not {weights.shape}")
    if tips is not None:
        tips, shape = jnp.asarray(tips, float), (len(data.taxa), count)
        if tips.ndim != 3 or tips.shape[:2] != shape:
            raise InputError(
                f"tips must be [taxa, characters, states] = {shape} by states, not {tips.shape}"
            )
        if is_concrete(tips) and not (np.asarray(tips) >= 0).all():
            raise InputError("tips must be probabilities, so neither negative nor NaN")
        if trees.taxa != data.taxa:
            tips = tips[np.array(taxon_order(data, trees.taxa))]
        if any(m.counted_frequencies and m.frequencies is None for m in submodels(model)):
            warn(
                f"model {model.spelling} counts its frequencies from the matrix's cells, not from "
                "`tips`; to set them, use `Model.replace(frequencies=...)` or +F{...}"
            )
    if concrete and any(part.variable_only for part in submodels(model)):
        warn_of_no_length(trees)
    cases = case_of(trees, prepared, bound, per_site or weights is not None or tips is not None)
    found = _score(cases, weights, tips, per_site, autodiff, native_code.requested())
    return found[..., :count] if per_site else found


def log_likelihood(
    trees: Tree,
    data: Data,
    model: AnyModel,
    *,
    weights: ArrayLike | None = None,
    tips: ArrayLike | None = None,
    autodiff: bool = False,
) -> Float[Array, "*trees"]:
    """Return each tree's log-likelihood. Gaps are missing data, except under +ED.

    `weights` [characters] multiply the matrix's own. `tips` [taxa, characters, states] replace its
    cells by the probability of the observation given each state.

    A model may hold a batch of parameters, as `fit` returns it; that shape, and that of a batch of
    loci, broadcast with the trees'. A negative length or a parameter out of range is an error,
    or NaN where it is traced. Under unlinked lengths the trees' last axis has one for each part.

    Every derivative works, in either mode, by branch lengths, the model, `weights` and `tips`.
    `autodiff` uses plain JAX throughout. It is slower, and serves as a check.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> def score(lengths):
    ...     return jp.log_likelihood(tree.with_lengths(lengths), data, jp.model("JC69"))
    >>> round(float(score(tree.lengths))), jax.grad(score)(tree.lengths).shape
    (-2691, (17,))
    """
    return _checked_score(trees, data, model, weights, tips, False, autodiff)


def site_log_likelihoods(
    trees: Tree,
    data: Data,
    model: AnyModel,
    *,
    weights: ArrayLike | None = None,
    tips: ArrayLike | None = None,
    autodiff: bool = False,
) -> Float[Array, "*trees characters"]:
    """Return each character's weighted term of `log_likelihood`, in the file's order.

    Under +ED the first character of a group has the term of all, and its `weights` count for all.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> jp.site_log_likelihoods(tree, data, jp.model("JC69")).shape
    (500,)
    """
    return _checked_score(trees, data, model, weights, tips, True, autodiff)
