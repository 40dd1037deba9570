"""Whole trees a second under JC69+G4, beside libpll."""

import tempfile
from pathlib import Path

import common
import numpy as np

common.require("cc")
common.one_core()

import jax  # noqa: E402

import jaxphylo as jp  # noqa: E402

CASES = {"DS1.fasta": (2000, "6x", "3x"), "dna_218x2294.phy": (100, "5x", "2.5x")}


def libpll_input(data: jp.Matrix, trees: jp.Tree) -> str:
    (patterns,) = jp.prepare(data, jp.model("JC69")).observed.stacks
    block = jax.tree.map(lambda leaf: np.asarray(leaf)[0], patterns)
    sites = np.count_nonzero(block.weights)
    symbols = np.array(list("-ACMGRSVTWYHKDBN"))[(2 ** np.arange(4) @ block.alphabet).astype(int)]
    lines = [f"{len(data.taxa)} {sites} {len(trees)}"]
    lines += ["".join(symbols[row[:sites]]) for row in block.tips]
    lines.append(" ".join(str(int(weight)) for weight in block.weights[:sites]))
    for children, lengths in zip(np.array(trees.children), np.array(trees.lengths), strict=True):
        lines.append(" ".join(map(str, [*children.ravel(), *lengths])))
    return "\n".join(lines)


def measure(program: Path, name: str, count: int, double: bool, target: str) -> None:
    data, model = jp.read_matrix(common.SEQUENCES / name), jp.model("JC69+G4{0.5}")
    drawn = jp.random_trees(jax.random.key(1), data.taxa, count, mean_length=0.03)
    text = libpll_input(data, drawn)
    first = common.cpu_seconds(lambda: jp.log_likelihood(drawn, data, model))
    last = float(jp.log_likelihood(drawn, data, model)[-1])

    def ours() -> float:
        return common.cpu_seconds(lambda: jp.log_likelihood(drawn, data, model)) / count

    def peer() -> float:
        results = [common.run([program, tips], input=text)[1].split() for tips in (0, 1)]
        np.testing.assert_allclose([float(score) for _, score in results], last, rtol=1e-6)
        return min(float(seconds) for seconds, _ in results)

    label = f"{name}, float{64 if double else 32}, compiled in {first - count * ours():.1f} s"
    common.compare(label, ours, peer, target)


with tempfile.TemporaryDirectory() as folder:
    binary = Path(folder) / "libpll_trees"
    common.run(
        ["cc", "-O2", Path(__file__).with_name("libpll_trees.c"), "-lpll", "-lm", "-o", binary]
    )
    for alignment, (batch, *targets) in CASES.items():
        for x64, goal in zip((False, True), targets, strict=True):
            with jax.enable_x64(x64):
                measure(binary, alignment, batch, x64, goal)
