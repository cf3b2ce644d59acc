"""Read a record's `time` as microseconds since 1970."""

import re
from bisect import bisect_right
from datetime import date, datetime, tzinfo

import numpy as np

from allocator.contracts.values import instant
from allocator.errors import shown
from allocator.kernels.compilation import Floats, Longs
from allocator.parsing.dates import DateFormatError, parse_date
from allocator.requests.dead_letters import BadRecord
from allocator.requests.texts import Texts

NO_TIME = np.iinfo(np.int64).min
BAD_TIME = NO_TIME + 1

_EARLIEST, _LATEST = -2_208_988_800e6, 7_258_118_400e6  # These are the starts of 1900 and 2200.
_EPOCH_NUMBER = re.compile(r"\d+([.,]\d+)?")
_SHORTEST_EPOCH = 10  # Fewer digits beside a date format are a date that does not match it.
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d[\d:. APMapm]*$")
_COMPACT = re.compile(r"((?:19|20|21)\d{6})(\d{4}|\d{6})?")  # 20260308 is a date, not a count from 1970.
# Milliseconds, microseconds and nanoseconds begin at these counts. Each is in 1973, or in 5138 in the unit before.
_UNITS_FROM = 1e11, 1e14, 1e17
_MICROSECONDS_IN_UNIT = 1e6, 1e3, 1.0, 1e-3
_SPREADSHEET_DAYS = 30_000e6, 70_000e6  # These are the day numbers of 1982 and 2091, mistaken for seconds.


def parse_time(value: object, zone: tzinfo, date_format: str | None = None) -> int:
    """Read a written date, a datetime, or a count since 1970. A time with no offset is in `zone`.

    The BadRecord for a date that needs another `date_format` is caused by a DateFormatError.
    """
    if isinstance(value, float) and value.is_integer() and value >= _UNITS_FROM[-1]:
        value = int(value)  # Python would write it with an exponent.
    written = str(value).strip() if isinstance(value, str | int | float) else ""
    try:
        time = instant(value, zone) if isinstance(value, datetime) else _from_text(written, zone, date_format)
        if _EARLIEST <= time < _LATEST:
            return round(time)
    except DateFormatError as error:
        advice = error.advice("for a CSV log or a workbook, set the pool's date_format to {}")
        raise BadRecord("bad_field", f"time: cannot read {shown(value)}: {advice}") from error
    except (ValueError, OverflowError):
        pass
    cause = "it has no date, which belongs in the same cell; " if _CLOCK_ALONE.match(written) else ""
    raise BadRecord(
        "bad_field",
        f"time: cannot read {shown(value)}: {cause}write it as 2026-03-08T14:05:00Z, "
        "or as seconds, milliseconds, microseconds or nanoseconds since 1970",
    )


def _from_text(written: str, zone: tzinfo, date_format: str | None) -> float:
    if date_format:
        try:
            return instant(parse_date(written, date_format), zone)
        except DateFormatError:
            if len(written) < _SHORTEST_EPOCH or not _EPOCH_NUMBER.fullmatch(written):
                raise
    if compact := _COMPACT.fullmatch(written):
        return instant(datetime.fromisoformat("T".join(filter(None, compact.groups()))), zone)
    if _EPOCH_NUMBER.fullmatch(written):
        number = float(written.replace(",", "."))
        return number * _MICROSECONDS_IN_UNIT[bisect_right(_UNITS_FROM, number)]
    try:
        when: date = datetime.fromisoformat(written)  # Nearly all times are ISO already, and this is much quicker.
    except ValueError:
        when = parse_date(written)
    return instant(when, zone)


def are_spreadsheet_days(earliest: int, latest: int) -> bool:
    """Tell whether times that were read as seconds since 1970 look like a spreadsheet's day numbers."""
    return _SPREADSHEET_DAYS[0] <= earliest and latest < _SPREADSHEET_DAYS[1]


def parse_times(texts: Texts, zone: tzinfo) -> Longs:
    """Return `parse_time` of each text, with NO_TIME for an empty one and BAD_TIME for one that cannot be read."""
    if not (texts.stop > texts.start).any():
        return np.full(len(texts), NO_TIME)
    strings = texts.strings()
    times = {"": NO_TIME}
    for text in set(strings) - {""}:
        try:
            times[text] = parse_time(text, zone)
        except BadRecord:
            times[text] = BAD_TIME
    return np.fromiter(map(times.__getitem__, strings), np.int64, len(strings))


def epoch_times(numbers: Floats) -> Longs:
    """Return `parse_time` of each number, or BAD_TIME for one that needs its judgement, such as 20260308."""
    compact = (numbers < 1e8) | ((numbers >= 1.9e11) & (numbers < 2.2e11))
    unit = np.take(_MICROSECONDS_IN_UNIT, np.searchsorted(_UNITS_FROM, numbers, side="right"))
    return checked_times(np.rint(np.where(compact, np.inf, numbers) * unit))


def checked_times(microseconds: Floats | Longs) -> Longs:
    """Return the times as integers, with BAD_TIME for those outside the years 1900 to 2199."""
    known = (microseconds >= _EARLIEST) & (microseconds < _LATEST)
    return np.where(known, np.where(known, microseconds, 0).astype(np.int64), BAD_TIME)
