"""A move that redraws one connected region of the tree from the learned clades, lengths included.

It divides a clade another way, then draws a fork for each half, and so on down. Where it draws a
fork that the tree has, or meets one that the table lacks, the subtree stays. The way back redraws
the same region, so the Hastings ratio is that of the two regions' chances. One step can cross a
valley that small moves seldom do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from jaxphylo.kernels import Backend
from jaxphylo.mcmc.moves.base import Counter, PathMove, Rewired, pytree
from jaxphylo.mcmc.moves.length_proposal import LengthLaw
from jaxphylo.mcmc.moves.regraft import weighted_choice
from jaxphylo.posterior.clade_table import FORKS, CladeTable, bucket_of, tip_keys
from jaxphylo.posterior.state import Chain, Turn
from jaxphylo.runtime.arrays import select
from jaxphylo.trees.half_edges import Wiring, at, next_slot, put, rewire, set_row, taxa_of

_MOST_FORKS, _MOST_AIMED_FORKS = 5, 32
_COINS_PER_NUMBER = 16
_NEAR = 0.2  # laws whose centres are closer than this part of their two widths count as one


class Forks(NamedTuple):
    """A tree as the table sees it. A subtree's inner nodes are a run that ends with its top."""

    keys: UInt32[Array, "nodes 2"]
    sizes: Int[Array, "nodes"]
    slots: Int[Array, "nodes"]  # by which each faces its parent
    pairs: Int[Array, "inner 2"]  # the children, in the table's order
    rows: Int[Array, "nodes"]  # or -1
    above: Int[Array, "nodes"]  # twice the parent's row, plus the node's side; or -1


class Region(NamedTuple):
    """Forks from the top down. A half is a node of the tree, or -i for fork i of the region."""

    rows: Int[Array, "forks"]
    halves: Int[Array, "forks 2"]
    used: Bool[Array, "forks"]

    @property
    def branches(self) -> Int[Array, "forks 2"]:
        """Those to the halves, numbered as in `Forks.above`."""
        return 2 * self.rows[:, None] + jnp.arange(2, dtype=jnp.int32)[None]


def _forks_of(backend: Backend, table: CladeTable, mate: Array) -> Forks:
    taxa = taxa_of(mate)
    children, slots = backend.postorder(mate, jnp.int32(0))
    sums = backend.clade_sums(children, jnp.asarray(tip_keys(taxa)))[:-1]
    pairs, keys = children[:-1], sums[:, :2]
    halves = at(keys, pairs)
    turned = halves[:, :1, 0] > halves[:, 1:, 0]
    pairs = jnp.where(turned, pairs[:, ::-1], pairs)
    halves = jnp.where(turned[..., None], halves[:, ::-1], halves)
    rows = at(table.buckets, bucket_of(halves, len(table.buckets)).astype(jnp.int32))
    rows = jnp.where((at(table.halves, rows) == halves).all(axis=(1, 2)), rows, -1)
    branches = jnp.maximum(2 * rows[:, None] + jnp.arange(2, dtype=jnp.int32)[None], -1)
    above = put(jnp.full_like(slots, -1), pairs, branches)
    rows = jnp.pad(rows, (taxa, 0), constant_values=-1)
    return Forks(keys, sums[:, 2].astype(jnp.int32), slots, pairs, rows, above)


def _next_top(forks: Forks, weights: Array, cursor: Array, stride: float, u: Array) -> Array:
    """The nodes lie round a circle, each on an arc as long as its weight, and the cursor on one.

    Turning the circle keeps each node's chance in proportion to its weight, and the work local.
    """
    running, is_last = jnp.cumsum(weights), (forks.slots == cursor) & (forks.sizes > 1)
    last, total = jnp.argmax(is_last), running[-1]
    turned = at(running, last) - u * at(weights, last) + stride * total
    place = jnp.where(is_last.any(), turned, u * total)
    place = jnp.where(place >= total, place - total, place)
    return jnp.minimum((running <= place).sum(dtype=jnp.int32), len(running) - 1)


def _coupled(chances: Array, before: Array, own: Array) -> Array:
    """Return odds that keep a clade's `own` fork as often as can be, when its chances change.

    Such a maximal coupling has the same Hastings ratio as a fresh draw.
    """
    excess = jnp.maximum(chances - before, 0)
    leaving = jnp.maximum(at(before, own) - at(chances, own), 0) / at(before, own)
    stays = jnp.arange(FORKS) == own
    odds = jnp.where(stays, 1 - leaving, excess * leaving / excess.sum())
    return jnp.where((leaving > 0) & (excess.sum() > 0), odds, stays)


