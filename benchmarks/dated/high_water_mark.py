"""The high-water-mark plan of Chen et al., "Ad serving using a compact allocation plan" (2012).

Line items are ordered by their forecast supply, the scarcest first. Each in turn gets the serving rate α at which

    Σ over the supply that suits it of min(what earlier items left, α × supply) = what it is still owed,

or 1 if there is none. An impression is then drawn among the items that it suits, in that order and at those rates, and
goes to the exchange with the probability that is left.

That draw ignores the exchange's bids. So a variant is tried too, in which the bid's rank among the history's bids takes
the place of the random number, and the line items get the cheap impressions.
"""

from __future__ import annotations

from itertools import product

import numba
import numpy as np

from allocator.contracts.local_time import HOUR
from allocator.kernels.compilation import Flags, Floats, Longs
from benchmarks.dated.line_items import WEEK, LineItems, best
from testkit.judging import Result

SLOT = 6  # Supply is forecast for slots of this many hours.
HOURS_BETWEEN_PLANS = (24, SLOT)
INFLATION = (1.0, 1.05, 1.1, 1.25, 1.5, 2.0)  # A plan aims at this multiple of what is owed, against a thin forecast.


def high_water_mark(items: LineItems, bound: float) -> Result | None:
    """Return the best result of all draws and settings, or None if the history does not list the line items."""
    if not items.history.suits.any():
        return None
    forecast, bids, past_bids = _forecast(items), items.impressions.bid, np.sort(items.history.bid)
    draws = np.random.default_rng(0).random(len(bids)), np.searchsorted(past_bids, bids) / (len(past_bids) + 1)
    settings = product(draws, HOURS_BETWEEN_PLANS, INFLATION)
    return best(items.result(_run(items, *forecast, *setting), bound) for setting in settings)


def _forecast(items: LineItems) -> tuple[Longs, Floats, Flags]:
    """Return the nodes of supply, each a slot and an audience: its first hour, its size, and by item whom it suits."""
    history = items.history
    packed, audience = np.unique(np.packbits(history.suits, axis=1), axis=0, return_inverse=True)
    audiences = np.unpackbits(packed, axis=1, count=len(items.goal)).astype(np.bool_)
    hour_of_week, weekly = history.time // HOUR % WEEK, np.zeros((WEEK // SLOT, len(audiences)))
    np.add.at(weekly, (hour_of_week // SLOT, audience.ravel()), 1 / items.times_seen()[hour_of_week])
    supply = weekly[np.arange(-(-items.closes.max() // SLOT)) % len(weekly)]
    slot, kind = np.nonzero(supply)
    hour = SLOT * slot
    suits = audiences[kind] & (items.opens <= hour[:, None]) & (hour[:, None] < items.closes)
    return hour, supply[slot, kind], np.ascontiguousarray(suits.T)


def _run(
    items: LineItems, hour: Longs, supply: Floats, suits: Flags, draws: Floats, interval: int, inflation: float
) -> Longs:
    log, owed = items.impressions, items.goal.copy()
    served = np.full(len(log.time), -1)
    for now in range(0, items.closes.max(), interval):
        first = np.searchsorted(hour, now)
        order, rate = plan(supply[first:], suits[:, first:], inflation * owed)
        rows = slice(*np.searchsorted(log.time, [now * HOUR, (now + interval) * HOUR]))
        _serve(log.suits[rows], draws[rows], order, rate, owed, served[rows])
    return served


def plan(supply: Floats, suits: Flags, demand: Floats) -> tuple[Longs, Floats]:
    """Return the order of allocation, and each line item's serving rate."""
    order, rate, left = np.argsort(suits @ supply, kind="stable"), np.ones(len(demand)), np.ones(len(supply))
    for item in order:
        if demand[item] > 0 and len(nodes := np.flatnonzero(suits[item])):
            # What the item gets is piecewise linear in its rate, with a corner at each node's share that is left.
            nodes = nodes[np.argsort(left[nodes])]
            corners, sizes = left[nodes], supply[nodes]
            got = np.cumsum(corners * sizes) + corners * (sizes.sum() - sizes.cumsum())
            rate[item] = np.interp(demand[item], np.append(0, got), np.append(0, corners), right=1)
            left[nodes] = np.maximum(corners - rate[item], 0)
    return order, rate


@numba.njit
def _serve(suits: Flags, draws: Floats, order: Longs, rate: Floats, owed: Floats, served: Longs) -> None:
    for impression in range(len(draws)):
        level = 0.0
        for item in order:
            if suits[impression, item] and owed[item] > 0:
                level += rate[item]
                if draws[impression] < level:
                    served[impression] = item
                    owed[item] -= 1
                    break
