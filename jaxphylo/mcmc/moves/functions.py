"""Moves as pure functions `(key, tree) -> (tree, log Hastings ratio)` on one resolved tree.

Moves that can change the topology return an unrooted tree with its nodes numbered anew.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxphylo import kernels
from jaxphylo.characters.matrix import Data, in_taxon_order
from jaxphylo.mcmc.moves import quartet, regraft
from jaxphylo.mcmc.moves.base import random_inner_half_edge
from jaxphylo.mcmc.moves.own import TreeFunction, first_tuning
from jaxphylo.patterns.screen import plain_screen, screen_columns
from jaxphylo.patterns.treatment import treat
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges, half_edges_of
from jaxphylo.trees.tree import Tree


def _edges(tree: Tree) -> HalfEdges:
    if tree.shape or len(tree.taxa) < 4:
        raise InputError("this move takes one tree of at least four taxa; use vmap for a batch")
    return half_edges_of(tree)


def _tree(edges: HalfEdges, like: Tree) -> Tree:
    return kernels.run(functools.partial(kernels.tree_of_half_edges, taxa=like.taxa), edges)


def _on_quartet(
    key: Array, tree: Tree, propose: Callable[[Array, Array], quartet.Proposal]
) -> tuple[Tree, Array]:
    edges, u = _edges(tree), jax.random.uniform(key, (6,), tree.lengths.dtype)
    cursor = quartet.random_inner_branch(edges.mate, u[0])
    half_edges = quartet.half_edges_around(edges.mate, cursor, u[1] < 0.5, u[2] < 0.5)
    proposal = propose(edges.lengths[half_edges], u[3:])
    moved = quartet.apply(edges, *quartet.edits(half_edges, edges.mate[half_edges], proposal, True))
    return _tree(moved, tree), proposal.log_hastings


def local(key: Array, tree: Tree, tuning: float = 0.2) -> tuple[Tree, Array]:
    """LOCAL on a random inner branch, with Hastings ratio r³ (Holder et al. 2005).

    It multiplies a path of three branches by r = exp(tuning (u - 1/2)), and slides one of the
    path's two inner nodes to a uniform place on it, which may change the topology.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, log_hastings = jp.moves.local(jax.random.key(1), tree)
    >>> moved.lengths.shape, log_hastings.shape
    ((9,), ())
    """
    return _on_quartet(key, tree, lambda t, u: quartet.local(t, u[0] < 0.5, u[1], u[2], tuning))


def nni(key: Array, tree: Tree) -> tuple[Tree, Array]:
    """Swap two subtrees across a random inner branch. All lengths stay.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, _ = jp.moves.nni(jax.random.key(1), tree)
    >>> int(jp.robinson_foulds(moved, tree))
    2
    """
    return _on_quartet(
        key, tree, lambda t, _: quartet.Proposal(t, jnp.array(True), jnp.zeros((), t.dtype))
    )


def branch_length(key: Array, tree: Tree, tuning: float = 1.0) -> tuple[Tree, Array]:
    """Multiply one random branch by exp(tuning (u - 1/2)).

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, log_hastings = jp.moves.branch_length(jax.random.key(1), tree)
    >>> int((moved.lengths != tree.lengths).sum())
    1
    """
    which, size = jax.random.split(key)
    log_factor = tuning * (jax.random.uniform(size, (), tree.lengths.dtype) - 0.5)
    chosen = jax.random.randint(which, (), 0, len(tree.lengths))
    return tree.with_lengths(tree.lengths.at[chosen].multiply(jnp.exp(log_factor))), log_factor


def tree_length(key: Array, tree: Tree, tuning: float = 0.2) -> tuple[Tree, Array]:
    """Multiply every branch by exp(tuning (u - 1/2)).

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, log_hastings = jp.moves.tree_length(jax.random.key(1), tree)
    >>> int((moved.lengths != tree.lengths).sum())
    9
    """
    log_factor = tuning * (jax.random.uniform(key, (), tree.lengths.dtype) - 0.5)
    return tree.with_lengths(tree.lengths * jnp.exp(log_factor)), len(tree.lengths) * log_factor


def _walk(key: Array, tree: Tree, both_ends: bool) -> tuple[Tree, Array]:
    edges, u = _edges(tree), jax.random.uniform(key, (5,), tree.lengths.dtype)
    cut = random_inner_half_edge(len(tree.taxa), u[0])
    edges, log_hastings, _ = regraft.walk_ends(edges, cut, u[1:], both_ends)
    return _tree(edges, tree), log_hastings


def spr(key: Array, tree: Tree) -> tuple[Tree, Array]:
    """Prune a random subtree, and regraft it at the end of a short random walk.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, log_hastings = jp.moves.spr(jax.random.key(1), tree)
    >>> moved.taxa == tree.taxa
    True
    """
    return _walk(key, tree, False)


def tbr(key: Array, tree: Tree) -> tuple[Tree, Array]:
    """Cut a random branch, and move each of its ends by a short random walk.

    >>> tree = jp.random_trees(jax.random.key(0), list("abcdef"), 1)[0]
    >>> moved, log_hastings = jp.moves.tbr(jax.random.key(1), tree)
    >>> moved.taxa == tree.taxa
    True
    """
    return _walk(key, tree, True)


def parsimony_spr(data: Data, sharpness: float = 0.7) -> TreeFunction:
    """Return a move that regrafts a random subtree anywhere, with odds exp(-sharpness * steps).

    >>> data = jp.read_matrix("dna.fasta")
    >>> tree = jp.read_trees("trees.nwk", data.taxa)[0]
    >>> moved, log_hastings = jax.jit(jp.moves.parsimony_spr(data))(jax.random.key(1), tree)
    >>> moved.lengths.shape
    (17,)
    """

    def move(key: Array, tree: Tree) -> tuple[Tree, Array]:
        screen = plain_screen(screen_columns(treat(in_taxon_order(data, tree.taxa), "missing")))
        edges, u = _edges(tree), jax.random.uniform(key, (2,), tree.lengths.dtype)
        cut = random_inner_half_edge(len(tree.taxa), u[0])
        costs, sides = kernels.run(lambda k, *a: k.insertion_costs(*a), screen, edges.mate, cut)
        edges, log_hastings, *_ = regraft.guided(edges, cut, costs, sides, u[1], sharpness)
        return _tree(edges, tree), log_hastings

    return move


def _continuous(values: PyTree) -> list[Array]:
    leaves = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Tree))
    arrays = [jnp.asarray(leaf.lengths if isinstance(leaf, Tree) else leaf) for leaf in leaves]
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]


def _with_continuous(values: PyTree, arrays: list[Array]) -> PyTree:
    fresh = iter(arrays)

    def replace(leaf: ArrayLike) -> ArrayLike:
        if not _continuous(leaf):
            return leaf
        return leaf.with_lengths(next(fresh)) if isinstance(leaf, Tree) else next(fresh)

    return jax.tree.map(replace, values, is_leaf=lambda node: isinstance(node, Tree))


def green(
    transform: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    draw: Callable[..., PyTree],
    log_density: Callable[..., Array | float],
) -> Callable[..., tuple[PyTree, Array]]:
    """Return a move by Green's (2003) construction, with its Jacobian from autodiff.

    `u = draw(key)` has density `exp(log_density(u))`. `transform(x, u)` returns the proposal x' and
    the u' that would take it back, so applying it twice must give x and u again. The log Hastings
    ratio is then log g(u') - log g(u) + log |det d(x', u') / d(x, u)|.

    x and u are any pytrees, trees included. Their floating-point leaves (of a tree, its lengths)
    enter the Jacobian; integers and booleans are discrete choices. The cost is cubic in their
    number.

    If `draw` and `log_density` both have an argument called `tuning`, so has the move.

    >>> scale = jp.moves.green(
    ...     lambda x, u: (x * jax.numpy.exp(u), -u), jax.random.normal, jax.scipy.stats.norm.logpdf)
    >>> x, log_hastings = scale(jax.random.key(1), jax.numpy.array(1.0))
    >>> bool(jax.numpy.isclose(log_hastings, jax.numpy.log(x)))
    True
    """

    def move(key: Array, x: PyTree, **step_size: ArrayLike) -> tuple[PyTree, Array]:
        u = draw(key, **step_size)
        flat, unravel = ravel_pytree(_continuous((x, u)))

        def mapped(flat: Array) -> tuple[Array, PyTree]:
            result = transform(*_with_continuous((x, u), unravel(flat)))
            return ravel_pytree(_continuous(result))[0], result

        jacobian, (proposal, back) = jax.jacfwd(mapped, has_aux=True)(flat)
        if jacobian.shape[0] != jacobian.shape[1]:
            raise InputError(
                f"the transform maps {jacobian.shape[1]} continuous values to {jacobian.shape[0]}; "
                "(x, u) and (x', u') must have the same number"
            )
        log_ratio = log_density(back, **step_size) - log_density(u, **step_size)
        return proposal, log_ratio + jnp.linalg.slogdet(jacobian)[1]

    if (first := first_tuning(draw)) is None or first_tuning(log_density) is None:
        return move
    return lambda key, x, tuning=first: move(key, x, tuning=tuning)
