"""Tables in an Excel workbook, read by openpyxl."""

import datetime
import io
import os
import warnings
import zipfile
from typing import Any

from jaxphylo.characters.join import join
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.limits import MOST_MATRIX_BYTES, MOST_WORKBOOK_CELLS
from jaxphylo.io.settings import Settings, chosen_blocks, listed
from jaxphylo.io.source import WORKBOOK_MEMBER, PathLike
from jaxphylo.io.table import Records, parse_table
from jaxphylo.runtime.errors import InputError, listing, option, warn


def is_workbook(path: PathLike) -> bool:
    try:
        if not os.path.isfile(path):  # looking into a pipe would empty it
            return False
        with zipfile.ZipFile(path) as archive:
            return WORKBOOK_MEMBER in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def _text(cell: Any, source: str, dates: bool) -> str:
    if dates and isinstance(cell.value, datetime.date):
        return cell.value.strftime("%Y-%m-%d")
    if isinstance(cell.value, datetime.date | datetime.time):
        raise InputError(
            f"{source}, cell {cell.coordinate}: this is a date. Excel makes one of a set such as "
            "1/2, so write it as {12}"
        )
    whole = isinstance(cell.value, float) and cell.value.is_integer()
    return "" if cell.value is None else str(int(cell.value) if whole else cell.value).strip()


def _records(sheet: Any, formulas: Any, source: str, dates: bool) -> Records:
    """`formulas` is the same sheet, read with its formulas in place of their stored values."""
    for own in (sheet, formulas):
        own.reset_dimensions()  # some programs state the size wrongly
    records, width, unsaved = [], 0, list[str]()
    for number, (row, written) in enumerate(
        zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1
    ):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                unsaved.append(formula.coordinate)
        if any(fields := [_text(cell, source, dates) for cell in row]):
            records.append((number, fields))
            width = max(width, len(fields))
        if width * len(records) > MOST_WORKBOOK_CELLS:
            raise InputError(f"{source} has more than the limit of {MOST_WORKBOOK_CELLS:,} cells")
    if unsaved:
        warn(
            f"{source}, cell {listing(unsaved)}: a formula with no stored value is read as empty; "
            "open the workbook in a spreadsheet, and save it again"
        )
    return [(number, fields + [""] * (width - len(fields))) for number, fields in records]


def read_sheets(
    path: PathLike, source: str, settings: Settings, dates: bool = False
) -> list[tuple[str, str, Records]]:
    """Return each chosen sheet's title, its name for messages, and its rows."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{source} is an Excel workbook; install jaxphylo's xlsx extra, or save it as CSV"
        ) from None
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_MATRIX_BYTES:
            raise InputError(f"{source} unpacks to over the limit of {MOST_MATRIX_BYTES >> 30} GiB")
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            content = file.read()
            books = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
                for values in (True, False)
            )
            sheets: list[tuple[Any, Any]] = list(
                zip(*(book.worksheets for book in books), strict=True)
            )
            titles = [sheet.title for sheet, _ in sheets]
            chosen = chosen_blocks(settings.block, titles, source, "sheet")
            names = [f"{source}, sheet {title!r}" for title in titles]
            tables = {i: _records(*sheets[i], names[i], dates) for i in chosen}
            for i, sheet in enumerate(() if chosen else sheets):
                tables = {i: _records(*sheet, names[i], dates)}
                if any(len(fields) > 1 for _, fields in tables[i]):
                    break
    except (InputError, OSError):
        raise
    except Exception as error:  # openpyxl lets its parsers' own errors through
        raise InputError(f"{source}: the workbook is damaged ({error})") from None
    if not chosen and len(titles) > 1:
        first = min(tables) + 1
        warn(
            f"{source} has sheets {listed(titles)}; reading sheet {first}. "
            f"{option('--block')} chooses others"
        )
    return [(titles[i], names[i], table) for i, table in tables.items()]


def read_workbook(path: PathLike, source: str, settings: Settings) -> Matrix:
    sheets = read_sheets(path, source, settings)
    return join([(t, parse_table(rows, name, settings)) for t, name, rows in sheets], source)
