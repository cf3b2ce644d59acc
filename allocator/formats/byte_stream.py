"""A file as a run of pieces of bounded size, unpacked and turned into UTF-8 on the way."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, BinaryIO

from allocator.errors import InputError
from allocator.parsing.encodings import wide_encoding

PIECE_BYTES = 4 << 20  # larger chunks spread fixed costs; smaller ones stay in the processor's cache
MAX_KEPT_BYTES = 16 << 20  # a longer record is too much to keep even as a dead letter
GZIP_MARK = b"\x1f\x8b"

Pieces = Iterator[bytes]
Progress = Callable[[int], None]  # told how many more bytes of the stored logs have been read


def pieces_of(file: BinaryIO, progress: Progress) -> Pieces:
    while piece := file.read(PIECE_BYTES):
        progress(len(piece))
        yield piece


def peek(pieces: Pieces) -> tuple[bytes, Pieces]:
    """The first piece, and all of them."""
    head = next(pieces, b"")
    return head, chain([head] if head else [], pieces)


def unzipped(pieces: Pieces, name: str) -> Pieces:
    try:
        with gzip.GzipFile(fileobj=io.BufferedReader(_Stream(pieces))) as file:
            yield from iter(partial(file.read, PIECE_BYTES), b"")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip file is damaged or cut short ({error}). Copy it again.") from None


def narrowed(pieces: Pieces, name: str) -> Pieces:
    """UTF-16 and UTF-32 as UTF-8, and other text as it is. Lines that end in a lone CR get LF instead."""
    head, pieces = peek(pieces)
    if encoding := wide_encoding(head):
        head, pieces = peek(_transcoded(pieces, encoding, name))
    if b"\n" not in head and b"\r" in head[:-1]:
        return (piece.replace(b"\r", b"\n") for piece in pieces)
    return pieces


def without_mark(pieces: Pieces) -> Pieces:
    return chain([next(pieces, b"").removeprefix(codecs.BOM_UTF8)], pieces)


def too_long(source: str, what: str, remedy: str) -> InputError:
    return InputError(f"{source}: {what} is longer than {MAX_KEPT_BYTES >> 20} MiB. {remedy}")


def _transcoded(pieces: Pieces, encoding: str, name: str) -> Pieces:
    # Half of a surrogate pair comes through as bytes that are not UTF-8, and so spoils only its own record.
    decoder = codecs.getincrementaldecoder(encoding)("surrogatepass")
    try:
        yield codecs.BOM_UTF8 + decoder.decode(next(pieces)).encode(errors="surrogatepass")
        for piece in pieces:
            yield decoder.decode(piece).encode(errors="surrogatepass")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        raise InputError(f"{name}: not valid {encoding.upper()} ({error.reason}). Save it again as UTF-8.") from None


class _Stream(io.RawIOBase):
    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._left = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size
