"""Fitch costs of every way to rejoin a tree that is cut at one branch, and tree traversal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo.kernels.inputs import Screen
from jaxphylo.kernels.portable.parsimony import any_state, fitch, pass_down
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import at, next_half_edge, put, taxa_of


def postorder(mate: Array, root: Array) -> tuple[Int[Array, "joins 2"], Int[Array, "nodes"]]:
    """Root the tree on the branch at half-edge `root`, whose mate must belong to an inner node.

    Return its joins, and the half-edge by which each node but the root faces its parent.
    """
    taxa = taxa_of(mate)

    def below(half_edge: Array) -> Array:
        first = next_half_edge(half_edge, taxa)
        return jnp.stack([at(mate, first), at(mate, next_half_edge(first, taxa))], axis=-1)

    def push(stack: Array, depth: Array, pair: Array) -> tuple[Array, Array]:
        inner = (pair >= taxa).astype(jnp.int32)
        places = jnp.where(pair >= taxa, jnp.stack([depth, depth + inner[0]]), taxa)
        return put(stack, places, pair), depth + inner[0] + inner[1]

    def visit(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        stack, depth = state
        half_edge = at(stack, depth - 1)
        return push(stack, depth - 1, below(half_edge)), half_edge

    ends = jnp.stack([root, at(mate, root)]).astype(jnp.int32)
    start = push(jnp.zeros(taxa, jnp.int32), jnp.int32(0), ends)
    _, order = jax.lax.scan(visit, vary_like(start, mate), length=taxa - 2, reverse=True)
    half_edges = jnp.concatenate([jnp.arange(taxa, dtype=jnp.int32), order])
    number = put(jnp.zeros_like(mate), half_edges, jnp.arange(2 * taxa - 2, dtype=jnp.int32))
    return at(number, jnp.concatenate([below(order), ends[None]])), half_edges


def _tips_by_chunk(screen: Screen) -> tuple[Array, Array]:
    """Return [taxa, chunks, states, words] padded with empty planes, and each plane's row."""
    counts, states = jnp.asarray(screen.states)[:, None], np.arange(screen.most_states)[None]
    firsts = jnp.cumsum(counts, axis=0) - counts
    rows = jnp.where(states < counts, firsts + states, screen.tips.shape[1])
    return jnp.pad(screen.tips, ((0, 0), (0, 1), (0, 0)))[:, rows], rows


def subtree_sets(screen: Screen, children: Array) -> Array:
    """Return the Fitch sets of the subtree below every node, laid out as the screen's tips."""
    tips, rows = _tips_by_chunk(screen)
    sets = pass_down(children, tips, lambda _, left, right: fitch(left, right))
    planes = jnp.argsort(rows.ravel())[: screen.tips.shape[1]]
    return sets.reshape(len(sets), -1, sets.shape[-1])[:, planes]


