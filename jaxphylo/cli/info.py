"""jaxphylo info."""

import itertools
import json
from typing import Annotated, Any

from typer import Argument, Option

from jaxphylo.cli import options
from jaxphylo.errors import InputError


def _of_matrix(text: str, source: str, reading: options.Reading) -> dict[str, Any]:
    import numpy as np

    from jaxphylo.characters.alphabets import GAP, KINDS, MISSING
    from jaxphylo.characters.coding import coding_advice
    from jaxphylo.cli import inputs
    from jaxphylo.io.matrices import find_format, parse_matrix
    from jaxphylo.io.nexus_writer import format_ranges

    data = inputs.with_options(parse_matrix(text, source, reading.block, reading.datatype), reading)
    counts = sum(np.bincount(row, minlength=len(data.masks)) for row in data.codes)
    gap, missing = (data.masks == np.uint64(mask) for mask in (GAP, MISSING))
    several = (np.bitwise_count(data.masks) > 1) & ~missing
    advice = coding_advice(data)._asdict()
    return {
        "format": find_format(text, source),
        "taxa": len(data.taxa),
        "characters": data.characters,
        "characters_by_type": {
            kind: int(n) for kind, n in zip(KINDS, np.bincount(data.kinds), strict=False) if n
        },
        "gap_cells": int(counts @ gap),
        "missing_cells": int(counts @ missing),
        "ambiguous_cells": int(counts @ several),
        "assumptions": {name: format_ranges(members) for name, members in inputs.assumptions(data)},
        "character_sets": {name: len(members) for name, members in data.charsets.items()},
        "partitions": {name: list(parts) for name, parts in data.partitions.items()},
        "coding_advice": {
            name: format_ranges(members) for name, members in advice.items() if members
        },
        "taxon_names": list(data.taxa),
    }


def _of_trees(blocks: Any, source: str) -> dict[str, Any]:
    import numpy as np

    from jaxphylo.errors import warn
    from jaxphylo.io.tree_stream import TreeStream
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


def _describe(path: str, reading: options.Reading) -> dict[str, Any]:
    from jaxphylo.io.matrices import holds_trees_only
    from jaxphylo.io.nexus import NoMatrixError
    from jaxphylo.io.source import decode, read_blocks, read_text, source_name

    source, rest = source_name(path), read_blocks(path)
    first = next(rest, b"")
    blocks = itertools.chain([first], rest)
    if not holds_trees_only(decode(first), source):
        text = read_text(blocks, source)
        try:
            return _of_matrix(text, source, reading)
        except NoMatrixError:
            blocks = itertools.chain([text.encode()])
    if reading != options.Reading():
        raise InputError(f"{source} holds no matrix, and the options given are for one")
    return _of_trees(blocks, source)


def info(
    file: Annotated[str, Argument(metavar="FILE", help="A matrix or trees.")],
    reading: options.Reading,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what jaxphylo understands of a file."""
    found = _describe(file, reading)
    if as_json:
        print(json.dumps({"format_version": 1} | found, indent=1))
        return
    from jaxphylo.errors import listing

    found["taxon_names"] = listing(list(map(repr, found["taxon_names"])))
    for name, value in found.items():
        if not isinstance(value, dict):
            print(f"{name.replace('_', ' ')}: {value}")
        elif value:
            print(f"{name.replace('_', ' ')}:")
            for key, item in value.items():
                print(f"  {key}: {', '.join(item) if isinstance(item, list) else item}")
