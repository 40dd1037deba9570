"""Reading gene trees, whose taxa may differ, and which species each individual belongs to."""

import collections
import csv
import dataclasses
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxphylo.io.folders import entries_of, locus_names
from jaxphylo.io.newick import Parsed
from jaxphylo.io.source import PACKED, PathLike, read_blocks, read_text, source_name
from jaxphylo.io.table import records_of
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.runtime.errors import (
    InputError,
    NoMatrixError,
    error_at,
    listing,
    option,
    shorten,
    warn,
)
from jaxphylo.trees.gene_trees import Gene, GeneTrees, TaxonList, gene_of
from jaxphylo.trees.names import NameIndex, letters_of
from jaxphylo.trees.tree import Tree

BURN_IN = 0.25
SHORT = 1e-5  # changes for each site; programs put their shortest length just below it
_LOCUS = re.compile(r"\[&locus=(\d+)\]")
_SUPPORT = re.compile(r"(?:.*/)?(\d+\.?\d*(?:[eE]-?\d+)?|\.\d+)")
# Programs leave several tree files for each locus. Of a folder, the first kind found is read.
_BEST_TREES = (r".*\.treefile", r".*besttree(\..*)?", r".*\.(tree?s?|nwk|newick)", ".*")
_SAMPLES = (r".*\.(t|trees)", r".*\.trprobs", *_BEST_TREES[-2:])
_RUN = re.compile(r"\.run\d+$")


class _Stream(TreeStream):
    """It keeps each tree on its own taxa, and yields none."""

    def __init__(self, path: PathLike, taxa: TaxonList) -> None:
        super().__init__(read_blocks(path), source_name(path))
        self.known, self.genes, self.loci = taxa, list[Gene](), list[str]()
        self.has_several_supports = False
        collections.deque(self, maxlen=0)

    def _finish(self, parsed: Parsed, line: int, heading: str = "") -> Iterator[Tree]:
        self.count += 1
        tips = self.known.numbers(self._names(parsed.labels))
        if len(tips) < 2:
            raise error_at(self.source, line, f"tree {self.count}: a tree needs at least two taxa")
        if len(set(tips)) < len(tips):
            name = self.known.names[collections.Counter(tips).most_common(1)[0][0]]
            raise error_at(
                self.source,
                line,
                f"tree {self.count}: duplicate taxon name {shorten(name)}. Individuals need names "
                f"of their own, which {option('--mapping')} then assigns to species",
            )
        labels = ((node, _SUPPORT.fullmatch(text)) for node, text in parsed.inner_labels.items())
        supports = {node: float(found[1]) for node, found in labels if found}
        self.has_several_supports |= any("/" in text for text in parsed.inner_labels.values())
        self.genes.append(gene_of(parsed.children, -1, tips, parsed.lengths, supports))
        self.loci.append(found[1] if (found := _LOCUS.search(heading)) else "")
        self._note(heading.encode())
        return iter(())


def _tree_files(path: PathLike, kinds: Sequence[str]) -> list[PathLike]:
    if not os.path.isdir(path):
        return [path]
    entries = [entry for entry in entries_of(path) if entry.is_file()]
    names = {entry: PACKED.sub("", entry.name).lower() for entry in entries}
    found = ([entry for entry in entries if re.fullmatch(kind, names[entry])] for kind in kinds)
    if not (chosen := next(filter(None, found), None)):
        raise InputError(f"the folder {path} holds no trees")
    if others := [entry.name for entry in entries if entry not in chosen]:
        warn(f"{path}: files such as {chosen[0].name} are read, but not {listing(others)}")
    return list(chosen)


