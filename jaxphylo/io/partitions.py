"""Partition files, as RAxML, IQ-TREE and NEXUS programs write them."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.nexus import sets_from_nexus
from jaxphylo.io.nexus_lists import read_set
from jaxphylo.io.nexus_sets import DATA_TYPE, with_codons
from jaxphylo.io.nexus_writer import format_ranges
from jaxphylo.io.source import PathLike, read_blocks, read_text
from jaxphylo.io.tokens import Tokens
from jaxphylo.models.terms import BRACES
from jaxphylo.runtime.errors import InputError, error_at, shorten, warn

_ROW = re.compile(r"(?:(?P<model>(?:[^,{=]|" + BRACES + r")*),)?(?P<name>[^=]*)=(?P<sites>.*)")
# PartitionFinder's best_scheme.txt states its scheme for several programs. This one has the models.
_BEST_SCHEME = re.compile(r"(?is)character sets for IQ-?tree.*?(begin sets;.*?\bend;)")
_PLAIN_ROW = re.compile(r"[^=>(]*=[-\d\s,.\\/]+;?")


def holds_raxml_rows(start: str) -> bool:
    rows = [line for line in start.split("\n")[:20] if line.strip()[:1] not in "#"]
    return bool(rows) and all(map(_PLAIN_ROW.fullmatch, rows))


def _model_of(text: str, source: str) -> str:
    """RAxML writes a correction as ASC_DNA, and a file of rates in square brackets."""
    text = text.strip().removeprefix("[").removesuffix("]")
    if corrected := re.fullmatch(r"(?i)ASC_(\w+)", text):
        kind = corrected[1].upper().removesuffix("X")
        return {"DNA": "GTR+G4", "BIN": "MK+G4", "MULTI": "MK+G4"}.get(kind, corrected[1]) + "+ASC"
    if re.match(r"(?i)TIM[123](?!\w)", text) and not re.search(r"(?i)\+[FX]", text):
        warn(
            f"{source}: {text[:4]} has unequal frequencies, as in IQ-TREE and ModelTest-NG; for "
            f"RAxML-NG's, whose frequencies are equal, write {text[:4]}ef"
        )
    return text


def _raxml_parts(text: str, source: str, count: int) -> Iterator[tuple[str, np.ndarray, str]]:
    """Rows are `MODEL, NAME = 1-100, 200-300\\3`, where the model may be a mere data type."""
    names = set()
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.partition("#")[0].strip().rstrip(";")):
            continue
        if not (row := _ROW.fullmatch(line)):
            raise error_at(source, number, f"{shorten(line)} is not like 'DNA, gene = 1-500'")
        name, model = row["name"].strip().removeprefix("charset ").strip(), row["model"] or ""
        tokens = Tokens(row["sites"].replace(",", " ").replace("/", "\\"), source, number)
        members = read_set(tokens, count, {})
        if tokens.peek() or not name or not len(members):
            raise error_at(source, number, "a part needs a name, and sites such as 1-500\\3")
        if name in names:
            raise error_at(source, number, f"the name {shorten(name)} is used twice")
        names.add(name)
        yield name, members, _model_of(model, source)


def with_partition_file(data: Matrix, path: PathLike) -> Matrix:
    """Add the file's sets, and put its partition in force under the file's path as its name."""
    source = os.fspath(path)
    text = read_text(read_blocks(path), source)
    if scheme := _BEST_SCHEME.search(text):
        text = "\n" * text.count("\n", 0, scheme.start(1)) + scheme[1]
    if re.search(r"(?i)#\s*nexus|\bbegin\s+\w+\s*;", text):
        sets, name = sets_from_nexus(text, source, data)
        charsets, codes = sets.charsets, sets.genetic_codes
        parts, models = (
            sets.partitions.get(name or "", charsets),
            sets.part_models.get(name or "", {}),
        )
    else:
        rows = list(_raxml_parts(text, source, data.characters))
        charsets = parts = {name: members for name, members, _ in rows}
        models = {name: own for name, _, own in rows if own and not DATA_TYPE.fullmatch(own)}
        codes = data.genetic_codes
        for _, members, datatype in rows:
            codes = with_codons(codes, datatype, members)
    if not parts:
        raise InputError(f"{source} defines no parts")
    return dataclasses.replace(
        data,
        charsets={**data.charsets, **charsets},
        partitions={**data.partitions, source: parts},
        part_models={**data.part_models, source: models},
        partition=source,
        genetic_codes=codes,
    )


def with_partition(data: Matrix, partition: PathLike | None) -> Matrix:
    """Put in force the matrix's partition of this name, or else that of the file at this path."""
    if partition is None:
        return data
    name = os.fspath(partition)
    if name == "types" or name in data.partitions:
        return dataclasses.replace(data, partition=name)
    if os.path.exists(name):
        return with_partition_file(data, name)
    known = ", ".join([*data.partitions, "types"])
    raise InputError(
        f"{data.source} has no partition {name!r}, and there is no such file; it has {known}"
    )


def _ranges(columns: np.ndarray) -> str:
    """Every third site, as of a codon position, is spelled in one range."""
    if len(columns) > 2 and len(steps := np.unique(np.diff(columns))) == 1 and steps[0] > 1:
        return f"{columns[0] + 1}-{columns[-1] + 1}\\{steps[0]}"
    return format_ranges(columns.tolist())


def format_scheme(
    subsets: Mapping[str, Mapping[str, np.ndarray]], models: Sequence[str]
) -> Iterator[str]:
    """Spell subsets, each of some named parts, as a NEXUS file that IQ-TREE reads too."""
    yield "#nexus\nbegin sets;\n"
    for name, parts in subsets.items():
        names = re.sub(r"[^\w.,+ -]", "_", ", ".join(parts))
        yield f"  [{name} holds {names}]\n"
        yield f"  charset {name} = {' '.join(map(_ranges, parts.values()))};\n"
    rows = (f"    {model}: {name}" for model, name in zip(models, subsets, strict=True))
    yield "  charpartition merged =\n" + ",\n".join(rows) + ";\nend;\n"
