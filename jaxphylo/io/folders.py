"""Which files of a folder are loci. Backups, notes and second copies are often kept beside them."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxphylo.characters.alphabets import KINDS, STANDARD
from jaxphylo.characters.matrix import Matrix, fingerprint, in_taxon_order
from jaxphylo.io.date_headings import is_plain_date_heading
from jaxphylo.io.formats import find_format
from jaxphylo.io.partitions import holds_raxml_rows
from jaxphylo.io.source import PACKED, PathLike, decode, read_blocks
from jaxphylo.io.table import records_of
from jaxphylo.io.workbook import is_workbook
from jaxphylo.runtime.errors import InputError, NoMatrixError, listing, warn

Loci = list[tuple[Path, Matrix]]
# Notes, indexes and results, which could pass for tables.
_NOT_DATA = re.compile(
    r"(?i)(readme|licen[cs]e).*|.*\.(md|json|html|svg|pdf|png|log|ckpt|lock|p|fai|part|iqtree"
    r"|mldist|py|r|sh|reduced|uniqueseq\.phy|treefile|bionj|contree|nwk|scheme\.nex"
    r"|(splits|states|support|loci|concordance)\.tsv)"
)
_BACKUP = re.compile(r"(?i).*(~|\.(bak\d*|backup|orig|old|save|sw[op]|tmp|partial))|#.*#")
_COPY = re.compile(r"(?i)^copy of |( ?\(\d+\)|[-_ ]+(copy|backup|bak|old)( \(?\d+\)?)?)+$")


def _in_natural_order(path: Path) -> list[int | str]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", path.name))]


def locus_name(path: Path) -> str:
    return Path(PACKED.sub("", path.name)).stem


def locus_names(paths: Sequence[Path]) -> list[str]:
    """Return each file's stem, or its whole path if another has that stem."""
    if twice := [path for path, n in Counter(p.resolve() for p in paths).items() if n > 1]:
        raise InputError(f"{twice[0].name} is given twice, so it would count twice")
    counts = Counter(stems := list(map(locus_name, paths)))
    return [stem if counts[stem] == 1 else str(p) for stem, p in zip(stems, paths, strict=True)]


def holds_a_table(path: Path) -> bool:
    """Raise NoMatrixError for a table of dates or of parts, which is no matrix."""
    if is_workbook(path):
        return True
    start = decode(next(read_blocks(path), b"")[: 1 << 16])
    if holds_raxml_rows(start):
        raise NoMatrixError
    try:
        if find_format(start, str(path)) != "table":
            return False
    except InputError:  # the start alone may not tell
        return False
    _, header = records_of(start, str(path))[0]
    if len(header) < 20 and any(is_plain_date_heading(field) for field in header[1:] if field[2:]):
        raise NoMatrixError
    return True


def _without_copies(loci: Loci, folder: PathLike) -> Loci:
    """The same cells under a like name are one locus. Where only one of those holds, warn."""
    by_cells: dict[str, Path] = {}
    by_name: dict[str, Path] = {}
    copies = set()
    # An original's name is the shortest.
    for path, data in sorted(loci, key=lambda locus: len(locus_name(locus[0]))):
        name = _COPY.sub("", locus_name(path))
        twin = by_cells.setdefault(
            fingerprint(in_taxon_order(data, tuple(sorted(data.taxa)))), path
        )
        namesake = by_name.setdefault(name, path)
        if twin != path and f"{name}.".startswith(_COPY.sub("", locus_name(twin)) + "."):
            warn(f"{folder}: {path.name} holds the same cells as {twin.name}, and is passed over")
            copies.add(path)
        elif twin != path:
            warn(f"{folder}: {path.name} and {twin.name} are identical loci, and both count")
        elif namesake != path and locus_name(namesake) == name:
            warn(
                f"{folder}: {path.name} and {namesake.name} differ, and both count; if they are "
                "one locus, move one away"
            )
    return [locus for locus in loci if locus[0] not in copies]


def entries_of(folder: PathLike) -> list[Path]:
    """Return all that is not hidden or a backup, in the order of the names."""
    entries = [p for p in Path(folder).iterdir() if not p.name.startswith((".", "~$"))]
    if backups := sorted(p.name for p in entries if _BACKUP.fullmatch(p.name)):
        warn(f"{folder}: passed over, as backups: {listing(backups, 30)}")
    return sorted((p for p in entries if not _BACKUP.fullmatch(p.name)), key=_in_natural_order)


def may_be_data(entry: Path) -> bool:
    return entry.is_file() and not _NOT_DATA.fullmatch(entry.name)


def locus_files(folder: PathLike, read: Callable[[Path], Matrix]) -> list[Path]:
    """Return the files that may be loci. Only those that are named like copies are read."""
    entries, alike = entries_of(folder), dict[str, list[Path]]()
    if others := [entry.name for entry in entries if not may_be_data(entry)]:
        warn(f"{folder}: passed over, as they hold no matrix: {listing(others, 30)}")
    for entry in (files := list(filter(may_be_data, entries))):
        alike.setdefault(_COPY.sub("", locus_name(entry)), []).append(entry)
    copies = set()
    for group in (group for group in alike.values() if len(group) > 1):
        loci = Loci()
        for entry in group:
            with contextlib.suppress(InputError):  # whatever reads it next says why
                loci.append((entry, read(entry)))
        copies |= dict(loci).keys() - dict(_without_copies(loci, folder)).keys()
    if not files:
        raise InputError(f"the folder {folder} holds no matrix")
    return [entry for entry in files if entry not in copies]


def read_folder(folder: PathLike, read: Callable[[Path], Matrix]) -> Loci:
    """Return each locus with its file, in the order of their names, and say what is passed over."""
    loci, tables, others = Loci(), list[str](), list[str]()
    for entry in entries_of(folder):
        is_table = False
        try:
            if not may_be_data(entry):
                raise NoMatrixError
            is_table = holds_a_table(entry)
            loci.append((entry, data := read(entry)))
            tables += [entry.name] * bool(is_table and KINDS[data.kinds[0]] == STANDARD)
        except NoMatrixError:
            others.append(entry.name)
        except InputError as error:
            hint = "; if it is no locus, move it out of the folder" * is_table
            raise InputError(f"{error}{hint}") from None
    if not loci:
        raise InputError(f"the folder {folder} holds no matrix")
    if others:
        warn(f"{folder}: passed over, as they hold no matrix: {listing(others, 30)}")
    if 0 < len(tables) < len(loci):
        warn(
            f"{folder}: the table {listing(tables)} is taken for morphological characters; if it "
            "is something else, move it out of the folder"
        )
    return _without_copies(loci, folder)
