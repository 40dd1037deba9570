"""jaxphylo simulate."""

from typing import Annotated, Literal

from typer import Option

from jaxphylo.cli import options, runtime
from jaxphylo.runtime.errors import InputError


def simulate(
    output: options.Output,
    model: options.ModelName = "JC69",
    sites: Annotated[int, Option(min=1, help="The number of characters to simulate.")] = 1000,
    tree: Annotated[
        str | None, Option(metavar="FILE", help="One tree, with branch lengths.")
    ] = None,
    taxa: Annotated[
        int | None, Option(min=3, help="Draw a random tree of this many taxa instead.")
    ] = None,
    mean_length: Annotated[
        float | None, Option(help="The mean branch length of a random tree. Default: 0.1.")
    ] = None,
    states: Annotated[
        int | None, Option(help="The number of states under MK and ORDERED. Default: 2.")
    ] = None,
    format: Annotated[
        Literal["fasta", "nexus"] | None,
        Option(help="The format of the matrix. Default: fasta for sequences, and otherwise nexus."),
    ] = None,
    seed: options.Seed = None,
    model_file: options.ModelFile = None,
) -> None:
    """Evolve characters down a tree. Write P.fasta or P.nex, and the tree as P.nwk."""
    arguments = dict(locals())
    runtime.start()
    import jax

    import jaxphylo as jp
    from jaxphylo.characters.matrix import kind_of
    from jaxphylo.cli import models, results
    from jaxphylo.io.fasta import format_fasta
    from jaxphylo.io.nexus_writer import format_nexus
    from jaxphylo.io.trees import newick_lines, stream_trees
    from jaxphylo.runtime.control import check_positive, choose_seed
    from jaxphylo.trees.tree import concatenate

    if (tree is None) == (taxa is None) or (tree and mean_length is not None):
        raise InputError("give either --tree, or --taxa with an optional --mean-length")
    check_positive(mean_length=mean_length)
    chosen, seed = jp.model(model, model_file=model_file), choose_seed(seed)
    shape, characters = jax.random.split(jax.random.key(seed))
    if tree is None:
        trees = jp.random_trees(
            shape, [f"t{i + 1}" for i in range(taxa or 0)], 1, mean_length or 0.1
        )
    elif len(trees := concatenate(list(stream_trees(tree, None, "require")))) > 1:
        raise InputError(f"{tree} holds {len(trees)} trees, and simulate takes one")
    matrix = jp.simulate(characters, trees[0], chosen, sites, states=states)
    models.say_starting_values(matrix, chosen)
    as_nexus = format == "nexus" or (format is None and kind_of(matrix, 0) == "standard")
    suffix, spell = (".nex", format_nexus) if as_nexus else (".fasta", format_fasta)
    files = results.Results(output, (suffix, ".nwk"), [tree])
    files.write(suffix, spell(matrix))
    files.write(".nwk", next(newick_lines(trees)) + "\n")
    files.finish("simulate", results.settings_of(arguments), {"seed": seed})
