"""Site concordance factors, by parsimony on quartets (Minh, Hahn & Lanfear 2020)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxphylo.characters.alphabets import GAP
from jaxphylo.characters.matrix import Matrix, active_weights
from jaxphylo.runtime.errors import InputError, listing, shorten, warn
from jaxphylo.species.branches import Arms, Branch
from jaxphylo.trees.names import NameIndex

_WORDS_AT_ONCE = 1 << 17


class SiteVotes(NamedTuple):
    """What the sites say of one branch. The shapes are its own, AC|BD and AD|BC."""

    shares: Float[np.ndarray, "3"]
    """Means over the quartets that have a decisive site. IQ-TREE counts the others as 0."""
    decisive: float
    """The mean number of sites whose four states form two pairs, over all quartets."""


def _packed(flags: np.ndarray) -> np.ndarray:
    return np.packbits(np.pad(flags, (0, -len(flags) % 64))).view(np.uint64)


class Sites:
    """A matrix as bits: for each taxon, whether a site's state is known, and its digits."""

    def __init__(self, data: Matrix, individuals: Sequence[str]) -> None:
        index = NameIndex(data.taxa)
        self.rows = np.array([-1 if (r := index.find(name)) is None else r for name in individuals])
        absent = [
            shorten(name) for name, row in zip(individuals, self.rows, strict=True) if row < 0
        ]
        if len(individuals) - len(absent) < 4:
            raise InputError(f"{data.source} lacks the trees' taxa: {listing(absent)}")
        if absent:
            warn(f"{data.source} lacks {listing(absent)}, so no site counts for those")
        is_known = (np.bitwise_count(data.masks) == 1) & (data.masks < np.uint64(GAP))
        states = np.bitwise_count(data.masks - np.uint64(1)) * is_known
        digits = [states >> bit & 1 > 0 for bit in range(max(int(states.max()).bit_length(), 1))]
        weights, self.groups = active_weights(data), []
        for weight in np.unique(weights[weights > 0]):
            rows = (row[weights == weight] for row in data.codes)
            planes = [[_packed(table[row]) for table in (is_known, *digits)] for row in rows]
            self.groups.append((weight, np.array(planes)))

    def _counts(self, quartets: np.ndarray) -> Float[np.ndarray, "3 quartets"]:
        found = np.zeros((3, quartets.shape[1]))
        for weight, planes in self.groups:
            step = max(_WORDS_AT_ONCE // planes[0].size, 1)
            for first in range(0, quartets.shape[1], step):
                a, b, c, d = planes[quartets[:, first : first + step]]
                # Two pairs cancel in every digit, and then A has just one of the others' states.
                paired = a[:, 0] & b[:, 0] & c[:, 0] & d[:, 0] & ~_any(a ^ b ^ c ^ d)
                ab, ac, ad = (_any(a ^ other) for other in (b, c, d))
                shapes = np.stack([~ab & ac, ~ac & ab, ~ad & ab]) & paired
                found[:, first : first + step] += weight * np.bitwise_count(shapes).sum(axis=-1)
        return found

    def _pairs(self, arms: Arms) -> "_Pairs":
        arm, individual = np.nonzero(arms & (self.rows >= 0))
        return _Pairs(self.rows[individual], arm)

    def votes(self, branch: Branch, draws: int, random: np.random.Generator) -> SiteVotes:
        """Use every quartet around the branch, or so many random ones if there are more."""
        ends = self._pairs(branch.below), self._pairs(branch.above)
        if not (count := ends[0].count * ends[1].count):
            return SiteVotes(np.full(3, math.nan), 0.0)
        numbers = np.arange(count) if count <= draws else random.integers(count, size=draws)
        first, second = np.divmod(numbers, ends[1].count)
        counts = self._counts(np.vstack([ends[0].numbered(first), ends[1].numbered(second)]))
        totals = counts.sum(axis=0)
        if not totals.any():
            return SiteVotes(np.full(3, math.nan), 0.0)
        shares = (counts[:, totals > 0] / totals[totals > 0]).mean(axis=1)
        shares[1:] = shares[1:] if branch.is_binary else shares[1:].mean()
        return SiteVotes(shares, float(totals.mean()))


def _any(planes: np.ndarray) -> np.ndarray:
    return np.bitwise_or.reduce(planes[:, 1:], axis=1)


class _Pairs:
    """Numbers the pairs of rows from two different arms. Rows come in their arms' order."""

    def __init__(self, rows: np.ndarray, arms: np.ndarray) -> None:
        self.rows, self.earlier = rows, arms.searchsorted(arms)
        self.ends, self.count = self.earlier.cumsum(), int(self.earlier.sum())

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        """The row from the later arm comes first, as in `branches`."""
        later = self.ends.searchsorted(numbers, "right")
        return self.rows[np.stack([later, numbers - (self.ends - self.earlier)[later]])]
