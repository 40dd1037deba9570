"""The page and the tables for a species tree."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxphylo
from jaxphylo.io.locus_tables import with_trees
from jaxphylo.io.spelling import table_row
from jaxphylo.io.support import labelled_newick
from jaxphylo.io.tokens import quote_for_newick
from jaxphylo.report.drawing import Drawing
from jaxphylo.report.explorer import explorable_tree
from jaxphylo.report.page import render
from jaxphylo.runtime.types import Json
from jaxphylo.species.analysis import FEW_GENES, Found, SpeciesTree
from jaxphylo.species.outliers import LITTLE_SIGNAL

_FROM_LOCI = ("sites", "informative_sites", "model", "log_likelihood", "converged")
_HEADINGS = {
    "taxa": "Taxa",
    "sites": "Sites",
    "informative_sites": "Informative sites",
    "model": "Model",
    "converged": "Converged",
    "tree_length": "Tree length",
    "resolved": "Resolved",
    "mean_support": "Mean support",
    "agreement": "Agreement",
}


def joined_rows(loci: list[Json], table: list[Json]) -> list[Json]:
    """Add to each locus what `loci` said of it."""
    known, rows = {row["locus"]: row for row in with_trees(table)}, []
    for row in loci:
        more = {n: own for n, own in known.get(row["locus"], {}).items() if n in _FROM_LOCI}
        is_poor = (
            isinstance(count := more.get("informative_sites"), int) and count < row["taxa"] - 3
        )
        causes = dict.fromkeys([*row["stands_out"], *[LITTLE_SIGNAL] * is_poor])
        rows.append({"locus": row["locus"]} | more | row | {"stands_out": list(causes)})
    return rows


def table(rows: list[Json]) -> Iterator[str]:
    def cell(name: str, value: object) -> object:
        if isinstance(value, list):
            return ",".join(value if name == "stands_out" else map(quote_for_newick, value))
        return str(value).lower() if isinstance(value, bool) else value

    yield table_row(rows[0] if rows else ["clade"])
    yield from (table_row(cell(*item) for item in row.items()) for row in rows)


def newick(found: Found) -> str:
    pairs = zip(found.nodes, found.result.branches, strict=True)
    labels = {n: f"{row['posterior']:.6g}" for n, row in pairs if n in found.adjacency.children}
    return labelled_newick(found.adjacency, labels)


def figures(result: SpeciesTree) -> Json:
    return {
        "quartet_score": result.quartet_score,
        "resolved_quartets": result.resolved_quartets,
        "normalised_score": result.quartet_score / result.resolved_quartets,
        "species": len(result.tree.taxa),
        "loci": len(result.loci),
        "length_units": "coalescent",
        "stopped_by": result.stopped_by,
        "seed": result.seed,
    }


def _is_known(value: object) -> bool:
    return value is not None and value == value


def _known(rows: list[Json]) -> list[Json]:
    return [{name: own if _is_known(own) else None for name, own in row.items()} for row in rows]


def species_page(source: str, found: Found, loci: list[Json], figures: Json, settings: Json) -> str:
    branches, adjacency = found.result.branches, found.adjacency
    names = [name for name in ("gCF", "sCF") if branches and name in branches[0]]
    texts = {
        node: "/".join(
            [f"{row['posterior']:.2f}", *(f"{row[n]:.0f}".replace("nan", "-") for n in names)]
        )
        for node, row in zip(found.nodes, branches, strict=True)
        if node in adjacency.children
    }
    bare = [tip for tip in range(len(adjacency.taxa)) if tip not in adjacency.lengths]
    stub = float(np.mean([0.1, *filter(math.isfinite, adjacency.lengths.values())])) / 2
    drawn = dataclasses.replace(adjacency, lengths=adjacency.lengths | dict.fromkeys(bare, stub))
    grey = dict.fromkeys(bare, "#bbb")
    drawing = Drawing(drawn, "", texts, {}, grey, to_scale=True, length_unit="coalescent units")
    return render(
        "species.html",
        title=f"Species tree: {Path(source).name}",
        found=figures,
        s=settings,
        tree=explorable_tree(drawing, " / ".join(["local posterior", *names])),
        branches=_known(branches),
        loci=_known(loci),
        taxa=_known(found.result.taxa),
        headings={n: h for n, h in _HEADINGS.items() if any(_is_known(row.get(n)) for row in loci)},
        few_genes=FEW_GENES,
        version=jaxphylo.__version__,
    )
