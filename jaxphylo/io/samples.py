"""Sample files in MrBayes' layout: P.runN.t for trees and P.runN.p for numbers."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxphylo.io import relaxed_clocks
from jaxphylo.io.nexus_writer import trees_block_start
from jaxphylo.io.printer import numbered_newicks, numbered_rows
from jaxphylo.io.source import PACKED, PathLike, decode, read_blocks
from jaxphylo.io.tree_lines import whole_lines
from jaxphylo.runtime.errors import InputError, error_at, shorten
from jaxphylo.trees.tree import Tree

FORMAT_VERSION = 1
REPLICATE = "Replicate_ID"
_DATED = "\n[jaxphylo time trees]"
_NUMBERED = re.compile(rb"(   tree gen\.)\d+"), re.compile(rb"()\d+")  # a row of each file
_STAMP = re.compile(rb"\[jaxphylo format_version=(\d+) chains=([1-9]\d*)\]")


def sample_paths(prefix: str, run: int) -> tuple[Path, Path]:
    return Path(f"{prefix}.run{run + 1}.t"), Path(f"{prefix}.run{run + 1}.p")


def _thinned(path: Path, every: int) -> Path:
    return path.with_name(f"{path.name}.thinned{every}")


def take_thinned(prefix: str, run: int, every: int) -> None:
    """Finish a thinning that the checkpoint has recorded, and drop any that it has not."""
    for path in sample_paths(prefix, run):
        if (ready := _thinned(path, every)).exists():
            ready.replace(path)
        _thinned(path, 2 * every).unlink(missing_ok=True)


class SampleWriter:
    """Appends one run's samples. A row is numbered by its place times the sampling interval."""

    def __init__(
        self, prefix: str, run: int, rows: int, sizes: Sequence[int], clock: str | None = None
    ) -> None:
        """Carry on after `rows` rows, when the files had these sizes. Time trees have a clock."""
        self.paths, self.rows, self.clock = sample_paths(prefix, run), rows, clock or ""
        self.is_dated = bool(clock)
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
        stamp = (
            f"[jaxphylo format_version={FORMAT_VERSION} chains={chains}]" + _DATED * self.is_dated
        )
        trees = f"#NEXUS\n[ID: {identity}]\n[Param: tree]\n{stamp}\n{trees_block_start(taxa)}"
        self._append([trees, f"[ID: {identity}]\n" + "\t".join(["Gen", *columns]) + "\n"])

    def write(
        self,
        trees: Tree,
        values: np.ndarray,
        relaxed: np.ndarray,
        every: int,
        columns: Sequence[str],
    ) -> None:
        """`relaxed` is [rows, clocks, nodes] of expected changes, and has no clock if strict."""
        numbers = range(self.rows * every, (self.rows + len(values)) * every, every)
        marks, newicks = ["= [&U]"] * len(values), numbered_newicks(trees, self.is_dated)
        if self.is_dated:
            rates = values[:, [name.partition("{")[0] for name in columns].index("clockrate")]
            names = relaxed_clocks.names_for(self.clock, relaxed.shape[1])
            declared = "".join(f"[&B {name}] " for name in names)
            marks = [f"{declared}= [&R] [&clockrate={rate:.6e}]" for rate in rates]
            others = (numbered_newicks(trees, True, relaxed[:, i]) for i in range(len(names)))
            newicks = relaxed_clocks.annotated(newicks, dict(zip(names, others, strict=True)))
        lines = zip(numbers, marks, newicks, strict=True)
        text = "".join(f"   tree gen.{number} {mark} {newick}\n" for number, mark, newick in lines)
        self._append([text, numbered_rows(values, numbers.start, every)])
        self.rows += len(values)

    def sync(self) -> None:
        for path in self.paths:
            with open(path, "ab") as file:
                os.fsync(file.fileno())

    def write_thinned(self, chains: int, every: int) -> None:
        """Copy every other sample of each chain to files that `take_thinned` puts in place.

        `every` is the new interval. In between, a checkpoint must record it, and the new `sizes`.
        """
        for i, path in enumerate(self.paths):
            with open(path, "rb") as old, open(_thinned(path, every), "wb") as new:
                row = kept = 0
                for line in old:
                    if not (number := _NUMBERED[i].match(line)):
                        new.write(line * (not row))
                        continue
                    if row < self.rows and not row // chains % 2:
                        new.write(number[1] + b"%d" % (kept * every) + line[number.end() :])
                        kept += 1
                    row += 1
                new.flush()
                os.fsync(new.fileno())
                self.sizes[i] = new.tell()
        self.rows = kept

    def end(self) -> None:
        self._append(["end;\n", ""])
        self.sizes[0] -= len("end;\n")


