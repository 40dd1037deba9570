"""The papers that a report's methods cite. references.tsv has each one's citation and reference."""

import functools
import html
import re
from importlib import resources


@functools.cache
def _references() -> list[list[str]]:
    text = resources.files("jaxphylo.report").joinpath("references.tsv").read_text("utf-8")
    return [line.split("\t") for line in text.splitlines()]


def references_in(methods: str) -> list[str]:
    """Return those that some HTML cites, as "Lewis 2001" or "Lewis (2001)", by their authors."""
    text = re.sub(r" \((?=\d{4})", " ", html.unescape(methods))
    return [
        whole for cited, whole in _references() if re.search(rf"(?<!& ){re.escape(cited)}", text)
    ]
