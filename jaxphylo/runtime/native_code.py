"""Whether native code may run, and loading it."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from jaxphylo.runtime.errors import InputError

PACKAGE = Path(__file__).parents[1]
VARIABLE = "JAXPHYLO_BACKEND"
_COMPILED = ("native", "cuda", "cuda-emulated")
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_PROBE = "kernels/native/lib_processor.so"
TEXT_LIBRARY = "io/lib_text.so"
NOT_BUILT = "jaxphylo was installed without a compiler, or for another processor"


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Return those that were built and that this processor has, the fastest last."""
    if not (PACKAGE / _PROBE).exists():
        return ()
    usable = INSTRUCTION_SETS[: load(_PROBE).jaxphylo_instruction_level() + 1]
    return tuple(name for name in usable if (PACKAGE / f"kernels/native/lib_{name}.so").exists())


def is_built() -> bool:
    return bool(instruction_sets())


def has_cuda() -> bool:
    return (PACKAGE / "kernels/cuda/lib_launcher.so").exists()


def requested() -> str:
    """Return a back end's name, or "auto": the fastest that the platform has."""
    choice = os.environ.get(VARIABLE) or "auto"
    if choice not in ("auto", "portable", *_COMPILED):
        raise InputError(
            f"{VARIABLE} is {choice!r}; it must be 'native', 'portable', 'cuda' or 'cuda-emulated'"
        )
    if choice in _COMPILED and not is_built():
        raise InputError(f"{VARIABLE} is {choice!r}, but {NOT_BUILT}")
    if choice.startswith("cuda") and not has_cuda():
        raise InputError(f"{VARIABLE} is {choice!r}, but that needs Linux")
    return choice if is_built() else "portable"


def chosen(platform: str) -> str:
    """Unless it was requested, "cuda" must still pass its self-test."""
    choice = requested()
    if choice == "auto":
        return {"cpu": "native", "gpu": "cuda" if has_cuda() else "portable"}.get(
            platform, "portable"
        )
    return "portable" if choice == "native" and platform != "cpu" else choice


@contextlib.contextmanager
def using(back_end: str) -> Iterator[None]:
    before = os.environ.get(VARIABLE, "")
    os.environ[VARIABLE] = back_end
    try:
        yield
    finally:
        os.environ[VARIABLE] = before


def cache_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxphylo")


@functools.cache
def load(relative_path: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(PACKAGE / relative_path))


def instruction_set() -> str:
    supported = instruction_sets()
    chosen = os.environ.get("JAXPHYLO_SIMD") or supported[-1]
    if chosen not in supported:
        raise InputError(
            f"JAXPHYLO_SIMD is {chosen!r}; this processor and build have {', '.join(supported)}. "
            "An install from source builds all sets only with JAXPHYLO_BUILD=all"
        )
    return chosen


def tell_kernels(setter: str, value: object) -> None:
    """Change a setting of the C++ kernels, if there are any."""
    if is_built():
        getattr(load(f"kernels/native/lib_{instruction_set()}.so"), setter)(value)
