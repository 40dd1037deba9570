"""jaxphylo score."""

import itertools
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime.errors import InputError, listing, warn

_CHUNK_CELLS = 2e8

if TYPE_CHECKING:  # `--help` must not import JAX
    import numpy as np

    from jaxphylo.characters.matrix import Matrix
    from jaxphylo.models.model import AnyModel
    from jaxphylo.patterns.prepared import Prepared
    from jaxphylo.trees.tree import Tree


def _rows(table: "np.ndarray", first: int, digits: int) -> str:
    """Whole numbers print the same as integers, and much sooner."""
    from jaxphylo.io.printer import numbered_rows

    whole = ((table == table.round()) & (abs(table) < 10**digits)).all()
    return numbered_rows(table, first, spelling="%d" if whole else f"%.{digits}g")


def _explain_infinite(values: "np.ndarray", first: int) -> None:
    causes = (
        (values != values, "nan: under +ASC a tree must have some length, or nothing could vary"),
        (values == -math.inf, "-inf: branches of length 0 join taxa whose states differ"),
    )
    for flags, cause in causes:
        if numbers := [str(first + row) for row in flags.nonzero()[0]]:
            warn(f"tree {listing(numbers)} scores {cause}")


def score(
    data: options.Data,
    trees: options.Trees,
    *,
    gaps: options.Gaps,
    weighting: options.Weighting,
    model: options.ModelName = None,
    mixture: options.Mixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    details: Annotated[
        bool,
        Option(
            "--details", help="Add steps, extra regions, and consistency and retention indices."
        ),
    ] = False,
    per_character: Annotated[
        bool,
        Option("--per-character", help="Add a column with the score of each character or site."),
    ] = False,
    precision: options.Precision = "float64",
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Print each tree's parsimony score, or with --model its log-likelihood, as TSV."""
    runtime.start(hardware, precision)
    import jax
    import jax.numpy as jnp

    import jaxphylo as jp
    from jaxphylo.characters.matrix import active_weights
    from jaxphylo.cli import batches, inputs, mixtures, models
    from jaxphylo.models.sharing import refuse_unlinked
    from jaxphylo.patterns.prepared import bind
    from jaxphylo.runtime import devices
    from jaxphylo.trees.tree import any_polytomy

    matrix = inputs.load_matrix(data, reading, partition)
    if by_model := inputs.is_by_model(matrix, model, partition, lengths):
        inputs.refuse_for_parsimony(vars(weighting))
    if details and by_model:
        raise InputError("--details is for parsimony; under --model there is --per-character")
    header = ["steps", "extra_regions", "consistency_index", "retention_index"] * details
    header += [f"character_{i + 1}" for i in range(matrix.characters * per_character)]

    def by_parsimony(chunk: "Tree", polytomies: bool, own: "Matrix | None" = None) -> list:
        choices: Any = scoring._asdict() | {"polytomies": polytomies}
        if not header:
            return [jp.parsimony_score(chunk, own or matrix, **choices)]
        found = jp.parsimony_details(chunk, own or matrix, **choices)
        counts = [
            (c * active_weights(matrix)).sum(axis=1) for c in (found.steps, found.extra_regions)
        ]
        indices = [*counts, found.consistency_index, found.retention_index]
        return indices * details + [found.scores] * per_character + [found.scores.sum(axis=1)]

    def by_likelihood(chunk: "Tree", prepared: "Prepared", bound: "AnyModel") -> list:
        if not per_character:
            return [jp.log_likelihood(chunk, prepared, bound)]
        sites = jp.site_log_likelihoods(chunk, prepared, bound)[:, : matrix.characters]
        return [sites, sites.sum(axis=1)]

    columns: Callable[..., list]
    shared: tuple = ()
    if not by_model:
        mixtures.refuse_without_model(mixture)
        matrix, scoring = inputs.choose_scoring(matrix, gaps, weighting)
        columns = by_parsimony
        stream = inputs.trees_for(matrix, trees, reading, "ignore", may_lack=True)
    else:
        model = mixtures.spelled(model, matrix, mixture)
        matrix, chosen = models.choose_model(matrix, model, lengths, gaps)
        refuse_unlinked(chosen, "`score`, which reads one length for each branch,")
        models.say_starting_values(matrix, chosen)
        shared = bind(matrix, chosen, matrix.taxa)
        columns = by_likelihood
        stream = inputs.trees_for(matrix, trees, reading, "require", may_lack=True)
    size = batches.chunk_size(len(matrix.taxa), matrix.codes.size + 200 * len(header), _CHUNK_CELLS)
    digits = 14 if precision == "float64" else 8
    pending = "\t".join(["tree", *header, "log_likelihood" if by_model else "score"]) + "\n"
    count, (complete, others) = 0, batches.complete_and_other_trees(stream)

    def on_its_taxa(chunk: "Tree") -> "np.ndarray":
        own = batches.without_names(matrix, chunk)
        if by_model:
            found = by_likelihood(own[1], *bind(own[0], shared[1], own[1].taxa))
        else:
            found = by_parsimony(own[1], any_polytomy(chunk), own[0])
        return jax.device_get(jnp.column_stack(found))

    tables = batches.evaluate(
        lambda *x: jnp.column_stack(columns(*x)), complete, size, shared, by_model
    )
    # A bar would be drawn over rows that go to the same terminal.
    with terminal.progress("trees", bar=not sys.stdout.isatty()) as report:
        for table in itertools.chain(tables, map(on_its_taxa, others)):
            if devices.is_leader():
                sys.stdout.write(pending + _rows(table, count + 1, digits))
                sys.stdout.flush()
            if by_model:
                _explain_infinite(table[:, -1], count + 1)
            count, pending = count + len(table), ""
            if count >= size:
                report(count, None, "")
