"""Climbs from random trees, for small data.

On few taxa every order of addition gives much the same parsimony tree, so such starts can all miss
a distant peak. Random trees do not, and their climbs are cheap. The more peaks they show, the more
are likely to be unseen (Boender & Rinnooy Kan 1987), and so the more climbs are made.
"""

import numpy as np

from jaxphylo.ml.climbs import Climbs, Found
from jaxphylo.ml.strategy import Work

_APART, _NEAR_TOP = 0.2, 3.0  # in log-likelihood: between two peaks, and below the best
_MOST_CLIMBS = 120


def _needed(totals: list[float]) -> int:
    peaks, last = 0, np.inf
    for total in sorted(totals, reverse=True):
        if max(totals) - _NEAR_TOP < total < last - _APART:
            peaks, last = peaks + 1, total
    return min(3 + 4 * peaks**2, _MOST_CLIMBS)


def best_of_random_starts(climbs: Climbs, best: Found) -> Found:
    """Return the best of these climbs and of the one given. Spare devices change no result."""
    totals = [best[1]]
    while (count := _needed(totals)) > len(totals) and climbs.watch("climbing from random trees"):
        numbers = range(len(totals), min(count, len(totals) + 8))
        works = [Work(None, (0, 0, 3, n), 1, fine_passes=1, is_random=True) for n in numbers]
        found = climbs.do(works)
        best, totals = max([best, *found], key=lambda own: own[1]), totals + [x for _, x in found]
    return best
