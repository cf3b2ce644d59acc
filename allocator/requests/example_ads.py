"""Generate a publisher's impressions, and line items that were sold on them for staggered dates.

Traffic, the audience's mix and the exchange's bids all follow the day and the week. A line item is paid for by its
contract, so it earns nothing here, and all revenue comes from the exchange.
"""

from __future__ import annotations

from datetime import date, timedelta
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, HOUR
from allocator.kernels.compilation import Flags, Floats, Longs

POOL, EXCHANGE = "ads", "exchange"
FIRST_DAY = date(2026, 6, 1)  # This is a Monday.
START = (FIRST_DAY - date(1970, 1, 1)).days * DAY
SOLD = 0.8  # The publisher has promised this share of the impressions that any line item could take.
OVERDELIVERY = 1.03  # A line item's cap is this multiple of its floor.

_ADVERTISERS = ("shoes", "cinema", "bank", "airline", "grocer", "phones", "museum", "bikes", "coffee", "games", "hotel")
_AUDIENCE = (5, 3, 7)  # An impression has one of this many countries, devices and topics.
_FLIGHTS = (1 / 7, 1 / 4, 1 / 2, 3 / 4, 1)  # A line item runs for one of these shares of the pool's days.


class LineItem(NamedTuple):
    """A guaranteed contract. It runs from day `opens` up to, but not including, day `closes` of the pool."""

    name: str
    floor: int
    cap: int
    opens: int
    closes: int

    def table(self) -> dict[str, object]:
        """Return the item's keys as a resource in `pools.toml`."""
        start, end = (FIRST_DAY + timedelta(day) for day in (self.opens, self.closes - 1))
        return {"floor": self.floor, "cap": self.cap, "start": start, "end": end}


class Impressions(NamedTuple):
    """Each impression's time in microseconds, the exchange's bid for it, and a flag for each line item it suits."""

    time: Longs
    bid: Floats
    suits: Flags

    def where(self, chosen: Flags) -> Impressions:
        return Impressions(self.time[chosen], self.bid[chosen], self.suits[chosen])


class Book(NamedTuple):
    """The line items of a pool that lasts `days`, with the impressions of those days and of as many days before."""

    days: int
    items: list[LineItem]
    history: Impressions
    impressions: Impressions

    @classmethod
    def of(cls, days: int, items: list[LineItem], every: Impressions) -> Book:
        """Split the impressions at the pool's start."""
        return cls(days, items, every.where(every.time < START), every.where(every.time >= START))


