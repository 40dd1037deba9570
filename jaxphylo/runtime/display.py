"""Marks the types that show themselves in a notebook. report/notebook.py draws them."""

import importlib
from typing import Any, TypeVar

Shown = TypeVar("Shown", bound=type)


def _html(value: Any) -> str:
    # It is loaded late, since it needs every layer.
    return importlib.import_module("jaxphylo.report.notebook").html(value)


def shown_in_notebooks(kind: Shown) -> Shown:
    kind._repr_html_ = _html  # type: ignore[attr-defined]
    return kind


@shown_in_notebooks
class RunResults(dict[str, Any]):
    """What P.json holds of a Bayesian run."""
