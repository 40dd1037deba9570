"""Writing NEXUS matrices and tree blocks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxphylo.characters.alphabets import DEFAULT_SYMBOLS, KINDS, STANDARD
from jaxphylo.characters.matrix import Matrix, cells, observed_states, states_of
from jaxphylo.io.spelling import spelled_rows
from jaxphylo.io.tokens import quote

_LONGEST_WORD = 50_000  # MrBayes reads none of 100,000 letters


def _in_words(row: str) -> str:
    """A space may stand anywhere in a row, even within a set of states."""
    return " ".join(row[at : at + _LONGEST_WORD] for at in range(0, len(row), _LONGEST_WORD))


def format_ranges(characters: Iterable[int]) -> str:
    """Spell sorted indices as NEXUS counts them: "1-3 7"."""
    runs = itertools.groupby(enumerate(characters), lambda pair: pair[1] - pair[0])
    spans = ([character + 1 for _, character in run] for _, run in runs)
    return " ".join(str(s[0]) if len(s) == 1 else f"{s[0]}-{s[-1]}" for s in spans)


def _grouped(values: np.ndarray) -> str:
    return ", ".join(
        f"{value}: {format_ranges(np.flatnonzero(values == value))}" for value in np.unique(values)
    )


def _format(data: Matrix) -> str:
    kinds = np.array(KINDS)[data.kinds]
    runs, start = [], 1
    for kind, run in itertools.groupby(kinds.tolist()):
        count = len(list(run))
        runs.append(f"{kind}:{start}-{start + count - 1}")
        start += count
    text = f"datatype={kinds[0] if len(runs) == 1 else 'mixed(' + ','.join(runs) + ')'}"
    if STANDARD in kinds:
        symbols = data.symbols
        if symbols == DEFAULT_SYMBOLS:
            used = int(observed_states(cells(data, kinds == STANDARD)).max()).bit_length()
            symbols = symbols[: max(used, 2, *map(len, data.step_matrices.values()))]
        text += " respectcase" * (symbols != symbols.upper()) + f' symbols="{symbols}"'
    return text + " missing=? gap=-"


def _assumptions(data: Matrix) -> Iterator[str]:
    types = np.where(data.ordered, "ord", "unord").astype(object)
    names: dict[str, str] = {}
    for character, costs in data.step_matrices.items():
        rows = (" ".join("i" if np.isinf(c) else repr(c) for c in row) for row in costs.tolist())
        symbols = " ".join(states_of(data, character)[: len(costs)])
        body = "\n\t\t".join([str(len(costs)), symbols, *rows])
        types[character] = names.setdefault(body, f"steps{len(names) + 1}")
    for body, name in names.items():
        yield f"usertype {name} (stepmatrix) = {body}"
    if (types != "unord").any():
        yield f"typeset * types = {_grouped(types)}"
    if (data.weights != 1).any():
        yield f"wtset * weights = {_grouped(data.weights)}"
    if data.excluded.any():
        yield f"exset * excluded = {format_ranges(np.flatnonzero(data.excluded))}"


def _sets(data: Matrix) -> Iterator[str]:
    for name, characters in data.charsets.items():
        yield f"charset {quote(name)} = {format_ranges(characters)}"
    for name, parts in data.partitions.items():
        listed = ", ".join(f"{quote(part)}: {format_ranges(c)}" for part, c in parts.items())
        yield f"charpartition {quote(name)} = {listed}"


def _block(name: str, commands: Iterable[str]) -> str:
    body = "".join(f"\t{command};\n" for command in commands)
    return f"begin {name};\n{body}end;\n" if body else ""


def format_nexus(data: Matrix) -> str:
    commands = [
        f"dimensions ntax={len(data.taxa)} nchar={data.characters}",
        f"format {_format(data)}",
    ]
    entries = []
    for character in sorted({*data.labels, *data.state_labels}):
        states = " ".join(map(quote, data.state_labels.get(character, ())))
        label = quote(data.labels.get(character, ""))
        entries.append(f"\n\t\t{character + 1} {label}" + (f" / {states}" if states else ""))
    if entries:
        commands.append("charstatelabels" + ",".join(entries))
    names = [quote(name) for name in data.taxa]
    width = min(max(map(len, names)), 40)
    cells_of = map(_in_words, spelled_rows(data))
    rows = (f"\t{name:{width}} {row}\n" for name, row in zip(names, cells_of, strict=True))
    commands.append(f"matrix\n{''.join(rows)}\t")
    blocks = (("data", commands), ("sets", _sets(data)), ("assumptions", _assumptions(data)))
    return "#NEXUS\n" + "".join(_block(*block) for block in blocks)


def taxa_block(taxa: Sequence[str]) -> str:
    labels = "".join(f"\n\t\t{quote(name)}" for name in taxa)
    return _block("taxa", [f"dimensions ntax={len(taxa)}", f"taxlabels{labels}\n\t\t"])


def trees_block_start(taxa: Sequence[str]) -> str:
    """Open a TREES block whose trees name taxon i as i + 1."""
    table = ",\n".join(f"{i:8} {quote(name)}" for i, name in enumerate(taxa, 1))
    return f"begin trees;\n   translate\n{table};\n"