def _draw_region(table: CladeTable, forks: Forks, top: Array, u: Array) -> tuple[Region, Array]:
    """Return the region under the fork in row `top`, and whether it closed."""
    most, following = len(u), table.following.reshape(-1, FORKS)

    def draw_half(key: Array, first: Array, chances: Array, u: Array) -> tuple[Array, Array]:
        """Return the node that stays, or -1; and the row drawn."""
        matches = (forks.keys == key[None]).all(axis=1)
        node, is_there = jnp.argmax(matches).astype(jnp.int32), matches.any()
        row, before = at(forks.rows, node), at(following, jnp.maximum(at(forks.above, node), 0))
        odds = _coupled(chances, before, jnp.clip(row - first, 0, FORKS - 1))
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


def _present_region(new: Region, top: Array, forks: Forks) -> tuple[Region, Array]:
    """Return the forks that `new` replaces, and their nodes."""
    taxa = len(forks.pairs) + 2
    inner = taxa + jnp.arange(taxa - 2, dtype=jnp.int32)
    tops = jnp.append(top, jnp.where(new.used[:, None], jnp.maximum(new.halves, 0), 0))[:, None]
    within = (inner[None] <= tops) & (inner[None] > tops + 1 - at(forks.sizes, tops))
    inside = within[0] & ~within[1:].any(axis=0)
    places = jnp.where(inside, jax.lax.cumsum(inside.astype(jnp.int32), reverse=True) - 1, -1)
    joins = jnp.argmax(places[None] == jnp.arange(len(new.rows))[:, None], axis=1).astype(jnp.int32)
    children = at(forks.pairs, joins)
    below = at(jnp.pad(places, (taxa, 0), constant_values=-1), children)
    halves = jnp.where(below > 0, -jnp.minimum(below, len(joins) - 1), children)
    return Region(jnp.maximum(at(forks.rows, taxa + joins), 0), halves, new.used), taxa + joins


def _log_chance(table: CladeTable, forks: Forks, region: Region) -> Array:
    """Return that of all the forks below the region's top."""
    lower = at(region.rows, jnp.maximum(-region.halves, 0))
    lower = jnp.where(region.halves < 0, lower, at(forks.rows, jnp.maximum(region.halves, 0)))
    known = jnp.maximum(lower, 0)
    chances = at(table.following.ravel(), region.branches * FORKS + known - at(table.firsts, known))
    return jnp.where(region.used[:, None] & (lower >= 0), jnp.log(chances), 0).sum()


def _new_lengths(
    table: CladeTable,
    forks: Forks,
    lengths: Array,
    new: Region,
    nodes: Array,
    beta: Array,
    u: Array,
) -> tuple[Array, Array]:
    """Return the lengths to the new halves and above the top, with their log Hastings ratio.

    A branch that both trees have keeps its quantile. If its law hardly changes it keeps its length,
    which spares its partial. The others are drawn afresh.
    """

    def law_of(upper: Array, lower: Array | None = None) -> LengthLaw:
        """`upper` is a branch below a fork, and `lower` the row of the fork at its other end."""
        own = at(table.laws[:, :2].reshape(-1, 2), jnp.maximum(upper, 0))
        return heated(own if lower is None else (own + at(table.laws[:, 2], lower)) / 2)

    def heated(laws: Array) -> LengthLaw:
        laws = laws.astype(lengths.dtype)
        wider = laws[..., 1] / jnp.maximum(beta, 0.01)
        return LengthLaw.of_gamma(laws[..., 0] + (wider - laws[..., 1]), wider)

    def carried(node: Array, before: LengthLaw, after: LengthLaw) -> tuple[Array, Array]:
        length = at(lengths, at(forks.slots, node))
        root = length ** (1 / 3)
        moved = after.centre + after.width * before.standardised(root)
        log_ratio = jnp.log(after.width * moved**2 / (before.width * root**2))
        is_near = jnp.abs(after.centre - before.centre) < _NEAR * (after.width + before.width)
        return select(is_near, (length, 0 * length), (moved**3, log_ratio))

    old_rows = jnp.maximum(at(forks.rows, nodes), 0)
    ends = (heated(at(table.laws[:, 2], rows[0])) for rows in (old_rows, new.rows))
    top, log_hastings = carried(nodes[0], *ends)
    kept, places = jnp.maximum(new.halves, 0), jnp.maximum(-new.halves, 0)
    by_kept = carried(kept, law_of(at(forks.above, kept)), law_of(new.branches))
    law = law_of(new.branches, at(new.rows, places))
    roots = law.draw_root(at(u, jnp.maximum(places - 1, 0)))
    found, terms = select(new.halves < 0, (roots**3, -law.log_density(roots)), by_kept)
    old_roots = at(lengths, at(forks.slots, nodes)) ** (1 / 3)
    back = law_of(at(forks.above, nodes), old_rows).log_density(old_roots)
    log_hastings += jnp.where(new.used, terms.sum(axis=1) + back.at[0].set(0), 0).sum()
    return jnp.append(found, top).astype(lengths.dtype), log_hastings


