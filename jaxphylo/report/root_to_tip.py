"""What `date` writes: its figures, a row for each tip, and the root-to-tip plot."""

from collections.abc import Iterator

import numpy as np

from jaxphylo.dating.tip_dating import LeastSquares
from jaxphylo.io.spelling import table_row
from jaxphylo.report.charts import Chart, Series, draw_charts
from jaxphylo.runtime.types import Json
from jaxphylo.trees.rooted import node_depths
from jaxphylo.trees.tree import flatten

_TIPS, _OUTLIERS, _LINE = "#0072B2", "#D55E00", "#000000"


def _are_outliers(found: LeastSquares) -> np.ndarray:
    return np.isin(found.rooted.taxa, found.outliers)


def _regression(found: LeastSquares) -> Json | None:
    """Tips share branches, so its r squared describes the plot and is no test."""
    used = np.isfinite(found.given_ages) & ~_are_outliers(found)
    ages, distances = found.given_ages[used], found.distances[used]
    if len(ages) < 2 or not np.ptp(ages) or not np.ptp(distances):
        return None
    slope, intercept = np.polyfit(-ages, distances, 1)
    return {
        "clock_rate": slope,
        "root_age": intercept / slope if slope > 0 else None,
        "intercept": intercept,
        "r_squared": np.corrcoef(ages, distances)[0, 1] ** 2,
    }


def figures(found: LeastSquares, latest: float | None) -> Json:
    """Return the results for P.json. `latest` is the calendar date of age 0, if there is one."""
    names = ("clock_rate", "clock_rate_interval", "root_age", "root_age_interval", "outliers")
    own = {name: getattr(found, name) for name in (*names, "signal_p", "objective", "seed")}
    if latest is not None:
        age, interval = found.root_age, found.root_age_interval
        own["root_date"] = None if age is None else latest - age
        own["root_date_interval"] = interval and [latest - end for end in interval[::-1]]
    return own | {"root": found.root_choice, "regression": _regression(found)}


def sentence(figures: Json) -> str:
    """Return the line that the command prints."""
    if figures["clock_rate"] is None:
        return "No clock signal, so no rate and no ages."

    def spelled(name: str, form: str) -> str:
        ends = [format(end, form) for end in figures[f"{name}_interval"] or ()]
        return (
            f"{name.replace('_', ' ')} {figures[name]:{form}}"
            + f" (95%: {' to '.join(ends)})" * bool(ends)
        )

    root = spelled("root_date", ".2f") if "root_date" in figures else spelled("root_age", ".4g")
    return f"{spelled('clock_rate', '.4g')}; {root}"


def table(found: LeastSquares, latest: float | None) -> Iterator[str]:
    """Return the lines of P.tips.tsv."""
    fitted = np.full(len(found.given_ages), np.nan)
    if found.tree is not None:
        fitted = found.root_age - node_depths(flatten(found.tree))[0, : len(fitted)]
    times = [
        (x if latest is None else latest - x).round(6).tolist() for x in (found.given_ages, fitted)
    ]
    unit = "age" if latest is None else "date"
    yield table_row(["taxon", f"given_{unit}", f"fitted_{unit}", "distance", "outlier"])
    columns = (found.rooted.taxa, *times, found.distances.tolist(), _are_outliers(found).tolist())
    yield from map(table_row, zip(*columns, strict=True))


def plot(found: LeastSquares, latest: float | None) -> str:
    """Return each tip's distance from the root against its date, as SVG."""
    ages, wrong = found.given_ages, _are_outliers(found)
    times, title = ages if latest is None else latest - ages, "Root-to-tip distances"
    series = [Series(times[~wrong], found.distances[~wrong], _TIPS, is_line=False)]
    if wrong.any():
        series.append(Series(times[wrong], found.distances[wrong], _OUTLIERS, False, "outliers"))
    if line := _regression(found):
        ends = np.array([np.nanargmin(np.where(wrong, np.nan, x)) for x in (ages, -ages)])
        series.append(
            Series(times[ends], line["intercept"] - line["clock_rate"] * ages[ends], _LINE)
        )
        title += f": slope {line['clock_rate']:.3g}, r² {line['r_squared']:.2f}"
    chart = Chart(series, title, "age" if latest is None else "date", "changes for each site")
    return str(draw_charts([chart], 480, 320)).strip() + "\n"
