"""From a path to clean text: gzip, byte-order marks, encodings and line ends are settled here."""

import codecs
import contextlib
import gzip
import itertools
import os
import sys
import zlib
from collections.abc import Iterator
from typing import IO, Any

from jaxphylo.errors import InputError, warn
from jaxphylo.io.limits import MOST_MATRIX_BYTES

PathLike = str | os.PathLike[str]
BLOCK_BYTES = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = {
    b"PK\x03\x04": "zip archive or spreadsheet",
    b"BZh9": "bzip2 file",
    b"\xfd7zX": "xz file",
}
# Windows-1252 is Latin-1 with printable characters in place of most controls.
_WINDOWS = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))


def source_name(path: PathLike) -> str:
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error("jaxphylo_windows", _as_windows)


def decode(raw: bytes | bytearray, source: str | None = None) -> str:
    """Bytes that are not UTF-8 are Windows-1252. Given `source`, a warning says so."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        if source:
            warn(f"{source} is not UTF-8, so it is read as Windows-1252; check any accented names")
        return raw.decode(errors="jaxphylo_windows")


def _raw_blocks(path: PathLike) -> Iterator[bytes]:
    with contextlib.ExitStack() as stack:
        piped = os.fspath(path) == "-"
        file: Any = sys.stdin.buffer if piped else stack.enter_context(open(path, "rb"))
        stream: IO[bytes] | gzip.GzipFile = file
        if file.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(gzip.GzipFile(fileobj=file))
        while block := stream.read(BLOCK_BYTES):
            yield block


def _as_utf8(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    first = next(blocks, b"")
    if archive := _ARCHIVES.get(first[:4]):
        raise InputError(f"{source} is a {archive}; give it as plain or gzipped text")
    encoding = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
    if encoding is None and first[:4].count(0) == 2:
        encoding = "utf-16-le" if first[0] else "utf-16-be"
    blocks = itertools.chain([first.removeprefix(codecs.BOM_UTF8)], blocks)
    if encoding is None:
        return blocks
    return (text.encode() for text in codecs.iterdecode(blocks, encoding))


def read_blocks(path: PathLike) -> Iterator[bytes]:
    """Yield the file in pieces, with line feeds for line ends. "-" is standard input."""
    source, held = source_name(path), b""
    try:
        for block in _as_utf8(_raw_blocks(path), source):
            block, held = held + block, b""
            if b"\r" in block:
                if block.endswith(b"\r"):
                    block, held = block[:-1], b"\r"
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if b"\0" in block:
                raise InputError(f"{source} is not a text file: it holds NUL bytes")
            if block := block.removesuffix(b"\x1a"):  # DOS's end-of-file mark
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{source}: the gzip data is damaged or cut off ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{source}: the text is damaged or cut off ({error})") from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}") from None
    if held:
        yield b"\n"


def read_text(blocks: Iterator[bytes], source: str) -> str:
    raw = bytearray()
    for block in blocks:
        raw += block
        if len(raw) > MOST_MATRIX_BYTES:
            raise InputError(f"{source} is larger than the limit of {MOST_MATRIX_BYTES >> 30} GiB")
    return decode(raw, source)
