"""Calls into native/chain.cc and the fused sweeps, all of which also run on a GPU."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxphylo.kernels.compiled.calling import Call, typed
from jaxphylo.kernels.compiled.likelihood import site_arrays
from jaxphylo.kernels.compiled.parsimony import screen_arrays
from jaxphylo.kernels.inputs import (
    DatedInputs,
    QuartetStep,
    Screen,
    Stack,
    SweepInputs,
    SweepResult,
    Totals,
)
from jaxphylo.kernels.protocol import FusedSweep
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.half_edges import HalfEdges

KEEPS_PARTIALS = True
Partials = list[Array]  # a record of what each node's came from, then each stack's; or nothing
_FUSED = ("quartets", "curvature", "walks", "guided", "rogues", "jumps")


def new_partials(
    batch_room: Callable[..., Array],
    stacks: Sequence[Stack],
    batch: tuple[int, ...] | None = None,
    kept: int | None = None,
) -> Partials:
    if not stacks:
        return []
    nodes, dtype = stacks[0].sites.tips.shape[1] - 2, stacks[0].sites.root.dtype
    allocate, batch = jnp.zeros if batch is None else batch_room, batch or ()
    slots = min(kept or nodes, nodes)

    def room(stack: Stack) -> Array:
        (blocks, categories, states), sites = stack.sites.root.shape, stack.sites.weights.shape[1]
        constant_patterns = 16 * -(-categories * states**2 // 8) if stack.probes.size else 0
        shape = (*batch, blocks, slots, categories * (states + 1) * sites + constant_patterns)
        return allocate(shape, dtype)

    return [jnp.full((*batch, nodes, 6), -1, dtype), *map(room, stacks)]


def forget(partials: Partials, changed: Array) -> Partials:
    return [jnp.where(changed, -1, records) for records in partials[:1]] + list(partials[1:])


def _call(
    call: Call,
    kernel: str,
    results: list[tuple[tuple[int, ...], DTypeLike]],
    arguments: list[Array],
    stacks: Sequence[Stack],
    partials: Partials,
    dtype: DTypeLike,
) -> tuple[Sequence[Array], Partials]:
    for stack in stacks:
        arrays = (*site_arrays(stack.sites), *stack.spectrum, stack.probes, stack.part)
        spectra = stack.probes[:, :0] if stack.sites.spectra is None else stack.sites.spectra
        arguments = arguments + typed(dtype, *arrays, spectra)
    stored = typed(dtype, *partials)
    in_place = {len(arguments) + i: len(results) + i for i in range(len(stored))}
    shapes = [*results, *((array.shape, dtype) for array in stored)]
    outputs = call(kernel, shapes, *arguments, *stored, options=len(stacks), in_place=in_place)
    return outputs[: len(results)], list(outputs[len(results) :])


def _score(
    call: Call,
    kernel: str,
    stacks: Sequence[Stack],
    partials: Partials,
    parts: int,
    *arguments: Array,
    count: int = 1,
) -> tuple[Sequence[Array], Partials]:
    """The last argument is of floats, whose precision the results get."""
    dtype = arguments[-1].dtype
    results: list = [((parts, 2), dtype)] * count
    return _call(call, kernel, results, typed(dtype, *arguments), stacks, partials, dtype)


def revise(
    call: Call,
    stacks: Sequence[Stack],
    partials: Partials,
    cursor: Array,
    current: HalfEdges,
    proposed: HalfEdges,
    parts: int,
) -> tuple[Totals, Partials]:
    (totals,), partials = _score(
        call, "revise", stacks, partials, parts, cursor, *current, *proposed
    )
    return totals, partials


def face_cursor(
    stacks: Sequence[Stack], partials: Partials, cursor: Array, edges: HalfEdges, parts: int
) -> Partials:
    """Each kernel brings up to date what it needs."""
    return partials


def quartet(
    call: Call, stacks: Sequence[Stack], partials: Partials, step: QuartetStep, parts: int
) -> tuple[Totals, Partials]:
    return revise(call, stacks, partials, step.cursor, step.current, step.proposed, parts)


def whole_tree(call: Call, stacks: Sequence[Stack], edges: HalfEdges, parts: int) -> Totals:
    return _score(call, "whole_tree", stacks, [], parts, *edges)[0][0]


def branch_derivatives(
    call: Call,
    stacks: Sequence[Stack],
    partials: Partials,
    cursor: Array,
    edges: HalfEdges,
    parts: int,
) -> tuple[Totals, Array, Partials]:
    found, partials = _score(
        call, "branch_derivatives", stacks, partials, parts, cursor, *edges, count=2
    )
    return found[0], found[1], partials


def _sweep_results(
    state: list[Array], inputs: SweepInputs | DatedInputs
) -> list[tuple[tuple[int, ...], DTypeLike]]:
    generations = inputs.uniforms.shape[:1]
    outcome = [((2, len(inputs.steps)), "int32"), (generations, "bool")]
    return [*((x.shape, x.dtype) for x in state), *outcome, (generations, inputs.lengths.dtype)]


def sweep_dated(
    call: Call, inputs: DatedInputs, screen: Screen, stacks: Sequence[Stack], partials: Partials
) -> tuple[Sequence[Array], Partials]:
    arguments = typed(dtype := inputs.lengths.dtype, *inputs)
    results = _sweep_results(arguments[:8], inputs)
    arguments += _own_arrays(screen)
    return _call(call, "sweep_dated", results, arguments, stacks, partials, dtype)


def _sweep(
    call: Call,
    name: str,
    inputs: SweepInputs,
    own: PyTree,
    stacks: Sequence[Stack],
    partials: Partials,
) -> tuple[SweepResult, Partials]:
    dtype = inputs.lengths.dtype
    common = typed(dtype, *inputs)
    results = _sweep_results(common[:4], inputs)
    found, partials = _call(
        call, f"sweep_{name}", results, [*common, *_own_arrays(own)], stacks, partials, dtype
    )
    return SweepResult(*found), partials


def _own_arrays(own: PyTree) -> list:
    if isinstance(own, Screen):  # the last array's shape sizes a GPU's workspace
        return [*screen_arrays(own), jnp.zeros((0, own.most_states))]
    return jax.tree.leaves(own)


def sweep_ascent(
    call: Call,
    inputs: SweepInputs,
    screen: Screen,
    ceilings: Array,
    stacks: Sequence[Stack],
    partials: Partials,
) -> tuple[SweepResult, Array, Partials]:
    common = typed(dtype := inputs.lengths.dtype, *inputs)
    results = [*_sweep_results(common[:4], inputs), (ceilings.shape, dtype)]
    arguments = [*common, *_own_arrays(screen), *typed(dtype, ceilings)]
    found, partials = _call(call, "sweep_ascent", results, arguments, stacks, partials, dtype)
    return SweepResult(*found[:-1]), found[-1], partials


def fused_sweep(call: Call, name: str) -> FusedSweep | None:
    return functools.partial(_sweep, call, name) if name in _FUSED else None
