"""jaxphylo profiles."""

from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError


def profiles(
    data: options.Data,
    tree: Annotated[str, Argument(metavar="TREE", help="One tree, whose topology is held.")],
    output: options.Output,
    *,
    model: Annotated[
        str | None,
        Option(
            "--model", metavar="M", help="The model to which the profiles are added, such as LG+G4."
        ),
    ] = None,
    classes: Annotated[
        str, Option(metavar="N,N", help="The numbers of classes to try, until one does worse.")
    ] = ",".join(map(str, defaults.PROFILE_CLASSES)),
    folds: Annotated[
        int, Option(min=2, help="The number of folds in the cross-validation.")
    ] = defaults.PROFILE_FOLDS,
    seed: options.Seed = None,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Fit a mixture's profiles to the data, with their number chosen by cross-validation."""
    arguments = dict(locals())
    if not all(own.strip().isdecimal() for own in classes.split(",")):
        raise InputError(f"--classes takes whole numbers, such as 10,20, not {classes!r}")
    runtime.start(hardware)
    from jaxphylo.cli import inputs, models, results
    from jaxphylo.io.spelling import table_row
    from jaxphylo.io.trees import newick_lines
    from jaxphylo.ml.profiles import NAME, find_profiles
    from jaxphylo.trees.tree import flatten

    matrix = inputs.load_matrix(data, reading)
    files = results.Results(output, (".nex", ".nwk", ".tsv"), [data, tree])
    given = inputs.one_tree(matrix, tree, reading, "`profiles`")
    with terminal.progress("fits") as report:
        counts = list(map(int, classes.split(",")))
        found = find_profiles(given, matrix, model, counts, folds, seed, report)
    rows = [table_row(row) for row in [("classes", "held_out"), *found.held_out.items()]]
    files.write(".nex", found.nexus_lines())
    files.write(".nwk", next(newick_lines(flatten(found.fit.trees))) + "\n")
    files.write(".tsv", rows)
    best, spelling = max(found.held_out, key=found.held_out.__getitem__), found.fit.model.spelling
    figures = {"classes": best, "held_out": found.held_out, "seed": found.seed}
    figures |= {"log_likelihood": found.fit.log_likelihood}
    figures |= {"parameters": models.estimates(matrix, found.fit.model)}
    files.finish("profiles", results.settings_of(arguments) | {"model": spelling}, figures)
    terminal.say("".join(rows).rstrip())
    use = "+".join(term for term in spelling.split("+")[:-1] if term.upper() not in ("F", "FO"))
    results.show(
        f"{best} classes predict best; use them as --model {use}+{NAME} "
        f"--model-file {output.out}.nex"
    )
