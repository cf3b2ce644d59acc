"""Convert Arrow columns to the arrays of a block, and mark what may be invalid for `check_record` to judge."""

from collections import deque
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pyarrow
import pyarrow.compute as pc
from pyarrow import types

from allocator.contracts.values import LARGEST, instant
from allocator.kernels.compilation import Flags, Floats, Indices, Longs
from allocator.parsing.numbers import AmbiguousNumberError, DecimalMark, written_float
from allocator.requests.dead_letters import BadRecord
from allocator.requests.names import Names
from allocator.requests.texts import Texts
from allocator.requests.times import BAD_TIME, NO_TIME, checked_times, epoch_times, parse_time

EMPTY, NOT_A_NAME = -1, -2
ROUNDED_BY_SPREADSHEET = r"^\d[.,]\d+E\+\d\d$"
ROUNDED_ATTRIBUTE = r"^\d[.,]\d+E\+(1[1-9]|[2-9]\d)$"  # A smaller one is an amount, as a shorter id is not rounded.
_last_dictionaries: deque[tuple[pyarrow.Array, tuple[Indices, Names]]] = deque(maxlen=4)
_MINUTE = 60_000_000
_PLAIN_NUMBER = {".": r"^-?\d+(\.\d+)?$", ",": r"^-?\d+(,\d+)?$", "": r"^-?\d+$"}


def contiguous(column: pyarrow.Array | pyarrow.ChunkedArray) -> pyarrow.Array:
    """Return the column as one array, of a type that Arrow's compute functions accept."""
    if isinstance(column, pyarrow.ChunkedArray):
        if types.is_dictionary(column.type) and any(chunk.dictionary.null_count for chunk in column.chunks):
            column = pyarrow.chunked_array(map(without_dictionary, column.chunks))  # Arrow cannot unify these.
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column.cast(pyarrow.large_string()) if types.is_string_view(column.type) else column


def without_dictionary(column: pyarrow.Array) -> pyarrow.Array:
    return contiguous(column.dictionary).take(column.indices) if types.is_dictionary(column.type) else column


def is_text(column: pyarrow.Array) -> bool:
    return types.is_string(column.type) or types.is_large_string(column.type)


def flags(column: pyarrow.Array) -> Flags:
    """Return a column of booleans as an array, with null as false."""
    return (column.fill_null(False) if column.null_count else column).to_numpy(zero_copy_only=False, writable=True)


def present(column: pyarrow.Array) -> Flags:
    return flags(column.is_valid()) if column.null_count else np.ones(len(column), np.bool_)


def name_codes(column: pyarrow.Array) -> tuple[Indices, Names]:
    """Return each cell's place among the distinct names (or EMPTY, or NOT_A_NAME), and those names."""
    if not types.is_dictionary(column.type) or len(column.dictionary) > len(column):
        column = without_dictionary(column)
        if not (is_text(column) or types.is_integer(column.type)):
            return np.where(present(column), np.int32(NOT_A_NAME), np.int32(EMPTY)), Names.of([])
        encoded = column.dictionary_encode()
        texts, indices = id_texts(encoded.dictionary), encoded.indices
        filled = texts.stop > texts.start
        places = np.where(filled, np.cumsum(filled, dtype=np.int32) - 1, np.int32(EMPTY))
        names = Names(texts.take(np.flatnonzero(filled)))
    else:
        (places, names), indices = _dictionary_codes(contiguous(column.dictionary)), column.indices
    if indices.null_count:
        indices = indices.cast(pyarrow.int32()).fill_null(len(places))
    elif np.array_equal(places, np.arange(len(places))):
        return indices.to_numpy().astype(np.int32), names
    return np.append(places, np.int32(EMPTY)).take(indices.to_numpy()), names


def _dictionary_codes(dictionary: pyarrow.Array) -> tuple[Indices, Names]:
    """Return `name_codes` of a dictionary from a cache, since successive tables often share a large one."""
    for known, codes in tuple(_last_dictionaries):
        if known.equals(dictionary):
            return codes
    codes = name_codes(dictionary)
    _last_dictionaries.append((pyarrow.concat_arrays([dictionary]), codes))  # A copy keeps no table alive.
    return codes


def id_texts(column: pyarrow.Array) -> Texts:
    """Return the cells as text, which is empty where a cell is neither text nor a whole number."""
    column = without_dictionary(column)
    if not (is_text(column) or types.is_integer(column.type)):
        column = pyarrow.nulls(len(column))
    column = column.cast(pyarrow.string()).fill_null("")
    _, bounds, data = column.buffers()
    first = np.frombuffer(bounds, np.int32, len(column) + 1, 4 * column.offset)
    return Texts(data[first[0] : first[-1]].to_pybytes(), first[:-1] - first[0], first[1:] - first[0])


