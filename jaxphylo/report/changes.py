"""Synapomorphies as a table, and on a tree whose branches show them on a click."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from markupsafe import Markup

import jaxphylo
from jaxphylo.characters.matrix import Matrix, states_of
from jaxphylo.io.spelling import table_row
from jaxphylo.io.tokens import quote
from jaxphylo.parsimony.changes import Change
from jaxphylo.report.drawing import Drawing
from jaxphylo.report.explorer import Details, explorable_tree
from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json
from jaxphylo.trees.adjacency import AdjacencyList, clades_of

MOST_SHOWN = 30_000
_EVENTS = {"change": "", "gain": ", becomes applicable", "loss": ", becomes inapplicable"}
_KINDS = {"unambiguous": "unambiguous", "acctran": "ACCTRAN", "deltran": "DELTRAN"}


def state_name(data: Matrix, character: int, symbol: str) -> str:
    """Return the name that the file gives a state, if any."""
    names = zip(states_of(data, character), data.state_labels.get(character, ()), strict=False)
    return dict(names).get(symbol, "")


def _by_node(changes: Sequence[Change], tree: AdjacencyList) -> Iterator[tuple[int, Change]]:
    nodes = {clade: node for node, clade in clades_of(tree).items()}
    return ((nodes[change.clade], change) for change in changes if change.clade in nodes)


def change_table(changes: Sequence[Change], data: Matrix, tree: AdjacencyList) -> Iterator[str]:
    """`tree` has the changes' clades, and gives them their numbers."""
    heading = "clade character from to kind node name from_name to_name event steps weight"
    yield table_row([*heading.split(), "always_changes"])
    spelled = {node: ",".join(map(quote, clade)) for node, clade in clades_of(tree).items()}
    for node, (_, i, old, new, kind, event, steps, is_certain) in _by_node(changes, tree):
        names = (data.labels.get(i, ""), state_name(data, i, old), state_name(data, i, new))
        rest = (event, steps, data.weights[i], str(is_certain).lower())
        yield table_row([spelled[node], i + 1, old, new, kind, f"n{node}", *names, *rest])


def tree_with_changes(
    drawing: Drawing, meaning: str, changes: Sequence[Change], data: Matrix, trees: int
) -> Markup:
    """Return a tree that shows the changes which are common to so many `trees`."""
    merged: dict[tuple[int, Change], list[str]] = {}
    for node, change in _by_node(changes, drawing.adjacency):
        merged.setdefault((node, change._replace(clade=(), kind="")), []).append(
            _KINDS[change.kind]
        )
    rows: dict[int, list[Sequence[str]]] = {}
    for (node, change), kinds in merged.items():
        i, ends = change.character, (change.from_state, change.to_state)
        states = (f"{end} {state_name(data, i, end)}".strip() for end in ends)
        character = f"{i + 1} {data.labels.get(i, '')}".strip()
        rows.setdefault(node, []).append(
            [character, *states, " and ".join(kinds) + _EVENTS[change.event]]
        )
    none = "No character changes here" + " on all the trees" * (trees > 1) + "."
    return explorable_tree(
        drawing, meaning, details=Details(("Character", "From", "To", "Kind"), rows, none)
    )


def unambiguous_counts(changes: Sequence[Change], tree: AdjacencyList) -> Mapping[int, str]:
    counts = dict.fromkeys(tree.children.keys() - {tree.root}, 0)
    for node, change in _by_node(changes, tree):
        if node in counts:
            counts[node] += change.kind == "unambiguous"
    return {node: str(count) for node, count in counts.items()}


def changes_page(
    changes: Sequence[Change], data: Matrix, tree: AdjacencyList, found: Json, settings: Json
) -> str:
    drawing = Drawing(tree, texts=unambiguous_counts(changes, tree))
    is_whole = len(changes) <= MOST_SHOWN
    figure = (
        tree_with_changes(drawing, "unambiguous changes", changes, data, found["trees"])
        if is_whole
        else explorable_tree(drawing, "unambiguous changes")
    )
    return render(
        "changes.html",
        title=f"Changes of characters: {Path(data.source).name}",
        tree=figure,
        is_whole=is_whole,
        found=found,
        s=settings,
        version=jaxphylo.__version__,
    )
