"""A move that redraws one connected region of the tree from the learned clades, lengths included.

It divides a clade another way, then draws a subsplit for each half, and so on down. Where it draws
a subsplit that the tree has, or meets one that the table lacks, the subtree stays. The way back
redraws the same region, so the Hastings ratio is that of the two regions' chances. One step can
cross a valley that small moves seldom do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from jaxphylo.kernels import Backend
from jaxphylo.mcmc.moves.base import Counter, PathMove, Rearrangement, pytree
from jaxphylo.mcmc.moves.length_proposal import LengthProposal
from jaxphylo.mcmc.moves.regraft import weighted_choice
from jaxphylo.posterior.clade_table import SUBSPLITS, CladeTable, bucket_of, tip_keys
from jaxphylo.posterior.state import State
from jaxphylo.posterior.turn import Turn
from jaxphylo.runtime.arrays import select
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges, at, next_half_edge, put, rewire, set_row, taxa_of

_MOST_SUBSPLITS, _MOST_AIMED_SUBSPLITS = 5, 32
_COINS_PER_NUMBER = 16
_NEAR = (
    0.2  # distributions whose centres are closer than this part of their two widths count as one
)


class Subsplits(NamedTuple):
    """A tree as the table sees it. A subtree's inner nodes are a run that ends with its top."""

    keys: UInt32[Array, "nodes 2"]
    sizes: Int[Array, "nodes"]
    half_edges: Int[Array, "nodes"]  # by which each faces its parent
    pairs: Int[Array, "inner 2"]  # the children, in the table's order
    rows: Int[Array, "nodes"]  # or -1
    above: Int[Array, "nodes"]  # twice the parent's row, plus the node's side; or -1


class Region(NamedTuple):
    """Subsplits from the top down.

    A half is a node of the tree, or -i for subsplit i of the region.
    """

    rows: Int[Array, "subsplits"]
    halves: Int[Array, "subsplits 2"]
    used: Bool[Array, "subsplits"]

    @property
    def branches(self) -> Int[Array, "subsplits 2"]:
        """Those to the halves, numbered as in `Subsplits.above`."""
        return 2 * self.rows[:, None] + jnp.arange(2, dtype=jnp.int32)[None]


def _subsplits_of(backend: Backend, table: CladeTable, mate: Array) -> Subsplits:
    taxa = taxa_of(mate)
    children, half_edges = backend.postorder(mate, jnp.int32(0))
    sums = backend.clade_sums(children, jnp.asarray(tip_keys(taxa)))[:-1]
    pairs, keys = children[:-1], sums[:, :2]
    halves = at(keys, pairs)
    turned = halves[:, :1, 0] > halves[:, 1:, 0]
    pairs = jnp.where(turned, pairs[:, ::-1], pairs)
    halves = jnp.where(turned[..., None], halves[:, ::-1], halves)
    rows = at(table.buckets, bucket_of(halves, len(table.buckets)).astype(jnp.int32))
    rows = jnp.where((at(table.halves, rows) == halves).all(axis=(1, 2)), rows, -1)
    branches = jnp.maximum(2 * rows[:, None] + jnp.arange(2, dtype=jnp.int32)[None], -1)
    above = put(jnp.full_like(half_edges, -1), pairs, branches)
    rows = jnp.pad(rows, (taxa, 0), constant_values=-1)
    return Subsplits(keys, sums[:, 2].astype(jnp.int32), half_edges, pairs, rows, above)


def _next_top(
    subsplits: Subsplits, weights: Array, cursor: Array, stride: float, u: Array
) -> Array:
    """The nodes lie round a circle, each on an arc as long as its weight, and the cursor on one.

    Turning the circle keeps each node's chance in proportion to its weight, and the work local.
    """
    running, is_last = jnp.cumsum(weights), (subsplits.half_edges == cursor) & (subsplits.sizes > 1)
    last, total = jnp.argmax(is_last), running[-1]
    turned = at(running, last) - u * at(weights, last) + stride * total
    place = jnp.where(is_last.any(), turned, u * total)
    place = jnp.where(place >= total, place - total, place)
    return jnp.minimum((running <= place).sum(dtype=jnp.int32), len(running) - 1)


