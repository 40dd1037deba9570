"""jaxphylo demo."""

import shutil
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from jaxphylo.runtime.errors import InputError, listing

EXAMPLES = Path(__file__).parents[1] / "data"
_IN_THE_MANUAL = {
    "dna.fasta": "simulated.fasta",
    "trees.nwk": "simulated.nwk",
    "morphology.nex": "illustrative.nex",
    "viruses.fasta": "viruses.fasta",
    "dates.tsv": "dates.tsv",
}


def _copy_files(folder: Path, force: bool) -> None:
    if not force and (found := [name for name in _IN_THE_MANUAL if (folder / name).exists()]):
        raise InputError(f"{folder} has {listing(found)} already; --force replaces them")
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in _IN_THE_MANUAL.items():
        shutil.copyfile(EXAMPLES / source, folder / name)
    print(f"wrote {listing(list(_IN_THE_MANUAL))} in {folder}")


def demo(
    out: Annotated[
        str | None,
        Option(
            metavar="P",
            help="Results go to files that start with this. Default: a new temporary folder.",
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace existing results.")] = False,
    files: Annotated[
        str | None,
        Option(
            metavar="FOLDER",
            help="Copy the manual's example files to this folder, and run nothing.",
        ),
    ] = None,
) -> None:
    """Run a Bayesian and a parsimony analysis on the embedded examples."""
    from jaxphylo.cli import run

    if files is not None:
        if out is not None:
            raise InputError("--files runs nothing, so there is nothing for --out")
        return _copy_files(Path(files), force)
    prefix = out or str(Path(tempfile.mkdtemp(prefix="jaxphylo-"), "demo"))
    dna, morphology = str(EXAMPLES / "simulated.fasta"), str(EXAMPLES / "illustrative.nex")

    def step(title: str, *arguments: str, name: str) -> None:
        command = [*arguments, "--out", f"{prefix}.{name}", *["--force"] * force]
        print(f"\n{title}\n$ jaxphylo {' '.join(command)}", flush=True)
        if status := run(command):
            raise Exit(status)

    step(
        "1. A posterior of trees, from simulated DNA.",
        "mcmc",
        dna,
        "--model",
        "HKY",
        "--seed",
        "1",
        name="mcmc",
    )
    import jaxphylo as jp

    taxa, paths = jp.read_matrix(dna).taxa, (EXAMPLES / "simulated.nwk", f"{prefix}.mcmc.con.tre")
    truth, found = (jp.split_frequencies(jp.read_trees(path, taxa)) for path in paths)
    print(
        f"The consensus has {len(truth.keys() & found.keys())} of the true tree's "
        f"{len(truth)} clades."
    )
    step(
        "2. Parsimony under the three treatments of gaps, on an illustrative matrix of "
        "invented animals.",
        *("compare", morphology, "--seed", "1"),
        name="compare",
    )
    step(
        "3. The four passes for one character.",
        *(
            "ancestral",
            morphology,
            f"{prefix}.compare.inapplicable.nwk",
            "--character",
            "2",
            "--passes",
        ),
        name="ancestral",
    )
    print(
        f"\nOpen {prefix}.mcmc.html, {prefix}.compare.html and {prefix}.ancestral.character2.svg."
    )
