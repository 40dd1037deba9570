"""The Fitch screen that ranks rearrangements, and trees built by adding taxa one at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.characters.alphabets import KINDS, SEQUENCE_STATES
from jaxphylo.characters.matrix import Matrix, active_weights
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import CHUNK_WORDS, Screen
from jaxphylo.patterns.packing import CHUNK, Columns, columns_of, state_planes
from jaxphylo.patterns.treatment import ORDERED, STEPS, Treated, treat
from jaxphylo.runtime.arrays import AnyArray, namespace
from jaxphylo.trees.constraints import ResolvedConstraints, sides
from jaxphylo.trees.half_edges import link, regraft

_REPEAT_BITS, _CELLS_AT_ONCE = 2, 1 << 16
WEIGHT_BITS = 6  # the precision of the screen's weights where they are not small whole numbers


class ScreenColumns(NamedTuple):
    """Informative Fitch columns with gaps as missing: never more steps than the exact score."""

    tips: np.ndarray
    states: tuple[int, ...]
    characters: np.ndarray  # for each column
    weights: np.ndarray
    is_exact: bool


def _is_informative(columns: Columns) -> np.ndarray:
    """A column costs the same on all trees if no state but its commonest is open to two others."""
    states = range(most := columns.counts.max(initial=1))
    masks = columns.states.astype(np.min_scalar_type(2 ** int(most) - 1))
    commonest = np.argmax([np.count_nonzero(masks >> s & 1, axis=0) for s in states], axis=0)
    others = masks * (masks >> commonest.astype(masks.dtype) & 1 == 0)
    return np.any([np.count_nonzero(others >> s & 1, axis=0) > 1 for s in states], axis=0)


def _informative_columns(treated: Treated) -> Columns:
    active = treated.weights > 0
    open_cells = (treated.states == 0) | (treated.gaps & treated.splittable)
    states = np.where(open_cells, treated.universe, treated.states)
    # Regions can make a long ordered range cheap, so a splittable character is screened unordered.
    ordered = (treated.types == ORDERED) & ~treated.splittable
    columns = columns_of(
        states,
        treated.universe,
        np.flatnonzero(active & ~ordered),
        np.flatnonzero(active & ordered),
    )
    columns = columns.take(_is_informative(columns))
    narrow = np.min_scalar_type(2 ** int(columns.counts.max(initial=1)) - 1)
    return columns._replace(states=columns.states.astype(narrow))


def _packed(columns: Columns, weights: np.ndarray, is_exact: bool) -> ScreenColumns:
    if not len(columns.counts):  # a constant column stands in
        masks = np.ones((len(columns.states), 1), np.uint64)
        columns = Columns(masks, np.array([2]), np.array([0]), np.array([True]))
    columns = columns.take(np.argsort(-columns.counts, kind="stable"))
    planes = state_planes(columns)
    states = tuple(chunk.shape[1] for chunk in planes)
    own = weights[columns.characters]
    return ScreenColumns(np.concatenate(planes, axis=1), states, columns.characters, own, is_exact)


def screen_columns(treated: Treated) -> ScreenColumns:
    """Return plain Fitch characters that approximate a treatment, for ranking rearrangements."""
    active, weights = treated.weights > 0, treated.weights.copy()
    weights[list(treated.block_steps)] *= list(treated.block_steps.values())
    for character in np.flatnonzero(active & (treated.types == STEPS)):
        costs = treated.costs(character)
        cheapest = costs[~np.eye(len(costs), dtype=bool) & np.isfinite(costs)].min(initial=1e9)
        weights[character] *= min(cheapest, 1 if treated.splittable[character] else 1e6)
    is_rough = treated.blocks or (active & (treated.splittable | (treated.types == STEPS))).any()
    return _packed(_informative_columns(treated), weights, not is_rough)


def guiding_columns(data: Matrix) -> ScreenColumns:
    """Return those that guide a likelihood's moves, for which gaps are missing data.

    A treated cell takes eight bytes, so a large matrix is treated a few characters at a time.
    """
    if data.step_matrices or data.ordered.any():
        return screen_columns(treat(data, "missing"))
    pieces, weights, width = [], active_weights(data), max(_CELLS_AT_ONCE // len(data.taxa), 64)
    for first in range(0, data.characters, width):
        own = np.s_[first : first + width]
        flags = data.ordered[own], weights[own] == 0
        piece = Matrix(
            data.taxa, data.codes[:, own], data.masks, data.kinds[own], weights[own], *flags
        )
        columns = _informative_columns(treat.__wrapped__(piece, "missing"))  # type: ignore[attr-defined]
        pieces.append(columns._replace(characters=columns.characters + first))
    joined = Columns(*(np.concatenate(fields, axis=-1) for fields in zip(*pieces, strict=True)))
    return _packed(joined, weights, True)


def pack_flags(flags: AnyArray) -> Any:
    """Pack [levels, columns] into [chunks, levels, words]."""
    xp = namespace(flags)
    bits = xp.pad(flags, ((0, 0), (0, -flags.shape[1] % CHUNK))).astype(np.uint32)
    places = np.arange(32, dtype=np.uint32).reshape(1, 1, 1, 32)
    bits = bits.reshape(len(flags), -1, CHUNK_WORDS, 32) << places
    return bits.sum(axis=-1, dtype=np.uint32).swapaxes(0, 1)


def weight_grid(weights: np.ndarray) -> tuple[float, int, bool]:
    """Return a unit and a number of bits that spell the weights, and whether they do so exactly."""
    positive = weights[weights > 0]
    if not positive.size:
        return 1.0, 1, True
    for unit in (float(positive.min()), 1.0):
        multiples = positive / unit
        if (multiples == multiples.round()).all() and multiples.max() < 2**WEIGHT_BITS:
            return unit, int(multiples.max()).bit_length(), True
    return float(positive.max()) / (2**WEIGHT_BITS - 1), WEIGHT_BITS, False


def _with_barrier(
    screen: Screen, constraints: ResolvedConstraints, height: Array | float
) -> Screen:
    """Add chunks that count the branches between each constraint's sides: 1 if it is kept."""
    xp, taxa = namespace(screen), len(screen.tips)
    barred = pack_flags(sides(constraints, taxa).swapaxes(1, 2).reshape(2 * taxa, -1))
    tips = ~barred.reshape(-1, taxa, 2, CHUNK_WORDS).swapaxes(0, 1).reshape(taxa, -1, CHUNK_WORDS)
    own = np.pad(
        pack_flags(np.ones((1, len(constraints)))), ((0, 0), (0, len(screen.values)), (0, 0))
    )
    return Screen(
        xp.concatenate([screen.tips, tips], axis=1),
        xp.append(screen.states, np.full(len(own), 2, np.int32)),
        xp.concatenate([xp.pad(screen.levels, ((0, 0), (1, 0), (0, 0))), own]),
        xp.append(height, screen.values),
        screen.most_states,
    )


