"""The ratio transform (Ji et al. 2023), which frees a time tree's ages from each other.

An inner node's ratio says how far it lies from the oldest tip below it to its parent:
age = tip's age + ratio * (parent's age - tip's age). Any ratios in (0, 1) give a possible tree.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.time_tree import TimeTree
from jaxphylo.trees.tree import is_concrete


class _Order(NamedTuple):
    """The inner nodes from the root down. A node's rank is its place in that order."""

    nodes: Int[Array, "inner"]
    above: Int[Array, "inner"]  # the parent's rank; the root is its own
    oldest_tips: Int[Array, "inner"]
    ratios: Int[Array, "inner_but_root"]  # each later rank's place among the ratios


@jax.jit
def _ordered(tree: TimeTree) -> _Order:
    tips, root, ages = tree.tips, tree.root, jax.lax.stop_gradient(tree.ages)
    pairs = tree.children.astype(jnp.int32)

    def visit(carry: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], None]:
        queue, end = carry
        pair = pairs[queue[rank] - tips]
        inner_first = jnp.stack([pair.max(), pair.min()])
        queue = jax.lax.dynamic_update_slice(queue, inner_first, (end,))
        return (queue, end + (pair >= tips).sum(dtype=jnp.int32)), None

    ranks = jnp.arange(tips - 1, dtype=jnp.int32)
    nodes = jax.lax.scan(visit, vary_like((jnp.full(tips + 1, root), jnp.int32(1)), pairs), ranks)[
        0
    ][0][: tips - 1]

    def inherit(oldest: Array, node: Array) -> tuple[Array, None]:
        one, other = oldest[pairs[node - tips]]
        return oldest.at[node].set(jnp.where(ages[one] >= ages[other], one, other)), None

    every = vary_like(jnp.arange(len(ages), dtype=jnp.int32), tree)
    oldest = jax.lax.scan(inherit, every, nodes, reverse=True)[0]
    above = every.at[nodes].set(ranks)[tree.parents[nodes]]
    return _Order(nodes, above, oldest[nodes], nodes[1:] - tips - (nodes[1:] > root))


def _order_of(tree: TimeTree) -> _Order:
    """A tree that is not traced is ordered once, and not in each call of a compiled function."""
    if not isinstance(tree, TimeTree) or tree.ages.shape != (2 * tree.tips - 1,):
        raise InputError("`tree` must be one TimeTree; for a batch, use jax.vmap")
    with jax.ensure_compile_time_eval() if is_concrete(tree) else contextlib.nullcontext():
        return _ordered(tree)


def _passed_down(above: Array, factors: Array, terms: Array) -> Array:
    """Solve x = terms + factors * x[above] in one pass. Each derivative takes one pass too."""

    def downwards(_: object, terms: Array) -> Array:
        def step(rank: Array, x: Array) -> Array:
            return x.at[rank].add(factors[rank] * x[above[rank]])

        return jax.lax.fori_loop(1, len(terms), step, terms)

    def upwards(_: object, terms: Array) -> Array:
        def step(done: Array, x: Array) -> Array:
            rank = len(terms) - done
            return x.at[above[rank]].add(factors[rank] * x[rank])

        return jax.lax.fori_loop(1, len(terms), step, terms)

    terms = vary_like(terms, above, factors)
    return jax.lax.custom_linear_solve(lambda x: x - factors * x[above], terms, downwards, upwards)


def to_ratios(tree: TimeTree) -> tuple[Float[Array, "tips-2"], Float[Array, ""]]:
    """Return the ratios of the inner nodes but the root, in the nodes' order, and the root's age.

    A branch of no duration gives a ratio of 0 or 1, whose logit is infinite: clip them first.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:2,b:1):3,c:5);")[0])
    >>> [x.tolist() for x in jp.dating.to_ratios(tree)]
    [[0.25], 5.0]
    """
    order, ages = _order_of(tree), jnp.asarray(tree.ages)
    own, floors = ages[order.nodes], ages[order.oldest_tips]
    room = (own[order.above] - floors)[1:]
    # Where a parent is as old as the tip, any ratio gives the same age.
    ratios = jnp.where(room == 0, 0.5, (own - floors)[1:] / jnp.where(room == 0, 1, room))
    return jnp.zeros_like(ratios).at[order.ratios].set(ratios), own[0]


def from_ratios(
    tree: TimeTree, ratios: Float[ArrayLike, "tips-2"], root_age: ArrayLike
) -> tuple[TimeTree, Float[Array, ""]]:
    """Return the tree with the inner ages that these give, and log |d ages / d (ratios, root_age)|.

    The topology and the tips' ages are kept. It takes linear time, as do its derivatives.
    The log-Jacobian is NaN if a ratio is outside 0 to 1, or the root is younger than a tip.

    >>> tree = jp.dating.TimeTree.of(jp.parse_trees("((a:2,b:1):3,c:5);")[0])
    >>> moved, log_jacobian = jp.dating.from_ratios(tree, [0.5], 9.0)
    >>> moved.ages.tolist(), round(float(log_jacobian), 3)  # the log of 8
    ([0.0, 1.0, 0.0, 5.0, 9.0], 2.079)
    """
    order, ages = _order_of(tree), jnp.asarray(tree.ages, float)
    ratios, root_age = jnp.asarray(ratios, float), jnp.asarray(root_age, float)
    for name, value, shape in (("ratios", ratios, (tree.tips - 2,)), ("root_age", root_age, ())):
        if value.shape != shape:
            raise InputError(f"`{name}` must be of shape {shape}, not {value.shape}")
    floors, factors = ages[order.oldest_tips], jnp.append(0, ratios[order.ratios])
    # Heights above the oldest tip keep their digits, where ages would lose them.
    drops = floors[order.above] - floors
    heights = _passed_down(order.above, factors, (factors * drops).at[0].set(root_age - floors[0]))
    log_jacobian = jnp.log((heights[order.above] + drops)[1:]).sum()
    is_valid = ((ratios >= 0) & (ratios <= 1)).all() & (heights[0] >= 0)
    inner = _not_above_parents(order.above, (floors + heights).at[0].set(root_age))
    return tree.with_ages(ages.at[order.nodes].set(inner)), log_jacobian * jnp.where(
        is_valid, 1, jnp.nan
    )


def _not_above_parents(above: Array, ages: Array) -> Array:
    """Undo rounding that made a node older than its parent. Derivatives are left as they are."""
    fixed = jax.lax.stop_gradient(ages)
    capped = jax.lax.fori_loop(1, len(ages), lambda rank, x: x.at[rank].min(x[above[rank]]), fixed)
    return capped + (ages - fixed)
