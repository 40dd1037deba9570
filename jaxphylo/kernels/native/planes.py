"""The parsimony kernels that only this back end has in this form."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo.kernels.compiled.calling import typed
from jaxphylo.kernels.compiled.parsimony import cut_arrays, screen_arrays
from jaxphylo.kernels.inputs import CHUNK_WORDS, Climb, CostBlock, Planes, Screen, counter_digits
from jaxphylo.kernels.native.library import call
from jaxphylo.trees.half_edges import taxa_of


def fold(planes: Planes, taxa: int) -> tuple[np.ndarray, np.ndarray]:
    """Lay the chunks out as chunk.h says."""
    rows, layout = [], []
    for tips, gapped in planes.chunks(taxa):
        states = tips[:, :-2]
        full = max(np.flatnonzero(states[..., 2:].any(axis=(0, 2))).max(initial=0) + 1, 2)
        full = full if states.shape[1] > full + 1 else states.shape[1]
        rest = np.pad(states[:, full:, :2], ((0, 0), (0, (full - states.shape[1]) % 4), (0, 0)))
        sets = np.concatenate(
            [states[:, :full], rest.reshape(taxa, rest.shape[1] // 4, CHUNK_WORDS)], axis=1
        )
        rows += [sets.reshape(-1, CHUNK_WORDS), tips[:, -2:].reshape(-1, CHUNK_WORDS)]
        layout.append((full, sets.shape[1] - full, gapped))
    return np.concatenate(rows), np.array(layout, np.int32)


def count_changes(children: Array, planes: Planes) -> Array:
    taxa = len(children) + 1
    shape = (2, counter_digits(taxa), len(planes.layout), CHUNK_WORDS)
    return call(
        "count_changes", [(shape, "uint32")], children.astype("int32"), *fold(planes, taxa)
    )[0]


def total_changes(children: Array, planes: Planes, masks: np.ndarray) -> Array:
    arguments = (children.astype("int32"), *fold(planes, len(children) + 1), masks)
    return call("total_changes", [(masks.shape[:1], "int32")], *arguments)[0]


def best_reconnections(
    screen: Screen, mate: Array, cut: Array, handicap: Array, limit: Array, count: int, tbr: bool
) -> tuple[Array, Array]:
    changes, targets = call(
        "best_reconnections",
        [((count,), "float32"), ((count, 2), "int32")],
        *cut_arrays(screen, mate, cut),
        *(handicap.astype("float32"), jnp.asarray(limit, "float32")),
        options=tbr,
    )
    return changes, targets


def climb(phase: Climb, screen: Screen, planes: Planes, masks: Array, values: Array) -> Array:
    exact = (*fold(planes, taxa_of(phase.mate)), masks, jnp.asarray(values, float))
    arguments = (*typed("float32", *phase), *screen_arrays(screen), *exact)
    return call("climb", [(phase.mate.shape, "int32")], *arguments)[0]


def block_cost(children: Array, block: CostBlock, collapsed: Array) -> Array:
    dtype = jnp.result_type(float)
    return call("block_cost", [((), dtype)], *typed(dtype, children, *block, collapsed))[0]
