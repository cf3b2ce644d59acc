"""Cut JSON Lines into chunks of whole lines."""

import re
from collections.abc import Iterator

import numpy as np

from allocator.formats.byte_stream import MAX_KEPT_BYTES, Pieces, too_long
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.texts import Texts

MAX_RECORDS = 1 << 16  # to a chunk, since even a record of one byte may become a dead letter
_LINE_FEED, _RETURN, _OPEN_OBJECT = b"\n\r{"
_FILLED = re.compile(rb"\S")


def read_json_lines(pieces: Pieces, name: str) -> Iterator[JsonChunk]:
    lines_before, rest = 0, b""
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        if len(rest) + (piece.index(b"\n") if end else len(piece)) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{lines_before + 1}", "this line", "Write one record to a line.")
        if end:
            data, rest = rest + memoryview(piece)[:end], b""
            if _FILLED.search(data):
                lines = _split(data)
                yield from _without_blanks(lines, name, lines_before)
                lines_before += len(lines) - 1
            else:
                lines_before += data.count(b"\n")
        rest += piece[end:]
    yield from _without_blanks(_split(rest), name, lines_before)


def in_chunks(records: Texts, name: str, numbers: Longs) -> Iterator[JsonChunk]:
    for start in range(0, len(records), MAX_RECORDS):
        rows = slice(start, start + MAX_RECORDS)
        part = records.take(rows)
        low, high = (part.start[0], part.stop[-1]) if len(part) < len(records) else (0, len(part.data))
        yield JsonChunk(Texts(part.data[low:high], part.start - low, part.stop - low), Sources.of(name, numbers[rows]))


def _split(data: bytes) -> Texts:
    array = np.frombuffer(data, np.uint8)
    breaks = np.flatnonzero(array == _LINE_FEED)
    start = np.append(0, breaks + 1)
    stop = np.append(breaks - ((array[breaks - 1] == _RETURN) & (breaks > start[:-1])), len(data))
    return Texts(data, start.astype(np.int32), stop.astype(np.int32))


def _without_blanks(lines: Texts, name: str, lines_before: int) -> Iterator[JsonChunk]:
    filled = lines.stop > lines.start
    rows = np.flatnonzero(filled)
    for row in rows[lines.array[lines.start[rows]] != _OPEN_OBJECT]:
        filled[row] = not lines[row].isspace()
    rows = np.flatnonzero(filled)
    return in_chunks(lines.take(rows), name, rows + lines_before + 1)
