"""Find local days, weeks and months. An instant is a count of microseconds since 1970."""

from datetime import date, datetime, timedelta, tzinfo
from typing import NamedTuple

from allocator.contracts.values import EPOCH, MICROSECOND, instant

HOUR = 3_600_000_000
DAY = 24 * HOUR


class Period(NamedTuple):
    name: str  # A period is named by its first local day.
    opens: int
    closes: int


def local(time: float, zone: tzinfo) -> datetime:
    return (EPOCH + int(time) * MICROSECOND).astimezone(zone)


def utc_offset(time: int, zone: tzinfo) -> int:
    return (local(time, zone).utcoffset() or timedelta()) // MICROSECOND


def period_at(time: int, length: str, zone: tzinfo) -> Period:
    """Return the local "day", "week" (from Monday) or "month" that contains an instant."""
    day = local(time, zone).date()
    if instant(day, zone, closing=True) <= time:  # The clocks were put back across midnight.
        day += timedelta(days=1)
    if length == "month":
        first, following = day.replace(day=1), date(day.year + day.month // 12, day.month % 12 + 1, 1)
    elif length == "week":
        first = day - timedelta(days=day.weekday())
        following = first + timedelta(days=7)
    else:
        first, following = day, day + timedelta(days=1)
    return Period(first.isoformat(), instant(first, zone), instant(following, zone))
