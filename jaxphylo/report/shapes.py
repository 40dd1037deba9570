"""A figure as lines, polygons and text, from which each format is written.

A unit is a pixel on a page, where names are `FONT` high. The origin is at the top left.
"""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from markupsafe import Markup

from jaxphylo.report.page import render

FONT, INK, GREY = 12.0, "#222222", "#555555"
Point = tuple[float, float]


class Line(NamedTuple):
    points: Sequence[Point]
    colour: str = INK
    width: float = 1.3
    is_dashed: bool = False


class Polygon(NamedTuple):
    points: Sequence[Point]
    colour: str
    opacity: float = 1
    edge: str | None = None


class Text(NamedTuple):
    x: float
    y: float  # of its baseline
    text: str
    size: float = FONT
    anchor: str = "start"  # or "middle" or "end"
    colour: str = INK
    style: str = ""  # or "italic" or "bold"


Shape = Line | Polygon | Text


def box(left: float, top: float, right: float, bottom: float) -> list[Point]:
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def diamond(x: float, y: float, radius: float) -> list[Point]:
    return [(x - radius, y), (x, y - radius), (x + radius, y), (x, y + radius)]


def _letter_width(letter: str) -> float:
    if letter in "iljtfrI .,:;'/|!()[]-":
        return 0.33
    if letter in "mwMW%@" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.74 if letter.isupper() else 0.58


def text_width(text: str, size: float = FONT) -> float:
    """Estimate it, a little generously, for Arial and the fonts that stand in for that."""
    return size * sum(map(_letter_width, text))


@dataclasses.dataclass
class Figure:
    width: float
    height: float
    shapes: list[Shape]

    def moved(self, right: float, down: float) -> list[Shape]:
        return [
            shape._replace(x=shape.x + right, y=shape.y + down)
            if isinstance(shape, Text)
            else shape._replace(points=[(x + right, y + down) for x, y in shape.points])
            for shape in self.shapes
        ]

    def beside(self, other: "Figure") -> "Figure":
        height = max(self.height, other.height)
        return Figure(self.width + other.width, height, self.shapes + other.moved(self.width, 0))

    def above(self, other: "Figure") -> "Figure":
        width = max(self.width, other.width)
        return Figure(width, self.height + other.height, self.shapes + other.moved(0, self.height))

    def svg(self, millimetres: float | None = None) -> Markup:
        """Return it as SVG, which is so many `millimetres` wide if it is for print."""
        scale, unit = (millimetres / self.width, "mm") if millimetres else (1, "")
        size = [f"{scale * side:.6g}{unit}" for side in (self.width, self.height)]
        return render("figure.svg", figure=self, size=size)
