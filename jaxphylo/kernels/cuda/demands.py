"""What each kernel needs for given arrays: how it is compiled, its threads and its memory.

The sizes are bounds on what the sources in device/ take. A kernel that needs more traps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxphylo.kernels.compiled.calling import Results
from jaxphylo.kernels.cuda.compiling import SCREENED_SWEEPS
from jaxphylo.kernels.inputs import CHUNK_WORDS, DatedInputs

WORKERS, WARP = 128, 32
SPAN, _LONGEST_WHOLE = 256, 2048
# As in native/plan.h and sweep.h.
_STACK_INPUTS, _WEIGHTS, _ROOT, _PROBES, _TOTALS, _RULES, _OWN = 13, 3, 5, 10, 3, 11, 12
_SLACK = 1024  # for rounding each piece up


class Demand(NamedTuple):
    real: DTypeLike | None
    states: Sequence[int]
    block_bytes: int  # of workspace
    threads: int = WORKERS
    lanes: int = WORKERS  # the threads that one item of a batch takes
    spans: int = 1  # of a chain's sites, each of which may have a block of its own
    board_bytes: int = 0  # on which those blocks add their sums


def spans_of(sites: int) -> int:
    """Return into how many equal spans so many padded sites are cut, as in device/block.h."""
    return sites // SPAN if sites > _LONGEST_WHOLE and not sites % SPAN else 1


def _whole_tree(kernel: str, arrays: Sequence[Array]) -> Demand:
    taxa, root = len(arrays[0]), arrays[_ROOT]
    states, size = root.shape[1], root.dtype.itemsize
    cells = taxa.bit_length() * states if kernel == "prune" else taxa * (3 + 3 * states)
    return Demand(root.dtype, [states], WORKERS * (8 + cells * size) + 20 * taxa + _SLACK)


def _by_character(kernel: str, arrays: Sequence[Array], most_states: int) -> Demand:
    taxa = len(arrays[0]) + 1
    if kernel == "count_changes":
        words = 64 + taxa * (4 + most_states)
        return Demand("float32", [], 4 * WORKERS * words + _SLACK, lanes=CHUNK_WORDS)
    (_, states, characters), real = arrays[1].shape, arrays[1].dtype
    each = taxa * (16 + 2 * states * real.itemsize)
    return Demand(real, [], WORKERS * each + _SLACK, lanes=characters)


def _led(
    kernel: str,
    arrays: Sequence[Array],
    results: Results,
    stacks: int,
    stored: int,
    real: DTypeLike | None,
    most_states: int,
) -> Demand:
    """The leader gets a quarter of the workspace, and the workers the rest.

    `most_states` is that of a screen, if there is one.
    """
    dated = DatedInputs(*arrays[: len(DatedInputs._fields)]) if kernel == "sweep_dated" else None
    half_edges = len(dated.mate if dated else arrays[kernel in ("revise", "branch_derivatives")])
    taxa, end = (half_edges + 6) // 4, len(arrays) - stored
    inputs = [arrays[end - _STACK_INPUTS * (1 + i) :] for i in range(stacks)]
    roots = [own[_ROOT] for own in inputs]
    constraints = (dated.sides if dated else arrays[_RULES]).shape[1] if "sweep" in kernel else 0
    blocks = sum(len(root) for root in roots)
    leader = taxa * (1400 + 64 * constraints) + 800 * blocks + 64 * len(arrays) + (1 << 14)
    parts = results[_TOTALS * kernel.startswith("sweep")][0][0] if stacks and not dated else 0
    if dated:  # a chain for each group, and the tree itself
        parts, chains = len(dated.totals), len(dated.groups) + len(dated.lengths)
        leader += chains * (1600 * taxa + 256 * parts + 64 * len(arrays) + 4096) + 256 * len(
            dated.values
        )
    copied = results[: len(results) - max(stored - 1, 0)]
    leader += 128 * parts + sum(
        math.prod(shape) * jnp.dtype(t).itemsize + 16 for shape, t in copied
    )
    spans = sum(
        len(own[_ROOT]) * (1 if own[_PROBES].size else spans_of(own[_WEIGHTS].shape[1]))
        for own in inputs
    )

    workers, size = [0], jnp.dtype(real).itemsize
    for _, categories, states in (root.shape for root in roots):
        matrices = (3 * taxa + 4) * categories * states**2 * size
        workers.append(matrices + WORKERS * (64 + taxa * (4 + states * size)))
    if most_states:
        workers.append(4 * WORKERS * (half_edges + 2 * taxa * most_states))
    needed = max(4 * leader, 4 * (max(workers) + _SLACK) // 3) + _SLACK
    threads = WARP + WORKERS if any(workers) else 1
    counts = sorted({root.shape[2] for root in roots})
    return Demand(real, counts, needed, threads, WORKERS, max(spans, 1), 8 * (1 + 27 * parts))


def demand_of(
    kernel: str, arrays: Sequence[Array], results: Results, options: int, stored: int
) -> Demand:
    """`stored` is the number of a chain's arrays of partials."""
    real = next((dtype for _, dtype in results if jnp.issubdtype(dtype, jnp.floating)), None)
    if kernel in ("prune", "prune_gradient"):
        return _whole_tree(kernel, arrays)
    if kernel in ("count_changes", "sankoff"):
        return _by_character(kernel, arrays, options)
    if kernel in ("postorder", "clade_sums"):
        return Demand("float32", [], 128 * len(arrays[0]) + 4 * _SLACK, threads=1)
    if kernel == "insertion_costs":
        return _led(kernel, arrays, results, 0, 0, "float32", options)
    own = len(DatedInputs._fields) if kernel == "sweep_dated" else _OWN
    most_states = arrays[own + 4].shape[1] if kernel in SCREENED_SWEEPS else 0
    return _led(kernel, arrays, results, options, stored, real, most_states)
