"""Adding up the likelihoods of processes that each hold some of a tree's sites.

A sum is needed at every step of a chain, from inside a running kernel, where JAX's own collectives
cannot be called. So the processes that `jax.distributed` has joined also connect in a binary tree.
"""

import contextlib
import ctypes
import functools
import os
import secrets
import select
import socket
import time
from collections.abc import Iterator
from multiprocessing import connection

import jax
import numpy as np

from jaxphylo.runtime import native_code
from jaxphylo.runtime.errors import InputError

LOST = "another process of this job was lost; an MCMC run carries on with --resume"
_OUT_OF_STEP = (
    "the processes that share sites have fallen out of step. They need the same data, options and "
    "kind of processor"
)
_NAME_BYTES, _KEY_BYTES = 256, 32
_PATIENCE = 0.002  # seconds


def _received(source: connection.Connection) -> np.ndarray:
    """Wait awake at first, since waking a core can take longer than a whole step."""
    deadline = time.perf_counter() + _PATIENCE * hasattr(os, "sched_yield")
    while time.perf_counter() < deadline and not select.select([source], [], [], 0)[0]:
        os.sched_yield()
    return np.frombuffer(source.recv_bytes())


class Exchange:
    """One process's connections. After a fault every sum is NaN, and `check` says why."""

    def __init__(self) -> None:
        from jax.experimental.multihost_utils import broadcast_one_to_all, process_allgather

        me, self.fault = jax.process_index(), ""
        key = bytes(
            broadcast_one_to_all(np.frombuffer(secrets.token_bytes(_KEY_BYTES), np.uint8)).astype(
                np.uint8
            )
        )
        name = np.frombuffer(socket.gethostname().encode().ljust(_NAME_BYTES), np.uint8)
        hosts = [bytes(own).decode().strip() for own in process_allgather(name)]
        is_one_host = len(set(hosts)) == 1
        with connection.Listener(("127.0.0.1" if is_one_host else "", 0), "AF_INET", 2, key) as own:
            ports, above = process_allgather(np.int32(own.address[1])), (me - 1) // 2
            address = ("127.0.0.1" if is_one_host else hosts[above], int(ports[above]))
            self.parent = connection.Client(address, authkey=key) if me else None
            self.children = [own.accept() for _ in hosts[2 * me + 1 : 2 * me + 3]]

    def add(self, numbers: np.ndarray, check: float = 0) -> np.ndarray:
        """Return the sums over all processes, each of which must give the same `check`."""
        total = np.append(np.asarray(numbers, np.float64), check)
        try:
            parts = [_received(own) for own in self.children if not self.fault]
            if any(
                p.shape != total.shape or p[-1:].tobytes() != total[-1:].tobytes() for p in parts
            ):
                self.close(_OUT_OF_STEP)
            if not self.fault:
                if len(parts) == 2:  # they connect in any order, and a + b is b + a
                    parts = [parts[0] + parts[1]]
                total[:-1] += parts[0][:-1] if parts else 0
                if self.parent:
                    self.parent.send_bytes(total.tobytes())
                    total = _received(self.parent)
                for child in self.children:
                    child.send_bytes(total.tobytes())
        except (OSError, EOFError):
            self.close(LOST)
        return (
            np.full(np.shape(numbers), np.nan)
            if self.fault
            else total[:-1].reshape(np.shape(numbers))
        )

    def close(self, fault: str) -> None:
        self.fault = fault
        for own in filter(None, (self.parent, *self.children)):
            own.close()

    def check(self) -> None:
        if self.fault:
            raise InputError(self.fault)

    @contextlib.contextmanager
    def in_kernels(self) -> Iterator[None]:
        """Meanwhile the C++ kernels add every chain's score over the processes."""

        @ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int, ctypes.c_double)
        def add(address: int, count: int, check: float) -> None:
            numbers = np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))
            numbers[:] = self.add(numbers, check)

        native_code.tell_kernels("jaxphylo_set_adder", add)
        try:
            yield
        finally:
            native_code.tell_kernels("jaxphylo_set_adder", None)
        self.check()


@functools.cache
def exchange() -> Exchange:
    """Every process must first call this at the same point."""
    return Exchange()
