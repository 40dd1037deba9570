"""Hierarchies as text: "1:2-3; 3=12:4 7". Characters count from 1."""

import re
from collections.abc import Iterator

from jaxphylo.characters.hierarchy import checked_links, linked, usual_states, warn_of_cells
from jaxphylo.characters.matrix import Matrix
from jaxphylo.io.nexus_lists import character_set
from jaxphylo.io.nexus_writer import format_ranges
from jaxphylo.runtime.errors import InputError, option, shorten

_ENTRY = re.compile(r"\s*([^:=]+?)\s*(?:=([^:]*))?:(.*)", re.DOTALL)


def _controls(data: Matrix, text: str) -> Iterator[tuple[int | tuple[int, str], list[int]]]:
    for entry in filter(str.strip, re.split(r"[;\n]", text)):
        if not (found := _ENTRY.fullmatch(entry)) or not found[3].strip():
            raise InputError(
                f"{option('--hierarchy')}: cannot read {shorten(entry.strip())}; write "
                f"1:2-3 if character 1 "
                "controls 2 and 3, or 1=0:2-3 to name the states that enable them, or auto alone"
            )
        controllers = character_set(data, found[1], option("--hierarchy"))
        if len(controllers) != 1:
            raise InputError(f"{option('--hierarchy')}: {shorten(found[1])} is not one character")
        states = None if found[2] is None else re.sub(r"[\s,]", "", found[2])
        key = controllers[0] if states is None else (controllers[0], states)
        yield key, character_set(data, found[3], option("--hierarchy"))


def parse_hierarchy(data: Matrix, text: str) -> Matrix:
    warn_of_cells(data := linked(data, checked_links(data, _controls(data, text))))
    return data


def format_hierarchy(data: Matrix) -> str:
    return "; ".join(
        f"{controller + 1}"
        + f"={states}" * (states != usual_states(data, controller))
        + f":{format_ranges(dependents)}"
        for (controller, states), dependents in (data.hierarchy or {}).items()
    )
