"""Cut JSON Lines into chunks of whole lines."""

import io
from collections.abc import Generator, Iterator

import numpy as np

from allocator.formats.byte_stream import MAX_KEPT_BYTES, Buffers, too_long
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.options import offsets
from allocator.requests.texts import Texts

MAX_RECORDS = 1 << 16  # This bounds a chunk, in which even a record of one byte may become a dead letter.


def read_json_lines(buffers: Buffers, name: str) -> Iterator[JsonChunk]:
    line, pending = 1, b""
    for buffer in buffers:
        end = buffer.rfind(b"\n") + 1
        if len(pending) + (buffer.index(b"\n") if end else len(buffer)) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{line}", "this line", "Write one record to a line.")
        if end:
            data, pending = pending + memoryview(buffer)[:end], b""
            line += yield from _chunks(data, name, line)
        pending += buffer[end:]
    yield from _chunks(pending, name, line)


def in_chunks(records: Texts, name: str, numbers: Longs) -> Iterator[JsonChunk]:
    """Yield the records in chunks of at most MAX_RECORDS. `numbers` gives each record's line."""
    for start in range(0, len(records), MAX_RECORDS):
        rows = slice(start, start + MAX_RECORDS)
        part = records.take(rows)
        low, high = (part.start[0], part.stop[-1]) if len(part) < len(records) else (0, len(part.data))
        yield JsonChunk(Texts(part.data[low:high], part.start - low, part.stop - low), Sources.of(name, numbers[rows]))


def _chunks(data: bytes, name: str, first_line: int) -> Generator[JsonChunk, None, int]:
    """Yield the lines that are not blank, and return the number of all lines."""
    lines = io.BytesIO(data).readlines()
    bounds = offsets(np.fromiter(map(len, lines), np.int32, len(lines)))
    rows = np.flatnonzero(~np.fromiter(map(bytes.isspace, lines), np.bool_, len(lines)))
    yield from in_chunks(Texts(data, bounds[rows], bounds[rows + 1]).without_line_ends(), name, rows + first_line)
    return len(lines)
