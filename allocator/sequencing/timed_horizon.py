"""A horizon in time: its periods, and a forecast that is made anew at fixed positions."""

import math
from typing import Any

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, HOUR, period_at, utc_offset
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.terms import TermsArray, caps_over, floors_over
from allocator.forecast.traffic import Curve, Given, Traffic
from allocator.kernels.compilation import Floats, Longs
from allocator.sequencing.horizon import REVIEWS, Outlook
from allocator.sequencing.steps import Close, Forecast, Notice, Open, Review, Step
from allocator.state.packing import Parts, pack, require, unpack

REVIEWS_IN_A_PERIOD = 12
MOST_EMPTY_PERIODS = 750  # reported for one silence; each costs a pass over all resources
SHORTEST_LEG = 8  # requests


class _Place(msgspec.Struct):
    """The present horizon, and in it the leg: the stretch for which one forecast holds."""

    begun: bool = False
    is_open: bool = False
    opens: int = 0
    closes: int = 0
    seen: int = 0
    review: int = 0  # the last part of the horizon to have had a request
    offset: int = 0  # of local time

    leg_opens: int = 0
    leg_closes: int = 0
    leg_seen: int = 0
    leg_limit: int = 0  # requests, after which the forecast is made anew however little time has passed
    in_leg: float = 0.0  # requests expected in the leg, and after it
    after_leg: float = 0.0


