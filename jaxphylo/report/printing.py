"""Figures as PDF, SVG and PNG files, at a size for print. Text stays text in the first two."""

import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

from jaxphylo.report.shapes import Figure, Line, Polygon
from jaxphylo.runtime.errors import warn

FORMATS = (".pdf", ".svg", ".png")
POINTS_PER_MILLIMETRE = 72 / 25.4
_FAMILIES = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")  # the last is always there
_DPI, _MOST_PIXELS, _LONGEST_SIDE = 300, 1 << 27, 60_000


@functools.cache
def _families() -> list[str]:
    from matplotlib import font_manager

    return [name for name in _FAMILIES if name in font_manager.get_font_names()]


@functools.cache
def _letter_width(letter: str) -> float:
    from matplotlib import font_manager, textpath

    font = font_manager.FontProperties(_families(), size=100)
    with warnings.catch_warnings(action="ignore"):  # a missing letter is told of when it is drawn
        padded, bare = (
            textpath.text_to_path.get_text_width_height_descent(text, font, False)[0]
            for text in (f"|{letter}|", "||")
        )
    return (padded - bare) / 100


def measured_width(text: str, size: float) -> float:
    """Return the width of a text in the font that PDF and PNG files get."""
    return size * sum(map(_letter_width, _printable(text)))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _artists(figure: Figure, points: float) -> Iterator[Any]:
    """`points` is the size of a unit."""
    from matplotlib import lines, patches, text

    for shape in figure.shapes:
        if isinstance(shape, Line):
            xs, ys = zip(*shape.points, strict=True)
            style: Any = (0, (2 / shape.width, 4 / shape.width)) if shape.is_dashed else "-"
            yield lines.Line2D(
                xs,
                ys,
                color=shape.colour,
                linewidth=points * shape.width,
                linestyle=style,
                solid_joinstyle="miter",
            )
        elif isinstance(shape, Polygon):
            fill = (shape.colour, shape.opacity)
            yield patches.Polygon(
                shape.points, facecolor=fill, edgecolor=shape.edge or "none", linewidth=0.6 * points
            )
        else:
            sides: Any = {"start": "left", "middle": "center", "end": "right"}
            yield text.Text(
                shape.x,
                shape.y,
                _printable(shape.text),
                color=shape.colour,
                horizontalalignment=sides[shape.anchor],
                fontsize=points * shape.size,
                fontfamily=_families(),
                fontstyle="italic" if shape.style == "italic" else "normal",
                fontweight="bold" if shape.style == "bold" else "normal",
            )


def printed(figure: Figure, suffix: str, points: float) -> bytes:
    """Return the file for a figure, each of whose units is so many `points`."""
    if suffix == ".svg":
        return figure.svg(figure.width * points / POINTS_PER_MILLIMETRE).encode()
    import matplotlib
    from matplotlib import figure as pages
    from matplotlib import transforms

    width, height = (side * points / 72 for side in (figure.width, figure.height))
    dpi = min(_DPI, _LONGEST_SIDE / max(width, height), (_MOST_PIXELS / width / height) ** 0.5)
    if suffix == ".png" and dpi < _DPI:
        warn(
            f"the figure is so large that it gets {dpi:.0f} dots per inch; a PDF has no such limit"
        )
    # Type 42 fonts can be edited and searched, and journals ask for them.
    style: Any = {"pdf.fonttype": 42, "text.parse_math": False, "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings(record=True) as caught:
        page, file = pages.Figure((width, height)), io.BytesIO()
        to_inches = transforms.Affine2D().scale(points / 72, -points / 72).translate(0, height)
        for order, artist in enumerate(_artists(figure, points)):
            artist.set(transform=to_inches + page.dpi_scale_trans, zorder=order)
            page.add_artist(artist)
        metadata = {"CreationDate": None} if suffix == ".pdf" else None
        page.savefig(file, format=suffix[1:], dpi=dpi, facecolor="white", metadata=metadata)
    if any("Glyph" in str(own.message) for own in caught):
        warn(
            "the fonts here lack some letters of the names; an SVG file leaves fonts to its viewer"
        )
    return file.getvalue()
