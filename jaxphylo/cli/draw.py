"""jaxphylo draw."""

from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError


def draw(
    tree: Annotated[
        str, Argument(metavar="TREE", help="A tree file, such as P.nwk, P.con.tre or P.mcc.tre.")
    ],
    *,
    out: Annotated[str, Option(metavar="FILE", help="The figure: a .pdf, .svg or .png file.")],
    force: Annotated[bool, Option("--force", help="Replace an existing figure.")] = False,
    number: Annotated[
        int | None, Option(min=1, help="Draw the tree of this number. Default: the first.")
    ] = None,
    outgroup: Annotated[
        str | None, Option(metavar="A,B", help="Root the tree on the branch to these taxa.")
    ] = None,
    ladderize: Annotated[bool, Option(help="Put the smaller clades above the larger.")] = True,
    cladogram: Annotated[bool, Option("--cladogram", help="Ignore the branch lengths.")] = False,
    supports: Annotated[bool, Option(help="Show the supports that the file has.")] = True,
    least_support: Annotated[
        float | None, Option(help="Hide supports below this, such as 0.5 or 50.")
    ] = None,
    italic: Annotated[bool, Option(help="Set the names in italics.")] = True,
    data: Annotated[
        str | None, Option(metavar="FILE", help="The matrix whose states --character shows.")
    ] = None,
    character: Annotated[
        str | None, Option(metavar="SET", help="Show these characters' states beside the tips.")
    ] = None,
    time_unit: options.TimeUnit = None,
    latest_date: Annotated[
        float | None, Option(metavar="YEAR", help="The date of age 0, for an axis of years.")
    ] = None,
    tip_dates: Annotated[str | None, Option(metavar="FILE", help=options.TIP_DATES)] = None,
    years: options.Years = None,
    date_column: options.DateColumn = None,
    date_order: options.DateOrder = None,
    rates: Annotated[bool, Option(help="Colour the branches by any rates in the file.")] = True,
    clock: Annotated[
        int | None, Option(min=1, help="Which of several clocks gives the colours. Default: 1.")
    ] = None,
    width: Annotated[
        float, Option(help="The width of the figure, in millimetres.")
    ] = defaults.FIGURE_WIDTH,
    height: Annotated[
        float | None,
        Option(help="The height of the figure, in millimetres. Default: what the names need."),
    ] = None,
    font_size: Annotated[
        float, Option(help="The size of the names, in points.")
    ] = defaults.FONT_SIZE,
    reading: options.Reading,
) -> None:
    """Draw a tree for print, with its supports, its ages and rates, or some characters' states."""
    arguments = dict(locals())
    if (data is None) != (character is None):
        raise InputError("to show states, give both --data and --character")
    if data is None and reading != options.Reading():
        raise InputError("the options for reading a matrix need --data")
    if not tip_dates and (years is not None or date_column or date_order):
        raise InputError("--years, --date-column and --date-order are for --tip-dates")
    runtime.start()
    from jaxphylo.cli import inputs
    from jaxphylo.io.files import claim
    from jaxphylo.io.tip_dates import read_tip_dates
    from jaxphylo.report import figures

    claim(out, [""], force, list(filter(None, (tree, data, tip_dates))))
    if data:
        arguments["data"] = matrix = inputs.load_matrix(data, reading)
        arguments["characters"] = inputs.character_set(matrix, character, "--character")
    if tip_dates:
        dates = read_tip_dates(
            tip_dates, years=years, date_column=date_column, date_order=date_order
        )
        terminal.say("\n".join(dates.understood))
        arguments["tip_dates"] = dates
    arguments["outgroup"] = inputs.taxon_list(outgroup, "--outgroup")
    for name in ("force", "character", "years", "date_column", "date_order", "reading"):
        del arguments[name]
    figures.draw(**arguments)
    terminal.say(f"wrote {out}")
