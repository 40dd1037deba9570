"""Trees as SVG."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from markupsafe import Markup

from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json
from jaxphylo.trees.adjacency import AdjacencyList

_ROW, _LETTER, _MARGIN = 18, 7, 14  # pixels


@dataclasses.dataclass
class Panel:
    """One drawing of the tree. Each mapping is by node; a branch goes with the node below it."""

    title: str = ""
    texts: Mapping[int, str] = dataclasses.field(default_factory=dict)
    colours: Mapping[int, str] = dataclasses.field(default_factory=dict)
    branch_colours: Mapping[int, str | None] = dataclasses.field(
        default_factory=dict
    )  # None is dashed
    changes: Sequence[int] = ()


class Times(NamedTuple):
    root_age: float
    intervals: Mapping[int, tuple[float, float]]  # of the ages, by node


def _round_ages(oldest: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10(oldest / 4))
    step = next(unit * factor for factor in (1, 2, 5, 10) if oldest / unit / factor <= 9)
    return [step * i for i in range(int(oldest / step) + 1)]


def _has_lengths(adjacency: AdjacencyList) -> bool:
    return (
        0
        < sum(adjacency.lengths[n] for n in adjacency.preorder() if n != adjacency.root)
        < math.inf
    )


def _places(adjacency: AdjacencyList, to_scale: bool) -> tuple[dict[int, float], dict[int, float]]:
    order = list(adjacency.preorder())
    rows: dict[int, float] = {
        tip: i for i, tip in enumerate(n for n in order if n not in adjacency.children)
    }
    depths = dict.fromkeys(order, 0.0)
    for node in reversed(order):
        if below := adjacency.children.get(node):
            rows[node] = (rows[below[0]] + rows[below[-1]]) / 2
            depths[node] = min(depths[child] for child in below) - 1
    root_depth, depths[adjacency.root] = depths[adjacency.root], 0
    for node in order:
        for child in adjacency.children.get(node, ()):
            depths[child] = (
                depths[node] + adjacency.lengths[child] if to_scale else depths[child] - root_depth
            )
    return depths, rows


def draw_tree(
    adjacency: AdjacencyList,
    panels: Sequence[Panel],
    width: int,
    caption: Sequence[str] = (),
    to_scale: bool = False,
    times: Times | None = None,
) -> Markup:
    """Draw the panels side by side, each `width` pixels deep, and the names after the last."""
    tips = range(len(adjacency.taxa))
    to_scale = to_scale and _has_lengths(adjacency)
    depths, rows = _places(adjacency, to_scale)
    oldest = max([times.root_age, *(high for _, high in times.intervals.values())]) if times else 0
    if times and to_scale:
        depths = {node: depth + oldest - times.root_age for node, depth in depths.items()}
    scale, left = width / max(oldest * to_scale, *depths.values()), _MARGIN
    top = _MARGIN + _ROW * (1 + len(caption) + any(panel.title for panel in panels))
    drawn: list[Json] = []
    for panel in panels:
        inner = (node for node in adjacency.children if node in panel.texts)
        left += 4 + math.ceil(
            max([0, *(_LETTER * len(panel.texts[n]) - scale * depths[n] for n in inner)])
        )
        points = {
            node: (round(left + scale * depths[node], 1), top + _ROW * rows[node])
            for node in depths
        }
        gap = _LETTER * max(len(panel.texts.get(tip, "")) for tip in tips)
        drawn.append({"panel": panel, "points": points, "left": left, "gap": gap + 8})
        left += width + gap + _MARGIN
    bar = 10 ** math.floor(math.log10(max(depths.values()) / 3)) if to_scale and not times else 0
    ticks, spans = {}, {}
    if times and to_scale:

        def place(age: float) -> float:
            return round(drawn[0]["left"] + scale * (oldest - age), 1)

        ticks = {f"{age:.6g}": place(age) for age in _round_ages(oldest)}
        spans = {n: (place(high), place(low)) for n, (low, high) in times.intervals.items()}
    return render(
        "tree.svg",
        adjacency=adjacency,
        drawn=drawn,
        caption=caption,
        width=max(
            left + _LETTER * max(map(len, adjacency.taxa)) + _MARGIN,
            *(_LETTER * len(c) for c in ("", *caption)),
        ),
        height=top + _ROW * (len(tips) + to_scale),
        top=top,
        bar=bar,
        ticks=ticks,
        spans=spans,
        bar_width=round(bar * scale, 1),
    )


def explorable_tree(
    adjacency: AdjacencyList,
    panel: Panel,
    width: int,
    meaning: str = "",
    to_scale: bool = False,
    times: Times | None = None,
) -> Markup:
    """Return a drawing that a page's script brings to life. `meaning` is that of the texts."""
    order = list(adjacency.preorder())
    places = {node: i for i, node in enumerate(order)}
    parents = {child: node for node, below in adjacency.children.items() for child in below}
    to_scale = to_scale and _has_lengths(adjacency)
    nodes = [
        {
            "parent": places.get(parents.get(node, -1), -1),
            "name": None if node in adjacency.children else adjacency.taxa[node],
            "length": float(f"{adjacency.lengths[node]:.6g}")
            if to_scale and node in parents
            else 0,
            "support": panel.texts.get(node),
            "colour": panel.branch_colours.get(node),
            "interval": times and times.intervals.get(node),
        }
        for node in order
    ]
    data: Json = {
        "width": width,
        "title": panel.title,
        "meaning": meaning,
        "toScale": to_scale,
    }
    data["rootAge"] = times.root_age if times and to_scale else None
    data["nodes"] = [{k: v for k, v in node.items() if v is not None} for node in nodes]
    still = draw_tree(adjacency, [panel], width, to_scale=to_scale, times=times)
    return render("explorer.html", still=still, data=data)
