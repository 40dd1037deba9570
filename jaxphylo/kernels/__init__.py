"""The hot loops, once for each back end. `run` picks one; nothing outside knows which it is."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxphylo.kernels import cuda, native, portable
from jaxphylo.kernels.cuda import self_test as self_test
from jaxphylo.kernels.protocol import Backend
from jaxphylo.runtime import native_code
from jaxphylo.runtime.types import PyTree
from jaxphylo.runtime.varying import vary_like
from jaxphylo.trees.constraints import is_separating
from jaxphylo.trees.half_edges import HalfEdges
from jaxphylo.trees.tree import Tree, flatten, unrooted

Result = TypeVar("Result")
BACKENDS: dict[str, Backend] = {
    "portable": portable,
    "native": native.BACKEND,
    "cuda": cuda.ON_DEVICE,
    "cuda-emulated": cuda.EMULATED,
}
_CACHE_BYTES, _ACCELERATOR_BYTES = 1 << 18, 1 << 28
_FUSED_ACCELERATOR_BYTES = 1 << 30  # each group costs launches


def run(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Return `function(kernels, *arguments)` with the kernels that suit the platform."""
    if native_code.requested() != "auto" or name() == "portable":
        return function(default(), *arguments)

    def on(backend: Backend) -> Callable[..., Result]:
        # Under shard_map, every platform's results must vary over the same devices.
        return lambda *own: vary_like(function(backend, *own), own)

    fused: dict = {"cpu" if name() == "native" else "cuda": on(default())}
    return jax.lax.platform_dependent(*arguments, default=on(portable), **fused)


def run_on_default(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """The same on the default device alone, for a function that returns a back end's partials."""
    return function(default(), *arguments)


def name() -> str:
    chosen = native_code.chosen(jax.default_backend())
    if chosen != "cuda" or native_code.requested() == "cuda":
        return chosen
    is_nvidia = "cuda" in jax.local_devices()[0].client.platform_version.lower()
    return chosen if is_nvidia and self_test.passes() else "portable"


def default() -> Backend:
    """Return the back end of the default device, which settles the sizes of arrays."""
    return BACKENDS[name()]


def group_size(item_bytes: int, portable_cpu: int) -> int:
    """Return how many items to run in lockstep: a cache's worth on a CPU, and far more on a GPU."""
    if jax.default_backend() != "cpu":
        budget = _ACCELERATOR_BYTES if name() == "portable" else _FUSED_ACCELERATOR_BYTES
        return max(budget // item_bytes, 1)
    return portable_cpu if name() == "portable" else max(_CACHE_BYTES // item_bytes, 1)


def map_groups(function: Callable[[PyTree], Result], items: PyTree, group: int) -> Result:
    """Apply a batched function to a group of items at a time, to bound its memory.

    The last group is padded, so that every item meets the same code.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= group:
        return function(items)
    groups = -(-count // group)
    group = -(-count // groups)

    def grouped(leaf: jax.Array) -> jax.Array:
        padded = jnp.concatenate([leaf, leaf[: groups * group - count]])
        return padded.reshape(groups, group, *leaf.shape[1:])

    results = jax.lax.map(function, jax.tree.map(grouped, items))
    return jax.tree.map(lambda r: r.reshape(groups * group, *r.shape[2:])[:count], results)


def map_in_groups(function: Callable[[PyTree], Result], items: PyTree, group: int) -> Result:
    """Like vmap, in bounded memory."""
    if group == 1:
        return jax.lax.map(function, items)
    return map_groups(jax.vmap(function), items, group)


def map_trees(function: Callable[[Tree], Result], trees: Tree, group: int) -> Result:
    if not trees.shape:
        return function(trees)
    results = map_in_groups(function, flatten(trees), group)
    return jax.tree.map(lambda r: r.reshape(*trees.shape, *r.shape[1:]), results)


def tree_of_half_edges(kernels: Backend, edges: HalfEdges, taxa: tuple[str, ...]) -> Tree:
    """Return the tree, or under unlinked lengths a batch with one for each part."""
    children, half_edges = kernels.postorder(edges.mate, jnp.int32(0))
    children = jnp.broadcast_to(children, edges.lengths.shape[1:] + children.shape)
    return unrooted(children, edges.lengths[half_edges[:-1]].T, taxa)


def keeps_constraints(kernels: Backend, children: jax.Array, sides: jax.Array) -> jax.Array:
    """`sides` [taxa, constraints, 2] flag the two sets of taxa that each constraint separates."""
    if not sides.size:
        return jnp.array(True)
    counts = kernels.clade_sums(children, sides.reshape(len(sides), -1))
    return is_separating(counts.reshape(len(counts), -1, 2)).any(axis=0).all()
