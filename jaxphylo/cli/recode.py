"""jaxphylo recode."""

from typing import Annotated

from typer import Option

from jaxphylo.cli import options, runtime


def recode(
    data: options.Data,
    output: options.Output,
    *,
    characters: Annotated[
        str, Option(metavar="SET", help="The neomorphic characters, such as 3,7-9.")
    ],
    absent: Annotated[str, Option(help="The symbol for absence.")] = "0",
    reading: options.Reading,
) -> None:
    """Recode neomorphic characters from reductive to additive binary coding, into P.nex."""
    arguments = dict(locals())
    runtime.start()
    from jaxphylo.characters.coding import recode_additive
    from jaxphylo.characters.matrix import cells
    from jaxphylo.cli import inputs, results
    from jaxphylo.io.nexus_writer import format_nexus

    matrix = inputs.load_matrix(data, reading)
    recoded = recode_additive(
        matrix, inputs.character_set(matrix, characters, "--characters"), absent
    )
    files = results.Results(output, (".nex",), [data])
    files.write(".nex", format_nexus(recoded))
    changed = int((cells(matrix) != cells(recoded)).sum())
    files.finish("recode", results.settings_of(arguments), {"cells_changed": changed})
    results.show(f"{changed} gaps became {absent}")
