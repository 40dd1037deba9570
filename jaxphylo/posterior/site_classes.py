"""Sampling each site's class of a profile mixture, in place of summing over the classes.

This is data augmentation, as in PhyloBayes (Lartillot and Philippe 2004). Given its class, a site
has frequencies of its own, so a proposal costs what it does under PMSF. After each cycle the
classes are drawn from their exact conditional posterior, so the trees' posterior does not change.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo.characters.matrix import Matrix
from jaxphylo.kernels.inputs import Totals, in_site_groups, spectrum_rows
from jaxphylo.kernels.portable.likelihood import accurate_total
from jaxphylo.likelihood import categories
from jaxphylo.likelihood.pipeline import each_block, sites_of, weighted
from jaxphylo.models.model import AnyModel, Model, free_parameters, submodels, substitution_of
from jaxphylo.models.process import Process, process_of
from jaxphylo.models.sharing import UNLINKED, sharing_of
from jaxphylo.models.stacked import StackedModel
from jaxphylo.patterns.prepared import Observed, by_stack
from jaxphylo.patterns.sites import Patterns
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.tree import Tree, node_lengths

ClassSpectra = tuple[Float[AnyArray, "blocks classes rows"], ...]
"""The `spectrum_rows` of each stack's classes."""
_AMINO_ACIDS = 20
_LEAST_CLASSES = 8  # a sum over fewer costs little more than a site's own frequencies do
_SHARED_BY_CLASSES = {"gamma_shape", "log_variance", "free_rates", "invariable"}


def _suits(part: Model) -> bool:
    """The classes must be fixed and equally fast, and need a matrix each."""
    substitution = substitution_of(part)
    mixture = substitution.mixture
    if not mixture or mixture.is_paired or substitution.state_count != _AMINO_ACIDS:
        return False
    return (
        len(mixture.rates) >= _LEAST_CLASSES
        and len(set(mixture.rates)) == 1
        and {parameter.name for parameter in free_parameters(part)} <= _SHARED_BY_CLASSES
        and not part.variable_only
        and jax.eval_shape(lambda: process_of(part, _AMINO_ACIDS)).form == "reversible"
    )


def can_sample_classes(data: Matrix, model: AnyModel) -> bool:
    """Say whether chains over unrooted trees would gain. A weighted site has no single class."""
    parts = submodels(model)
    return (
        all(map(_suits, parts))
        and sharing_of(model) != UNLINKED
        and bool(np.isin(data.weights, (0, 1)).all())
        and jax.process_count() == 1
    )


def class_spectra(observed: Observed, model: AnyModel) -> ClassSpectra:
    """Decompose each class's rate matrix once, in float64 and on the host."""

    def of_part(part: Model) -> np.ndarray:
        with jax.enable_x64():
            process = process_of(part, _AMINO_ACIDS)
        frequencies = np.asarray(process.frequencies)
        exchange = np.asarray(process.rate_matrix) / frequencies[:, None]
        return spectrum_rows(exchange * (1 - np.eye(_AMINO_ACIDS)), frequencies)

    parts = submodels(model)
    stacked = (np.stack([of_part(parts[i]) for i in stack.parts]) for stack in observed.stacks)
    return tuple(own.astype(jnp.result_type(float)) for own in stacked)


def _class_logs(block: Patterns, process: Process, tree: Tree) -> Float[Array, "classes sites"]:
    """Return the log of the joint chance of each site's cells and each class."""
    block = dataclasses.replace(block, spectra=None)
    sites, lengths = sites_of(block, process), node_lengths(tree).astype(float)
    logs, weights = categories.each_class(
        categories.within_class, sites, tree.children, process, lengths
    )
    logs += jnp.log(weights)[:, None]
    if not sites.invariant.size:
        return logs
    return jnp.logaddexp(logs, jnp.log(jnp.outer(weights / weights.sum(), sites.invariant)))


def unknown_classes(
    observed: Observed, chains: tuple[int, ...]
) -> Int[np.ndarray, "*chains sites"]:
    return np.full((*chains, sum(stack.weights.size for stack in observed.stacks)), -1, np.int32)


def draw_classes(
    key: Array, tree: Tree, observed: Observed, model: StackedModel
) -> tuple[Int[Array, "sites"], Totals]:
    """Draw the class of all stacks' sites, and give the log-likelihoods summed over the classes."""
    found = each_block(lambda block, process: _class_logs(block, process, tree), observed, model)
    classes, totals = [], jnp.zeros((len(observed.part_sizes), 2))
    for stack, logs, own in zip(
        observed.stacks, found, jax.random.split(key, len(found)), strict=True
    ):
        classes.append(jax.random.categorical(own, logs, axis=1).ravel())
        by_site = weighted(stack.weights, jax.nn.logsumexp(logs, axis=1))
        pairs = jax.vmap(accurate_total)(by_site, jnp.zeros_like(by_site))
        totals = totals.at[np.array(stack.parts)].add(pairs)
    return jnp.concatenate(classes).astype(jnp.int32), totals


def given_classes(observed: Observed, spectra: ClassSpectra, classes: Array) -> Observed:
    """Return the sites, each with the process of its class."""

    def of_stack(stack: Patterns, rows: AnyArray, own: Array) -> Patterns:
        by_site = jax.vmap(lambda table, chosen: in_site_groups(table[chosen]))(rows, own)
        return dataclasses.replace(stack, spectra=by_site)

    stacks = map(of_stack, observed.stacks, spectra, by_stack(observed, classes))
    return observed._replace(stacks=tuple(stacks))
