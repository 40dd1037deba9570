"""Compile the native code. Run as a script, this rebuilds it in a checkout.

Each instruction set gets a library of its own, so that no inline function compiled for one can
be linked into another. CXX names the compiler, which is GCC or Clang, and may be a cross compiler.
"""

import ctypes
import importlib.util
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parents[1]
# The slowest to compile come first.
KERNELS = (
    *("block", "gradient", "likelihood", "chain", "dated", "sweeps", "jumps", "ascent"),
    *("hessian", "dense", "sitewise", "evolve", "quartets"),
    *("parsimony", "sankoff", "block_cost", "rearrange", "climb", "traversal"),
    *("repeats", "site_classes", "parts", "threads"),
)
FLAGS = ["-std=c++17", "-fvisibility=hidden", "-ffp-contract=fast", "-Wno-psabi", "-pthread"]
# The kernels need GCC's vector types. Zig's Clang has them, and pip installs it for the build.
_ON_WINDOWS = [sys.executable, "-m", "ziglang", "c++", "-target", "x86_64-windows-gnu"]
_AVX2 = ["-mavx2", "-mfma", "-mpopcnt"]
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": _AVX2,
    "avx512": [*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw"],
}


class Compiler:
    def __init__(self) -> None:
        default = _ON_WINDOWS if sys.platform == "win32" else ["c++"]
        self.command = shlex.split(os.environ.get("CXX", "")) or default
        probe = [*self.command, "-x", "c++", "-dM", "-E", "-"]
        self.macros = subprocess.run(probe, input=b"", capture_output=True, check=True).stdout
        self.flags = [*FLAGS, "-D_USE_MATH_DEFINES" if self.defines("_WIN32") else "-fPIC"]
        if not self.defines("__clang__"):  # GCC is a tenth faster if it collects no garbage
            self.flags.append("--param=ggc-min-heapsize=500000")

    def defines(self, macro: str) -> bool:
        return f"#define {macro} ".encode() in self.macros

    def __call__(self, *arguments: object) -> None:
        subprocess.run([*self.command, *self.flags, *map(str, arguments)], check=True)


def ffi_headers() -> Path:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds the FFI headers, is not installed")
    return Path(jaxlib.origin).parent / "include"


def build(package: Path, with_baseline: bool) -> list[Path]:
    """Write the libraries under `package` and return their paths.

    They are for this machine's instruction set; a published wheel has them all. The baseline lets
    an install run on any other machine that shares its folder.
    """
    compiler, bridged = Compiler(), ("-w", "-isystem", ffi_headers())
    native, cuda = package / "kernels/native", package / "kernels/cuda"
    probe, text = native / "lib_processor.so", package / "io/lib_text.so"
    for folder in (native, cuda, text.parent):
        folder.mkdir(parents=True, exist_ok=True)
    compiler("-O1", "-shared", HERE / "processor.cc", "-o", probe)
    names = list(INSTRUCTION_SETS) if compiler.defines("__x86_64__") else ["baseline"]
    is_for_all = os.environ.get("CIBUILDWHEEL") or os.environ.get("JAXPHYLO_BUILD") == "all"
    if len(names) > 1 and not is_for_all:
        own = names[ctypes.CDLL(str(probe)).jaxphylo_instruction_level()]
        names = list(dict.fromkeys([own, *["baseline"] * with_baseline]))
    for name in INSTRUCTION_SETS:  # a library of older source must not stay in use
        (native / f"lib_{name}.so").unlink(missing_ok=True)
    # JAX has CUDA on Linux alone.
    hosts = ("launcher", "emulator") if compiler.defines("__linux__") else ()

    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(os.cpu_count()) as pool:
        bridge = f"{work}/handlers.o"
        jobs: list[tuple[object, ...]] = [
            ("-O3", *INSTRUCTION_SETS[name], "-c", HERE / f"{k}.cc", "-o", f"{work}/{k}_{name}.o")
            for k in KERNELS
            for name in names
        ]
        jobs.insert(0, ("-O2", *bridged, "-c", HERE / "handlers.cc", "-o", bridge))
        jobs.append(("-O3", "-shared", *sorted(PACKAGE.glob("io/*.cc")), "-o", text))
        for name in hosts:
            source = HERE.parent / f"cuda/{name}.cc"
            jobs.append(("-O1", *bridged, "-shared", source, "-o", cuda / f"lib_{name}.so"))
        list(pool.map(lambda job: compiler(*job), jobs))
        for name in names:
            objects = [f"{work}/{kernel}_{name}.o" for kernel in KERNELS]
            compiler("-O2", "-shared", bridge, *objects, "-o", native / f"lib_{name}.so")
    libraries = [native / f"lib_{name}.so" for name in names]
    return [probe, text, *libraries, *(cuda / f"lib_{name}.so" for name in hosts)]


if __name__ == "__main__":
    print(*build(PACKAGE, with_baseline=False), sep="\n", file=sys.stderr)