def weekly_arrivals(rng: np.random.Generator, requests: int, days: int, day_noise: float = 0.0) -> Longs:
    """Draw about `requests` times in the `days` from the pool's start, and as many in the days before it.

    Nights and weekends are quiet, and each day's level is off by a relative standard deviation of `day_noise`.
    """
    hours = START + HOUR * np.arange(-24 * days, 24 * days)
    rate = (1 + 0.65 * _daily_wave(hours, peak=16)) * np.where(weekday_of(hours) < 5, 1, 0.7)
    rate *= rng.lognormal(0, day_noise, 2 * days).repeat(24)
    starts = hours.repeat(rng.poisson(requests * rate / rate.sum() * 2))
    return np.sort(starts + rng.integers(3600, size=len(starts)) * (HOUR // 3600))


def exchange_bids(rng: np.random.Generator, time: Longs, swing: float) -> Floats:
    """Draw bids whose logarithm is higher by up to `swing` in the evening, and lower by `swing` at weekends."""
    return rng.lognormal(swing * (_daily_wave(time, peak=19) - (weekday_of(time) >= 5)), 0.5).round(4)


def weekday_of(time: Longs) -> Longs:
    """Return each time's day of the week, with 0 for Monday."""
    return (time - START) // DAY % 7


def in_dates(time: Longs, opens: Longs, closes: Longs) -> Flags:
    """Flag, for each time and each line item, whether the item is running then."""
    day = (time[:, None] - START) // DAY
    return (opens <= day) & (day < closes)


def publisher_book(requests: int, seed: int, *, days: int = 28, items: int = 40) -> Book:
    """Return targeted line items on staggered dates. The seed alone fixes the audience, the targeting and the dates."""
    site, traffic = (np.random.default_rng([seed, stream]) for stream in range(2))
    time = weekly_arrivals(traffic, requests, days, day_noise=0.08)
    bid, suits = exchange_bids(traffic, time, swing=0.3), np.ones((len(time), items), np.bool_)
    for kinds in _AUDIENCE:
        kind = _draw_kinds(site, traffic, time, kinds)
        bid *= site.lognormal(0, 0.25, kinds)[kind]
        # Half of the line items take every kind. The others take their few favourites.
        wanted = np.where(site.random(items) < 0.5, kinds, site.integers(1, kinds // 2 + 2, items))
        suits &= (site.random((kinds, items)).argsort(axis=0) < wanted)[kind]
    length = np.ceil(days * site.choice(_FLIGHTS, items)).astype(np.int64)
    opens = site.integers(days - length + 1)
    floors = _sell(suits & in_dates(time, opens, opens + length))
    booked = [
        LineItem(_name(number), floor, int(OVERDELIVERY * floor) + 1, first, first + count)
        for number, (floor, first, count) in enumerate(np.column_stack([floors, opens, length]).tolist())
    ]
    return Book.of(days, booked, Impressions(time, bid.round(4), suits))


def ads_example(requests: int, items: int, seed: int) -> dict[str, bytes]:
    """Return the contents of the demo's contracts, log and history, by file name."""
    book = publisher_book(requests, seed, items=items)
    names = [item.name for item in book.items]
    lines = [
        f"[pools.{POOL}]",
        f"start = {FIRST_DAY}",
        f"end = {FIRST_DAY + timedelta(book.days - 1)}",
        'history = "history.jsonl"',
        f"\n[pools.{POOL}.resources]",
        *(f"{item.name} = {{ {', '.join(f'{k} = {v}' for k, v in item.table().items())} }}" for item in book.items),
    ]
    return {
        "pools.toml": "".join(f"{line}\n" for line in lines).encode(),
        "requests.jsonl": _json_lines(book.impressions, names),
        "history.jsonl": _json_lines(book.history, names),
    }


def _daily_wave(time: Longs, peak: float | Floats) -> Floats:
    """Return a wave that is 1 at the hour `peak` of each day, and −1 twelve hours later."""
    return np.cos((time % DAY / HOUR - peak) * np.pi / 12)


def _draw_kinds(site: np.random.Generator, traffic: np.random.Generator, time: Longs, kinds: int) -> Longs:
    """Draw one attribute of each impression. Each kind has its own size, busiest hour and liking for weekends."""
    hours = START + HOUR * np.arange(7 * 24)[:, None]
    weight = site.lognormal(0, 0.4, kinds) * (1 + 0.55 * _daily_wave(hours, site.uniform(0, 24, kinds)))
    weight *= np.where(weekday_of(hours) < 5, 1, site.lognormal(0, 0.7, kinds))
    edges = (weight.cumsum(axis=1) / weight.sum(axis=1, keepdims=True))[:, :-1]
    return (traffic.random((len(time), 1)) > edges[(time - START) // HOUR % len(hours)]).sum(axis=1)


def _sell(eligible: Flags) -> Longs:
    """Return floors that can all be met: `SOLD` of a split of each impression that favours items with little supply."""
    scarcity = 1 / np.maximum(eligible.sum(axis=0), 1)
    rivalry = np.maximum(eligible @ scarcity, scarcity.min())
    return (SOLD * scarcity * ((1 / rivalry) @ eligible)).astype(np.int64)


def _name(number: int) -> str:
    repeat, advertiser = divmod(number, len(_ADVERTISERS))
    return f"{_ADVERTISERS[advertiser]}_{repeat + 1}"


def _json_lines(impressions: Impressions, names: list[str]) -> bytes:
    booked = np.array([{"channel": name, "revenue": 0, "uses": {name: 1}} for name in names])
    stamps = np.datetime_as_string(impressions.time.astype("datetime64[us]"), "s", "UTC").tolist()
    records = (
        {"id": f"view-{number}", "time": stamp, "options": [*booked[suits], {"channel": EXCHANGE, "revenue": bid}]}
        for number, (stamp, bid, suits) in enumerate(
            zip(stamps, impressions.bid.tolist(), impressions.suits, strict=True)
        )
    )
    return msgspec.json.Encoder().encode_lines(records)
