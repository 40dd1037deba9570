"""Streaming a file of trees through a function, a chunk at a time, on every device."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxphylo.characters.alphabets import KINDS, STANDARD
from jaxphylo.characters.matrix import Matrix, count_states
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.io.trees import in_chunks
from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError, warn
from jaxphylo.runtime.types import PyTree
from jaxphylo.trees.names import find_taxa
from jaxphylo.trees.tree import Tree, any_polytomy, numbered, unrooted

_CHUNK_NODES = 1 << 18  # for each device; far more on an accelerator
_MOST_ALIKE = 1000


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


def complete_and_other_trees(stream: TreeStream) -> tuple[Iterator[Tree], Iterator[Tree]]:
    """Return the batches before the first tree that lacks a taxon, and then the rest.

    Where every tree lacks the same taxa, the file is more likely the wrong one, and is refused.
    """
    batches, held = iter(stream), list[Tree]()

    def complete() -> Iterator[Tree]:
        for batch in batches:
            if stream.lack:
                held.append(batch)
                return
            yield batch

    def others() -> Iterator[Tree]:
        if not stream.lack:
            return
        if stream.count == 1:
            for batch in itertools.islice(batches, _MOST_ALIKE):
                held.append(batch)
                if batch.taxa != held[0].taxa:
                    break
            else:
                raise stream.lack
        warn(
            f"{stream.source}: the trees have different taxa, and each is scored on its own. "
            "The scores cannot be compared, unless --drop-taxa leaves all with the same"
        )
        yield from itertools.chain(held, batches)

    return complete(), others()


def without_names(data: Matrix, trees: Tree) -> tuple[Matrix, Tree]:
    """Return the matrix on these trees' taxa, and the trees. Programs then serve other taxa too."""
    standard = np.flatnonzero(data.kinds == KINDS.index(STANDARD))
    counts = dict(zip(standard.tolist(), count_states(data, standard).tolist(), strict=True))
    rows, names = list(find_taxa(data.taxa, trees.taxa, "a tree")), numbered(len(trees.taxa))
    own = dataclasses.replace(data, taxa=names, codes=data.codes[rows], state_counts=counts)
    return own, dataclasses.replace(trees, taxa=names)
