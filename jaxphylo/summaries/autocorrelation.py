"""Effective sample size and R-hat of series [chains, times], after Vehtari et al. (2021).

ArviZ gives the same figures, and the tests compare them; but importing it takes longer than a small
analysis samples.
"""

import math

import numpy as np


def _halves(series: np.ndarray) -> np.ndarray:
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, -half:]]).astype(float)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, places, counts = np.unique(series, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (series.size + 1 / 4))[places].reshape(series.shape)


def _variances(series: np.ndarray) -> tuple[float, float]:
    """Return that within the chains, and that of them all."""
    within, times = series.var(axis=1, ddof=1).mean(), series.shape[1]
    return within, within * (times - 1) / times + series.mean(axis=1).var(ddof=1)


def effective_size(series: np.ndarray, of_ranks: bool = True) -> float:
    """Correlations are summed in pairs while they stay positive and fall (Geyer 1992)."""
    if not np.isfinite(series).all():
        return math.nan
    series = _normal_scores(_halves(series)) if of_ranks else _halves(series)
    if not np.ptp(series):
        return float(series.size)
    times, (within, overall) = series.shape[1], _variances(series)
    padded = 2 << times.bit_length()
    power = np.abs(np.fft.rfft(series - series.mean(axis=1, keepdims=True), padded)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:times] / times) / overall
    correlations[0] = 1
    pairs = correlations[: max((times - 1) // 2, 1) * 2].reshape(-1, 2)
    count = np.argmax(np.append(pairs[:-1].sum(axis=1) <= 0, True))
    last = pairs[count, 0] if pairs[count].sum() >= 0 else max(pairs[count, 0], 0)
    spacing = 2 * np.minimum.accumulate(pairs[:count].sum(axis=1)).sum() - 1 + last
    return float(series.size / max(spacing, 1 / math.log10(series.size)))


def r_hat(series: np.ndarray) -> float:
    """Return the larger of those of the ranks, and of the ranks of distances from the median."""
    if not np.isfinite(series).all():
        return math.nan
    halves = _halves(series)
    both = (_variances(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves))))
    return float(max(np.sqrt(overall / within) for within, overall in both))
