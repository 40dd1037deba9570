"""What each site's data say of its class, its rate and its frequencies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxphylo.characters.matrix import Data
from jaxphylo.kernels.portable import sitewise
from jaxphylo.likelihood import categories
from jaxphylo.likelihood.batches import Case, case_of
from jaxphylo.likelihood.pipeline import invariable_chances, on_tree, sites_of
from jaxphylo.likelihood.validity import check_lengths
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.models.process import Process, exact_einsum
from jaxphylo.models.sharing import UNLINKED, sharing_of
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.sites import Patterns
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.tree import Tree, node_lengths


class SitePosteriors(NamedTuple):
    """Each field has a row for each character. That of an excluded one is all zeros."""

    classes: Float[np.ndarray, "characters classes"]
    """The probability of each class of a mixture. Any other model has one class."""
    rates: Float[np.ndarray, "characters"]
    """The mean rate, where 1 is the average of the alignment."""
    frequencies: Float[np.ndarray, "characters states"]
    """The mean of the classes' frequencies, which PMSF takes (Wang et al. 2018)."""


def class_shares(block: Patterns, process: Process, tree: Tree) -> tuple[Array, Array, Array]:
    """Return the chance [classes, sites] that a site is variable and of each class, and its mean
    rate if so. Last is the chance [states, sites] that it is invariable in each state.
    """

    def of_class(logs: Array, weights: Array, rates: Array) -> tuple[Array, Array]:
        own, weight = categories.within_class(logs, weights, rates)
        shares = jnp.nan_to_num(jax.nn.softmax(logs + jnp.log(weights)[:, None], axis=0))
        return own + jnp.log(weight), (shares * rates[:, None]).sum(axis=0)

    given = (sites_of(block, process), tree.children, process, node_lengths(tree).astype(float))
    logs, rates = categories.each_class(of_class, *given)
    frozen = jnp.log(invariable_chances(block, process))
    shares = jax.nn.softmax(jnp.concatenate([logs, frozen]), axis=0)
    return shares[: len(logs)], rates, shares[len(logs) :]


def _of_block(block: Patterns, process: Process, tree: Tree) -> tuple[Array, ...]:
    variable, rates, frozen = class_shares(block, process, tree)
    by_state = process.by_class(process.category_weights).sum(axis=1)[:, None] * process.frequencies
    by_state /= jnp.maximum(by_state.sum(axis=0, keepdims=True), 1e-30)
    classes = (variable + exact_einsum("cj,js->cs", by_state, frozen)).T
    frequencies = exact_einsum("sc,cj->sj", classes, process.frequencies)
    if block.spectra is not None:
        frequencies = sitewise.frequencies(block.spectra, block.states).T
    return classes, (variable * rates).sum(axis=0)[:, None], frequencies


def _by_character(case: Case) -> list[Array]:
    (observed, characters), found = case.data, []
    for stacks in zip(*on_tree(_of_block, case.tree, observed, case.model), strict=True):
        width = max(own.shape[2] for own in stacks)
        rows = [jnp.pad(own, ((0, 0), (0, 0), (0, width - own.shape[2]))) for own in stacks]
        by_site = jnp.concatenate(
            [*(own.reshape(-1, width) for own in rows), jnp.zeros((1, width))]
        )
        found.append(by_site[characters.places])
    return found


def site_posteriors(tree: Tree, data: Data, model: AnyModel) -> SitePosteriors:
    """Return each site's posterior class, rate and frequencies, for one tree and a fitted model.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> found = jp.site_posteriors(tree, data, jp.model("MIX{JC,K80{4}}+G4"))
    >>> found.classes.shape, found.rates.shape
    ((500, 2), (500,))
    """
    if tree.shape != (len(submodels(model)),) * (sharing_of(model) == UNLINKED):
        raise InputError("site_posteriors takes one tree, such as trees[0]")
    check_lengths(tree)
    with jax.enable_x64():
        prepared, model = bind(data, model, tree.taxa)
        case = case_of(tree, prepared, model, True)
        case = jax.tree.map(lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, case)
        found = jax.device_get(Program(_by_character)(case))
    classes, rates, frequencies = (own[: prepared.characters] for own in found)
    return SitePosteriors(classes, rates[:, 0], frequencies)
