"""FASTA alignments. A taxon's name is its whole header line."""

from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.rows import Rows
from jaxphylo.io.source import lines_of
from jaxphylo.io.spelling import spelled_rows
from jaxphylo.runtime.errors import InputError, error_at, shorten, warn


def parse_fasta(text: str, source: str, datatype: str | None) -> Matrix:
    rows = Rows(source)
    for number, line in enumerate(lines_of(text), 1):
        line = line.strip()
        if line.startswith(">"):
            rows.start(line[1:].strip(), number)
        elif line and not line.startswith((";", "#")):
            if not rows.rows:
                raise error_at(source, number, "a sequence comes before any '>' line")
            rows.rows[-1].add(number, rows.cells(line))
    dotted = ["." in row.cells for row in rows.rows]
    if not any(dotted):
        return rows.build(datatype)
    if dotted[0]:
        warn(f"{source}: '.' is read as a gap, since the first sequence has it too")
        return rows.build(datatype, aliases={".": "-"})
    warn(f"{source}: '.' is read as the first sequence's state at that site")
    return rows.build(datatype, match=".")


def format_fasta(data: Matrix) -> str:
    if len(set(data.kinds.tolist())) > 1:
        raise InputError(f"{data.source} mixes data types, which FASTA cannot hold; write NEXUS")
    for name in data.taxa:
        if name != name.strip() or "\n" in name or "\r" in name:
            raise InputError(f"FASTA cannot hold the name {shorten(name)}; write NEXUS")
    rows = zip(data.taxa, spelled_rows(data), strict=True)
    return "".join(f">{name}\n{cells}\n" for name, cells in rows)
