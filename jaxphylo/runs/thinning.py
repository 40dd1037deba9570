"""Keeping a long run's sample files small, by dropping every other sample now and then.

A run that has not converged with this many samples has samples that are much alike, so half of
them say nearly as much. The chains themselves go on exactly as they would without thinning.
"""

from jaxphylo.runtime.types import Json
from jaxphylo.summaries.diagnostics import LEAST_TIMES

LEAST_SAMPLES, LEAST_BYTES = 1 << 14, 1 << 24  # in all the files, before they are thinned
_BYTES_PER_TAXON, _BYTES_PER_COLUMN = 30, 13


def most_times(chains: int, taxa: int, columns: int) -> int:
    """Return after how many sampling times, an even number, the samples are thinned."""
    samples = LEAST_BYTES // (_BYTES_PER_TAXON * taxa + _BYTES_PER_COLUMN * columns)
    return max(max(samples, LEAST_SAMPLES) // chains // 2 * 2, 8 * LEAST_TIMES)


def first_interval(settings: Json) -> int:
    """Return the generations between samples before any thinning. Burn-in keeps to that."""
    return settings["sample_every"] // settings.get("thinned_by", 1)


def note_thinning(settings: Json) -> None:
    """Record that the interval has doubled."""
    settings["sample_every"] *= 2
    settings["thinned_by"] = 2 * settings.get("thinned_by", 1)
