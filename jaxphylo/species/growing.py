"""A tree on the host to which taxa are added, and whose subtrees are regrafted."""

from collections.abc import Callable

import numpy as np


class Growing:
    """An unrooted tree on some of the taxa, as half-edges. The others' mates are -1."""

    def __init__(self, taxa: int) -> None:
        self.taxa, self.mate = taxa, np.full(4 * taxa - 6, -1)
        self.spare = list(range(4 * taxa - 9, taxa - 1, -3))  # each unused node's first half-edge

    def link(self, one: int, other: int) -> None:
        self.mate[one], self.mate[other] = other, one

    def others(self, half_edges: np.ndarray | int) -> tuple:
        """Return the next two half-edges of the same inner nodes."""
        side = (half_edges - self.taxa) % 3
        return half_edges - side + (side + 1) % 3, half_edges - side + (side + 2) % 3

    def node(self, half_edge: int) -> int:
        return half_edge if half_edge < self.taxa else half_edge - (half_edge - self.taxa) % 3

    def _insert(self, cut: int, target: int) -> None:
        one, other = self.others(cut)
        self.link(other, self.mate[target])
        self.link(one, target)

    def _take_out(self, cut: int) -> None:
        self.link(*self.mate[list(self.others(cut))])

    def add(self, tip: int, target: int) -> None:
        self.link(tip, cut := self.spare.pop())
        self._insert(cut, target)

    def remove(self, tip: int) -> None:
        self._take_out(cut := self.mate[tip])
        self.spare.append(self.node(cut))
        self.mate[[tip, cut, *self.others(cut)]] = -1

    def regraft(self, cut: int, target: int) -> None:
        self._take_out(cut)
        self._insert(cut, target)

    @property
    def placed(self) -> np.ndarray:
        return self.mate[: self.taxa] >= 0

    def sides(self) -> np.ndarray:
        """Return flags [half-edges, taxa] of the taxa that lie beyond each."""
        flags, mate, placed = (
            np.zeros((len(self.mate), self.taxa), bool),
            self.mate.tolist(),
            self.placed,
        )
        order = [int(placed.argmax())]
        for half_edge in order:
            order += self.others(mate[half_edge]) if mate[half_edge] >= self.taxa else ()
        for half_edge in reversed(order):
            if (end := mate[half_edge]) < self.taxa:
                flags[half_edge, end] = True
            else:
                one, other = self.others(end)
                np.logical_or(flags[one], flags[other], out=flags[half_edge])
        flags[self.mate[order]] = placed & ~flags[order]
        return flags

    @classmethod
    def of(cls, taxa: int, halves: Callable[[int], tuple[int, int]]) -> "Growing":
        """Build the tree in which each clade without taxon 0, as bits, parts into its `halves`."""
        tree, waiting = cls(taxa), [(0, (1 << taxa) - 2)]
        while waiting:
            above, clade = waiting.pop()
            if clade.bit_count() == 1:
                tree.link(above, clade.bit_length() - 1)
            else:
                tree.link(above, own := tree.spare.pop())
                waiting += zip(tree.others(own), halves(clade), strict=True)
        return tree