def _weak_branches(genes: GeneTrees, most: float, has_several: bool) -> list[np.ndarray]:
    every = np.concatenate([gene.supports[gene.is_inner_branch] for gene in genes.genes])
    if np.isnan(every).all():
        raise InputError(f"{genes.source} has no supports, which {option('--collapse')} needs")
    if has_several:
        warn(f"{genes.source}: of the supports that slashes part, the last one counts")
    if np.nanmax(every) <= 1 < most:
        most /= 100
        warn(f"{genes.source}: the supports end at 1, so those of {most:g} or less are collapsed")
    elif 0 < most < 1 < np.nanmax(every):
        warn(f"{genes.source}: the supports are percentages, so {most:g} collapses few branches")
    return [gene.supports <= most for gene in genes.genes]


def _warn_of_names(genes: GeneTrees) -> None:
    alike: dict[str, list[int]] = {}
    for tip, name in enumerate(genes.taxa):
        alike.setdefault(letters_of(name), []).append(tip)
    presence = genes.presence
    apart = (own for own in alike.values() if len(own) > 1 and presence[:, own].sum(1).max() == 1)
    if pairs := [" and ".join(shorten(genes.taxa[tip]) for tip in own) for own in apart]:
        warn(f"{genes.source}: these count as different taxa, but may be one: {listing(pairs)}")


def read_gene_trees(
    paths: PathLike | Sequence[PathLike],
    *,
    collapse: float | None = None,
    collapse_length: float | None = None,
    samples: bool = False,
) -> GeneTrees:
    """Read trees whose taxa may differ, from files or folders. They count as unrooted.

    A branch is collapsed if its support is `collapse` or less, or its length `collapse_length` or
    less. Each tree is a locus, with any weight that [&W] gives it. With `samples`, each file is
    instead the posterior of one locus, whose first quarter is dropped unless it has weights.

    >>> with open("genes.nwk", "w") as file:
    ...     print("((a,b)95,c,(d,e)8); ((a,b)70,c,f);", file=file)
    >>> genes = jp.read_gene_trees("genes.nwk", collapse=10)
    >>> [len(jp.split_frequencies(tree)) for tree in genes]
    [1, 1]
    """
    for flag, value in (("--collapse", collapse), ("--collapse-length", collapse_length)):
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{option(flag)} must be 0 or more, not {value}")
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = [
        file for path in given for file in _tree_files(path, _SAMPLES if samples else _BEST_TREES)
    ]
    if not files:
        raise InputError("there are no tree files")
    stems = locus_names(list(map(Path, files)))
    taxa, genes, weights, has_several = TaxonList(), list[Gene](), list[float](), False
    names, loci = dict[tuple[int, str], int](), list[int]()
    for number, file in enumerate(files):
        try:
            stream = _Stream(file, taxa)
        except NoMatrixError as error:
            raise InputError(str(error)) from None
        stem, own = stems[number], np.array(stream.weights)
        labels = [label or str(place) for place, label in enumerate(stream.loci, 1)]
        if len(files) > 1:
            labels = [f"{stem}, tree {label}" for label in labels] if len(labels) > 1 else [stem]
        if samples and not any(stream.loci):
            own[: int(BURN_IN * len(own)) * (own == 1).all()] = 0
            labels, number = [_RUN.sub("", stem)] * len(own), -1  # a locus's runs are pooled
        elif len(stream.states) > 1 and min(stream.states) >= 0:
            warn(f"{stream.source} looks like one posterior; {option('--samples')} counts it once")
        for place in np.flatnonzero(own):
            genes.append(stream.genes[place])
            weights.append(own[place])
            loci.append(names.setdefault((number, labels[place]), len(names)))
        has_several |= stream.has_several_supports
    source = listing(list(map(source_name, given)), 3)
    if not genes:
        raise InputError(f"{source}: every tree has a weight of 0")
    shares = np.array(weights) / (np.bincount(loci, weights)[loci] if samples else 1)
    fields = (shares, np.array(loci), [name for _, name in names], source)
    found = GeneTrees(tuple(taxa.names), genes, *fields)
    _warn_of_names(found)

    is_weak = [np.zeros(len(gene.taxon), bool) for gene in genes]
    if collapse is not None:
        is_weak = _weak_branches(found, collapse, has_several)
    if collapse_length is not None:
        if all(np.isnan(gene.lengths).all() for gene in genes):
            raise InputError(f"{source} has no lengths, which {option('--collapse-length')} needs")
        is_weak = [w | (g.lengths <= collapse_length) for w, g in zip(is_weak, genes, strict=True)]
    kept = [g.collapsed(w & g.is_inner_branch) for w, g in zip(is_weak, genes, strict=True)]
    return dataclasses.replace(found, genes=kept)


