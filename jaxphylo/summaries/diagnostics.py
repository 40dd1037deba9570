"""Whether independent runs agree, and whether their samples suffice."""

import dataclasses
import math
import warnings
from fractions import Fraction

import numpy as np

from jaxphylo.runtime.defaults import SPLIT_ERROR
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.autocorrelation import effective_size, r_hat
from jaxphylo.trees.splits import topology_keys

MOST_DRAWS = 32_768
LEAST_TIMES = 50
CREDIBILITY = 0.95
# The standard error decides most runs. It is the largest of many noisy estimates, so the worst
# split's real error is usually about as large, not twice that.
_SPELLED = {"split_standard_error": "split standard error", "mean_split_deviation": "ASDSF"}
LIMITS = {"split_standard_error": SPLIT_ERROR, "mean_split_deviation": 0.01, "rhat": 1.02}
USUAL_LIMITS = {"asdsf": 0.01, "psrf": 1.02, "ess": 100}  # by which MrBayes' users judge a run
LEAST_ESS = 200
_BATCHES = 5
_FOCAL_TREES = 5
_ROUNDING = 1e-5  # of a ratio of two logged numbers


@dataclasses.dataclass
class Draws:
    """Evenly spaced samples after burn-in, of every chain that samples the posterior."""

    splits: np.ndarray  # [chains, times, inner branches]: split keys
    values: np.ndarray  # [chains, times, columns]
    columns: list[str]
    runs: np.ndarray  # the run that each chain belongs to

    def column(self, name: str) -> np.ndarray | None:
        """Return a column, whichever parts its braces name."""
        places = (i for i, own in enumerate(self.columns) if own.partition("{")[0] == name)
        return next((self.values[..., place] for place in places), None)

    def with_root_age(self) -> "Draws":
        """MrBayes logs only a clock tree's height and rate, but it is ages that must converge."""
        height, rate = self.column("TH"), self.column("clockrate")
        if height is None or rate is None or "root_age" in self.columns or not np.ptp(rate):
            return self
        ages = height / rate
        if np.ptp(ages) < _ROUNDING * ages.max():
            return self
        values = np.concatenate([self.values, ages[..., None]], axis=-1)
        return dataclasses.replace(self, values=values, columns=[*self.columns, "root_age"])


def shortest_interval(values: np.ndarray) -> tuple[float, float]:
    """Return the 95% highest posterior density interval of some samples (Chen & Shao 1999)."""
    ordered, inside = np.sort(values), int(np.ceil(CREDIBILITY * len(values)))
    start = np.argmin(ordered[inside - 1 :] - ordered[: len(values) - inside + 1])
    return ordered[start], ordered[start + inside - 1]


def share_of(count: int, fraction: float) -> int:
    """Round down exactly: as floats, 0.29 * 100 is below 29."""
    return int(count * Fraction(repr(float(fraction))))


