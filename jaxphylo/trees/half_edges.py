"""Unrooted trees as paired slots, the form in which they are rearranged.

Tip i owns slot i, and inner node k owns slots n + 3k to n + 3k + 2. A branch is a pair of slots,
and both hold its length. A rearrangement rewrites a few pairs, whatever the size of the tree.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxphylo.runtime.arrays import namespace
from jaxphylo.trees.tree import Tree, unrooted


class Wiring(NamedTuple):
    mate: Int[Array, "slots"]
    lengths: Float[Array, "slots"]


def taxa_of(mate: Array) -> int:
    return (mate.shape[-1] + 6) // 4


def at(array: Array, index: Array) -> Array:
    """Index without the bounds checks and wrapping that would swamp a step this small."""
    if jnp.ndim(index) == 0:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_row(array: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def put(array: Array, index: Array, values: Array) -> Array:
    """Out-of-range indices write nothing."""
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


def next_slot(slot: Array, taxa: int) -> Array:
    """Return the next slot of the same inner node; a tip has only its own."""
    last = jax.lax.rem(slot - taxa, jnp.int32(3)) == 2
    return jnp.where(slot < taxa, slot, jnp.where(last, slot - 2, slot + 1))


def node_of(slot: Array, taxa: int) -> Array:
    return jnp.where(slot < taxa, slot, taxa + jax.lax.div(slot - taxa, jnp.int32(3)))


def _write(array: Array, slots: Array, values: Array) -> Array:
    """Like `put`. A few selects fuse with the code around them, and a scatter does not."""
    if len(slots) > 8:
        return put(array, slots, values)
    every = jnp.arange(len(array), dtype=slots.dtype)
    for slot, value in zip(jnp.unstack(slots), jnp.unstack(values), strict=True):
        array = jnp.where(every == slot, value, array)
    return array


def link(mate: Array, one: Array, other: Array, enabled: Array | bool = True) -> Array:
    """Pair each slot of `one` with the same of `other`."""
    slots = jnp.where(enabled, jnp.concatenate([one, other]), len(mate))
    return _write(mate, slots, jnp.concatenate([other, one]))


def rewire(
    wiring: Wiring, one: Array, other: Array, lengths: Array, enabled: Array | bool = True
) -> Wiring:
    slots = jnp.where(enabled, jnp.concatenate([one, other]), len(wiring.mate))
    return Wiring(
        link(wiring.mate, one, other, enabled),
        _write(wiring.lengths, slots, jnp.concatenate([lengths, lengths])),
    )


def regraft(mate: Array, cut: Array, target: Array) -> Array:
    """Move the node of slot `cut`, with the subtree beyond it, to the branch at `target`.

    A target equal to `cut` changes nothing.
    """
    first = next_slot(cut, taxa_of(mate))
    second = next_slot(first, taxa_of(mate))
    one = jnp.stack([at(mate, first), first, second])
    other = jnp.stack([at(mate, second), target, at(mate, target)])
    return link(mate, one, other, target != cut)


def reconnect(mate: Array, cut: Array, targets: Array) -> Array:
    return regraft(regraft(mate, cut, targets[0]), at(mate, cut), targets[1])


def branch_slots(mate: Array) -> Int[Array, "branches"]:
    return jnp.nonzero(jnp.arange(len(mate)) < mate, size=len(mate) // 2)[0].astype(jnp.int32)


def upward_slots(tree: Tree) -> Int[Array, "nodes"]:
    taxa = len(tree.taxa)
    return jnp.concatenate([jnp.arange(taxa), taxa + 3 * jnp.arange(taxa - 2)]).astype(jnp.int32)


def wiring_of(tree: Tree) -> Wiring:
    """The root goes, and a polytomy is resolved as it is spelled."""
    taxa, up = len(tree.taxa), upward_slots(tree)
    sibling = tree.children[-1].min()
    below = jnp.append(tree.children[:-1].ravel(), sibling)
    above = jnp.append((up[taxa:, None] + jnp.array([[1, 2]], jnp.int32)).ravel(), up[-1])
    empty = Wiring(jnp.zeros(4 * taxa - 6, jnp.int32), jnp.zeros(4 * taxa - 6, tree.lengths.dtype))
    return rewire(empty, up[below], above, tree.lengths[below])


def shuffle_slots(wiring: Wiring, flips: Array) -> Wiring:
    """Reverse the order of the slots of each inner node whose flag is set. The tree is the same."""
    taxa, xp = taxa_of(wiring.mate), namespace(wiring, flips)
    first, flips = taxa + 3 * xp.arange(taxa - 2, dtype=xp.int32), flips.astype(xp.int32)
    inner = xp.stack([first, first + 1 + flips, first + 2 - flips], axis=1).ravel()
    swap = xp.concatenate([xp.arange(taxa, dtype=xp.int32), inner])
    return Wiring(swap[wiring.mate[swap]], wiring.lengths[swap])


def host_wiring(tree: Tree) -> Wiring:
    """`wiring_of` on the host."""
    taxa, children, lengths = len(tree.taxa), np.asarray(tree.children), np.asarray(tree.lengths)
    up = np.append(np.arange(taxa), taxa + 3 * np.arange(taxa - 2))
    below = np.append(children[:-1].ravel(), children[-1].min())
    above = np.append(up[taxa:, None] + [1, 2], up[-1])
    wiring: Any = Wiring(np.zeros(4 * taxa - 6, np.int32), np.zeros(4 * taxa - 6))  # type: ignore[arg-type]
    wiring.mate[above], wiring.mate[up[below]] = up[below], above
    wiring.lengths[above] = wiring.lengths[up[below]] = lengths[below]
    return wiring


def trees_of(wirings: Sequence[Wiring], taxa: tuple[str, ...]) -> Tree:
    """Return a batch on the host, each tree rooted on the first taxon's branch."""
    count, joins, lengths = len(taxa), [], []
    for wiring in wirings:
        mate, order = wiring.mate.tolist(), [int(wiring.mate[0])]
        pairs = {}
        for slot in order:
            first = slot - (slot - count) % 3
            pairs[slot] = [mate[other] for other in range(first, first + 3) if other != slot]
            order += [below for below in pairs[slot] if below >= count]
        slots = [*range(count), *reversed(order)]
        node = {slot: number for number, slot in enumerate(slots)}
        rows = [*(pairs[slot] for slot in slots[count:]), [0, order[0]]]
        joins.append([[node[slot] for slot in pair] for pair in rows])
        lengths.append(wiring.lengths[slots[:-1]])
    return unrooted(np.array(joins, np.int32), np.array(lengths), taxa)
