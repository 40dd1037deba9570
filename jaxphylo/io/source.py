"""From a path to clean text: packing, byte-order marks, encodings and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from jaxphylo.io.limits import MOST_MATRIX_BYTES
from jaxphylo.runtime import resources
from jaxphylo.runtime.errors import InputError, NoMatrixError, listing, warn
from jaxphylo.runtime.memory import usable_bytes

PathLike = str | os.PathLike[str]
BLOCK_BYTES = 1 << 22
_SMALL_BYTES = 1 << 26
_COPIES = 5  # of a matrix's text, at the peak of reading it and finding its patterns
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PACKED = re.compile(r"(?i)\.(gz|bz2|xz|zip)$")
WORKBOOK_MEMBER = "xl/workbook.xml"
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zX": lzma.open,
}
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an old Excel or Word file; save it as .xlsx, CSV or plain text",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it, and give the folder or one file",
    rb"\{\\rtf": "rich text (RTF); save it as plain text",
    rb"\x28\xb5\x2f\xfd": "packed by zstd; unpack it, or use gzip, bzip2, xz or zip",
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


def _only_member(file: IO[bytes], source: str) -> Any:
    archive = zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read()))
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", n)]
    if WORKBOOK_MEMBER in names:
        raise InputError(f"{source} is an Excel workbook, which is read only as a file of DATA")
    if {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError(f"{source} is an office document; save it as .xlsx, CSV or plain text")
    if len(names) != 1:
        raise InputError(
            f"{source} is a zip archive of {len(names)} files ({listing(names, 3)}); unpack it, "
            "and give the folder or one file"
        )
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:  # a password, or an unknown method
        raise InputError(f"{source}: {error}") from None


def _raw_blocks(path: PathLike) -> Iterator[bytes]:
    with contextlib.ExitStack() as stack:
        piped = os.fspath(path) == "-"
        stream: Any = sys.stdin.buffer if piped else stack.enter_context(open(path, "rb"))
        start = stream.peek(8)
        if start.startswith(b"PK\x03\x04"):
            stream = stack.enter_context(_only_member(stream, source_name(path)))
        for mark, unpack in _UNPACKERS.items():
            if re.match(mark, start):
                stream = stack.enter_context(unpack(stream))
        while block := stream.read(BLOCK_BYTES):
            yield block


def _as_utf8(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    first = next(blocks, b"")
    for mark, kind in _NOT_TEXT.items():
        if re.match(mark, first):
            raise InputError(f"{source} is {kind}")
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
                raise NoMatrixError(f"{source} is not a text file: it holds NUL bytes")
            if block := block.removesuffix(b"\x1a"):  # DOS's end-of-file mark
                yield block
    except zipfile.BadZipFile as error:
        raise InputError(f"{source}: the zip archive is damaged or cut off ({error})") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
        raise InputError(f"{source}: the packed data is damaged or cut off ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{source}: the text is damaged or cut off ({error})") from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}") from None
    if held:
        yield b"\n"


@contextlib.contextmanager
def within_memory(source: str) -> Iterator[None]:
    """Name the file that the memory ran out on."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{source} is too large: the memory ran out as it was read") from None


def _check_size(size: int, source: str) -> None:
    """A text takes twice its size to decode."""
    limit = f"the limit of {MOST_MATRIX_BYTES >> 30} GiB"
    if size > MOST_MATRIX_BYTES:
        raise InputError(f"{source} is, unpacked, larger than {limit}")
    if size > _SMALL_BYTES and 2 * size > (memory := usable_bytes()):
        raise InputError(
            f"{source} is, unpacked, larger than {memory / 2**31:.1f} GiB, which is the most that "
            f"this process has the memory to read; with more, there is {limit}"
        )


def _check_allowed(size: int, source: str) -> None:
    if resources.allowed.memory:
        from jaxphylo.runtime.layout import check_fits

        check_fits(_COPIES * size, f"the data of {source}")


def read_text(blocks: Iterator[bytes], source: str) -> str:
    """A large file is first measured, so that one which unpacks past the limit is never held."""
    raw = bytearray()
    with within_memory(source):
        for block in blocks:
            if len(raw) <= _SMALL_BYTES < len(raw) + len(block) and os.path.isfile(source):
                for size in itertools.accumulate(map(len, read_blocks(source))):
                    _check_size(size, source)
                _check_allowed(size, source)
            raw += block
            _check_size(len(raw), source)
        return decode(raw, source)


def lines_of(text: str) -> Iterator[str]:
    """Yield `text.split("\\n")`, without holding all of it."""
    start = 0
    while (end := text.find("\n", start + BLOCK_BYTES)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")
