"""Generate markets whose contracts have dates, and whose traffic follows the day and the week, each with its history.

A market has about `requests` requests in its `days`, which begin on a Monday. Its history covers as many days before,
and its pool's `requests` is the history's count, as a user would give it. Hindsight can meet every floor.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from allocator.contracts.local_time import DAY, HOUR
from allocator.contracts.pool import pool_from
from allocator.requests import example_ads as ads
from allocator.requests.blocks import Requests
from allocator.requests.columns import id_texts
from allocator.requests.names import Names
from allocator.requests.options import Options, offsets
from testkit.market import Market, read_log

HISTORY = "history.jsonl"


@dataclass(frozen=True)
class DatedMarket(Market):
    """A market with a log of earlier traffic. Its pool does not know that log until `with_history` is called."""

    history: Callable[[], Iterator[Requests]]

    @classmethod
    def read(cls, folder: Path) -> DatedMarket:
        """Read a folder that holds `history.jsonl` beside what `Market.read` needs."""
        market = Market.read(folder).with_pool(history=None)
        return cls(market.pool, market.log, read_log(folder / HISTORY, market.pool).__iter__)

    def write(self, folder: Path) -> None:
        super().write(folder)
        Market(self.pool, self.history).write_log(folder / HISTORY)

    def with_history(self, folder: Path, of: DatedMarket | None = None) -> Market:
        """Write the history into the folder, and return the market with a pool that names it.

        To give a wrong history, pass as `of` the same market at another size or seed.
        """
        Market(self.pool, (of or self).history).write_log(folder / HISTORY)
        return self.with_pool(history=str(folder / HISTORY))


def publisher(requests: int, seed: int, *, days: int = 28, items: int = 40, always_listed: bool = True) -> DatedMarket:
    """Generate targeted line items on staggered dates, for an audience whose mix moves through the week.

    Without `always_listed`, here and below, a request lists a line item only in its dates, so the history lists none.
    """
    return market_of(ads.publisher_book(requests, seed, days=days, items=items), always_listed)


def late_booking(requests: int, seed: int, *, days: int = 28, always_listed: bool = True) -> DatedMarket:
    """Generate two line items. One takes most of the second half of the days, so the other must deliver early."""
    every = _untargeted(requests, seed, days, items=2)
    whole, late = (int((every.time >= ads.START + day * DAY).sum()) for day in (0, days // 2))
    items = [_exactly("standing", 0.42 * whole, 0, days), _exactly("late", 0.78 * late, days // 2, days)]
    return market_of(ads.Book.of(days, items, every), always_listed)


def part_time(
    requests: int,
    seed: int,
    *,
    days: int = 28,
    weekdays: Collection[int] = range(7),
    hours: Collection[int] = range(24),
    share: float = 0.8,
) -> DatedMarket:
    """Generate a line item that suits only these weekdays (0 is Monday) and hours, and is owed `share` of them."""
    every = _untargeted(requests, seed, days)
    suits = np.isin(ads.weekday_of(every.time), list(weekdays)) & np.isin(every.time % DAY // HOUR, list(hours))
    item = _exactly("part_time", share * suits[every.time >= ads.START].sum(), 0, days)
    return market_of(ads.Book.of(days, [item], every._replace(suits=suits[:, None])))


def dear_evenings(requests: int, seed: int, *, days: int = 28) -> DatedMarket:
    """Generate a line item that should wait for mornings and weekends, when the exchange pays least."""
    every = _untargeted(requests, seed, days, swing=0.55)
    item = _exactly("patient", 0.4 * (every.time >= ads.START).sum(), 0, days)
    return market_of(ads.Book.of(days, [item], every))


def market_of(book: ads.Book, always_listed: bool = True) -> DatedMarket:
    """Turn any book of line items into a market."""
    table: dict[str, Any] = {"start": ads.FIRST_DAY, "end": ads.FIRST_DAY + timedelta(book.days - 1)}
    table |= {"requests": len(book.history.time), "resources": {item.name: item.table() for item in book.items}}
    opens, closes = np.array([(item.opens, item.closes) for item in book.items]).T
    names, logs = Names.of([*table["resources"], ads.EXCHANGE]), []
    for impressions in (book.impressions, book.history):
        listed = impressions.suits & (always_listed or ads.in_dates(impressions.time, opens, closes))
        logs.append([_requests(impressions._replace(suits=listed), names)].__iter__)
    return DatedMarket(pool_from(ads.POOL, table), *logs)


def _untargeted(requests: int, seed: int, days: int, items: int = 1, swing: float = 0.0) -> ads.Impressions:
    rng = np.random.default_rng(seed)
    time = ads.weekly_arrivals(rng, requests, days)
    return ads.Impressions(time, ads.exchange_bids(rng, time, swing), np.ones((len(time), items), np.bool_))


def _exactly(name: str, goal: float, opens: int, closes: int) -> ads.LineItem:
    return ads.LineItem(name, int(goal), int(goal), opens, closes)


def _requests(impressions: ads.Impressions, names: Names) -> Requests:
    """Give each impression an option for each line item that it suits, and then one for the exchange."""
    count, items = impressions.suits.shape
    offered = np.pad(impressions.suits, ((0, 0), (0, 1)), constant_values=True)
    channel = np.nonzero(offered)[1].astype(np.int32)
    booked, revenue = channel < items, np.zeros(len(channel))
    revenue[~booked] = impressions.bid
    options = Options(offsets(offered.sum(axis=1)), revenue, offsets(booked), channel[booked], np.ones(booked.sum()))
    return Requests(id_texts(pyarrow.array(np.arange(count))), impressions.time, options, channel, names)


DATED_GENERATORS: dict[str, Callable[[int, int], DatedMarket]] = {
    "publisher": publisher,
    "publisher-in-dates": partial(publisher, always_listed=False),
    "late-booking": late_booking,
    "midweek": partial(part_time, weekdays=(1, 2)),
    "mornings": partial(part_time, hours=range(6, 12)),
    "dear-evenings": dear_evenings,
}
