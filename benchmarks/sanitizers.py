"""The CUDA kernels under ThreadSanitizer and AddressSanitizer, on real threads.

It records launches of every kernel, and replays them outside Python. It exits 1 on a report, or if
ThreadSanitizer misses a barrier that is removed on purpose.
"""

import ctypes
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

REPLAY = Path(__file__).with_name("replay.cc")
CXX = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", "-w", "-I", compiling.HERE]
LAUNCH = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, *[ctypes.c_uint] * 7, *[ctypes.c_void_p] * 3
)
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
    init, step = jp.sampler(dna, model, "curvature,spr", branch_prior=lambda lengths: -lengths)
    jax.block_until_ready(step(jax.random.key(2), init(trees[0])))
    kernels.default().clade_sums(trees.children[0], np.ones((8, 2), np.uint32)).block_until_ready()
    constraints = [dna.taxa[:3]]
    jp.ml_search(dna, model, starts=1, seed=1)
    jp.run_mcmc(
        dna, model, out=folder / "run", chains=4, generations=4000, seed=1, constraints=constraints
    )


def record(folder: Path) -> dict[str, Variant]:
    """Leave each kernel's last launch in a file of its name."""
    library, variants, held, load = folder / "record.so", {}, [], loading.emulated
    subprocess.run([*CXX, "-shared", "-fPIC", "-DRECORD", REPLAY, "-o", library], check=True)
    write = ctypes.CDLL(str(library)).record

    def recording(variant: Variant) -> tuple[Any, Any]:
        launch, handle = load(variant)

        def stand_in(*arguments: Any) -> int:
            blocks, threads, parameters = arguments[1], arguments[4], ctypes.c_void_p(arguments[9])
            variants[variant.kernel] = variant
            write(bytes(folder / variant.kernel), blocks, threads, parameters)
            return ctypes.cast(launch, LAUNCH)(*arguments)

        held.append(LAUNCH(stand_in))
        return held[-1], handle

    loading.emulated = recording
    exercise(folder)
    return variants


def replay(folder: Path, variant: Variant, sanitizer: str, files: dict | None = None) -> str:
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
    done = subprocess.run([program, folder / variant.kernel], capture_output=True, text=True)
    return done.stderr or f"exit status {done.returncode}" * bool(done.returncode)


with tempfile.TemporaryDirectory() as scratch:
    recorded, misses = record(Path(scratch)), 0
    assert set(recorded) == set(compiling.KERNELS), set(compiling.KERNELS) - set(recorded)
    for kernel, variant in recorded.items():
        for sanitizer in ("thread", "address"):
            report = replay(Path(scratch), variant, sanitizer)
            print(f"{kernel}, {sanitizer}: {report[:3000] or 'clean'}", flush=True)
            misses += bool(report)
    for kernel, name, old, new in SABOTAGE:
        text = compiling.sources()[name]
        assert old in text
        files = compiling.sources() | {name: text.replace(old, new)}
        is_caught = "data race" in replay(Path(scratch), recorded[kernel], "thread", files)
        print(f"{kernel} without a barrier: {'caught' if is_caught else 'MISSED'}")
        misses += not is_caught
sys.exit(bool(misses))
