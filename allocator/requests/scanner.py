"""Scan plain JSON requests straight into columns, with no Python object for an option.

This fast path is hand-written because it makes a replay of 3,000,000 requests over twice as fast as the best
library, `pyarrow.json`, does, as `python -m benchmarks.fast_paths` shows. The single-request path needs it too.
`record.parse_record` stays the authority on what is valid, and `test_scanner.py` checks that the two agree.
The scanner leaves it every record with an escape, a repeated key, a control event or a mistake.

Most functions here take a position, and return the position after what they read, or NO when they give up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, Indices, Longs, inlined, kernel, pasted, wide
from allocator.kernels.words import plain_until, same_text, text_code, word_at
from allocator.parsing.encodings import is_utf8
from allocator.requests.names import Names
from allocator.requests.options import Options
from allocator.requests.record import MAX_OPTIONS, MAX_RECORD_BYTES
from allocator.requests.texts import Texts

NO = -1
QUOTE, BACKSLASH, COLON, COMMA, MINUS, PLUS, POINT, ZERO, NINE = b'"\\:,-+.09'
OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST, SPACE, TAB, LINE_FEED, RETURN, LOWER_E, LOWER_N = b"{}[] \t\n\ren"
# A word of up to seven bytes is compared as one number.
_WORDS = "id pool time options actual channel revenue uses amend adjust true false null"
ID, POOL, TIME, OPTIONS, ACTUAL, CHANNEL, REVENUE, USES, AMEND, ADJUST, TRUE, FALSE, NULL = (
    int.from_bytes(word.encode(), "little") for word in _WORDS.split()
)
ATTRIBUTES_HEAD, ATTRIBUTES_TAIL = (int.from_bytes(part, "little") for part in (b'"attribu', b'tes"'))
POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # A float holds no higher one exactly.
MAX_EXACT = 2**53
MAX_DEPTH = 60
MAX_PROBES = 64  # A name that collides more often goes to `parse_record`, so no input takes quadratic time.
NAMES, OPTION_COUNT, USE_COUNT, LONG_NUMBERS = range(4)


class Columns(NamedTuple):
    """The arrays that the scanner fills. A row of `spans` is where a record's id, time, attributes and actual lie."""

    accepted: Flags
    unlisted: Flags
    spans: Indices
    pool: Indices
    first_option: Indices
    channel: Indices
    revenue: Floats
    first_use: Indices
    resource: Indices
    amount: Floats
    slots: Indices  # This is a hash table of places in `names`, plus 1.
    names: Indices  # Each row holds a start, a stop, and the mark of the last option that used the name.
    long_numbers: Indices  # Each row holds a start, a stop, and a place in `revenue` or ~place in `amount`.
    counts: Longs


class Scanned(NamedTuple):
    """The scanned columns, with a row for every record. One that was not accepted has no options."""

    accepted: Flags
    ids: Texts
    times: Texts
    pool: Indices  # Each is a place in `names`, or NO.
    options: Options
    channel: Indices
    names: Names
    attributes: Texts | None
    actual: Texts | None
    unlisted: Flags | None