def _coupled(chances: Array, before: Array, own: Array) -> Array:
    """Return odds that keep a clade's `own` subsplit as often as can be, when its chances change.

    Such a maximal coupling has the same Hastings ratio as a fresh draw.
    """
    excess = jnp.maximum(chances - before, 0)
    leaving = jnp.maximum(at(before, own) - at(chances, own), 0) / at(before, own)
    stays = jnp.arange(SUBSPLITS) == own
    odds = jnp.where(stays, 1 - leaving, excess * leaving / excess.sum())
    return jnp.where((leaving > 0) & (excess.sum() > 0), odds, stays)


def _draw_region(
    table: CladeTable, subsplits: Subsplits, top: Array, u: Array
) -> tuple[Region, Array]:
    """Return the region under the subsplit in row `top`, and whether it closed."""
    most, following = len(u), table.following.reshape(-1, SUBSPLITS)

    def draw_half(key: Array, first: Array, chances: Array, u: Array) -> tuple[Array, Array]:
        """Return the node that stays, or -1; and the row drawn."""
        matches = (subsplits.keys == key[None]).all(axis=1)
        node, is_there = jnp.argmax(matches).astype(jnp.int32), matches.any()
        row, before = (
            at(subsplits.rows, node),
            at(following, jnp.maximum(at(subsplits.above, node), 0)),
        )
        odds = _coupled(chances, before, jnp.clip(row - first, 0, SUBSPLITS - 1))
        drawn = first + weighted_choice(jnp.where(is_there, odds, chances), u)
        return jnp.where(is_there & ((row < 0) | (row == drawn)), node, -1), drawn

    def divide(state: tuple) -> tuple:
        i, count, rows, halves = state
        row = jnp.maximum(at(rows, i), 0)
        keys, firsts, chances = (at(x, row) for x in (table.halves, table.below, table.following))
        nodes, drawn = jax.vmap(draw_half)(keys, firsts, chances, at(u, i))
        places = jnp.where(nodes < 0, count + jnp.stack([False, nodes[0] < 0]), most)
        halves = set_row(halves, i, jnp.where(nodes < 0, -places, nodes))
        return i + 1, count + (nodes < 0).sum(dtype=jnp.int32), put(rows, places, drawn), halves

    start = (jnp.int32(0), jnp.int32(1), jnp.full(most, top), jnp.zeros((most, 2), jnp.int32))
    _, count, rows, halves = jax.lax.while_loop(
        lambda s: (s[0] < s[1]) & (s[1] <= most), divide, start
    )
    region = Region(jnp.maximum(rows, 0), jnp.maximum(halves, 1 - most), jnp.arange(most) < count)
    return region, (count <= most) & (rows >= 0).all()


def _present_region(new: Region, top: Array, subsplits: Subsplits) -> tuple[Region, Array]:
    """Return the subsplits that `new` replaces, and their nodes."""
    taxa = len(subsplits.pairs) + 2
    inner = taxa + jnp.arange(taxa - 2, dtype=jnp.int32)
    tops = jnp.append(top, jnp.where(new.used[:, None], jnp.maximum(new.halves, 0), 0))[:, None]
    within = (inner[None] <= tops) & (inner[None] > tops + 1 - at(subsplits.sizes, tops))
    inside = within[0] & ~within[1:].any(axis=0)
    places = jnp.where(inside, jax.lax.cumsum(inside.astype(jnp.int32), reverse=True) - 1, -1)
    joins = jnp.argmax(places[None] == jnp.arange(len(new.rows))[:, None], axis=1).astype(jnp.int32)
    children = at(subsplits.pairs, joins)
    below = at(jnp.pad(places, (taxa, 0), constant_values=-1), children)
    halves = jnp.where(below > 0, -jnp.minimum(below, len(joins) - 1), children)
    return Region(jnp.maximum(at(subsplits.rows, taxa + joins), 0), halves, new.used), taxa + joins