def make_screen(
    columns: ScreenColumns,
    multiples: AnyArray,
    unit: Array | float,
    bits: int,
    constraints: ResolvedConstraints = (),
) -> Screen:
    """Weigh each column by a whole number of units. Breaking a constraint outweighs all else."""
    xp = namespace(multiples, unit)
    shifts = xp.arange(bits - 1, -1, -1)
    levels = pack_flags(multiples.astype(shifts.dtype)[None] >> shifts[:, None] & 1)
    tips, states = xp.asarray(columns.tips), xp.array(columns.states, np.int32)
    screen = Screen(tips, states, levels, unit * 2.0**shifts, max(columns.states))
    height = unit * 2.0 ** (1 + bits + len(columns.weights).bit_length())
    return _with_barrier(screen, constraints, height) if constraints else screen


def plain_screen(columns: ScreenColumns, constraints: ResolvedConstraints = ()) -> Screen:
    """Return a screen on the host."""
    unit, bits, _ = weight_grid(columns.weights)
    return make_screen(columns, np.round(columns.weights / unit), unit, bits, constraints)


def blank_screen(taxa: int) -> Screen:
    """Return one on which all trees cost the same."""
    tips, levels = (np.zeros((*shape, CHUNK_WORDS), np.uint32) for shape in ((taxa, 2), (1, 1)))
    return Screen(tips, np.array([2], np.int32), levels, np.zeros(1), 2)  # type: ignore[arg-type]


