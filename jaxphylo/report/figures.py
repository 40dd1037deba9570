"""`draw`: from a tree, with whatever its file notes on its nodes, to a figure for print."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxphylo.characters.alphabets import braced
from jaxphylo.characters.matrix import Data, Matrix, flags_of, matrix_of, states_of
from jaxphylo.io.annotated_trees import AnnotatedTree, read_annotated_tree
from jaxphylo.io.files import replacing
from jaxphylo.io.source import PathLike
from jaxphylo.models.distributions import age_prior
from jaxphylo.report.changes import state_name
from jaxphylo.report.drawing import ROW, Column, Drawing, Entry, by_rate, draw_tree
from jaxphylo.report.printing import FORMATS, POINTS_PER_MILLIMETRE, measured_width, printed
from jaxphylo.report.shapes import FONT
from jaxphylo.report.time_axis import Times, check_unit
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError, listing, option, shorten, warn
from jaxphylo.summaries.ages import ANCESTRAL
from jaxphylo.trees.adjacency import AdjacencyList, adjacency_of, ladderized, on_outgroup
from jaxphylo.trees.constraints import find_outgroup
from jaxphylo.trees.names import NameIndex
from jaxphylo.trees.tree import Tree, on_host

# Okabe & Ito's colours, with the palest for the first state, which is usually the ancestral one.
_STATES = ("#F0E442", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#444444")
_UNKNOWN, _AMBIGUOUS = "#FFFFFF", "#DDDDDD"
_NUMBER = re.compile(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?")


def _supports(tree: AnnotatedTree, least: float | None) -> dict[int, str]:
    """A label is shown as it is, but for the rounding of its numbers."""
    shares = tree.numbers("prob", "posterior", "pp1?", "B", "support")
    texts = {
        node: f"{own[0]:.2f}" if own[0] <= 1 else f"{own[0]:.0f}" for node, own in shares.items()
    }
    for node, label in tree.labels.items():
        texts[node] = re.sub(
            r"(?<![\w.])\d\.\d{4,}(?:e[-+]?\d+)?", lambda n: f"{float(n[0]):.2f}", label
        )
    return {
        node: text
        for node, text in texts.items()
        if node in tree.adjacency.children
        and (node != tree.adjacency.root or node in tree.labels)
        and not (least is not None and (first := _NUMBER.match(text)) and float(first[0]) < least)
    }


def _tip_ranges(tree: AnnotatedTree, tip_dates: Mapping[str, Any]) -> dict[int, tuple[float, ...]]:
    index, ranges = NameIndex(tree.adjacency.taxa), tree.numbers("given_ages")
    if tip_dates and not any(index.find(name) is not None for name in tip_dates):
        raise InputError("none of the dated tips is in the tree")
    for name, age in tip_dates.items():
        low, high = age_prior(age).bounds
        if (tip := index.find(name)) is not None and low < high < math.inf:
            ranges[tip] = low, high
    return ranges


def _dated(
    tree: AnnotatedTree, unit: str | None, latest: float | None, tip_dates: Mapping[str, Any]
) -> tuple[AdjacencyList, Times]:
    """Return the tree with lengths in time. Ages that are noted go before those of the lengths."""
    adjacency = tree.adjacency
    ages = tree.numbers("age_median", "height", "height_median")
    order, depths = list(adjacency.preorder()), {adjacency.root: 0.0}
    for node in order:
        below = adjacency.children.get(node, ())
        depths |= {child: depths[node] + adjacency.lengths.get(child, math.nan) for child in below}
    if not all(map(math.isfinite, depths.values())) or not max(depths.values()) > 0:
        raise InputError("a time tree needs a length on every branch")
    root_age = max(depths.values())
    if adjacency.root in ages:  # MrBayes' lengths may be in changes, and every tip may be a fossil
        places: dict[int, float] = {}
        for node in reversed(order):
            own = ages[node][0] if node in ages else max(ages[adjacency.root][0] - depths[node], 0)
            places[node] = max([own, *(places[c] for c in adjacency.children.get(node, ()))])
        lengths = {c: places[n] - places[c] for n, own in adjacency.children.items() for c in own}
        adjacency, root_age = (
            dataclasses.replace(adjacency, lengths=lengths),
            places[adjacency.root],
        )
    else:  # the youngest tip has age 0, unless it is dated
        youngest = NameIndex(
            [adjacency.taxa[max(range(len(adjacency.taxa)), key=depths.__getitem__)]]
        )
        given = [age_prior(age) for name, age in tip_dates.items() if youngest.find(name) == 0]
        root_age += given[0].typical if given and given[0].bounds[0] else 0
    shares = tree.numbers("ancestor_prob")
    ancestors = [
        tip
        for tip in range(len(adjacency.taxa))
        if (
            shares[tip][0] >= ANCESTRAL
            if shares
            else not adjacency.lengths[tip] and depths[tip] < 0.999 * root_age
        )
    ]
    if latest is None and not unit:
        noted = [own[0] for own in tree.numbers("latest_date").values()]
        latest = next(iter(noted), getattr(tip_dates, "latest", None))
    spans = (tree.numbers("age_95%_?HPD", "height_95%_?HPD"), _tip_ranges(tree, tip_dates))
    intervals, ranges = ({n: (own[0], own[-1]) for n, own in each.items()} for each in spans)
    return adjacency, Times(root_age, intervals, ranges, ancestors, unit, latest)


def _rates(tree: AnnotatedTree, clock: int | None) -> dict[int, float]:
    names = (f"rate{clock or 1}_median", *("rate_median", "rate") * ((clock or 1) == 1))
    if not (found := tree.numbers(*names)) and clock:
        raise InputError(f"the tree notes no rates for clock {clock}")
    if not clock and tree.numbers("rate2_median"):
        warn(f"the branches show the rates of the first clock; {option('--clock')} chooses another")
    return {node: own[0] for node, own in found.items() if node != tree.adjacency.root}


def _states(
    taxa: Sequence[str], data: Matrix, characters: Sequence[int]
) -> tuple[list[Column], list[list[Entry]]]:
    """Return each character's column of cells, and its line of the key."""
    flags_of(data, characters)
    rows = list(map(NameIndex(data.taxa).find, taxa))
    if absent := [shorten(name) for name, row in zip(taxa, rows, strict=True) if row is None]:
        if len(absent) == len(taxa):
            raise InputError(f"{data.source} has none of the tree's taxa")
        warn(f"{data.source} lacks {listing(absent)}, whose states are left blank")
    columns, key = [], []
    for i in characters:
        colours = {s: _STATES[n % len(_STATES)] for n, s in enumerate(states_of(data, i))}
        cells = {tip: data.cell(row, i) for tip, row in enumerate(rows) if row is not None}
        painted = {
            tip: (braced(cell), colours.get(cell, _AMBIGUOUS if len(cell) > 1 else _UNKNOWN))
            for tip, cell in cells.items()
        }
        columns.append(Column(str(i + 1), painted))
        shown = [state for state in colours if any(state in cell for cell in cells.values())]
        entries = (Entry("box", colours[s], f"{s} {state_name(data, i, s)}".strip()) for s in shown)
        key.append([Entry("", "", f"{i + 1}. {data.labels.get(i, '')}".strip()), *entries])
    return columns, key


