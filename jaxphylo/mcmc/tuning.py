"""Step sizes and temperatures: where they start, and how a round's counts adjust them.

These serve both a traced sampler, and a run that pools its ladders' counts on the host.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxphylo.mcmc.moves.base import Counter
from jaxphylo.runtime.arrays import AnyArray, namespace

ROUNDS = 16
_ACCEPTANCE = 0.3  # best for a Bactrian step in one dimension
_SWAP_RATE = 0.3
_HOTTEST = 0.1
_PRIOR_TRIES = 10
# For a normal posterior in d dimensions, log beta steps by a gap over sqrt(d) at each swap rate.
_RATES = np.linspace(0.02, 0.95, 94)
_GAPS = np.array([-2 * NormalDist().inv_cdf(rate / 2) for rate in _RATES])
_GAP = float(np.interp(_SWAP_RATE, _RATES, _GAPS))


class Tuning(NamedTuple):
    betas: Float[Any, "rungs"]  # the powers of the likelihood
    steps: Float[Any, "rungs counters"]


class Tally(NamedTuple):
    counts: Int[Any, "rungs 2 counters"]  # tried, accepted
    swaps: Float[AnyArray, "2 pairs"]  # tried, and the sum of the acceptance probabilities


def first_betas(rungs: int, dimensions: int) -> np.ndarray:
    gap = min(_GAP / math.sqrt(dimensions), -math.log(_HOTTEST) / max(rungs - 1, 1))
    return np.exp(-gap * np.arange(rungs))


def first_steps(counters: Sequence[Counter], weight: ArrayLike, betas: np.ndarray) -> AnyArray:
    xp = namespace(weight)
    spread = 1 / xp.sqrt(1 + (1 + weight) * betas)
    spreads, largest = np.array([[c.spreads, c.largest_first] for c in counters]).T[:, None]
    return xp.minimum(spread[:, None] * spreads, largest)


def tuned_steps(counters: Sequence[Counter], steps: AnyArray, counts: AnyArray) -> AnyArray:
    xp, tried, accepted = namespace(steps, counts), counts[:, 0], counts[:, 1]
    rate = xp.clip((accepted + _PRIOR_TRIES * _ACCEPTANCE) / (tried + _PRIOR_TRIES), 0.02, 0.9)
    factor = xp.sqrt(xp.tan(math.pi / 2 * rate) / math.tan(math.pi / 2 * _ACCEPTANCE))
    return xp.clip(steps * factor, *np.array([[c.least, c.most] for c in counters]).T[:, None])


def tuned_betas(betas: AnyArray, swaps: AnyArray) -> AnyArray:
    """Aim at one rate of swaps between all neighbours."""
    xp = namespace(betas, swaps)
    rates = (swaps[1] + _PRIOR_TRIES * _SWAP_RATE) / (swaps[0] + _PRIOR_TRIES)
    gaps = -xp.diff(xp.log(betas)) * xp.sqrt(_GAP / xp.interp(rates, _RATES, _GAPS))
    gaps *= xp.minimum(1, -math.log(_HOTTEST) / gaps.sum())
    return xp.exp(-xp.append(0, xp.cumsum(gaps)))
