"""The commands of `mrbayes` and `paup` blocks. Those that change the matrix apply on request."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxphylo.io.nexus_lists import read_set, set_key
from jaxphylo.io.nexus_sets import Assumptions
from jaxphylo.io.tokens import Token, whole_number
from jaxphylo.runtime.errors import listing, option, shorten, warn

PROGRAM_BLOCKS = ("mrbayes", "paup")
CHANGING_THE_MATRIX = ("exclude", "include", "ctype", "weights", "wts", "delete", "restore")
_WITHOUT_EFFECT = (
    *("log", "quit", "sump", "sumt", "sumss", "plot", "comparetree", "help", "taxset", "time"),
    *("showmodel", "showmatrix", "showmoves", "showparams", "charstat", "taxastat", "cstatus"),
)
_KNOWN = (
    *CHANGING_THE_MATRIX,
    *_WITHOUT_EFFECT,
    *("charset", "partition", "charpartition", "execute", "set", "undelete", "outgroup"),
    *("constraint", "calibrate", "lset", "prset", "pset", "link", "unlink", "mcmc", "mcmcp"),
    *("propset", "pairs", "databreaks", "report", "startvals", "ss", "ssp", "exset", "eliminate"),
)
_TYPES = {"ordered": "ord", "unordered": "unord", "irreversible": "irrev"}


def full_name(command: str) -> str:
    """Both programs take any start of a command that no other has."""
    if command in _KNOWN:
        return command
    fitting = [name for name in _KNOWN if name.startswith(command)]
    return fitting[0] if len(fitting) == 1 else command


class Command(NamedTuple):
    name: str
    position: int  # of its arguments


def _partition_set(sets: Assumptions) -> Token | None:
    words = list(sets.tokens.until_semicolon())
    pairs = zip(words, words[2:], strict=False)
    return next(
        (v for k, v in pairs if len(k.text) > 1 and "partition".startswith(k.text.lower())), None
    )


def put_in_force(sets: Assumptions, choice: Token) -> None:
    names = ["types", *sets.partitions]  # MrBayes numbers its default partition 1
    number = whole_number(choice.text)
    found = [n for i, n in enumerate(names, 1) if i == number or set_key(n) == set_key(choice.text)]
    if not found and not choice.means("default"):
        raise sets.tokens.error(f"there is no partition {shorten(choice.text)}", choice.start)
    sets.data = dataclasses.replace(sets.data, partition=found[0] if found else "types")


def apply_command(sets: Assumptions, name: str) -> None:
    tokens = sets.tokens
    if name in ("exclude", "include"):
        change = np.union1d if name == "exclude" else np.setdiff1d
        sets.excluded = change(sets.excluded, sets.read_set())
    elif name == "ctype":
        for label, members in sets.read_groups(False):
            kinds = [k for full, k in _TYPES.items() if full.startswith(label.text.lower())]
            kind = label._replace(text=kinds[0]) if len(kinds) == 1 else label
            sets.types |= dict.fromkeys(members.tolist(), kind)
    elif name in ("weights", "wts"):
        for label, members in sets.read_groups(False):
            sets.weights[members] = sets.number(label, finite=True)
    else:
        taxa = sets.data.taxa
        named = sets.taxsets | {set_key(taxon): np.array([i]) for i, taxon in enumerate(taxa)}
        chosen = {taxa[i] for i in read_set(tokens, len(taxa), named, "taxon")}
        sets.deleted = sets.deleted | chosen if name == "delete" else sets.deleted - chosen


def carry_out(sets: Assumptions, commands: list[Command], apply: bool) -> None:
    """Apply what can be applied, if asked to, and warn of every other command that matters."""
    tokens, passed_over = sets.tokens, dict[str, None]()
    for name, tokens.position in commands:
        line, start = tokens.line(), tokens.position
        choice = _partition_set(sets) if name == "set" else None
        if not choice and name not in (*CHANGING_THE_MATRIX, "undelete"):
            if name not in (*_WITHOUT_EFFECT, "set", "execute"):
                passed_over[name] = None
        elif not apply:
            text = " ".join((name + tokens.text[start : tokens.text.find(";", start)]).split())
            warn(
                f"{tokens.source}, line {line}: {shorten(text)} is not applied; "
                f"{option('--apply-commands')} applies it"
            )
        elif choice:
            put_in_force(sets, choice)
        else:
            apply_command(sets, name)
    if passed_over:
        names = listing(list(passed_over), 20)
        warn(f"{tokens.source}: commands for MrBayes or PAUP* are not applied: {names}")
