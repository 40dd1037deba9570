"""Sample files in MrBayes' layout: P.runN.t for trees and P.runN.p for numbers."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxphylo.errors import InputError, error_at, shorten
from jaxphylo.io.newick import format_binary
from jaxphylo.io.nexus_writer import trees_block_start
from jaxphylo.io.source import PathLike, read_blocks, read_text
from jaxphylo.trees.tree import Tree

FORMAT_VERSION = 1
_STAMP = re.compile(rb"\[jaxphylo format_version=(\d+) chains=([1-9]\d*)\]")


def sample_paths(prefix: str, run: int) -> tuple[Path, Path]:
    return Path(f"{prefix}.run{run + 1}.t"), Path(f"{prefix}.run{run + 1}.p")


class SampleWriter:
    """Appends one run's samples. A row is numbered by its place times the sampling interval."""

    def __init__(self, prefix: str, run: int, rows: int, sizes: Sequence[int]) -> None:
        """Carry on after `rows` rows, at which the two files had these sizes."""
        self.paths, self.rows = sample_paths(prefix, run), rows
        for path, size in zip(self.paths, sizes, strict=True):
            if size and (not path.exists() or path.stat().st_size < size):
                raise InputError(f"{path} is missing or shorter than its checkpoint says")
        self.sizes = list(sizes)

    def _append(self, texts: Sequence[str]) -> None:
        for i, text in enumerate(texts):
            try:
                with open(self.paths[i], "ab") as file:
                    file.truncate(self.sizes[i])
                    self.sizes[i] += file.write(text.encode())
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(self.paths[i])) from None

    def begin(
        self, identity: int, taxa: Sequence[str], columns: Sequence[str], chains: int
    ) -> None:
        stamp = f"[jaxphylo format_version={FORMAT_VERSION} chains={chains}]"
        trees = f"#NEXUS\n[ID: {identity}]\n[Param: tree]\n{stamp}\n{trees_block_start(taxa)}"
        self._append([trees, f"[ID: {identity}]\n" + "\t".join(["Gen", *columns]) + "\n"])

    def write(self, trees: Tree, values: np.ndarray, every: int) -> None:
        numbers = range(self.rows * every, (self.rows + len(values)) * every, every)
        lines = zip(numbers, format_binary(trees), strict=True)
        row = "%d" + "\t%.6e" * values.shape[1] + "\n"
        self._append(
            [
                "".join(f"   tree gen.{number} = [&U] {newick}\n" for number, newick in lines),
                "".join(
                    row % (number, *v) for number, v in zip(numbers, values.tolist(), strict=True)
                ),
            ]
        )
        self.rows += len(values)

    def sync(self) -> None:
        for path in self.paths:
            with open(path, "ab") as file:
                os.fsync(file.fileno())

    def end(self) -> None:
        self._append(["end;\n", ""])
        self.sizes[0] -= len("end;\n")


def pooled_chains(path: PathLike) -> int:
    """Return how many chains take turns in the rows of a tree file."""
    stamp = _STAMP.search(next(read_blocks(path), b"")[:200])
    if stamp and int(stamp[1]) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {int(stamp[1])}; upgrade jaxphylo to read it")
    return int(stamp[2]) if stamp else 1


def parameter_file(trees: PathLike) -> Path | None:
    """Find a tree file's numbers: .p beside MrBayes' .t, .log beside BEAST's .trees."""
    stem, dot, suffix = os.fspath(trees).removesuffix(".gz").rpartition(".")
    twin = stem + dot + {"t": "p", "trees": "log"}.get(suffix, "")
    return next(
        (p for p in (Path(twin), Path(twin + ".gz")) if twin != stem + dot and p.is_file()), None
    )


def read_parameters(path: Path, wanted: Sequence[int]) -> tuple[list[str], np.ndarray, int]:
    """Return the columns' names, those of the wanted rows that exist, and the number of rows."""
    columns: list[str] = []
    rows, count, number, rest, chosen = [], 0, 0, b"", set(wanted)
    for block in read_blocks(path):
        *lines, rest = (rest + block).split(b"\n")  # a line that is cut off stays in `rest`
        for line in lines:
            number += 1
            if not line.strip() or line.startswith((b"[", b"#")):
                continue
            if not columns:
                columns = read_text(iter([line]), str(path)).strip().split("\t")[1:]
                continue
            if count in chosen:
                try:
                    rows.append(np.array(line.split()[1:], float).reshape(len(columns)))
                except ValueError:
                    cause = (
                        f"{shorten(line.decode(errors='replace'))} is not "
                        f"{len(columns) + 1} numbers"
                    )
                    raise error_at(str(path), number, cause) from None
            count += 1
    if not columns:
        raise error_at(str(path), 1, "there is no header of column names")
    return columns, np.array(rows).reshape(len(rows), len(columns)), count
