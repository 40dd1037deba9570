"""A report's tree: the drawing for print, with what a script needs to draw it again on a click."""

import dataclasses
from collections.abc import Mapping, Sequence

from markupsafe import Markup

from jaxphylo.report.drawing import Drawing, draw_key, draw_tree
from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json

PAGE_WIDTH = 970


@dataclasses.dataclass(frozen=True)
class Details:
    """A table for each node, which shows when the node is chosen."""

    headings: Sequence[str]
    rows: Mapping[int, Sequence[Sequence[str]]]
    otherwise: str  # what is said of a node that has no rows


def explorable_tree(
    drawing: Drawing,
    meaning: str = "",
    width: int = PAGE_WIDTH,
    facts: Mapping[int, str] | None = None,
    details: Details | None = None,
) -> Markup:
    """`meaning` is that of the nodes' texts. `facts` are told of a branch that is pointed at."""
    adjacency, axis, times = drawing.adjacency, drawing.axis, drawing.axis and drawing.times
    places = {node: i for i, node in enumerate(drawing.depths)}
    parents = {child: node for node, below in adjacency.children.items() for child in below}
    nodes = [
        {
            "parent": places.get(parents.get(node, -1), -1),
            "name": None if node in adjacency.children else adjacency.taxa[node],
            "length": float(f"{adjacency.lengths[node]:.6g}")
            if drawing.to_scale and node in parents
            else 0,
            "support": drawing.texts.get(node),
            "colour": drawing.branch_colours.get(node),
            "fact": facts and facts.get(node),
            "rows": details and details.rows.get(node),
            "interval": times and times.intervals.get(node),
            "range": times and times.ranges.get(node),
            "isAncestor": (times and node in times.ancestors) or None,
        }
        for node in places
    ]
    data: Json = {"title": drawing.title, "meaning": meaning, "toScale": drawing.to_scale}
    data["unit"] = drawing.length_unit
    if axis and times:
        data["axis"] = axis._asdict() | {"bands": [band._asdict() for band in axis.bands]}
        data |= {"rootAge": times.root_age, "latestDate": times.latest_date}
    if details:
        data["details"] = {"headings": details.headings, "otherwise": details.otherwise}
    data["nodes"] = [
        {k: v for k, v in node.items() if v or k in ("parent", "length")} for node in nodes
    ]
    key = draw_key(drawing.whole_key(), width)
    return render(
        "explorer.html",
        still=draw_tree(drawing, width).svg(),
        key=key.shapes and key.svg(),
        data=data,
    )
