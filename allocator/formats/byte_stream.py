"""Read a log as a stream of buffers of bounded size, decompressed and recoded to UTF-8 on the way."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO

from allocator.errors import InputError
from allocator.parsing.encodings import detect_text, is_utf8

BUFFER_BYTES = 4 << 20  # Larger buffers spread fixed costs, and smaller ones stay in the processor's cache.
MAX_KEPT_BYTES = 16 << 20  # A longer record is too much to keep, even as a dead letter.

Buffers = Iterator[bytes]
Progress = Callable[[int], None]  # It is told how many more bytes of the stored logs have been read.


def read_buffers(file: BinaryIO, progress: Progress) -> Buffers:
    while buffer := file.read(BUFFER_BYTES):
        progress(len(buffer))
        yield buffer


def joined(buffers: Buffers, count: int) -> Buffers:
    """Return the same bytes, with every `count` buffers joined into one."""
    return buffers if count == 1 else iter(lambda: b"".join(islice(filter(None, buffers), count)), b"")


def peek(buffers: Buffers) -> tuple[bytes, Buffers]:
    """Return the first buffer, and an iterator that still begins with it."""
    head = next(buffers, b"")
    return head, chain([head] if head else [], buffers)


def decompressed(buffers: Buffers, name: str) -> Buffers:
    try:
        with gzip.GzipFile(fileobj=io.BufferedReader(_BuffersAsFile(buffers))) as file:
            yield from iter(partial(file.read, BUFFER_BYTES), b"")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip file is damaged or cut short ({error}). Copy it again.") from None


def as_utf8(buffers: Buffers, name: str) -> Buffers:
    """Return the text in UTF-8 with no byte-order mark. Lines that end in a lone CR get LF instead."""
    head, buffers = peek(_recoded(buffers, name))
    buffers = chain([next(buffers, b"").removeprefix(codecs.BOM_UTF8)], buffers)
    if b"\n" not in head and b"\r" in head[:-1]:
        return (buffer.replace(b"\r", b"\n") for buffer in buffers)
    return buffers


def too_long(source: str, what: str, remedy: str) -> InputError:
    return InputError(f"{source}: {what} is longer than {MAX_KEPT_BYTES >> 20} MiB. {remedy}")


def _recoded(buffers: Buffers, name: str) -> Buffers:
    """Pass ASCII on as it is. The first buffer with any other byte settles the encoding of the rest."""
    for buffer in buffers:
        if not buffer.isascii():
            break
        yield buffer
    else:
        return
    text, buffers = detect_text(_whole_characters(buffer)), chain([buffer], buffers)
    if text is None or text.encoding == "utf_8" or (text.encoding == "cp1252" and _is_damage(buffer)):
        yield from buffers
        return
    # What cannot be recoded comes through as bytes that are not UTF-8, and so spoils only its own record.
    errors = "surrogateescape" if text.encoding == "cp1252" else "surrogatepass"
    try:
        yield from (part.encode(errors=errors) for part in codecs.iterdecode(buffers, text.encoding, errors))
    except UnicodeDecodeError as error:
        raise InputError(f"{name}: not valid {error.encoding.upper()} ({error.reason}). Save it as UTF-8.") from None


def _whole_characters(buffer: bytes) -> bytes:
    """Trim a full buffer, which may end within a character, to a place between two characters in every encoding."""
    if len(buffer) < BUFFER_BYTES:
        return buffer
    ends = range(len(buffer) // 4 * 4, 0, -4)
    return buffer[: next((end for end in ends if buffer[end - 4 : end].isascii()), 0)]


def _is_damage(buffer: bytes) -> bool:
    """Tell whether bytes that are not UTF-8 belong to bad records, which must become dead letters.

    They do if another record has UTF-8 beyond ASCII, or if they are in only one JSON record.
    """
    records = [record for record in buffer.replace(b"}", b"\n").splitlines() if not record.isascii()]
    return any(map(is_utf8, records)) or (len(records) == 1 and re.search(rb'\{\s*"\w', buffer) is not None)


class _BuffersAsFile(io.RawIOBase):
    def __init__(self, buffers: Buffers) -> None:
        self._buffers, self._left = buffers, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._buffers, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size