def _mapping_rows(text: str) -> Iterator[tuple[int, list[str], bool]]:
    """Yield each line's number and fields, and whether a colon followed the first."""
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()) or line.startswith("#"):
            continue
        if listed := re.fullmatch(r"([^:\t,;]+):(.*)", line):
            fields = [listed[1], *listed[2].split("," if "," in listed[2] else None)]
        else:
            mark = next((mark for mark in "\t,;" if mark in line), " ")
            fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        if fields := [field.strip().strip("'") for field in fields if field.strip()]:
            yield number, fields, bool(listed)


def _sheet_rows(text: str, source: str, index: NameIndex) -> list[tuple[int, list[str], bool]]:
    """Return the like from a table that has a column headed "species", whatever else it holds."""
    records = records_of(text, source)
    for place, (_, headings) in enumerate(records[:10]):
        names = [heading.casefold() for heading in headings]
        if "species" not in names or len(names) < 2:
            continue
        column, body = names.index("species"), records[place + 1 :]
        body = [(line, fields + [""] * len(names)) for line, fields in body if any(fields)]
        others = [i for i in range(len(names)) if i != column]
        best = max(others, key=lambda i: len({index.find(row[i]) for _, row in body} - {None}))
        if len(others) > 1:
            warn(f"{source}: the column {shorten(headings[best])} is taken for the individuals")
        pairs = [records[place], *body]
        return [(n, [row[i] for i in (best, column) if row[i]], False) for n, row in pairs]
    return []


def read_mapping(path: PathLike, individuals: Sequence[str]) -> dict[str, str]:
    """Return the species of each individual that the file names.

    A line is "individual species" in either order, or ASTRAL's "species: one, two" or
    "species 2 one two". The first may be a heading. A table may have more columns, if one of them
    is headed "species".
    """
    source, index = source_name(path), NameIndex(individuals)
    text = read_text(read_blocks(path), source)
    rows = _sheet_rows(text, source, index) or list(_mapping_rows(text))
    pairs = [fields for _, fields, is_listed in rows if len(fields) == 2 and not is_listed]
    known = [len({index.find(pair[side]) for pair in pairs} - {None}) for side in (0, 1)]
    if is_turned := known[1] > known[0]:
        warn(
            f"{source}: the second column is taken for the individuals, since the trees have those"
        )
    species, unknown = dict[str, str](), list[str]()
    for place, (line, fields, is_listed) in enumerate(rows):
        name, members = fields[0], fields[1:]
        if len(fields) == 2 and not is_listed:
            name, members = fields[not is_turned], [fields[is_turned]]
        elif members and members[0] == str(len(members) - 1) and not is_listed:
            members = members[1:]
        elif not (is_listed and members):
            raise error_at(source, line, "expected an individual and its species")
        for member in members:
            if (tip := index.find(member)) is None:
                unknown += [shorten(member)] * bool(place or len(members) > 1 or is_listed)
            elif species.setdefault(individuals[tip], name) != name:
                raise error_at(source, line, f"{shorten(member)} is given a second species")
    if not species:
        raise InputError(
            f"{source} names none of the trees' taxa, such as {shorten(individuals[0])}"
        )
    if unknown:
        warn(f"{source}: in no gene tree: {listing(unknown)}")
    return species
