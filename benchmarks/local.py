"""LOCAL proposals a second beside MrBayes; then cores, memory and start-up."""

import functools
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common

common.require("mb", "time")
common.one_core()

import jax  # noqa: E402

import jaxphylo as jp  # noqa: E402

OTHER_MOVES = [f"{name}(Tau,V)" for name in ("ExtSPR", "ExtTBR", "NNI", "ParsSPR")]
OTHER_MOVES += [f"{name}(V)" for name in ("Multiplier", "Nodeslider", "TLMultiplier")]
LOCAL_ONLY = (
    "".join(f"propset {move}$prob=0;" for move in OTHER_MOVES) + "propset Local(Tau,V)$prob=1;"
)
LOCAL = ["--moves", "local", "--branch-prior", "exp:10", "--seed", 1, "--no-report"]
DS1 = ["DS1.fasta", "--model", "JC69", *LOCAL]


def ours(folder: Path, arguments: list, generations: int) -> float:
    """The whole command's CPU time, sample files included, less that of a short run.

    The short run is long enough to load the diagnostics' libraries, as the long one does.
    """
    short, long = (
        common.mcmc(folder, *arguments, "--chains", 8, "--generations", n)[0]
        for n in (10_000, 10_000 + generations)
    )
    return (long - short) / generations / 8


def peer(folder: Path, file: str, model: str, generations: int) -> float:
    setup = (
        f"prset statefreqpr=fixed(equal) brlenspr=unconstrained:exp(10); {model} mcmcp "
        "nruns=8 nchains=1;"
    )
    data = jp.read_matrix(common.SEQUENCES / file)
    quiet = "diagnfreq=1000000 printfreq=1000000"
    runs = [
        common.mrbayes(folder, data, f"{setup} {LOCAL_ONLY} mcmc ngen={n} {quiet};")
        for n in (1, generations)
    ]
    assert re.search(r"100.00 %\s+Local", runs[1][1])
    return (runs[1][0] - runs[0][0]) / generations / 8


def beside_mrbayes(folder: Path) -> None:
    gamma = ["dna_218x2294.phy", "--model", "JC69+G4{0.5}", *LOCAL]
    cases = [
        ("native", DS1, "", 160_000, 6000, "15x"),
        ("native", gamma, "lset rates=gamma; prset shapepr=fixed(0.5);", 16_000, 600, "25x"),
        ("portable", DS1, "", 12_000, 6000, "1x"),
    ]
    for back_end, arguments, model, generations, peer_generations, target in cases:
        os.environ["JAXPHYLO_BACKEND"] = back_end
        common.mcmc(folder, *arguments, "--chains", 8, "--generations", 1)  # fills the cache
        mine = functools.partial(ours, folder, arguments, generations)
        theirs = functools.partial(peer, folder, arguments[0], model, peer_generations)
        common.compare(f"{arguments[0]}, {back_end}", mine, theirs, target)
    del os.environ["JAXPHYLO_BACKEND"]


def library(folder: Path) -> None:
    """The public step, under a user's own `jit` and `vmap`."""
    gamma = "lset rates=gamma; prset shapepr=fixed(0.5);"
    cases = [
        ("DS1.fasta", "JC69", "", 50, 6000, "15x"),
        ("dna_218x2294.phy", "JC69+G4{0.5}", gamma, 4, 600, "25x"),
    ]
    for file, spelling, model, calls, peer_generations, target in cases:
        data = jp.read_matrix(common.SEQUENCES / file)
        init, step = jp.sampler(
            data, jp.model(spelling), "local", generations=2000, branch_prior="exp:10"
        )
        advance = jax.jit(jax.vmap(step))
        keys = list(jax.random.split(jax.random.key(1), (calls, 8)))
        state = jax.vmap(init)(jp.random_trees(jax.random.key(0), data.taxa, 8))
        donating = jax.jit(jax.vmap(step), donate_argnums=1)
        theirs = functools.partial(peer, folder, file, model, peer_generations)
        for label, function in {"": advance, ", donating its state": donating}.items():
            per_proposal(function, keys[:1], state)  # compiles
            mine = functools.partial(per_proposal, function, keys, state)
            common.compare(f"{file}, jp.sampler{label}", mine, theirs, target)


def per_proposal(advance: Callable, keys: list, start: object) -> float:
    start = jax.block_until_ready(jax.tree.map(jax.numpy.copy, start))

    def run() -> object:
        return functools.reduce(lambda state, key: advance(key, state)[0], keys, start)

    return common.cpu_seconds(run) / (len(keys) * 8 * 2000)


def cores(folder: Path) -> None:
    def seconds_in(place: Path) -> float:
        found = common.mcmc(place, *DS1, "--chains", 16, "--generations", 100_000)[1]
        return found["sampling_seconds"] / 1_600_000

    def seconds(count: int) -> float:
        os.sched_setaffinity(0, common.CORES[:count])
        return seconds_in(folder)

    def side_by_side() -> float:
        """Two separate one-core runs show what the machine's second core is worth."""

        def on_core(core: int) -> float:
            os.sched_setaffinity(0, [core])  # of this thread, and so of its child
            return seconds_in(folder / str(core)) / 2

        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(on_core, common.CORES[:2]))

    common.compare("two separate runs against one", side_by_side, lambda: seconds(1), "none")
    common.compare(
        "two cores against one, wall time", lambda: seconds(2), lambda: seconds(1), "1.8x"
    )


def memory(folder: Path) -> None:
    options = [*DS1[1:], "--chains", 1024, "--generations", 1000, "--out", folder / "many"]
    _, peak = common.seconds_and_megabytes(
        [*common.JAXPHYLO, "mcmc", common.SEQUENCES / DS1[0], *options]
    )
    print(f"1,024 chains: peak {peak:.0f} MB (target 2,048)")


def start_up(folder: Path) -> None:
    os.sched_setaffinity(0, common.CORES[:2])
    options = ["--model", "HKY+F", "--moves", "local", "--chains", "8", "--generations", "2000"]
    command = [
        *common.JAXPHYLO,
        "mcmc",
        common.SEQUENCES / "whales.fasta",
        *options,
        "--force",
        "--out",
        folder / "w",
    ]
    for attempt, cache in enumerate(["cold", "warm"] * 3):
        environment = os.environ | {"XDG_CACHE_HOME": str(folder / f"cache{attempt // 2}")}
        start = time.monotonic()
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment
        ) as process:
            times = [time.monotonic() - start for line in process.stderr if b"generations," in line]
        print(
            f"{cache} cache: progress shows after {times[0]:.1f} s, and generations "
            f"after {times[1]:.1f} s"
        )


with tempfile.TemporaryDirectory() as scratch:
    for part in common.chosen(library, beside_mrbayes, memory, cores, start_up):
        part(Path(scratch))
