"""What a gradient costs, and fitting beside IQ-TREE."""

import functools
import json
import re
import tempfile
from pathlib import Path

import common
import numpy as np

common.require("iqtree2", "time")
common.one_core()

import jax  # noqa: E402

import jaxphylo as jp  # noqa: E402


def timers(data: jp.Matrix, spelling: str, count: int) -> list:
    """Return measures of the seconds for a value, and for a value with all branch gradients."""
    trees, model = (
        jp.random_trees(jax.random.key(1), data.taxa, count, 0.03),
        jp.model(spelling, data),
    )

    def value(tree: jp.Tree, lengths: jax.Array) -> jax.Array:
        return jp.log_likelihood(tree.with_lengths(lengths), data, model)

    def timer(function: object) -> object:
        batched = jax.jit(
            lambda trees: jax.lax.map(lambda t: function(t, t.lengths), trees, batch_size=10)
        )
        jax.block_until_ready(batched(trees))
        return lambda: common.cpu_seconds(lambda: batched(trees)) / count

    return [timer(value), timer(jax.value_and_grad(value, 1))]


def cost(_: Path) -> None:
    for name, count in (("DS1.fasta", 2000), ("dna_218x2294.phy", 100)):
        data = jp.read_matrix(common.SEQUENCES / name)
        for spelling in ("JC69", "JC69+G4", "GTR+G4"):
            common.compare(
                f"{name}, {spelling}: value against gradient",
                *timers(data, spelling, count),
                "4x at most",
            )


def growth(_: Path) -> None:
    for taxa in (100, 1000):
        tree = jp.random_trees(jax.random.key(2), [f"t{i}" for i in range(taxa)], 1)[0]
        data = jp.simulate(jax.random.key(3), tree, jp.model("JC69"), 1000)
        timer = timers(data, "GTR+G4", 20_000 // taxa)[1]
        gradient = jax.jit(
            jax.grad(
                lambda b, t=tree, d=data: jp.log_likelihood(
                    t.with_lengths(b), d, jp.model("GTR+G4")
                )
            )
        )
        space = gradient.lower(tree.lengths).compile().memory_analysis().temp_size_in_bytes
        print(
            f"{taxa} taxa: {1e6 * min(timer() for _ in range(5)) / taxa:.1f} us and "
            f"{space / taxa:.0f} bytes of XLA's for each taxon"
        )


def iqtree(folder: Path, file: str, *options: object) -> tuple[float, str]:
    return common.run(
        [
            "iqtree2",
            "-s",
            common.SEQUENCES / file,
            "-nt",
            1,
            "-keep-ident",
            "-redo",
            "-seed",
            1,
            "-pre",
            folder / "iq",
            *options,
        ]
    )


def fit(folder: Path, file: str, trees: Path, spelling: str) -> tuple[float, dict]:
    options = ["--model", spelling, "--out", folder / "fit", "--force"]
    seconds, _ = common.run([*common.JAXPHYLO, "fit", common.SEQUENCES / file, trees, *options])
    return seconds, json.loads((folder / "fit.json").read_text())


def optima(folder: Path) -> None:
    for file, spelling in (
        ("whales.fasta", "GTR+F+G4"),
        ("dna_218x2294.phy", "GTR+F+G4"),
        ("prot_M126_27_269.phy", "LG+G4"),
    ):
        found = jp.search(
            jp.read_matrix(common.SEQUENCES / file), max_seconds=5, max_trees=1, seed=1
        )
        jp.write_trees(folder / "tree", found.trees)
        iqtree(folder, file, "-m", spelling, "-te", folder / "tree")
        theirs = float(
            re.search(r"Log-likelihood of the tree: (\S+)", (folder / "iq.iqtree").read_text())[1]
        )
        results = fit(folder, file, folder / "tree", spelling)[1]
        assert results["converged"]
        print(
            f"{file}, {spelling}: {results['log_likelihood']:.3f} against {theirs:.3f} "
            "(target within 0.05, or above)"
        )


def batch(folder: Path) -> None:
    """The topologies are random walks of five SPR steps from a most parsimonious tree."""
    data, model = jp.read_matrix(common.SEQUENCES / "DS1.fasta"), jp.model("JC69")
    best = jp.search(data, max_seconds=5, seed=1).trees[0]

    def walk(key: jax.Array) -> jp.Tree:
        return jax.lax.scan(
            lambda t, key: (jp.moves.spr(key, t)[0], None), best, jax.random.split(key, 5)
        )[0]

    trees = jax.vmap(walk)(jax.random.split(jax.random.key(4), 1000))
    jp.write_trees(folder / "trees", trees)
    jp.write_trees(folder / "tree", best)
    found, options = jp.fit(trees, data, model), ["DS1.fasta", "-m", "JC", "-te", folder / "tree"]

    def peer() -> float:
        return (
            -(iqtree(folder, *options)[0] - iqtree(folder, *options, "-z", folder / "trees")[0])
            / 1000
        )

    ours = functools.partial(jp.fit, trees, data, model)
    common.compare("fitting DS1 topologies", lambda: common.cpu_seconds(ours) / 1000, peer, "3x", 3)
    gains = found.log_likelihood - np.array(
        re.findall(r"lh=(\S+)", (folder / "iq.trees").read_text()), float
    )
    print(
        f"our optima less IQ-TREE's: {gains.min():.3f} to {gains.max():.3f}; "
        f"{found.converged.sum()} converged in {found.steps.mean():.0f} steps on average"
    )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(cost, growth, optima, batch):
        part(Path(scratch))
