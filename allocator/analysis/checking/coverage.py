"""Decide which dates `check` must examine for a pool, and whether a log covers them."""

from __future__ import annotations

import math
from typing import NamedTuple

from allocator.analysis.survey import Survey
from allocator.contracts.local_time import DAY, HOUR
from allocator.contracts.pool import span_of
from allocator.contracts.windows import calendar_of, window_at

# Periods repeat, so they are examined only this far past the last date in the contracts: four weeks, or else a year.
_REPEATS_AFTER = {"hour": 28 * DAY, "day": 28 * DAY, "week": 28 * DAY}
_YEAR = 365 * DAY
_FURTHEST_END = 2 * _YEAR  # A later end of a pool with periods, or of its resources, is as good as none.
_ANY_START = 20_458 * DAY  # If nothing has a date, the first Monday of 2026 serves.


class Dates(NamedTuple):
    """The time that is examined, in microseconds since 1970."""

    opens: int
    closes: int


def uncovered_dates(log: Survey, *, is_history: bool) -> Dates | None:
    """Return the dates to lay the log over, or None if it is the horizon itself."""
    pool, closes = log.pool, log.closes
    opens, calendar = span_of(pool, pool.zone)[0], calendar_of(pool.period, pool.anchor, pool.zone)
    edges = [edge for each in pool.resources.values() for edge in span_of(each, pool.zone) if math.isfinite(edge)]
    first, last = log.span if log.counts else (min(edges, default=min(closes, _ANY_START)),) * 2
    if not pool.start:  # Such a pool opens with its first request, which comes after its history.
        following = window_at(calendar if pool.period else calendar_of("hour", None, pool.zone), last)[1]
        opens = min([following, *edges * (not pool.period)]) if is_history else first
        if opens >= closes:
            opens = min([closes - max(last - first, DAY), *edges])

    # A pool with no end has the log's own periods, and any later ones that its resources' dates reach into.
    needed = max([opens + 1, last, *edges]) if closes == math.inf else closes
    if log.counts and not is_history and _reaches(log, opens, needed):
        return None
    if pool.period:
        opens = opens if pool.start else window_at(calendar, opens)[0]
        near = [edge for edge in edges if edge <= opens + _FURTHEST_END]
        dated = max([opens, *near, *[last] * (last < closes and not is_history)])
        if pool.period in ("hour", "day") or closes > opens + _FURTHEST_END:
            closes = min(closes, window_at(calendar, dated + _REPEATS_AFTER.get(pool.period, _YEAR) - 1)[1])
    return Dates(int(opens), int(closes))


def _reaches(log: Survey, opens: float, closes: float) -> bool:
    """Tell whether the log has requests in the first day and the last, or in those hours if any window is an hour."""
    pool, (first, last) = log.pool, log.span
    periods = {pool.period, *(limit.period for each in pool.resources.values() for limit in each.limits or ())}
    step = min(HOUR if "hour" in periods else DAY, last - first)
    return (first <= opens or first - step < opens) and opens <= last and closes <= last + max(step, 1)
