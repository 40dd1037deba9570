"""Compiling a kernel: by NVRTC for a GPU, and by the C++ compiler for the emulator."""

import functools
import hashlib
import json
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
EMULATOR = HERE / "lib_emulator.so"
_BORROWED = (
    *("acceptance.h", "call.h", "plan.h", "topology.h", "chain.h", "sweep.h", "traversal.cc"),
    *("exact_sum.h", "slots.h", "rogues.h"),
    *(f"dated_{n}.h" for n in ("tree", "clades", "ranks", "birth_death", "prior", "proposals")),
    "dated_likelihood.h",
)
# The kernels that a leader runs, each with the native file that has it.
_LED = {
    **dict.fromkeys(("postorder", "clade_sums", "insertion_costs")),
    **dict.fromkeys(("revise", "whole_tree", "branch_derivatives"), "chain.cc"),
    **dict.fromkeys(("sweep_quartets", "sweep_curvature", "sweep_walks"), "sweeps.cc"),
    **dict.fromkeys(("sweep_guided", "sweep_rogues"), "sweeps.cc"),
    "sweep_jumps": "jumps.cc",
    "sweep_ascent": "ascent.cc",
    "sweep_dated": "dated.cc",
}
SCREENED_SWEEPS = ("sweep_guided", "sweep_ascent", "sweep_dated")
KERNELS = ("prune", "prune_gradient", "count_changes", "sankoff", *_LED)
_REALS = {"float32": "float", "float64": "double"}


class CompileError(Exception):
    pass


class Variant(NamedTuple):
    """All other sizes are arguments, so one compilation serves any data."""

    kernel: str
    real: str
    states: tuple[int, ...]
    buffers: int = 64  # the most inputs and results
    emulated: bool = False

    @property
    def name(self) -> str:
        return json.dumps(self)

    @classmethod
    def named(cls, name: str) -> "Variant":
        kernel, real, states, *rest = json.loads(name)
        return cls(kernel, real, tuple(states), *rest)

    def main_source(self) -> str:
        macros = {
            "REAL": _REALS[self.real],
            "STATES": ",".join(map(str, self.states)),
            "BUFFERS": self.buffers,
            "LEAD": self.kernel,
            "INSERTS": int(self.kernel in ("insertion_costs", *SCREENED_SWEEPS)),
            **({"SOURCE": f'"{_LED[self.kernel]}"'} if _LED.get(self.kernel) else {}),
        }
        lines = "".join(f"#define JAXPHYLO_{name} {value}\n" for name, value in macros.items())
        return lines + f'#include "{"led" if self.kernel in _LED else self.kernel}.cu"\n'


@functools.cache
def sources() -> dict[str, str]:
    borrowed = (HERE.parent / "native" / name for name in {*_BORROWED, *_LED.values()} if name)
    paths = sorted([*borrowed, *(HERE / "device").iterdir()])
    return {path.name: path.read_text(encoding="utf-8") for path in paths}


def digest(*details: object) -> str:
    return hashlib.sha256(repr((sources(), details)).encode()).hexdigest()


def nvrtc_version() -> tuple[int, ...]:
    from cuda.bindings import nvrtc

    return tuple(nvrtc.nvrtcVersion()[1:])


def for_device(variant: Variant, architecture: int, *options: str) -> tuple[bytes, str]:
    """Return the binary for a compute capability such as 90, and the compiler's log."""
    from cuda.bindings import nvrtc

    def checked(result: tuple) -> Any:
        if result[0] != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise CompileError(f"NVRTC: {result[0].name}")
        return result[-1]

    names, texts = ([text.encode() for text in side] for side in (sources(), sources().values()))
    main = variant.main_source().encode()
    program = checked(nvrtc.nvrtcCreateProgram(main, b"main.cu", len(names), texts, names))
    try:
        options += ("--std=c++17", f"--gpu-architecture=sm_{architecture}", "-default-device")
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(program)))
        checked(nvrtc.nvrtcGetProgramLog(program, log))
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise CompileError(f"NVRTC: {status.name}\n{log[:-1].decode(errors='replace')}")
        binary = bytearray(checked(nvrtc.nvrtcGetCUBINSize(program)))
        checked(nvrtc.nvrtcGetCUBIN(program, binary))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    return bytes(binary), log[:-1].decode(errors="replace")


def for_emulator(
    variant: Variant, options: Sequence[object] = (), files: dict[str, str] | None = None
) -> bytes:
    """Return a shared library, or what `options` ask for. `files` replace the sources."""
    options = options or ("-O2", "-shared", "-fPIC", "-fwhole-program", EMULATOR)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in ((files or sources()) | {"main.cc": variant.main_source()}).items():
            Path(folder, name).write_text(text, encoding="utf-8")
        command = [*shlex.split(os.environ.get("CXX", "c++")), "main.cc", "-o", "out", "-w"]
        command += ["-std=c++17", "-fno-strict-aliasing", "-fno-math-errno", *map(str, options)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise CompileError(done.stderr)
        return Path(folder, "out").read_bytes()
