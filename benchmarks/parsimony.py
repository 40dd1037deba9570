"""Inapplicable parsimony on random trees, beside phangorn's fitch; then from file to scores."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import common
import numpy as np

common.require("Rscript", "time")
common.one_core()

import jax  # noqa: E402
import phangorn  # noqa: E402

import jaxphylo as jp  # noqa: E402

TIME_FITCH = """
trees <- .compressTipLabel(read.tree("trees.nwk"))
trees <- reorder(trees, "postorder")
seconds <- system.time(scores <- fitch(trees, data))
cat((seconds[[1]] + seconds[[2]]) / length(trees), sum(scores))
"""


def fitch_timer(folder: Path, data: jp.Matrix, trees: jp.Tree) -> Callable[[], float]:
    jp.write_trees(folder / "trees.nwk", trees.with_lengths(float("nan")))
    expected = sum(jp.parsimony_score(trees, data, "missing").tolist())

    def seconds() -> float:
        each, total = phangorn.run(folder, data, TIME_FITCH)
        assert total == expected
        return each

    return seconds


def measure(folder: Path, name: str, target: str) -> None:
    data = jp.read_matrix(common.MORPHOLOGY / f"matrices/{name}.nex")
    trees = jp.random_trees(jax.random.key(1), data.taxa, 2000)
    peer = fitch_timer(folder, data, trees)
    for back_end, goal, copies in (("native", target, 50), ("portable", "3x", 5)):
        batch = trees[np.tile(np.arange(2000), copies)]
        os.environ["JAXPHYLO_BACKEND"] = back_end
        score = functools.partial(jp.parsimony_score, batch, data, "inapplicable")
        compiling = common.cpu_seconds(score) - common.cpu_seconds(score)
        ours = functools.partial(lambda f, n: common.cpu_seconds(f) / n, score, len(batch))
        common.compare(f"{name}, {back_end}, compiled in {compiling:.1f} s", ours, peer, goal)
    del os.environ["JAXPHYLO_BACKEND"]


def in_memory(folder: Path) -> None:
    measure(folder, "Zhu2013", "25x")
    measure(folder, "Dikow2009", "40x")


def from_file(folder: Path) -> None:
    path = common.MORPHOLOGY / "matrices/Zhu2013.nex"
    data = jp.read_matrix(path)
    trees = jp.random_trees(jax.random.key(2), data.taxa, 10_000)
    jp.write_trees(folder / "some.nwk", trees.with_lengths(float("nan")))
    text, many = (folder / "some.nwk").read_bytes(), folder / "many.nwk"
    command = [*common.JAXPHYLO, "score", path, many]
    for count in (100_000, 1_000_000):
        with open(many, "wb") as file:
            file.writelines([text] * (count // len(trees)))
        assert common.run(command)[1].count("\n") == count + 1
        _, peak = common.seconds_and_megabytes(command)
        print(f"{count:,} trees from a file: peak {peak:.0f} MB")
    peer = fitch_timer(folder, data, trees[:2000])
    common.compare(
        "a million trees, start-up included", lambda: common.run(command)[0] / 1e6, peer, "10x", 3
    )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(in_memory, from_file):
        part(Path(scratch))
