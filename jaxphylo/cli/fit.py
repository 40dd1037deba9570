"""jaxphylo fit."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxphylo.cli import options, runtime, terminal
from jaxphylo.runtime import defaults
from jaxphylo.runtime.types import Json

_CHUNK_CELLS = 2e6

if TYPE_CHECKING:  # `--help` must not import JAX
    from jaxphylo.likelihood.fit import Fit
    from jaxphylo.models.model import AnyModel
    from jaxphylo.patterns.prepared import Prepared
    from jaxphylo.trees.tree import Tree


def fit(
    data: options.Data,
    trees: options.Trees,
    output: options.Output,
    *,
    model: options.ModelName = None,
    mixture: options.GuidedMixtures,
    partition: options.Partition = None,
    lengths: options.Lengths = None,
    merge: options.Merge = False,
    gaps: options.Gaps,
    max_steps: Annotated[
        int, Option(min=1, help="Take at most this many steps of optimization for each tree.")
    ] = defaults.FIT_STEPS,
    site_rates: options.SiteRates = False,
    reading: options.Reading,
    hardware: options.Hardware,
) -> None:
    """Fit branch lengths and model parameters to each topology by maximum likelihood."""
    arguments = dict(locals())
    runtime.start(hardware)
    import jax
    import numpy as np

    from jaxphylo.cli import batches, inputs, merging, mixtures, models, results
    from jaxphylo.io.spelling import table_row
    from jaxphylo.io.trees import newick_lines, parse_trees
    from jaxphylo.likelihood.fit import describe_fit, fit_arrays, warn_of_extreme_rates
    from jaxphylo.likelihood.fitting import goes_tree_by_tree
    from jaxphylo.likelihood.one_fit import OneFit
    from jaxphylo.models.columns import column_names, column_values
    from jaxphylo.models.model import has_site_frequencies
    from jaxphylo.models.stacked import stack
    from jaxphylo.patterns.prepared import bind

    matrix = inputs.load_matrix(data, reading, partition)
    patterns: tuple[str, ...] = (".nwk", results.PARTS, ".tsv", results.MODELS, results.SCHEME)
    patterns += (mixtures.SITES, *mixtures.patterns(mixture))
    files = results.Results(output, patterns, [data, trees, partition, mixture.guide_tree])
    model = mixtures.spelled(model, matrix, mixture)
    stream = iter(inputs.trees_for(matrix, trees, reading, "signed"))
    first = next(stream)
    chunks = itertools.chain([first], stream)
    merged = merging.choose_model(matrix, model, lengths, gaps, merge, output.out, tree=first[0])
    matrix, chosen, tables = merged[:3]
    if merged.scheme:
        files.write(results.SCHEME, merged.scheme)
    files.write_models(tables)
    chosen = mixtures.guided(matrix, chosen, mixture, reading, files)
    prepared, chosen = bind(matrix, chosen, matrix.taxa)
    names = column_names(stack(chosen), fixed_too=True)
    figures = ("aic", "bic", "converged", "log_likelihood")
    table = [table_row(["tree", *names, *figures])]
    best: Json = {}
    unfinished, kept = [], list["Fit"]()  # the second holds the best fit

    sizes, by_part = np.asarray(prepared.observed.part_sizes), list[str]()

    def fit_chunk(chunk: "Tree", prepared: "Prepared", bound: "AnyModel") -> tuple:
        arrays, sizes = fit_arrays(chunk, prepared, bound, max_steps), prepared.observed.part_sizes
        return arrays, jax.vmap(lambda m, _: column_values(m, sizes, True)[0])(*arrays[1:3])

    def in_batches() -> Iterator[tuple["Fit", "np.ndarray"]]:
        size = batches.chunk_size(len(matrix.taxa), matrix.codes.size, _CHUNK_CELLS)
        for arrays, values in batches.evaluate(fit_chunk, chunks, size, (prepared, chosen)):
            yield describe_fit(prepared, chosen, arrays), values

    def tree_by_tree() -> Iterator[tuple["Fit", "np.ndarray"]]:
        def watch(total: float) -> bool:
            report(len(table) - 1, None, f"fitting, at {total:.2f}")
            return True

        fitter = OneFit(prepared, chosen, matrix.taxa, jax.process_count() > 1)
        for tree in itertools.chain.from_iterable(chunks):
            one = fitter(tree, most_steps=max_steps, watch=watch)
            values = list(models.estimates(matrix, one.model).values())
            if one.trees.shape:
                by_part.extend(line + "\n" for line in newick_lines(one.trees))
                mean = one.trees[0].with_lengths(sizes / sizes.sum() @ one.trees.lengths)
                one = one._replace(trees=mean)
            yield jax.tree.map(lambda leaf: np.asarray(leaf)[None], one), np.array([values])

    def fitted_trees() -> Iterator[str]:
        for found, values in (
            tree_by_tree() if goes_tree_by_tree(prepared, chosen) else in_batches()
        ):
            for i, newick in enumerate(newick_lines(found.trees)):
                row = {name: getattr(found, name)[i].item() for name in figures}
                if len(table) == 1:
                    warn_of_extreme_rates(jax.tree.map(lambda leaf: leaf[0], found.model))
                estimates = dict(zip(names, values[i].tolist(), strict=True))
                if not best or row["log_likelihood"] > best["log_likelihood"]:
                    kept[:] = [jax.tree.map(lambda leaf, i=i: leaf[i], found)] if site_rates else []
                    best.update(
                        row,
                        best_tree=len(table),
                        parameters=estimates,
                        free_parameters=found.parameters[i],
                    )
                if not row["converged"]:
                    unfinished.append(len(table))
                table.append(table_row([len(table), *estimates.values(), *row.values()]))
                yield newick + "\n"
            report(len(table) - 1, None, "")

    with terminal.progress("trees") as report:
        files.write(".nwk", fitted_trees())
    if by_part:
        files.write(results.PARTS, by_part)
    files.write(".tsv", table)
    for one in kept:
        tree = parse_trees("".join(by_part), matrix.taxa) if by_part else one.trees
        count = len(sizes) * (best["best_tree"] - 1)
        files.write(
            mixtures.SITES,
            mixtures.site_table(
                tree[count : count + len(sizes)] if by_part else tree, matrix, one.model
            ),
        )
    best |= {"trees": len(table) - 1, "converged": not unfinished, "unconverged_trees": unfinished}
    used = {"model": chosen.spelling, **models.settings_for(matrix, chosen)}
    files.finish("fit", results.settings_of(arguments) | used, best | merged.figures)
    if unfinished:
        terminal.say(
            f"warning: NOT converged for {len(unfinished)} of {best['trees']} trees; "
            "raise --max-steps"
        )
    which = f" (tree {best['best_tree']}, the best of {best['trees']})" * (best["trees"] > 1)
    criteria = f", AIC {best['aic']:.2f}, BIC {best['bic']:.2f}" * (
        not has_site_frequencies(chosen)
    )
    results.show(f"log-likelihood {best['log_likelihood']:.4f}{criteria}{which}")