class TimedHorizon:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._start, self._end = span_of(pool, pool.zone)
        self._reviews = REVIEWS_IN_A_PERIOD if pool.period else REVIEWS
        self._at, self._traffic = _Place(), Traffic()

    @property
    def is_open(self) -> bool:
        return self._at.is_open

    def move_to(self, time: int) -> list[Step]:
        at, steps = self._at, list[Step]()
        if not at.begun and self._start <= time and (self._pool.start or time < self._end):
            steps.append(self._open(int(self._start) if self._pool.start else time))
        while at.is_open and time >= at.closes:
            steps.append(Close())
            at.is_open = False
            if at.closes < self._end and len(steps) > 2 * MOST_EMPTY_PERIODS:
                steps.append(Notice(f"Of a long silence, only the first {MOST_EMPTY_PERIODS} periods are reported."))
                steps.append(self._open(int(min(time, self._end - 1))))
            elif at.closes < self._end:
                steps.append(self._open(at.closes))
        return steps

    def amended(self) -> None:
        self._at.leg_limit = 0

    def before(self, position: int, time: int, terms: TermsArray) -> list[Step]:
        at = self._at
        if at.leg_seen < at.leg_limit and time < at.leg_closes:
            return []
        length = at.closes - at.opens
        reviewed, at.review = at.review, (time - at.opens) * self._reviews // length
        next_review = at.opens - (-(at.review + 1) * length // self._reviews)
        at.offset = utc_offset(time, self._pool.zone)
        at.leg_opens, at.leg_closes = time, min(time + HOUR - (time + at.offset) % HOUR, next_review)
        forecast = self._forecast(time, terms)
        return [Review(), forecast] if at.seen and at.review > reviewed else [forecast]

    def advance(self, position: int, times: Longs) -> tuple[Floats, Floats]:
        at = self._at
        if not at.is_open:
            count = len(times) if at.begun or times[0] >= self._end else np.searchsorted(times, int(self._start))
            return np.zeros(count), times[:count].astype(np.float64)
        times = times[: min(int(np.searchsorted(times, at.leg_closes)), at.leg_limit - at.leg_seen)]
        left = self._left(np.arange(len(times)), times)
        at.seen += len(times)
        at.leg_seen += len(times)
        self._traffic.count(len(times))
        self._traffic.now = max(self._traffic.now, self._hours(int(times[-1])))
        return left, times.astype(np.float64)

    def calm(self, position: int) -> tuple[int, float]:
        at = self._at
        return at.leg_limit - at.leg_seen if at.is_open else 0, at.leg_closes

    def foresee(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        return self._left(ahead, time), float(time)

    def outlook(self, terms: TermsArray) -> Outlook:
        """Each resource's contract is spread over the requests of its own dates."""
        at, curve = self._at, self._curve()
        opens, closes = self._hours(at.opens), self._hours(at.closes)
        usual = max(float(curve.usual(opens, closes)), 1.0)
        requests = usual if self._pool.period else at.seen + float(curve.until(closes))
        own_opens, own_closes = (np.clip(self._hours(terms[key]), opens, closes) for key in ("opens", "closes"))
        own = np.maximum(requests * curve.usual(own_opens, own_closes) / usual, 1)
        floor, cap = floors_over(terms, requests) / own, caps_over(terms, requests) / own
        cap = np.where(terms["paced"] & np.isinf(cap), floor, cap)
        cap = np.minimum(cap, terms["daily_cap"] / max(curve.week[-1] / 7, 1))
        is_open = ~terms["paused"] & (terms["opens"] <= at.leg_opens) & (at.leg_opens < terms["closes"])
        return Outlook(requests, np.minimum(floor, cap), cap, is_open)

    def state(self) -> Parts:
        return {"place": pack(self._at), "traffic": pack(self._traffic)}

    def load(self, parts: Parts) -> None:
        self._at, self._traffic = unpack(parts["place"], _Place), unpack(parts["traffic"], Traffic)

    def check(self, latest: int) -> None:
        at, traffic, century = self._at, self._traffic, 36_525 * DAY
        require(traffic.counts.shape == Traffic().counts.shape and abs(at.offset) < DAY, "traffic")
        amounts = np.append(traffic.counts, [at.in_leg, at.after_leg, at.seen, at.leg_seen, at.leg_limit, at.review])
        require(((amounts >= 0) & (amounts < 1e30)).all() and at.leg_limit < 2**62, "traffic")
        if traffic.now == -math.inf:
            require(not (traffic.counts.any() or at.leg_limit or traffic.today or traffic.since), "traffic")
        else:
            require(-century / HOUR < traffic.since <= traffic.now <= latest / HOUR + 24, "traffic")
            require(traffic.today == traffic.now // 24, "traffic")
        if not at.begun:
            require(at == _Place(), "horizon")
            return
        require(max(self._start, -century) <= at.opens < at.closes <= min(self._end, 3 * century), "horizon")
        require(at.opens <= latest and at.is_open == (latest < at.closes), "horizon")
        require(not at.leg_limit or at.opens <= at.leg_opens < at.leg_closes <= at.leg_opens + HOUR, "forecast")
        require(not at.leg_limit or at.leg_opens <= latest, "forecast")

    def _left(self, ahead: int | Longs, times: int | Longs) -> Any:
        at = self._at
        by_time = at.in_leg * ((at.leg_closes - times) / (at.leg_closes - at.leg_opens))
        by_count = np.maximum(at.in_leg - (at.leg_seen + ahead), 0.0)
        return 1 + at.after_leg + np.minimum(by_time, by_count)

    def _open(self, time: int) -> Open:
        at, pool = self._at, self._pool
        name, opens, closes = period_at(time, pool.period, pool.zone) if pool.period else (None, time, math.inf)
        at.opens, at.closes = int(max(opens, self._start)), int(min(closes, self._end))
        at.begun = at.is_open = True
        at.seen = at.leg_limit = 0
        return Open(name, float(at.opens), float(at.closes))

    def _forecast(self, time: int, terms: TermsArray) -> Forecast:
        at, traffic = self._at, self._traffic
        traffic.move_to(self._hours(time))
        curve, closes = self._curve(), self._hours(at.closes)
        ending = np.flatnonzero(terms["closes"] < at.closes)
        midnight = min(curve.now // 24 * 24 + 24, closes)
        until = curve.until(
            np.append([self._hours(at.leg_closes), midnight, closes], self._hours(terms["closes"][ending]))
        )
        at.in_leg, today, left = until[:3].tolist()
        at.after_leg = max(left - at.in_leg, 0.0)
        # The limit grows with the count, so that a flood costs few forecasts.
        surprising = max(2 * at.in_leg, traffic.counts[-24:].sum() / 4)
        # It shrinks toward the end, where the doubt grows.
        known = traffic.counts.sum()
        at.leg_seen, at.leg_limit = 0, int(max(min(surprising, known / 2, left / 2), min(known + 1, SHORTEST_LEG)))
        return Forecast(curve.doubt, left - today, ending.astype(np.int32), left - until[3:])

    def _curve(self) -> Curve:
        pool, opens, closes = self._pool, self._at.opens, self._at.closes
        if pool.period:  # `requests` is of a whole period, even where the pool's dates cut one short
            _, opens, closes = period_at(opens, pool.period, pool.zone)
        given = Given(pool.profile, bool(pool.timezone), pool.requests, self._hours(opens), self._hours(closes))
        return self._traffic.curve(given, self._hours(self._at.closes), self._at.seen)

    def _hours(self, time: float | Floats) -> Any:
        return (time + self._at.offset) / HOUR
