"""From patterns and a model to what the kernels take. Every likelihood goes this way."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.kernels import portable
from jaxphylo.kernels.inputs import Sites, Spectrum, Stack
from jaxphylo.kernels.portable.likelihood import log_observable
from jaxphylo.likelihood import categories, gradient, soft_tips
from jaxphylo.models.model import Model
from jaxphylo.models.process import Process, embedded_process, process_of
from jaxphylo.models.stacked import StackedModel
from jaxphylo.models.transitions import short_series, spectrum, transition_matrices
from jaxphylo.patterns.prepared import Observed
from jaxphylo.patterns.sites import Patterns
from jaxphylo.runtime.arrays import over_rows
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.tree import Tree, node_lengths


def each_block(
    function: Callable[..., PyTree], observed: Observed, model: StackedModel, *by_part: PyTree
) -> list:
    """Return, for each stack, `function(block, process, *its part's rows)` on a leading axis."""
    speeds, model = model.speeds(observed.part_sizes), model.linked()

    def with_process(block: Patterns, part: Model, speed: Array, *rows: PyTree) -> PyTree:
        if block.embedded is not None:
            return function(block, embedded_process(part, block.embedded, speed), *rows)
        return function(block, process_of(part, block.states, block.ordered, speed), *rows)

    def of_stack(stack: Patterns) -> PyTree:
        rows = jax.tree.map(lambda leaf: leaf[np.array(stack.parts)], (speeds, *by_part))
        return over_rows(with_process, stack, model.of_parts(stack.parts), *rows)

    return list(map(of_stack, observed.stacks))


def on_tree(
    function: Callable[..., PyTree], tree: Tree, observed: Observed, model: StackedModel
) -> list:
    """Like `each_block`, with the tree last. Under unlinked lengths it is a batch, by part."""
    if model.length_axes:
        return each_block(function, observed, model, tree)
    return each_block(functools.partial(function, tree=tree), observed, model)


def invariable_chances(block: Patterns, process: Process) -> Float[Array, "states sites"]:
    """Return the chance that a site is invariable, and in each state that its cells allow."""
    assert block.constant is not None
    share = 0 if process.invariable is None else process.invariable
    return share * process.mean_frequencies[:, None] * block.constant


def sites_of(block: Patterns, process: Process) -> Sites:
    invariant, root, spectra = jnp.zeros(0), process.root, block.spectra
    if process.invariable is not None and block.constant is not None:
        invariant = invariable_chances(block, process).sum(axis=0)
    if spectra is not None:
        root = jnp.broadcast_to(root.sum(axis=1, keepdims=True), root.shape)
        spectra = jnp.asarray(spectra, float)
    tips = jnp.asarray(block.tips, float if block.tips.ndim == 3 else None)
    alphabet, weights = jnp.asarray(block.alphabet, float), jnp.asarray(block.weights, float)
    equal_input = process.form == "equal input"
    return Sites(
        tips, alphabet, block.spans, weights, invariant, root, block.used, equal_input, spectra
    )


def chain_inputs(observed: Observed, model: StackedModel) -> list[Stack]:
    """Return the stacks from which a chain's kernels make their own transition matrices."""

    def of_block(block: Patterns, process: Process) -> tuple[Sites, Spectrum]:
        if block.spectra is not None and process.is_mixture:  # each site's class is given
            process = process.pooled()
        values, projectors = spectrum(process)
        if block.spectra is not None:
            values, projectors = jnp.ones((1, 1)), jnp.zeros_like(projectors[:1])
        decay, series = process.rates[:, None] * values, short_series(process, -values[0, 0])
        return sites_of(block, process), Spectrum(decay, projectors, series)

    return [
        Stack(sites, modes, stack.probes, jnp.array(stack.parts, jnp.int32))
        for stack, (sites, modes) in zip(
            observed.stacks, each_block(of_block, observed, model), strict=True
        )
    ]


def weighted(weights: Array, logs: Array) -> Array:
    return weights * jnp.where((weights == 0) & jnp.isinf(logs), 0, logs)


