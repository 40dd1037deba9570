"""jaxphylo info."""

import itertools
import json
import os
import re
from typing import Annotated, Any

from typer import Argument, Option

from jaxphylo.cli import options
from jaxphylo.runtime.errors import InputError, NoMatrixError
from jaxphylo.runtime.types import Json


def _of_matrix(first: Any, form: str, reading: options.Reading) -> Json:
    import numpy as np

    from jaxphylo.characters.alphabets import GAP, KINDS, MISSING
    from jaxphylo.characters.coding import coding_advice
    from jaxphylo.cli import inputs
    from jaxphylo.io.nexus_writer import format_ranges

    data = inputs.with_options(first, reading)
    kinds = np.delete(data.kinds, list(data.unusable))
    counts = sum(np.bincount(row, minlength=len(data.masks)) for row in data.codes)
    gap, missing = (data.masks == np.uint64(mask) for mask in (GAP, MISSING))
    several = (np.bitwise_count(data.masks) > 1) & ~missing
    advice = coding_advice(data)._asdict()
    return {
        "format": form,
        "taxa": len(data.taxa),
        "characters": data.characters,
        "characters_by_type": {
            kind: int(n) for kind, n in zip(KINDS, np.bincount(kinds), strict=False) if n
        }
        | ({"unusable": len(data.unusable)} if data.unusable else {}),
        "guesses": inputs.guesses(data),
        "gap_cells": int(counts @ gap),
        "missing_cells": int(counts @ missing),
        "ambiguous_cells": int(counts @ several),
        "assumptions": {name: format_ranges(members) for name, members in inputs.assumptions(data)},
        "character_sets": {name: len(members) for name, members in data.charsets.items()},
        "partitions": {name: list(parts) for name, parts in data.partitions.items()},
        "partition_in_force": data.partition,
        "concavity": data.concavity,
        "coding_advice": {
            name: format_ranges(members) for name, members in advice.items() if members
        },
        "taxon_names": list(data.taxa),
    }


def _of_trees(blocks: Any, source: str) -> Json:
    import numpy as np

    from jaxphylo.io.tree_stream import TreeStream
    from jaxphylo.runtime.errors import warn
    from jaxphylo.trees.tree import has_polytomy

    others: list[int] = []
    stream = TreeStream(
        blocks, source, lengths="signed", on_other_taxa=lambda names: others.append(len(names))
    )
    totals = np.zeros(3, int)
    for trees in stream:
        flags = (
            ~trees.collapsed[:, -1:].any(axis=1),
            has_polytomy(trees),
            ~np.isnan(trees.lengths).any(axis=1),
        )
        totals += np.sum(flags, axis=1)
    if others:
        warn(f"{source}: {len(others)} trees have other taxa than the first")
    return {
        "format": stream.format,
        "taxa": len(trees.taxa),
        "trees": stream.count,
        **dict(
            zip(("rooted", "with_polytomies", "with_branch_lengths"), totals.tolist(), strict=True)
        ),
        "taxon_names": list(trees.taxa),
    }


def _describe(path: str, reading: options.Reading) -> Json:
    from jaxphylo.cli.inputs import reading_settings
    from jaxphylo.io.formats import find_format, holds_trees_only
    from jaxphylo.io.matrices import parse_matrix
    from jaxphylo.io.source import decode, read_blocks, read_text, source_name, within_memory
    from jaxphylo.io.workbook import is_workbook

    if os.path.isdir(path) or is_workbook(path):
        return _of_matrix(path, "folder" if os.path.isdir(path) else "Excel workbook", reading)
    source, rest = source_name(path), read_blocks(path)
    first = next(rest, b"")
    blocks = itertools.chain([first], rest)
    if not holds_trees_only(decode(first), source):
        text = read_text(blocks, source)
        try:
            with within_memory(source):
                data = parse_matrix(text, source, reading_settings(reading))
        except NoMatrixError:
            if not re.search(r"(?i)\bbegin\s+trees\b", text):
                raise
            blocks = itertools.chain([text.encode()])
        else:
            return _of_matrix(data, find_format(text, source), reading)
    if reading != options.Reading():
        raise InputError(f"{source} holds no matrix, and the options given are for one")
    return _of_trees(blocks, source)


def info(
    file: Annotated[str, Argument(metavar="FILE", help="A matrix, a folder of loci, or trees.")],
    reading: options.Reading,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what jaxphylo understands of a file."""
    found = _describe(file, reading)
    if as_json:
        print(json.dumps({"format_version": 1} | found, indent=1))
        return
    from jaxphylo.runtime.errors import listing

    found["taxon_names"] = listing(list(map(repr, found["taxon_names"])))
    for name, value in found.items():
        if name == "guesses":
            print(*(f"guess: {guess}\n" for guess in value), sep="", end="")
        elif not isinstance(value, dict | None):
            print(f"{name.replace('_', ' ')}: {value}")
        elif value:
            print(f"{name.replace('_', ' ')}:")
            for key, item in value.items():
                print(f"  {key}: {', '.join(item) if isinstance(item, list) else item}")