def columns_for(rows: int, size: int) -> Columns:
    """Allocate for `rows` records of `size` bytes in all. Memory that is never written costs nothing."""
    most_options, most_uses = size // len('{"channel":1,"revenue":1}') + 2, size // len('"a":1,') + 2
    return Columns(
        np.empty(rows, np.bool_),
        np.empty(rows, np.bool_),
        np.empty((rows, 8), np.int32),
        np.empty(rows, np.int32),
        np.zeros(rows + 1, np.int32),
        np.empty(most_options, np.int32),
        np.empty(most_options),
        np.empty(most_options + 1, np.int32),
        np.empty(most_uses, np.int32),
        np.empty(most_uses),
        np.empty(1 << (size // 16 + 16).bit_length(), np.int32),
        np.empty((most_uses, 3), np.int32),
        np.empty((most_uses, 3), np.int32),
        np.empty(4, np.int64),
    )


def scan(records: Texts) -> Scanned:
    out = columns_for(len(records), len(records.data))
    scan_into(records.data, records.start, records.stop, is_utf8(records.data), out)
    names, options, uses, long_numbers = out.counts.tolist()
    _convert(records.data, out.long_numbers[:long_numbers], out)
    return Scanned(
        out.accepted,
        _texts(records.data, out.spans[:, :2]).compact(),
        _texts(records.data, out.spans[:, 2:4]),
        out.pool,
        Options(
            out.first_option,
            out.revenue[:options],
            out.first_use[: options + 1],
            out.resource[:uses],
            out.amount[:uses],
        ),
        out.channel[:options],
        Names(_texts(records.data, out.names[:names]).compact()),
        _texts(records.data, out.spans[:, 4:]).compact() if out.spans[:, 5].any() else None,
        _texts(records.data, out.spans[:, 6:]).compact() if out.spans[:, 7].any() else None,
        out.unlisted if out.unlisted.any() else None,
    )


def _texts(data: bytes, spans: Indices) -> Texts:
    return Texts(data, spans[:, 0].copy(), spans[:, 1].copy())


def _convert(data: bytes, long_numbers: Indices, out: Columns) -> None:
    """Round numbers with too many digits for one exact division, all in one call to Arrow."""
    if len(long_numbers):
        numbers, place = _texts(data, long_numbers).to_arrow().cast("float64").to_numpy(), long_numbers[:, 2]
        out.revenue[place[place >= 0]] = numbers[place >= 0]
        out.amount[~place[place < 0]] = numbers[place < 0]


@kernel
def scan_into(data: bytes, start: Indices, stop: Indices, all_utf8: bool, out: Columns) -> None:
    counts = out.counts
    for slot in range(len(out.slots)):
        out.slots[slot] = 0
    counts[NAMES] = counts[OPTION_COUNT] = counts[USE_COUNT] = counts[LONG_NUMBERS] = 0
    for row in range(len(start)):
        options, uses, long_numbers = counts[OPTION_COUNT], counts[USE_COUNT], counts[LONG_NUMBERS]
        at, end = wide(start[row]), wide(stop[row])
        out.pool[row] = NO
        for column in range(8):
            out.spans[row, column] = 0
        plain = end - at <= MAX_RECORD_BYTES and (all_utf8 or _is_ascii(data, at, end))
        out.accepted[row] = plain and _request(data, at, end, row, out) == end
        if not out.accepted[row]:
            counts[OPTION_COUNT], counts[USE_COUNT], counts[LONG_NUMBERS] = options, uses, long_numbers
            out.unlisted[row] = False
            for column in range(8):
                out.spans[row, column] = 0
        out.first_option[row + 1] = counts[OPTION_COUNT]
    out.first_use[counts[OPTION_COUNT]] = counts[USE_COUNT]


@pasted
def _request(data: bytes, at: int, end: int, row: int, out: Columns) -> int:
    has_id = has_options = has_others = False
    at, more = open_bracket(data, _skip_space(data, at, end), end, OPEN_OBJECT)
    while more:
        key_start = at
        at, key = _key(data, at, end)
        if at == NO or key in (AMEND, ADJUST) or (key == OPTIONS and has_options):
            return NO
        if key == OPTIONS:
            at, has_options = _options(data, at, end, out), True
        elif key in (ID, POOL, TIME) or (key == ACTUAL and byte_at(data, at, end) != LOWER_N):
            at, first, last = _label(data, at, end)
            if at == NO:
                return NO
            if key == POOL:
                out.pool[row] = _intern(data, first, last, out)
                at = NO if out.pool[row] == NO else at
            else:
                column = 0 if key == ID else 2 if key == TIME else 6
                out.spans[row, column], out.spans[row, column + 1] = first, last
                has_id |= key == ID
        else:
            first, at = at, skip_value(data, at, end)
            if _is_attributes(data, key_start, end):
                is_object = byte_at(data, first, end) == OPEN_OBJECT
                out.spans[row, 4], out.spans[row, 5] = first * is_object, at * is_object
            elif key == ACTUAL:
                out.spans[row, 6] = out.spans[row, 7] = 0
            else:
                has_others = True
        at, more = next_member(data, at, end, CLOSE_OBJECT)
    # Without options, another field may make the record an event, or be "options" misspelt.
    out.unlisted[row] = not has_options and not has_others and out.spans[row, 5] > 0
    return _skip_space(data, at, end) if at != NO and has_id and (has_options or out.unlisted[row]) else NO


@pasted
def _options(data: bytes, at: int, end: int, out: Columns) -> int:
    first = out.counts[OPTION_COUNT]
    at, more = open_bracket(data, at, end, OPEN_LIST)
    while more:
        at, more = next_member(data, _option(data, at, end, out), end, CLOSE_LIST)
    return at if out.counts[OPTION_COUNT] - first <= MAX_OPTIONS else NO


@pasted
def _option(data: bytes, at: int, end: int, out: Columns) -> int:
    option = out.counts[OPTION_COUNT]
    out.first_use[option] = out.counts[USE_COUNT]
    channel, has_revenue, has_uses, has_others = NO, False, False, False
    at, more = open_bracket(data, at, end, OPEN_OBJECT)
    while more:
        at, key = _key(data, at, end)
        if at == NO or (key == REVENUE and has_revenue) or (key == USES and has_uses):
            return NO
        if key == CHANNEL:
            at, first, last = _label(data, at, end)
            channel = NO if at == NO else _intern(data, first, last, out)
        elif key == REVENUE:
            at, out.revenue[option] = _stored_number(data, at, end, option, out)
            has_revenue = True
        elif key == USES:
            at, has_uses = _uses(data, at, end, out), True
        else:
            at, has_others = skip_value(data, at, end), True
        at, more = next_member(data, at, end, CLOSE_OBJECT)
    if at == NO or channel == NO or not has_revenue or (has_others and not has_uses):  # "uses" may be misspelt.
        return NO
    out.channel[option] = channel
    out.counts[OPTION_COUNT] = option + 1
    return at


@pasted
def _uses(data: bytes, at: int, end: int, out: Columns) -> int:
    mark = at + 1  # The position tells this option from every other.
    at, more = open_bracket(data, at, end, OPEN_OBJECT)
    while more:
        after = skip_string(data, at, end)
        name = NO if after <= at + 2 else _intern(data, at + 1, after - 1, out)
        at = skip_colon(data, after, end)
        if name == NO or at == NO or out.names[name, 2] == mark or byte_at(data, at, end) == MINUS:
            return NO
        out.names[name, 2] = mark
        use = out.counts[USE_COUNT]
        at, amount = _stored_number(data, at, end, ~use, out)
        if amount != 0:
            out.resource[use], out.amount[use] = name, amount
            out.counts[USE_COUNT] = use + 1
        at, more = next_member(data, at, end, CLOSE_OBJECT)
    return at


@inlined
def _intern(data: bytes, start: int, stop: int, out: Columns) -> int:
    """Return the place of this name among those met so far, and add it if it is new."""
    slot = text_code(data, start, stop, 0)
    for _ in range(MAX_PROBES):
        slot = (slot + 1) & (len(out.slots) - 1)
        name = out.slots[slot] - 1
        if name == NO:
            name = out.counts[NAMES]
            out.names[name, 0], out.names[name, 1], out.names[name, 2] = start, stop, 0
            out.slots[slot] = out.counts[NAMES] = name + 1
            return name
        if same_text(data, start, stop, data, wide(out.names[name, 0]), wide(out.names[name, 1])):
            return name
    return NO


@inlined
def _stored_number(data: bytes, at: int, end: int, place: int, out: Columns) -> tuple[int, float]:
    """Read a number. Note one with too many digits in `long_numbers`, for the caller to round and put at `place`."""
    after, number = _number(data, at, end)
    if after != NO and np.isnan(number):
        noted = out.long_numbers[out.counts[LONG_NUMBERS]]
        noted[0], noted[1], noted[2] = at, after, place
        out.counts[LONG_NUMBERS] += 1
    return after, number


@inlined
def _number(data: bytes, at: int, end: int) -> tuple[int, float]:
    """Read a JSON number well inside the limits. It is NaN if it has too many digits to round correctly here."""
    negative = byte_at(data, at, end) == MINUS
    start = at + negative
    at, digits = read_digits(data, start, end, 0)
    if at == start or (at > start + 1 and data[start] == ZERO):
        return NO, 0.0
    power = 0
    if byte_at(data, at, end) == POINT:
        point = at + 1
        at, digits = read_digits(data, point, end, digits)
        power = point - at
        if power == 0:
            return NO, 0.0
    if at - start > 40:
        return NO, 0.0
    if byte_at(data, at, end) | 32 == LOWER_E:
        sign = byte_at(data, at + 1, end)
        start = at + 1 + (sign in (MINUS, PLUS))
        at, exponent = read_digits(data, start, end, 0)
        if at == start or exponent > 50:
            return NO, 0.0
        power += -exponent if sign == MINUS else exponent
    if digits == 0:
        return at, 0.0
    if digits >= MAX_EXACT or abs(power) >= len(POWERS_OF_TEN):
        return at, np.nan
    number = digits / POWERS_OF_TEN[-power] if power < 0 else digits * POWERS_OF_TEN[power]
    return at, -number if negative else number


@inlined
def read_digits(data: bytes, at: int, end: int, value: int) -> tuple[int, int]:
    while ZERO <= byte_at(data, at, end) <= NINE:
        value = min(value * 10 + byte_at(data, at, end) - ZERO, MAX_EXACT)
        at += 1
    return at, value


@inlined
def _label(data: bytes, at: int, end: int) -> tuple[int, int, int]:
    """Read a string that is not empty, or a whole number. Also return where its text starts and stops."""
    if byte_at(data, at, end) == QUOTE:
        after = skip_string(data, at, end)
        return (after if after > at + 2 else NO), at + 1, after - 1
    after = read_digits(data, at, end, 0)[0]
    return (after if after > at and after == _number(data, at, end)[0] else NO), at, after


@inlined
def _key(data: bytes, at: int, end: int) -> tuple[int, int]:
    """Read a key and its colon. Also return the key as a number if it is short."""
    after = skip_string(data, at, end)
    word = wide(word_at(data, at + 1, after - 1)) if 0 < after - at <= 9 else 0
    return skip_colon(data, after, end), word


@inlined
def _is_attributes(data: bytes, at: int, end: int) -> bool:
    """Tell whether the key that opens here is "attributes", which is too long for one word."""
    if wide(word_at(data, at, end)) != ATTRIBUTES_HEAD:
        return False
    return wide(word_at(data, at + 8, min(at + 12, end))) == ATTRIBUTES_TAIL


@inlined
def skip_string(data: bytes, at: int, end: int) -> int:
    if byte_at(data, at, end) != QUOTE:
        return NO
    at = plain_until(data, at + 1, end)
    return at + 1 if byte_at(data, at, end) == QUOTE else NO


@inlined
def skip_value(data: bytes, at: int, end: int) -> int:
    depth = in_object = 0  # `in_object` has a bit for each open bracket.
    while True:
        byte, more = byte_at(data, at, end), False
        if byte in (OPEN_OBJECT, OPEN_LIST):
            at, more = open_bracket(data, at, end, byte)
            if more:
                depth, in_object = depth + 1, in_object << 1 | (byte == OPEN_OBJECT)
        else:
            at = _skip_scalar(data, at, end)
        while depth and not more and at != NO:
            at, more = next_member(data, at, end, CLOSE_OBJECT if in_object & 1 else CLOSE_LIST)
            if not more:
                depth, in_object = depth - 1, in_object >> 1
        if depth and in_object & 1 and at != NO:
            at = _key(data, at, end)[0]
        if at == NO or depth > MAX_DEPTH:
            return NO
        if not depth:
            return at


@inlined
def _skip_scalar(data: bytes, at: int, end: int) -> int:
    if byte_at(data, at, end) == QUOTE:
        return skip_string(data, at, end)
    if wide(word_at(data, at, min(at + 4, end))) in (TRUE, NULL):
        return at + 4
    if wide(word_at(data, at, min(at + 5, end))) == FALSE:
        return at + 5
    return _number(data, at, end)[0]


@inlined
def open_bracket(data: bytes, at: int, end: int, bracket: int) -> tuple[int, bool]:
    """Read an opening bracket, and tell whether a member follows."""
    if byte_at(data, at, end) != bracket:
        return NO, False
    at = _skip_space(data, at + 1, end)
    empty = byte_at(data, at, end) == bracket + 2  # In ASCII a closing bracket is two after its opening one.
    return at + empty, not empty


@inlined
def next_member(data: bytes, at: int, end: int, bracket: int) -> tuple[int, bool]:
    """Read a comma or the closing bracket, and tell whether a member follows."""
    if at == NO:
        return NO, False
    at = _skip_space(data, at, end)
    if byte_at(data, at, end) == COMMA:
        return _skip_space(data, at + 1, end), True
    return (at + 1 if byte_at(data, at, end) == bracket else NO), False


@inlined
def skip_colon(data: bytes, at: int, end: int) -> int:
    if at == NO:
        return NO
    at = _skip_space(data, at, end)
    return _skip_space(data, at + 1, end) if byte_at(data, at, end) == COLON else NO


@inlined
def _skip_space(data: bytes, at: int, end: int) -> int:
    while byte_at(data, at, end) <= SPACE and byte_at(data, at, end) in (SPACE, TAB, LINE_FEED, RETURN):
        at += 1
    return at


@inlined
def byte_at(data: bytes, at: int, end: int) -> int:
    """Return a byte, or 0 past the record's end. An unsigned index spares the check for a negative one."""
    return wide(data[np.uint64(at)]) if at < end else 0


@inlined
def _is_ascii(data: bytes, start: int, stop: int) -> bool:
    bits = 0
    for at in range(start, stop):
        bits |= data[at]
    return bits < 128