def _log_chance(table: CladeTable, subsplits: Subsplits, region: Region) -> Array:
    """Return that of all the subsplits below the region's top."""
    lower = at(region.rows, jnp.maximum(-region.halves, 0))
    lower = jnp.where(region.halves < 0, lower, at(subsplits.rows, jnp.maximum(region.halves, 0)))
    known = jnp.maximum(lower, 0)
    chances = at(
        table.following.ravel(), region.branches * SUBSPLITS + known - at(table.firsts, known)
    )
    return jnp.where(region.used[:, None] & (lower >= 0), jnp.log(chances), 0).sum()


def _new_lengths(
    table: CladeTable,
    subsplits: Subsplits,
    lengths: Array,
    new: Region,
    nodes: Array,
    beta: Array,
    u: Array,
) -> tuple[Array, Array]:
    """Return the lengths to the new halves and above the top, with their log Hastings ratio.

    A branch that both trees have keeps its quantile. If its distribution hardly changes it keeps
    its length, which spares its partial. The others are drawn afresh.
    """

    def distribution_of(upper: Array, lower: Array | None = None) -> LengthProposal:
        """`upper` is a branch below a subsplit, and `lower` the row of the subsplit at its other
        end.
        """
        own = at(table.gammas[:, :2].reshape(-1, 2), jnp.maximum(upper, 0))
        return heated(own if lower is None else (own + at(table.gammas[:, 2], lower)) / 2)

    def heated(gammas: Array) -> LengthProposal:
        gammas = gammas.astype(lengths.dtype)
        wider = gammas[..., 1] / jnp.maximum(beta, 0.01)
        return LengthProposal.of_gamma(gammas[..., 0] + (wider - gammas[..., 1]), wider)

    def carried(node: Array, before: LengthProposal, after: LengthProposal) -> tuple[Array, Array]:
        length = at(lengths, at(subsplits.half_edges, node))
        root = length ** (1 / 3)
        moved = after.centre + after.width * before.standardised(root)
        log_ratio = jnp.log(after.width * moved**2 / (before.width * root**2))
        is_near = jnp.abs(after.centre - before.centre) < _NEAR * (after.width + before.width)
        return select(is_near, (length, 0 * length), (moved**3, log_ratio))

    old_rows = jnp.maximum(at(subsplits.rows, nodes), 0)
    ends = (heated(at(table.gammas[:, 2], rows[0])) for rows in (old_rows, new.rows))
    top, log_hastings = carried(nodes[0], *ends)
    kept, places = jnp.maximum(new.halves, 0), jnp.maximum(-new.halves, 0)
    by_kept = carried(
        kept, distribution_of(at(subsplits.above, kept)), distribution_of(new.branches)
    )
    distribution = distribution_of(new.branches, at(new.rows, places))
    roots = distribution.draw_root(at(u, jnp.maximum(places - 1, 0)))
    found, terms = select(new.halves < 0, (roots**3, -distribution.log_density(roots)), by_kept)
    old_roots = at(lengths, at(subsplits.half_edges, nodes)) ** (1 / 3)
    back = distribution_of(at(subsplits.above, nodes), old_rows).log_density(old_roots)
    log_hastings += jnp.where(new.used, terms.sum(axis=1) + back.at[0].set(0), 0).sum()
    return jnp.append(found, top).astype(lengths.dtype), log_hastings


