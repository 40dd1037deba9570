"""Sphinx's settings. The two reference pages are filled from the docstrings and from --help."""

import contextlib
import inspect
import io
import itertools
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jaxphylo
from jaxphylo import cli

project, release = "jaxphylo", jaxphylo.__version__
extensions = ["myst_parser"]
html_theme, html_title = "furo", "jaxphylo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
toc_object_entries_show_parents = "hide"


def _text(value: Any) -> str:
    """Return a docstring as Markdown, in which examples need fences."""
    paragraphs = (inspect.getdoc(value) or "").split("\n\n")
    return "\n\n".join(f"```pycon\n{p}\n```" if p.startswith(">>>") else p for p in paragraphs)


def _arguments(function: Any) -> str:
    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        if inspect.isfunction(default) or repr(default) == "<factory>":
            default = type(
                "Named", (), {"__repr__": lambda _: getattr(parameter.default, "__name__", "...")}
            )()
        return parameter.replace(annotation=parameter.empty, default=default)

    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in given if p.name != "self"]))


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        member = getattr(member, "__func__", member)
        if name.startswith("_") or not (inspect.isfunction(member) or isinstance(member, property)):
            continue
        heading = f"property}} {name}"
        if inspect.isfunction(member):
            heading = f"method}} {name}{_arguments(member).replace('cls, ', '')}"
        yield f"````{{py:{heading}\n{_text(member)}\n````"


def _entry(name: str, value: Any) -> str:
    if inspect.isclass(value):
        arguments = "" if issubclass(value, Exception) else _arguments(value)
        heading, body = f"class}} {name}{arguments}", "\n\n".join([_text(value), *_members(value)])
    elif callable(value):
        heading, body = f"function}} {name}{_arguments(value)}", _text(value)
        result = inspect.signature(value).return_annotation
        if fields := getattr(result, "_fields", None):
            body += f"\n\nThe result has {', '.join(f'`{field}`' for field in fields)}."
    else:
        heading, body = f"data}} {name}", f"A `{type(value).__name__}`."
    return f"`````{{py:{heading}\n{body}\n`````"


def _library(module: ModuleType, path: str) -> Iterator[str]:
    yield f"## {path}\n\n```{{py:module}} {path}\n```"
    yield _text(module) * (module is not jaxphylo)
    values = {name: getattr(module, name) for name in module.__all__}
    inner = {name: value for name, value in values.items() if inspect.ismodule(value)}
    yield from (_entry(name, value) for name, value in values.items() if name not in inner)
    yield from itertools.chain(*(_library(own, f"{path}.{name}") for name, own in inner.items()))


def _commands() -> Iterator[str]:
    for name in cli.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            cli.run([name, "--help"])
        yield f"## jaxphylo {name}\n\n```text\n{text.getvalue()}```"


def _fill(_: Any, page: str, source: list[str]) -> None:
    parts = {"library": _library(jaxphylo, "jaxphylo"), "commands": _commands()}
    source[0] = "\n\n".join([source[0], *parts.get(page, ())])


def setup(app: Any) -> None:
    app.connect("source-read", _fill)
