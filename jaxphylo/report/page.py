"""Templates and plots as self-contained text. Templates escape everything that they are given."""

import functools
import io
import re
from collections.abc import Callable
from typing import Any

import jinja2
from markupsafe import Markup

from jaxphylo.report import methods
from jaxphylo.report.references import references_in

# Okabe & Ito's colours, which suit colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("jaxphylo.report")
    environment = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda value, digits=".4g": (
        "" if value is None else format(value, digits)
    )
    environment.filters |= {"references": references_in, "hierarchy": methods.hierarchy}
    environment.globals["prose"] = methods
    environment.tests["containing"] = lambda values, item: item in values
    return environment


def render(template: str, **values: object) -> Markup:
    return Markup(_NOT_XML.sub("\ufffd", _environment().get_template(template).render(**values)))


def plot(draw: Callable[[Any], None], width: float, height: float) -> Markup:
    """Return what `draw` puts on a matplotlib figure, as inline SVG. Sizes are in inches."""
    import matplotlib
    from matplotlib.figure import Figure

    style: dict = {
        "svg.fonttype": "none",
        "svg.hashsalt": "jaxphylo",
        "font.size": 9,
        "text.parse_math": False,
    }
    style |= {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
    }
    with matplotlib.rc_context(style):
        figure, text = Figure((width, height)), io.StringIO()
        draw(figure)
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])
