"""Count a pool's requests by the hour, and forecast those still to come from the last four weeks.

Times here are local, in hours since 1970. Only arithmetic and square roots are used, because every machine rounds those
in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from allocator.contracts.local_time import HOUR
from allocator.forecast.daily_levels import DailyLevels, DayTotal
from allocator.forecast.hourly_shape import HourlyShape, learn_shape
from allocator.kernels.compilation import Floats, Longs, inlined, kernel

Time = TypeVar("Time", float, Floats)

DAYS = 29  # The counts cover today and four whole weeks.
WEEK = 7 * 24
_THURSDAY = 3  # 1970 began on a Thursday.

# These errors are relative standard deviations.
PRIOR_ERROR = 0.2  # The pool's `requests` is assumed to be off by this much.
UNSEEN_ERROR = 0.6  # Extrapolating to hours of the day that were never seen is off by this much.

HISTORY_ERROR = 0.1  # A day differs by this much from the same day in a history that is right.

RECENCY = 0.8  # In today's level, each hour has this weight relative to the hour after it.
TURNING = 0.3  # The rest of a day departs from its beginning by this share of a whole day's variance.

_HOURS = np.arange(DAYS * 24.0).reshape(DAYS, 24)
_WEEK_HOURS = np.arange(WEEK + 1.0)
_DECAY = np.cumprod(np.full(24, RECENCY))[::-1] / RECENCY
_TINY = 1e-12


class TrafficPrior(NamedTuple):
    """What the contracts say about traffic: a profile, and the number of requests between two times."""

    profile: Sequence[float] | None
    zoned: bool  # The pool names its time zone.
    requests: int | None
    opens: float
    closes: float


class Seasonality(NamedTuple):
    """The hourly shape and the daily levels that were learnt from the days before today."""

    shape: HourlyShape
    levels: DailyLevels


class TrafficCurve(NamedTuple):
    """The expected requests over time: at today's level from `now` until midnight, and at the usual levels after."""

    week: Floats  # This is the cumulative count at each hour of a usual week, from Monday.
    today: Floats  # This is the cumulative count at each hour of today.
    now: float
    error: float  # This is the relative standard error of the count up to the horizon's end.
    # These relative variances leave out Poisson noise. They are of today's rest, the usual level, and one later day.
    variances: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def usual(self, start: float | Floats, stop: float | Floats) -> Floats:
        """Return the requests that a usual week has between two times."""
        return _running_total(self.week, stop) - _running_total(self.week, start)

    def until(self, stop: float | Floats) -> Floats:
        """Return the requests that are expected from now until `stop`."""
        counts = np.array(stop, np.float64)
        _count_until(self.week, self.today, self.now, counts.reshape(-1))
        return counts

    def usual_from(self, now: float) -> TrafficCurve:
        """Return the curve of usual days that begins at another time, however far off."""
        midnight = now // 24 * 24
        return self._replace(today=self.usual(midnight, midnight + _WEEK_HOURS[:25]), now=now)

    def time_of(self, count: Floats) -> Floats:
        """Return the times by which these counts of requests are expected. This is the inverse of `until`."""
        midnight, hours = self.now // 24 * 24, _WEEK_HOURS[:25]
        today = count + np.interp(self.now - midnight, hours, self.today)
        weeks, later = np.divmod(
            today - self.today[-1] + _running_total(self.week, midnight + 24), self.week[-1] + _TINY
        )
        return np.where(
            today < self.today[-1],
            midnight + np.interp(today, self.today, hours),
            weeks * WEEK + np.interp(later, self.week, _WEEK_HOURS) - 24 * _THURSDAY,
        )

    def relative_variance(self, stop: Floats) -> Floats:
        """Return the relative variance of the traffic's level from now until `stop`."""
        (today, level, day), midnight = self.variances, self.now // 24 * 24 + 24
        later = 1 - np.minimum(self.until(midnight) / (self.until(stop) + _TINY), 1)
        return (1 - later) * (1 - later) * today + later * later * (level + day / np.maximum((stop - midnight) / 24, 1))


