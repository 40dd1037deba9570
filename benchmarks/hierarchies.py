"""Likelihood on a hierarchy: its cost, convergence and calibration, and what splitting loses."""

import csv
import json
import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common

common.require()
common.one_core()
os.environ.setdefault("JAXPHYLO_BACKEND", "native")  # as commands do, so that only one is traced

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy.stats import gamma  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.characters.alphabets import GAP, KINDS, STANDARD  # noqa: E402
from jaxphylo.characters.matrix import plain_matrix  # noqa: E402
from jaxphylo.likelihood.choose import sized_for_chains, with_dependence  # noqa: E402
from jaxphylo.posterior.problem import Problem  # noqa: E402
from jaxphylo.runs.parallel_chains import ParallelChains  # noqa: E402
from jaxphylo.runs.starts import starting_chains  # noqa: E402
from jaxphylo.trees.splits import split_keys  # noqa: E402
from jaxphylo.trees.tree import flatten, node_lengths, on_host  # noqa: E402

warnings.simplefilter("ignore", jp.InputWarning)
NAMES = [row["matrix"] for row in common.table(common.MORPHOLOGY / "matrices.tsv")]
INAPPLICABLE = ("--gaps", "inapplicable", "--hierarchy", "auto")
TAXA, REPLICATES, SAMPLES, MEAN_LENGTH = 12, 200, 200, 0.2
# Each character's controller, counted within its block.
PLAIN, SMALL, NESTED, LARGE = (None,), (None, 0, 0), (None, 0, 1), (None, *[0] * 12)


def path_of(name: str) -> Path:
    return common.MORPHOLOGY / f"matrices/{name}.nex"


def mcmc(folder: Path, name: str, *options: Any) -> tuple[float, dict]:
    command = [*common.JAXPHYLO, "mcmc", path_of(name), "--seed", 1, *options]
    seconds, _ = common.run([*command, "--out", folder / "out", "--force"])
    return seconds, json.loads((folder / "out.json").read_text())


def _cycles(data: jp.Matrix, model: Any) -> Callable[[], Any]:
    parallel = ParallelChains(Problem(data, model), "default", np.full(1, 2), 1)
    count = 10 * parallel.cycle
    arguments = parallel.arguments(
        starting_chains(parallel), parallel.first_tuning(), 0, count, count
    )
    parallel.spread(*arguments)
    return lambda: parallel.spread(*arguments)


def cost(folder: Path) -> None:
    """The default moves, with and without the hierarchy in turn. The command is run too."""
    for name in NAMES:
        chosen = mcmc(folder, name, *INAPPLICABLE, "--generations", 600)[1]["settings"]
        data = jp.with_hierarchy(jp.read_matrix(path_of(name)))
        plain = jp.model(None, data)
        sized = sized_for_chains(data, with_dependence(data, plain))
        runs = [_cycles(data, model) for model in (sized, plain)]
        ratio = np.median([np.divide(*map(common.cpu_seconds, runs)) for _ in range(5)])
        split = len(chosen["approximate_blocks"])
        print(f"{name}, {chosen['model']}, {split} split: {ratio:.2f}x (limit 4)", flush=True)
        jax.clear_caches()


def _frequencies(folder: Path) -> dict[str, float]:
    with open(folder / "out.splits.tsv", encoding="utf-8") as file:
        return {row[0]: float(row[1]) for row in list(csv.reader(file, delimiter="\t"))[1:]}


def splitting(folder: Path) -> None:
    """On a matrix whose blocks all fit +ED64, the default against that and against missing gaps."""
    exact = None
    for options in ((*INAPPLICABLE, "--model", "MK+ASC+G4+ED64"), INAPPLICABLE, ()):
        with common.empty_cache():
            seconds, found = mcmc(folder, "Vinther2008", *options)
        exact, own = exact or _frequencies(folder), _frequencies(folder)
        apart = max(abs(exact.get(split, 0) - own.get(split, 0)) for split in exact | own)
        print(
            f"{found['settings']['model']}: converged {found['converged']} in {seconds:.0f} s, "
            f"tree length {found['parameters']['TL']['mean']:.3f}, splits within {apart:.3f} of "
            "the exact ones",
            flush=True,
        )


def _evolve_block(random: np.random.Generator, tree: jp.Tree, block: tuple, rate: float) -> list:
    """Event by event, with none of the product's matrices. State 2 is inapplicable."""

    def settled(states: list[int]) -> list[int]:
        for own, above in enumerate(block):
            applies = above is None or states[above] == 1
            states[own] = (
                2 if not applies else random.integers(2) if states[own] == 2 else states[own]
            )
        return states

    nodes, lengths = {2 * TAXA - 2: settled([2] * len(block))}, np.asarray(node_lengths(tree))
    for row, pair in reversed(list(enumerate(tree.children.tolist()))):
        for child in pair:
            states = nodes[child] = list(nodes[TAXA + row])
            for own in random.integers(
                len(block), size=random.poisson(len(block) * rate * lengths[child])
            ):
                states[own] ^= states[own] != 2
                settled(states)
    return [nodes[tip] for tip in range(TAXA)]


