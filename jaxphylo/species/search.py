"""The search for the species tree of the highest quartet score.

Taxa are added in random order, and subtrees are then regrafted while that gains. As in ASTRAL-IV
(Zhang et al. 2025), the nodes of all trees so found are pooled, the best tree made of them is
taken, and most of its taxa are added afresh, until a round gains nothing.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxphylo.species.growing import Growing
from jaxphylo.species.quartets import Quartets, groups_of, resolved_quartets
from jaxphylo.trees.splits import members

_TREES_IN_A_ROUND, _MOST_ROUNDS = 4, 20
_KEPT_SHARE = 0.25  # of the taxa, when the others are added afresh
_NARROW, _WIDE = 6, 24  # how many of a subtree's best places are looked beyond
_CHEAP_ROUND = 2e9  # gene nodes times counts. Below it a search can afford to look everywhere
_MOST_REMEMBERED, _CELLS_AT_ONCE = 1 << 20, 1 << 24


def bits_of(flags: np.ndarray) -> list[int]:
    return [int.from_bytes(row, "little") for row in np.packbits(flags, 1, bitorder="little")]


def flags_of(clades: Sequence[int], taxa: int) -> np.ndarray:
    flags = np.zeros((len(clades), taxa), bool)
    for row, clade in zip(flags, clades, strict=True):
        row[members(clade)] = True
    return flags


class Search:
    """`watch` hears what is going on, and says whether to go on."""

    def __init__(
        self, quartets: Quartets, taxa: int, seed: int, watch: Callable[[str], bool]
    ) -> None:
        self.quartets, self.taxa, self.watch = quartets, taxa, watch
        self.random, self.rounds, self.trees = np.random.default_rng(seed), 0, 0
        self._hashes = self.random.bit_generator.random_raw(taxa)
        self._known: dict[int, list[float]] = {}
        # By clade, and by the part of it that has its first taxon: the quartets met at that node.
        self._pool: dict[int, dict[int, float]] = {}
        self._least_gain = 1e-13 * float(quartets.weights @ resolved_quartets(quartets.arms))
        is_cheap = 2 * taxa**2 * len(quartets.arms.nodes) < _CHEAP_ROUND
        self._widest, self._patience = (2 * taxa, 2) if is_cheap else (_WIDE, 1)

    def _counts(
        self, sides: np.ndarray, hashes: np.ndarray, rows: Sequence[np.ndarray]
    ) -> np.ndarray:
        """`rows` are the sides that are a subtree, that lie behind it, and the two ahead of it."""
        own, behind, one, other = (hashes[side] for side in rows)
        keys = own
        for more in (behind, one, other):
            keys = (keys ^ keys >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15) + more
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        new = np.flatnonzero([key not in self._known for key in keys.tolist()])
        for first in range(0, len(new), size := max(_CELLS_AT_ONCE // len(self.quartets.units), 1)):
            own, behind, one, other = (sides[side[new[first : first + size]]] for side in rows)
            counts = self.quartets.totals(groups_of(own, behind & ~own, one, other))
            self._known.update(
                zip(keys[new[first : first + size]].tolist(), counts.tolist(), strict=True)
            )
        return np.array([self._known[key] for key in keys.tolist()]).reshape(-1, 3)

    def _best_places(
        self, tree: Growing, sides: np.ndarray, subtrees: np.ndarray, at: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Walk each subtree, a row of `sides`, away from its half-edge `at`.

        A step past a node is a nearest-neighbour interchange, and changes only the quartets around
        that branch. Return the subtrees, each once, with the best half-edge and its gain.
        """
        hashes, gains, is_new = sides @ self._hashes, np.zeros(len(at)), np.ones(len(at), bool)
        while (walking := np.flatnonzero(is_new & (tree.mate[at] >= self.taxa))).size:
            own, ends = subtrees[walking], tree.mate[at[walking]]
            counts = self._counts(sides, hashes, (own, ends, *(ahead := tree.others(ends))))
            further = gains[walking] + (counts[:, 1:] - counts[:, :1]).T
            subtrees, at = np.concatenate([subtrees, own, own]), np.concatenate([at, *ahead])
            is_new, gains = np.arange(len(at)) >= len(gains), np.append(gains, further)
            order = np.lexsort((-gains, subtrees))
            ranks = np.arange(len(order)) - subtrees[order].searchsorted(subtrees[order])
            kept = order[ranks < width]
            subtrees, at, gains, is_new = subtrees[kept], at[kept], gains[kept], is_new[kept]
            if not self.watch(""):
                break
        order = np.lexsort((-gains, subtrees))
        firsts = order[np.unique(subtrees[order], return_index=True)[1]]
        return subtrees[firsts], at[firsts], gains[firsts]

    def _path(self, tree: Growing, sides: np.ndarray, cut: int, target: int) -> set[int]:
        """Return the nodes whose groups a regraft changes."""
        tip, nodes = sides[cut].argmax(), {tree.node(target)}
        while tree.node(cut) not in nodes:
            target = tree.mate[next(own for own in tree.others(target) if sides[own, tip])]
            nodes.add(tree.node(target))
        return nodes

    def climb(self, tree: Growing, width: int) -> None:
        """Regraft while that gains. Moves that share no node are independent, and go together."""
        while self.watch(""):
            sides, cuts = tree.sides(), self.taxa + np.flatnonzero(tree.mate[self.taxa :] >= 0)
            starts = np.concatenate(tree.others(cuts))
            cuts, targets, gains = self._best_places(tree, sides, np.tile(cuts, 2), starts, width)
            better = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > self._least_gain)]
            if not len(better):
                return
            changed: set[int] = set()
            moves = [(cuts[i], targets[i]) for i in better]
            for move, path in [(move, self._path(tree, sides, *move)) for move in moves]:
                if changed.isdisjoint(path):
                    tree.regraft(*move)
                    changed |= path

    def complete(self, tree: Growing) -> None:
        """Add the taxa that a tree lacks, in random order, and a few at a time."""
        waiting = self.random.permutation(np.flatnonzero(~tree.placed)).tolist()
        if len(waiting) == self.taxa:
            tree.link(waiting.pop(), waiting.pop())
        while waiting:
            count = max((self.taxa - len(waiting)) // 4, 1)
            tips, waiting = waiting[:count], waiting[count:]
            sides = np.vstack([tree.sides(), np.equal.outer(tips, np.arange(self.taxa))])
            rows, at = (
                len(tree.mate) + np.arange(len(tips)),
                np.full(len(tips), tree.placed.argmax()),
            )
            for tip, target in zip(
                tips, self._best_places(tree, sides, rows, at, _NARROW)[1], strict=True
            ):
                tree.add(tip, target)
            self.climb(tree, 1)
        self.climb(tree, _NARROW)

    def offer(self, tree: Growing) -> None:
        """Add a tree's nodes to the pool."""
        clades, new = bits_of(tree.sides()[self.taxa :]), []
        for node in range(0, len(clades), 3):
            one, other = sorted(
                (c for c in clades[node : node + 3] if not c & 1), key=lambda c: c & -c
            )
            new += [(one, other)] * (one not in self._pool.setdefault(one | other, {}))
        if not new:
            return
        x, y = (flags_of(side, self.taxa) for side in zip(*new, strict=True))
        z = ~(x | y)
        turns = [groups_of(x, x, y, z), groups_of(y, y, z, x), groups_of(z, z, x, y)]
        met = self.quartets.totals(np.vstack(turns))[:, 0].reshape(3, -1)
        for (first, second), count in zip(new, met.sum(axis=0) / 4, strict=True):
            self._pool[first | second][first] = count

    def best_of_pool(self) -> tuple[Growing, float]:
        """Return the best tree made of pooled nodes, and its score but for a constant."""
        scores, halves = dict[int, float](), dict[int, tuple[int, int]]()
        for clade in sorted(self._pool, key=int.bit_count):
            scores[clade], one = max(
                (met + scores.get(one, 0) + scores.get(clade ^ one, 0), one)
                for one, met in self._pool[clade].items()
            )
            halves[clade] = one, clade ^ one
        return Growing.of(self.taxa, halves.__getitem__), scores[(1 << self.taxa) - 2]

    def _thinned_best(self) -> Growing:
        tree = self.best_of_pool()[0]
        for tip in self.random.permutation(self.taxa)[max(int(_KEPT_SHARE * self.taxa), 3) :]:
            tree.remove(tip)
        return tree

    def run(self, start: Growing | None = None) -> tuple[Growing, bool]:
        """Return the best tree found, and whether the search ran to its end."""
        score, calm = -np.inf, 0
        if start:
            self.offer(start)
        while calm < self._patience and self.rounds < _MOST_ROUNDS:
            for number in range(_TREES_IN_A_ROUND):
                if not self.watch(f"round {self.rounds + 1}") and self._pool:
                    return self.best_of_pool()[0], False
                tree = self._thinned_best() if self.rounds and number else Growing(self.taxa)
                self.complete(tree)
                self.offer(tree)
                self.trees += 1
            self.climb(tree := self.best_of_pool()[0], self._widest)
            self.offer(tree)
            before, score, self.rounds = score, self.best_of_pool()[1], self.rounds + 1
            calm = 0 if score > before + self._least_gain else calm + 1
        return self.best_of_pool()[0], self.watch("")
