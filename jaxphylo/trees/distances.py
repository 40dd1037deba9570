"""Distances between sets of unrooted trees."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.splits import fold_up, split_keys
from jaxphylo.trees.tree import Tree, flatten, has_polytomy, on_host


def _batches(one: Tree, other: Tree | None) -> tuple[Tree, Tree, tuple[int, ...]]:
    other = one if other is None else other
    if one.taxa != other.taxa:
        raise InputError("the two sets of trees must be read with the same taxa, in the same order")
    return flatten(on_host(one)), flatten(on_host(other)), one.shape + other.shape


def robinson_foulds(trees: Tree, others: Tree | None = None) -> np.ndarray:
    """Return the splits in just one of each pair: [*trees, *others], by default itself.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> jp.robinson_foulds(trees).tolist()
    [[0, 2], [2, 0]]
    """
    one, other, shape = _batches(trees, others)
    keys = np.concatenate([split_keys(one), split_keys(other)])[:, len(one.taxa) :]
    rows, branches = np.nonzero(keys)
    unique, columns = np.unique(keys[rows, branches], return_inverse=True)
    has = sparse.csr_array((np.ones(len(rows), int), (rows, columns)), (len(keys), len(unique)))
    sizes, shared = has.sum(axis=1), (has[: len(one)] @ has[len(one) :].T).toarray()
    return (sizes[: len(one), None] + sizes[len(one) :] - 2 * shared).reshape(shape)


def _clades(trees: Tree) -> np.ndarray:
    """Return the taxa of the left and right child of every fork: [trees, 2, forks, taxa]."""
    children = np.asarray(trees.children)
    below = fold_up(children, np.eye(len(trees.taxa), dtype=bool), np.logical_or)
    return below[np.arange(len(trees))[:, None, None], children[:, :-1].swapaxes(1, 2)]


def _shared_quartets(one: Array, other: Array) -> Array:
    """A quartet ab|cd shows at two forks, such as that with a, b and {c, d} on its three sides.

    So it is enough to know how the three sides of each pair of forks overlap (Bryant et al. 2000).
    """
    taxa = one.shape[-1]
    common = jnp.einsum(
        "iut,jvt->ijuv", one.astype("float32"), other.astype("float32"), precision="highest"
    )
    rows, columns = one.sum(axis=-1)[:, :, None], other.sum(axis=-1)[:, None, :]
    m = [[*(row := common[i].astype(float)), rows[i] - row[0] - row[1]] for i in range(2)]
    m.append([columns[j] - m[0][j] - m[1][j] for j in range(2)])
    m[2].append(taxa - rows[0] - rows[1] - m[2][0] - m[2][1])
    terms = (
        m[i][j]
        * (m[i][j] - 1)
        * (m[i - 1][j - 1] * m[i - 2][j - 2] + m[i - 1][j - 2] * m[i - 2][j - 1])
        for i in range(3)
        for j in range(3)
    )
    return jnp.sum(sum(terms)) / 4


@jax.jit
def _all_shared(one: Array, others: Array) -> Array:
    return jax.lax.map(lambda a: jax.lax.map(lambda b: _shared_quartets(a, b), others), one)


def quartet_distances(trees: Tree, others: Tree | None = None) -> np.ndarray:
    """Return the number of quartets that each pair of resolved trees resolves differently.

    >>> trees = jp.parse_trees("((a,b),c,(d,e)); ((a,c),b,(d,e));")
    >>> jp.quartet_distances(trees).tolist()
    [[0, 2], [2, 0]]
    """
    one, other, shape = _batches(trees, others)
    if has_polytomy(one).any() or has_polytomy(other).any():
        raise InputError("quartet distances need fully resolved trees")
    with jax.enable_x64():  # the counts pass float32's whole numbers at about 140 taxa
        shared = np.asarray(_all_shared(_clades(one), _clades(other)))
    return (math.comb(len(one.taxa), 4) - shared.astype(np.int64)).reshape(shape)
