"""Writing result files safely."""

import contextlib
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from jaxphylo.runtime.errors import InputError, listing, option


def existing(prefix: str, patterns: Iterable[str]) -> list[Path]:
    return sorted(Path(p) for pattern in patterns for p in glob.glob(glob.escape(prefix) + pattern))


def claim(
    prefix: str, patterns: Iterable[str], force: bool, inputs: Sequence[str] = ()
) -> list[Path]:
    """Check that results may go to `prefix` plus each pattern. Return those that they replace."""
    if not os.path.basename(prefix):
        raise InputError(
            f"{option('--out')} {prefix!r} needs a name for the files, such as {prefix}run"
        )
    found = existing(prefix, patterns)
    for path in found:
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input; choose another {option('--out')}")
    if found and not force:
        raise InputError(
            f"results exist already: {listing(list(map(str, found)), 3)}; "
            f"{option('--force')} replaces them"
        )
    folder = Path(prefix).parent
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}")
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