def pooled_chains(path: PathLike) -> int:
    """Return how many chains take turns in the rows of a tree file."""
    stamp = _STAMP.search(next(read_blocks(path), b"")[:200])
    if stamp and int(stamp[1]) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {int(stamp[1])}; upgrade jaxphylo to read it")
    return int(stamp[2]) if stamp else 1


def holds_time_trees(path: PathLike) -> bool:
    return _DATED.encode() in next(read_blocks(path), b"")[:200]


def parameter_file(trees: PathLike) -> Path | None:
    """Find a tree file's numbers: .p beside MrBayes' .t, .log beside BEAST's or RevBayes' .trees.

    Failing that, a RevBayes trace has some of its own.
    """
    stem, dot, suffix = PACKED.sub("", os.fspath(trees)).rpartition(".")
    if twin := {"t": "p", "trees": "log"}.get(suffix):
        for packing in ("", ".gz", ".bz2", ".xz", ".zip"):
            if (path := Path(stem + dot + twin + packing)).is_file():
                return path
    return Path(trees) if is_trace(trees) else None


def is_trace(path: PathLike) -> bool:
    return next(read_blocks(path), b"").startswith(b"Iteration\t")


def _rows(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield the header and each row, with its line. A last line that is cut off is left out."""
    lines = itertools.chain.from_iterable(whole_lines(read_blocks(path), str(path)))
    for number, line in enumerate(lines, 1):
        if line.strip() and line.endswith(b"\n") and not line.startswith((b"[", b"#")):
            yield number, line.strip()


def read_states(path: Path) -> np.ndarray:
    """Return each row's first number: the state, or generation, at which it was logged."""
    states = []
    for number, line in itertools.islice(_rows(path), 1, None):
        try:
            states.append(int(float(line.split(None, 1)[0])))
        except (ValueError, OverflowError):
            cause = f"{shorten(line.decode(errors='replace'))} does not start with a state's number"
            raise error_at(str(path), number, cause) from None
    return np.array(states, float)


def read_replicates(path: Path) -> np.ndarray | None:
    """Return each row's run, in a file into which RevBayes has joined several."""
    rows = _rows(path)
    if REPLICATE not in (names := decode(next(rows, (0, b""))[1]).split("\t")):
        return None
    place = names.index(REPLICATE)
    return np.array([b"".join(line.split(b"\t", place + 1)[place : place + 1]) for _, line in rows])


def _is_number(field: bytes) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True


def read_parameters(path: Path, wanted: Sequence[int]) -> tuple[list[str], np.ndarray]:
    """Return the names of the columns of numbers, and their wanted rows."""
    rows, chosen, found = _rows(path), set(wanted), dict[int, np.ndarray]()
    if (header := next(rows, None)) is None:
        raise error_at(str(path), 1, "there is no header of column names")
    names, numeric = decode(header[1], str(path)).split("\t"), list[int]()
    for row, (number, line) in enumerate(rows):
        if row and row not in chosen:
            continue
        fields = line.split(b"\t" if b"\t" in line else None)
        if not row:
            pairs = enumerate(zip(names, fields, strict=False))
            numeric = [i for i, (name, x) in pairs if i and name != REPLICATE and _is_number(x)]
        try:
            if len(fields) != len(names):
                raise ValueError
            found[row] = np.array([fields[i] for i in numeric], float)
        except ValueError:
            cause = f"{shorten(line.decode(errors='replace'))} is not {len(names)} numbers"
            raise error_at(str(path), number, cause) from None
    values = np.array([found[row] for row in wanted]).reshape(len(wanted), len(numeric))
    return [names[i].strip() for i in numeric], values
