"""Streaming a file of trees through a function, a chunk at a time, on every device."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp

from jaxphylo.io.trees import in_chunks
from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.tree import Tree, any_polytomy, unrooted

_CHUNK_NODES = 1 << 18  # for each device; far more on an accelerator


def chunk_size(taxa: int, work_per_tree: float, work_per_chunk: float) -> int:
    each = max(min(_CHUNK_NODES // taxa, int(work_per_chunk // work_per_tree)), 1)
    return each * jax.device_count() * (1 if jax.default_backend() == "cpu" else 16)


def evaluate(
    function: Callable[..., PyTree],
    stream: Iterable[Tree],
    size: int,
    shared: PyTree = (),
    lengths: bool = True,
) -> Iterator[PyTree]:
    """Yield each `function(chunk, *shared)`. The next is read while the devices work on this one.

    Without `lengths`, only the topologies go to the devices, and the function is also told whether
    the chunk has a polytomy.
    """
    spreads, padded = dict[bool, devices.Spread](), 0
    wait: Callable[[], PyTree] | None = None
    try:
        for chunk in in_chunks(stream, size):
            padded = padded or len(chunk)  # one shape, so one compilation
            if (polytomies := not lengths and any_polytomy(chunk)) not in spreads:
                own = function if lengths else _on_joins(function, chunk.taxa, polytomies)
                spreads[polytomies] = devices.Spread(own, padded)
            items = chunk if lengths else (chunk.children, chunk.collapsed if polytomies else None)
            previous, wait = wait, spreads[polytomies].start(items, *shared, size=padded)
            if previous:
                yield previous()
    except InputError:
        if wait:
            yield wait()
        raise
    if wait:
        yield wait()


def _on_joins(
    function: Callable[[Tree, bool], PyTree], taxa: tuple[str, ...], polytomies: bool
) -> Callable[[PyTree], PyTree]:
    def on_trees(items: PyTree) -> PyTree:
        trees = unrooted(items[0], jnp.zeros((len(items[0]), 2 * len(taxa) - 3)), taxa)
        return function(
            dataclasses.replace(trees, collapsed=items[1]) if polytomies else trees, polytomies
        )

    return on_trees