def kept_times(count: int, chains: int, burn_in: float = 0.25) -> np.ndarray:
    """Return which of `count` sampling times the diagnostics use.

    The spacing is a power of two, so a longer run keeps a subset of these and later ones.
    """
    first = share_of(count, burn_in)
    most = max(MOST_DRAWS // chains, 2 * LEAST_TIMES + 2)
    stride = 1
    while (count - first) // stride > most:
        stride *= 2
    return np.arange(-(-first // stride) * stride, count, stride)


def split_frequencies_by_batch(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return the splits' keys, and their frequencies [runs, batches of time, splits]."""
    _, times, _ = draws.splits.shape
    keys, index = np.unique(draws.splits, return_inverse=True)
    runs, batches = draws.runs.max() + 1, min(_BATCHES, times)
    cell = draws.runs[:, None] * batches + np.arange(times) * batches // times
    places = index.reshape(draws.splits.shape) + len(keys) * cell[..., None]
    counts = np.bincount(places.ravel(), minlength=runs * batches * len(keys))
    shares = counts.reshape(runs * batches, -1) / np.bincount(cell.ravel())[:, None]
    return keys[keys != 0], shares.reshape(runs, batches, -1)[..., keys != 0]


def split_errors(draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each split's key, the standard error of its frequency, and that frequency by run.

    The error is judged both from the runs and from batches within them: few runs can agree by luck,
    and batches miss a slow drift. With one run it is 0.
    """
    keys, batches = split_frequencies_by_batch(draws)
    runs = batches.mean(axis=1)
    if len(runs) < 2:
        return keys, np.zeros(len(keys)), runs
    flat = batches.reshape(-1 if batches.size else 2, batches.shape[-1])
    errors = np.maximum(*(x.std(axis=0, ddof=1) / math.sqrt(len(x)) for x in (runs, flat)))
    return keys, errors, runs


def split_agreement(draws: Draws) -> dict[str, float]:
    """Deviations are between runs, over splits that reach 0.1 in some run, as in MrBayes."""
    _, errors, runs = split_errors(draws)
    if len(runs) < 2:
        return {}
    common = runs.std(axis=0, ddof=1)[runs.max(axis=0) >= 0.1]
    return {
        "mean_split_deviation": float(common.mean()) if common.size else 0.0,
        "largest_split_deviation": float(common.max(initial=0)),
        "split_standard_error": float(errors.max(initial=0)),
    }


def _topology_ess(draws: Draws) -> float:
    """The median ESS of the distance to a few sampled trees (Lanfear, Hua & Warren 2016)."""
    topologies = topology_keys(draws.splits)
    if (topologies == topologies.flat[0]).all():
        return float(topologies.size)
    trees = draws.splits.reshape(topologies.size, -1)
    focal = trees[np.linspace(0, len(trees) - 1, _FOCAL_TREES).astype(int)]
    shared = np.stack([np.isin(draws.splits, tree).sum(axis=-1) for tree in focal]).astype(float)
    return float(np.median([effective_size(series, of_ranks=False) for series in shared]))


def _parameters(draws: Draws) -> dict[str, Json]:
    table = {}
    for name, series in zip(draws.columns, np.moveaxis(draws.values, -1, 0), strict=True):
        low, high = np.quantile(series, [0.025, 0.975])
        row: Json = {
            "mean": series.mean(),
            "sd": series.std(),
            "lower": low,
            "upper": high,
        }
        row |= {"ess": None, "rhat": None}
        if series.shape[1] >= 8 and np.ptp(series) > 0:
            row["ess"] = effective_size(series)
            row["rhat"] = r_hat(series) if len(series) > 1 else None
        row["median"] = np.median(series)
        row["hpd_lower"], row["hpd_upper"] = shortest_interval(series.ravel())
        table[name] = row
    return table


def limits_for(split_error: float | None) -> dict[str, float]:
    """Return `LIMITS` for another standard error of the splits. That of the ASDSF goes with it."""
    if split_error is None:
        return LIMITS
    deviation = LIMITS["mean_split_deviation"] * split_error / SPLIT_ERROR
    return LIMITS | {
        "split_standard_error": split_error,
        "mean_split_deviation": round(deviation, 6),
    }


def usual_figures(draws: Draws, agreement: dict[str, float]) -> dict[str, float]:
    """Return the ASDSF, the largest PSRF (Gelman & Rubin 1992) between runs, and the least ESS."""
    values = draws.values[..., np.ptp(draws.values, axis=(0, 1)) > 0].astype(float)
    if not agreement or not values.size or values.shape[1] < 8:
        return {}
    runs = [np.concatenate(values[draws.runs == run]) for run in np.unique(draws.runs)]
    within = np.mean([run.var(axis=0, ddof=1) for run in runs], axis=0)
    between, count = np.var([run.mean(axis=0) for run in runs], axis=0, ddof=1), min(map(len, runs))
    ratios = (count - 1) / count + (1 + 1 / len(runs)) * between / np.maximum(within, 1e-300)
    sizes = (effective_size(series, of_ranks=False) for series in np.moveaxis(values, -1, 0))
    return {
        "asdsf": agreement["mean_split_deviation"],
        "psrf": float(ratios.max() ** 0.5),
        "ess": min(sizes),
    }


def meets_usual_limits(usual: dict[str, float]) -> bool:
    """They are looser than the verdict's, since a mean over splits hides the worst one."""
    is_close = all(usual.get(name, math.inf) < USUAL_LIMITS[name] for name in ("asdsf", "psrf"))
    return is_close and usual["ess"] > USUAL_LIMITS["ess"]


def agreement_problems(agreement: dict[str, float], limits: dict[str, float] = LIMITS) -> list[str]:
    """Return a sentence for each figure of `split_agreement` that is above its limit."""
    if not agreement:
        return ["there is one run only, so no other to compare it with"]
    return [
        f"the {_SPELLED[name]} is {agreement[name]:.4f}, above {limit}"
        for name, limit in limits.items()
        if agreement.get(name, 0) > limit
    ]


def diagnose(draws: Draws, limits: dict[str, float] = LIMITS) -> Json:
    """Return the figures, `converged`, and the `problems` that stand against it."""
    times = draws.splits.shape[1]
    agreement = split_agreement(draws)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        parameters = _parameters(draws)
        topology_ess = _topology_ess(draws) if times >= 8 else None
    problems = agreement_problems(agreement, limits)
    if times < LEAST_TIMES:
        problems.append(f"each chain has only {times} samples after burn-in")
    if topology_ess is not None and not topology_ess >= LEAST_ESS:
        problems.append(f"the topology's ESS is {np.floor(topology_ess):.0f}, below {LEAST_ESS}")
    for (name, row), series in zip(
        parameters.items(), np.moveaxis(draws.values, -1, 0), strict=True
    ):
        # ESS and R-hat do not notice a trace that never moves.
        if (
            times > 1
            and (np.ptp(series) > 0 or name in ("TL", "TL{all}"))
            and (np.ptp(series, axis=1) == 0).any()
        ):
            problems.append(f"a chain never changed {name}")
        elif row["ess"] is not None and not row["ess"] >= LEAST_ESS:
            problems.append(f"the ESS of {name} is {np.floor(row['ess']):.0f}, below {LEAST_ESS}")
        elif row["rhat"] is not None and not row["rhat"] <= LIMITS["rhat"]:
            problems.append(f"R-hat of {name} is {row['rhat']:.3f}, above {LIMITS['rhat']}")
    figures: Json = {**agreement, "topology_ess": topology_ess, "parameters": parameters}
    figures |= {"limits": limits}
    return {"converged": not problems, "problems": problems, **figures}
