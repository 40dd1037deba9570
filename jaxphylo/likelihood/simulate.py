"""Simulating characters down a tree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo import kernels
from jaxphylo.characters.alphabets import KINDS, STANDARD
from jaxphylo.characters.codons import bases_of
from jaxphylo.characters.matrix import Matrix, plain_matrix
from jaxphylo.likelihood.validity import check_lengths, is_valid
from jaxphylo.models.checks import check_model
from jaxphylo.models.model import AnyModel, Model, substitution_of
from jaxphylo.models.process import process_of
from jaxphylo.models.stacked import stack
from jaxphylo.models.transitions import transition_matrices
from jaxphylo.patterns.ascertainment import is_observable
from jaxphylo.patterns.states import states_under
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.threefry import unrolled
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.tree import Tree, node_lengths

_MOST_ROUNDS = 1000


def _drawn(key: Array, chances: Float[Array, "kinds"], sites: int) -> Array:
    """The draws of `jax.random.choice`, without its search."""
    ends = jnp.cumsum(chances)
    draws = ends[-1] * (1 - jax.random.uniform(key, (sites,)))
    return jnp.searchsorted(
        ends[:-1], draws, method="scan_unrolled" if len(ends) > 4 else "compare_all"
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _evolve(key: Array, tree: Tree, model: Model, sites: int, states: int, back_end: str) -> Array:
    tree, model = jax.lax.stop_gradient((tree, model))
    process = process_of(model, states, substitution_of(model).ordered)
    cumulative = transition_matrices(process, node_lengths(tree)).cumsum(axis=-1)[..., :-1]
    keys, category = jax.random.split(unrolled(key), 4), jnp.zeros(sites, int)
    if process.weights is not None:
        category = _drawn(keys[0], process.weights, sites)
    elif len(process.rates) > 1:
        category = jax.random.randint(keys[0], (sites,), 0, len(process.rates))
    if process.is_mixture:
        ends = process.by_category(process.frequencies.cumsum(axis=1))[category]
        draws = ends[:, -1] * (1 - jax.random.uniform(keys[1], (sites,)))
        root = (ends[:, :-1] < draws[:, None]).sum(axis=1).astype(jnp.uint8)
    else:
        root = _drawn(keys[1], process.frequencies[0], sites).astype(jnp.uint8)
    by_branch = jax.vmap(jax.random.fold_in, (None, 0))(keys[3], jnp.arange(len(cumulative)))
    arguments = (tree.children, cumulative, category, root, by_branch)
    tips = kernels.run(lambda k, *own: k.evolve(*own), *arguments)
    if model.invariable is None:
        return tips
    return jnp.where(jax.random.uniform(keys[2], (1, sites)) < model.invariable, root[None], tips)


def _is_kept(codes: AnyArray, model: Model, states: int) -> AnyArray:
    return is_observable(codes, states, substitution_of(model).ordered, model.informative_only)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _states(key: Array, tree: Tree, model: Model, sites: int, states: int, back_end: str) -> Array:
    def drawn(attempt: Array | int) -> Array:
        return _evolve(jax.random.fold_in(key, attempt), tree, model, sites, states, back_end)

    def add_variable(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, found, codes = carry
        more = drawn(attempt)
        varies = _is_kept(more, model, states)
        places = jnp.where(varies, found + jnp.cumsum(varies) - 1, sites)
        return attempt + 1, found + varies.sum(), codes.at[:, places].set(more, mode="drop")

    valid = is_valid(tree, stack(model))
    if not model.variable_only:
        return jnp.where(valid, drawn(0).astype(jnp.int32), -1)
    start = vary_like((0, 0, jnp.zeros((len(tree.taxa), sites), jnp.uint8)), key, tree, model)
    _, found, codes = jax.lax.while_loop(
        lambda carry: valid & (carry[0] < _MOST_ROUNDS) & (carry[1] < sites), add_variable, start
    )
    return jnp.where(found >= sites, codes.astype(jnp.int32), -1)


def _checked(name: str, tree: Tree, model: AnyModel, sites: int, states: int | None) -> int:
    """Return the number of states."""
    if not isinstance(tree, Tree) or tree.shape or not isinstance(model, Model):
        raise InputError(f"{name} takes one tree, such as trees[0], and an unpartitioned model")
    if not isinstance(sites, int | np.integer) or sites < 1:
        raise InputError(f"the number of sites must be at least 1, and not traced; it is {sites}")
    check_lengths(tree)
    check_model(model)
    return states_under(model, states)


def simulate_states(
    key: Array, tree: Tree, model: AnyModel, sites: int, *, states: int | None = None
) -> Int[Array, "taxa sites"]:
    """Return what `simulate` does as an array, under `jit` and `vmap`. `prepare_states` takes it.

    States count from 0, in the order ACGT or ARNDCQEGHILKMFPSTWYV, or that of the sense codons.
    All are -1 if a traced length or parameter is out of range, or if +ASC finds too few that vary.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> keys = jax.random.split(jax.random.key(1), 50)
    >>> jax.vmap(lambda key: jp.simulate_states(key, tree, jp.model("K80{4}"), 100))(keys).shape
    (50, 6, 100)
    """
    count = _checked("simulate_states", tree, model, sites, states)
    return _states(key, tree, model, sites, count, native_code.requested())


def simulate(
    key: Array, tree: Tree, model: AnyModel, sites: int, *, states: int | None = None
) -> Matrix:
    """Evolve `sites` characters down one tree. Under +ASC all are variable, and under +ASC_INF
    all are informative.

    `states` is for MK and ORDERED, and defaults to 2. Frequencies that the model leaves open are
    equal. A custom model gives standard characters, and a codon model `sites` codons.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> jp.simulate(jax.random.key(1), tree, jp.model("K80{4}"), 100).codes.shape
    (6, 100)
    """
    count = _checked("simulate", tree, model, sites, states)
    assert isinstance(model, Model)
    kind, coding = substitution_of(model).datatype or STANDARD, substitution_of(model).coding
    batches, found = [], 0
    for attempt in range(_MOST_ROUNDS):
        own = jax.random.fold_in(key, attempt)
        codes = np.asarray(_evolve(own, tree, model, sites, count, native_code.requested()))
        batches.append(codes[:, _is_kept(codes, model, count)] if model.variable_only else codes)
        if (found := found + batches[-1].shape[1]) >= sites:
            codes = np.concatenate(batches, axis=1)[:, :sites]
            if coding:
                codes, count = bases_of(coding.code)[codes].reshape(len(codes), -1), 4
            masks = [1 << s for s in range(count)]
            return plain_matrix(tree.taxa, codes, masks, KINDS.index(kind), source="the simulation")
    raise InputError("the tree is too short to give variable characters, which +ASC asks for")
