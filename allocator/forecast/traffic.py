"""Count a pool's requests by the hour, and forecast from its last weeks those still to come.

Time here is local, in hours since 1970. There are only arithmetic and square roots, which every machine rounds alike.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from allocator.forecast.daily_levels import Day, Levels
from allocator.forecast.hourly_shape import Shape, learn_shape
from allocator.kernels.compilation import Floats

DAYS = 29  # today and four whole weeks
WEEK = 7 * 24
_THURSDAY = 3  # the first day of 1970

# Relative errors, as standard deviations.
GIVEN_ERROR = 0.2  # of the pool's `requests`
UNSEEN_ERROR = 0.6  # of judging the hours not yet seen by the others

RECENCY = 0.8  # the weight in today's level of each hour against the next
TURNING = 0.3  # the variance of the rest of a day against its beginning, over that of a whole day

_HOURS = np.arange(DAYS * 24.0).reshape(DAYS, 24)
_WEEK_HOURS = np.arange(WEEK + 1.0)
_FADING = np.cumprod(np.full(24, RECENCY))[::-1] / RECENCY
_TINY = 1e-12


class Given(NamedTuple):
    """What the contracts say: a profile, and a number of requests between two times."""

    profile: Sequence[float] | None
    zoned: bool  # whether the pool names its time zone
    requests: int | None
    opens: float
    closes: float


class Habits(NamedTuple):
    """What the days before today have taught."""

    shape: Shape
    levels: Levels


class Curve(NamedTuple):
    """The requests to expect: from `now` to midnight by today's level, and then as usual."""

    week: Floats  # running total by the hour, from Monday
    today: Floats  # and from last midnight
    now: float
    doubt: float  # the relative error of the count up to the horizon's end

    def usual(self, start: Any, stop: Any) -> Any:
        return _running_total(self.week, stop) - _running_total(self.week, start)

    def until(self, stop: Any) -> Any:
        """From now."""
        midnight, hours = self.now // 24 * 24, _WEEK_HOURS[:25]
        today = np.interp(stop - midnight, hours, self.today) - np.interp(self.now - midnight, hours, self.today)
        return np.maximum(today, 0) + self.usual(midnight + 24, np.maximum(stop, midnight + 24))