def _evaluate(
    per_site: bool,
    autodiff: bool,
    block: Patterns,
    process: Process,
    tree: Tree,
    is_rough: bool = False,
) -> Array:
    """Return the sites' logs before any +ASC, or just their total where that will do."""
    tips, soft = block.tips, block.constant is None
    if soft:
        rescaled, taken_out = soft_tips.rescale(tips)
        block = dataclasses.replace(block, tips=rescaled)
    sites, lengths = sites_of(block, process), node_lengths(tree).astype(float)
    by_category = process.is_mixture or block.spectra is not None
    wanted = per_site or soft or block.probes.size > 0
    if autodiff:
        matrices = jnp.outer(lengths, process.rates)
        if block.spectra is None:
            matrices = transition_matrices(process, lengths, by_series=True)
        value = portable.prune(sites, tree.children, matrices, wanted)
        result = value.site_logs if wanted else value.total.sum()
    else:
        # The weights are differentiated apart, and the alphabet never is.
        weights, alphabet = jax.lax.stop_gradient((sites.weights, sites.alphabet))
        fixed = dataclasses.replace(sites, weights=weights, alphabet=alphabet)
        x = gradient.ByLengths(fixed, tree.children, process, lengths)
        if by_category:
            result = categories.site_logs(dataclasses.replace(fixed, is_rough=is_rough), *x[1:])
        else:
            result = gradient.site_logs(x) if wanted else gradient.total(x, sites.weights)
    if soft:
        result += taken_out
    if soft and process.invariable is not None:
        chances = process.invariable * process.mean_frequencies
        result = soft_tips.with_invariable_sites(result, tips, chances)
    return result


def _conditioned(stacks: Sequence[Patterns], logs: list[Array]) -> list[Array]:
    """Apply +ASC. All stacks share its reductions, each of which is a launch on a GPU."""
    chosen = [number for number, stack in enumerate(stacks) if stack.probes.size]
    if not chosen:
        return logs
    width = max(stacks[number].probes.shape[1] for number in chosen)
    factors, values = [], []
    for number in chosen:
        count = stacks[number].probes.shape[1]
        spare = ((0, 0), (0, width - count))
        factors.append(jnp.pad(stacks[number].probes, spare))
        values.append(jnp.pad(logs[number][:, :count], spare, constant_values=-jnp.inf))
    chances = over_rows(log_observable, jnp.concatenate(factors), jnp.concatenate(values))
    ends = np.cumsum([len(own) for own in factors])[:-1]
    by_stack = dict(zip(chosen, jnp.split(chances[:, None], ends), strict=True))
    return [own - by_stack.get(number, 0) for number, own in enumerate(logs)]


def _added_up(observed: Observed, found: list[Array]) -> Array:
    terms = (
        own if own.ndim == 1 else weighted(stack.weights, own).ravel()
        for stack, own in zip(observed.stacks, _conditioned(observed.stacks, found), strict=True)
    )
    return jnp.concatenate([jnp.zeros(0), *terms]).sum()


def total_log(
    tree: Tree,
    observed: Observed,
    model: StackedModel,
    autodiff: bool = False,
    is_rough: bool = False,
) -> Array:
    """If it `is_rough`, a mixture's gradient may have only the digits of float32."""
    scored = functools.partial(_evaluate, False, autodiff, is_rough=is_rough)
    return _added_up(observed, on_tree(scored, tree, observed, model))


def pattern_logs(
    tree: Tree, observed: Observed, model: StackedModel, autodiff: bool
) -> Float[Array, "sites_and_one"]:
    """Return those of all stacks in a row, and then a 0 for the characters that are left out."""
    logs = on_tree(functools.partial(_evaluate, True, autodiff), tree, observed, model)
    return jnp.concatenate(
        [*(x.ravel() for x in _conditioned(observed.stacks, logs)), jnp.zeros(1)]
    )


def mixed_log(
    tree: Tree,
    observed: Observed,
    model: StackedModel,
    rates: Array,
    weights: Array,
    invariable: Array,
) -> Array:
    """Like `total_log`, with these categories in place of a model's one. +ASC has no +I."""

    def scored(block: Patterns, process: Process) -> Array:
        share = None if block.probes.size else invariable
        own = dataclasses.replace(process, rates=rates, weights=weights, invariable=share)
        return _evaluate(False, False, block, own, tree)

    return _added_up(observed, each_block(scored, observed, model))
