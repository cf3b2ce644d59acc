"""Cut a market with times into months or days, and give each contracts that hindsight can meet."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from allocator.contracts.local_time import local
from allocator.contracts.pool import Pool
from allocator.contracts.terms import caps_over, floors_over, terms_of
from allocator.contracts.windows import calendar_of, window_at
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Program, solve
from allocator.sequencing.resource_lookup import ResourceLookup
from testkit.market import Market

OF_THE_OFFER = 0.8  # A floor asks for at most this share of what its resource is offered.
EASING = 0.98


def times_of(market: Market) -> Longs:
    return np.maximum.accumulate(np.concatenate([requests.time for requests in market.log()]))


def periods_of(times: Longs, length: str, zone: ZoneInfo) -> Iterator[tuple[tuple[float, float], slice]]:
    start = 0
    while start < len(times):
        period = window_at(calendar_of(length, None, zone), int(times[start]))
        stop = int(np.searchsorted(times, period[1]))
        yield period, slice(start, stop)
        start = stop


def months(market: Market, zone: ZoneInfo) -> Iterator[tuple[Market, float]]:
    """Yield each month as a market with its dates and true count, and its hindsight bound.

    Floors and caps are the whole log's, scaled by the month's share of the requests. No floor asks more than 80% of
    what its resource is offered, unless it is offered in nearly every request. If hindsight cannot meet them, all
    floors are eased in steps of 2% until it can, and then once more.
    """
    floor, cap = _per_request(market)
    for (opens, closes), rows in periods_of(times_of(market), "month", zone):
        part, count = _part(market, rows), rows.stop - rows.start
        floors, caps = np.floor(np.minimum(floor, _within_reach(part)) * count), np.ceil(cap * count)
        if not (solution := solve(_program(part, floors, caps))).feasible:
            while floors.any() and not solve(_program(part, floors, caps)).feasible:
                floors = np.floor(EASING * floors)
            solution = solve(_program(part, floors := np.floor(EASING * floors), caps))
        dates = {"start": local(opens, zone), "end": local(closes, zone), "timezone": zone.key}
        resources = _resources(market.pool, floors.tolist(), caps.tolist())
        yield part.with_pool(resources=resources, requests=count, **dates), solution.bound


def days(market: Market, zone: ZoneInfo) -> tuple[Market, dict[str, float]]:
    """Return a daily pool with no forecast, and the bound of each day on which hindsight can meet the floors.

    Floors are the whole log's as shares, within what is offered on the resource's thinnest day. Hindsight must meet
    them in whole uses. Caps are those of the busiest day.
    """
    parts = {
        local(opens, zone).date().isoformat(): _part(market, rows)
        for (opens, _), rows in periods_of(times_of(market), "day", zone)
    }
    counts = {day: len(times_of(part)) for day, part in parts.items()}
    floor, cap = _per_request(market)
    shares = np.min([floor, *map(_within_reach, parts.values())], axis=0).round(5)
    caps, bounds = np.ceil(cap * max(counts.values())), {}
    for day, part in parts.items():
        if solve(_program(part, np.ceil(shares * counts[day]), caps), 1e-3).feasible:
            bounds[day] = solve(_program(part, shares * counts[day], caps), 1e-4).bound
    resources = _resources(market.pool, [f"{100 * share:.3f}%" if share else 0 for share in shares], caps.tolist())
    return market.with_pool(resources=resources, requests=None, period="day", timezone=zone.key), bounds


def _per_request(market: Market) -> tuple[Floats, Floats]:
    count = len(times_of(market))
    terms = terms_of(((resource, False) for resource in market.pool.resources.values()), market.pool.zone)
    return floors_over(terms, count) / count, caps_over(terms, count) / count


def _part(market: Market, rows: slice) -> Market:
    parts, done = [], 0
    for requests in market.log():
        start, stop = max(rows.start - done, 0), min(rows.stop - done, len(requests))
        parts += [requests.between(start, stop)] if start < stop else []
        done += len(requests)
    return Market(market.pool, parts.__iter__)


def _program(market: Market, floor: Floats, cap: Floats) -> Program:
    resolve = ResourceLookup(list(market.pool.resources)).resolve
    return Program([resolve(part)[0].options for part in market.log()], floor, cap, market.pool.must_assign)


def _within_reach(market: Market) -> Floats:
    """Return the highest floor per request that each resource may be given."""
    size, count = len(market.pool.resources), len(times_of(market))
    most, asked = np.zeros(size), np.zeros(size)
    for options in _program(market, most, most).blocks:
        request = np.repeat(np.arange(options.requests), np.diff(options.first_use[options.first_option]))
        best = np.zeros((options.requests, size))
        np.maximum.at(best, (request, options.resource), options.amount)
        most, asked = most + best.sum(0), asked + (best > 0).sum(0)
    return np.where(asked > 0.99 * count, 1, OF_THE_OFFER) * most / count


def _resources(pool: Pool, floors: list, caps: list[float]) -> dict:
    return {
        name: replace(resource, floor=floor or None, cap=cap if cap < math.inf else None)
        for (name, resource), floor, cap in zip(pool.resources.items(), floors, caps, strict=True)
    }
