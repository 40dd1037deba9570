"""Messages and progress, on standard error."""

import contextlib
import re
import sys
import time
from collections.abc import Callable, Iterator

_LOG_SECONDS = 10.0  # between lines of progress where there is no terminal
_said: set[str] = set()
is_quiet = False  # in every process of a cluster but the first


def say(text: str, once: bool = False) -> None:
    if (once and text in _said) or (is_quiet and not text.startswith("error")):
        return
    if once:
        _said.add(text)
    # A name from a file must not be able to drive the terminal.
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text), file=sys.stderr, flush=True)


def counted(count: float, plural: str) -> str:
    return f"{count:,.0f} {plural.removesuffix('s') if count == 1 else plural}"


def _describe(unit: str, done: float, total: float | None, status: str) -> str:
    count = f"{done:,.0f} of {counted(total, unit)}" if total else counted(done, unit)
    return ", ".join(filter(None, (count.strip(), status)))


@contextlib.contextmanager
def progress(unit: str, bar: bool = True) -> Iterator[Callable[[float, float | None, str], None]]:
    """Yield a reporter that draws a bar on a terminal, and otherwise logs a line now and then."""
    if is_quiet or not (bar and sys.stderr.isatty()):
        due = 0.0

        def log(done: float, total: float | None, status: str) -> None:
            nonlocal due
            if time.monotonic() >= due:
                say(_describe(unit, done, total, status))
                due = time.monotonic() + _LOG_SECONDS * (status != "compiling")

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as shown:
        task = shown.add_task("", total=None)
        yield lambda done, total, status: shown.update(
            task, completed=done, total=total, description=_describe(unit, done, total, status)
        )
