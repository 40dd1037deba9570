"""All that must be tried on a real GPU: `make gpu-check`. It exits 1 if any check fails.

It needs no network and no install, only this checkout and a Python that has JAX for CUDA and the
package's other dependencies. The cheapest checks come first, each in a process of its own, so a
crash or a lack of time loses nothing before it. Results are also written to gpu-check.txt as they
come. With --emulated, the CUDA source runs on the CPU, in smaller cases.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHON = [sys.executable, "-u"]
JAXPHYLO = [*PYTHON, "-m", "jaxphylo"]
KINDS = ("dna", "morphology", "protein", "mixture", "sitewise", "long")
Check = tuple[str, str, list[object]]  # its name, the back end, and the command

ENVIRONMENT = """
import sys, jax, jaxtyping, optax, scipy, typer
print("JAX", jax.__version__, jax.devices(), jax.devices()[0].client.platform_version)
if sys.argv[1] == "cuda":
    from jaxphylo.kernels.cuda.compiling import nvrtc_version
    print("NVRTC", nvrtc_version())
    assert jax.default_backend() == "gpu", "JAX finds no GPU"
"""


def checks(back_end: str, folder: Path) -> Iterator[Check]:
    is_real = back_end == "cuda"
    device = ["--device", "gpu" if is_real else "cpu"]
    if not (ROOT / "jaxphylo/kernels/cuda/lib_launcher.so").exists():
        yield "the build", "", [*PYTHON, ROOT / "jaxphylo/kernels/native/build.py"]
    yield "the environment", back_end, [*PYTHON, "-c", ENVIRONMENT, back_end]
    for precision in ("float32", "float64"):
        for kind in KINDS:
            command: list[object] = [*PYTHON, "-m", "jaxphylo.cli.self_test", kind, precision]
            yield f"kernels and sweeps, {kind} in {precision}", back_end, command

    sizes = {1000: (1, 64, 1024), 20_000: (1, 16, 128), 200_000: (1, 4)} if is_real else {100: (2,)}
    taxa, seconds = (50, 0.3) if is_real else (6, 0)
    for sites, batches in sizes.items():
        bench: list[object] = [*JAXPHYLO, "bench", "--taxa", taxa, "--sites", sites]
        bench += ["--seconds", seconds, *(f"--batch={size}" for size in batches)]
        yield f"timings on {sites:,} sites", back_end, [*bench, *device]
        yield f"timings on {sites:,} sites, on the CPU", "native", [*bench, "--device", "cpu"]

    data, (taxa, sites) = folder / "data.fasta", (60, 60_000) if is_real else (7, 200)
    model: list[object] = ["--model", "HKY{4}+G4{0.5}", "--seed", 1, "--force"]
    simulate: list[object] = [*JAXPHYLO, "simulate", "--taxa", taxa, "--sites", sites, *model]
    yield "simulating data", "native", [*simulate, "--out", data.with_suffix("")]
    model[1] = "HKY+G4"
    works: dict[str, list[object]] = {
        "mcmc": ["--generations", 20_000 if is_real else 400, "--chains", 16 if is_real else 4],
        "search": ["--fast"] * (not is_real),
    }
    for name, options in works.items():
        command = [*JAXPHYLO, name, data, *model, *options, "--no-report", "--out", folder / name]
        yield f"a whole {name}", back_end, [*command, *device]
        yield f"a whole {name}, on the CPU", "native", [*command, "--device", "cpu"]


def attempt(back_end: str, command: list[object], cache: Path, limit: float) -> tuple[bool, str]:
    variables = {"JAXPHYLO_BACKEND": back_end, "XDG_CACHE_HOME": str(cache)}
    variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    variables |= {"JAX_PLATFORMS": "cpu"} if back_end != "cuda" else {}
    try:
        done = subprocess.run(
            list(map(str, command)),
            env=os.environ | variables,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return False, f"no end within {limit:.0f} s"
    faults = f"{done.stderr[-3000:]}exit status {done.returncode}" * bool(done.returncode)
    return not done.returncode, done.stdout + faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--emulated", action="store_true")
    parser.add_argument("--only", default="", help="Run the checks whose names hold this text.")
    parser.add_argument("--out", type=Path, default=Path("gpu-check.txt"))
    parser.add_argument("--seconds", type=float, default=600, help="The limit for one check.")
    asked, failed = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch, asked.out.open("w", buffering=1) as log:

        def say(text: str) -> None:
            for file in (sys.stdout, log):
                print(text, file=file, flush=True)

        folder = Path(scratch)
        for name, back_end, command in checks("cuda" + "-emulated" * asked.emulated, folder):
            if asked.only not in name and name not in ("the build", "simulating data"):
                continue
            began = time.monotonic()
            passed, output = attempt(back_end, command, folder / "cache", asked.seconds)
            say(f"{'ok' if passed else 'FAILED'}: {name}, in {time.monotonic() - began:.0f} s")
            for line in output.splitlines() * (output != "passed\n"):
                say(f"    {line}")
            failed += [name] * (not passed)
        say(f"failed: {json.dumps(failed)}" if failed else "every check passed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
