"""Marginal ancestral state probabilities."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.characters.matrix import Data, cells, observed_states
from jaxphylo.kernels.portable.likelihood import (
    across,
    ascend,
    send,
    tip_partials,
    with_own_frequencies,
)
from jaxphylo.likelihood.batches import Case, case_of, map_cases
from jaxphylo.likelihood.categories import one_class
from jaxphylo.likelihood.pipeline import invariable_chances, on_tree, sites_of
from jaxphylo.likelihood.site_posteriors import class_shares
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless
from jaxphylo.models.model import AnyModel
from jaxphylo.models.process import Process, exact_einsum
from jaxphylo.models.transitions import transition_matrices
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.sites import Patterns
from jaxphylo.trees.tree import Tree, node_lengths


def _in_one_class(
    block: Patterns, process: Process, tree: Tree
) -> Float[Array, "nodes states sites"]:
    sites, taxa = sites_of(block, process), len(tree.taxa)
    branches = jnp.outer(node_lengths(tree), process.rates)
    if sites.spectra is None:
        branches = transition_matrices(process, node_lengths(tree))
    inner, exponents = ascend(sites, tree.children, branches)
    tips = jnp.repeat(tip_partials(sites)[:, None], len(process.rates), axis=1)
    partials = jnp.concatenate([tips, inner])

    # The joint posterior of category and state at the root; invariable sites are one more category.
    top = sites.root[:, :, None] * with_own_frequencies(sites, inner[-1])
    logs = jnp.log(top) + jnp.log(2) * exponents.sum(axis=0)[:, None]
    frozen = jnp.log(invariable_chances(block, process))
    joint = jax.nn.softmax(jnp.concatenate([logs, frozen[None]]), axis=(0, 1))

    def back(branch: Array, upper: Array) -> Array:
        if sites.spectra is None:
            return send(branch.swapaxes(1, 2), upper)
        own = with_own_frequencies(sites, jnp.ones_like(upper))  # the process is reversible
        return own * across(sites, branch, upper / own)

    def descend(posteriors: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        parent, child = edge
        message = across(sites, branches[child], partials[child])
        ratio = jnp.where(message > 0, posteriors[parent] / message, 0)
        return posteriors.at[child].set(partials[child] * back(branches[child], ratio)), None

    edges = (taxa + jnp.arange(2 * taxa - 2) // 2, tree.children.ravel())
    start = jnp.broadcast_to(joint[:-1], partials.shape)
    return jax.lax.scan(descend, start, edges, reverse=True)[0].sum(axis=1) + joint[-1:]


def _block_probabilities(block: Patterns, process: Process, tree: Tree) -> Array:
    """A mixture goes one class after another, so that only one's partials are held."""
    if not process.is_mixture:
        return _in_one_class(block, process, tree).transpose(2, 0, 1)
    shares, _, frozen = class_shares(block, process, tree)

    def add_class(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        *own, weights, share = row
        alone = dataclasses.replace(one_class(process, *own), weights=weights)
        found = _in_one_class(block, alone, tree)
        return total + jnp.where(share[None, None] > 0, share[None, None] * found, 0), None

    by_class = map(process.by_class, (process.rates, process.category_weights))
    rows = (process.rate_matrix, process.frequencies, *by_class, shares)
    start = jnp.broadcast_to(frozen, (2 * len(tree.taxa) - 1, *frozen.shape))
    return jax.lax.scan(add_class, start, rows)[0].transpose(2, 0, 1)


def _of_case(case: Case) -> Array:
    tree, model, (observed, characters) = case.tree, case.model, case.data
    states = max(stack.states for stack in observed.stacks)
    stacks = on_tree(_block_probabilities, tree, observed, model)
    rows = [found.reshape(-1, *found.shape[2:]) for found in stacks]
    rows = [jnp.pad(found, ((0, 0), (0, 0), (0, states - found.shape[2]))) for found in rows]
    by_site = jnp.concatenate([*rows, jnp.zeros_like(rows[0][:1])])
    found = by_site[characters.places]
    if characters.states is not None:
        own = jax.nn.one_hot(characters.states, states, dtype=found.dtype)
        found = exact_einsum("cnj,cjs->cns", found, own)
    return nan_unless(is_valid(tree, model), found.swapaxes(0, 1))


@jax.jit
def _probabilities(cases: Case) -> Array:
    return map_cases(_of_case, cases, 1)


def ancestral_probabilities(
    trees: Tree, data: Data, model: AnyModel
) -> Float[Array, "*trees nodes characters states"]:
    """Return the marginal posterior of each state at every node, tips included.

    A character that is excluded, or left out under +ASC, gets zeros. Under +ED, what a
    character's probabilities lack of 1 is the probability that it is inapplicable.

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> jp.ancestral_probabilities(tree, data, jp.model("JC69")).shape
    (19, 500, 4)
    """
    check_lengths(trees)
    prepared, model = bind(data, model, trees.taxa, batched=True)
    found = _probabilities(case_of(trees, prepared, model, True))
    if prepared.characterwise.states is not None and prepared.matrices:
        shown = (observed_states(cells(data)).max() for data in prepared.matrices)
        found = found[..., : max(2, *(int(mask).bit_length() for mask in shown))]
    return found[..., : prepared.characters, :]
