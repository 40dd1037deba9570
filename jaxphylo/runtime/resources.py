"""What an analysis may use of the machine: its memory, its cores, and how they share the work."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxphylo.runtime.errors import InputError, option

LAYOUTS = ("chains", "sites")
_UNITS = "KMGT"


class Resources(NamedTuple):
    """None leaves a choice to the planner."""

    memory: int | None = None  # bytes, for this process or for each GPU
    layout: str | None = None
    cores: int | None = None


allowed = Resources()


def usable_cores() -> int:
    """Return how many cores this process may keep busy."""
    if allowed.cores:
        return allowed.cores
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def bytes_of(size: str | int) -> int:
    """Read a size such as "2G" or "500 MB". As in IQ-TREE and SLURM, a K is 1,024 bytes."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([KMGT])(I?B)?\s*", str(size).upper())
    count = float(found[1]) * 1024 ** (1 + _UNITS.index(found[2])) if found else size
    if isinstance(count, str) or count < 1:
        raise InputError(f"{option('--memory')} takes a size such as 500M or 2G, not {size!r}")
    return int(count)


def spelled(count: float) -> str:
    """Return a size as `--memory` takes it, rounded up."""
    megabytes = -(-int(count) // 2**20)
    return f"{megabytes}M" if megabytes < 1024 else f"{-(-megabytes * 10 // 1024) / 10:g}G"


def checked(memory: str | int | None, layout: str | None, cores: int | None) -> Resources:
    """Return these limits, or say what is wrong with them."""
    if layout not in (None, *LAYOUTS):
        raise InputError(f"{option('--layout')} is 'chains' or 'sites', not {layout!r}")
    if cores is not None and cores < 1:
        raise InputError(f"{option('--cores')} must be at least 1, not {cores}")
    return Resources(None if memory is None else bytes_of(memory), layout, cores)


@contextlib.contextmanager
def resources(
    *, memory: str | int | None = None, layout: str | None = None, cores: int | None = None
) -> Iterator[None]:
    """Limit what searches, fits and runs use, as `--memory`, `--layout` and `--cores` do.

    `memory` is the most that the whole process may take, in bytes or as "2G". `layout` is "chains"
    to give each core its own chains or starts, or "sites" to share each tree's sites among them.
    None of these changes what a seed gives.

    >>> with jp.resources(memory="16G", layout="sites"):
    ...     found = jp.ml_search(jp.read_matrix("dna.fasta"), jp.model("K80"), fast=True, seed=1)
    >>> round(found.log_likelihood)
    -2606
    """
    global allowed
    before, allowed = allowed, checked(memory, layout, cores)
    try:
        yield
    finally:
        allowed = before
