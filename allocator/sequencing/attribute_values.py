"""Hash the values of requests' attributes, for limits that count each value apart.

A value is hashed as text, so 7, 7.0 and "7" are one value, as they are one id. Stored state holds these hashes, so
neither the text of a value nor its hash may ever change.
"""

import json
import math
from collections.abc import Sequence

import numpy as np

from allocator.kernels.compilation import Flags, Indices, Longs, inlined, kernel, wide
from allocator.kernels.words import same_text, word_at
from allocator.requests.scanner import (
    CLOSE_OBJECT,
    MINUS,
    NO,
    OPEN_LIST,
    OPEN_OBJECT,
    POINT,
    QUOTE,
    ZERO,
    byte_at,
    next_member,
    open_bracket,
    read_digits,
    skip_colon,
    skip_string,
    skip_value,
)
from allocator.requests.texts import Texts
from allocator.sequencing.deduplication import hash_ids, hash_text

MISSING = 0
_LENGTH_BYTES = 4
_EXACT_DIGITS = 15  # A float holds every whole number of so many digits exactly.
_LOWER_F, _LOWER_N, _LOWER_T = b"fnt"


def value_hashes(attributes: Texts | None, count: int, names: Sequence[str]) -> Longs:
    """Return the hash of each named attribute's value, request by request, in one flat array.

    The hash is MISSING, and only then 0, for a value that is absent, null, NaN, empty, a list or an object.
    """
    hashes = np.zeros(count * len(names), np.int64)
    if attributes is None or not len(hashes):
        return hashes
    plain = np.empty(count, np.bool_)
    _hash_all(attributes.data, attributes.start, attributes.stop, packed_names(names), hashes, plain)
    if rows := np.flatnonzero(~plain).tolist():
        objects = (_parsed(attributes[row]) for row in rows)
        texts = Texts.of([_text(values.get(name)) for values in objects for name in names])
        codes = hash_ids(texts).view(np.int64)
        codes = np.where(texts.stop > texts.start, codes + (codes == MISSING), MISSING)
        hashes.reshape(count, -1)[rows] = codes.reshape(len(rows), -1)
    return hashes


def packed_names(names: Sequence[str]) -> bytes:
    """Return the names as `hash_values` takes them, each after its length."""
    encoded = (name.encode(errors="surrogatepass") for name in names)
    return b"".join(len(name).to_bytes(_LENGTH_BYTES, "little") + name for name in encoded)


def _parsed(text: bytes) -> dict[str, object]:
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return values if isinstance(values, dict) else {}


def _text(value: object) -> bytes:
    """Return the text that stands for a JSON value, which is empty for a missing one."""
    if isinstance(value, str):
        return value.encode(errors="surrogatepass")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return json.dumps(value).encode()
    return b""


@kernel
def hash_values(data: bytes, start: int, stop: int, names: bytes, out: Longs) -> bool:
    """Put the hashes for the object in data[start:stop], which may be empty, at the start of `out`.

    Return False if only `value_hashes` can read the object, as where it has an escape.
    """
    return _hash_object(data, start, stop, names, out, 0)


@kernel
def _hash_all(data: bytes, start: Indices, stop: Indices, names: bytes, out: Longs, plain: Flags) -> None:
    width = len(out) // len(plain)
    for row in range(len(plain)):
        plain[row] = _hash_object(data, wide(start[row]), wide(stop[row]), names, out, row * width)


@inlined
def _hash_object(data: bytes, at: int, end: int, names: bytes, out: Longs, first: int) -> bool:
    name, place = 0, first
    while name < len(names):
        out[place] = MISSING
        name, place = _name_stop(names, name), place + 1
    if at == end:
        return True
    at, more = open_bracket(data, at, end, OPEN_OBJECT)
    while more:
        key_stop = skip_string(data, at, end)
        value = skip_colon(data, key_stop, end)
        after = NO if value == NO else skip_value(data, value, end)
        if after == NO:
            return False
        name, place = 0, first
        while name < len(names):
            name_stop = _name_stop(names, name)
            if same_text(data, at + 1, key_stop - 1, names, name + _LENGTH_BYTES, name_stop):
                start, stop = _text_span(data, value, after)
                if stop == NO:
                    return False
                code = wide(hash_text(data, start, stop))
                out[place] = code + (code == MISSING) if stop > start else MISSING
            name, place = name_stop, place + 1
        at, more = next_member(data, after, end, CLOSE_OBJECT)
    return at != NO


@inlined
def _name_stop(names: bytes, at: int) -> int:
    return at + _LENGTH_BYTES + wide(word_at(names, at, at + _LENGTH_BYTES))


@inlined
def _text_span(data: bytes, start: int, stop: int) -> tuple[int, int]:
    """Return where a value's `_text` starts and stops. The stop is NO for a number that is not written that way."""
    byte = byte_at(data, start, stop)
    if byte == QUOTE:
        return start + 1, stop - 1
    if byte in (OPEN_OBJECT, OPEN_LIST, _LOWER_N):
        return start, start
    if byte in (_LOWER_T, _LOWER_F):
        return start, stop
    if byte == MINUS and byte_at(data, start + 1, stop) == ZERO:
        return start, NO
    point = read_digits(data, start + (byte == MINUS), stop, 0)[0]
    if point == stop:
        return start, stop
    after, fraction = read_digits(data, point + 1, stop, 0)
    is_whole = byte_at(data, point, stop) == POINT and after == stop and fraction == 0
    return start, point if is_whole and point - start <= _EXACT_DIGITS else NO
