"""Cut JSON Lines into chunks of whole lines."""

from collections.abc import Generator, Iterator

import numpy as np

from allocator.formats.byte_stream import MAX_KEPT_BYTES, Buffers, too_long
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import JsonChunk, Sources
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
    if not data:
        return 0
    array = np.frombuffer(data, np.uint8)
    bounds = np.concatenate([[0], np.flatnonzero(array[:-1] == ord("\n")) + 1, [len(data)]], dtype=np.int32)
    lines = Texts(data, bounds[:-1], bounds[1:])
    blank = array[lines.start] == ord("\n")
    # Few lines begin with any other white space, so those are looked at one by one.
    doubtful = np.flatnonzero(~blank & (array[lines.start] <= ord(" ")))
    spans = zip(lines.start[doubtful].tolist(), lines.stop[doubtful].tolist(), strict=True)
    blank[doubtful] = [data[start:stop].isspace() for start, stop in spans]
    rows = np.flatnonzero(~blank)
    yield from in_chunks(lines.take(rows).without_line_ends(), name, rows + first_line)
    return len(lines)
