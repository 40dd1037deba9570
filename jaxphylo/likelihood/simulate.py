"""Simulating characters down a tree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.alphabets import DEFAULT_SYMBOLS, KINDS, STANDARD
from jaxphylo.characters.codons import bases_of
from jaxphylo.characters.matrix import Matrix, plain_matrix
from jaxphylo.likelihood.validity import check_lengths
from jaxphylo.models.checks import check_model
from jaxphylo.models.model import AnyModel, Model, fixed_states, substitution_of
from jaxphylo.models.process import process_of, transition_matrices
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, node_lengths

_MOST_ROUNDS = 1000


@functools.partial(jax.jit, static_argnums=(3, 4))
def _evolve(key: Array, tree: Tree, model: Model, sites: int, states: int) -> Array:
    taxa = len(tree.taxa)
    process = process_of(model, states, substitution_of(model).ordered)
    cumulative = transition_matrices(process, node_lengths(tree)).cumsum(axis=-1)[..., :-1]
    keys = jax.random.split(key, 4)
    category = jax.random.randint(keys[0], (sites,), 0, len(process.rates))
    if process.weights is not None:
        category = jax.random.choice(keys[0], len(process.rates), (sites,), p=process.weights)
    roots = [jax.random.choice(keys[1], states, (sites,), p=own) for own in process.frequencies]
    root = jnp.stack(roots)[category % len(roots), jnp.arange(sites)].astype(jnp.uint8)
    frozen = jax.random.uniform(keys[2], (sites,)) < (
        0 if model.invariable is None else model.invariable
    )

    def descend(nodes: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        parent, child = edge
        draws = jax.random.uniform(jax.random.fold_in(keys[3], child), (sites, 1))
        drawn = (draws > cumulative[child, category, nodes[parent]]).sum(axis=1, dtype=jnp.uint8)
        return nodes.at[child].set(jnp.where(frozen, root, drawn)), None

    edges = (taxa + jnp.arange(2 * taxa - 2) // 2, tree.children.ravel())
    return jax.lax.scan(descend, jnp.tile(root, (2 * taxa - 1, 1)), edges, reverse=True)[0][:taxa]


def simulate(
    key: Array, tree: Tree, model: AnyModel, sites: int, *, states: int | None = None
) -> Matrix:
    """Evolve `sites` characters down one tree. Under +ASC all are variable.

    `states` is for MK and ORDERED, and defaults to 2. Frequencies that the model leaves open are
    equal. A custom model gives standard characters, and a codon model `sites` codons.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> jp.simulate(jax.random.key(1), tree, jp.model("K80{4}"), 100).codes.shape
    (6, 100)
    """
    if tree.shape or not isinstance(model, Model):
        raise InputError("simulate takes one tree, such as trees[0], and an unpartitioned model")
    if sites < 1:
        raise InputError(f"the number of sites must be at least 1, not {sites}")
    check_lengths(tree)
    check_model(model)
    kind = substitution_of(model).datatype or STANDARD
    own = fixed_states(model)
    count = own or (2 if states is None else states)
    coding = substitution_of(model).coding
    if states not in (None, count) or not (coding or 2 <= count <= len(DEFAULT_SYMBOLS)):
        raise InputError(f"model {model.spelling} cannot have {states} states")
    batches, found = [], 0
    for attempt in range(_MOST_ROUNDS):
        codes = np.asarray(_evolve(jax.random.fold_in(key, attempt), tree, model, sites, count))
        batches.append(codes[:, (codes != codes[0]).any(axis=0)] if model.variable_only else codes)
        if (found := found + batches[-1].shape[1]) >= sites:
            codes = np.concatenate(batches, axis=1)[:, :sites]
            if coding:
                codes, count = bases_of(coding.code)[codes].reshape(len(codes), -1), 4
            masks = [1 << s for s in range(count)]
            return plain_matrix(tree.taxa, codes, masks, KINDS.index(kind), source="the simulation")
    raise InputError("the tree is too short to give variable characters, which +ASC asks for")