def _branch_sets(screen: Screen, mate: Array, cut: Array) -> tuple[Array, Array]:
    """Return the state sets of the branch at each half-edge, and a label for each half-edge.

    Labels 1 and 2 mark half-edges that lead away from the cut through the cut node's first and
    second other half-edge; 3 and 4 the same for the node across the cut. The cut's own two
    half-edges stand for the branches that close where their nodes were. All half-edges update at
    once until nothing changes.
    """
    taxa = taxa_of(mate)
    tips, _ = _tips_by_chunk(screen)
    half_edges = jnp.arange(len(mate), dtype=jnp.int32)
    first = next_half_edge(half_edges, taxa)
    second = next_half_edge(first, taxa)
    ends = jnp.stack([cut, mate[cut]])
    at_cut = (half_edges == ends[0]) | (half_edges == ends[1])
    seeds = jnp.concatenate([first[ends], second[ends]])
    seeded = jnp.where(seeds < taxa, len(mate), seeds)

    def spread(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sets, labels, _ = state
        # Nothing crosses the cut, and an empty set leaves Fitch's constraint with the other.
        arriving = jnp.where(at_cut[:, None, None, None], 0, sets[mate])
        new_sets = jnp.concatenate([tips, fitch(arriving[first], arriving[second])[taxa:]])
        reached = jnp.maximum(labels[mate[first]], labels[mate[second]])
        new_labels = jnp.maximum(labels, jnp.where(half_edges < taxa, 0, reached))
        return new_sets, new_labels, (new_sets != sets).any() | (new_labels != labels).any()

    labels = put(jnp.zeros_like(mate), seeded, jnp.array([1, 3, 2, 4], mate.dtype))
    start = (jnp.zeros((len(mate), *tips.shape[1:]), tips.dtype), labels, jnp.array(True))
    sets, labels, _ = jax.lax.while_loop(
        lambda s: s[2], spread, vary_like(start, mate, cut, screen)
    )
    branches = jnp.where(at_cut[:, None, None, None], sets, fitch(sets, sets[mate]))
    return branches, put(labels, seeded, jnp.zeros(4, mate.dtype))


def _cost(screen: Screen, one: Array, other: Array) -> Array:
    apart = ~any_state(one & other)[..., None, :]
    levels = jnp.broadcast_to(screen.levels, (*apart.shape[:-3], *screen.levels.shape))
    counts = jax.lax.population_count(apart & levels).sum(axis=(-3, -1)).astype(jnp.float32)
    return (counts * jnp.broadcast_to(screen.values.astype(jnp.float32), counts.shape)).sum(axis=-1)


def insertion_costs(
    screen: Screen, mate: Array, cut: Array
) -> tuple[Float[Array, "half_edges"], Int[Array, "half_edges"]]:
    """Return the cost of regrafting the subtree beyond `cut` at each half-edge, and the half-edge's
    side.

    A branch is named by its half-edge nearer to the cut, and the present place by `cut` itself;
    other half-edges cost infinity. The side is 1 or 2: which of the cut node's other half-edges
    leads there.
    """
    branches, labels = _branch_sets(screen, mate, cut)
    sides = jnp.where(labels <= 2, labels, 0)
    costs = _cost(screen, branches, branches[mate[cut]][None])
    return jnp.where((sides > 0) | (jnp.arange(len(mate)) == cut), costs, jnp.inf), sides


def best_reconnections(
    screen: Screen, mate: Array, cut: Array, handicap: Array, limit: Array, count: int, tbr: bool
) -> tuple[Float[Array, "count"], Int[Array, "count 2"]]:
    """Rank the other ways to rejoin the two parts, by change in cost plus both half-edges'
    handicaps.

    For the best `count` that rank below `limit`, return the change and the branch in each part, as
    `insertion_costs` names them. Where there are too few, the change is infinite and the branches
    are the present ones. Without `tbr`, one part keeps its present attachment.
    """
    branches, labels = _branch_sets(screen, mate, cut)
    ends, size = jnp.stack([cut, mate[cut]]).astype(jnp.int32), 2 * taxa_of(mate) - 4

    def listed(end: Array, part: Array) -> Array:
        # A traced fill_value fails to lower under nested vmap in JAX 0.12.
        half_edges = jnp.nonzero(part, size=size - 1, fill_value=-1)[0].astype(jnp.int32)
        return jnp.append(end, jnp.where(half_edges < 0, end, half_edges))

    near, far = listed(ends[0], (labels == 1) | (labels == 2)), listed(ends[1], labels > 2)
    costs = _cost(screen, branches[near][:, None], branches[far][None])
    changes = costs - costs[0, 0]
    first = jnp.arange(size) == 0
    moved_near, moved_far = (near != ends[0])[:, None], (far != ends[1])[None]
    allowed = (
        (moved_near & first[None]) | (first[:, None] & moved_far) | (tbr & moved_near & moved_far)
    )
    ranks = changes + handicap[near][:, None] + handicap[far][None]
    ranks = jnp.where(allowed & (ranks < limit), ranks, jnp.inf).ravel()
    best, index = jax.lax.top_k(-jnp.pad(ranks, (0, count), constant_values=jnp.inf), count)
    found = best > -jnp.inf
    index = jnp.where(found, index, 0)
    targets = jnp.stack([near[index // size], far[index % size]], axis=1)
    return jnp.where(found, changes.ravel()[index], jnp.inf), targets


def fused_climb() -> None:
    """The search's own loop is the portable one."""