def _rewired(
    wiring: Wiring, forks: Forks, new: Region, nodes: Array, lengths: Array, u: Array, used: Array
) -> Wiring:
    up, taxa, bits = at(forks.slots, nodes), taxa_of(wiring.mate), jnp.arange(_COINS_PER_NUMBER)
    down = jnp.stack([next_slot(up, taxa), next_slot(next_slot(up, taxa), taxa)], axis=1)
    # The tours need each order of a node's slots to be equally likely.
    coins = (u * 2**_COINS_PER_NUMBER).astype(jnp.int32)[:, None] >> bits[None] & 1
    down = jnp.where(coins.reshape(-1, 1)[: len(up)], down[:, ::-1], down)
    ends = jnp.where(new.halves < 0, at(nodes, jnp.maximum(-new.halves, 0)), new.halves)
    near, far = jnp.append(down, up[0]), jnp.append(at(forks.slots, ends), at(wiring.mate, up[0]))
    return rewire(wiring, near, far, lengths, jnp.tile(used, 2))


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
    def most_forks(self) -> int:
        aimed = min(_MOST_FORKS + self.taxa // 3, _MOST_AIMED_FORKS)  # each needs random numbers
        return min(aimed if self.is_aimed else _MOST_FORKS, self.taxa - 2)

    def width(self, taxa: int) -> int:
        return 3 * self.most_forks + 2 + -(-self.most_forks // _COINS_PER_NUMBER)

    def settings(self) -> tuple[float, ...]:
        return self.most_forks, 1 / max(self.generations, 3), self.is_aimed

    def own_arrays(self, turn: Turn) -> Any:
        return tip_keys(self.taxa), self.table

    def first_cursor(self, turn: Turn) -> Any:
        """No clade's top is a tip, so the first is drawn afresh."""
        return 0

    def propose(self, chain: Chain, turn: Turn, u: Array) -> Rewired:
        table, most, wiring = jax.tree.map(jnp.asarray, self.table), self.most_forks, chain.wiring
        odds, by_row = (
            table.odds[int(self.is_aimed)],
            table.weights[int(self.is_aimed)].astype(float),
        )
        forks_u, lengths_u, coins_u = jnp.split(u[2:-1], [2 * most, 3 * most - 1])
        forks = _forks_of(turn.backend, table, wiring.mate)
        weights = jnp.where(forks.rows < 0, 0, at(by_row, jnp.maximum(forks.rows, 0)))
        top = _next_top(forks, weights, chain.cursor, self.settings()[1], u[0])

        fork = jnp.maximum(at(forks.rows, top), 0)
        first, choice = at(table.firsts, fork), weighted_choice(at(odds, fork), u[1])
        forth, back = at(at(odds, fork), choice), at(at(odds, first + choice), fork - first)
        new, closed = _draw_region(table, forks, first + choice, forks_u.reshape(-1, 2))
        old, nodes = _present_region(new, top, forks)
        lengths, log_hastings = _new_lengths(
            table, forks, wiring.lengths, new, nodes, turn.beta, lengths_u
        )
        gain = jnp.where(new.used, at(by_row, new.rows) - at(by_row, old.rows), 0).sum()
        log_hastings += jnp.log(back / forth) - jnp.log1p(gain / weights.sum())
        log_hastings += _log_chance(table, forks, old) - _log_chance(table, forks, new)

        used = jnp.append(jnp.repeat(new.used, 2), True)
        moved = closed & (at(weights, top) > 0) & (forth > 0) & ((lengths > 0) | ~used).all()
        moved &= ((at(forks.rows, nodes) >= 0) | ~new.used).all()
        proposed = _rewired(wiring, forks, new, nodes, lengths, coins_u, used & moved)
        return Rewired(at(forks.slots, top), 0, proposed, jnp.where(moved, log_hastings, 0), moved)
