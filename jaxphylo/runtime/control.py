"""Limits, seeds, Ctrl-C and progress, for the loops that run long."""

import contextlib
import copy
import math
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator

from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError, option

Reporter = Callable[[float, float | None, str], None]
"""Gets the work done, the total if it is known, and a line of status."""


def silent(done: float, total: float | None, status: str) -> None:
    """Report nothing."""


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(
                f"{option('--' + name.replace('_', '-'))} must be above 0, not {value}"
            )


def check_split_error(value: float | None) -> None:
    if value is not None and not 0 < value < 0.5:
        raise InputError(f"{option('--split-error')} must lie between 0 and 0.5, such as 0.02")


def choose_seed(seed: int | None) -> int:
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed}")
    return int(devices.as_leader_says(secrets.randbits(31))[0]) if seed is None else seed


class Timer:
    """Every process gets the leader's readings, so all make the same decisions."""

    def __init__(self, max_seconds: float | None, started: float | None = None) -> None:
        check_positive(max_seconds=max_seconds)
        self.started = time.monotonic() if started is None else started
        self.limit = math.inf if max_seconds is None else max_seconds
        self.elapsed, self.interrupted, self._signal = 0.0, False, threading.Event()
        self._hidden_limit = math.inf

    def until(self, share: float) -> "Timer":
        """Return a timer that runs out at this share of the limit, and hears the same Ctrl-C."""
        sooner = copy.copy(self)
        sooner.limit *= share
        return sooner

    def as_interrupt(self) -> "Timer":
        """Return one for work that must not plan by the clock. It takes the limit for Ctrl-C."""
        hidden = copy.copy(self)
        hidden.limit, hidden._hidden_limit = math.inf, self.limit
        return hidden

    def tick(self) -> float:
        """Take a reading, and return the seconds since the last one."""
        before = self.elapsed
        self.elapsed, signalled = devices.as_leader_says(
            time.monotonic() - self.started, self._signal.is_set()
        )
        self.interrupted = bool(signalled) or self.elapsed > self._hidden_limit
        return self.elapsed - before

    @property
    def remaining(self) -> float:
        return self.limit - self.elapsed

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM asks for an orderly stop; a second acts as usual."""
        numbers = (
            (signal.SIGINT, signal.SIGTERM)
            if threading.current_thread() is threading.main_thread()
            else ()
        )
        previous = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}

        def restore() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def note(*_: object) -> None:
            self._signal.set()
            restore()

        for number in numbers:
            signal.signal(number, note)
        try:
            yield
        finally:
            restore()