class TrafficForecast(NamedTuple):
    """A curve in the clock's units, which are microseconds of UTC, and the interval for which it holds."""

    curve: TrafficCurve
    opens: float
    closes: float
    offset: float  # Local time is this far ahead of UTC.

    @property
    def now(self) -> float:
        """Return how far the traffic has come, which is later than `opens` if its times are coarse."""
        return max(self.curve.now * HOUR - self.offset, self.opens)

    def until(self, stop: float | Floats) -> Floats:
        return self.curve.until((stop + self.offset) / HOUR)

    def time_of(self, count: Floats) -> Floats:
        return self.curve.time_of(count) * HOUR - self.offset

    def in_hour_of(self, time: Floats) -> Floats:
        """Return the requests that a usual week has in the hour of each time."""
        return np.diff(self.curve.week)[((time + self.offset) // HOUR + 24 * _THURSDAY).astype(np.int64) % WEEK]

    def level_variance(self, stop: Floats) -> Floats:
        return self.curve.relative_variance((stop + self.offset) / HOUR)


class TrafficCounts(msgspec.Struct, dict=True):
    """The requests counted in each hour of the last DAYS days, of which `today` is the last."""

    counts: Floats = msgspec.field(default_factory=lambda: np.zeros(DAYS * 24))
    today: int = 0
    now: float = -math.inf
    since: float = 0.0  # This is the time of the first request. The hours before it count as unobserved.
    # Counts from `history` end at this time, and repeat after `cycle` hours. They are rescaled if they prove wrong.
    history_ends: float = 0.0
    cycle: int = 0
    rescaled: bool = False

    def __post_init__(self) -> None:
        self._settled: Seasonality | None = None  # It is cached until midnight, once today's counts do not affect it.

    def move_to(self, now: float) -> None:
        """Advance the time, and drop the counts of days that have become too old."""
        self.now = max(self.now, now)
        today = int(self.now // 24)
        if passed := min(today - self.today, DAYS):
            kept = self.counts[passed * 24 :] if passed > 0 else self.counts[:0]
            self.counts, self.today = np.concatenate([kept, np.zeros(DAYS * 24 - len(kept))]), today
            self._settled = None
        if not self.counts.any():
            self.since = self.now
        if self.now < self.history_ends + self.cycle:
            self._rescale_history()

    def begin_with(self, history: dict[int, int], now: float) -> None:
        """Fill the past from the counts of a history's hours, moved by whole weeks, or days if it is shorter."""
        hours = np.array(sorted(history))
        counts = np.array([history[hour] for hour in hours.tolist()], np.float64)
        # A few stray times must not stretch the history.
        first, last = hours[np.searchsorted(np.cumsum(counts), np.array([0.001, 0.999]) * counts.sum())]
        first, last = hours[hours >= first - 24][0], hours[hours <= last + 24][-1] + 1
        self.move_to(now)
        self.history_ends, self.cycle = now // 1, WEEK if last - first + 12 >= WEEK else 24
        length = min((last - first + 12) // self.cycle * self.cycle, (DAYS - 1) * 24)
        past = np.arange(int(now // 1) - length, int(now // 1))
        source = last - length + (past - last) % max(length, 1)
        self.counts[past - (self.today - DAYS + 1) * 24] = [history.get(hour, 0) for hour in source.tolist()]
        self.since, self.cycle = (float(past[0]), self.cycle) if length else (now, 0)

    def count(self, requests: int) -> None:
        """Add requests to the current hour."""
        self.counts[(DAYS - 1) * 24 + int(self.now % 24)] += requests

    def curve(self, prior: TrafficPrior, closes: float, seen: int) -> TrafficCurve:
        """Return the forecast for a horizon that ends at `closes` and has had `seen` requests."""
        (shares, unseen, dispersion), levels = self._settled or self._seasonality(prior)
        counts, hour, weekday = self.counts[-24:], int(self.now % 24), (self.today + _THURSDAY) % 7
        exposure, now = self._exposure(prior, 1)[0], self.now
        usual_hour, ahead = levels.mean[weekday] * shares[weekday, hour], 0.0
        if self.now - self.since > 23:
            # Times may be as coarse as a date, so the count too tells how far an hour has come.
            ahead = max(min(counts[hour] / (usual_hour + _TINY), 0.999) - exposure[hour], 0)
            exposure[hour], now = exposure[hour] + ahead, now + ahead
        decay = _DECAY[23 - hour :]
        observed, part = (
            (counts[: hour + 1] * decay).sum() + (self.now == self.since),
            ((exposure * shares[weekday])[: hour + 1] * decay).sum(),
        )
        levels, today, today_variance = levels.updated(
            _day_total(weekday, observed, part, dispersion, levels.mean[weekday])
        )
        week = np.append(0, np.cumsum(levels.mean[:, None] * shares))
        curve = TrafficCurve(week, np.append(0, np.cumsum(today * shares[weekday])), float(now), 0.0)

        # Work out how much of each hour of the week is still to come, both today and after today.
        midnight = (self.today + 1) * 24
        rest = np.maximum(np.minimum(_HOURS[0] + midnight - 23, closes) - np.maximum(_HOURS[0] + midnight - 24, now), 0)
        later = (_occurrences(max(closes, midnight)) - _occurrences(midnight)).reshape(7, 24) * shares
        by_hour = today * rest * shares[weekday] + (later * levels.mean[:, None]).sum(0)
        left, part = float(by_hour.sum()), float((rest * shares[weekday]).sum())
        variance = (
            part**2 * (today_variance + TURNING * levels.day_variance * today**2)
            + levels.variance(later.sum(1))
            + dispersion * left * (1 + 1 / max(min(self.now - self.since, WEEK) / 24, 1))
            + min(left + 1, usual_hour)
            + ahead * usual_hour * (dispersion + ahead * usual_hour * levels.day_variance)
            + (UNSEEN_ERROR * (unseen * by_hour).sum()) ** 2 * (1 + 2 / max(self.now - self.since, 0.25))
        )
        unseen_variance = (UNSEEN_ERROR * (unseen * by_hour).sum() / (left + 1)) ** 2
        variances = (
            float(today_variance / (today * today + 1) + TURNING * levels.day_variance + unseen_variance),
            float(levels.covariance.sum() / (levels.mean.sum() ** 2 + 1) + unseen_variance),
            float(levels.day_variance),
        )
        curve = curve._replace(error=math.sqrt(variance) / (left + 1), variances=variances)
        return self._blended_with_prior(curve, left, prior, closes, seen)

    def variance_of(self, prior: TrafficPrior, days: Longs, amounts: Floats) -> float:
        """Return the variance of a sum of amounts, each of which rises and falls with its day's traffic.

        The days are distinct and in order, and count from 1970. Poisson noise is left out.
        """
        (_, unseen, _), levels = self._settled or self._seasonality(prior)
        guessed = UNSEEN_ERROR * float(unseen.mean() * amounts.sum())
        return levels.variance_of((days + _THURSDAY) % 7, np.abs(days - self.today), amounts) + guessed * guessed

    def _rescale_history(self) -> None:
        """Bring the history's counts to the level of the pool's own, once the two differ by more than chance."""
        ends = int(self.history_ends) - (self.today - DAYS + 1) * 24
        passed = np.clip(self.now - self.history_ends - np.arange(self.cycle), 0, 1)
        observed, expected = self.counts[ends:].sum(), (self.counts[ends - self.cycle : ends] * passed).sum()
        variance = 2 * expected + 1 + (HISTORY_ERROR * expected) * (HISTORY_ERROR * expected)
        self.rescaled |= bool(expected > 0 and (observed - expected) * (observed - expected) > 9 * variance)
        if self.rescaled:
            self.counts[:ends] *= (observed + 1) / (expected + 1)
            self._settled = None

    def _exposure(self, prior: TrafficPrior, days: int) -> Floats:
        """Return the share of each hour of the last `days` days that lies between the first request and now."""
        starts = _HOURS[-days:] + (self.today - DAYS + 1) * 24
        exposure = np.maximum(np.minimum(starts + 1, self.now) - np.maximum(starts, self.since), 0)
        # Requests that all have the same time must not look like an infinite rate.
        return np.maximum(exposure, (starts == self.since // 1) * min(0.25, (prior.closes - prior.opens) / 200))

    def _seasonality(self, prior: TrafficPrior) -> Seasonality:
        days = min(self.today - int(self.since // 24) + 1, DAYS)
        counts, exposure = self.counts.reshape(DAYS, 24)[-days:], self._exposure(prior, days)
        weekday = (np.arange(1 - days, 1) + self.today + _THURSDAY) % 7
        hourly, daily = (prior.profile if len(prior.profile or ()) == length else None for length in (24, 7))

        # Today's completed hours count toward the shape only until every hour has been seen on an earlier day.
        settled = self.today * 24 - self.since >= 24
        known = _HOURS[:days] < (days - 1) * 24 + (0 if settled else self.now % 24 // 1)
        shape = learn_shape(counts * known, exposure * known, weekday, hourly, prior.zoned)

        used = slice(days - settled)
        observed, part = counts[used].sum(1), (exposure * shape.shares[weekday])[used].sum(1)
        scale = (observed.sum() + 0.5) / max(part.sum(), 1e-4)
        past = [_day_total(weekday[day], observed[day], part[day], shape.dispersion, 0) for day in range(days - 1)]
        levels = DailyLevels.initial(scale, daily).after(past)
        self._settled = Seasonality(shape, levels) if settled else None
        return Seasonality(shape, levels)

    def _blended_with_prior(
        self, curve: TrafficCurve, left: float, prior: TrafficPrior, closes: float, seen: int
    ) -> TrafficCurve:
        """Blend the learnt forecast with what is left of the pool's `requests`, weighting each by its precision.

        Once a whole period has been observed, `requests` is ignored.
        """
        if not prior.requests or left <= 0 or prior.opens - self.since > (prior.closes - prior.opens) / 2:
            return curve
        outside = curve.usual(prior.opens, max(self.since, prior.opens)) + curve.usual(closes, prior.closes)
        declared = (prior.requests - seen) * left / (left + float(outside))
        if declared <= 0:
            return curve
        prior_error = PRIOR_ERROR * prior.requests / (prior.requests - seen)
        weight = curve.error**2 / (curve.error**2 + prior_error**2)
        # The declared count is limited to what the observed traffic makes plausible.
        reach = 1 + 4 * curve.error * (1 + curve.error)
        factor = _power(min(max(declared / left, 1 / reach), reach) if curve.error < 1 else declared / left, weight)
        error = prior_error * math.sqrt(weight)
        return curve._replace(week=curve.week * factor, today=curve.today * factor, error=float(error))


def _day_total(weekday: int, observed: float, part: float, dispersion: float, usual: float) -> DayTotal:
    """Extrapolate a day's total from the requests observed in hours that usually have the share `part` of it."""
    part = max(part, 1e-6)
    return DayTotal(weekday, observed / part, (dispersion * max(usual * part, observed) + 2) / (part * part))


def _occurrences(time: float) -> Floats:
    """Return how often each hour of the week has occurred up to this time."""
    weeks, hour = divmod(time + 24 * _THURSDAY, WEEK)
    return weeks + np.minimum(np.maximum(hour - _WEEK_HOURS[:-1], 0), 1)


def _running_total(week: Floats, time: float | Floats) -> Floats:
    weeks, hour = divmod(time + 24 * _THURSDAY, WEEK)
    return weeks * week[-1] + np.interp(hour, _WEEK_HOURS, week)


@kernel
def _count_until(week: Floats, today: Floats, now: float, times: Floats) -> None:
    """Replace each time with the requests expected from now until then. Each forecast and plan asks this many times."""
    midnight = now // 24 * 24
    passed, by_tomorrow = _at_hour(today, now - midnight), _since_1970(week, midnight + 24)
    last, count = math.nan, 0.0
    for place, time in enumerate(times):
        if time != last:  # Most limits close at the same time.
            later = _since_1970(week, max(time, midnight + 24)) - by_tomorrow
            last, count = time, max(_at_hour(today, time - midnight) - passed, 0.0) + later
        times[place] = count


@inlined
def _since_1970(week: Floats, time: float) -> float:
    weeks, hour = divmod(time + 24 * _THURSDAY, WEEK)
    return weeks * week[-1] + _at_hour(week, hour)


@inlined
def _at_hour(totals: Floats, hour: float) -> float:
    if not 0 < hour < len(totals) - 1:
        return totals[0] if hour <= 0 else totals[-1]
    return (totals[int(hour) + 1] - totals[int(hour)]) * (hour - int(hour)) + totals[int(hour)]


def _power(base: float, exponent: float) -> float:
    """Return base ** exponent for an exponent from 0 to 1, using only square roots."""
    power = 1.0
    for _ in range(12):
        base, (bit, exponent) = math.sqrt(base), divmod(2 * min(exponent, 1 - _TINY), 1)
        power *= base if bit else 1
    return power
