"""Pruning alone, for a process of the user's own."""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxphylo import kernels
from jaxphylo.characters.matrix import unique_columns
from jaxphylo.kernels.inputs import ALPHABET_MULTIPLE, MOST_STATES, Dense, Sites
from jaxphylo.likelihood import gradient
from jaxphylo.likelihood.validity import nan_unless
from jaxphylo.runtime import native_code
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.tree import Tree, is_concrete

_MOST_CODES = 256


class _Coded(NamedTuple):
    """Tips of zeros and ones, as the distinct patterns of `Sites`."""

    codes: AnyArray
    alphabet: AnyArray
    spans: AnyArray
    used: AnyArray
    places: AnyArray  # each site's pattern


def _coded(tips: np.ndarray, padded: Callable[[int], int]) -> _Coded | None:
    taxa, _, states = tips.shape
    flags = tips == 1
    if states > MOST_STATES or not (flags | (tips == 0)).all():
        return None
    words = (flags << np.arange(states, dtype=np.uint64)).sum(axis=2, dtype=np.uint64)
    masks, cells, counts = np.unique(words, return_inverse=True, return_counts=True)
    if len(masks) > _MOST_CODES:
        return None
    order = np.argsort(-counts)  # as in `patterns/sites.py`, the commonest first
    codes = np.argsort(order).astype(np.uint8)[cells.reshape(taxa, -1)]
    first, places = unique_columns(codes)
    codes = np.pad(codes[:, first], ((0, 0), (0, padded(len(first)) - len(first))), "edge")
    alphabet = masks[order] >> np.arange(states, dtype=np.uint64)[:, None] & 1
    alphabet = np.pad(alphabet.astype(float), ((0, 0), (0, -len(masks) % ALPHABET_MULTIPLE)))
    with jax.ensure_compile_time_eval():
        spans = codes.max(axis=1).astype(np.int32) + 1
        return jax.device_put(
            _Coded(codes, alphabet, spans, np.array(len(first), np.int32), places)
        )


_known: dict[tuple, _Coded | None] = {}


def _coded_once(tips: ArrayLike) -> _Coded | None:
    """JAX's arrays cannot change, so what is found of one is kept for as long as it lives."""
    padded = kernels.default().padded_sites
    if not isinstance(tips, jax.Array):
        return _coded(np.asarray(tips), padded)
    if (key := (id(tips), kernels.name(), jnp.result_type(float))) not in _known:
        _known[key] = _coded(np.asarray(tips), padded)
        weakref.finalize(tips, _known.pop, key)
    return _known[key]


@functools.partial(jax.jit, static_argnames="back_end")
def _prune(
    children: Array, tips: Array | _Coded, matrices: Array, root: Array, back_end: str
) -> Array:
    matrices, root = jnp.asarray(matrices, float), jnp.asarray(root, float)
    matrices, root = matrices.reshape(len(matrices), -1, *matrices.shape[-2:]), jnp.atleast_2d(root)
    if not isinstance(tips, _Coded):
        arrays = Dense(jnp.asarray(tips, float), matrices, root)
        return gradient.site_logs(gradient.ByArrays(children, arrays))
    weights = jnp.zeros(tips.codes.shape[1])
    codes, alphabet, spans, used, places = map(jnp.asarray, tips)
    sites = Sites(codes, alphabet, spans, weights, jnp.zeros(0), root, used, equal_input=False)
    logs = gradient.site_logs(gradient.ByMatrices(sites, children, matrices))[places]
    return nan_unless((matrices >= 0).all() & (root >= 0).all(), logs)


def _check(name: str, array: ArrayLike, axes: str, *shapes: tuple[int, ...]) -> None:
    if np.shape(array) not in shapes:
        raise InputError(
            f"`{name}` must be {axes}, of shape {' or '.join(map(str, shapes))}, not "
            f"{np.shape(array)}; for a batch, use jax.vmap"
        )


def prune(
    tree: Tree, tips: ArrayLike, matrices: ArrayLike, root: ArrayLike
) -> Float[Array, "sites"]:
    """Return each site's log-likelihood under any Markov process, by Felsenstein's (1981) pruning.

    `tips` [taxa, sites, states] is the probability of what was observed, given each state.
    `matrices` [2 taxa - 2, from, to] holds the transition probabilities along the branch above each
    node, in the order of `tree.node_lengths`. `root` [states] is the distribution at the root.
    `matrices` and `root` may have an axis of sites before their states. Only the tree's topology
    and its root are used, so the process need not be reversible, or the same on all branches.

    Every derivative works, by all three arrays. A negative value gives NaN.

    >>> tree = jp.parse_trees("((a:0.1,b:0.2):0.3,c:0.4);")[0]
    >>> rates = jax.numpy.array([[-1.0, 1.0], [0.0, 0.0]])  # a trait is lost for good
    >>> matrices = jax.scipy.linalg.expm(tree.node_lengths[:, None, None] * rates)
    >>> tips = jax.nn.one_hot(jax.numpy.array([[0], [0], [0]]), 2)
    >>> round(float(jp.prune(tree, tips, matrices, jax.numpy.array([1.0, 0.0]))[0]), 3)
    -1.0
    """
    if not isinstance(tree, Tree) or tree.shape:
        raise InputError("`tree` must be one Tree, such as trees[0]; for a batch, use jax.vmap")
    tips, matrices, root = (
        x if hasattr(x, "shape") else np.asarray(x) for x in (tips, matrices, root)
    )
    taxa, shape = len(tree.taxa), np.shape(tips)
    if len(shape) != 3 or shape[0] != taxa or not all(shape):
        raise InputError(
            f"`tips` must be [taxa, sites, states], of shape ({taxa}, sites, states), not {shape}"
        )
    (_, sites, states), branches = shape, 2 * taxa - 2
    square = (states, states)
    _check(
        "matrices",
        matrices,
        "[branches, from, to]",
        (branches, *square),
        (branches, sites, *square),
    )
    _check("root", root, "[states]", (states,), (sites, states))
    is_shared = np.ndim(matrices) == 3 and np.ndim(root) == 1
    coded = _coded_once(tips) if is_shared and is_concrete(tips) else None
    return _prune(tree.children, coded or tips, matrices, root, native_code.requested())
