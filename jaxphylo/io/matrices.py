"""Reading a matrix from any files in any format, and writing one."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxphylo.characters.alphabets import KINDS
from jaxphylo.characters.join import join as join_matrices
from jaxphylo.characters.matrix import Data, Matrix, check_usable, flags_of, matrix_of
from jaxphylo.io.alignments import STARTS, parse_alignment
from jaxphylo.io.fasta import format_fasta, parse_fasta
from jaxphylo.io.folders import Loci, locus_names, read_folder
from jaxphylo.io.formats import TREE_FORMATS, find_format
from jaxphylo.io.mega import parse_mega
from jaxphylo.io.nexus import parse_nexus
from jaxphylo.io.nexus_writer import format_nexus
from jaxphylo.io.partitions import with_partition
from jaxphylo.io.phylip import parse_phylip
from jaxphylo.io.settings import Block, Settings
from jaxphylo.io.source import PathLike, read_blocks, read_text, source_name, within_memory
from jaxphylo.io.table import parse_table, records_of
from jaxphylo.io.tnt import parse_tnt
from jaxphylo.io.workbook import is_workbook, read_workbook
from jaxphylo.runtime.errors import InputError, NoMatrixError, option


def _check_settings(form: str, source: str, settings: Settings) -> None:
    if settings.datatype not in (None, *KINDS):
        kinds = ", ".join(KINDS)
        raise InputError(f"the data type must be one of {kinds}, not {settings.datatype!r}")
    if form != "table" and (settings.header, settings.transpose) != (None, None):
        raise InputError(
            f"{source} is {form}, and {option('--header')} and {option('--transpose')} are "
            f"for tables"
        )
    if form in ("FASTA", "MEGA", "TNT", "table") and settings.block is not None:
        raise InputError(f"{source} is {form}, so it has no blocks to choose from")


def parse_matrix(text: str, source: str, settings: Settings = Settings()) -> Matrix:  # noqa: B008
    form = find_format(text, source)
    if form in TREE_FORMATS:
        raise NoMatrixError(f"{source} holds trees, not a matrix")
    _check_settings(form, source, settings)
    if form in STARTS:
        return parse_alignment(form, text, source, settings)
    if form == "table":
        return parse_table(records_of(text, source), source, settings)
    if form in ("FASTA", "MEGA"):
        return (parse_fasta if form == "FASTA" else parse_mega)(text, source, settings.datatype)
    parse = {"NEXUS": parse_nexus, "TNT": parse_tnt, "PHYLIP": parse_phylip}[form]
    return parse(text, source, settings)


def read_file(path: PathLike, settings: Settings) -> Matrix:
    source = source_name(path)
    if is_workbook(path):
        _check_settings("table", source, dataclasses.replace(settings, block=None))
        return read_workbook(path, source, settings)
    with within_memory(source):
        return parse_matrix(read_text(read_blocks(path), source), source, settings)


def _loci(path: PathLike, settings: Settings) -> Loci:
    if os.path.isdir(path):
        return read_folder(path, lambda entry: read_file(entry, settings))
    return [(Path(path), read_file(path, settings))]


def join_files(first: Matrix | PathLike, others: Sequence[PathLike], settings: Settings) -> Matrix:
    """Read files and folders. What `settings` say of a file's layout is for the first alone."""
    general = Settings(assumptions=settings.assumptions, apply_commands=settings.apply_commands)
    is_read = isinstance(first, Matrix)
    loci = [(Path(first.source), first)] if isinstance(first, Matrix) else _loci(first, settings)
    loci += [locus for path in others for locus in _loci(path, general)]
    names = locus_names([path for path, _ in loci])
    sources = [loci[0][1].source if is_read else source_name(first), *map(source_name, others)]  # type: ignore[arg-type]
    return join_matrices(
        [(name, data) for name, (_, data) in zip(names, loci, strict=True)], " + ".join(sources)
    )


def read_matrix(
    path: PathLike,
    *,
    block: Block = None,
    datatype: str | None = None,
    join: Sequence[PathLike] = (),
    partition: PathLike | None = None,
    exclude: Iterable[int] = (),
    header: bool | None = None,
    transpose: bool | None = None,
    assumptions: bool = True,
    apply_commands: bool = False,
) -> Matrix:
    """Read a file in any format of docs/files.md, whatever it is called, or a folder of loci.

    `block` picks NEXUS blocks, data sets or sheets, by title or number (from 1). `datatype` is
    "dna", "protein" or "standard", for a file that does not say. `header` and `transpose` settle a
    table's layout. `join` lists further files or folders, which are joined by taxon name.
    `partition` puts one in force, by name or from a file. `exclude` adds to the file's exclusions.
    Without `assumptions`, the file's weights, types and exclusions are not read. `apply_commands`
    carries out what MrBayes, PAUP* or TNT commands say of the matrix.

    The result's `guesses` say what the file left open.

    >>> jp.read_matrix("dna.fasta")
    Matrix(10 taxa, 500 characters, 'dna.fasta')
    """
    settings = Settings(block, datatype, header, transpose, assumptions, apply_commands)
    others = [join] if isinstance(join, str | os.PathLike) else join
    data = with_partition(join_files(path, others, settings), partition)
    data = data.assume(excluded=np.flatnonzero(data.excluded | flags_of(data, exclude)))
    check_usable(data)
    return data


def write_matrix(path: PathLike, data: Data, *, format: str = "nexus") -> None:
    """Write "nexus", which keeps labels, sets and assumptions, or "fasta", which keeps cells.

    >>> jp.write_matrix("copy.nex", jp.read_matrix("dna.fasta"))
    >>> jp.read_matrix("copy.nex").characters
    500
    """
    writers = {"nexus": format_nexus, "fasta": format_fasta}
    if format not in writers:
        raise InputError(f"a matrix is written as 'nexus' or 'fasta', not {format!r}")
    Path(path).write_text(writers[format](matrix_of(data)), encoding="utf-8", newline="\n")
