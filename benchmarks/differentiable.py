"""The kit for differentiable models: derivatives, `prune`, simulation, and the examples."""

import functools
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import common

common.require()
common.one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402

EXAMPLES, KEY = Path(__file__).resolve().parents[1] / "examples", jax.random.key(1)
FILES = ("DS1.fasta", "DS4.fasta", "dna_218x2294.phy")
# Duan et al. (2024) collected these log marginal likelihoods from VBPI.
PUBLISHED = {"DS1": -7108.42, "DS2": -26367.72, "DS4": -13329.94, "DS5": -8214.61, "DS8": -8650.63}


def timer(function: Callable, *arguments: object) -> Callable[[], float]:
    """Return a measure of the seconds of one compiled call."""
    compiled = functools.partial(jax.jit(function), *jax.device_put(arguments))
    count = max(int(0.05 / min(common.cpu_seconds(compiled) for _ in range(2))), 1)
    return lambda: (
        common.cpu_seconds(lambda: [jax.block_until_ready(compiled()).shape for _ in range(count)])
        / count
    )


def derivatives(_: Path) -> None:
    """Ratios here are costs: the second figure over the first."""
    for file in FILES:
        data = jp.read_matrix(common.SEQUENCES / file)
        good = jp.ml_search(data, jp.model("JC69"), fast=True, seed=1).tree
        trees = {"good": good, "random": jp.random_trees(KEY, data.taxa, 1)[0]}
        for spelling in ("JC69", "GTR+F+G4{0.5}"):
            for kind, tree in trees.items():
                _derivatives(
                    f"{file}, {spelling}, a {kind} tree", tree, data, jp.model(spelling, data)
                )


def _derivatives(name: str, tree: jp.Tree, data: jp.Matrix, model: jp.Model) -> None:
    def value(lengths: jax.Array) -> jax.Array:
        return jp.log_likelihood(tree.with_lengths(lengths), data, model)

    lengths = jnp.asarray(tree.lengths, float) + 1e-4
    gradient = timer(jax.grad(value), lengths)
    product = timer(lambda x, v: jax.jvp(jax.grad(value), (x,), (v,))[1], lengths, lengths)
    common.compare(f"{name}: value, then gradient", timer(value, lengths), gradient, "at most 3")
    common.compare(f"{name}: gradient, then Hessian product", gradient, product, "at most 5")


def prune(_: Path) -> None:
    for file in FILES:
        _prune(file, jp.read_matrix(common.SEQUENCES / file))


def _prune(name: str, data: jp.Matrix) -> None:
    tree, model = jp.random_trees(KEY, data.taxa, 1)[0], jp.model("GTR+F", data)
    masks = np.where(data.masks & np.uint64(15), data.masks, 15)[data.codes]
    tips = jnp.asarray(masks[..., None] >> np.arange(4, dtype=np.uint64) & 1, float)
    shared = 0.25 + jnp.exp(-tree.node_lengths)[:, None, None] * (jnp.eye(4) - 0.25)[None]
    own, root = jnp.repeat(shared[:, None], data.characters, axis=1), jnp.full(4, 0.25)
    usual = timer(lambda x: jp.log_likelihood(tree.with_lengths(x), data, model), tree.lengths)
    cases = {
        "shared matrices": (timer(lambda x: jp.prune(tree, tips, x, root), shared), 1.3),
        "shared matrices, traced tips": (
            timer(lambda *x: jp.prune(tree, *x, root), tips, shared),
            1.3,
        ),
        "a matrix for each site": (timer(lambda x: jp.prune(tree, tips, x, root), own), 10),
    }
    for case, (measure, target) in cases.items():
        common.compare(f"{name}: log_likelihood, then {case}", usual, measure, f"at most {target}")


def simulation(_: Path) -> None:
    keys = jax.random.split(KEY, 1000)
    for taxa, spelling in ((10, "JC69"), (27, "GTR+G4"), (100, "HKY+G4")):
        _simulation(
            keys, jp.random_trees(KEY, list(map(str, range(taxa))), 1)[0], jp.model(spelling)
        )


def _simulation(keys: jax.Array, tree: jp.Tree, model: jp.Model) -> None:
    name, listed = f"{len(tree.taxa)} taxa, 500 sites, {model.spelling}", list(keys)
    batch = timer(jax.vmap(lambda key: jp.simulate_states(key, tree, model, 500)), keys)
    loci = [jp.simulate(key, tree, model, 500) for key in listed[:200]]

    def loop() -> float:
        return common.cpu_seconds(
            lambda: [jp.simulate(key, tree, model, 500).characters for key in listed]
        )

    common.compare(f"{name}: vmap, then a loop", batch, loop, "15", rounds=3)
    seconds = common.cpu_seconds(lambda: jp.prepare(loci, model)) / len(loci)
    print(f"{name}: {1000 * seconds:.1f} ms to prepare a locus")


def _example(folder: Path, name: str, *arguments: Path) -> tuple[float, str]:
    with common.empty_cache():
        began = time.monotonic()
        printed = common.run([sys.executable, EXAMPLES / name, *arguments], cwd=folder)[1]
    return time.monotonic() - began, printed


def variational(folder: Path) -> None:
    for name, published in PUBLISHED.items():
        seconds, printed = _example(
            folder, "variational_trees.py", common.SEQUENCES / f"{name}.fasta"
        )
        evidence = float(re.findall(r"-\d+\.\d+", printed)[-1])
        error = common.split_error(name, [folder / "variational_trees.nex"])
        print(
            f"{name}: {evidence:.2f}, {evidence - published:+.2f} from VBPI's (target 1), in "
            f"{seconds:.0f} s (target 300); largest split error {error:.3f}",
            flush=True,
        )


def influenza(folder: Path) -> None:
    dated = common.SHARED / "data/dated"
    files = (
        common.SEQUENCES / "h3n2_980x1762.fasta",
        dated / "h3n2_980.nwk",
        dated / "h3n2_980_dates.tsv",
    )
    seconds, printed = _example(folder, "phylodynamics.py", *files)
    print(f"{printed}in {seconds:.0f} s (target 600)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in common.chosen(derivatives, prune, simulation, variational, influenza):
            part(Path(scratch))
