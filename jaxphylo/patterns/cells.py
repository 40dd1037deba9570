"""A matrix as padded arrays, for parsimony on data that are traced or come as a batch of loci.

The layout of bit planes depends on the data, so these go to Sankoff's kernel, which is slower but
scores every type of character in one form.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from jaxphylo.characters.alphabets import GAP, KINDS, SEQUENCE_STATES
from jaxphylo.characters.matrix import Matrix
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import StepCharacters
from jaxphylo.patterns.bounds import score_bounds
from jaxphylo.patterns.packing import columns_of
from jaxphylo.patterns.treatment import TREATMENTS, UNORDERED, Treated, treat, treatment_of
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree

_COSTS_MULTIPLE = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """One treatment of gaps."""

    tips: UInt8[Array, "taxa bytes characters"]  # a bit for a possible gap, then one for each state
    costs: Float[Array, "matrices states states"]
    cost_of: Int[Array, "characters"]
    weights: Float[Array, "characters"]
    bounds: Float[Array, "2 characters"]
    concavity: float | None = dataclasses.field(metadata={"static": True})

    def counts(
        self, backend: Backend, children: Array, collapsed: Array
    ) -> Float[Array, "2 characters"]:
        """Return each character's steps and extra regions."""
        flags = (
            jnp.unpackbits(self.tips, axis=1, count=1 + self.costs.shape[-1], bitorder="little") > 0
        )
        costs = self.costs[self.cost_of].transpose(1, 2, 0)
        rooted = (costs != costs.swapaxes(0, 1)).any(axis=(0, 1))
        characters = StepCharacters(jnp.where(flags[:, 1:], 0, jnp.inf), flags[:, 0], costs, rooted)
        steps, regions = backend.sankoff(children, characters, collapsed)
        return jnp.where(self.weights[None] > 0, jnp.stack([steps, jnp.maximum(regions - 1, 0)]), 0)


def _cost_table(treated: Treated, states: int) -> tuple[np.ndarray, np.ndarray]:
    matrices = np.full((1 + np.count_nonzero(treated.types != UNORDERED), states, states), np.inf)
    matrices[0], rows = 1 - np.eye(states), np.zeros(len(treated.types), int)
    for row, character in enumerate(np.flatnonzero(treated.types != UNORDERED), 1):
        own, rows[character] = treated.costs(character), row
        matrices[row, : len(own), : len(own)] = own
    if len(matrices) == 1:
        return matrices, rows.astype(np.int32)
    distinct, index = np.unique(matrices, axis=0, return_inverse=True)
    return distinct, index.ravel()[rows].astype(np.int32)


def _cells(treated: Treated, states: int, size: int) -> Cells:
    def padded(values: PyTree) -> AnyArray:
        spare = (0, size - len(treated.weights))
        return np.pad(values, [(0, 0)] * (np.ndim(values) - 1) + [spare])

    every = np.arange(len(treated.weights))
    masks = columns_of(treated.states, treated.universe, every, every[:0]).states
    bits = padded(masks << np.uint64(1) | treated.gaps)
    bits[:, len(every) :] = 0b10
    tips = bits.astype("<u8").view(np.uint8).reshape(*bits.shape, 8)[..., : states // 8 + 1]
    costs, cost_of = _cost_table(treated, states)
    fields: tuple = (tips.swapaxes(1, 2).copy(), costs, *map(padded, (cost_of, treated.weights)))
    return Cells(*fields, padded(score_bounds(treated)), treated.data.concavity)  # type: ignore[call-arg]


def padded_cells(matrices: Sequence[Matrix], size: int) -> list[dict[str, Cells]]:
    """Return each matrix under each treatment, all in one shape. The default has the key ""."""
    if len({data.concavity for data in matrices}) > 1:
        raise InputError("these loci ask for different implied weights, so they cannot be a batch")
    kinds = {KINDS[kind] for data in matrices for kind in np.unique(data.kinds)}
    least = 1 + max(len(SEQUENCE_STATES.get(kind, "")) for kind in kinds)
    loci: list[dict[str, Cells]] = [{} for _ in matrices]
    # Treatments differ only where there are gaps or missing cells, and the default is one of them.
    is_whole = [not (data.masks >= np.uint64(GAP))[data.codes].any() for data in matrices]
    treat_once, cells_once = functools.cache(treat), functools.cache(_cells)
    for gaps in ("", *TREATMENTS):
        treated = [
            treat_once(data, "missing" if whole else treatment_of(data, gaps or None))
            for data, whole in zip(matrices, is_whole, strict=True)
        ]
        states = max(least, *(int(np.bitwise_count(each.universe).max()) for each in treated))
        found = [cells_once(each, states, size) for each in treated]
        count = -(-max(len(cells.costs) for cells in found) // _COSTS_MULTIPLE) * _COSTS_MULTIPLE
        for locus, cells in zip(loci, found, strict=True):
            costs: Any = np.resize(cells.costs, (count, states, states))
            locus[gaps] = dataclasses.replace(cells, costs=costs)
    return loci
