"""Clustal, Stockholm and PIR alignments, read by Biopython."""

import io
import re
from collections.abc import Iterable
from typing import Any

from jaxphylo.characters.alphabets import DNA, PROTEIN
from jaxphylo.characters.join import join
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.rows import Rows
from jaxphylo.io.settings import Settings, chosen_blocks
from jaxphylo.runtime.errors import InputError, error_at, option

STARTS = {
    "Clustal": re.compile(r"\s*+(?:CLUSTAL|MUSCLE|PROBCONS|MSAPROBS|Kalign)\b[^\t,]*?(?:\n|, )"),
    "Stockholm": re.compile(r"\s*+# STOCKHOLM"),
    "PIR": re.compile(r"\s*+>(?:P1|F1|D[1LC]|R[LC]|N3|XX);(?=[^>]*\*)"),
}
_PIR_KINDS = {"protein": PROTEIN, "DNA": DNA, "RNA": DNA}


def _matrix(records: Iterable[Any], text: str, source: str, datatype: str | None) -> Matrix:
    # Biopython keeps no line numbers, so a row is placed where its name first starts a line.
    lines: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if name := re.match(r">..;(.*)|(\S+)", line[:1000]):
            lines.setdefault((name[1] or name[2] or "").strip(), number)
    rows, kinds = Rows(source), set()
    for record in records:
        number = lines.get(record.id, 1)
        rows.start(record.id, number).add(number, str(record.seq))
        kinds.add(_PIR_KINDS.get(record.annotations.get("molecule_type")))
    stated = kinds.pop() if len(kinds) == 1 else None
    return rows.build(datatype or stated, aliases={".": "-"})


def parse_alignment(form: str, text: str, source: str, settings: Settings) -> Matrix:
    from Bio import AlignIO, SeqIO

    text = text.rstrip() + "\n"
    if form == "Clustal":  # Biopython needs the marks of conservation under every block, or none
        text = re.sub(r"(?m)^[ \t*:.]+$", "", text)
    stream = io.StringIO(text.lstrip())
    try:
        if form == "PIR":
            sets: list[Any] = [list(SeqIO.parse(stream, "pir"))]
        else:
            sets = list(AlignIO.parse(stream, form.lower()))
    except (ValueError, AssertionError, IndexError, KeyError, StopIteration, RuntimeError) as error:
        line = text.count("\n", 0, len(text) - len(stream.read()) - 1) + 1
        cause = " ".join(str(error).split()) or "its rows do not line up"
        raise error_at(source, line, f"this is not valid {form}: {cause}") from None
    if not sets:
        raise error_at(source, 1, f"no sequences follow the {form} header")
    if len(sets) > 1 and settings.block is None:
        raise InputError(
            f"{source} holds {len(sets)} alignments; choose among them with {option('--block')}"
        )
    chosen = chosen_blocks(settings.block, [""] * len(sets), source, "alignment") or [0]
    matrices = [(f"set{i + 1}", _matrix(sets[i], text, source, settings.datatype)) for i in chosen]
    return join(matrices, source)
