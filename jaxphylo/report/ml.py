"""The page and the tables for a likelihood search."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jaxphylo
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.spelling import table_row
from jaxphylo.io.support import spell_split, with_supports
from jaxphylo.ml.model_choice import Row
from jaxphylo.models.terms import named_spellings
from jaxphylo.report.drawing import Drawing
from jaxphylo.report.explorer import explorable_tree
from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json
from jaxphylo.trees.splits import SplitCounts

Supports = dict[str, dict[int, float]]
_NAMES = {
    "sh_alrt": "SH-aLRT",
    "abayes": "aBayes",
    "ufboot": "ultrafast bootstrap",
    "bootstrap": "bootstrap",
}
_MOST_MODELS = 12


def support_table(tree: SplitCounts, supports: Supports) -> Iterator[str]:
    yield table_row(["split", *supports])
    for key in tree.frequencies():
        yield table_row(
            [spell_split(tree.sides[key], tree.taxa), *(own[key] for own in supports.values())]
        )


def _by_part(spelling: str, parameters: dict[str, float]) -> list[tuple[str, str, Json]]:
    """Return each part's name, model and parameters, if the model is partitioned."""
    parts = [(name, model, Json()) for name, model in named_spellings(spelling) if name]
    for column, value in parameters.items() if parts else ():
        name, _, marks = column.partition("{")
        for mark in marks.removesuffix("}").split(","):
            parts[int(mark) - 1][2][name] = value
    return parts


def ml_page(
    data: Matrix,
    figures: Json,
    settings: Json,
    tree: SplitCounts,
    supports: Supports,
    outgroup: Sequence[int],
    tables: dict[str, list[Row]],
) -> str:
    adjacency, labels = with_supports(tree, supports, outgroup)
    names = [_NAMES[name] for name in supports]
    parts = _by_part(settings["model"], figures["parameters"])
    return render(
        "ml.html",
        title=f"Maximum-likelihood tree: {Path(data.source).name}",
        data=data,
        found=figures,
        s=settings,
        tree=explorable_tree(Drawing(adjacency, texts=labels, to_scale=True), " / ".join(names)),
        parts=parts,
        columns=list(dict.fromkeys(name for *_, values in parts for name in values)),
        supports=names,
        tables={part: rows[: max(_MOST_MODELS // len(tables), 3)] for part, rows in tables.items()},
        version=jaxphylo.__version__,
    )
