"""Whether each sequence has the alignment's composition, by IQ-TREE's chi-squared test."""

import numpy as np

from jaxphylo.characters.alphabets import GAP, KINDS, SEQUENCE_STATES
from jaxphylo.characters.matrix import Data, active_weights, matrix_of, state_flags
from jaxphylo.runtime.errors import listing, warn

LEVEL = 0.05


def _statistics(data: Data) -> tuple[np.ndarray, int]:
    """Return each taxon's statistic and their degrees of freedom, over all types of sequence."""
    matrix = matrix_of(data)
    total, freedom, weights = np.zeros(len(matrix.taxa)), 0, active_weights(matrix)
    for kind, symbols in SEQUENCE_STATES.items():
        if not (own := weights * (matrix.kinds == KINDS.index(kind))).any():
            continue
        allowed = state_flags(matrix.masks, range(len(symbols)))
        allowed &= ((allowed.sum(axis=1) == 1) & (matrix.masks < np.uint64(GAP)))[:, None]
        counts = np.array([np.bincount(row, own, len(allowed)) for row in matrix.codes]) @ allowed
        counts = counts[:, counts.any(axis=0)]
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
        total += ((counts - expected) ** 2 / np.where(expected > 0, expected, 1)).sum(axis=1)
        freedom += max(counts.shape[1] - 1, 0)
    return total, freedom


def composition_test(data: Data) -> dict[str, float]:
    """Return each taxon's p-value. A low one says that its composition differs from the rest.

    Only unambiguous cells of DNA and amino acids count. The test ignores the tree, so it is a hint.

    >>> min(jp.composition_test(jp.read_matrix("dna.fasta")).values()) > 0.05
    True
    """
    from scipy.special import chdtrc  # it is slow to import

    statistics, freedom = _statistics(data)
    return dict(
        zip(matrix_of(data).taxa, chdtrc(max(freedom, 1), statistics).tolist(), strict=True)
    )


def warn_of_composition(data: Data) -> None:
    statistics, freedom = _statistics(data)
    # The limit by Wilson and Hilferty's cube root, which is within 1%, spares SciPy's import.
    spread = 2 / (9 * max(freedom, 1))
    limit = freedom * (1 - spread + 1.645 * spread**0.5) ** 3
    if freedom and (count := np.count_nonzero(statistics > limit)):
        names = [matrix_of(data).taxa[i] for i in np.argsort(-statistics, kind="stable")[:count]]
        warn(
            f"{count} of {len(statistics)} sequences differ from the rest in composition, at p < "
            f"{LEVEL}: {listing(names)}. The models assume one composition, so alike ones may be "
            "drawn together"
        )
