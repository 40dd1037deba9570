"""Marks the types that show themselves in a notebook. report/notebook.py draws them."""

from collections.abc import Callable
from typing import TypeVar

from jaxphylo.runtime.types import Json

Shown = TypeVar("Shown", bound=type)
render: Callable[[object], str]  # the package sets it, since drawing needs every layer


def _html(value: object) -> str:
    return render(value)


def shown_in_notebooks(kind: Shown) -> Shown:
    kind._repr_html_ = _html  # type: ignore[attr-defined]
    return kind


@shown_in_notebooks
class RunResults(Json):
    """What P.json holds of a Bayesian run."""
