"""A horizon in time, which may repeat in periods, with a forecast that is renewed at fixed positions of the log."""

import math

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, HOUR, utc_offset
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.terms import TermsArray, caps_over, floors_over
from allocator.contracts.windows import calendar_of, window_at, window_name
from allocator.forecast.traffic import WEEK, Time, TrafficCounts, TrafficCurve, TrafficForecast, TrafficPrior
from allocator.kernels.compilation import Floats, Longs
from allocator.sequencing.horizon import REVIEWS, ContractRates
from allocator.sequencing.steps import Close, Forecast, Notice, Open, Review, Step
from allocator.state.packing import Parts, pack, require, unpack

REVIEWS_IN_A_PERIOD = 12
MOST_EMPTY_PERIODS = 750  # At most this many are reported for one gap in traffic. Each costs a pass over all resources.
ADDED_SHARE = 500  # New resources wait for the next forecast until they are one in this many of all.
SHORTEST_INTERVAL = 8  # A forecast normally holds for at least this many requests.


class _HorizonState(msgspec.Struct):
    """The current horizon, and the interval within it for which the current forecast holds."""

    begun: bool = False
    is_open: bool = False
    opens: int = 0
    closes: int = 0
    seen: int = 0
    review: int = 0  # The horizon is cut into equal parts for reviews, and the latest request fell in this one.
    offset: int = 0  # Local time is this many microseconds ahead of UTC.
    added: int = 0  # This many resources have been added since the last forecast that was due by the clock.

    # Stored state calls the interval a leg.
    interval_opens: int = msgspec.field(default=0, name="leg_opens")
    interval_closes: int = msgspec.field(default=0, name="leg_closes")
    interval_seen: int = msgspec.field(default=0, name="leg_seen")
    # The forecast is renewed after this many requests, however little time has passed.
    interval_limit: int = msgspec.field(default=0, name="leg_limit")
    # The forecast expects this many requests in the interval, and this many after it.
    in_interval: float = msgspec.field(default=0.0, name="in_leg")
    after_interval: float = msgspec.field(default=0.0, name="after_leg")


