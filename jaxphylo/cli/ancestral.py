"""jaxphylo ancestral."""

import itertools
from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError


def ancestral(
    data: options.Data,
    trees: Annotated[
        str | None, Argument(metavar="[TREES]", help="The trees, unless --samples is given.")
    ] = None,
    *,
    output: options.Output,
    samples: Annotated[
        str | None,
        Option(metavar="P", help="Average over the trees and parameters of the run with --out P."),
    ] = None,
    clade: Annotated[
        list[str] | None,
        Option(
            metavar="A,B",
            help="With --samples: reconstruct the most recent common ancestor of these taxa. "
            "Repeatable. Default: every clade of the consensus.",
        ),
    ] = None,
    outgroup: Annotated[
        str | None, Option(metavar="A", help="With --samples: root unrooted trees on this taxon.")
    ] = None,
    burn_in: Annotated[
        float | None,
        Option(
            help="With --samples: the fraction to discard as burn-in. Default: that of the run."
        ),
    ] = None,
    max_samples: Annotated[
        int | None,
        Option(
            min=1,
            help="With --samples: use about this many samples. Default: "
            f"{defaults.ANCESTRAL_SAMPLES}.",
        ),
    ] = None,
    gaps: options.Gaps,
    model: options.ModelName = None,
    mixture: options.GuidedMixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    tree: Annotated[
        int | None,
        Option(
            min=1,
            help="Use only the tree of this number. Default: all, of which the figures show the "
            "first.",
        ),
    ] = None,
    character: Annotated[
        str | None, Option(metavar="SET", help="Draw these characters on the tree.")
    ] = None,
    passes: Annotated[
        bool,
        Option(
            "--passes",
            help="Draw the four passes of the algorithm for inapplicable data side by side.",
        ),
    ] = False,
    reading: options.Reading,
) -> None:
    """Reconstruct ancestral states: by parsimony, under a model, or over a posterior."""
    arguments = dict(locals())
    if (trees is None) == (samples is None):
        raise InputError("give either a file of trees, or --samples and the --out of a run")
    of_trees = ("model", "partition", "lengths", "tree", "passes", *vars(gaps), *vars(mixture))
    given = arguments | vars(gaps) | vars(mixture)
    for name in of_trees if samples else ("clade", "outgroup", "burn_in", "max_samples"):
        if given[name] is not None and given[name] is not False:
            cause = (
                "cannot go with --samples, which takes its trees and model from the run"
                if samples
                else "is for --samples"
            )
            raise InputError(f"--{name.replace('_', '-')} {cause}")
    runtime.start()
    if trees is None:
        from jaxphylo.cli.posterior_states import average_over_samples

        return average_over_samples(
            arguments | {"max_samples": max_samples or defaults.ANCESTRAL_SAMPLES}
        )
    from jaxphylo.cli import inputs, mixtures, models, results
    from jaxphylo.likelihood.one_fit import fit_parameters
    from jaxphylo.models.sharing import refuse_unlinked
    from jaxphylo.patterns.treatment import ON_HIERARCHY
    from jaxphylo.report import ancestral as report

    matrix = inputs.load_matrix(data, reading, partition)
    by_model = inputs.is_by_model(matrix, model, partition, lengths)
    if passes and (by_model or character is None):
        raise InputError(
            "--passes draws parsimony's passes, so it needs --character and no --model"
        )
    drawn = inputs.character_set(matrix, character, "--character")
    patterns = (".states.tsv", ".nwk", ".character[0-9]*.svg", *mixtures.patterns(mixture))
    files = results.Results(output, patterns, [data, trees, mixture.guide_tree])
    if not by_model:
        mixtures.refuse_without_model(mixture)
        if gaps.gaps in ON_HIERARCHY:
            raise InputError(
                f"--gaps {gaps.gaps} is for scores and searches; --model follows a hierarchy"
            )
        matrix, scoring = inputs.choose_scoring(matrix, gaps, options.Weighting())
    else:
        model = mixtures.spelled(model, matrix, mixture)
        matrix, chosen = models.choose_model(matrix, model, lengths, gaps)
        chosen = mixtures.guided(matrix, chosen, mixture, reading, files)
        refuse_unlinked(chosen, "`ancestral`, which reads one length for each branch,")
    stream = inputs.trees_for(matrix, trees, reading, "require" if by_model else "signed")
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
        fits = [fit_parameters(one, matrix, chosen) for _, one in numbered]
        found["parameters"] = models.estimates(matrix, fits[0])
        if fitted := models.free_values(matrix, fits[0]):
            which = "each tree; on the first" if len(fits) > 1 else "the tree"
            terminal.say(f"fitted, with the lengths as they are, on {which}: {fitted}")
        files.write(".states.tsv", report.probability_table(numbered, matrix, fits))
        figures = report.probability_figures(first, matrix, fits[0], drawn)
    files.write(".nwk", (report.labelled_newick(one) for _, one in numbered))
    for index, figure in zip(drawn, figures, strict=True):
        files.write(f".character{index + 1}.svg", figure)
    files.finish("ancestral", results.settings_of(arguments), found)
