"""A chain's kernels for parts that share a topology, but each have their own branch lengths.

A tree's `lengths` are then [half-edges, parts]. Every block of sites is scored as a chain of its
own, with its part's column.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.inputs import Stack, Totals
from jaxphylo.kernels.protocol import Backend, Partials
from jaxphylo.trees.half_edges import HalfEdges


def _alone(block: Stack) -> list[Stack]:
    """Return one block as the only stack of the only part."""
    return [jax.tree.map(lambda leaf: leaf[None], block._replace(part=jnp.int32(0)))]


class UnlinkedBackend:
    """Wraps a back end. No sweep is fused, since those know one length for each branch."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def __getattr__(self, name: str) -> object:
        return getattr(self._backend, name)

    def fused_sweep(self, name: str) -> None:
        return None

    def fused_ascent(self) -> None:
        return None

    def new_partials(
        self, stacks: Sequence[Stack], batch: tuple[int, ...] | None = None, kept: int | None = None
    ) -> Partials:
        def of_stack(stack: Stack) -> Partials:
            one = jax.eval_shape(lambda own: _alone(jax.tree.map(lambda x: x[0], own)), stack)
            return self._backend.new_partials(one, (*(batch or ()), len(stack.part)), kept)

        return list(map(of_stack, stacks))

    def forget(self, partials: Partials, changed: Array) -> Partials:
        return [self._backend.forget(own, changed) for own in partials]

    def _by_part(
        self,
        kernel: Callable[..., tuple],
        stacks: Sequence[Stack],
        partials: Partials,
        trees: Sequence[HalfEdges],
        count: int = 1,
    ) -> tuple:
        """Add up the first `count` results of `kernel(stacks, partials, *trees)` for each part."""

        def of_block(block: Stack, own: Partials) -> tuple:
            columns = (HalfEdges(mate, lengths[:, block.part]) for mate, lengths in trees)
            return kernel(_alone(block), own, *columns)

        sums, kept = [jnp.zeros((trees[0].lengths.shape[1], 2))] * count, []
        for stack, own in zip(stacks, partials, strict=True):
            *found, own = jax.vmap(of_block)(stack, own)
            sums = [total.at[stack.part].add(x[:, 0]) for total, x in zip(sums, found, strict=True)]
            kept.append(own)
        return *sums, kept

    def whole_tree(self, stacks: Sequence[Stack], edges: HalfEdges, parts: int) -> Totals:
        def kernel(own: list[Stack], _: None, tree: HalfEdges) -> tuple:
            return self._backend.whole_tree(own, tree, 1), None

        return self._by_part(kernel, stacks, [None] * len(stacks), [edges])[0]

    def revise(
        self,
        stacks: Sequence[Stack],
        partials: Partials,
        cursor: Array,
        current: HalfEdges,
        proposed: HalfEdges,
        parts: int,
    ) -> tuple[Totals, Partials]:
        def kernel(own: list[Stack], stored: Partials, old: HalfEdges, new: HalfEdges) -> tuple:
            return self._backend.revise(own, stored, cursor, old, new, 1)

        return self._by_part(kernel, stacks, partials, [current, proposed])

    def branch_derivatives(
        self,
        stacks: Sequence[Stack],
        partials: Partials,
        cursor: Array,
        edges: HalfEdges,
        parts: int,
    ) -> tuple[Totals, Array, Partials]:
        def kernel(own: list[Stack], stored: Partials, tree: HalfEdges) -> tuple:
            return self._backend.branch_derivatives(own, stored, cursor, tree, 1)

        return self._by_part(kernel, stacks, partials, [edges], 2)