class Traffic(msgspec.Struct, dict=True):
    """Requests counted in each hour of the last DAYS days, of which `today` is the last."""

    counts: Floats = msgspec.field(default_factory=lambda: np.zeros(DAYS * 24))
    today: int = 0
    now: float = -math.inf
    since: float = 0.0  # the first request; the silence before it says nothing

    def __post_init__(self) -> None:
        self._settled: Habits | None = None  # kept until midnight, once today's counts have no part in it

    def move_to(self, now: float) -> None:
        self.now = max(self.now, now)
        today = int(self.now // 24)
        if passed := min(today - self.today, DAYS):
            kept = self.counts[passed * 24 :] if passed > 0 else self.counts[:0]
            self.counts, self.today = np.concatenate([kept, np.zeros(DAYS * 24 - len(kept))]), today
            self._settled = None
        if not self.counts.any():
            self.since = self.now

    def count(self, requests: int) -> None:
        """They came in the hour of `now`."""
        self.counts[(DAYS - 1) * 24 + int(self.now % 24)] += requests

    def curve(self, given: Given, closes: float, seen: int) -> Curve:
        """For a horizon that ends at `closes` and has had `seen` requests."""
        (shares, unseen, dispersion), levels = self._settled or self._habits(given)
        counts, hour, weekday = self.counts[-24:], int(self.now % 24), (self.today + _THURSDAY) % 7
        watched, now = self._watched(given, 1)[0], self.now
        usual_hour, ahead = levels.mean[weekday] * shares[weekday, hour], 0.0
        if self.now - self.since > 23:
            # Times may be as coarse as a date, so the count too tells how far an hour has come.
            ahead = max(min(counts[hour] / (usual_hour + _TINY), 0.999) - watched[hour], 0)
            watched[hour], now = watched[hour] + ahead, now + ahead
        fading = _FADING[23 - hour :]
        came, part = (
            (counts[: hour + 1] * fading).sum() + (self.now == self.since),
            ((watched * shares[weekday])[: hour + 1] * fading).sum(),
        )
        levels, today, today_variance = levels.seeing(_day(weekday, came, part, dispersion, levels.mean[weekday]))
        week = np.append(0, np.cumsum(levels.mean[:, None] * shares))
        curve = Curve(week, np.append(0, np.cumsum(today * shares[weekday])), now, 0.0)

        # How much of each hour of the week is still to come, today and after it.
        midnight = (self.today + 1) * 24
        rest = np.maximum(np.minimum(_HOURS[0] + midnight - 23, closes) - np.maximum(_HOURS[0] + midnight - 24, now), 0)
        later = (_passes(max(closes, midnight)) - _passes(midnight)).reshape(7, 24) * shares
        by_hour = today * rest * shares[weekday] + (later * levels.mean[:, None]).sum(0)
        left, part = float(by_hour.sum()), float((rest * shares[weekday]).sum())
        variance = (
            part**2 * (today_variance + TURNING * levels.swing * today**2)
            + levels.variance(later.sum(1))
            + dispersion * left * (1 + 1 / max(min(self.now - self.since, WEEK) / 24, 1))
            + min(left + 1, usual_hour)
            + ahead * usual_hour * (dispersion + ahead * usual_hour * levels.swing)
            + (UNSEEN_ERROR * (unseen * by_hour).sum()) ** 2 * (1 + 2 / max(self.now - self.since, 0.25))
        )
        curve = curve._replace(doubt=math.sqrt(variance) / (left + 1))
        return self._with_promise(curve, left, given, closes, seen)

    def _watched(self, given: Given, days: int) -> Floats:
        """How much of each hour of the last days lies between the first request and now."""
        starts = _HOURS[-days:] + (self.today - DAYS + 1) * 24
        watched = np.maximum(np.minimum(starts + 1, self.now) - np.maximum(starts, self.since), 0)
        # Requests that all bear one time must not look like an endless rate.
        return np.maximum(watched, (starts == self.since // 1) * min(0.25, (given.closes - given.opens) / 200))

    def _habits(self, given: Given) -> Habits:
        days = min(self.today - int(self.since // 24) + 1, DAYS)
        counts, watched = self.counts.reshape(DAYS, 24)[-days:], self._watched(given, days)
        weekday = (np.arange(1 - days, 1) + self.today + _THURSDAY) % 7
        hourly, daily = (given.profile if len(given.profile or ()) == length else None for length in (24, 7))

        # Today's whole hours have a say in the shape only until every hour has been seen on an earlier day.
        settled = self.today * 24 - self.since >= 24
        known = _HOURS[:days] < (days - 1) * 24 + (0 if settled else self.now % 24 // 1)
        shape = learn_shape(counts * known, watched * known, weekday, hourly, given.zoned)

        used = slice(days - settled)
        came, part = counts[used].sum(1), (watched * shape.shares[weekday])[used].sum(1)
        scale = (came.sum() + 0.5) / max(part.sum(), 1e-4)
        past = [_day(weekday[day], came[day], part[day], shape.dispersion, 0) for day in range(days - 1)]
        levels = Levels.guess(scale, daily).after(past)
        self._settled = Habits(shape, levels) if settled else None
        return Habits(shape, levels)

    def _with_promise(self, curve: Curve, left: float, given: Given, closes: float, seen: int) -> Curve:
        """Weigh what is left of `requests` against what was learnt. After a whole period it has no more to add."""
        if not given.requests or left <= 0 or given.opens - self.since > (given.closes - given.opens) / 2:
            return curve
        outside = curve.usual(given.opens, max(self.since, given.opens)) + curve.usual(closes, given.closes)
        promised = (given.requests - seen) * left / (left + outside)
        if promised <= 0:
            return curve
        error = GIVEN_ERROR * given.requests / (given.requests - seen)
        weight = curve.doubt**2 / (curve.doubt**2 + error**2)
        # A promise counts for no more than what was seen allows.
        reach = 1 + 4 * curve.doubt * (1 + curve.doubt)
        factor = _power(min(max(promised / left, 1 / reach), reach) if curve.doubt < 1 else promised / left, weight)
        return Curve(curve.week * factor, curve.today * factor, curve.now, error * math.sqrt(weight))


def _day(weekday: int, came: float, part: float, dispersion: float, usual: float) -> Day:
    """`came` requests in the hours that usually have `part` of that day's."""
    part = max(part, 1e-6)
    return Day(weekday, came / part, (dispersion * max(usual * part, came) + 2) / (part * part))


def _passes(time: float) -> Floats:
    """How often each hour of the week has passed."""
    weeks, hour = divmod(time + 24 * _THURSDAY, WEEK)
    return weeks + np.minimum(np.maximum(hour - _WEEK_HOURS[:-1], 0), 1)


def _running_total(week: Floats, time: Any) -> Any:
    weeks, hour = divmod(time + 24 * _THURSDAY, WEEK)
    return weeks * week[-1] + np.interp(hour, _WEEK_HOURS, week)


def _power(base: float, exponent: float) -> float:
    """For an exponent from 0 to 1, by square roots."""
    power = 1.0
    for _ in range(12):
        base, (bit, exponent) = math.sqrt(base), divmod(2 * min(exponent, 1 - _TINY), 1)
        power *= base if bit else 1
    return power
