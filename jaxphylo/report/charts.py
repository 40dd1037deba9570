"""Charts of lines and points, as SVG. Loading matplotlib would be a third of a short run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from jaxphylo.report.page import render

_MOST_TICKS = 5


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    is_line: bool = True
    label: str = ""
    is_area: bool = False  # whether the points are the outline of one


class Chart(NamedTuple):
    series: Sequence[Series]
    title: str = ""
    x_label: str = ""
    y_label: str = ""
    has_log_y: bool = False  # whether the values are common logarithms


class _Axis:
    """It spans the finite values, with a margin."""

    def __init__(self, values: Sequence[np.ndarray], pixels: int) -> None:
        finite = np.concatenate([each[np.isfinite(each)] for each in values])
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
        margin = max((high - low) / 25 or abs(high) / 100 or 1, abs(high) * 1e-9)
        self.low, self.span, self.pixels = low - margin, high - low + 2 * margin, pixels

    def place(self, values: np.ndarray) -> np.ndarray:
        return np.round((values.astype(float) - self.low) / self.span * self.pixels, 1)

    def ticks(self) -> list[tuple[float, str]]:
        power = 10.0 ** math.floor(math.log10(self.span / _MOST_TICKS))
        step = next(power * n for n in (1, 2, 5, 10, 20) if power * n * _MOST_TICKS >= self.span)
        values = step * np.arange(math.ceil(self.low / step), (self.low + self.span) / step)
        return list(zip(self.place(values), (f"{value:.10g}" for value in values), strict=True))

    def log_ticks(self) -> list[tuple[float, str]]:
        powers = np.arange(
            math.floor(self.low), self.low + self.span, max(self.span // _MOST_TICKS, 1)
        )
        digits = [1] if self.span > 2.5 else [1, 2, 5] if self.span > 0.8 else np.arange(1, 10)
        logs = (powers[:, None] + np.log10(digits)).ravel()
        logs = logs[(self.low < logs) & (logs < self.low + self.span)]
        logs = logs if len(logs) > 1 else self.low + self.span * np.array([0.1, 0.9])
        return list(zip(self.place(logs), (f"{10**own:.3g}" for own in logs), strict=True))


def draw_charts(charts: Sequence[Chart], width: int, height: int) -> Markup:
    """Draw them side by side. The size is that of each one's axes, in pixels."""

    def points(series: Series, x: _Axis, y: _Axis) -> list[tuple[float, float]]:
        kept = np.isfinite(series.x) & np.isfinite(series.y)
        return list(zip(x.place(series.x[kept]), -y.place(series.y[kept]), strict=True))

    drawn = []
    for chart in charts:
        x = _Axis([series.x for series in chart.series], width)
        y = _Axis([series.y for series in chart.series], height)
        placed = [(series, points(series, x, y)) for series in chart.series]
        drawn.append((chart, x.ticks(), y.log_ticks() if chart.has_log_y else y.ticks(), placed))
    return render("charts.svg", drawn=drawn, width=width, height=height)