def weighted_screen(
    columns: ScreenColumns, repeats: np.ndarray, constraints: ResolvedConstraints
) -> Screen:
    """Return one on the host in which columns count several times. Its shape does not vary."""
    unit, bits, _ = weight_grid(columns.weights)
    multiples = np.round(columns.weights / unit) * np.minimum(repeats, 2**_REPEAT_BITS - 1)
    return make_screen(columns, multiples, unit, bits + _REPEAT_BITS, constraints)


def padded_screens(screens: Sequence[Screen], matrices: Sequence[Matrix]) -> list[Screen]:
    """Give screens one shape, which depends only on the rough size and the types of the data."""
    kinds = {KINDS[kind] for data in matrices for kind in np.unique(data.kinds)}
    most = max(*(s.most_states for s in screens), *(len(SEQUENCE_STATES.get(k, "")) for k in kinds))
    chunks = 1 << max(max(len(s.states) for s in screens) - 1, 3).bit_length()
    levels = max(len(screen.values) for screen in screens)

    def padded(screen: Screen) -> Screen:
        spare = (0, chunks - len(screen.states)), (levels - len(screen.values), 0)
        fields: tuple = (
            np.pad(screen.tips, ((0, 0), (0, chunks * most - screen.tips.shape[1]), (0, 0))),
            np.pad(screen.states, spare[0]),
            np.pad(screen.levels, (*spare, (0, 0))),
            np.pad(screen.values, spare[1]),
        )
        return Screen(*fields, most_states=most)  # type: ignore[misc]

    return list(map(padded, screens))


class Begun(NamedTuple):
    """A tree of the first `held` taxa, which is to grow `until` it has so many."""

    mate: Array
    held: Array
    until: Array


def add_taxa(
    k: Backend,
    screen: Screen,
    order: Array,
    noise: Array,
    begun: Begun | None = None,
    present: Array | None = None,
) -> Array:
    """Return the half-edges of a tree built by adding taxa in `order`, each at its cheapest place.

    `noise` [half-edges] breaks ties, so it should be small. A tree may be built in stages. If only
    so many taxa are `present`, the others are padding.
    """
    taxa, order = len(order) if present is None else present, order.astype(jnp.int32)
    every = jnp.arange(4 * len(order) - 6, dtype=jnp.int32)

    def add(count: Array, mate: Array) -> Array:
        cut = jnp.asarray(taxa + 3 * (count - 2), jnp.int32)
        ends = jnp.stack([order[count], order[0], mate[order[0]]])
        mate = link(mate, cut + every[:3], ends)
        costs = k.insertion_costs(screen, mate, cut)[0]
        # A roll of the half-edges in use, by slices, since a remainder for each would be slow.
        twice = jax.lax.dynamic_update_slice(jnp.tile(noise, 2), noise, (4 * taxa - 6,))
        ties = jax.lax.dynamic_slice(twice, ((-7 * count) % (4 * taxa - 6),), noise.shape)
        best = jnp.argmin(costs - costs.min() + ties)
        return regraft(mate, cut, best.astype(jnp.int32), taxa)

    first = link(jnp.where(every < 4 * taxa - 6, every, -1), taxa + every[:3], order[:3])
    if begun is None:
        return jax.lax.fori_loop(3, taxa, add, first)
    mate = jnp.where(begun.held > 3, begun.mate, first)
    return jax.lax.fori_loop(begun.held, begun.until, add, mate)
