"""Work out what is left of each limit's current window: its time, its requests, its floor and its cap."""

from typing import NamedTuple

import numpy as np

from allocator.contracts.local_time import DAY
from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, Totals

MARGIN = 3.0  # A share floor allows for this many standard deviations more requests than are forecast.


class Remainder(NamedTuple):
    """Each array has one entry for each limit."""

    opens: Floats
    closes: Floats
    end: float  # The plan reaches this far, which is past the horizon's end if a window is.
    requests: Floats  # This many requests are expected while the window is open,
    ahead: Floats  # and this many from now until it closes.
    level_variance: Floats  # This is the relative variance of `ahead`, without Poisson noise.
    exposed_variance: Floats
    floor_share: Floats
    behind: Floats  # The floor would lack this much if no more requests came.
    room: Floats
    # The scenario gives these two: the share of `ahead` that comes after the supply has ended, and a typical use.
    unsupplied: Floats | float = 0.0
    unit: Floats | float = 1.0

    @property
    def margin(self) -> Floats:
        """Return the further requests that a share floor allows for.

        While supply lasts they bring their own, so they need no more than the one use that rounds the floor up.
        """
        late, rounding = self.unsupplied * self.ahead, self.unit / (self.floor_share + 1e-300)
        supplied = np.minimum(MARGIN * np.sqrt(self.ahead), rounding)
        return np.maximum(supplied, MARGIN * np.sqrt(late + self.level_variance * late * late)) + 1

    @property
    def need(self) -> Floats:
        return np.maximum(self.behind + self.floor_share * (self.ahead + self.margin), 0)


def remainder_of(lines: StructuredArray[Account], totals: Totals, forecast: TrafficForecast) -> Remainder:
    closes = np.maximum(lines["closes"], forecast.opens)
    opens = np.clip(lines["opens"], forecast.opens, closes)
    end = max(float(closes.max(initial=0, where=lines["opens"] < lines["closes"])), totals.closes)
    ahead, seen = forecast.until(closes), totals.seen - lines["seen_before"]
    requests = (ahead - forecast.until(opens)) * ~lines["paused"]
    variances = forecast.level_variance(closes), exposed_variance(forecast, closes)
    behind = lines["floor"] + lines["floor_share"] * seen - lines["used"]
    behind += lines["unsettled"] * (lines["floor"] + lines["floor_share"] > 0)
    room = np.maximum(lines["cap"] + lines["cap_share"] * (seen + ahead) - lines["used"], 0)
    return Remainder(opens, closes, end, requests, ahead, *variances, lines["floor_share"], behind, room)


def exposed_variance(forecast: TrafficForecast, closes: Floats) -> Floats:
    """Return the relative variance of the traffic's level that a floor must allow for.

    Later plans mend a wrong level, so only the share of it that falls on the last day counts.
    """
    last_day = DAY / np.maximum(closes - forecast.opens, DAY)
    return forecast.level_variance(closes) * last_day * last_day
