"""A window on a stream of statements that end in semicolons, so that memory stays bounded."""

import itertools
import re
from collections.abc import Iterator

from jaxphylo.io import scanner
from jaxphylo.io.limits import MOST_STATEMENT_BYTES
from jaxphylo.io.source import BLOCK_BYTES
from jaxphylo.io.tokens import BLOCK_END
from jaxphylo.runtime.errors import error_at

# A quote counts only at the start of a word. A leading set of characters is searched for fastest.
_MARK = re.compile(rb"[;\['\"](?<![^\s(),:=\]]['\"])")
_BRACKET = re.compile(rb"[\[\]]")
_CLOSING = {q: re.compile(rb"(?:[^%c]++|%c%c)*+%c" % ((q,) * 4)) for q in b"'\""}
_BLOCK_END = re.compile(BLOCK_END.encode())


class Statements:
    def __init__(self, blocks: Iterator[bytes], source: str) -> None:
        self.blocks, self.source = blocks, source
        self.buffer, self.position = b"", 0
        self._first_line = 1
        self._counted = (0, 0)

    def line(self) -> int:
        counted, lines = self._counted
        lines += self.buffer.count(b"\n", counted, self.position)
        self._counted = (self.position, lines)
        return self._first_line + lines

    def refill(self) -> bool:
        """Drop what has been read and take in more. False at the end of the file."""
        unread = len(self.buffer) - self.position
        # A long statement's buffer doubles, so that it is searched only a few times.
        blocks = list(itertools.islice(self.blocks, max(1, unread // BLOCK_BYTES)))
        if not blocks:
            return False
        if unread >= MOST_STATEMENT_BYTES:
            raise error_at(
                self.source,
                self.line(),
                f"no ';' within the limit of {MOST_STATEMENT_BYTES >> 20} MiB for one tree",
            )
        self._first_line += scanner.count_lines(self.buffer, self.position)
        self.buffer = b"".join([self.buffer[self.position :], *blocks])
        self.position, self._counted = 0, (0, 0)
        return True

    def _end(self) -> int | None:
        at = self.position
        while mark := _MARK.search(self.buffer, at):
            if mark[0] == b";":
                return mark.end()
            if mark[0] == b"[":
                depth = 0
                for bracket in _BRACKET.finditer(self.buffer, mark.start()):
                    depth += 1 if bracket[0] == b"[" else -1
                    at = bracket.end()
                    if not depth:
                        break
                if depth:
                    return None
            elif closing := _CLOSING[mark[0][0]].match(self.buffer, mark.end()):
                at = closing.end()
            else:
                return None
        return None

    def take(self) -> tuple[bytes, int, bool]:
        """Return the next statement, the line on which it starts, and whether it has its ';'."""
        while (end := self._end()) is None and self.refill():
            pass
        line, start = self.line(), self.position
        self.position = len(self.buffer) if end is None else end
        return self.buffer[start : self.position], line, end is not None

    def skip_block(self) -> None:
        while not (end := _BLOCK_END.search(self.buffer, max(self.position - 1, 0))):
            self.position = max(self.position, len(self.buffer) - 4096)
            if not self.refill():
                break
        self.position = end.end() if end else len(self.buffer)
