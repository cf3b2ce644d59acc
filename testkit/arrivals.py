"""Generate arrival times with daily and weekly seasonality."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from allocator.contracts.local_time import HOUR, local
from allocator.contracts.values import instant
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import Requests
from testkit.generators import carriers
from testkit.market import Market

FIRST_DAY = date(2026, 1, 1)


class TrafficPattern(NamedTuple):
    """The parameters of an arrival process. The noise and the drift are relative standard deviations."""

    per_day: float = 1000
    night: float = 0.1  # This is the rate of the quietest hour over that of the busiest.
    weekend: float = 0.7
    day_noise: float = 0.08
    hour_noise: float = 0.1
    drift: float = 0.01  # The level takes a random step of this size each day.


PATTERNS = {
    "shop": TrafficPattern(),
    "steady": TrafficPattern(night=1, weekend=1, day_noise=0, hour_noise=0, drift=0),
    "office": TrafficPattern(night=0, weekend=0.1),
    "erratic": TrafficPattern(per_day=3000, night=0.3, day_noise=0.25, hour_noise=0.3, drift=0.04),
    "thin": TrafficPattern(per_day=60),
}


def arrivals(pattern: TrafficPattern, days: int, zone: ZoneInfo, seed: int) -> Longs:
    """Draw a Poisson process whose rate is level × weekday × hour × noise. At weekends the peak is two hours later."""
    rng = np.random.default_rng(seed)
    starts = instant(FIRST_DAY, zone) + HOUR * np.arange(24 * days)
    hour, weekend = np.array([(when.hour, when.weekday() > 4) for when in (local(s, zone) for s in starts.tolist())]).T
    awake = np.maximum(np.cos((hour - 14 - 2 * weekend) * np.pi / 12) + 0.4, 0) / 1.4
    rate = (pattern.night + (1 - pattern.night) * awake) * np.where(weekend, pattern.weekend, 1)
    daily = np.cumsum(rng.normal(0, pattern.drift, days)) + rng.normal(0, pattern.day_noise, days)
    rate *= np.exp(np.repeat(daily, 24) + rng.normal(0, pattern.hour_noise, len(starts)))
    times = np.repeat(starts, rng.poisson(rate * pattern.per_day / 24 / rate.mean()))
    return np.sort(times + rng.integers(HOUR, size=len(times)))


def parcels_in_time(days: int, zone: ZoneInfo, seed: int) -> Market:
    """Return the carriers' market with the arrival times of a shop."""
    times = arrivals(PATTERNS["shop"], days, zone, seed)
    market = carriers(len(times), seed)

    def log() -> Iterator[Requests]:
        done = 0
        for requests in market.log():
            yield replace(requests, time=times[done : done + len(requests)])
            done += len(requests)

    return Market(market.pool, log).held()
