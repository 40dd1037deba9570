"""Marginal ancestral state probabilities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.characters.matrix import Data, cells, observed_states
from jaxphylo.kernels.portable.likelihood import ascend, send, tip_partials
from jaxphylo.likelihood.batches import Case, case_of, map_cases
from jaxphylo.likelihood.pipeline import on_tree, sites_of
from jaxphylo.likelihood.validity import check_lengths, is_valid, nan_unless
from jaxphylo.models.model import AnyModel
from jaxphylo.models.process import Process, exact_einsum
from jaxphylo.models.transitions import transition_matrices
from jaxphylo.patterns.prepared import bind
from jaxphylo.patterns.sites import Patterns
from jaxphylo.trees.tree import Tree, node_lengths


def _block_probabilities(block: Patterns, process: Process, tree: Tree) -> Array:
    sites, taxa = sites_of(block, process), len(tree.taxa)
    matrices = transition_matrices(process, node_lengths(tree))
    inner, exponents = ascend(sites, tree.children, matrices)
    tips = jnp.repeat(tip_partials(sites)[:, None], len(process.rates), axis=1)
    partials = jnp.concatenate([tips, inner])

    # The joint posterior of category and state at the root; invariable sites are one more category.
    logs = jnp.log(sites.root[:, :, None] * inner[-1]) + jnp.log(2) * exponents.sum(axis=0)[:, None]
    share = 0 if process.invariable is None else process.invariable
    frozen = jnp.log(share * process.mean_frequencies[:, None] * jnp.asarray(block.constant, float))
    joint = jax.nn.softmax(jnp.concatenate([logs, frozen[None]]), axis=(0, 1))

    def descend(posteriors: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        parent, child = edge
        message = send(matrices[child], partials[child])
        ratio = jnp.where(message > 0, posteriors[parent] / message, 0)
        below = partials[child] * send(matrices[child].swapaxes(1, 2), ratio)
        return posteriors.at[child].set(below), None

    edges = (taxa + jnp.arange(2 * taxa - 2) // 2, tree.children.ravel())
    start = jnp.broadcast_to(joint[:-1], partials.shape)
    posteriors = jax.lax.scan(descend, start, edges, reverse=True)[0].sum(axis=1) + joint[-1:]
    return posteriors.transpose(2, 0, 1)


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
