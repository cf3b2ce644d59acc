"""Tabulate, by the hour, the use and the supply that a plan still expects of each limit."""

from typing import NamedTuple

import numpy as np

from allocator.contracts.local_time import HOUR
from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Floats, Longs
from allocator.policies.adaptive.planning.scenario import Scenario
from allocator.policies.adaptive.planning.supply import Supply

QUANTITIES = ("use", "supply", "variance")


class Curves(NamedTuple):
    """What is still to come at some times, for the limits that the scenario covers."""

    limits: Longs
    times: Floats
    values: Floats  # This is a flat array by quantity, then limit, then time.
    requests: Floats  # The plan expected this many requests by each time.

    def at(self, time: float, closes: Floats) -> Floats:
        """Return the values by quantity and limit. A window that closes within an hour has used it up by then."""
        times, table = self.times, self.values.reshape(len(QUANTITIES), -1, len(self.times))
        time = min(time, times[-2])  # The last step is long, and only a silence lets a plan get that old.
        step = min(max(int(np.searchsorted(times, time, "right")) - 1, 0), len(times) - 2)
        length = np.minimum(times[step + 1], closes[self.limits]) - times[step]
        part = np.where(length > 0, np.clip((time - times[step]) / length, 0, 1), 1)
        return table[..., step] + part * (table[..., step + 1] - table[..., step])

    def is_sound(self, limits: int) -> bool:
        """Tell whether stored curves fit a plan of this many limits."""
        sizes = len(self.values) == len(QUANTITIES) * len(self.limits) * len(self.times)
        known = ((self.limits >= 0) & (self.limits < limits)).all()
        return bool(sizes and known and len(self.requests) == len(self.times) > 1)


def curves_of(
    scenario: Scenario, supply: Supply, use: Floats, forecast: TrafficForecast, holds_until: float, end: float
) -> Curves:
    """Return the curves for as long as the plan holds. `use` is what the plan takes of each use in the scenario."""
    first_hour = forecast.opens - (forecast.opens + forecast.offset) % HOUR
    times = np.append(np.arange(first_hour, holds_until + 2 * HOUR, HOUR), end)
    times[0] = forecast.now
    times = np.minimum(np.maximum.accumulate(times), end)
    step = np.searchsorted(times[1:-1], scenario.time, "right")

    # The rows that get no curve are added up in one more place, which is dropped.
    limits = np.flatnonzero(supply.covered[: len(supply.total)])
    place = np.full(len(supply.covered), len(limits))
    place[limits] = np.arange(len(limits))
    cell, cells = place[scenario.options.resource] * len(times) + step[supply.request], (len(limits) + 1) * len(times)
    sums = np.array([np.bincount(cell, each, cells) for each in (use, supply.by_use, supply.variance_by_use)], float)
    table = sums.reshape(len(QUANTITIES), -1, len(times))[:, :-1]
    return Curves(limits, times, np.cumsum(table[..., ::-1], -1)[..., ::-1].ravel(), forecast.until(times))
