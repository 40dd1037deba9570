"""Compile the native code. Run as a script, this rebuilds it in a checkout.

Each instruction set gets a library of its own, so that no inline function compiled for one can
be linked into another.
"""

import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parents[1]
KERNELS = (
    "block",
    "likelihood",
    "gradient",
    "parsimony",
    "sankoff",
    "block_cost",
    "rearrange",
    "climb",
    "traversal",
    "chain",
    "sweeps",
    "jumps",
    "ascent",
    "dated",
)
_CUDA_HOSTS = ("launcher", "emulator")
FLAGS = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wno-psabi"]
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if platform.machine() in ("x86_64", "AMD64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma", "-mpopcnt"]
    INSTRUCTION_SETS["avx512"] = [
        *INSTRUCTION_SETS["avx2"],
        *("-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw"),
    ]


def _compile(*arguments: object) -> None:
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    subprocess.run([*compiler, *FLAGS, *map(str, arguments)], check=True)


def build(package: Path) -> list[Path]:
    """Write the libraries under `package` and return their paths."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds the FFI headers, is not installed")
    headers = Path(jaxlib.origin).parent / "include"
    libraries = {name: package / f"kernels/native/lib_{name}.so" for name in INSTRUCTION_SETS}
    scanner = package / "io/lib_scanner.so"
    launcher, emulator = (package / f"kernels/cuda/lib_{name}.so" for name in _CUDA_HOSTS)
    for library in (scanner, launcher, *libraries.values()):
        library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(os.cpu_count()) as pool:
        bridge = f"{work}/handlers.o"
        jobs: list[tuple[object, ...]] = [
            ("-O3", *flags, "-c", HERE / f"{kernel}.cc", "-o", f"{work}/{kernel}_{name}.o")
            for kernel in KERNELS
            for name, flags in INSTRUCTION_SETS.items()
        ]
        jobs.append(("-O2", "-w", "-isystem", headers, "-c", HERE / "handlers.cc", "-o", bridge))
        jobs.append(("-O3", "-shared", PACKAGE / "io/newick_scanner.cc", "-o", scanner))
        for name, library in zip(_CUDA_HOSTS, (launcher, emulator), strict=True):
            source = HERE.parent / f"cuda/{name}.cc"
            jobs.append(("-O1", "-w", "-isystem", headers, "-shared", source, "-o", library))
        list(pool.map(lambda job: _compile(*job), jobs))
        for name, library in libraries.items():
            objects = [f"{work}/{kernel}_{name}.o" for kernel in KERNELS]
            _compile("-shared", bridge, *objects, "-o", library)
    return [scanner, launcher, emulator, *libraries.values()]


if __name__ == "__main__":
    print(*build(PACKAGE), sep="\n", file=sys.stderr)
