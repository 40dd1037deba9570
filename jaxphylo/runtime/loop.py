"""The one loop of all long work: it keeps checkpoints, and stops in good order on Ctrl-C."""

from collections.abc import Callable, Generator

from jaxphylo.runtime.control import Timer

CHECKPOINT_SECONDS = 10.0
INTERRUPT = "interrupt"
Steps = Generator[None, None, str]
"""Work that reads its timer and yields wherever it can be saved, and returns why it has ended."""


def run_loop(steps: Steps, save: Callable[[], None], timer: Timer) -> str:
    """Do the work, and return why it stopped. It is saved now and then, and at the end."""
    saved, reason = timer.elapsed, INTERRUPT
    with timer.catching_interrupts():
        while True:
            try:
                next(steps)
            except StopIteration as end:
                reason = end.value
                break
            if timer.interrupted:
                break
            if timer.elapsed - saved > CHECKPOINT_SECONDS:
                save()
                saved = timer.elapsed
        save()
    return reason
