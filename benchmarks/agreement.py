"""Whether two posteriors agree within their Monte Carlo errors."""

from collections.abc import Iterator

import numpy as np

from jaxphylo.summaries.autocorrelation import effective_size
from jaxphylo.summaries.summary import Summary

LEAST_ESS = 100  # of every parameter and of the topology, on both sides
MOST_STANDARD_ERRORS = 4


def _estimates(summary: Summary) -> Iterator[tuple[tuple[str, object], tuple[float, float]]]:
    """Yield each parameter's mean, split's frequency and clade's age, with its error."""
    for name, row in summary.diagnostics["parameters"].items():
        if name != "LnPr" and row["ess"]:
            error = row["sd"] / np.sqrt(row["ess"])
            yield ("parameter means", name.removesuffix("{all}")), (row["mean"], error)
    for key, share in summary.pooled.frequencies().items():
        if share <= 0.01:
            continue
        series = (summary.draws.splits == key).any(axis=-1).astype(float)
        # A split that never left or never came still has an error of about one sample.
        ess = summary.diagnostics["topology_ess"]
        ess = effective_size(series, of_ranks=False) if np.ptp(series) else ess
        yield ("splits", key), (share, np.sqrt((share * (1 - share) + 1 / ess) / ess))
        if summary.ages and share > 0.5:
            ages = summary.ages.series(key).reshape(series.shape)
            offsets = np.nan_to_num(ages - np.nanmean(ages)) / series.mean()
            error = offsets.std() / np.sqrt(effective_size(offsets, of_ranks=False))
            yield ("ages", key), (np.nanmean(ages), error)


def _least_ess(summary: Summary) -> float:
    rows = summary.diagnostics["parameters"].values()
    return min(summary.diagnostics["topology_ess"], *(row["ess"] for row in rows if row["ess"]))


def agree(*both: Summary) -> bool:
    """Ours comes first. It prints the largest gaps."""
    assert len({tuple(name[:3] for name in summary.pooled.taxa) for summary in both}) == 1
    sizes, worst = list(map(_least_ess, both)), 0.0
    print(f"  least ESS: ours {sizes[0]:.0f}, MrBayes' {sizes[1]:.0f}; {LEAST_ESS} is needed")
    ours, theirs = (dict(_estimates(summary)) for summary in both)
    for kind in ("parameter means", "splits", "ages"):
        named = ours.keys() & theirs.keys() if kind == "ages" else ours | theirs
        if not (keys := [key for key in named if key[0] == kind]):
            continue
        assert kind == "splits" or all(key in ours and key in theirs for key in keys), keys
        pairs = np.array([(ours.get(key, (0, 0.01)), theirs.get(key, (0, 0.01))) for key in keys])
        gaps = np.abs(pairs[:, 0, 0] - pairs[:, 1, 0])
        scores = gaps / np.hypot(pairs[:, 0, 1], pairs[:, 1, 1])
        at = f"largest difference {gaps.max():.3f}"
        if kind == "parameter means":
            means = pairs[scores.argmax(), :, 0]
            at = f"{keys[scores.argmax()][1]}: {means[0]:.4g} against {means[1]:.4g}"
        print(f"  {len(keys)} {kind}: at most {scores.max():.1f} standard errors apart ({at})")
        worst = max(worst, scores.max())
    return worst <= MOST_STANDARD_ERRORS and min(sizes) >= LEAST_ESS
