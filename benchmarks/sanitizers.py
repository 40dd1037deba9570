"""The CUDA kernels under ThreadSanitizer and AddressSanitizer, on real threads.

It records launches of every kernel, and replays them outside Python. It exits 1 on a report, or if
ThreadSanitizer misses a barrier that is removed on purpose.
"""

import ctypes
import functools
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

os.environ["JAXPHYLO_BACKEND"] = "cuda-emulated"

import jax
import numpy as np

import jaxphylo as jp
from jaxphylo import kernels
from jaxphylo.cli.self_test import simulated_data
from jaxphylo.kernels.cuda import compiling, loading
from jaxphylo.kernels.cuda.compiling import Variant
from jaxphylo.mcmc.moves.rogue_regraft import RogueRegrafts
from jaxphylo.mcmc.rogue_learning import no_rogues

REPLAY = Path(__file__).with_name("replay.cc")
CXX = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", "-w", "-I", compiling.HERE]
# The driver's ordinary launch, and its cooperative one.
LAUNCHES = [
    ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, *[ctypes.c_uint] * 7, *[ctypes.c_void_p] * n)
    for n in (3, 2)
]
SHARING = ("whole_tree", "sweep_quartets", "sweep_curvature", "sweep_guided", "sweep_ascent")
# A kernel, and the file and the text in which it loses a barrier.
SABOTAGE = (
    ("prune", "whole_tree.h", "tree.total;\n    barrier();", "tree.total;"),
    (
        "prune_gradient",
        "prune_gradient.cu",
        "sum_slopes(count);\n      barrier();",
        "sum_slopes(count);",
    ),
)


def exercise(folder: Path) -> None:
    dna, morphology = simulated_data(8, 200)
    trees, model = jp.random_trees(jax.random.key(1), dna.taxa, 5), jp.model("K80{2}+G4{0.5}")
    jp.parsimony_score(trees, morphology).block_until_ready()
    jp.parsimony_score(trees, jp.prepare([morphology], jp.model("MK"))).block_until_ready()
    jp.log_likelihood(trees, dna, model).block_until_ready()
    jax.block_until_ready(jax.grad(lambda m: jp.log_likelihood(trees, dna, m).sum())(model))
    # No fused sweep knows this prior, so each proposal is scored by a kernel of its own.
    init, step = jp.sampler(dna, model, "curvature,spr", branch_prior=lambda b: -(b.sum() ** 2))
    jax.block_until_ready(step(jax.random.key(2), init(trees[0])))
    kernels.default().clade_sums(trees.children[0], np.ones((8, 2), np.uint32)).block_until_ready()
    dating = jp.dating.Dating("igr", "fossilized", tip_dates={dna.taxa[0]: (1, 2)})
    init, step = jp.sampler(dna, model, dating=dating)
    jax.block_until_ready(
        step(key := jax.random.key(2), init(jp.dating.random_tree(key, dna.taxa, dating)))
    )
    init, step = jp.sampler(dna, model, RogueRegrafts(20, no_rogues()))
    rogues = functools.partial(step, key, init(trees[0]))
    constraints = [dna.taxa[:3]]
    jp.ml_search(dna, model, starts=1, seed=1)
    jp.run_mcmc(
        dna, model, out=folder / "run", chains=4, generations=4000, seed=1, constraints=constraints
    )
    jax.block_until_ready(rogues())  # last, since a run may give this move no turn


def exercise_shared_sites() -> None:
    """Several blocks share each of these trees."""
    names, model = list("abcdefgh"), jp.model("JC69")
    tree = jp.random_trees(jax.random.key(1), names, 1, 0.5)[0]
    data = jp.simulate(jax.random.key(2), tree, model, 3000)
    jax.block_until_ready(
        jax.grad(lambda t: jp.log_likelihood(tree.with_lengths(t), data, model))(tree.lengths)
    )
    jp.ml_search(data, model, fast=True, seed=1)
    for moves in ("local", "curvature", "parsimony_spr"):
        init, step = jp.sampler(data, model, moves, generations=6)
        jax.block_until_ready(step(jax.random.key(2), init(tree)))


def record(folder: Path) -> dict[str, Variant]:
    """Leave each kernel's last launch in a file of its name, and its last cooperative one too."""
    library, variants, held, load = folder / "record.so", {}, [], loading.emulated
    subprocess.run([*CXX, "-shared", "-fPIC", "-DRECORD", REPLAY, "-o", library], check=True)
    write = ctypes.CDLL(str(library)).record

    def recording(variant: Variant) -> tuple[Any, Any, Any]:
        *launches, handle = load(variant)

        def stand_in(together: int, *arguments: Any) -> int:
            blocks, threads, parameters = arguments[1], arguments[4], ctypes.c_void_p(arguments[9])
            variants[name := variant.kernel + ", shared" * together] = variant
            write(bytes(folder / name), blocks, threads, parameters)
            return ctypes.cast(launches[together], LAUNCHES[together])(*arguments)

        held.extend(kind(functools.partial(stand_in, n)) for n, kind in enumerate(LAUNCHES))
        return *held[-2:], handle

    loading.emulated = recording
    exercise_shared_sites()
    exercise(folder)
    return variants


def replay(
    folder: Path, name: str, variant: Variant, sanitizer: str, files: dict | None = None
) -> str:
    """Return the sanitizer's report, if any."""
    flags, host = ["-O1", "-g", "-pthread", f"-fsanitize={sanitizer}"], []
    for source in (REPLAY, compiling.HERE / "emulator.cc"):
        host.append(built := folder / f"{source.stem}.{sanitizer}.o")
        if not built.exists():
            options = ["-DJAXPHYLO_REAL_THREADS", "-c", source, "-o", built]
            subprocess.run([*CXX, *flags, *options], check=True)
    program = folder / "replay"
    program.write_bytes(compiling.for_emulator(variant, [*flags, *host], files))
    program.chmod(0o700)
    done = subprocess.run([program, folder / name], capture_output=True, text=True)
    return done.stderr or f"exit status {done.returncode}" * bool(done.returncode)


with tempfile.TemporaryDirectory() as scratch:
    recorded, misses = record(Path(scratch)), 0
    wanted = {*compiling.KERNELS, *(f"{kernel}, shared" for kernel in SHARING)}
    assert wanted <= set(recorded), wanted - set(recorded)
    for kernel, variant in recorded.items():
        for sanitizer in ("thread", "address"):
            report = replay(Path(scratch), kernel, variant, sanitizer)
            print(f"{kernel}, {sanitizer}: {report[:3000] or 'clean'}", flush=True)
            misses += bool(report)
    for kernel, name, old, new in SABOTAGE:
        text = compiling.sources()[name]
        assert old in text
        files = compiling.sources() | {name: text.replace(old, new)}
        is_caught = "data race" in replay(Path(scratch), kernel, recorded[kernel], "thread", files)
        print(f"{kernel} without a barrier: {'caught' if is_caught else 'MISSED'}")
        misses += not is_caught
sys.exit(bool(misses))
