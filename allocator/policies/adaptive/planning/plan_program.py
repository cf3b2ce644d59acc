"""Solve the planning LP: the smoothed dual of what is left of the limits, on a scenario of the requests to come."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, kernel
from allocator.lp import Program
from allocator.lp.dual import DualPoint, dual_of
from allocator.lp.extra_rows import option_of_use
from allocator.lp.newton import StoppingRule, minimise
from allocator.policies.adaptive.planning.scenario import Scenario
from allocator.requests.options import Options, offsets

ROUGHNESS = 0.1  # Uses may miss their targets by this share of the sampling noise. Lower takes more Newton steps.
COOLING = (125.0, 25.0, 5.0, 1.0)  # Where the last plan's prices are far off, the temperature falls by these steps.
WARM_STEPS = 12  # They count as far off if this many Newton steps do not reach the minimum.


class Rows(NamedTuple):
    """The targets of the LP's rows, and the bounds of their prices."""

    floor: Floats
    cap: Floats
    lowest: Floats
    highest: Floats


class PlanProgram:
    """Weighted requests, whose uses name rows. A row that is not `free` keeps its price, which joins the revenues."""

    def __init__(self, scenario: Scenario, free: Flags, prices: Floats, must_assign: bool, temperature: float) -> None:
        options, weight, rows = scenario.options, scenario.weight, int(free.sum())
        kept, option = free[options.resource], option_of_use(options)
        charges = np.bincount(
            option, np.where(free, 0, prices)[options.resource] * options.amount, len(options.revenue)
        )
        row = (np.cumsum(free, dtype=np.int32) - 1)[options.resource[kept]]
        self._options = Options(
            options.first_option, options.revenue - charges, offsets(kept)[options.first_use], row, options.amount[kept]
        )
        self._kept, self._temperature = np.flatnonzero(free), temperature
        dual = dual_of(Program([self._options], np.zeros(rows), np.zeros(rows), must_assign))
        self._dual = replace(dual, blocks=[self._options], copies=weight)
        self._mean_weight = float(weight[-1]) / 2 if len(weight) else 1.0

    def solve(self, rows: Rows, start: Floats) -> Floats:
        """Return every row's price, beginning the search at `start`."""
        floor, cap, lowest, highest = (each[self._kept] for each in rows)
        capped = np.isfinite(cap)
        dual = replace(self._dual, floor=floor, cap=np.where(capped, cap, floor), lower=lowest, upper=highest)
        noise = np.sqrt(dual.unit * (np.abs(floor) + dual.unit) * min(self._mean_weight, 1))
        slack = ROUGHNESS * np.sqrt(len(floor)) * noise
        point = dual.at(np.clip(start[self._kept], lowest, highest), self._temperature)
        point, converged = minimise(dual, point, self._temperature, StoppingRule(slack, WARM_STEPS, 4, 30))
        for factor in () if converged else COOLING:
            temperature, stopping = factor * self._temperature, StoppingRule(slack * np.sqrt(factor), 20, 4, 30)
            point = minimise(dual, dual.at(point.prices, temperature), temperature, stopping)[0]
        prices = start.copy()
        prices[self._kept] = np.where(np.isfinite(point.prices), point.prices, 0.0)
        return prices

    def response(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return each option's fraction at these prices, and the use that each row loses if its price rises by 1."""
        own, slope = prices[self._kept], np.zeros(len(prices))
        point: DualPoint = self._dual.at(own, self._temperature)
        slope[self._kept] = point.curvature.diagonal / self._temperature
        return self._dual.respond(self._options, own, self._temperature, np.zeros(len(own)))[0], slope


def typical_gap(options: Options, must_assign: bool) -> float:
    """Return the median difference between a request's two best revenues, which is the scale on which prices act."""
    gaps = np.zeros(options.requests)
    _fill_gaps(options, -np.inf if must_assign else 0.0, gaps)
    for values in (gaps, np.abs(options.revenue)):
        if len(positive := values[values > 0]):
            return float(np.sort(positive)[len(positive) // 2])
    return 1.0


@kernel
def _fill_gaps(options: Options, idle: float, gaps: Floats) -> None:
    for request in range(len(gaps)):
        best, second = idle, -np.inf
        for option in range(options.first_option[request], options.first_option[request + 1]):
            second, best = max(second, min(options.revenue[option], best)), max(best, options.revenue[option])
        gaps[request] = best - second if second > -np.inf else 0.0
