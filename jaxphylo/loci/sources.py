"""The loci of a folder, of some files, or of a matrix's parts. Each is loaded when it is due."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxphylo.characters.matrix import Matrix, default_parts, fingerprint, with_characters
from jaxphylo.io.folders import holds_a_table, locus_files, locus_name, locus_names
from jaxphylo.io.matrices import read_file
from jaxphylo.io.settings import Settings
from jaxphylo.io.source import PathLike
from jaxphylo.models.choice import file_models
from jaxphylo.runtime.errors import InputError, NoMatrixError, listing, option, warn


class File(NamedTuple):
    """A locus that is a whole file."""

    name: str
    path: Path
    settings: Settings
    model: str | None = None

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @property
    def digest(self) -> str:
        usual = vars(Settings())
        asked = "".join(f" {n}={x}" for n, x in vars(self.settings).items() if x != usual[n])
        try:
            with open(self.path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() + asked
        except OSError:  # `load` says why
            return ""

    def alone(self) -> "File":
        return self

    def load(self) -> Matrix:
        try:
            holds_a_table(self.path)
            return read_file(self.path, self.settings)
        except NoMatrixError as error:
            raise InputError(
                str(error) or f"{self.path} holds dates or parts, not a matrix"
            ) from None
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None


class Part(NamedTuple):
    """A locus that is some `columns` of a matrix, or all of it. Its file may give it a `model`."""

    name: str
    whole: Matrix
    columns: np.ndarray | None = None
    model: str | None = None

    @property
    def size(self) -> int:
        return self.whole.characters if self.columns is None else len(self.columns)

    @property
    def digest(self) -> str:
        try:
            return fingerprint(self.load()) + (self.model or "")
        except InputError:
            return ""

    def alone(self) -> "Part":
        """Return it without the rest of the matrix, to be sent to a worker."""
        return self._replace(whole=self.load(), columns=None)

    def load(self) -> Matrix:
        if self.columns is None:
            return self.whole
        return with_characters(self.whole, self.columns, self.name)


Locus = File | Part


def files_of(paths: Sequence[PathLike], settings: Settings) -> list[Locus]:
    read, files = functools.partial(read_file, settings=settings), list[Path]()
    for path in paths:
        os.stat(path)  # a name that was mistyped is no broken locus
        files += locus_files(path, read) if os.path.isdir(path) else [Path(path)]
    return [File(*pair, settings) for pair in zip(locus_names(files), files, strict=True)]


def parts_of(data: Matrix) -> list[Locus]:
    """Return the parts of the partition in force; else of the only one; else the sets."""
    if data.partition is None and len(data.partitions) > 1:
        raise InputError(
            f"{data.source} has the partitions {listing(list(data.partitions))}; "
            f"{option('--partition')} says which one holds the loci"
        )
    if data.partition is None and data.partitions:
        data = dataclasses.replace(data, partition=next(iter(data.partitions)))
        warn(f"{data.source}: the parts of its partition {data.partition} are taken for the loci")
    parts, models = default_parts(data)[1], file_models(data)
    if data.partition is None:
        sets = list(data.charsets.values())
        if len(sets) < 2 or np.bincount(np.concatenate(sets)).max() > 1:
            warn(f"{data.source} is taken for one locus; {option('--partition')} can divide it")
            return [Part(locus_name(Path(data.source)), data)]
        parts = dict(data.charsets)
        warn(f"{data.source}: its {len(sets)} character sets are taken for the loci")
    if loose := data.characters - len(np.unique(np.concatenate(list(parts.values())))):
        warn(f"{data.source}: {loose:,} of the characters are in no locus, and are left out")
    return [Part(name, data, columns, models.get(name)) for name, columns in parts.items()]
