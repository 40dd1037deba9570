"""The drawing of a tree, which figures for print and the reports share."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxphylo.report.shapes import (
    FONT,
    GREY,
    INK,
    Figure,
    Line,
    Polygon,
    Shape,
    Text,
    box,
    diamond,
    text_width,
)
from jaxphylo.report.time_axis import Axis, Times, ink_on
from jaxphylo.runtime.errors import InputError
from jaxphylo.trees.adjacency import AdjacencyList

ROW, MARGIN, BAND = 17.0, 8.0, 17.0
INTERVAL, RANGE, ANCESTOR, STRIPE = "#0072B2", "#8C5109", "#E69F00", "#F1F1F1"
PER_SITE = "expected changes per site"
# From slow to fast. It is dark enough on white throughout, and suits colour-blind readers.
_RAMP = ("#2C5AA0", "#5B8FC9", "#8A8A8A", "#E8913A", "#B2182B")
_SMALL = 0.85  # of a name's height, for the labels of nodes
Measure = Callable[[str, float], float]


class Column(NamedTuple):
    """One character's cells beside the tips: by tip, a text and a colour."""

    title: str
    cells: Mapping[int, tuple[str, str]]


class Entry(NamedTuple):
    """A symbol of the key, which is a "bar", "range", "diamond", "box" or "ramp", or nothing."""

    symbol: str
    colour: str
    text: str


def _by_node() -> dict:
    return dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Drawing:
    """What to draw of a tree. Each mapping is by node; a branch goes with the node below it."""

    adjacency: AdjacencyList
    title: str = ""
    texts: Mapping[int, str] = _by_node()  # a tip's goes before its name
    colours: Mapping[int, str] = _by_node()  # of the texts
    branch_colours: Mapping[int, str | None] = _by_node()  # None is dashed
    changes: Sequence[int] = ()  # the branches that get a cross bar
    to_scale: bool = False
    length_unit: str = PER_SITE
    times: Times | None = None
    columns: Sequence[Column] = ()
    key: Sequence[Sequence[Entry]] = ()  # its lines
    has_names: bool = True
    is_italic: bool = True

    def __post_init__(self) -> None:
        nodes = (node for node in self.adjacency.preorder() if node != self.adjacency.root)
        self.to_scale &= 0 < sum(self.adjacency.lengths.get(n, math.nan) for n in nodes) < math.inf

    @functools.cached_property
    def depths(self) -> dict[int, float]:
        """Each node's distance from the root, in preorder. A cladogram lines its tips up."""
        tree, order = self.adjacency, list(self.adjacency.preorder())
        depths = dict.fromkeys(order, 0.0)
        for node in order if self.to_scale else reversed(order):
            if self.to_scale:
                depths |= {c: depths[node] + tree.lengths[c] for c in tree.children.get(node, ())}
            elif node in tree.children:
                depths[node] = min(depths[child] for child in tree.children[node]) - 1
        least = min(depths.values())  # a length may be negative
        return {node: depth - least for node, depth in depths.items()}

    @functools.cached_property
    def axis(self) -> Axis | None:
        if not (self.times and self.to_scale):
            return None
        return self.times.axis(self.times.root_age - max(self.depths.values()))

    def whole_key(self) -> list[Sequence[Entry]]:
        times = self.times if self.axis and self.times else Times(0)
        entries = {
            Entry("bar", INTERVAL, "95% HPD interval of the age"): any(
                low < high for low, high in times.intervals.values()
            ),
            Entry("range", RANGE, "range of ages given"): times.ranges,
            Entry("diamond", ANCESTOR, "sampled ancestor"): times.ancestors,
        }
        return list(filter(None, [[entry for entry, used in entries.items() if used], *self.key]))


def ramp(share: float) -> str:
    """Return the colour so far along from slow to fast."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in _RAMP]).T
    place = np.linspace(0, 1, len(_RAMP))
    return "#" + "".join(f"{round(np.interp(share, place, own)):02X}" for own in stops)


def by_rate(
    rates: Mapping[int, float], times: Times | None
) -> tuple[dict[int, str | None], list[Entry]]:
    """Return the branches' colours, on a scale of logarithms, and a line of the key for them."""
    # A sampled ancestor has a branch in few of the trees, so its rate says little.
    ancestors = dict.fromkeys(times.ancestors if times else (), "#BBBBBB")
    rates = {node: rate for node, rate in rates.items() if node not in ancestors}
    positive = [rate for rate in rates.values() if rate > 0] or [1.0]
    low, high = np.quantile(positive, [0.02, 0.98])  # or one wild branch would grey the others
    span = max(math.log(high / low), 1e-9)
    colours: dict[int, str | None] = {
        node: ramp(math.log(max(rate, low) / low) / span) for node, rate in rates.items()
    }
    title = f"changes per site per {times.unit_of_rates if times else 'unit of time'} (median rate)"
    return colours | ancestors, [
        Entry("", "", f"{low:.2g}"),
        Entry("ramp", "", f"{high:.2g} {title}"),
    ]


