"""Cut JSON records that are not one to a line into chunks: an array of them, or pretty-printed one after another.

This fast path is hand-written because it makes a whole replay more than twice as fast as `raw_decode` of the standard
`json` module does, as `python -m benchmarks.fast_paths` shows. msgspec would need the whole array in memory, and
neither goes on after a broken record. This only finds where records end. `record.parse_record` is the authority on
each, and `test_formats.py` checks that they are the records that `json` finds.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from allocator.errors import InputError
from allocator.formats.byte_stream import MAX_KEPT_BYTES, Buffers, too_long
from allocator.formats.json_lines import in_chunks
from allocator.kernels.compilation import Bytes, Indices, kernel
from allocator.requests.blocks import JsonChunk
from allocator.requests.texts import Texts

QUOTE, BACKSLASH, COMMA, SPACE, LINE_FEED, OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST = b'"\\, \n{}[]'
_REMEDY = "Check its brackets and quotes, or write one record to a line."


def read_json_array(buffers: Buffers, name: str, *, by_line: bool) -> Iterator[JsonChunk]:
    """Yield the chunks. A record's source is the line where it begins or, without `by_line`, its place from 1."""
    pending, line, count, in_array = b"", 1, 0, False
    for buffer in chain(buffers, [b"\n"]):
        data = pending + buffer
        spans = np.empty((len(data) // 2 + 2, 3), np.int32)  # A value and what ends it take two bytes or more.
        found, end, lines, in_array = _split(np.frombuffer(data, np.uint8), in_array, spans)
        start, stop, below = np.ascontiguousarray(spans[:found].T)
        numbers = below.astype(np.int64) + line if by_line else np.arange(found) + count + 1
        if found and stop[0] - start[0] > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{numbers[0]}", "this record", _REMEDY)
        yield from in_chunks(Texts(data[:end], start, stop), name, numbers)
        pending, line, count = data[end:], line + lines, count + found
        if len(pending) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{line if by_line else count + 1}", "this record", _REMEDY)
    if pending:
        raise InputError(f"{name}:{line if by_line else count + 1}: this record is never closed. {_REMEDY}")
    if in_array:
        raise InputError(f"{name}: the array has no closing ], so the file may be cut short. Copy it again, or add it.")


@kernel
def _split(data: Bytes, in_array: bool, spans: Indices) -> tuple[int, int, int, bool]:
    """Note each whole record's start, stop and line. Return their count, and the bytes and lines that are done."""
    found = at = line = 0
    while at < len(data):
        byte = data[at]
        if byte == (CLOSE_LIST if in_array else OPEN_LIST):
            in_array = not in_array
        elif byte > SPACE and byte != COMMA:
            stop, lines = _value_end(data, at, CLOSE_LIST if in_array else COMMA)
            if stop < 0:
                break
            spans[found, 0], spans[found, 1], spans[found, 2] = at, stop, line
            found, at, line = found + 1, stop - 1, line + lines
        line += byte == LINE_FEED
        at += 1
    return found, at, line, in_array


@kernel
def _value_end(data: Bytes, start: int, closer: int) -> tuple[int, int]:
    """Return where the value stops, or -1, and the number of line breaks in it.

    A value that is no object or list runs up to a comma, the `closer` or a line's end.
    """
    depth = lines = 0
    in_string = escaped = False
    for at in range(start, len(data)):
        byte = data[np.uint64(at)]
        if not depth and at > start and (byte == LINE_FEED or (not in_string and byte in (COMMA, closer))):
            return at, lines
        if byte == LINE_FEED:
            lines, in_string = lines + 1, False  # No string spans lines, so a lost quote spoils few records.
        elif in_string:
            in_string, escaped = escaped or byte != QUOTE, not escaped and byte == BACKSLASH
        elif byte == QUOTE:
            in_string, escaped = True, False
        elif byte in (OPEN_OBJECT, OPEN_LIST):
            depth += 1
        elif depth and byte in (CLOSE_OBJECT, CLOSE_LIST):
            depth -= 1
            if not depth:
                return at + 1, lines
    return -1, 0
