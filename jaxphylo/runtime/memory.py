"""How much memory this process may take."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_bytes() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong(8 << 20)  # a guess, where the firmware does not say
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value << 10
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def usable_bytes() -> int:
    """Return the least of the machine's memory, a container's limit, and `ulimit -v`."""
    limits = [machine_bytes()]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def resident_bytes() -> int:
    """Return what this process holds now, or on some systems the most that it has held."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes


def free_bytes() -> int:
    """Return the most that this process could hold, given what other programs have taken."""
    with contextlib.suppress(OSError, IndexError):
        kilobytes = Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]
        return min(usable_bytes(), (int(kilobytes) << 10) + resident_bytes())
    return usable_bytes()
