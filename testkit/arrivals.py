"""Made-up times of arrival, with a daily and a weekly shape."""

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


class Rhythm(NamedTuple):
    """Swings are standard deviations, relative to what is expected."""

    per_day: float = 1000
    night: float = 0.1  # the quietest hour against the busiest
    weekend: float = 0.7
    day_swing: float = 0.08
    hour_swing: float = 0.1
    drift: float = 0.01  # of the level, from one day to the next


RHYTHMS = {
    "shop": Rhythm(),
    "steady": Rhythm(night=1, weekend=1, day_swing=0, hour_swing=0, drift=0),
    "office": Rhythm(night=0, weekend=0.1),
    "erratic": Rhythm(per_day=3000, night=0.3, day_swing=0.25, hour_swing=0.3, drift=0.04),
    "thin": Rhythm(per_day=60),
}


def arrivals(rhythm: Rhythm, days: int, zone: ZoneInfo, seed: int) -> Longs:
    """A Poisson process whose rate is level × weekday × hour × chance. At weekends the peak is two hours later."""
    rng = np.random.default_rng(seed)
    starts = instant(FIRST_DAY, zone) + HOUR * np.arange(24 * days)
    hour, weekend = np.array([(when.hour, when.weekday() > 4) for when in (local(s, zone) for s in starts.tolist())]).T
    awake = np.maximum(np.cos((hour - 14 - 2 * weekend) * np.pi / 12) + 0.4, 0) / 1.4
    rate = (rhythm.night + (1 - rhythm.night) * awake) * np.where(weekend, rhythm.weekend, 1)
    daily = np.cumsum(rng.normal(0, rhythm.drift, days)) + rng.normal(0, rhythm.day_swing, days)
    rate *= np.exp(np.repeat(daily, 24) + rng.normal(0, rhythm.hour_swing, len(starts)))
    times = np.repeat(starts, rng.poisson(rate * rhythm.per_day / 24 / rate.mean()))
    return np.sort(times + rng.integers(HOUR, size=len(times)))


def parcels_in_time(days: int, zone: ZoneInfo, seed: int) -> Market:
    times = arrivals(RHYTHMS["shop"], days, zone, seed)
    market = carriers(len(times), seed)

    def log() -> Iterator[Requests]:
        done = 0
        for requests in market.log():
            yield replace(requests, time=times[done : done + len(requests)])
            done += len(requests)

    return Market(market.pool, log).held()
