"""A coalescent's population through time, from a run's samples."""

import numpy as np
from markupsafe import Markup

from jaxphylo.report.charts import Chart, Series, draw_charts
from jaxphylo.report.time_axis import age_title
from jaxphylo.runtime.types import Json
from jaxphylo.summaries.diagnostics import Draws, shortest_interval

_LINE, _POINTS = "#0072B2", 60


def log_sizes(draws: Draws, dating: Json) -> tuple[np.ndarray, np.ndarray]:
    """Return ages back to the root's median, and [samples, ages] of the size's common logarithm."""

    def column(name: str) -> np.ndarray:
        if (own := draws.column(name)) is None:  # it is fixed, so it was not logged
            return np.array([[float(dating["priors"][name].removeprefix("fixed(")[:-1])]])
        return own.reshape(-1, 1).astype(float)

    oldest = float(np.median(column("root_age")))
    if dating["tree_prior"] == "exponential":
        ages = np.linspace(0, oldest, _POINTS)
        return ages, (np.log(column("popsize")) - column("growth") * ages) / np.log(10)
    points, end = dating["options"]["grid_points"], dating["options"]["grid_end"]
    starts = np.linspace(0, end, points + 1)
    starts = starts[starts < oldest]
    sizes = np.hstack([column(f"popsize_{i + 1}") for i in range(len(starts))])
    return np.append(starts, oldest).repeat(2)[1:-1], np.log10(sizes).repeat(2, axis=1)


def population_plot(
    draws: Draws, dating: Json, latest: float | None, unit: str | None = None
) -> Markup | None:
    """Plot the median and the 95% HPD interval, if the size changes. Age 0 is at `latest`."""
    if dating["tree_prior"] not in ("skygrid", "exponential"):
        return None
    ages, logs = log_sizes(draws, dating)
    times, median = ages if latest is None else latest - ages, np.median(logs, axis=0)
    low, high = np.array([shortest_interval(own) for own in logs.T]).T
    band = Series(np.append(times, times[::-1]), np.append(low, high[::-1]), _LINE, is_area=True)
    labels = age_title(unit) if latest is None else "Year", "Population size"
    return draw_charts(
        [Chart([band, Series(times, median, "#000")], "", *labels, has_log_y=True)], 900, 280
    )