def _rows(adjacency: AdjacencyList) -> dict[int, float]:
    order = list(adjacency.preorder())
    rows: dict[int, float] = {
        tip: i for i, tip in enumerate(n for n in order if n not in adjacency.children)
    }
    for node in reversed(order):
        if below := adjacency.children.get(node):
            rows[node] = (rows[below[0]] + rows[below[-1]]) / 2
    return rows


def _range(left: float, right: float, y: float, half: float) -> Line:
    ends = [(left, y - half), (left, y + half), (left, y), (right, y)]
    return Line([*ends, (right, y - half), (right, y + half)], RANGE, 1.0)


def _symbol(entry: Entry, x: float, y: float) -> tuple[list[Shape], float]:
    """Return a symbol of the key, and its width."""
    if entry.symbol == "ramp":
        steps = (box(x + 5 * i, y - 4, x + 5 * i + 5.3, y + 4) for i in range(16))
        return [Polygon(own, ramp(i / 15)) for i, own in enumerate(steps)], 86
    shapes: dict[str, tuple[Shape, float]] = {
        "bar": (Polygon(box(x, y - 3, x + 22, y + 3), entry.colour, 0.35), 27),
        "range": (_range(x, x + 22, y, 3), 27),
        "diamond": (Polygon(diamond(x + 5, y, 4.5), entry.colour, 1, INK), 14),
        "box": (Polygon(box(x, y - 5, x + 10, y + 5), entry.colour, 1, "#999999"), 14),
    }
    return ([shapes[entry.symbol][0]], shapes[entry.symbol][1]) if entry.symbol else ([], 0)


def draw_key(
    lines: Sequence[Sequence[Entry]], width: float, measure: Measure = text_width
) -> Figure:
    """Lay the entries out as words, starting a new line where one would not fit."""
    shapes, y, size = list[Shape](), 0.0, 0.92 * FONT
    for entries in lines:
        x, y = MARGIN, y + ROW
        for entry in entries:
            indent, words = _symbol(entry, 0, 0)[1], entry.text.split()
            if x > MARGIN and x + indent + measure(entry.text, size) > width - MARGIN:
                x, y = MARGIN + 14, y + ROW
            shapes += _symbol(entry, x, y - 4)[0]
            x += indent
            while words:
                count = len(words)
                while count > 1 and x + measure(" ".join(words[:count]), size) > width - MARGIN:
                    count -= 1
                text, words = " ".join(words[:count]), words[count:]
                shapes.append(Text(x, y, text, size))
                x, y = (MARGIN + 14, y + ROW) if words else (x + measure(text, size), y)
            x += 14 if entry.symbol else 12
    return Figure(width, y + MARGIN * bool(lines), shapes)