def _source(tree: Tree | PathLike, number: int | None) -> AnnotatedTree:
    if not isinstance(tree, Tree):
        return read_annotated_tree(tree, number)
    if tree.shape or number:
        raise InputError("draw takes one tree, such as trees[0], or a file")
    return AnnotatedTree(adjacency_of(on_host(tree)), {}, {}, False)


def draw(
    tree: Tree | PathLike,
    out: PathLike,
    *,
    number: int | None = None,
    outgroup: Iterable[str] = (),
    ladderize: bool = True,
    cladogram: bool = False,
    supports: bool = True,
    least_support: float | None = None,
    italic: bool = True,
    data: Data | None = None,
    characters: Sequence[int] = (),
    time_unit: str | None = None,
    latest_date: float | None = None,
    tip_dates: Mapping[str, Any] | None = None,
    rates: bool = True,
    clock: int | None = None,
    width: float = defaults.FIGURE_WIDTH,
    height: float | None = None,
    font_size: float = defaults.FONT_SIZE,
) -> None:
    """Draw one tree for print. The ending of `out` chooses PDF, SVG or PNG.

    A file's labels and comments give the supports, ages and rates: those of jaxphylo, MrBayes,
    BEAST and IQ-TREE are understood. A tree that has none is a time tree if it is given a
    `time_unit`, a `latest_date` or `tip_dates`. `characters` of `data`, counting from 0, are shown
    beside the tips. `width` and `height` are in millimetres, and `font_size` is in points. The
    other arguments are the options of `jaxphylo draw`.

    >>> jp.draw("trees.nwk", "tree.svg", data=jp.read_matrix("dna.fasta"), characters=[0, 1])
    >>> "<text" in open("tree.svg").read()
    True
    """
    if (suffix := Path(out).suffix.lower()) not in FORMATS:
        raise InputError(f"{os.fspath(out)}: a figure's name ends in {', '.join(FORMATS)}")
    if not all(0 < size < math.inf for size in (width, font_size, 1 if height is None else height)):
        raise InputError("the width, the height and the size of the font must be above 0")
    if (data is None) != (not len(characters)):
        raise InputError("to show states, give both a matrix and some of its characters")
    if time_unit and latest_date is not None:
        raise InputError(f"give {option('--time-unit')} or {option('--latest-date')}, not both")
    check_unit(time_unit)
    source = _source(tree, number)
    adjacency, times = source.adjacency, None
    texts = _supports(source, least_support) if supports else {}
    is_asked = bool(time_unit or tip_dates or latest_date is not None)
    if is_asked and cladogram:
        raise InputError("a cladogram has no axis of time, so it takes no unit or dates")
    if is_asked or (source.numbers("age_median", "height(_median)?") and not cladogram):
        adjacency, times = _dated(source, time_unit, latest_date, tip_dates or {})
    if tips := find_outgroup(adjacency.taxa, outgroup):
        if times:
            raise InputError(f"a time tree keeps its root, so it takes no {option('--outgroup')}")
        adjacency, branches = on_outgroup(adjacency, tips)
        texts = {node: texts[old] for node, old in branches.items() if old in texts}
    names = tuple(name.replace("_", " ") for name in adjacency.taxa)
    shown = dataclasses.replace(ladderized(adjacency) if ladderize else adjacency, taxa=names)
    drawing = Drawing(shown, texts=texts, to_scale=not cladogram, times=times, is_italic=italic)
    drawing.length_unit = ""  # a file does not say it
    if rates and not tips and (found := _rates(source, clock)):
        drawing.branch_colours, *drawing.key = by_rate(found, times)
    if data is not None:
        drawing.columns, key = _states(adjacency.taxa, matrix_of(data), characters)
        drawing.key = [*drawing.key, *key]

    points = font_size / FONT
    wide = width * POINTS_PER_MILLIMETRE / points
    figure = draw_tree(drawing, wide, ROW, measured_width)
    if height:
        row = ROW + (height * POINTS_PER_MILLIMETRE / points - figure.height) / len(names)
        figure = draw_tree(drawing, wide, row, measured_width)
    if figure.width > wide + 1:
        needed = figure.width * points / POINTS_PER_MILLIMETRE
        warn(f"the names need a width of {needed:.0f} mm; {option('--font-size')} can lower that")
    with replacing(Path(out)) as file:
        file.write(printed(figure, suffix, points))
