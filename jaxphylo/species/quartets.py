"""How gene trees resolve the quartets that are drawn from four groups of taxa.

Every figure of a species tree follows from these counts: its score, the gain of a rearrangement,
and its branches' supports and concordance.
"""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, UInt8

from jaxphylo import kernels
from jaxphylo.kernels import Backend
from jaxphylo.kernels.inputs import GeneArms
from jaxphylo.runtime import devices
from jaxphylo.trees.gene_trees import Gene, GeneTrees, first_places

Groups = UInt8[np.ndarray, "sets taxa"]
"""For each set of four groups, a bit for each group that a taxon is in."""
_FEW, _MANY = 16, 256  # sets in one call
_ARMS_IN_A_CALL = 1 << 24  # for all its sets


def groups_of(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Groups:
    """Combine the flags [sets, taxa] of each group's members."""
    one, two, three, four = (np.asarray(flags, bool).view(np.uint8) for flags in (a, b, c, d))
    return one + 2 * two + 4 * three + 8 * four


def arms_of(genes: Sequence[Gene]) -> GeneArms:
    sizes, counts = np.array([(gene.sizes[0], len(gene.sizes)) for gene in genes]).T
    taxon, parents, below = (np.concatenate([gene[field] for gene in genes]) for field in range(3))
    is_inner, firsts = taxon < 0, first_places(taxon)
    owners = (np.cumsum(is_inner) - 1)[parents + np.repeat(counts.cumsum() - counts, counts)]
    children = np.flatnonzero(parents >= 0)
    children = children[np.argsort(owners[children], kind="stable")]
    fields = (
        taxon[~is_inner],
        np.column_stack([firsts, firsts + below, owners])[children],
        np.column_stack(
            [np.repeat(np.arange(len(genes)), counts - sizes), np.bincount(owners[children])]
        ),
        np.column_stack([sizes.cumsum() - sizes, sizes.cumsum()]),
    )
    return GeneArms(*(field.astype(np.int32) for field in fields))  # type: ignore[arg-type]


def resolved_quartets(arms: GeneArms) -> Float[np.ndarray, "genes"]:
    """Return how many quartets each gene resolves. Each is met at both ends of its middle path."""
    (first, last, parents), owners = np.asarray(arms.arms).T, np.asarray(arms.nodes)[:, 0]
    whole = np.diff(arms.genes)[owners, 0].astype(float)
    sizes = np.append(last - first, whole - np.bincount(parents, last - first))
    nodes = np.append(parents, np.arange(len(owners)))
    apart = (whole[nodes] - sizes) ** 2 - (np.bincount(nodes, sizes**2)[nodes] - sizes**2)
    return np.bincount(owners[nodes], sizes * (sizes - 1) * apart / 8, len(arms.genes))


def _count(dtype: str, backend: Backend, groups: Array, arms: GeneArms) -> Array:
    return backend.quartet_counts(arms, groups[0], dtype)[None]


class Quartets:
    """Counts exactly, on every device. `units` gives each gene's taxon its column in `Groups`.

    The individuals of a species may so share one.
    """

    def __init__(self, genes: GeneTrees, units: np.ndarray | None = None) -> None:
        self.units = np.arange(len(genes.taxa)) if units is None else units
        self.weights, self.arms = genes.weights, arms_of(genes.genes)
        self._programs = {
            dtype: devices.Spread(
                functools.partial(kernels.run_on_default, functools.partial(_count, dtype)),
                is_glue=True,
            )
            for dtype in ("float32", "float64")
        }
        self._placed = self._programs["float32"].place(self.arms)
        self._many = int(
            np.clip(_ARMS_IN_A_CALL // len(self.arms.arms) // _FEW * _FEW, _FEW, _MANY)
        )

    def pieces(self, groups: Groups) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some rows of `groups`, with counts [genes, 3, rows] of AB|CD, AC|BD, AD|BC."""
        groups = groups[:, self.units]
        most = np.prod([np.count_nonzero(groups & bit, axis=1) for bit in (1, 2, 4, 8)], axis=0)
        order, done = np.argsort(most, kind="stable"), 0
        spread = self._programs["float32"].count
        while done < len(order):
            each = self._many if len(order) - done > 0.7 * self._many * spread else _FEW
            rows, done = order[done : done + each * spread], done + each * spread
            own = np.zeros((spread * each, groups.shape[1]), np.uint8)
            own[: len(rows)] = groups[rows]
            program = self._programs["float32" if most[rows[-1]] < 2**24 else "float64"]
            with jax.enable_x64():
                counts = program(own.reshape(spread, each, -1).swapaxes(1, 2).copy(), self._placed)
            yield rows, np.concatenate(counts, axis=-1)[..., : len(rows)]

    def by_gene(self, groups: Groups) -> Float[np.ndarray, "genes 3 sets"]:
        found = np.zeros((len(self.weights), 3, len(groups)))
        for rows, counts in self.pieces(groups):
            found[..., rows] = counts
        return found

    def totals(self, groups: Groups) -> Float[np.ndarray, "sets 3"]:
        """Return the counts of all genes, each by its weight."""
        found = np.zeros((len(groups), 3))
        for rows, counts in self.pieces(groups):
            found[rows] = np.einsum("g,gks->sk", self.weights, counts)
        return found