def _simulate(seed: int, tree: jp.Tree, shape: float, blocks: list[tuple]) -> jp.Matrix:
    random, edges = np.random.default_rng(seed), gamma.ppf(np.arange(5) / 4, shape)
    rates = 4 * np.diff(gamma.cdf(edges, shape + 1))
    codes = np.hstack(
        [_evolve_block(random, tree, block, random.choice(rates)) for block in blocks]
    )
    controls: dict[Any, list[int]] = {}
    for block, start in zip(blocks, np.cumsum([0, *map(len, blocks)]).tolist(), strict=False):
        for own, above in list(enumerate(block))[1:]:
            controls.setdefault(start + above, []).append(start + own)
    data = plain_matrix(tree.taxa, codes, [1, 2, GAP], KINDS.index(STANDARD))
    return jp.with_hierarchy(data, controls)


def _calibrate(matrices: list[jp.Matrix], spelling: str, trees: jp.Tree, shapes: Any) -> list:
    """Return the share of true splits in each replicate's sampled trees."""
    model = jp.model(spelling)

    def sample(item: tuple) -> tuple:
        data, key = item
        prior = f"exp:{1 / MEAN_LENGTH}"
        init, step = jp.sampler(data, model, "default", estimate=True, branch_prior=prior)

        def advance(state: Any, key: jax.Array) -> tuple:
            state = step(key, state)[0]
            return state, (state.tree, state.model.gamma_shape)

        start = init(jp.random_trees(key, data.taxa, 1)[0])
        return jax.lax.scan(advance, start, jax.random.split(key, SAMPLES * 5 // 4))[1]

    keys = jax.random.split(jax.random.key(2), REPLICATES)
    found = jax.jit(lambda *item: jax.lax.map(sample, item))(jp.prepare(matrices, model), keys)
    drawn, alphas = jax.tree.map(lambda leaf: np.asarray(leaf)[:, -SAMPLES:], found)
    covered = []
    for values, truth in (
        (drawn.lengths.sum(axis=-1), trees.lengths.sum(axis=-1)),
        (alphas, shapes),
    ):
        low, high = np.quantile(values, [0.025, 0.975], axis=1)
        covered.append(np.mean((low <= truth) & (truth <= high)))
    found_keys = split_keys(flatten(drawn))[:, TAXA:].reshape(REPLICATES, -1)
    shares, strong = [], []
    for own, truth in zip(found_keys, split_keys(trees)[:, TAXA:], strict=True):
        splits, counts = np.unique(own, return_counts=True)
        shares.append(np.isin(own, truth).mean())
        strong += [
            (c / SAMPLES, s in truth)
            for s, c in zip(splits, counts, strict=True)
            if c >= 0.8 * SAMPLES
        ]
    claimed, right = np.mean(strong, axis=0)
    print(
        f"  {spelling}: 95% intervals cover length {covered[0]:.3f}, shape {covered[1]:.3f}; "
        f"splits of 0.8 and up average {claimed:.3f}, and {right:.3f} are true",
        flush=True,
    )
    return shares


def calibration(folder: Path) -> None:
    """Trees, gamma shapes and matrices are drawn from the prior."""
    taxa = [f"t{i}" for i in range(TAXA)]
    trees = on_host(jp.random_trees(jax.random.key(1), taxa, REPLICATES, MEAN_LENGTH))
    shapes = np.random.default_rng(1).exponential(size=REPLICATES).clip(0.01)
    for blocks, spellings in (
        ([PLAIN] * 20 + [SMALL, NESTED] * 10, ["MK+G4+ED"]),
        ([PLAIN] * 20 + [LARGE] * 5, ["MK+G4+ED9", "MK+G4+ED3"]),
    ):
        print(f"blocks of up to {max(map(len, blocks))} characters:", flush=True)
        matrices = [_simulate(i, trees[i], shapes[i], blocks) for i in range(REPLICATES)]
        missing = _calibrate(matrices, "MK+G4", trees, shapes)
        for spelling in spellings:
            gains = np.subtract(own := _calibrate(matrices, spelling, trees, shapes), missing)
            print(
                f"    true splits in a sampled tree: {np.mean(own):.3f}, {gains.mean():+.4f} ± "
                f"{gains.std() / len(gains) ** 0.5:.4f} over gaps as missing",
                flush=True,
            )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(cost, splitting, calibration):
        part(Path(scratch))
