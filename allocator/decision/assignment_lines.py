"""A block of assignments as JSON Lines, byte for byte as msgspec writes them, with no Python object for each."""

import msgspec
import numpy as np

from allocator.decision.cap_guard import REASONS
from allocator.kernels.compilation import Bytes, Floats, Indices, inlined, kernel, wide
from allocator.kernels.words import plain_until
from allocator.requests.texts import Texts

# The fixed texts of a line. After them come its endings, one for each reason.
_BEFORE_ID, _BEFORE_SEQ, _BEFORE_CHANNEL, _AFTER_CHANNEL, _NO_CHANNEL, _ENDINGS = range(6)
_COMMA, _CLOSE_LIST, _ZERO = b",]0"
_MOST_DIGITS = 20

_encode = msgspec.json.Encoder().encode


def assignment_lines(
    pool: str, seq: int, period: str | None, ids: Texts, channel: Indices, names: Texts, revenue: Floats, reason: Bytes
) -> bytes | None:
    """None if an id or a channel needs an escape."""
    last = b',"period":%s}\n' % _encode(period) if period else b"}\n"
    fixed = Texts.of(
        [
            b'{"id":"',
            b'","pool":%s,"seq":' % _encode(pool),
            b',"channel":"',
            b'","revenue":',
            b',"channel":null,"revenue":',
        ]
        + [b',"reason":%s%s' % (_encode(word), last) for word in REASONS]
    )
    numbers, sizes = _encode(revenue.tolist()), fixed.stop - fixed.start
    size = len(ids) * int(sizes[:_ENDINGS].sum() + sizes.max() + _MOST_DIGITS) + len(numbers)
    size += int((ids.stop - ids.start).sum() + (names.stop - names.start)[channel[channel >= 0]].sum())
    out = np.empty(size, np.uint8)
    texts = (part for texts in (fixed, ids, names) for part in msgspec.structs.astuple(texts))
    filled = _write(*texts, seq, channel, numbers, reason, out)  # type: ignore[call-arg]
    return None if filled < 0 else out[:filled].tobytes()


@kernel
def _write(
    fixed: bytes,
    fixed_start: Indices,
    fixed_stop: Indices,
    ids: bytes,
    id_start: Indices,
    id_stop: Indices,
    names: bytes,
    name_start: Indices,
    name_stop: Indices,
    seq: int,
    channel: Indices,
    numbers: bytes,
    reason: Bytes,
    out: Bytes,
) -> int:
    filled, read = 0, 1  # `numbers` is a JSON list
    for row in range(len(channel)):
        name = channel[row]
        if not _is_plain(ids, id_start, id_stop, row) or (
            name >= 0 and not _is_plain(names, name_start, name_stop, name)
        ):
            return -1
        filled = _copy(fixed, fixed_start[_BEFORE_ID], fixed_stop[_BEFORE_ID], out, filled)
        filled = _copy(ids, id_start[row], id_stop[row], out, filled)
        filled = _copy(fixed, fixed_start[_BEFORE_SEQ], fixed_stop[_BEFORE_SEQ], out, filled)
        filled = _decimal(seq + row, out, filled)
        if name >= 0:
            filled = _copy(fixed, fixed_start[_BEFORE_CHANNEL], fixed_stop[_BEFORE_CHANNEL], out, filled)
            filled = _copy(names, name_start[name], name_stop[name], out, filled)
        part = _AFTER_CHANNEL if name >= 0 else _NO_CHANNEL
        filled = _copy(fixed, fixed_start[part], fixed_stop[part], out, filled)
        while numbers[read] != _COMMA and numbers[read] != _CLOSE_LIST:
            out[filled] = numbers[read]
            filled, read = filled + 1, read + 1
        part, read = _ENDINGS + reason[row], read + 1
        filled = _copy(fixed, fixed_start[part], fixed_stop[part], out, filled)
    return filled


@inlined
def _is_plain(data: bytes, start: Indices, stop: Indices, row: int) -> bool:
    return plain_until(data, wide(start[row]), wide(stop[row])) == stop[row]


@inlined
def _copy(data: bytes, start: int, stop: int, out: Bytes, filled: int) -> int:
    for at in range(stop - start):
        out[np.uint64(filled + at)] = data[np.uint64(start + at)]
    return filled + stop - start


@inlined
def _decimal(number: int, out: Bytes, filled: int) -> int:
    digits, rest = 1, number // 10
    while rest:
        digits, rest = digits + 1, rest // 10
    for place in range(filled + digits - 1, filled - 1, -1):
        out[place], number = _ZERO + number % 10, number // 10
    return filled + digits
