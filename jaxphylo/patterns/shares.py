"""The sizes of site patterns as the planner sees them, and one process's share of them."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo import kernels
from jaxphylo.kernels.inputs import SITE_GRAIN
from jaxphylo.models.model import AnyModel, submodels
from jaxphylo.patterns.prepared import Observed
from jaxphylo.patterns.sites import Patterns
from jaxphylo.runtime.layout import Job

_PAGE_BYTES = 4096


def job_of(observed: Observed, model: AnyModel, taxa: int, name: str, items: int) -> Job:
    """Describe work whose items are one tree each."""
    parts, cost, node_bytes = submodels(model), 0.0, 64
    for stack in observed.stacks:
        values = parts[stack.parts[0]].categories * (stack.states + 1)
        site_bytes = values * jnp.dtype(jnp.result_type(float)).itemsize
        used, padded = np.asarray(stack.used, np.int64), stack.weights.shape[1] * site_bytes
        cost += float(used.sum()) * values * (stack.states + 1)
        if kernels.name() == "native":  # its padding is never touched, and so takes no memory
            node_bytes += int(np.minimum(used * site_bytes + _PAGE_BYTES, padded).sum())
        else:
            node_bytes += len(used) * padded * (3 if kernels.name() == "portable" else 1)
    data_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(observed))
    return Job(name, items, max(taxa - 2, 1), cost, node_bytes, data_bytes)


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

    return dataclasses.replace(
        own,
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
