"""Writing result files safely."""

import contextlib
import glob
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from jaxphylo.runtime import devices
from jaxphylo.runtime.errors import InputError, listing, option, warn

_holders: dict[str, int] = {}  # the thread that has each lock, and may take it again


def existing(prefix: str, patterns: Iterable[str]) -> list[Path]:
    return sorted(Path(p) for pattern in patterns for p in glob.glob(glob.escape(prefix) + pattern))


def _prepare_folder(prefix: str) -> None:
    if not os.path.basename(prefix):
        raise InputError(
            f"{option('--out')} {prefix!r} needs a name for the files, such as {prefix}run"
        )
    folder = Path(prefix).parent
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}")


@contextlib.contextmanager
def locked(prefix: str) -> Iterator[None]:
    """Keep other processes and threads from the files of `prefix`, by a lock on `prefix`.lock.

    The system lifts the lock when its process ends, so a file that a crash leaves is harmless.
    """
    _prepare_folder(prefix)
    path = os.path.realpath(prefix + ".lock")
    if not devices.is_leader() or _holders.get(path) == threading.get_ident():
        yield
        return
    import filelock

    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
        if not os.path.exists(path):  # its last holder removed it just as we opened it
            lock.release()
            lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {prefix}.*; wait for it, or choose another {option('--out')}"
        ) from None
    except (NotImplementedError, OSError) as error:  # some clusters' file systems have no locks
        warn(f"{prefix}.lock cannot be locked ({error}), so start no other run on these files")
    _holders[path] = threading.get_ident()
    try:
        yield
    finally:
        del _holders[path]
        with contextlib.suppress(OSError):
            os.unlink(path)
        lock.release()


def claim(
    prefix: str, patterns: Iterable[str], force: bool, inputs: Sequence[str] = ()
) -> list[Path]:
    """Check that results may go to `prefix` plus each pattern. Return those that they replace."""
    _prepare_folder(prefix)
    found = existing(prefix, patterns)
    for path in found:
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input; choose another {option('--out')}")
    if found and not force:
        raise InputError(
            f"results exist already: {listing(list(map(str, found)), 3)}; "
            f"{option('--force')} replaces them"
        )
    return found


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[IO[bytes]]:
    """Write a file whole or not at all."""
    partial = Path(f"{path}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | Path, pieces: Iterable[str]) -> None:
    with replacing(path) as file:
        file.writelines(
            piece.encode() for piece in ([pieces] if isinstance(pieces, str) else pieces)
        )
