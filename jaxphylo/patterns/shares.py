"""The sizes of site patterns as the planner sees them, and one process's share of them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo import kernels
from jaxphylo.characters.alphabets import KINDS, SEQUENCE_STATES
from jaxphylo.characters.matrix import Matrix, unique_columns
from jaxphylo.kernels.inputs import SITE_GRAIN, SITE_MULTIPLE
from jaxphylo.models.model import AnyModel, category_count, class_count, submodels
from jaxphylo.patterns.prepared import Observed
from jaxphylo.patterns.sites import Patterns
from jaxphylo.runtime.layout import Job
from jaxphylo.trees.padding import padded_taxa

_PAGE_BYTES, _MOST_PADDED_CELLS = 4096, 1 << 22


def job_of(
    observed: Observed, model: AnyModel, taxa: int, name: str, items: int, sums_classes: bool = True
) -> Job:
    """Describe work whose items are one tree each. If it sums no classes, each site has one."""
    parts, cost, node_bytes, padded_bytes = submodels(model), 0.0, 64, 64
    classes = max([1, *(class_count(parts[own.parts[0]], own.states) for own in observed.stacks)])
    for stack in observed.stacks:
        part = parts[stack.parts[0]]
        categories = category_count(part, stack.states) if sums_classes else part.categories
        values = categories * (stack.states + 1)
        is_sitewise = stack.spectra is not None or not sums_classes
        site_bytes = values * jnp.dtype(jnp.result_type(float)).itemsize
        used, padded = np.asarray(stack.used, np.int64), stack.weights.shape[1] * site_bytes
        padded_bytes += len(used) * padded
        cost += float(used.sum()) * values * (stack.states + 1) * (3 if is_sitewise else 1)
        if kernels.name() == "native":  # its padding is never touched, and so takes no memory
            node_bytes += int(np.minimum(used * site_bytes + _PAGE_BYTES, padded).sum())
        else:
            node_bytes += len(used) * padded * (3 if kernels.name() == "portable" else 1)
    data_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(observed))
    sizes = (max(taxa - 2, 1), cost, node_bytes, data_bytes, padded_bytes)
    return Job(name, items, *sizes, is_unlinked=parts[0].role.has_own_lengths, classes=classes)


def room_for_taxa(observed: Observed, taxa: int) -> int | None:
    """Return the number to which the taxa are padded, or None where that would not pay.

    A program for several parts, or for large data, would seldom serve another matrix anyway. The
    patterns of +ASC and +ED depend on the taxa.
    """
    if kernels.name() != "native" or len(observed.stacks) != 1 or taxa < 4:
        return None
    (stack,) = observed.stacks
    is_plain = stack.tips.ndim == 3 and stack.embedded is None and not stack.probes.size
    is_small = len(observed.part_sizes) == 1 and stack.tips.size <= _MOST_PADDED_CELLS
    return padded_taxa(taxa) if is_plain and is_small else None


def with_taxon_rows(observed: Observed, taxa: int) -> Observed:
    """Pad data on the host to so many taxa, with copies of the first."""

    def padded(stack: Patterns) -> Patterns:
        rows = np.arange(taxa) * (np.arange(taxa) < stack.tips.shape[1])
        tips, spans = (np.asarray(own)[:, rows] for own in (stack.tips, stack.spans))
        return dataclasses.replace(stack, tips=np.ascontiguousarray(tips), spans=spans)  # type: ignore[arg-type]

    return observed._replace(stacks=tuple(map(padded, observed.stacks)))


def rough_sizes(data: Matrix) -> tuple[int, float]:
    """Return the site patterns and one node's multiply-adds under +G4, before there is a model."""
    firsts = unique_columns(data.codes)[0]
    states = np.array([len(SEQUENCE_STATES.get(kind, "01")) for kind in KINDS])[data.kinds[firsts]]
    return len(firsts), float(4 * ((states + 1) ** 2).sum())


def _cut(stack: Patterns, ranges: Sequence[tuple[int, ...]]) -> Patterns:
    """Keep these blocks, each from its first site up to its last."""
    rows, firsts, lasts = np.array(ranges).T
    size = kernels.default().padded_sites(
        max(int((lasts - firsts).max()), 1, stack.probes.shape[1])
    )
    sites = np.minimum(firsts[:, None] + np.arange(size), stack.weights.shape[1] - 1)
    own = jax.tree.map(lambda leaf: leaf[rows], dataclasses.replace(stack, tips=None))  # type: ignore[arg-type]

    def cut(by_site: np.ndarray) -> np.ndarray:
        return np.stack([by_site[row][..., at] for row, at in zip(rows, sites, strict=True)])

    spectra: Any = stack.spectra
    if spectra is not None:
        groups = sites[:, ::SITE_MULTIPLE] // SITE_MULTIPLE
        spectra = spectra[rows[:, None], groups]
    return dataclasses.replace(
        own,
        spectra=spectra,
        tips=cut(stack.tips),  # type: ignore[arg-type]
        weights=cut(stack.weights) * (np.arange(size) < (lasts - firsts)[:, None]),  # type: ignore[arg-type]
        constant=None if stack.constant is None else cut(stack.constant),  # type: ignore[arg-type]
        used=(lasts - firsts).astype(np.int32),
        parts=tuple(stack.parts[row] for row in rows),
    )


def share_of(observed: Observed, number: int, count: int) -> Observed:
    """Return the sites of one of `count` processes. Their log-likelihoods add up to the whole.

    As in ExaML, each gets a run of the blocks, so that few are cut and each part's transition
    matrices are computed in few places. A block under +ASC stays whole.
    """
    stacks = []
    for turn, stack in enumerate(observed.stacks):
        used, place = np.asarray(stack.used, np.int64), (number + turn) % count
        starts = np.cumsum(used) - used
        bounds = used.sum() * np.array([[place], [place + 1]]) / count - starts
        grain = np.maximum(used, 1) if stack.probes.size else SITE_GRAIN
        ends = np.where(bounds >= used, used, np.clip(np.round(bounds / grain) * grain, 0, used))
        ranges = [(row, *own) for row, own in enumerate(ends.T.astype(int)) if own[0] < own[1]]
        stacks.append(_cut(stack, ranges or [(0, 0, 0)]))
    return observed._replace(stacks=tuple(stacks))
