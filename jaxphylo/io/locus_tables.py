"""The files of `jaxphylo loci`, and reading its table back."""

import contextlib
import csv
import dataclasses

from jaxphylo.io.source import PathLike
from jaxphylo.runtime.types import Json
from jaxphylo.trees.gene_trees import GeneTrees

TREES, TABLE, SAMPLES, SPLITS = ".nwk", ".loci.tsv", ".samples.nwk", ".splits.tsv"


def read_table(path: PathLike) -> list[Json]:
    """Return the rows of a P.loci.tsv, with numbers as numbers."""

    def typed(name: str, text: str) -> object:
        if name in ("locus", "note", "parameters"):
            return text
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
        return {"NA": None, "true": True, "false": False}.get(text, text)

    with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", restval="NA")
        return [{name: typed(name, own) for name, own in row.items() if name} for row in rows]


def named(genes: GeneTrees, table: list[Json]) -> GeneTrees:
    """Give trees the names that their table has, if it has as many."""
    names = [row["locus"] for row in with_trees(table)]
    return dataclasses.replace(genes, names=names) if len(names) == len(genes.names) else genes


def with_trees(table: list[Json]) -> list[Json]:
    """Return the rows of the loci that have a tree, in the trees' order."""
    rows = [row for row in table if "locus" in row and isinstance(row.get("tree", 0), int)]
    return sorted(rows, key=lambda row: row.get("tree", 0))
