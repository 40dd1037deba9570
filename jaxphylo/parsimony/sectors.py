"""Sectorial search (Goloboff 1999): solving one part of a large tree afresh.

Each subtree that hangs from the sector becomes a tip with its Fitch sets, so the small tree's
length on the screen differs from the whole tree's by a constant.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import Screen
from jaxphylo.kernels.portable.rearrange import subtree_sets
from jaxphylo.patterns.screen import add_taxa
from jaxphylo.trees.half_edges import at, branch_half_edges, next_half_edge, put, reconnect, taxa_of

SECTOR_TIPS = 35
_PASSES = 2


class Sector(NamedTuple):
    screen: Screen  # whose tips are the subtrees
    half_edges: Int[
        Array, "small_half_edges"
    ]  # the whole tree's half-edge for each of the small tree's


def choose_sector(k: Backend, screen: Screen, mate: Array, key: Array, tips: int) -> Sector:
    """Grow a connected set of inner nodes at random, until `tips` subtrees hang from it."""
    taxa, trio = taxa_of(mate), jnp.arange(3, dtype=jnp.int32)
    u = jax.random.uniform(key, (tips - 2, tips))
    first = taxa + 3 * jnp.minimum(u[0, 0] * (taxa - 2), taxa - 3).astype(jnp.int32)

    def grow(beyond: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        vacant, draws = row
        place = jnp.argmax(jnp.where(beyond >= taxa, draws, -1))
        entry = at(beyond, place)
        exits = jnp.stack(
            [next_half_edge(entry, taxa), next_half_edge(next_half_edge(entry, taxa), taxa)]
        )
        return put(beyond, jnp.stack([place, vacant]), at(mate, exits)), jnp.append(entry, exits)

    start = jnp.pad(at(mate, first + trio), (0, tips - 3))
    beyond, inner = jax.lax.scan(grow, start, (jnp.arange(3, tips), u[1:]))
    children, facing = k.postorder(mate, at(mate, first))
    node = put(jnp.zeros_like(mate), facing, jnp.arange(len(facing), dtype=mate.dtype))
    sets = at(subtree_sets(screen, children), at(node, beyond))
    half_edges = jnp.concatenate([beyond, first + trio, inner.ravel()])
    return Sector(dataclasses.replace(screen, tips=sets), half_edges)


def solve_sector(k: Backend, sector: Sector, mate: Array, key: Array) -> Array:
    """Return the whole tree with the sector rebuilt by random addition and TBR."""
    tips, half_edges = len(sector.screen.tips), len(sector.half_edges)
    u = jax.random.uniform(key, (tips + half_edges,))
    noise = u[tips:] * sector.screen.values[-1] / 4
    small = add_taxa(k, sector.screen, jnp.argsort(u[:tips]), noise)

    def swap(small: Array, cut: Array) -> tuple[Array, None]:
        _, targets = k.best_reconnections(sector.screen, small, cut, -noise, jnp.zeros(()), 1, True)
        return reconnect(small, cut, targets[0]), None

    small = jax.lax.fori_loop(
        0, _PASSES, lambda _, small: jax.lax.scan(swap, small, branch_half_edges(small))[0], small
    )
    return put(mate, sector.half_edges, at(sector.half_edges, small))
