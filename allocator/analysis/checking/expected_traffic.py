"""Forecast how many requests come when in a pool's dates, from the hourly counts of a log that does not cover them.

Times are in hours since 1970 by the local clock, as in the planner's forecast, which does the work.
"""

from __future__ import annotations

import math

import numpy as np

from allocator.analysis.checking.coverage import Dates
from allocator.analysis.survey import Survey
from allocator.contracts.local_time import HOUR, utc_offset
from allocator.contracts.windows import calendar_of, window_at
from allocator.forecast.traffic import DAYS, PRIOR_ERROR, TrafficCounts, TrafficPrior
from allocator.kernels.compilation import Floats, Longs

# The pool's `requests` sets the level, unless the log covers this share of the dates or is this share of a period long.
LEAST_COVERAGE = 0.9


class ExpectedTraffic:
    """The requests of the dates, counted at the log's own level. Each stands for `scale` real ones.

    The log's own requests serve for its `own` hours, and the forecast for the others.
    """

    def __init__(self, log: Survey, dates: Dates, share: float | None) -> None:
        pool, self._zone = log.pool, log.pool.zone
        self.opens, self.closes = opens, closes = self._hour(dates.opens), self._hour(dates.closes)
        # The forecast rests on these hours. Requests with no time are all taken to come in one.
        self.recent = log.hours[-(DAYS - 1) * 24 :] if log.counts else range(int(opens), int(opens) + 1)
        self._prior = TrafficPrior(pool.profile, bool(pool.timezone and log.counts), None, opens, closes)
        self._counts = self._counted(log)
        self._curve = self._counts.curve(self._prior, self._counts.now + 24, 0).usual_from(opens)

        covered = range(max(log.hours.start, int(opens)), min(log.hours.stop, math.ceil(closes))) if log.counts else ()
        # `requests` is of the declared dates, or of a whole period.
        window = window_at(calendar_of(pool.period, pool.anchor, pool.zone), dates.opens) if pool.period else dates
        first, last = map(self._hour, window)
        known = len(log.hours if pool.period and log.counts else covered) >= LEAST_COVERAGE * (last - first)
        self.by_log = float(self._curve.usual(first, last)) / (share or 1) if log.counts else None
        self.declared = None if known else pool.requests
        self.scale = 1 / (share or 1)
        if self.declared or not log.counts:
            self.scale = (self.declared or log.untimed * self.scale) / max(float(self._curve.usual(first, last)), 1e-9)
        self.own = covered if covered and not self.declared else range(0)

    @property
    def forecast(self) -> float:
        """Return the number of requests outside the log's own hours."""
        return sum(float(self._curve.usual(*gap)) for gap in self._gaps())

    @property
    def weekly(self) -> float:
        return float(self._curve.week[-1])

    def times(self, spacing: float) -> Floats:
        """Return the time of one in every `spacing` of those requests, in order. Some request always comes."""
        parts = [np.empty(0)]
        for start, stop in self._gaps():
            before, count = float(self._curve.until(start)), float(self._curve.usual(start, stop))
            laid = max(round(count / spacing), not self.own)
            parts.append(self._curve.time_of(before + count * (np.arange(laid) + 0.5) / max(laid, 1)))
        return np.concatenate(parts)

    def variance(self, hours: Longs, amounts: Floats) -> float:
        """Return the variance that the forecast's level gives to a sum of amounts at these hours."""
        forecast = (hours < self.own.start) | (hours >= self.own.stop)
        days, place = np.unique(hours[forecast] // 24, return_inverse=True)
        by_day = np.bincount(place, amounts[forecast], len(days)).astype(np.float64)
        squared = float(by_day.sum()) ** 2
        if self.by_log is None:
            return PRIOR_ERROR**2 * squared
        # `requests` is doubted as far as the log contradicts it, but no more than the planner doubts it.
        doubt = min(abs(self.by_log / self.declared - 1), PRIOR_ERROR) if self.declared else 0.0
        if len(self.recent) < 24:  # No day has ended, so the weekdays have no levels yet.
            return (sum(self._curve.variances[1:]) + doubt**2) * squared
        return self._counts.variance_of(self._prior, days, by_day) + doubt**2 * squared

    def _gaps(self) -> list[tuple[float, float]]:
        gaps = [(self.opens, self.own.start), (self.own.stop, self.closes)] if self.own else [(self.opens, self.closes)]
        return [(start, stop) for start, stop in gaps if start < stop]

    def _counted(self, log: Survey) -> TrafficCounts:
        """Count the recent hours as a running pool would have."""
        counts, (start, stop) = TrafficCounts(), (float(self.recent.start), float(self.recent.stop))
        if not log.counts:
            counts.move_to(start)
            return counts
        if len(self.recent) < 24:  # In so short a log, the parts of its first and last hour matter.
            start, stop = map(self._hour, log.span)
        for hour in self.recent:
            counts.move_to(max(hour, start))
            counts.count(log.counts[hour])
        counts.move_to(stop)
        return counts

    def _hour(self, time: float) -> float:
        return (time + utc_offset(int(time), self._zone)) / HOUR
