"""jaxphylo rogues."""

from typing import Annotated

from typer import Argument, Option

from jaxphylo.cli import options, runtime
from jaxphylo.runtime.errors import InputError

_MOST_TREES = 2000


def rogues(
    trees: Annotated[
        list[str],
        Argument(metavar="TREES...", help="Best trees, bootstrap trees, or a posterior's samples."),
    ],
    output: options.Output,
    burn_in: Annotated[float, Option(help="The fraction of each file to discard as burn-in.")] = 0,
    threshold: Annotated[
        float,
        Option(
            help="Keep the splits above this frequency in the consensus. 1 gives the strict "
            "consensus."
        ),
    ] = 0.5,
) -> None:
    """Find the taxa that blur a consensus, and write the consensus without them."""
    arguments = dict(locals())
    runtime.start()
    import numpy as np

    from jaxphylo.cli import results, terminal
    from jaxphylo.io.support import reduced_newick, rogue_table
    from jaxphylo.summaries.diagnostics import share_of
    from jaxphylo.summaries.sample_files import SampleFiles
    from jaxphylo.trees.rogues import find_rogues
    from jaxphylo.trees.tree import concatenate

    files = results.Results(output, (".tsv", ".tre"), trees)
    samples = SampleFiles(trees, burn_in)
    if samples.weights:
        raise InputError(f"{trees[0]}: its trees have weights; give the samples themselves")
    kept = sum(count - share_of(count, burn_in) for count in samples.rows)
    if (step := -(-kept // _MOST_TREES)) > 1:
        terminal.say(f"using one tree in {step} of the {kept:,}")
    chunks = [
        chunk[(rows >= first) & ((rows - first) % step == 0)]
        for run, count in enumerate(samples.rows)
        for first in [np.int64(share_of(count, burn_in))]
        for rows, chunk in samples.chunks(run)
    ]
    with terminal.progress("rogues") as report:
        found = find_rogues(used := concatenate(chunks), threshold, report)
    files.write(".tsv", rogue_table(found))
    files.write(".tre", reduced_newick(found))
    figures = {"trees": len(used), "rogues": found.groups, "gains": found.gains}
    files.finish("rogues", results.settings_of(arguments), figures)
    results.show(f"rogues: {', '.join(name for own in found.groups for name in own) or 'none'}")
