"""Cut time into the windows of a period, and find the terms that hold in each. An instant is microseconds since 1970.

A pool's periods and the windows of a resource's limits both come from here.
"""

import math
from calendar import monthrange
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from allocator.contracts.local_time import DAY, HOUR, local
from allocator.contracts.values import instant
from allocator.kernels.structured_arrays import Element, StructuredArray

_DAYS = {"hour": 1, "day": 1, "week": 7}  # Hours are counted off from the start of each day.
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_ORIGIN = datetime(2024, 1, 1)  # Every period begins here by default, since it is a Monday and the first of a year.
_STRETCH = 64 * DAY  # Edges are computed and cached for this much time at once.


class Calendar(NamedTuple):
    """A way to cut time into windows. Anchors that give the same windows give equal calendars."""

    period: str | None  # With None there is one window, which never ends.
    months: int  # A window begins this many months, and then `offset`, later than it would by default.
    offset: timedelta
    zone: tzinfo


def calendar_of(period: str | None, anchor: date | None, zone: tzinfo) -> Calendar:
    """Return the calendar that repeats each `period` in local time, and has a window that begins at `anchor`."""
    if period is None or anchor is None:
        return Calendar(period, 0, timedelta(), zone)
    begins = anchor if isinstance(anchor, datetime) else datetime(anchor.year, anchor.month, anchor.day)
    begins = begins.astimezone(zone).replace(tzinfo=None) if begins.tzinfo else begins
    if period in _MONTHS:
        return Calendar(
            period, (begins.month - 1) % _MONTHS[period], begins - datetime(begins.year, begins.month, 1), zone
        )
    length = timedelta(hours=1) if period == "hour" else timedelta(days=_DAYS[period])
    return Calendar(period, 0, (begins - _ORIGIN) % length, zone)


def window_edges(calendar: Calendar, start: float, stop: float) -> NDArray[np.float64]:
    """Return the edges of the windows from the last at or before `start` to the first at or after `stop`.

    The edges are not cut to any dates, and there is always at least one window. The array is read-only.
    """
    if calendar.period is None:
        return np.array([-math.inf, math.inf])
    stop = max(stop, start + 1)
    edges = _edges_around(calendar, int(start // _STRETCH), int(stop // _STRETCH))
    return edges[edges.searchsorted(start, "right") - 1 : edges.searchsorted(stop) + 1]


def window_at(calendar: Calendar, time: float) -> tuple[float, float]:
    """Return when the window that contains an instant opens and closes."""
    opens, closes = window_edges(calendar, time, time).tolist()
    return opens, closes


def window_name(calendar: Calendar, time: float) -> str | None:
    """Name the window that contains an instant by its first local day, or an hour by its time and offset from UTC."""
    if calendar.period is None:
        return None
    opens = local(window_at(calendar, time)[0], calendar.zone)
    if calendar.period == "hour":
        return opens.isoformat(timespec="minutes")
    # A change of the clocks may have pushed the anchor's time of day past midnight.
    return (opens - calendar.offset % timedelta(days=1)).date().isoformat()


def in_force(
    terms: StructuredArray[Element], opens: ArrayLike, closes: ArrayLike, dates: tuple[ArrayLike, ArrayLike]
) -> StructuredArray[Element]:
    """Return the terms that hold in the uncut windows from `opens` to `closes`, in a pool with these `dates`.

    The arguments are broadcast together. The result's `opens` and `closes` are cut to the pool's and the resource's
    dates. A window that they leave no time has no floor, and one that they cut short has a `prorated` floor in
    proportion to its time. A share is always of all the window's requests within the pool's dates, so only the
    resource's dates reduce it. Caps stay whole.
    """
    first, last = np.maximum(opens, dates[0]), np.minimum(closes, dates[1])
    held = np.broadcast_to(terms, np.broadcast_shapes(terms.shape, first.shape, last.shape)).copy()
    held["opens"], held["closes"] = np.maximum(held["opens"], first), np.minimum(held["closes"], last)
    inside = held["closes"] - held["opens"]
    for key, whole in (("floor", np.subtract(closes, opens)), ("floor_share", last - first)):
        part = np.array(inside > 0, np.float64)
        held[key] *= np.divide(inside, whole, out=part, where=held["prorated"] & (inside > 0) & (inside < whole))
    return cast(StructuredArray[Element], held)


@lru_cache(4096)
def _edges_around(calendar: Calendar, first: int, last: int) -> NDArray[np.float64]:
    """Return a run of edges that reaches past both ends of these stretches of time."""
    low, high = (_number(calendar, stretch * _STRETCH) for stretch in (first, last + 1))
    # A day that a time zone skipped would be an empty window, so equal edges are merged.
    edges = np.unique([float(_edge(calendar, number)) for number in range(low - 2, high + 3)])
    if calendar.period == "hour":
        hours = edges[:-1, None] + HOUR * np.arange(np.diff(edges).max() / HOUR)
        edges = hours[hours < edges[1:, None]]
    edges.flags.writeable = False
    return edges


def _number(calendar: Calendar, time: int) -> int:
    """Return the number of the window that contains an instant, or of the next one."""
    day = local(time, calendar.zone)
    if calendar.period in _MONTHS:
        return (day.year * 12 + day.month - 1) // _MONTHS[calendar.period]
    return (day.date() - _ORIGIN.date()).days // _DAYS[str(calendar.period)]


def _edge(calendar: Calendar, number: int) -> int:
    """Return when a window opens. In a month too short for the anchor's day, it opens on the last day."""
    if calendar.period not in _MONTHS:
        return instant(_ORIGIN + timedelta(days=number * _DAYS[str(calendar.period)]) + calendar.offset, calendar.zone)
    year, month = divmod(number * _MONTHS[calendar.period] + calendar.months, 12)
    beyond = max(calendar.offset.days + 1 - monthrange(year, month + 1)[1], 0)
    return instant(datetime(year, month + 1, 1) + calendar.offset - timedelta(days=beyond), calendar.zone)
