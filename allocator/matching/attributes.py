"""Read the attributes that a table of channels needs, as one float for each request and attribute.

A number stands for itself and NaN for a missing value. A text is a code above every number, so that one kind of
comparison serves for values and for bounds.
"""

import json
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from allocator.contracts.channel_cells import EXACT_DIGITS, number_in
from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Bytes, Flags, Floats, Indices, inlined, kernel, wide
from allocator.parsing.csv_rows import folded
from allocator.requests.names import ABSENT, NameIndex, Names, place_of
from allocator.requests.scanner import (
    CLOSE_OBJECT,
    LOWER_E,
    LOWER_N,
    MAX_EXACT,
    MINUS,
    NO,
    OPEN_LIST,
    OPEN_OBJECT,
    PLUS,
    POINT,
    POWERS_OF_TEN,
    QUOTE,
    byte_at,
    next_member,
    open_bracket,
    read_digits,
    skip_colon,
    skip_string,
    skip_value,
)
from allocator.requests.texts import Texts

OTHER_TEXT = 2.0**400  # This is the code of any text that no cell names. The named ones are its multiples.
_UPPER_A, _UPPER_Z = b"AZ"
_BETWEEN_WORDS = tuple(b" _-()[]")
_LONGEST_KEY = 256
_SPELLINGS = {"true": ("True", "TRUE"), "false": ("False", "FALSE")}  # Spreadsheets and pandas write these.


class AttributeReader:
    """Read attributes by their folded names, so that "Weight (kg)" serves for weight_kg."""

    def __init__(self, names: Sequence[str], texts: Iterable[str]) -> None:
        """`texts` are the values that cells name."""
        self._places = {folded(name): place for place, name in enumerate(names)}
        self.codes = {text: OTHER_TEXT * (place + 2) for place, text in enumerate(texts)}
        self.codes |= {other: self.codes[text] for text in _SPELLINGS.keys() & self.codes for other in _SPELLINGS[text]}
        self.codes |= {unicodedata.normalize("NFD", text): code for text, code in self.codes.items()}
        keys = self._places | {name: place for place, name in enumerate(names)}
        self._keys = NameIndex.of(Names.of(keys)), np.array(list(keys.values()), np.int32)
        self._texts = NameIndex.of(Names.of(self.codes)), np.array(list(self.codes.values()), np.float64)

    def read(self, objects: Texts) -> Floats:
        """Return a row of values for each JSON object. An empty text has none."""
        values, plain = np.full((len(objects), len(self._places)), np.nan), np.empty(len(objects), np.bool_)
        most = int((objects.stop - objects.start).sum()) // len('"a":1e99,') + 1
        long_numbers, key = np.empty((most, 3), np.int32), np.empty(_LONGEST_KEY, np.uint8)
        given = objects.data, objects.start, objects.stop
        if count := _read_all(*given, *self._keys, *self._texts, key, values, long_numbers, plain):
            start, stop, place = long_numbers[:count].T.copy()
            numbers = Texts(objects.data, start, stop).to_arrow().cast("float64").to_numpy()
            values.ravel()[place] = np.where(np.abs(numbers) <= LARGEST, numbers + 0.0, OTHER_TEXT)
        if not plain.all():
            for row in np.flatnonzero(~plain).tolist():
                values[row] = np.nan
                for name, value in parsed(objects[row]).items():
                    if (place := self._places.get(folded(name))) is not None:
                        values[row, place] = self._value(value)
        return values

    def _value(self, value: object) -> float:
        """This states the rule that the kernel follows. Like NaN and null, a list or an object counts as missing."""
        text = str(value).lower() if isinstance(value, bool) else value
        if not isinstance(text, str) or not text:
            return np.nan
        number = number_in(text)
        return self.codes.get(text, OTHER_TEXT) if number is None else number


