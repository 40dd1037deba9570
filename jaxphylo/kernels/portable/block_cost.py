"""The least cost of a block of dependent characters, without listing its combinations of states.

Once the controllers' states are settled throughout a subtree, the leaves are independent. The
subtree's cost is then a *term*: a constant, and for each leaf a table by its state at the top. The
true cost is the least of all such terms. Nearly all are outdone by another whatever the states, so
few need keeping.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxphylo.kernels.inputs import CostBlock
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.half_edges import at, set_row

MOST_TERMS = 12  # for each setting
Terms = tuple[Float[Array, "*settings terms"], Float[Array, "*settings terms states leaves"]]


def _undominated(costs: Array, tables: Array) -> tuple[Terms, Array]:
    """Return the terms that no other outdoes, and whether there were too many."""
    rounding = 1e-5 if costs.dtype == jnp.float32 else 1e-12
    # Whatever outdoes a term is no dearer on average, so it is taken first.
    means = costs + tables.mean(axis=1).sum(axis=1)

    def take(open_: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmin(jnp.where(open_, means, jnp.inf))
        cost, table = jnp.where(at(open_, best), at(costs, best), jnp.inf), at(tables, best)
        excess = (table[None] - tables).max(axis=1).sum(axis=1)
        return open_ & (cost + excess > costs + rounding), (cost, table)

    left, kept = jax.lax.scan(take, costs < jnp.inf, length=MOST_TERMS)
    return kept, left.any()


def block_cost(children: Array, block: CostBlock, collapsed: Array) -> Float[Array, ""]:
    tips, costs, steps = (jnp.asarray(x, float) for x in (block.tips, block.costs, block.steps))
    taxa, applies = len(tips), jnp.asarray(block.applies)[:, None, None]
    # The root's two branches count as one, so that no score depends on where it is.
    stays = jnp.pad(collapsed, (taxa, 1)).at[-2:].set(True)

    def send(node: Array, terms: Terms) -> tuple[Terms, Array]:
        """Return a node's terms by the setting of its parent."""
        own = jnp.where(jnp.eye(len(steps)), 0, jnp.inf)
        sent = (costs[None, None] + terms[1][:, :, None]).min(axis=3)
        moves, tables = jax.tree.map(
            lambda *x: jnp.where(stays[node], *x), (own, terms[1]), (steps, sent)
        )
        arriving = (moves[:, :, None] + terms[0][None]).reshape(len(steps), -1)
        return jax.vmap(_undominated)(arriving, tables.reshape(1, -1, *tips.shape[1:]) * applies)

    def join(state: tuple[Terms, Array], node: Array) -> tuple[tuple[Terms, Array], None]:
        nodes, overflows = state
        below = jax.tree.map(lambda leaf: at(leaf, at(children, node - taxa)), nodes)
        (both, tables), lost = jax.vmap(send)(at(children, node - taxa), below)
        summed = (tables[0, :, :, None] + tables[1, :, None]).reshape(
            len(steps), -1, *tips.shape[1:]
        )
        least = summed.min(axis=2, keepdims=True)
        paired = (both[0, :, :, None] + both[1, :, None]).reshape(len(steps), -1)
        terms, more = jax.vmap(_undominated)(paired + least.sum(axis=(2, 3)), summed - least)
        nodes = jax.tree.map(lambda leaf, row: set_row(leaf, node, row), nodes, terms)
        return (nodes, overflows | lost.any() | more.any()), None

    first = jnp.asarray(block.settings)[:, :, None] & (jnp.arange(MOST_TERMS) == 0)[None, None]
    tables = jnp.repeat(tips[:, None, None] * applies[None], MOST_TERMS, axis=2)
    nodes = [
        jnp.concatenate([x, x[1:]]) for x in (jnp.where(first, 0, jnp.inf).astype(float), tables)
    ]
    start = vary_like((tuple(nodes), jnp.array(False)), children, collapsed, block)
    (nodes, overflows), _ = jax.lax.scan(join, start, jnp.arange(taxa, 2 * taxa - 1))
    return jnp.where(overflows, jnp.nan, (nodes[0][-1] + block.root[:, None]).min())
