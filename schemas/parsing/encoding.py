"""From the bytes of a text file to its characters, however it was compressed and encoded."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from ..errors import InputError

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_ESCAPED = re.compile("[\udc80-\udcff]")
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
CHUNK_BYTES = 4 << 20


@dataclass
class Text:
    """A text file. Bytes that are not UTF-8 are read as Windows-1252, and `guessed` is then set.

    That guess cannot change a number, so only a reader that keeps names needs to look at it.
    """

    source: pa.NativeFile
    compression: str | None
    encoding: str
    guessed: bool = False

    @classmethod
    def of(cls, source: pa.NativeFile) -> Text:
        magic = source.read_at(min(4, source.size()), 0)
        compression = next((v for k, v in _COMPRESSIONS.items() if magic.startswith(k)), None)
        text = cls(source, compression, "utf-8")
        head = next(text.raw(size=4096), b"")
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        even, odd = head[::2].count(0), head[1::2].count(0)
        if marked:
            text.encoding = marked
        elif max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
            text.encoding = "utf-16-le" if odd > even else "utf-16-be"
        # Small 16-bit numbers have the zeros of UTF-16, but they do not spell letters and lines.
        start = head.decode("latin-1" if text.encoding == "utf-8" else text.encoding, "ignore")
        if len(_CONTROL.findall(start)) > len(start) / 50 or "\0" in start[:64]:
            raise InputError(
                f"this is neither Parquet, ROOT nor text: it begins with {head[:12]!r}. Convert "
                "it, or move it away from the input."
            )
        return text

    def raw(self, start: int = 0, stop: int | None = None, size: int = 0) -> Iterator[bytes]:
        """Yield the decompressed bytes of a range of the file."""
        stop = self.source.size() if stop is None else stop
        stream = self.source.get_stream(start, stop - start)
        if self.compression:
            stream = pa.CompressedInputStream(stream, self.compression)
        while chunk := stream.read(size or CHUNK_BYTES):
            yield chunk

    def chunks(self, start: int = 0, stop: int | None = None, size: int = 0) -> Iterator[str]:
        """Yield the text, without byte-order marks and with ``\\n`` for every line ending."""
        errors = "surrogateescape" if self.encoding == "utf-8" else "strict"
        decoder = codecs.getincrementaldecoder(self.encoding)(errors)
        after_return = False
        pieces = self.raw(start, stop, size)
        while True:
            data = next(pieces, b"")
            text = decoder.decode(data, not data)
            if not text.isascii():
                if _ESCAPED.search(text):
                    text, self.guessed = text.translate(_WINDOWS), True
                text = text.replace("\ufeff", "")
            if "\0" in text:
                raise InputError("it holds zero bytes, so it is damaged. Copy or write it again.")
            if text:
                text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
                text = text.replace("\x1a", "")  # DOS's end-of-file mark.
                yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
            if not data:
                return

    def check_size(self, limit: int, what: str, remedy: str) -> None:
        """Refuse a file that is too large, without holding it in memory."""
        size = 0
        for length in map(len, self.raw()) if self.compression else [self.source.size()]:
            size += length
            if size > limit:
                raise InputError(
                    f"it is larger than {limit >> 20:,} MiB, the limit for {what}. {remedy}"
                )

    def read(self, limit: int, what: str, remedy: str = "Check that it is the right file.") -> str:
        """Return the whole text."""
        self.check_size(limit, what, remedy)
        return "".join(self.chunks())
