"""The pieces of a model's spelling."""

import re

from jaxphylo.runtime.errors import InputError

# Terms that carry a command's options, after IQ-TREE's -mdef, +SSF and -mwopt.
MODEL_FILE, SITE_FREQUENCIES, FIT_WEIGHTS = "MDEF", "SSF", "MWOPT"
BRACES = r"\{(?:[^{};]|\{(?:[^{};]|\{[^{};]*\})*\})*\}"  # as deep as MIX{LG+FMIX{F{...}}} goes
_FILE = re.compile(rf"(?i)\+\s*({MODEL_FILE}|{SITE_FREQUENCIES})(?!\w)\s*(?:\{{([^{{}}]*)\}})?")


def split_outside_braces(text: str, marks: str) -> list[str]:
    """Split at these marks. Each piece but the first keeps its own in front."""
    starts, depth = [0], 0
    for found in re.finditer(f"[{{}}{re.escape(marks)}]", text):
        depth += (found[0] == "{") - (found[0] == "}")
        if depth == 0 and found[0] in marks:
            starts.append(found.start())
    return [text[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def fields_of(text: str, mark: str) -> list[str]:
    """Like `str.split`, but braces hold together."""
    first, *others = split_outside_braces(text, mark)
    return [first, *(piece[1:] for piece in others)]


def named_spellings(text: str) -> list[tuple[str, str]]:
    """Return the name and the model of each NAME=MODEL in a list. A name may be empty."""
    pairs = (fields_of(piece, "=") for piece in fields_of(text, ","))
    return [("=".join(pair[:-1]).strip(), pair[-1]) for pair in pairs]


def file_term(name: str, path: str) -> str:
    if re.search("[{}]", path):
        raise InputError(f"{path}: the name of a model's file cannot hold braces")
    return f"+{name}{{{path}}}"


def without_files(spelling: str) -> tuple[str, dict[str, str]]:
    """Return the rest of a spelling, and the file that each of +MDEF and +SSF names."""
    files: dict[str, str] = {}
    for name, path in _FILE.findall(spelling):
        if not path.strip() or files.setdefault(name.upper(), path.strip()) != path.strip():
            raise InputError(f"model {spelling!r}: +{name} takes one file, in braces")
    return _FILE.sub("", spelling), files


def file_of(spelling: str, name: str) -> str | None:
    """Return the file of +MDEF or +SSF, if the spelling names one."""
    return (
        next((path for own, path in _FILE.findall(spelling) if own.upper() == name), None) or None
    )


def without_options(spelling: str) -> str:
    return _FILE.sub("", spelling).removesuffix(f"+{FIT_WEIGHTS}")
