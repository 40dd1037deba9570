"""Gathering the distinct best trees, and collapsing the branches that they do not support."""

import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.parsimony.climb import Criterion
from jaxphylo.runtime.programs import Program
from jaxphylo.trees.constraints import is_separating, sides
from jaxphylo.trees.half_edges import branch_half_edges, half_edges_of, next_half_edge, reconnect
from jaxphylo.trees.splits import fold_up, split_keys, topology_keys
from jaxphylo.trees.tree import Tree, topologies

_BATCH = 256
_PER_CUT = 32  # every reconnection, on up to eight taxa
_SLACK = 2.0


def ties(scores: np.ndarray, best: float) -> np.ndarray:
    """Sums of fractional weights differ in their last digits with the order of the terms."""
    return np.abs(scores - best) <= 4 * np.finfo(scores.dtype).eps * abs(best)


def _ranked(
    criterion: Criterion, count: int, k: Backend, mate: Array
) -> tuple[Array, Array, Array]:
    cuts = branch_half_edges(mate)
    screen, typical = criterion.screen(k, mate)
    limit = screen.values[-1] / 2 if criterion.screen_is_exact else _SLACK * typical
    if len(criterion.treated.states) <= 8 and not criterion.screen_is_exact:
        limit = screen.values[0] / 2 if criterion.constraints else jnp.asarray(jnp.inf)

    def rank(cut: Array) -> tuple[Array, Array]:
        return k.best_reconnections(screen, mate, cut, jnp.zeros(len(mate)), limit, count, True)

    group = kernels.group_size(len(mate) ** 2 * 64, 1) if kernels.name() != "native" else len(cuts)
    return cuts, *kernels.map_in_groups(rank, cuts, group)


def _applied(
    criterion: Criterion, k: Backend, mates: Array, cuts: Array, targets: Array
) -> tuple[Array, Array, Array]:
    def one(item: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        mate = reconnect(*item)
        return (
            mate,
            k.postorder(mate, jnp.int32(0))[0],
            criterion.score(k, mate),
        )

    return kernels.map_in_groups(one, (mates, cuts, targets), kernels.group_size(1024, 1))


class Collector:
    def __init__(self, criterion: Criterion, cap: int) -> None:
        self.criterion, self.cap, self.taxa = criterion, cap, criterion.treated.data.taxa
        self.score, self.capped = np.inf, False
        self.children: dict[int, np.ndarray] = {}
        self.unexplored: deque[np.ndarray] = deque()
        self._rankers: dict[int, Program] = {}
        self._apply = Program(
            functools.partial(kernels.run, functools.partial(_applied, criterion))
        )

    def _rank(self, mate: np.ndarray, count: int) -> tuple[Array, Array, Array]:
        if count not in self._rankers:
            function = functools.partial(
                kernels.run, functools.partial(_ranked, self.criterion, count)
            )
            self._rankers[count] = Program(function)
        return self._rankers[count](mate)

    def evaluate(
        self, mates: np.ndarray, cuts: np.ndarray, targets: np.ndarray
    ) -> list[np.ndarray]:
        """Return the half-edges, joins and exact score of each rearrangement."""
        mates, parts = np.broadcast_to(mates, (len(cuts), mates.shape[-1])), []
        for start in range(0, len(cuts), _BATCH):
            rows = np.minimum(start + np.arange(_BATCH), len(cuts) - 1)
            parts.append(self._apply(mates[rows], cuts[rows], targets[rows]))
        return [np.concatenate(column)[: len(cuts)] for column in zip(*parts, strict=True)]

    def as_trees(self, children: np.ndarray) -> Tree:
        collapsed = np.zeros((len(children), len(self.taxa) - 2), bool)
        collapsed[:, -1] = True
        return topologies(children, collapsed, self.taxa)

    def _keys(self, trees: Tree) -> np.ndarray:
        return topology_keys(split_keys(trees)[:, len(self.taxa) :])

    def _keep(self, mates: np.ndarray, children: np.ndarray, scores: np.ndarray) -> None:
        if (
            scores.min() < self.score
            and not ties(scores, self.score if self.children else -1)[scores.argmin()]
        ):
            self.score, self.capped, self.children, self.unexplored = (
                scores.min(),
                False,
                {},
                deque(),
            )
        rows = np.flatnonzero(ties(scores, self.score))
        for row, key in zip(rows, self._keys(self.as_trees(children[rows])).tolist(), strict=True):
            if key not in self.children and len(self.children) == self.cap:
                self.capped = True
            elif key not in self.children:
                self.children[key] = children[row].copy()
                self.unexplored.append(mates[row].copy())

    def score_all(self, mates: np.ndarray) -> list[np.ndarray]:
        """Like `evaluate`, with no rearrangement."""
        unmoved = np.stack([np.zeros(len(mates), np.int32), mates[:, 0]], axis=1)
        return self.evaluate(mates, unmoved[:, 0], unmoved)

    def offer(self, mates: np.ndarray) -> None:
        self._keep(*self.score_all(mates))

    def explore(self, go_on: Callable[[], bool]) -> bool:
        """Add equally good TBR neighbours, and theirs. Return whether it ran out of them."""
        while self.unexplored and not self.capped and go_on():
            mate, count = self.unexplored.popleft(), _PER_CUT
            cuts, changes, targets = map(np.asarray, self._rank(mate, count))
            while (
                self.criterion.screen_is_exact
                and np.isfinite(changes[:, -1]).any()
                and count <= self.cap
            ):
                cuts, changes, targets = map(np.asarray, self._rank(mate, count := 32 * count))
            rows, ranks = np.nonzero(np.isfinite(changes))
            if len(rows):
                self._keep(*self.evaluate(mate, cuts[rows], targets[rows, ranks]))
        return not (self.unexplored or self.capped)

    def trees(self, collapse: bool) -> Tree:
        trees = self.as_trees(np.array(list(self.children.values())))
        if collapse and len(self.taxa) > 3:
            flags: Any = np.array([self._unsupported(tree) for tree in trees])
            trees = dataclasses.replace(trees, collapsed=flags)
            trees = trees[np.sort(np.unique(self._keys(trees), return_index=True)[1])]
        return trees

    def _unsupported(self, tree: Tree) -> np.ndarray:
        """Flag each branch across which an interchange of neighbours gives an equal score."""
        taxa = len(self.taxa)
        scores = self.evaluate(*map(np.asarray, interchanges(tree)))[2]
        flags = ties(scores, self.score).reshape(2, -1).any(axis=0)
        tips = sides(self.criterion.constraints, taxa).astype(int)
        counts = fold_up(np.asarray(tree.children)[None], tips, np.add)[0]
        keeping = is_separating(counts)[taxa:-2]
        kept = np.zeros(taxa - 3, bool)
        for branches in keeping.T:  # a backbone's split may lie on a path, of which one must stay
            kept[branches.argmax()] |= not (branches & (kept | ~flags)).any()
        return np.append(flags & ~kept, True)


@jax.jit
def interchanges(tree: Tree) -> tuple[Array, Array, Array]:
    """Return the half-edges, and as regrafts the two interchanges across each inner branch."""
    taxa, mate = len(tree.taxa), half_edges_of(tree).mate
    upward = taxa + 3 * jnp.arange(taxa - 3, dtype=jnp.int32)
    cuts = jnp.concatenate([upward + 1, upward + 2])
    target = jnp.tile(next_half_edge(mate[upward], taxa), 2)
    return mate, cuts, jnp.stack([target, mate[cuts]], axis=1)
