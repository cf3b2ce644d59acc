"""Restate a dated market as an ad server sees it: line items with goals, and impressions that each suit some."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from allocator.analysis.bound import ratio
from allocator.contracts.local_time import HOUR
from allocator.contracts.pool import span_of
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.blocks import Requests
from allocator.requests.example_ads import Impressions
from allocator.sequencing.resource_lookup import ResourceLookup
from testkit.dated_markets import DatedMarket
from testkit.judging import Result

WEEK = 7 * 24


class LineItems(NamedTuple):
    """Each item's goal and dates, with the traffic. Times count microseconds, and dates hours, from the pool's start.

    In `impressions`, an item is suited only in its dates.
    """

    goal: Floats
    opens: Longs
    closes: Longs
    history: Impressions
    impressions: Impressions

    def times_seen(self) -> Longs:
        """Return how often the history covers each hour of the week, or 1 if it never does."""
        hours = np.arange(self.history.time.min() // HOUR, self.history.time.max() // HOUR + 1)
        return np.maximum(np.bincount(hours % WEEK, minlength=WEEK), 1)

    def result(self, served: Longs, bound: float) -> Result:
        """Judge a run that gave each impression to this line item, or to the exchange where it is −1."""
        used = np.bincount(served[served >= 0], minlength=len(self.goal))
        short = np.maximum(self.goal - used, 0) / np.maximum(self.goal, 1)
        revenue = float(self.impressions.bid[served < 0].sum())
        return Result(
            ratio(revenue, bound), int((short > 0).sum()), int((used > np.ceil(self.goal)).sum()), short.max()
        )


def line_items_of(market: DatedMarket) -> LineItems | None:
    """Return None unless each option is an exchange, or earns nothing and counts 1 toward one floor in plain dates."""
    pool, resources = market.pool, market.pool.resources.values()
    if not pool.start or pool.period or any(isinstance(each.floor, str) or each.further_limits for each in resources):
        return None
    start, end = span_of(pool, pool.zone)
    lookup = ResourceLookup(list(pool.resources))
    history, impressions = (_impressions(log(), lookup, len(resources), start) for log in (market.history, market.log))
    if history is None or impressions is None:
        return None
    dates = np.clip([span_of(each, pool.zone) for each in resources], start, end)
    opens, closes = ((dates.T - start) // HOUR).astype(np.int64)
    hour = impressions.time[:, None] // HOUR
    impressions = impressions._replace(suits=impressions.suits & (opens <= hour) & (hour < closes))
    goal = np.array([each.floor or 0 for each in resources], np.float64)
    return LineItems(goal, opens, closes, history, impressions)


def best(results: Iterable[Result]) -> Result:
    """Return the result that misses the fewest floors, and among those earns the most."""
    return min(results, key=lambda result: (result.floors_missed, -result.ratio))


def _impressions(log: Iterable[Requests], lookup: ResourceLookup, items: int, start: float) -> Impressions | None:
    parts = []
    for requests in log:
        options = lookup.resolve(requests)[0].options
        request, uses = np.repeat(np.arange(len(requests)), np.diff(options.first_option)), np.diff(options.first_use)
        if (uses > 1).any() or (options.amount != 1).any() or options.revenue[uses > 0].any():
            return None
        bid, suits = np.zeros(len(requests)), np.zeros((len(requests), items), np.bool_)
        np.maximum.at(bid, request, options.revenue)
        suits[request[uses > 0], options.resource] = True
        parts.append((requests.time - int(start), bid, suits))
    return Impressions(*map(np.concatenate, zip(*parts, strict=True)))