def parsed(attributes: bytes) -> dict[str, object]:
    """Return a request's attributes, with each number as it was written."""
    try:
        return dict(json.loads(attributes or b"{}", parse_int=str, parse_float=str))
    except (ValueError, TypeError, RecursionError):
        return {}


@kernel
def _read_all(
    data: bytes,
    start: Indices,
    stop: Indices,
    keys: NameIndex,
    key_places: Indices,
    texts: NameIndex,
    codes: Floats,
    key: Bytes,
    values: Floats,
    long_numbers: Indices,
    plain: Flags,
) -> int:
    """Fill `values`, and list the numbers that have too many digits to round here. Return how many those are.

    An object that is not `plain`, as where it has an escape or a repeated key, is left to the caller.
    """
    count = 0
    for row in range(len(start)):
        at, end, more = wide(start[row]), wide(stop[row]), False
        if at < end:
            at, more = open_bracket(data, at, end, OPEN_OBJECT)
        while more:
            key_stop = skip_string(data, at, end)
            first = skip_colon(data, key_stop, end)
            last = NO if first == NO else skip_value(data, first, end)
            name = ABSENT if last == NO else place_of(keys, data, at + 1, key_stop - 1)
            if name == ABSENT and last != NO:
                length = _fold(data, at + 1, key_stop - 1, key)
                name, last = (ABSENT, NO) if length == NO else (place_of(keys, key, 0, length), last)  # type: ignore[arg-type]
            if name != ABSENT:
                place, byte, after = key_places[name], byte_at(data, first, end), last
                first, after = (first + 1, after - 1) if byte == QUOTE else (first, after)
                if not np.isnan(values[row, place]):
                    last = NO
                elif after > first and byte not in (OPEN_OBJECT, OPEN_LIST, LOWER_N):
                    value = _number(data, first, after)
                    if np.isnan(value):
                        text = place_of(texts, data, first, after)
                        value = OTHER_TEXT if text == ABSENT else codes[text]
                    elif value == np.inf:
                        noted = long_numbers[count]
                        noted[0], noted[1] = first + (data[first] == PLUS), after
                        noted[2], count = row * values.shape[1] + place, count + 1
                    values[row, place] = value
            at, more = next_member(data, last, end, CLOSE_OBJECT)
        plain[row] = at != NO
    return count


@inlined
def _fold(data: bytes, start: int, stop: int, out: Bytes) -> int:
    """Write a key as `folded` would, and return its length, or NO if it is long or not ASCII."""
    length = 0
    for at in range(start, stop):
        byte = wide(data[at])
        if byte >= 128 or length == len(out):
            return NO
        if byte not in _BETWEEN_WORDS:
            out[length] = byte + 32 * (_UPPER_A <= byte <= _UPPER_Z)
            length += 1
    return length


@inlined
def _number(data: bytes, at: int, end: int) -> float:
    """Return `number_in` of a text, or NaN if it is none, or infinity if it has too many digits to round here."""
    sign = byte_at(data, at, end)
    start = at + (sign in (MINUS, PLUS))
    at, digits = read_digits(data, start, end, 0)
    power = 0
    if byte_at(data, at, end) == POINT:
        start = at + 1
        at, digits = read_digits(data, start, end, digits)
        power = start - at
    if at == start or (at == end and not power and at - start > EXACT_DIGITS):
        return np.nan
    if byte_at(data, at, end) | 32 == LOWER_E:
        exponent_sign = byte_at(data, at + 1, end)
        start = at + 1 + (exponent_sign in (MINUS, PLUS))
        at, exponent = read_digits(data, start, end, 0)
        if not 0 < at - start <= 2:
            return np.nan
        power += -exponent if exponent_sign == MINUS else exponent
    if at != end:
        return np.nan
    if digits >= MAX_EXACT or abs(power) >= len(POWERS_OF_TEN):
        return np.inf
    number = digits / POWERS_OF_TEN[-power] if power < 0 else digits * POWERS_OF_TEN[power]
    return 0.0 - number if sign == MINUS else number
