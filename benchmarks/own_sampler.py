"""What a user gives up by driving the sampler in their own code, or with their own prior."""

import os
import statistics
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

SEEDS = range(1, 1 + int(os.environ.get("BENCHMARK_ROUNDS", 3)))
GENERATIONS, STEP = 800_000, 500
JC = jp.model("JC69")


def ess_of_own_loop(folder: Path, seed: int) -> float:
    """Return the topology's effective samples for a second, after burn-in and compilation."""
    data, keys = jp.read_matrix(common.SEQUENCES / "DS1.fasta"), jax.random.key(seed)
    tuned = jp.burn_in(keys, data, JC, branch_prior="exp:10", generations=GENERATIONS // 4)
    init, step = jp.sampler(data, JC, tuned.move, branch_prior="exp:10", generations=STEP)
    advance, tree_of = jax.jit(jax.vmap(step), donate_argnums=1), jax.jit(lambda own: own.tree)
    keys = list(jax.random.split(keys, (GENERATIONS * 3 // 4 // STEP, len(tuned.trees))))
    states = advance(keys[0], jax.vmap(init)(tuned.trees))[0]
    trees, start = [jax.device_get(tree_of(states))], time.perf_counter()
    for key in keys[1:]:
        states = advance(key, states)[0]
        trees.append(jax.device_get(tree_of(states)))
    seconds, stacked = time.perf_counter() - start, jax.tree.map(lambda *x: np.stack(x, 1), *trees)
    paths = [folder / f"own{run}.nwk" for run in range(len(tuned.trees))]
    for run, path in enumerate(paths):
        jp.write_trees(path, stacked[run])
    return jp.summarize(paths, burn_in=0)["topology_ess"] / seconds


def ess_of_the_command(folder: Path, seed: int) -> float:
    """The same, counting the three quarters of its sampling time whose samples it keeps."""
    options = [*common.REFERENCE_MODEL, "--generations", GENERATIONS, "--seed", seed, "--no-report"]
    found = common.mcmc(folder, "DS1.fasta", *options, "--sample-every", STEP)[1]
    return found["topology_ess"] / (0.75 * found["sampling_seconds"])


def learned_move(folder: Path) -> None:
    pairs = [(ess_of_own_loop(folder, seed), ess_of_the_command(folder, seed)) for seed in SEEDS]
    ratios = sorted(own / theirs for own, theirs in pairs)
    print(
        f"DS1, effective topologies a second in jit(vmap(step)) and in the command: "
        f"{np.round(pairs).tolist()}; {statistics.median(ratios):.2f}x "
        f"({ratios[0]:.2f} to {ratios[-1]:.2f}; target 0.8)"
    )


def own_prior(folder: Path) -> None:
    key = jax.random.key(1)
    tree = jp.random_trees(key, [f"t{i}" for i in range(10_000)], 1)[0]
    data = jp.simulate(key, tree, JC, 200)

    def seconds_for_a_step(prior: str | Callable, generations: int) -> Callable[[], float]:
        init, step = jp.sampler(data, JC, "local", branch_prior=prior, generations=generations)
        advance = jax.jit(lambda state: step(key, state)[0], donate_argnums=0)
        states = [jax.block_until_ready(advance(init(tree)))]

        def once() -> None:
            states.append(jax.block_until_ready(advance(states.pop())))

        return lambda: common.cpu_seconds(once) / generations

    ours = seconds_for_a_step("exp:10", 100_000)
    for name, prior, generations in [
        ("a gamma density", lambda lengths: jnp.log(lengths) - 20 * lengths, 100_000),
        ("another sum over branches", lambda lengths: -jnp.log1p((10 * lengths) ** 2), 5000),
        ("no sum over branches", lambda lengths: -(lengths.sum() ** 2), 500),
    ]:
        label = f"LOCAL at 10,000 taxa, under {name} and under exp:10"
        common.compare(label, seconds_for_a_step(prior, generations), ours, "none")


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(learned_move, own_prior):
        part(Path(scratch))
