"""Independent jobs on every core, GPU and host, each in a process that has a device to itself.

Threads would not do: a small analysis spends much of its time in Python, which runs one at a time.
"""

import concurrent.futures
import contextlib
import gc
import json
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxphylo.runtime import errors, layout, memory, programs, resources
from jaxphylo.runtime.control import Timer
from jaxphylo.runtime.errors import InputError, option
from jaxphylo.runtime.types import Json

Job = Callable[[Timer], Json | None]
"""It returns None if the timer tells it of Ctrl-C."""
_WORKER_BYTES = 500 << 20
_LEAST_JOBS = 4  # for each worker, which must start JAX and compile
_WAIT_SECONDS, _IDLE_SECONDS = 0.5, 300
_SHARED_SETTINGS = (
    *("jax_enable_x64", "jax_compilation_cache_dir", "jax_compilation_cache_max_size"),
    *("jax_persistent_cache_min_compile_time_secs", "jax_traceback_in_locations_limit"),
)


def _begin(settings: Json, allowed: resources.Resources, *others: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops them
    gc.set_threshold(200_000)  # tracing makes many objects and little garbage
    for name, value in settings.items():
        jax.config.update(name, value)
    resources.allowed, (programs.folder, errors.speaks_of_flags) = allowed, others


def _do(job: Job) -> Json | None:
    return job(Timer(None))


def _count(jobs: int) -> int:
    """Return how many workers to start. With none, this process does the jobs."""
    is_cpu, least = jax.default_backend() == "cpu", int(jax.process_count() > 1)
    most = resources.usable_cores() if is_cpu else jax.local_device_count()
    room = layout.spare_bytes() // _WORKER_BYTES if is_cpu else most
    count = min(most, jobs // _LEAST_JOBS, room)
    return count if count > 1 else least


def _start(number: int, count: int) -> concurrent.futures.Executor:
    import loky  # unlike Python's own pools, it does not run the user's script again

    limit, variables = resources.allowed.memory, {"OPENBLAS_NUM_THREADS": "1"}
    settings = {name: jax.config.values[name] for name in _SHARED_SETTINGS}
    if jax.default_backend() == "cpu":
        settings |= {"jax_platforms": "cpu", "jax_num_cpu_devices": 1}
        spare = limit - memory.resident_bytes() if limit else int(0.9 * memory.free_bytes())
        limit = max(spare // count, 1)
    else:
        own = jax.local_devices()[number].local_hardware_id
        settings["jax_cuda_visible_devices"] = str(own)
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    allowed = resources.Resources(limit, None, max(resources.usable_cores() // count, 1))
    arguments = (settings, allowed, programs.folder, errors.speaks_of_flags)
    options = {"timeout": _IDLE_SECONDS, "env": os.environ | variables}
    return loky.ProcessPoolExecutor(1, initializer=_begin, initargs=arguments, **options)


def _in_workers(jobs: Iterator[Job], count: int) -> Iterator[list[Json]]:
    pools = [_start(number, count) for number in range(count)]
    running: dict[concurrent.futures.Future, concurrent.futures.Executor] = {}
    free = pools * 2  # so that the next job is always waiting
    try:
        while True:
            running |= {pool.submit(_do, job): pool for pool, job in zip(free, jobs, strict=False)}
            if not running:
                return
            done = concurrent.futures.wait(running, _WAIT_SECONDS, "FIRST_COMPLETED").done
            free = [running.pop(future) for future in done]
            yield [future.result() for future in done]
    except concurrent.futures.BrokenExecutor:
        raise InputError(
            f"a worker was ended from outside, perhaps for lack of memory; {option('--resume')} "
            f"carries on, and fewer {option('--cores')} need less"
        ) from None
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _of_all_hosts(value: Any) -> list:
    from jax.experimental import multihost_utils

    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    size = 1 << int(multihost_utils.process_allgather(np.int32(len(text))).max()).bit_length()
    padded = np.pad(text, (0, max(size, 1 << 16) - len(text)), constant_values=ord(" "))
    return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]


def results_of(
    items: Sequence[Any], job_of: Callable[[Any], Job], timer: Timer, name: str
) -> Iterator[list[Json]]:
    """Yield the results of all hosts, some at a time and in any order, until the timer stops it.

    A job is made only when it is due, so memory does not grow with their number.
    """
    hosts = jax.process_count()
    own = items[jax.process_index() :: hosts]
    count, jobs = _count(len(own)), map(job_of, own)
    if count:
        device = "core" if jax.default_backend() == "cpu" else "GPU"
        where = f" in each of {hosts} processes" * (hosts > 1)
        layout.say(f"layout: the {name} run on {count} {device}{'s' * (count > 1)}{where}")
    unlimited = timer.as_interrupt()
    local = _in_workers(jobs, count) if count else ([job(unlimited)] for job in jobs)
    with contextlib.closing(local):  # type: ignore[type-var]
        while timer.tick() >= 0 and timer.remaining > 0 and not timer.interrupted:
            found: Any = next(local, None)
            every = [found] if hosts == 1 else _of_all_hosts(found)
            if all(some is None for some in every):
                return
            yield [result for some in every for result in some or () if result]
