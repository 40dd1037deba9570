"""Phylogenetics on JAX. __init__.pyi lists the public names; each loads on first use."""

import ast
import importlib
from pathlib import Path
from typing import Any

from jaxphylo.runtime import display as _display

__version__ = "0.1.0"

_HOMES = {
    alias.name: str(line.module)
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
_MODULES = ("convert", "dating", "moves", "transforms")
__all__ = sorted(_HOMES)
_display.render = lambda value: importlib.import_module("jaxphylo.report.notebook").html(value)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{_HOMES[name]}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'jaxphylo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
