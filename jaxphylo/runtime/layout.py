"""The planner: which devices work, whether they share each tree's sites, and what is kept.

A seed gives the same result under every layout, so the choice is one of speed and memory alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxphylo.runtime import memory, native_code, resources
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.runtime.resources import spelled

# Multiply-adds at one node, for each helper. With fewer, a step is mostly spent in handing over.
_LEAST_FOR_A_THREAD, _LEAST_FOR_A_PROCESS = 1e5, 5e5
_LEAST_KEPT = 4
_SPAN_BYTES = 1 << 19  # about, for one node and the sites that a thread takes at a time
_TABLE_SHARE = 3  # of one node's partials, that the copies of a mixture's table of likelihoods take
COMPILING_BYTES = 200 << 20  # what compiling and the classes of site repeats take, and keep
say: Callable[[str], None] = lambda _: None  # noqa: E731  # the command line prints each plan


class Job(NamedTuple):
    """The sizes of some work on trees."""

    name: str  # of its items, such as "ladders of chains"
    items: int  # that could run at once
    nodes: int  # the inner nodes of a tree
    node_cost: float  # the multiply-adds that one node's partials take, over all sites
    node_bytes: int  # of one node's partials, for all the chains of an item
    data_bytes: int
    padded_bytes: int  # of one node's partials with the padding, which other data may share
    are_all_needed: bool = True  # or else items beyond the first may turn out to be wasted
    is_unlinked: bool = False  # each part is then scored by itself, and processes cannot share it
    classes: int = 1  # of a mixture, which a whole tree takes one after another

    @property
    def partials_bytes(self) -> int:
        return self.nodes * self.node_bytes


class Layout(NamedTuple):
    devices: int  # those of all processes, each with its own items; 1 if processes share sites
    at_once: int  # the most items whose partials a device holds at one time
    kept: int | None  # the nodes whose partials are kept, if not all
    shares_sites: bool = False  # whether each process takes some sites of every item


def spare_bytes() -> int:
    """Return how much more may be taken: on a CPU by this process, and otherwise on each device."""
    stats, limit = jax.local_devices()[0].memory_stats() or {}, resources.allowed.memory
    if whole := stats.get("bytes_limit"):
        return min(limit or whole, int(0.9 * whole)) - stats.get("bytes_in_use", 0)
    return (limit or int(0.9 * memory.free_bytes())) - memory.resident_bytes() - COMPILING_BYTES


def check_fits(needed: int, what: str) -> None:
    """Refuse, before it begins, work that needs more bytes than are spare."""
    if needed <= (spare := spare_bytes()):
        return
    if limit := resources.allowed.memory:
        raise InputError(
            f"{what} cannot fit in {option('--memory')} {spelled(limit)}; "
            f"{spelled(1.02 * (limit + needed - spare))} would do"
        )
    raise InputError(
        f"{what} cannot fit in the free memory; it needs {spelled(needed - spare)} more"
    )


def check_gradient_fits(job: Job) -> None:
    """The C++ kernels hold the partials of a few sites at a time, and the others those of all."""
    is_native = native_code.chosen(jax.default_backend()) == "native"
    spans, whole = (
        resources.usable_cores() * _SPAN_BYTES * job.nodes,
        job.partials_bytes // job.classes,
    )
    by_class = job.padded_bytes // _TABLE_SHARE * (job.classes > 1)
    check_fits((min(whole, spans) if is_native else whole) + by_class, f"the {job.name}")


def _processes_share_sites(job: Job, is_native: bool) -> bool:
    processes, asked = jax.process_count(), resources.allowed.layout
    if processes > 1 and job.is_unlinked:
        if asked == "sites":
            raise InputError("processes cannot share the sites of parts with unlinked lengths")
        return False
    if processes == 1 or asked:
        return processes > 1 and asked == "sites"
    is_long = job.node_cost / processes >= _LEAST_FOR_A_PROCESS
    is_short_of_items = job.items < processes or not job.are_all_needed
    return is_native and is_long and is_short_of_items


def plan(job: Job) -> Layout:
    """Choose a layout, and say it. Each process's memory counts for itself."""
    from jaxphylo.runtime.devices import as_leader_says

    back_end, asked = native_code.chosen(jax.default_backend()), resources.allowed.layout
    is_cpu, processes = jax.default_backend() == "cpu", jax.process_count()
    if asked == "sites" and back_end != "native" and (back_end == "portable" or processes > 1):
        raise InputError(f"{option('--layout')} sites needs the C++ kernels, or one GPU")
    cores, whole = resources.usable_cores(), job.partials_bytes
    least = whole if back_end == "portable" else min(_LEAST_KEPT * job.node_bytes, whole)
    shares = _processes_share_sites(job, back_end == "native")
    shards = processes if shares else 1
    check_fits((least + job.data_bytes) // shards, f"the {job.name}")
    spare = int(as_leader_says(spare_bytes())[0]) * shards

    local = 1 if shares else jax.local_device_count()
    if processes == 1:  # in a cluster every device takes part
        local = 1 if asked == "sites" else min(local, job.items)
        if back_end == "native" and not (asked or job.are_all_needed):
            threads = max(int(job.node_cost // _LEAST_FOR_A_THREAD), 1)
            local = min(local, -(-cores // threads))
        if is_cpu:
            local = max(min(local, spare // (whole + job.data_bytes)), 1)
    room = spare // (local if is_cpu else 1) - job.data_bytes
    kept = None if room >= whole or back_end == "portable" else max(room // job.node_bytes, 1)
    layout = Layout(local * processes // shards, max(room // whole, 1), kept, shares)
    say(_described(layout, job, cores // local if back_end == "native" else 1, whole // shards))
    return layout


def _described(layout: Layout, job: Job, threads: int, partials_bytes: int) -> str:
    device = "core" if jax.default_backend() == "cpu" else "GPU"
    sharers = [f"{jax.process_count()} processes"] * layout.shares_sites
    if threads > 1 and job.node_cost >= _LEAST_FOR_A_THREAD:
        sharers.append(f"{threads} cores")
    places = f"{layout.devices} {device}{'s' * (layout.devices > 1)}"
    text = f"the {job.name} run on {places}"
    if sharers:
        sharing = f"{' of '.join(sharers)} share each one's sites"
        text = f"the {job.name} run {layout.devices} at a time, and {sharing}"
    share = 1 if layout.kept is None else layout.kept / job.nodes
    size = f"partials take {spelled(share * partials_bytes)} for each"
    recomputed = f", since only {layout.kept} of {job.nodes} nodes keep theirs" * (share < 1)
    return f"layout: {text}; {size}{recomputed}"