class _Layout:
    """Places the nodes so that the longest name just reaches the right margin."""

    def __init__(self, drawing: Drawing, width: float, row: float, measure: Measure) -> None:
        self.drawing, self.width, self.row, self.measure = drawing, width, row, measure
        tree, axis = drawing.adjacency, drawing.axis
        self.font, self.rows = min(FONT, 0.8 * row), _rows(tree)
        self.times = drawing.times if axis and drawing.times else Times(0)
        self.start = axis.old - self.times.root_age if axis else 0  # the root's depth
        self.tips = [node for node in drawing.depths if node not in tree.children]
        prefixes = [measure(drawing.texts.get(tip, ""), self.font) for tip in self.tips]
        self.gap = max(prefixes) + 5 * (1 + any(prefixes))
        self.cells = [
            6
            + max(
                self.font,
                *(
                    measure(text, self.font)
                    for text in (c.title, *(t for t, _ in c.cells.values()))
                ),
            )
            for c in drawing.columns
        ]
        self.right = width - MARGIN - sum(self.cells) - 6 * bool(self.cells)
        labels = {
            n: measure(t, _SMALL * self.font)
            for n, t in drawing.texts.items()
            if n in tree.children
        }
        self.left = MARGIN + 12 * bool(axis)
        for _ in range(3):  # the labels near the root and the scale depend on each other
            self.scale = self._widest_scale()
            room = (MARGIN + 3 + own - self.scale * self._depth(n) for n, own in labels.items())
            self.left = max([self.left, *room])
        self.scale = self._widest_scale()
        is_long = bool(axis) and len(self.tips) > 40  # so its ticks stand above it too
        self.top = MARGIN + ROW * (bool(drawing.title or self.cells) + is_long) + row / 2
        self.bottom = self.top + row * (len(self.tips) - 0.5) + 3

    def _depth(self, node: int) -> float:
        return self.start + self.drawing.depths[node]

    def _reach(self, tip: int) -> float:
        """Return the depth of a tip, or of the end of its bars."""
        spans = (own[tip] for own in (self.times.intervals, self.times.ranges) if tip in own)
        return max(
            [self._depth(tip), *(self.start + self.times.root_age - low for low, _ in spans)]
        )

    def _name_width(self, tip: int) -> float:
        return self.measure(self.drawing.adjacency.taxa[tip], self.font) * self.drawing.has_names

    def _widest_scale(self) -> float:
        """Names that would leave the tree under a fifth of the width make the figure wider."""
        room = {tip: self.right - self.left - self.gap - self._name_width(tip) for tip in self.tips}
        if (lack := self.width / 5 - min(room.values())) > 1:
            self.width, self.right = self.width + lack, self.right + lack
        return min(
            (own + max(lack, 0)) / max(self._reach(tip), 1e-300) for tip, own in room.items()
        )

    def point(self, node: int) -> tuple[float, float]:
        return self.left + self.scale * self._depth(node), self.top + self.row * self.rows[node]

    def x_of(self, age: float) -> float:
        return self.left + self.scale * (self.start + self.times.root_age - age)

    def backdrop(self, axis: Axis) -> list[Shape]:
        top = self.top - self.row / 2
        if stripes := [band for band in axis.bands if not band.row]:
            return [
                Polygon(box(self.x_of(b.old), top, self.x_of(b.young), self.bottom), STRIPE)
                for b in stripes[::-2]
            ]
        places = (self.x_of(age) for age, _ in axis.ticks)
        return [Line([(x, top), (x, self.bottom)], "#E2E2E2", 0.8) for x in places]

    def time_scale(self, axis: Axis) -> tuple[list[Shape], float]:
        """Return the axis below the tree, and where it ends."""
        shapes, size = list[Shape](), 0.92 * FONT
        for band in axis.bands:
            left, right, top = (
                self.x_of(band.old),
                self.x_of(band.young),
                self.bottom + BAND * band.row,
            )
            shapes.append(Polygon(box(left, top, right, top + BAND), band.colour, 1, GREY))
            if name := next(
                (n for n in band.names if self.measure(n, size) < right - left - 3), ""
            ):
                shapes.append(
                    Text((left + right) / 2, top + BAND - 4.5, name, size, "middle", band.ink)
                )
        y = self.bottom + BAND * len({band.row for band in axis.bands})
        ends = self.x_of(axis.old), self.x_of(axis.young)
        shapes.append(Line([(ends[0], y), (ends[1], y)], GREY, 0.8))
        for age, text in axis.ticks:
            shapes.append(Line([(x := self.x_of(age), y), (x, y + 4)], GREY, 0.8))
            heights = [y + 16, *[self.top - self.row / 2 - 4] * (len(self.tips) > 40)]
            shapes += [Text(x, height, text, size, "middle") for height in heights]
        return [*shapes, Text(sum(ends) / 2, y + 32, axis.title, FONT, "middle")], y + 38

    def scale_bar(self) -> list[Shape]:
        length = 10 ** math.floor(math.log10(max(self.drawing.depths.values()) / 3))
        end, y = self.left + self.scale * length, self.bottom + 10
        text = f"{length:g} {self.drawing.length_unit}".strip()
        return [Line([(self.left, y), (end, y)]), Text(end + 6, y + 4, text, 0.92 * FONT)]

    def bars(self) -> list[Shape]:
        shapes, half = list[Shape](), 0.18 * self.row
        for node, (low, high) in self.times.intervals.items():
            y = self.point(node)[1]
            bar = box(self.x_of(high), y - half, self.x_of(low), y + half)
            shapes += [Polygon(bar, INTERVAL, 0.3)] * (low < high)
        for tip, (low, high) in self.times.ranges.items():
            shapes.append(_range(self.x_of(high), self.x_of(low), self.point(tip)[1], 1.4 * half))
        return shapes

    def branches(self) -> list[Shape]:
        drawing, shapes = self.drawing, list[Shape]()
        width = min(1.3, self.row / 6) * (1.4 if drawing.branch_colours else 1)
        for node, below in drawing.adjacency.children.items():
            x, y = self.point(node)
            # The farthest first, so that each child's stretch of the upright has its own colour.
            for child in sorted(below, key=lambda child: -abs(self.rows[child] - self.rows[node])):
                end, colour = self.point(child), drawing.branch_colours.get(child, INK)
                shapes.append(
                    Line([(x, y), (x, end[1]), end], colour or "#AAAAAA", width, not colour)
                )
                if child in drawing.changes:
                    shapes.append(Line([(x + 6, end[1] - 4), (x + 6, end[1] + 4)], "#000000", 3))
        marks = (diamond(*self.point(tip), 0.27 * self.row) for tip in self.times.ancestors)
        return shapes + [Polygon(own, ANCESTOR, 1, INK) for own in marks]

    def labels(self) -> list[Shape]:
        """A label goes beside its branch, on the side away from the parent, if that is free.

        Otherwise it takes the other side, or the least move to the left that frees a side.
        """
        drawing, size, tree = self.drawing, _SMALL * self.font, self.drawing.adjacency
        parents = {child: node for node, below in tree.children.items() for child in below}
        patches, shapes, taken = list[Shape](), list[Shape](), np.zeros((0, 3))
        clear = self.row * (0.22 if self.times.intervals else 0.15)
        for node in filter(drawing.texts.get, drawing.depths):
            (x, y), text, colour = (
                self.point(node),
                drawing.texts[node],
                drawing.colours.get(node, INK),
            )
            if node not in tree.children:
                shapes.append(Text(x + 5, y + self.font / 3, text, self.font, "start", colour))
                continue
            is_below, width = (
                self.rows[node] > self.rows[parents.get(node, node)],
                self.measure(text, size),
            )
            places = []
            for baseline in (y - clear, y + clear + 0.72 * size)[:: -1 if is_below else 1]:
                end, level = x - 2.5, taken[abs(taken[:, 2] - baseline) < 0.8 * size]
                for left, right, _ in level[np.argsort(-level[:, 1])].tolist():
                    end = left - 3 if left - 3 < end < right + width + 3 else end
                places.append((end, baseline))
            end, y = max(places, key=lambda place: place[0])
            taken = np.vstack([taken, (end - width, end, y)])
            patch = box(end - width - 0.5, y - 0.78 * size, end + 0.5, y + 0.08 * size)
            patches.append(Polygon(patch, "#FFFFFF", 0.75))  # in case other branches cross it
            shapes.append(Text(end, y, text, size, "end", colour))
        return patches + shapes

    def names(self) -> list[Shape]:
        drawing, shapes = self.drawing, list[Shape]()
        for tip in self.tips if drawing.has_names else ():
            x, y = self.left + self.scale * self._reach(tip) + self.gap, self.point(tip)[1]
            style = "italic" * drawing.is_italic
            shapes.append(
                Text(x, y + self.font / 3, drawing.adjacency.taxa[tip], self.font, style=style)
            )
            if self.cells and (end := x + self._name_width(tip) + 5) < self.right:
                shapes.append(Line([(end, y), (self.right + 2, y)], "#BBBBBB", 0.6, True))
        x, half = self.right + 6, self.row / 2
        for column, width in zip(drawing.columns, self.cells, strict=True):
            shapes.append(
                Text(x + width / 2, self.top - half - 4, column.title, self.font, "middle")
            )
            for tip, (text, colour) in column.cells.items():
                y = self.point(tip)[1]
                shapes.append(Polygon(box(x, y - half, x + width, y + half), colour, 1, "#FFFFFF"))
                shapes.append(
                    Text(
                        x + width / 2, y + self.font / 3, text, self.font, "middle", ink_on(colour)
                    )
                )
            x += width
        return shapes


def draw_tree(
    drawing: Drawing, width: float, row: float = ROW, measure: Measure = text_width
) -> Figure:
    """Return a figure that is `width` wide with its names, and has a `row` for each tip."""
    if not row > 0:
        raise InputError("the figure is too short for its axis and its key")
    layout, axis = _Layout(drawing, width, row, measure), drawing.axis
    shapes, height = layout.backdrop(axis) if axis else [], layout.bottom + MARGIN
    shapes += [*layout.bars(), *layout.branches(), *layout.labels(), *layout.names()]
    if axis:
        scale, height = layout.time_scale(axis)
        shapes += scale
    elif drawing.to_scale:
        shapes, height = shapes + layout.scale_bar(), height + 14
    shapes += [Text(layout.left, MARGIN + FONT, drawing.title, style="bold")] * bool(drawing.title)
    key = draw_key(drawing.whole_key(), layout.width, measure)
    return Figure(layout.width, height, shapes).above(key)
