"""Pace each line item along a schedule by feedback, as ad servers do.

A line item competes with the exchange and with the other items by a bid of its own, which rises while it is behind its
schedule and falls while it is ahead:

    bid = the history's mean bid × exp((due − delivered) / tolerance)

That is integral control of the rate of delivery. The tolerance is so many hours of the item's delivery, or a share of
its goal. The schedule is even over the clock, or over the item's own supply in the history, and it is front-loaded.
"""

from __future__ import annotations

from itertools import product

import numba
import numpy as np

from allocator.contracts.local_time import HOUR
from allocator.kernels.compilation import Flags, Floats, Longs
from benchmarks.dated.line_items import WEEK, LineItems, best
from testkit.judging import Result

TOLERATED_HOURS = (0.5, 2.0, 8.0, 32.0)
TOLERATED_SHARES = (0.001, 0.004, 0.016, 0.064)
FRONT_LOADING = (1.0, 1.02, 1.05, 1.1, 1.25, 1.5, 2.0)  # The schedule runs this many times as fast as an even one.


def even_pacing(items: LineItems, bound: float) -> Result:
    """Return the best result of all schedules, tolerances and degrees of front-loading."""
    time, bid, suits = items.impressions
    with np.errstate(divide="ignore"):
        log_bid = np.log(bid / items.history.bid.mean())
    hourly_goal = items.goal / np.maximum(items.closes - items.opens, 1)
    tolerances = [*np.outer(TOLERATED_HOURS, hourly_goal), *np.outer(TOLERATED_SHARES, items.goal)]
    return best(
        items.result(_serve(time / HOUR, log_bid, suits, items.goal, speed * schedule, tolerance), bound)
        for schedule, speed, tolerance in product(_schedules(items), FRONT_LOADING, tolerances)
    )


def _schedules(items: LineItems) -> list[Floats]:
    """Return the delivery that is due by each hour and item, first by the clock and then by the history's supply."""
    hours = np.arange(items.closes.max())[:, None]
    running = (items.opens <= hours) & (hours < items.closes)
    supply = np.zeros((WEEK, len(items.goal)))
    np.add.at(supply, items.history.time // HOUR % WEEK, items.history.suits)
    expected = running * (supply / items.times_seen()[:, None])[hours[:, 0] % WEEK]
    weights = (running, np.where(expected.any(axis=0), expected, running))
    return [np.pad(each.cumsum(axis=0) / each.sum(axis=0) * items.goal, ((1, 0), (0, 0))) for each in weights]


@numba.njit
def _serve(hours: Floats, log_bid: Floats, suits: Flags, goal: Floats, schedule: Floats, tolerance: Floats) -> Longs:
    served, used = np.full(len(hours), -1), np.zeros(len(goal))
    for impression in range(len(hours)):
        hour, highest = int(hours[impression]), log_bid[impression]
        part = hours[impression] - hour
        for item in range(len(goal)):
            if suits[impression, item] and used[item] < goal[item]:
                due = (1 - part) * schedule[hour, item] + part * schedule[hour + 1, item]
                own = (due - used[item]) / tolerance[item]
                if own > highest:
                    served[impression], highest = item, own
        if served[impression] >= 0:
            used[served[impression]] += 1
    return served
