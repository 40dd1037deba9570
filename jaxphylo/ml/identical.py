"""Taxa with identical sequences. A search sets the copies aside, and puts them back at the end."""

import dataclasses

import numpy as np

from jaxphylo.characters.matrix import Matrix, active_weights
from jaxphylo.trees.half_edges import HalfEdges


class Copies:
    """The first of each set of identical taxa stands for it. At least four taxa stay."""

    def __init__(self, data: Matrix, may_leave: bool = True) -> None:
        used, firsts, taxa = active_weights(data) > 0, dict[bytes, int](), len(data.taxa)
        rows = enumerate(data.codes if may_leave else ())
        pairs = [(tip, firsts.setdefault(row[used].tobytes(), tip)) for tip, row in rows]
        self.originals = dict([(tip, own) for tip, own in pairs if tip != own][: max(taxa - 4, 0)])
        self.kept = np.setdiff1d(np.arange(taxa), list(self.originals))
        self.taxa, self.data = taxa, data
        if self.originals:
            names = tuple(data.taxa[tip] for tip in self.kept)
            self.data = dataclasses.replace(data, taxa=names, codes=data.codes[self.kept])

    def without(self, edges: HalfEdges) -> HalfEdges:
        """Cut the copies off a tree of all the taxa."""
        mate, lengths = np.array(edges.mate), np.array(edges.lengths)
        stays = np.ones(len(mate), bool)
        for tip in self.originals:
            first = mate[tip] - (mate[tip] - self.taxa) % 3
            others = [own for own in range(first, first + 3) if own != mate[tip]]
            ends = mate[others]
            mate[ends], lengths[ends] = ends[::-1], lengths[others].sum(axis=0)
            stays[tip] = stays[first : first + 3] = False
        return HalfEdges((np.cumsum(stays, dtype=np.int32) - 1)[mate[stays]], lengths[stays])  # type: ignore[arg-type]

    def restored(self, edges: HalfEdges) -> HalfEdges:
        """Join each copy to its original, by branches of length 0."""
        places = np.append(self.kept, self.taxa + np.arange(len(edges.mate) - len(self.kept)))
        mate = np.zeros(4 * self.taxa - 6, np.int32)
        lengths = np.zeros((len(mate), *edges.lengths.shape[1:]), edges.lengths.dtype)
        mate[places], lengths[places] = places[edges.mate], edges.lengths
        for number, (tip, original) in enumerate(self.originals.items()):
            node, ends = places[-1] + 1 + 3 * number + np.arange(3), [mate[original], original, tip]
            mate[node], mate[ends] = ends, node
            lengths[node[0]], lengths[original] = lengths[original], 0
        return HalfEdges(mate, lengths)  # type: ignore[arg-type]
