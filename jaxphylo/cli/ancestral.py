"""jaxphylo ancestral."""

import itertools
from typing import Annotated

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime.errors import InputError


def ancestral(
    data: options.Data,
    trees: options.Trees,
    output: options.Output,
    *,
    gaps: options.Gaps,
    model: options.ModelName = None,
    partition: options.Partition = None,
    tree: Annotated[
        int | None, Option(min=1, help="Use this tree only. Default: all; figures show the first.")
    ] = None,
    character: Annotated[
        str | None, Option(metavar="SET", help="Draw these characters on the tree.")
    ] = None,
    passes: Annotated[bool, Option("--passes", help="Draw the four passes side by side.")] = False,
    reading: options.Reading,
) -> None:
    """Reconstruct ancestral states by parsimony, or with --model their probabilities."""
    arguments = dict(locals())
    runtime.start()
    from jaxphylo.cli import inputs, results
    from jaxphylo.likelihood.fit import fit_parameters
    from jaxphylo.patterns.treatment import ON_HIERARCHY
    from jaxphylo.report import ancestral as report

    matrix = inputs.load_matrix(data, reading, partition)
    by_model = inputs.is_by_model(matrix, model, partition)
    if passes and (by_model or character is None):
        raise InputError(
            "--passes draws parsimony's passes, so it needs --character and no --model"
        )
    drawn = inputs.character_set(matrix, character, "--character")
    files = results.Results(output, (".states.tsv", ".nwk", ".character[0-9]*.svg"), [data, trees])
    if not by_model:
        if gaps.gaps in ON_HIERARCHY:
            raise InputError(
                f"--gaps {gaps.gaps} is for scores and searches; --model follows a hierarchy"
            )
        matrix, scoring = inputs.choose_scoring(matrix, gaps, options.Weighting())
    else:
        matrix, chosen = inputs.choose_model(matrix, model, gaps)
    lengths = "require" if by_model else "signed"
    stream = inputs.trees_for(matrix, trees, reading, lengths)
    numbered = list(
        itertools.islice(enumerate(itertools.chain.from_iterable(stream), 1), (tree or 1) - 1, tree)
    )
    if not numbered:
        raise InputError(f"{stream.source} has only {terminal.counted(stream.count, 'trees')}")
    first, found = numbered[0][1], dict[str, object](trees=len(numbered))
    if not by_model:
        files.write(".states.tsv", report.state_table(numbered, matrix, scoring.gaps))
        figures = report.parsimony_figures(first, matrix, scoring.gaps, drawn, passes)
    else:
        models = [fit_parameters(one, matrix, chosen) for _, one in numbered]
        found["parameters"] = inputs.estimates(matrix, models[0])
        if fitted := inputs.free_values(matrix, models[0]):
            which = "each tree; on the first" if len(models) > 1 else "the tree"
            terminal.say(f"fitted, with the lengths as they are, on {which}: {fitted}")
        files.write(".states.tsv", report.probability_table(numbered, matrix, models))
        figures = report.probability_figures(first, matrix, models[0], drawn)
    files.write(".nwk", (report.labelled_newick(one) for _, one in numbered))
    for index, figure in zip(drawn, figures, strict=True):
        files.write(f".character{index + 1}.svg", figure)
    files.finish("ancestral", results.settings_of(arguments), found)
