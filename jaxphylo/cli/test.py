"""jaxphylo test."""

import sys
from typing import Annotated

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.errors import InputError

_COLUMNS = ("log_likelihood", "delta", "bootstrap", "kh", "sh", "au", "elw")
_LEVEL = 0.05


def test(
    data: options.Data,
    trees: options.Trees,
    *,
    model: options.ModelName = None,
    mixture: options.GuidedMixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    replicates: Annotated[
        int,
        Option(
            min=1,
            help="The number of resamplings for each test, and for each of the AU test's ten "
            "scales.",
        ),
    ] = defaults.TEST_REPLICATES,
    seed: options.Seed = None,
    out: Annotated[str | None, Option(metavar="P", help="Also write P.tsv and P.json.")] = None,
    force: Annotated[bool, Option("--force", help="Replace existing results.")] = False,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Print the KH, SH and AU tests and the expected likelihood weight of each tree, as TSV."""
    arguments = dict(locals())
    runtime.start(hardware)
    import itertools

    import numpy as np

    from jaxphylo.cli import inputs, mixtures, models, results
    from jaxphylo.io.spelling import table_row
    from jaxphylo.ml.tree_tests import run_tests
    from jaxphylo.runtime import devices
    from jaxphylo.runtime.control import choose_seed

    if force and not out:
        raise InputError("--force replaces the files of --out, which is not given")
    matrix = inputs.load_matrix(data, reading, partition)
    patterns, given = (".tsv", *mixtures.patterns(mixture)), [data, trees, mixture.guide_tree]
    files = results.Results(options.Output(out, force), patterns, given) if out else None
    model = mixtures.spelled(model, matrix, mixture)
    batches = iter(inputs.trees_for(matrix, trees, reading, "signed"))
    first = next(batches)
    matrix, chosen, _ = models.choose_model_or_find(
        matrix, model, lengths, options.Gaps(), tree=first[0]
    )
    chosen = mixtures.guided(matrix, chosen, mixture, reading, files)
    with terminal.progress("") as report:
        found = run_tests(
            itertools.chain([first], batches), matrix, chosen, replicates, choose_seed(seed), report
        )
    count, best = len(found.au), int(found.log_likelihood.argmax())
    terminal.say(f"the model was fitted on the first tree; the seed was {found.seed}")
    if copies := int(np.sum(found.first_copy != np.arange(count))):
        terminal.say(
            f"{terminal.counted(copies, 'trees')} repeat an earlier topology, and so its results"
        )
    columns = found._asdict() | {"delta": found.log_likelihood[best] - found.log_likelihood}
    table = np.stack([columns[name] for name in _COLUMNS], axis=1).round(5)

    def rows() -> "itertools.chain[str]":
        numbered = (table_row([i, *row.tolist()]) for i, row in enumerate(table, 1))
        return itertools.chain([table_row(["tree", *_COLUMNS])], numbered)

    if devices.is_leader():
        sys.stdout.writelines(rows())
    kept = int(np.count_nonzero(found.au >= _LEVEL))
    terminal.say(
        f"tree {best + 1} is the best; AU rejects {count - kept:,} of {count:,} at {_LEVEL}"
    )
    if files:
        files.write(".tsv", rows())
        figures: dict[str, object] = {
            "trees": count,
            "best_tree": best + 1,
            "not_rejected_by_au": kept,
            "seed": found.seed,
        }
        figures |= {
            "log_likelihood": found.log_likelihood[best],
            "parameters": models.estimates(matrix, found.model),
        }
        files.finish(
            "test",
            results.settings_of(arguments)
            | {"model": chosen.spelling}
            | models.settings_for(matrix, chosen),
            figures,
        )