def numbers(column: pyarrow.Array, empty: float, mark: DecimalMark | None = None) -> Floats:
    """Return the cells as floats, with NaN for any but a number within the limits. Text needs a decimal mark."""
    column = without_dictionary(column)
    if types.is_decimal(column.type):
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())  # The direct cast rounds differently.
    elif is_text(column) and mark is not None:
        column = _read_numbers(column, mark)
    if not (types.is_floating(column.type) or types.is_integer(column.type)):
        return np.where(present(column), np.nan, empty)
    column = column.cast(pyarrow.float64(), safe=False)
    with np.errstate(invalid="ignore"):  # Adding 0 makes a copy, and turns -0.0 into 0.0.
        values = (column.fill_null(empty) if column.null_count else column).to_numpy() + 0.0
    if len(values) and not -LARGEST <= values.min() <= values.max() <= LARGEST:
        values[np.abs(values) > LARGEST] = np.nan
    return values


def _read_numbers(column: pyarrow.Array, mark: DecimalMark) -> pyarrow.Array:
    if mark == ".":
        with suppress(pyarrow.ArrowInvalid):
            return column.cast(pyarrow.float64())
    simple = pc.match_substring_regex(column, _PLAIN_NUMBER[mark])
    values = pc.replace_substring(pc.if_else(simple, column, None), ",", ".").cast(pyarrow.float64())
    others = pc.if_else(simple, None, column).dictionary_encode()
    read = pyarrow.array([_read_number(text, mark) for text in others.dictionary.to_pylist()], pyarrow.float64())
    return pc.coalesce(values, read.take(others.indices))


def _read_number(text: str, mark: DecimalMark) -> float | None:
    with suppress(AmbiguousNumberError):
        if (number := written_float(text, mark)) is not None:
            return number
    return np.nan if text.strip() else None


def times(column: pyarrow.Array, zone: tzinfo, date_format: str | None = None) -> Longs:
    """Return the cells as microseconds since 1970, or NO_TIME, or BAD_TIME."""
    column = without_dictionary(column)
    if types.is_date(column.type):
        column = column.cast(pyarrow.string())
    if is_text(column):
        if date_format or (cast := _iso_times(column)) is None:
            codes, texts = name_codes(column)
            return np.array([*(_read_time(text, zone, date_format) for text in texts), NO_TIME]).take(codes)
        column = cast
    found = _timestamps(column, zone) if types.is_timestamp(column.type) else epoch_times(numbers(column, np.nan))
    return np.where(present(column), found, NO_TIME)


def _iso_times(texts: pyarrow.Array) -> pyarrow.Array | None:
    """Return the texts as timestamps if all are ISO 8601, and either all or none have an offset."""
    for kind in (pyarrow.timestamp("us", "UTC"), pyarrow.timestamp("us")):
        with suppress(pyarrow.ArrowInvalid):
            texts[:16].cast(kind)  # A cast that fails still reads every cell, and words an error for each.
            return texts.cast(kind)
    return None


def _read_time(text: str, zone: tzinfo, date_format: str | None) -> int:
    try:
        return parse_time(text, zone, date_format)
    except BadRecord:
        return BAD_TIME


def _timestamps(column: pyarrow.Array, zone: tzinfo) -> Longs:
    ticks = column.cast(pyarrow.int64()).fill_null(0).to_numpy()
    if column.type.unit == "ns":
        found = checked_times(ticks // 1000)
    else:
        scale = {"s": 10**6, "ms": 10**3, "us": 1}[column.type.unit]
        found = checked_times(ticks.clip(-(2**62) // scale, 2**62 // scale) * scale)
    if column.type.tz or zone is UTC:
        return found
    # Arrow's own rules for local times differ from Python's in the hour that a clock skips.
    minutes, place = np.unique(np.where(found == BAD_TIME, 0, found // _MINUTE), return_inverse=True)
    local = (datetime(1970, 1, 1) + timedelta(minutes=minute) for minute in minutes.tolist())
    shift = np.array([instant(moment, zone) for moment in local], np.int64) - minutes * _MINUTE
    return np.where(found == BAD_TIME, found, found + shift[place])


def changes(column: pyarrow.Array) -> Flags:
    """Tell, for each row after the first, whether it differs from the row above."""
    if types.is_dictionary(column.type) or types.is_nested(column.type) or types.is_null(column.type):
        codes = name_codes(column)[0]
        return codes[1:] != codes[:-1]
    differs = flags(pc.not_equal(column[1:], column[:-1]))
    if column.null_count:
        valid = present(column)
        differs |= valid[1:] != valid[:-1]
    return differs


def owners(first: Indices, marked: Flags) -> Longs:
    """Return the group of each marked member, where group g has members first[g]:first[g + 1]."""
    return np.searchsorted(first, np.flatnonzero(marked), side="right") - 1


def repeats(first: Indices, codes: Indices, names: int) -> Flags:
    """Flag the members whose name came earlier in their group. Codes run from NOT_A_NAME to `names`."""
    keys = np.repeat(np.arange(len(first) - 1) * (names - NOT_A_NAME), np.diff(first)) + codes
    order, repeated = np.argsort(keys, kind="stable"), np.zeros(len(codes), np.bool_)
    repeated[order[1:][np.diff(keys[order]) == 0]] = True
    return repeated & (codes >= 0)
