"""Time and memory of the commands at ten times the usual taxa, sites, chains and trees.

The time is that of the work: a command's CPU seconds less those of the same command with almost
nothing to do, which are shown as its start-up. The cache is warm.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import common

common.require("time")
common.one_core()

import jax  # noqa: E402

import jaxphylo as jp  # noqa: E402

USUAL = {"taxa": 50, "sites": 1000}


def matrix(folder: Path, model: str, taxa: int, sites: int) -> tuple[Path, jp.Matrix]:
    tree = jp.random_trees(jax.random.key(1), [f"t{i}" for i in range(taxa)], 1, 0.1)[0]
    data = jp.simulate(jax.random.key(2), tree, jp.model(model), sites)
    jp.write_matrix(folder / "data.nex", data)
    return folder / "data.nex", data


def measure(idle: list, busy: list) -> tuple[float, float, float]:
    common.run([*common.JAXPHYLO, *idle])  # fills the cache
    start_up = common.run([*common.JAXPHYLO, *idle])[0]
    seconds, megabytes = common.seconds_and_megabytes([*common.JAXPHYLO, *busy])
    return start_up, seconds - start_up, megabytes


def tenfold(name: str, job: Callable[..., tuple[float, float, float]], **usual: int) -> None:
    start_up, seconds, megabytes = job(**usual)
    print(f"{name}, {usual}: {seconds:.1f} s, {megabytes:.0f} MB, start-up {start_up:.1f} s")
    for axis, size in usual.items():
        found = job(**usual | {axis: 10 * size})
        print(
            f"  ten times the {axis}: time {found[1] / seconds:.1f}x, "
            f"memory {found[2] / megabytes:.2f}x, start-up {found[0] / start_up:.1f}x",
            flush=True,
        )


def mcmc(folder: Path) -> None:
    def job(taxa: int, sites: int, chains: int) -> tuple[float, float, float]:
        path, _ = matrix(folder, "JC69", taxa, sites)
        options = ["--model", "JC69", "--chains", chains, "--seed", 1, "--no-report", "--force"]
        command = ["mcmc", path, *options, "--out", folder / "out", "--generations"]
        return measure([*command, 1], [*command, 7200])

    tenfold("mcmc", job, **USUAL, chains=16)


def score(folder: Path) -> None:
    def job(model: str, taxa: int, sites: int, trees: int) -> tuple[float, float, float]:
        path, data = matrix(folder, model, taxa, sites)
        some = jp.random_trees(jax.random.key(3), data.taxa, 1000)
        jp.write_trees(folder / "few", some.with_lengths(float("nan")) if model == "MK" else some)
        text = (folder / "few").read_bytes()
        with open(folder / "many", "wb") as file:
            file.writelines([text] * (1 + trees // 1000))
        options = [] if model == "MK" else ["--model", model]
        common.run([*common.JAXPHYLO, "score", path, folder / "many", *options])
        return measure(*(["score", path, folder / name, *options] for name in ("few", "many")))

    tenfold("score --model", functools.partial(job, "JC69"), **USUAL, trees=20_000)
    tenfold("score", functools.partial(job, "MK"), **USUAL, trees=200_000)


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(mcmc, score):
        part(Path(scratch))
