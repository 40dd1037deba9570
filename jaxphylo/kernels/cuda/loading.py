"""From a kernel's name to its handle. The launcher asks at each kernel's first launch."""

import contextlib
import ctypes
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxphylo.kernels.cuda import compiling
from jaxphylo.kernels.cuda.compiling import Variant
from jaxphylo.runtime import programs

_held: list[Any] = []  # what C++ or the driver may still read


@functools.cache
def driver() -> Any:
    return ctypes.CDLL("libcuda.so.1")


def architecture() -> int:
    return int(jax.local_devices()[0].compute_capability.replace(".", ""))


def _kept(compile_it: Callable[[], bytes], *details: object) -> bytes:
    """Commands keep binaries beside their programs."""
    if programs.folder is None:
        return compile_it()
    path = programs.folder / compiling.digest(*details)
    with contextlib.suppress(OSError):
        return path.read_bytes()
    programs.keep(path, binary := compile_it())
    return binary


def on_device(variant: Variant) -> tuple[Any, Any, Any]:
    """Return the two launch functions and the handle. A library's kernels serve every context."""

    def check(name: str, *arguments: object) -> None:
        if status := getattr(driver(), name)(*arguments):
            raise OSError(f"{name} gave CUDA error {status}")

    wanted = (variant, architecture())
    details = (*wanted, compiling.nvrtc_version())
    _held.append(binary := _kept(lambda: compiling.for_device(*wanted)[0], *details))
    library, handle = ctypes.c_void_p(), ctypes.c_void_p()
    check("cuLibraryLoadData", ctypes.byref(library), binary, None, None, 0, None, None, 0)
    check("cuLibraryGetKernel", ctypes.byref(handle), library, b"kernel")
    return driver().cuLaunchKernel, driver().cuLaunchCooperativeKernel, handle


def emulated(variant: Variant) -> tuple[Any, Any, Any]:
    details = (variant, compiling.EMULATOR, programs.processor())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{len(_held)}.so")
        path.write_bytes(_kept(lambda: compiling.for_emulator(variant), *details))
        _held.append(library := ctypes.CDLL(str(path)))
    own = ctypes.CDLL(str(compiling.EMULATOR))
    return own.jaxphylo_emulated_launch, own.jaxphylo_emulated_launch_together, library.kernel


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.POINTER(ctypes.c_void_p))
def load(name: bytes, loaded: Any) -> int | None:
    """No exception can pass through XLA, so one is returned as text."""
    try:
        variant = Variant.named(name.decode())
        found = (emulated if variant.emulated else on_device)(variant)
        loaded[0], loaded[1], loaded[2] = (ctypes.cast(each, ctypes.c_void_p) for each in found)
    except Exception as error:
        message = f"jaxphylo: cannot load the CUDA kernel {name.decode()}: {error}"
        _held.append(text := ctypes.create_string_buffer(message.encode()))
        return ctypes.addressof(text)
    return None