def _rewired(
    edges: HalfEdges,
    subsplits: Subsplits,
    new: Region,
    nodes: Array,
    lengths: Array,
    u: Array,
    used: Array,
) -> HalfEdges:
    up, taxa, bits = (
        at(subsplits.half_edges, nodes),
        taxa_of(edges.mate),
        jnp.arange(_COINS_PER_NUMBER),
    )
    down = jnp.stack(
        [next_half_edge(up, taxa), next_half_edge(next_half_edge(up, taxa), taxa)], axis=1
    )
    # The tours need each order of a node's half-edges to be equally likely.
    coins = (u * 2**_COINS_PER_NUMBER).astype(jnp.int32)[:, None] >> bits[None] & 1
    down = jnp.where(coins.reshape(-1, 1)[: len(up)], down[:, ::-1], down)
    ends = jnp.where(new.halves < 0, at(nodes, jnp.maximum(-new.halves, 0)), new.halves)
    near, far = (
        jnp.append(down, up[0]),
        jnp.append(at(subsplits.half_edges, ends), at(edges.mate, up[0])),
    )
    return rewire(edges, near, far, lengths, jnp.tile(used, 2))


@pytree("table")
class Jumps(PathMove):
    """Plain jumps are small, and go wherever there is doubt. Aimed ones go for the slow splits."""

    generations: int
    table: CladeTable
    taxa: int
    is_aimed: bool = False
    kernel = "jumps"

    @property
    def counters(self) -> tuple[Counter, ...]:
        return (Counter("aimed" if self.is_aimed else "learned"),)

    @property
    def most_subsplits(self) -> int:
        aimed = min(
            _MOST_SUBSPLITS + self.taxa // 3, _MOST_AIMED_SUBSPLITS
        )  # each needs random numbers
        return min(aimed if self.is_aimed else _MOST_SUBSPLITS, self.taxa - 2)

    def width(self, taxa: int) -> int:
        return 3 * self.most_subsplits + 2 + -(-self.most_subsplits // _COINS_PER_NUMBER)

    def settings(self) -> tuple[float, ...]:
        return self.most_subsplits, 1 / max(self.generations, 3), self.is_aimed

    def own_arrays(self, turn: Turn) -> PyTree:
        return tip_keys(self.taxa), self.table

    def first_cursor(self, turn: Turn) -> int:
        """No clade's top is a tip, so the first is drawn afresh."""
        return 0

    def rearrange(self, chain: State, turn: Turn, u: Array) -> Rearrangement:
        table, most, edges = jax.tree.map(jnp.asarray, self.table), self.most_subsplits, chain.edges
        odds, by_row = (
            table.odds[int(self.is_aimed)],
            table.weights[int(self.is_aimed)].astype(float),
        )
        subsplits_u, lengths_u, coins_u = jnp.split(u[2:-1], [2 * most, 3 * most - 1])
        subsplits = _subsplits_of(turn.backend, table, edges.mate)
        weights = jnp.where(subsplits.rows < 0, 0, at(by_row, jnp.maximum(subsplits.rows, 0)))
        top = _next_top(subsplits, weights, chain.cursor, self.settings()[1], u[0])

        subsplit = jnp.maximum(at(subsplits.rows, top), 0)
        first, choice = at(table.firsts, subsplit), weighted_choice(at(odds, subsplit), u[1])
        forth, back = at(at(odds, subsplit), choice), at(at(odds, first + choice), subsplit - first)
        new, closed = _draw_region(table, subsplits, first + choice, subsplits_u.reshape(-1, 2))
        old, nodes = _present_region(new, top, subsplits)
        lengths, log_hastings = _new_lengths(
            table, subsplits, edges.lengths, new, nodes, turn.beta, lengths_u
        )
        gain = jnp.where(new.used, at(by_row, new.rows) - at(by_row, old.rows), 0).sum()
        log_hastings += jnp.log(back / forth) - jnp.log1p(gain / weights.sum())
        log_hastings += _log_chance(table, subsplits, old) - _log_chance(table, subsplits, new)

        used = jnp.append(jnp.repeat(new.used, 2), True)
        moved = closed & (at(weights, top) > 0) & (forth > 0) & ((lengths > 0) | ~used).all()
        moved &= ((at(subsplits.rows, nodes) >= 0) | ~new.used).all()
        proposed = _rewired(edges, subsplits, new, nodes, lengths, coins_u, used & moved)
        return Rearrangement(
            at(subsplits.half_edges, top), 0, proposed, jnp.where(moved, log_hastings, 0), moved
        )
