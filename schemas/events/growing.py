"""Files that a DAQ is still appending to: seeing them as they were, and where their text ends."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

import pyarrow as pa

from ..errors import InputError
from ..parsing.encoding import Text

SHORTER = "it has become shorter since it was listed, so it was written anew."
_FIELD_END = re.compile(rb"[,;|\s]+")


class _Beginning(io.RawIOBase):
    """The first `size` bytes of a file."""

    def __init__(self, source: pa.NativeFile, size: int) -> None:
        self._source, self._size, self._at = source, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = (0, self._at, self._size)[whence] + offset
        return self._at

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        size = left if size < 0 else min(size, left)
        data = self._source.read_at(size, self._at) if size else b""
        if len(data) < size:  # Rotation may empty a file while it is open.
            raise InputError(SHORTER)
        self._at += len(data)
        return data


def beginning(source: pa.NativeFile, size: int) -> pa.NativeFile:
    """Return a file as it was when it had this size, whatever is appended to it."""
    if source.size() < size:
        raise InputError(SHORTER)
    return pa.PythonFile(_Beginning(source, size), "r")


def is_plain(text: Text) -> bool:
    """Tell whether a text can be read from any line on."""
    head = next(text.raw(size=1 << 18), b"")
    ends_in_returns = b"\n" not in head and b"\r" in head.rstrip(b"\r")
    return text.encoding == "utf-8" and not text.compression and not ends_in_returns


def line_start(source: pa.NativeFile, position: int) -> int:
    """Return the first position at or after this one where a line begins, or the end."""
    return position and find(source, b"\n", position - 1, after=True)


def find(source: pa.NativeFile, what: bytes, start: int, *, after: bool = False) -> int:
    """Return where `what` next begins, or with `after` where it ends. Failing that, the size."""
    step = 1 << 16
    for at in range(start, source.size(), step):
        if (found := source.read_at(step + len(what), at).find(what)) >= 0:
            return at + found + after * len(what)
    return source.size()


def tail(source: pa.NativeFile, what: bytes, times: int) -> bytes:
    """Return enough of the end of a file to hold `what` so many times, or else all of it."""
    size, span = source.size(), 1 << 16
    while span < size and source.read_at(span, size - span).count(what) < times:
        span *= 8
    return source.read_at(min(span, size), max(size - span, 0))


def end_of_lines(source: pa.NativeFile) -> int:
    """Return where the whole lines of a text end.

    Many programs write no line end after their last line. Such a line counts as whole only if
    it has as many fields as any just before it, and a last field as long as the longest of theirs.
    """
    *lines, last = tail(source, b"\n", 10).split(b"\n")
    # The first of these is the header, or else a part of a line.
    return source.size() - (0 if _looks_whole(last, lines[1:][-200:]) else len(last))


def _looks_whole(line: bytes, before: Sequence[bytes]) -> bool:
    fields, *others = (_FIELD_END.split(text.strip()) for text in (line, *before))
    return (
        bool(others)
        and line.count(b'"') % 2 == 0
        and all(len(fields) >= len(other) and len(fields[-1]) >= len(other[-1]) for other in others)
    )
