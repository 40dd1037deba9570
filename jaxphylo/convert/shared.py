"""What the conversions share."""

import dataclasses
import importlib
from collections import Counter
from collections.abc import Iterable, Sequence
from types import ModuleType

from jaxphylo.characters.alphabets import braced
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.settings import Settings
from jaxphylo.io.table import parse_table
from jaxphylo.runtime.errors import InputError, shorten
from jaxphylo.trees.names import name_key


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'jaxphylo[{extra}]'") from error


def wrong_type(value: object, wanted: str) -> InputError:
    return InputError(f"expected {wanted}, not {type(value).__name__}")


def distinct(names: Iterable[object], source: str) -> tuple[str, ...]:
    taxa = tuple("" if name is None else str(name) for name in names)
    if not all(taxa):
        raise InputError(f"{source} has a taxon without a name")
    if twice := [name for name, count in Counter(map(name_key, taxa)).items() if count > 1]:
        raise InputError(f"{source} has {shorten(twice[0])} twice")
    return taxa


def cells_of(data: Matrix) -> list[list[str]]:
    columns = range(data.characters)
    return [[braced(data.cell(taxon, c)) for c in columns] for taxon in range(len(data.taxa))]


def matrix_of_cells(
    names: Iterable[object], rows: Iterable[Sequence[str]], source: str, datatype: str | None
) -> Matrix:
    taxa = distinct(names, source)
    records = [(i, [name, *row]) for i, (name, row) in enumerate(zip(taxa, rows, strict=True), 1)]
    data = parse_table(records, source, Settings(datatype=datatype, header=False, transpose=False))
    return dataclasses.replace(data, taxa=taxa)