class TimedHorizon:
    """A `Horizon` that spans a time, so that the number of requests left is a forecast."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._start, self.end = span_of(pool, pool.zone)
        self._calendar = calendar_of(pool.period, pool.anchor, pool.zone)
        self._reviews = REVIEWS_IN_A_PERIOD if pool.period else REVIEWS
        self._current, self._traffic = _HorizonState(), TrafficCounts()

    @property
    def is_open(self) -> bool:
        return self._current.is_open

    def move_to(self, time: int) -> list[Step]:
        now, steps = self._current, list[Step]()
        if not now.begun and self._start <= time and (self._pool.start or time < self.end):
            steps.append(self._open(int(self._start) if self._pool.start else time))
        while now.is_open and time >= now.closes:
            steps.append(Close())
            now.is_open = False
            if now.closes < self.end and len(steps) > 2 * MOST_EMPTY_PERIODS:
                steps.append(Notice(f"Of a long silence, only the first {MOST_EMPTY_PERIODS} periods are reported."))
                steps.append(self._open(int(min(time, self.end - 1))))
            elif now.closes < self.end:
                steps.append(self._open(now.closes))
        return steps

    def go_on(self, old_end: float, time: int) -> list[Step]:
        """Follow a later `end`. If the old one has passed, the horizon opens again, or else the period of this time."""
        now = self._current
        now.interval_limit = 0
        if now.begun and now.closes == old_end:
            if time < (whole := window_at(self._calendar, now.opens)[1]):
                now.closes, now.is_open = int(min(whole, self.end)), True
            elif time < self.end:
                return [self._open(time, earliest=time)]
        return self.move_to(time)

    def amended(self) -> None:
        self._current.interval_limit = 0

    def resources_added(self, count: int, earlier: int) -> None:
        """Forecast and plan again each time that an hour's new resources double, since a plan passes over them all."""
        now = self._current
        before, now.added = now.added, now.added + count
        if before.bit_length() < now.added.bit_length() and now.added * ADDED_SHARE >= earlier:
            self.amended()

    def begin_with(self, counts: dict[int, int], time: int) -> float:
        """Start the forecast from a history's hourly counts, and return the local hour that `time` is."""
        self._current.offset = utc_offset(time, self._pool.zone)
        self._traffic.begin_with(counts, self._hours(time))
        return self._hours(time)

    def before(self, position: int, time: int, terms: TermsArray) -> list[Step]:
        now = self._current
        if now.interval_seen < now.interval_limit and time < now.interval_closes:
            return []
        length, now.added = now.closes - now.opens, now.added if time < now.interval_closes else 0
        reviewed, now.review = now.review, (time - now.opens) * self._reviews // length
        next_review = now.opens - (-(now.review + 1) * length // self._reviews)
        now.offset = utc_offset(time, self._pool.zone)
        now.interval_opens, now.interval_closes = time, min(time + HOUR - (time + now.offset) % HOUR, next_review)
        forecast = self._forecast(time, terms)
        return [Review(), forecast] if now.seen and now.review > reviewed else [forecast]

    def advance(self, position: int, times: Longs) -> tuple[Floats, Floats]:
        now = self._current
        if not now.is_open:
            count = len(times) if now.begun or times[0] >= self.end else np.searchsorted(times, int(self._start))
            return np.zeros(count), times[:count].astype(np.float64)
        times = times[: min(int(np.searchsorted(times, now.interval_closes)), now.interval_limit - now.interval_seen)]
        left = self._left(np.arange(len(times)), times)
        now.seen += len(times)
        now.interval_seen += len(times)
        self._traffic.count(len(times))
        self._traffic.now = max(self._traffic.now, self._hours(int(times[-1])))
        return left, times.astype(np.float64)

    def lookahead(self, position: int) -> tuple[int, float]:
        now = self._current
        return now.interval_limit - now.interval_seen if now.is_open else 0, now.interval_closes

    def peek(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        return float(self._left(ahead, time)), float(time)

    def contract_rates(self, terms: TermsArray) -> ContractRates:
        """Return the floors and caps per request, spreading each contract over the requests of its own dates."""
        now, curve = self._current, self._curve()
        opens, closes = self._hours(now.opens), self._hours(now.closes)
        usual = max(float(curve.usual(opens, closes)), 1.0)
        requests = usual if self._pool.period else now.seen + float(curve.until(closes))
        own_opens, own_closes = (np.clip(self._hours(terms[key]), opens, closes) for key in ("opens", "closes"))
        own = np.maximum(requests * curve.usual(own_opens, own_closes) / usual, 1)
        floor, cap = floors_over(terms, requests) / own, caps_over(terms, requests) / own
        cap = np.where(terms["paced"] & np.isinf(cap), floor, cap)
        is_open = ~terms["paused"] & (terms["opens"] <= now.interval_opens) & (now.interval_opens < terms["closes"])
        return ContractRates(requests, np.minimum(floor, cap), cap, is_open)

    def state(self) -> Parts:
        return {"place": pack(self._current), "traffic": pack(self._traffic)}

    def load(self, parts: Parts) -> None:
        self._current, self._traffic = unpack(parts["place"], _HorizonState), unpack(parts["traffic"], TrafficCounts)

    def check(self, latest: int) -> None:
        now, traffic, century = self._current, self._traffic, 36_525 * DAY
        require(traffic.counts.shape == TrafficCounts().counts.shape and abs(now.offset) < DAY, "traffic")
        counts = [now.in_interval, now.after_interval, now.seen, now.interval_seen, now.interval_limit, now.review]
        amounts = np.append(traffic.counts, counts)
        require(((amounts >= 0) & (amounts < 1e30)).all() and now.interval_limit < 2**62, "traffic")
        if traffic.now == -math.inf:
            require(not (traffic.counts.any() or now.interval_limit or traffic.today or traffic.since), "traffic")
        else:
            require(-century / HOUR < traffic.since <= traffic.now <= latest / HOUR + 24, "traffic")
            require(traffic.today == traffic.now // 24, "traffic")
            require(
                traffic.cycle in (0, 24, WEEK) and (not traffic.cycle or traffic.history_ends <= traffic.now), "history"
            )
        if not now.begun:
            require(now == _HorizonState(added=now.added), "horizon")
            return
        require(max(self._start, -century) <= now.opens < now.closes <= min(self.end, 3 * century), "horizon")
        require(now.opens <= latest and now.is_open == (latest < now.closes), "horizon")
        require(
            not now.interval_limit
            or now.opens <= now.interval_opens < now.interval_closes <= now.interval_opens + HOUR,
            "forecast",
        )
        require(not now.interval_limit or now.interval_opens <= latest, "forecast")

    def _left(self, ahead: int | Longs, times: int | Longs) -> Floats:
        """Return the requests left at these times, which come `ahead` requests from now in the current interval."""
        now = self._current
        by_time = now.in_interval * ((now.interval_closes - times) / (now.interval_closes - now.interval_opens))
        by_count = np.maximum(now.in_interval - (now.interval_seen + ahead), 0.0)
        return 1 + now.after_interval + np.minimum(by_time, by_count)

    def _open(self, time: int, earliest: float = -math.inf) -> Open:
        now, pool = self._current, self._pool
        opens, closes = window_at(self._calendar, time) if pool.period else (time, math.inf)
        now.opens, now.closes = int(max(opens, self._start, earliest)), int(min(closes, self.end))
        now.begun = now.is_open = True
        now.seen = now.interval_limit = 0
        return Open(window_name(self._calendar, time), float(now.opens), float(now.closes))

    def _forecast(self, time: int, terms: TermsArray) -> Forecast:
        """Forecast the rest of the horizon, and set for how many requests this forecast holds."""
        now, traffic = self._current, self._traffic
        traffic.move_to(self._hours(time))
        curve, closes = self._curve(), self._hours(now.closes)
        ending = np.flatnonzero(terms["closes"] < now.closes)
        until = curve.until(np.append([self._hours(now.interval_closes), closes], self._hours(terms["closes"][ending])))
        now.in_interval, left = until[:2].tolist()
        now.after_interval = max(left - now.in_interval, 0.0)
        # The limit grows with the count, so that a burst of requests costs few forecasts.
        surprising = max(2 * now.in_interval, traffic.counts[-24:].sum() / 4)
        # It shrinks toward the end, where the relative error grows.
        known = traffic.counts.sum()
        now.interval_seen, now.interval_limit = (
            0,
            int(max(min(surprising, known / 2, left / 2), min(known + 1, SHORTEST_INTERVAL))),
        )
        whole = TrafficForecast(curve, float(time), float(now.interval_closes), float(now.offset))
        return Forecast(curve.error, ending.astype(np.int32), left - until[2:], whole)

    def _curve(self) -> TrafficCurve:
        pool, opens, closes = self._pool, self._current.opens, self._current.closes
        if pool.period:  # `requests` refers to a whole period, even if the pool's dates cut this one short.
            opens, closes = map(int, window_at(self._calendar, opens))
        elif opens < (declared := span_of(pool, pool.zone)[1]):  # It does not grow when the pool is extended.
            closes = int(declared)
        prior = TrafficPrior(pool.profile, bool(pool.timezone), pool.requests, self._hours(opens), self._hours(closes))
        return self._traffic.curve(prior, self._hours(self._current.closes), self._current.seen)

    def _hours(self, time: Time) -> Time:
        """Convert microseconds of UTC to hours of local time, both since 1970."""
        return (time + self._current.offset) / HOUR
