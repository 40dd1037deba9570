"""Whether the CUDA kernels may be chosen.

They must first pass a self-test on this kind of device.
"""

import contextlib
import functools
import json
import os
import re
import subprocess
import sys
from importlib import metadata

import jax
import jaxlib

from jaxphylo.kernels.cuda import compiling
from jaxphylo.runtime import native_code
from jaxphylo.runtime.errors import warn

COMMAND = [sys.executable, "-P", "-m", "jaxphylo.cli.self_test"]
_MOST_SECONDS = 900
# Any other failure, such as a device that is busy or full, may pass, and is tried again next time.
_LASTING = re.compile(r"wrong answer|NVRTC|crashed with signal (4|6|7|8|11)$")


def run_self_test(back_end: str, *case: str) -> str:
    """Return what went wrong, if anything. A child process makes it, so a crash is survived.

    A `case` is a kind of data and a precision, which is then tried in full.
    """
    # This process may already hold most of the device's memory.
    variables = {native_code.VARIABLE: back_end, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        done = subprocess.run(
            [*COMMAND, *case],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_MOST_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    if done.returncode < 0:
        return f"it crashed with signal {-done.returncode}"
    if done.returncode or not done.stdout.endswith("passed\n"):
        return (done.stderr.strip().splitlines() or ["it gave no answer"])[-1]
    return ""


def _circumstances() -> list[str]:
    device = jax.local_devices()[0]
    packages = (f"{package.name} {package.version}" for package in metadata.distributions())
    versions = sorted(name for name in packages if "cuda" in name or "jaxphylo" in name)
    found = [device.device_kind, device.client.platform_version, jaxlib.__version__, *versions]
    with contextlib.suppress(OSError), open("/proc/driver/nvidia/version") as file:
        found.append(file.readline())
    return found


@functools.cache
def passes(back_end: str = "cuda") -> bool:
    circumstances = _circumstances()
    path = native_code.cache_home() / f"trial-{compiling.digest(back_end, circumstances)[:16]}.json"
    try:
        fault = str(json.loads(path.read_text(encoding="utf-8"))["fault"])
    except (OSError, ValueError, KeyError, TypeError):
        print("jaxphylo tries its CUDA kernels on this device, just once", file=sys.stderr)
        fault = run_self_test(back_end)
        if not fault or _LASTING.search(fault):
            with contextlib.suppress(OSError):
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                path.write_text(json.dumps({"fault": fault, "on": circumstances}), encoding="utf-8")
    if fault:
        again = f"To try again, delete {path}" if path.exists() else "The next run tries again"
        warn(
            f"the CUDA kernels failed their self-test here ({fault}), so the slower portable "
            f"ones run. Please report it with `jaxphylo bench`. {again}"
        )
    return not fault
