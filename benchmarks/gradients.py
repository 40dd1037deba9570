"""What a gradient costs, and fitting beside IQ-TREE."""

import ctypes
import functools
import itertools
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
                "2.5x at most",
            )


class Allocations(ctypes.Structure):
    """glibc's mallinfo2."""

    _fields_ = [(f"field{i}", ctypes.c_size_t) for i in range(10)]


def allocated_bytes() -> int:
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Allocations
    found = mallinfo()
    return found.field4 + found.field7  # mapped, and in use on the heap


def gradient_bytes(tree: jp.Tree, data: jp.Matrix) -> int:
    """XLA's temporaries, and the working memory that the kernel keeps from its first call."""
    gradient = jax.grad(lambda b: jp.log_likelihood(tree.with_lengths(b), data, jp.model("GTR+G4")))
    compiled = jax.jit(gradient).lower(tree.lengths).compile()
    before = allocated_bytes()
    compiled(tree.lengths).block_until_ready()
    return allocated_bytes() - before + compiled.memory_analysis().temp_size_in_bytes


def growth(_: Path) -> None:
    """A kernel only ever enlarges its memory, so each size adds to the last. Run this first."""
    cases, held = [], 0
    for taxa in (100, 1000, 10_000):
        tree = jp.random_trees(jax.random.key(2), [f"t{i}" for i in range(taxa)], 1)[0]
        data = jp.simulate(jax.random.key(3), tree, jp.model("JC69"), 1000)
        held += gradient_bytes(tree, data)
        print(f"{taxa} taxa: at most {held / taxa:.0f} bytes for each")
        cases.append(data)

    def for_each_taxon(data: jp.Matrix) -> object:
        timer = timers(data, "GTR+G4", max(20_000 // len(data.taxa), 10))[1]
        return lambda: timer() / len(data.taxa)

    for pair in itertools.pairwise(cases):
        label = "time for each taxon, of {:,} and of {:,}".format(*(len(d.taxa) for d in pair))
        common.compare(label, *map(for_each_taxon, pair), "1x")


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


def reported(folder: Path) -> float:
    text = (folder / "iq.iqtree").read_text()
    return float(re.search(r"Log-likelihood of the tree: (\S+)", text)[1])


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
        theirs = reported(folder)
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
        f"our optima less IQ-TREE's: {gains.min():.3f} to {gains.max():.3f}, and within 0.05 for "
        f"{(abs(gains) < 0.05).sum()}; {found.converged.sum()} converged in "
        f"{found.steps.mean():.0f} steps on average"
    )
    best = int(gains.argmax())
    jp.write_trees(folder / "tree", found.trees[best])
    iqtree(folder, *options, "-blfix")
    print(
        f"where we gain most, IQ-TREE scores our lengths {reported(folder):.3f}, "
        f"and we {found.log_likelihood[best]:.3f}"
    )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(growth, cost, optima, batch):
        part(Path(scratch))
