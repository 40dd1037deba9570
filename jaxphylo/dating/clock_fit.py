"""A strict clock fitted to one tree's branch lengths: the criterion of LSD2 (To et al. 2016).

It minimises the sum of (length - rate * duration) ** 2 / (length + c), with no negative duration.
Dates run forwards here. All arrays have a last axis of problems that are solved together.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxphylo.dating.contrasts import Belief, Levels

_RIGID, _LOOSE = 1e-9, 1e9  # variances, as factors of c: of a branch of no duration, and a free tip
_MOST_STEPS = 80
LEAST_RATE = 1e-30


class Dates(NamedTuple):
    """Each tip's date lies from `low` to `high`, and is `typical` if nothing else speaks."""

    low: Float[np.ndarray, "tips"]
    typical: Float[np.ndarray, "tips"]
    high: Float[np.ndarray, "tips"]

    def without(self, tips: list[int]) -> "Dates":
        """Return the dates with these tips' taken as unknown."""
        low, high = self.low.copy(), self.high.copy()
        low[tips], high[tips] = -np.inf, np.inf
        return Dates(low, self.typical, high)

    @property
    def are_close(self) -> Bool[np.ndarray, "tips"]:
        """Whether each is known to within a quarter of the time over which the tips were taken."""
        known = self.typical[np.isfinite(self.high - self.low)]
        return self.high - self.low <= np.ptp(known if len(known) else 0.0) / 4


