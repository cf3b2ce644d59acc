"""Convert to local time. An instant is a count of microseconds since 1970."""

from datetime import datetime, timedelta, tzinfo

from allocator.contracts.values import EPOCH, MICROSECOND

HOUR = 3_600_000_000
DAY = 24 * HOUR


def local(time: float, zone: tzinfo) -> datetime:
    return (EPOCH + int(time) * MICROSECOND).astimezone(zone)


def utc_offset(time: int, zone: tzinfo) -> int:
    return (local(time, zone).utcoffset() or timedelta()) // MICROSECOND
