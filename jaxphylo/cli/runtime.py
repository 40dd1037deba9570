"""Setting JAX up for a command: devices, the cluster, precision and the compilation cache."""

import contextlib
import gc
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from jaxphylo.cli import terminal
from jaxphylo.cli.cluster import join_cluster
from jaxphylo.cli.options import Hardware
from jaxphylo.runtime import device_choice, native_code, resources
from jaxphylo.runtime.device_choice import Effort
from jaxphylo.runtime.errors import InputError

_CACHE_BYTES = 1 << 30
_IMPORTED = time.monotonic()
_started, _in_cluster, _may_leave_gpu = False, False, False
held = contextlib.ExitStack()  # the locks on results, which last until the command ends


def started_at() -> float:
    """Time limits count from here."""
    return _IMPORTED


def _use_cache() -> None:
    import jax

    from jaxphylo.runtime import programs

    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    home = native_code.cache_home()
    folder = Path(settings["jax_compilation_cache_dir"] or home)
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        terminal.say(f"warning: cannot write in {folder}, so compiled programs are not kept")
        return
    if folder == home:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    programs.folder = folder / "programs"


def _find_devices(hardware: Hardware) -> None:
    global _in_cluster, _may_leave_gpu
    import jax

    from jaxphylo.runtime import layout

    layout.say = terminal.say
    chosen = jax.config.values[
        "jax_num_cpu_devices"
    ] > 0 or "platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if hardware.cores or not chosen:
        jax.config.update("jax_num_cpu_devices", resources.usable_cores())
    if hardware.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    _in_cluster = join_cluster(hardware)
    on_cpu, _may_leave_gpu = jax.default_backend() == "cpu", not (hardware.device or _in_cluster)
    if hardware.device == "gpu" and on_cpu:
        raise InputError(
            "--device gpu: JAX finds no GPU. It needs a driver, and jaxphylo installed with its "
            "cuda12 or cuda13 extra"
        )
    if hardware.cores and not on_cpu:
        raise InputError("--cores is for the CPU; add --device cpu")
    if not native_code.is_built():
        terminal.say(f"{native_code.NOT_BUILT}, so it uses the slower portable kernels")
    if (choice := native_code.requested()) == ("cuda" if on_cpu else "cuda-emulated"):
        cause = "JAX runs on the CPU" if on_cpu else "that needs --device cpu"
        raise InputError(f"{native_code.VARIABLE} is {choice!r}, but {cause}")


def choose_device(effort: Callable[[], Effort] | None = None) -> None:
    """Leave a GPU that was not asked for, if the CPU would be sooner. Call it before any array."""
    import jax

    from jaxphylo import kernels

    if native_code.requested() != "auto":
        return
    if effort and _may_leave_gpu and jax.default_backend() == "gpu":
        wins, reason = device_choice.choose(effort(), resources.usable_cores())
        terminal.say(reason)
        if not wins:
            from jax.extend.backend import clear_backends

            jax.config.update("jax_platforms", "cpu")
            clear_backends()
    os.environ[native_code.VARIABLE] = kernels.name()  # so only one back end needs tracing


def start(
    hardware: Hardware | None = None, precision: str = "float64", chooses_later: bool = False
) -> None:
    """A command that `chooses_later` calls `choose_device` once it has read its data."""
    global _started
    # Devices are the parallelism; a pool of BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # importing and tracing make many objects and little garbage
    hardware = hardware or Hardware()
    resources.allowed = resources.checked(
        hardware.memory, getattr(hardware, "layout", None), hardware.cores
    )
    import jax

    if not _started:
        jax.config.update("jax_traceback_in_locations_limit", 0)
        _use_cache()
        _find_devices(hardware)
        _started = True
    if not chooses_later:
        choose_device()
    jax.config.update("jax_enable_x64", precision == "float64")


def explain(error: Exception) -> str | None:
    """Put a failure of the machine, not of the program, in a user's words."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "the memory ran out; give a --memory that is free, or use --precision float32"
    lost = any(word in str(error).lower() for word in ("gloo", "nccl", "unavailable", "deadline"))
    if not (_in_cluster and lost):
        return None
    from jaxphylo.runtime.exchange import LOST

    return LOST


def leave(status: int) -> NoReturn:
    if status and _in_cluster:
        os._exit(status)  # an orderly shutdown would wait for processes that are gone
    gc.freeze()  # or the interpreter's last collection takes a tenth of a second
    sys.exit(status)