class Weights(NamedTuple):
    least: float  # an inner branch that is no longer than this is collapsed
    c: float

    @classmethod
    def of(cls, lengths: np.ndarray, sites: float) -> "Weights":
        longer = lengths[lengths > 0.5 / sites]
        return cls(0.5 / sites, max(float(np.median(longer)) if len(longer) else 0, 10 / sites))

    def branches(self, levels: Levels, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengths, and whether each branch is collapsed."""
        is_collapsed = (lengths <= self.least) & (np.arange(len(lengths)) >= levels.tips)[:, None]
        return np.where(is_collapsed, 0, lengths), is_collapsed


class ClockFit(NamedTuple):
    rate: Float[np.ndarray, "problems"]
    dates: Float[np.ndarray, "nodes problems"]
    objective: Float[np.ndarray, "problems"]


def fit_clock(
    levels: Levels, lengths: np.ndarray, dates: Dates, weights: Weights, tolerance: float = 1e-8
) -> ClockFit:
    """Solve it by a primal-dual interior-point method, until the objective is within `tolerance` c.

    In a Newton step each bound acts as one more observation, so the step is one pass up the tree
    and one down. The bounds are on the durations, the tips' dates from both sides, and the rate.
    """
    lengths, is_collapsed = weights.branches(levels, lengths)
    variances, tips, c = lengths + weights.c, levels.tips, weights.c
    low, typical, high = (x[:, None] for x in dates)
    span, is_open = float(np.ptp(typical)) or 1.0, low < high
    has_low, has_high = is_open & np.isfinite(low), is_open & np.isfinite(high)
    ends = np.where(has_low, low, typical), np.where(has_high, high, typical)
    ones = np.ones((1, lengths.shape[1]), bool)
    counts = np.vstack([~is_collapsed, has_low & ones, has_high & ones, ones])
    sections = np.cumsum([len(lengths), tips, tips])
    slacks, multipliers = np.full(counts.shape, c), np.ones(counts.shape)
    share = np.full(ones.shape[1], 0.3)  # of the duality gap, at which a step aims
    for _ in range(_MOST_STEPS):
        gap = (slacks * multipliers * counts).sum(axis=0)
        targets = slacks + share * np.maximum(gap, tolerance * c) / counts.sum(axis=0) / multipliers
        stiffness = np.where(counts, multipliers / slacks, 1 / (_LOOSE * c))
        (along, early, late, by_rate), stiff = (np.split(x, sections) for x in (targets, stiffness))
        softer = np.where(is_collapsed, _RIGID * c, 1 / (1 / variances + stiff[0]))
        pulled = np.where(is_collapsed, 0, (lengths / variances + stiff[0] * along) * softer)
        at_tips = Belief.of(0, typical, np.where(is_open, _LOOSE * c, 0))
        at_tips = at_tips.joined(Belief.of(early, ends[0], 1 / stiff[1]))
        at_tips = at_tips.joined(Belief.of(-late, ends[1], 1 / stiff[2]))
        below = levels.below(at_tips, pulled, softer)
        whole = Belief(*below[:, -1])
        rate = (stiff[3] * span * by_rate - whole.linear)[0] / (
            whole.square + stiff[3][0] * span**2
        )
        found = levels.positions(below, rate, pulled, softer)[0]
        durations = found[:-1] - found[levels.parents]
        if (gap <= 2 * tolerance * c).all():
            break
        values = np.vstack(
            [durations, found[:tips] - rate * ends[0], rate * ends[1] - found[:tips], rate * span]
        )
        changes = [
            counts * x for x in (values - slacks, stiffness * (targets - values) - multipliers)
        ]
        fall = np.maximum(-changes[0] / slacks, -changes[1] / multipliers).max(axis=0)
        step = 1 / np.maximum(fall / 0.995, 1)
        slacks, multipliers = slacks + step * changes[0], multipliers + step * changes[1]
        share = np.clip((1 - step) ** 2, 0.01, 0.5)
    rate = np.maximum(rate, LEAST_RATE)
    found /= rate
    found[:tips] = np.clip(found[:tips], low, high)
    for nodes, one, other in levels.groups:  # the bounds hold only to the tolerance
        found[nodes] = np.minimum(found[nodes], np.minimum(found[one], found[other]))
    return ClockFit(rate, found, ((lengths - durations) ** 2 / variances).sum(axis=0))


class Scan(NamedTuple):
    """For a root on each branch, without the constraint on durations."""

    objective: Float[np.ndarray, "branches problems"]
    share: Float[np.ndarray, "branches problems"]  # of the branch that lies below the root
    signal: Float[
        np.ndarray, "branches problems"
    ]  # the rate over its standard error, but for a factor


def _beliefs(
    levels: Levels, lengths: np.ndarray, dates: np.ndarray, are_known: np.ndarray, weights: Weights
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lengths, is_collapsed = weights.branches(levels, lengths[:, None])
    variances = np.where(is_collapsed, _RIGID * weights.c, lengths + weights.c)
    doubts = np.where(are_known, 0, _LOOSE * weights.c)[:, None]
    return levels.below(Belief.of(0, dates, doubts), lengths, variances), lengths, variances


def _signal(whole: Belief) -> np.ndarray:
    return whole.rate * np.sqrt(whole.square / np.maximum(whole.squares_at(whole.rate), 1e-20))


def signal_at_root(
    levels: Levels, lengths: np.ndarray, dates: np.ndarray, are_known: np.ndarray, weights: Weights
) -> Float[np.ndarray, "problems"]:
    """Return `Scan.signal` for the tree's own root."""
    return _signal(Belief(*_beliefs(levels, lengths, dates, are_known, weights)[0][:, -1]))


def rough_fit(
    levels: Levels, lengths: np.ndarray, dates: np.ndarray, are_known: np.ndarray, weights: Weights
) -> tuple[float, Float[np.ndarray, "nodes"], float]:
    """Return the rate, the nodes' dates and `Scan.signal`, without the constraint on durations."""
    below, own, variances = _beliefs(levels, lengths, dates[:, None], are_known, weights)
    rate = np.maximum((whole := Belief(*below[:, -1])).rate, LEAST_RATE)
    found = levels.positions(below, rate, own, variances)[0][:, 0]
    return rate.item(), found / rate, _signal(whole).item()


def scan_roots(
    levels: Levels, lengths: np.ndarray, dates: np.ndarray, are_known: np.ndarray, weights: Weights
) -> Scan:
    """Try every branch in two passes. Both of the root's branches stand for their sum."""
    below, own, variances = _beliefs(levels, lengths, dates, are_known, weights)
    beyond, whole = levels.beyond(below, own, variances), own.copy()
    whole[levels.children[-1]] = own[levels.children[-1]].sum()
    near, far = Belief(*below[:, :-1]), Belief(*beyond[:, :-1])
    # Within the branch, the root can take up all of the difference between its two sides.
    apart = Belief(*below[:3, :-1], *(below[3:, :-1] + beyond[3:, :-1]))
    gap = near.offset - far.offset + np.maximum(apart.rate, 0) * (near.date - far.date)
    share = np.clip(0.5 + gap / np.maximum(2 * whole, 1e-30), 0, 1)
    parts = share * whole, (1 - share) * whole
    both = near.earlier(parts[0], parts[0] + weights.c).joined(
        far.earlier(parts[1], parts[1] + weights.c)
    )
    return Scan(both.squares_at(np.maximum(both.rate, 0)), share, _signal(both))


def tip_surprises(
    levels: Levels, lengths: np.ndarray, dates: np.ndarray, are_known: np.ndarray, weights: Weights
) -> Float[np.ndarray, "tips"]:
    """Return each tip's residual over its standard deviation, for a sequence of one site.

    The residual is from where all other tips would put it.
    """
    below, own, variances = _beliefs(levels, lengths, dates[:, None], are_known, weights)
    rate = np.maximum(Belief(*below[:, -1]).rate, 0)
    tensions = levels.positions(below, rate, own, variances)[1]
    others = levels.beyond(below, own, variances)[2]
    spread = (others + below[2])[:-1] + variances
    spread[levels.children[-1]] += variances[levels.children[-1, ::-1]]
    return (tensions * np.sqrt(spread))[: levels.tips, 0]
