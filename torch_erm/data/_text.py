"""Streams a text file as blocks of whole lines, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

from ..errors import FormatError

Source: TypeAlias = str | os.PathLike[str] | IO[bytes]

_BLOCK_BYTES = 1 << 18
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OTHER_FORMATS = {b"PK\x03\x04": "a zip archive", b"\x28\xb5\x2f\xfd": "zstd-compressed", b"\x93NUMPY": "a NumPy file"}


class LineTooLongError(Exception):
    pass


def name_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "<stream>"))


def blocks_of_lines(source: Source, max_line_bytes: int, rank: int, world_size: int) -> Iterator[bytes]:
    """Yield UTF-8 text that ends in a line break. Of several parts, each line goes to exactly one."""
    with contextlib.ExitStack() as stack:
        is_path = isinstance(source, str | os.PathLike)
        raw: Any = stack.enter_context(open(source, "rb")) if is_path else source  # type: ignore[arg-type]
        if isinstance(raw, io.TextIOBase) or not hasattr(raw, "read"):
            raise TypeError(f"path must be a path or a file opened in binary mode, got {type(source).__name__}.")
        stream = _Rewound(raw)
        decompress = next((opener for magic, opener in _DECOMPRESSORS.items() if stream.head.startswith(magic)), None)
        try:
            if decompress:
                stream = _Rewound(stack.enter_context(decompress(stream)))
            for magic, kind in _OTHER_FORMATS.items():
                if stream.head.startswith(magic):
                    raise FormatError(f"{name_of(source)}: it is {kind}, not LIBSVM text.")
            encoding = _encoding_of(stream.head)
            if world_size > 1 and is_path and not decompress and encoding is None and raw.seekable():
                yield from _whole_lines(_byte_range(raw, rank, world_size), max_line_bytes)
                return
            lines = _whole_lines(_decoded(stream, encoding), max_line_bytes)
            yield from lines if world_size == 1 else _dealt(lines, rank, world_size)
        except UnicodeError as error:
            raise FormatError(f"{name_of(source)}: its text cannot be decoded ({error}).") from None
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            if not decompress:
                raise
            raise FormatError(f"{name_of(source)}: its compressed data is damaged or cut short ({error}).") from None


class _Rewound:
    """A stream whose first bytes have been looked at, without seeking: it may be a pipe."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.head = b""
        while len(self.head) < 8 and (more := stream.read(8 - len(self.head))):
            self.head += more
        self._unread = self.head

    def read(self, size: int) -> bytes:
        first, self._unread = self._unread[:size], self._unread[size:]
        return first + self._stream.read(size - len(first))


def _encoding_of(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, the zero byte of the first character gives UTF-16 away.
    if head[:2].count(0) == 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    return None


def _decoded(stream: _Rewound, encoding: str | None) -> Iterator[bytes]:
    decoder = None if encoding is None else codecs.getincrementaldecoder(encoding)()
    while block := stream.read(_BLOCK_BYTES):
        yield block if decoder is None else decoder.decode(block).encode()
    if decoder is not None:
        yield decoder.decode(b"", final=True).encode()


def _byte_range(file: IO[bytes], rank: int, world_size: int) -> Iterator[bytes]:
    size = file.seek(0, os.SEEK_END)

    def next_line_start(position: int) -> int:
        if position == 0:
            return 0
        file.seek(position - 1)
        while (piece := file.readline(_BLOCK_BYTES)) and not piece.endswith(b"\n"):
            pass
        return file.tell()

    start, stop = (next_line_start(size * part // world_size) for part in (rank, rank + 1))
    file.seek(start)
    for position in range(start, stop, _BLOCK_BYTES):
        yield file.read(min(_BLOCK_BYTES, stop - position))


def _whole_lines(blocks: Iterator[bytes], max_line_bytes: int) -> Iterator[bytes]:
    pending: list[bytes] = []
    waiting = 0
    for whole in blocks:
        # No line within a piece can then be too long, only one that spans pieces.
        for block in (whole[start : start + max_line_bytes] for start in range(0, len(whole), max_line_bytes)):
            # A last CR may be the first half of a CRLF.
            cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if (
                waiting + len(block) > max_line_bytes
                and waiting + len((block.splitlines() or [b""])[0]) > max_line_bytes
            ):
                raise LineTooLongError
            if cut:
                yield b"".join([*pending, block[:cut]])
                pending, waiting = [], 0
            pending.append(block[cut:])
            waiting += len(block) - cut
    if waiting:
        yield b"".join([*pending, b"\n"])


def _dealt(blocks: Iterator[bytes], rank: int, world_size: int) -> Iterator[bytes]:
    """Deal out the lines of a stream that cannot be entered in the middle."""
    seen = 0
    for block in blocks:
        lines = block.splitlines(keepends=True)
        yield b"".join(lines[(rank - seen) % world_size :: world_size])
        seen += len(lines)
