"""Generate synthetic pools and logs. The seed determines both a pool's market and its requests."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow

from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource
from allocator.kernels.compilation import Flags, Floats
from allocator.requests.blocks import Requests
from allocator.requests.columns import id_texts
from allocator.requests.names import Names
from allocator.requests.options import Options, offsets
from allocator.requests.times import NO_TIME
from testkit.market import Market

BLOCK = 50_000


class Offers(NamedTuple):
    """A block of options in dense tables, by request and slot. The last two have a third axis for an option's uses."""

    offered: Flags
    channel: np.ndarray
    revenue: Floats
    resource: np.ndarray
    amount: Floats


Draw = Callable[[np.random.Generator, Floats], Offers]  # Its second argument is each request's share of the log.


def carriers(requests: int, seed: int, *, drift: bool = False, costs: bool = False) -> Market:
    """Generate parcels for seven carriers that are each owed a volume, with a floor on on-time deliveries."""
    rng, count, regions = np.random.default_rng(seed), 7, 60
    speed = np.sort(rng.random(count))
    tariff = (2.8 + 2.2 * speed) * rng.uniform(0.82, 1.18, (regions, count))
    on_time = np.minimum(0.7 + 0.28 * speed + rng.uniform(-0.08, 0.08, (regions, count)), 0.99).round(3)
    covered = rng.random((regions, count)) < 0.7
    covered[np.arange(regions), np.arange(regions) % count] = covered[np.arange(regions), rng.integers(count)] = True
    uses = np.column_stack([np.arange(count), np.full(count, count)])

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        region = (regions * rng.random(len(progress)) ** (1 + 0.8 * progress * drift)).astype(int)
        kilos = rng.gamma(8, (1 + 0.35 * progress * drift) / 8)[:, None]
        cost = kilos * tariff[region] + rng.uniform(0, 0.4, (len(progress), count))
        amount = np.stack([np.ones(cost.shape), on_time[region]], axis=2)
        return Offers(covered[region], uses[:, 0], -cost if costs else np.maximum(7.5 * kilos - cost, 0), uses, amount)

    volume = Resource(floor=round(0.08 * requests), cap=round(0.22 * requests), max_use=1)
    resources = {f"carrier_{number}": volume for number in range(count)}
    resources["on_time"] = Resource(floor=round(float(on_time.mean() + 0.005) * requests), max_use=1)
    return _market(Pool("parcels", resources, requests=requests, must_assign=costs), seed, draw)


def campaigns(requests: int, seed: int, *, count: int = 200) -> Market:
    """Generate impressions that each suit up to six campaigns, which are owed 75% to 115% of their share."""
    rng, slots = np.random.default_rng(seed), 6
    share = rng.gamma(2, size=count) + 0.3
    share /= share.sum()
    bid, edges = rng.gamma(4, 0.25, count), np.cumsum(share)[:-1]

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        suited = np.sort(np.searchsorted(edges, rng.random((len(progress), slots))), axis=1)
        revenue = bid[suited] * rng.gamma(4, 0.25, suited.shape)
        return Offers(np.diff(suited, prepend=-1) > 0, suited, revenue, suited[:, :, None], np.ones(1))

    resources = {
        f"campaign_{number}": Resource(floor=int(0.75 * volume), cap=int(1.15 * volume) + 1, max_use=1)
        for number, volume in enumerate((share * requests).tolist())
    }
    return _market(Pool("ads", resources, requests=requests), seed, draw)


def blends(requests: int, seed: int, *, kinds: int | None = None) -> Market:
    """Generate requests with six recipes, which each use four scarce inputs and four that must be used up.

    With `kinds`, only that many distinct requests occur, so that many of them tie.
    """
    recipes, inputs = 6, 8

    def invent(rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        amount = rng.uniform(0.01, 1, (count, recipes, inputs)).round(3)
        return np.maximum(amount @ worth + rng.uniform(-0.5, 0.5, (count, recipes)), 0), amount

    rng = np.random.default_rng(seed)
    worth = np.append(rng.uniform(0.6, 1.6, inputs // 2), -rng.uniform(0.1, 0.5, inputs // 2))
    known = invent(rng, kinds) if kinds else None

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        if known:
            kind = rng.integers(len(known[0]), size=len(progress))
            revenue, amount = known[0][kind], known[1][kind]
        else:
            revenue, amount = invent(rng, len(progress))
        return Offers(np.ones(revenue.shape, np.bool_), inputs + np.arange(recipes), revenue, np.arange(inputs), amount)

    scarce = Resource(floor=round(0.15 * requests), cap=round(0.36 * requests), max_use=1)
    surplus = Resource(floor=round(0.35 * requests), cap=round(0.65 * requests), max_use=1)
    resources = {f"input_{number}": scarce if worth[number] > 0 else surplus for number in range(inputs)}
    return _market(Pool("blends", resources, requests=requests), seed, draw, [f"recipe_{n}" for n in range(recipes)])


def sponsorship(requests: int, seed: int, *, slots: int = 12, spread: float = 1.0) -> Market:
    """Generate a few slots with many lognormal bids, beside a large contract that pays far less."""

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        offered = rng.random((len(progress), 2)) < [1, 0.25]
        return _one_use_each(offered, rng.lognormal([0, 3.5], [0.25, spread], offered.shape))

    resources = {"network": Resource(cap=requests // 3), "sponsor": Resource(floor=slots * 3 // 4, cap=slots)}
    return _market(Pool("slots", resources, requests=requests), seed, draw)


def niches(requests: int, seed: int, *, count: int = 12, largest: int = 60, owed: float = 0.85) -> Market:
    """Generate unpaid contracts that each suit from 3 to `largest` requests and are owed most of them."""
    offers = np.geomspace(3, largest, count).astype(int)
    niche = np.random.default_rng(seed).permutation(np.repeat(np.arange(count + 1), [*offers, requests - offers.sum()]))

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        is_open = np.arange(count + 1) == count
        offered = is_open | (niche[np.rint(progress * requests).astype(int), None] == np.arange(count + 1))
        return _one_use_each(offered, is_open * rng.uniform(1, 4, offered.shape))

    resources = {f"niche_{number}": Resource(floor=int(owed * own)) for number, own in enumerate(offers.tolist())}
    return _market(Pool("niches", resources | {"open_market": Resource()}, requests=requests), seed, draw)


def machines(requests: int, seed: int, *, count: int = 20) -> Market:
    """Generate jobs that must all be placed, on machines with room for 80% of a random placement's load."""

    def draw(rng: np.random.Generator, progress: Floats) -> Offers:
        cost, load = rng.uniform([[[10]], [[5]]], [[[50]], [[25]]], (2, len(progress), count))
        return _one_use_each(cost > 0, -cost)._replace(amount=load.round()[:, :, None])

    resources = {f"machine_{number}": Resource(cap=12 * requests // count) for number in range(count)}
    return _market(Pool("jobs", resources, requests=requests, must_assign=True), seed, draw)


def _one_use_each(offered: Flags, revenue: Floats) -> Offers:
    """Return options in which each slot uses one unit of the resource with the same number."""
    slots = np.arange(offered.shape[1])
    return Offers(offered, slots, revenue, slots[:, None], np.ones(1))


def _market(pool: Pool, seed: int, draw: Draw, other_channels: list[str] | None = None) -> Market:
    names, total = Names.of([*pool.resources, *(other_channels or ())]), pool.requests or 0

    def log() -> Iterator[Requests]:
        for start in range(0, total, BLOCK):
            numbers = np.arange(start, min(start + BLOCK, total))
            yield _requests(draw(np.random.default_rng([seed, start + 1]), numbers / total), numbers, names)

    return Market(pool, log)


def _requests(offers: Offers, numbers: np.ndarray, names: Names) -> Requests:
    offered, width = offers.offered, offers.resource.shape[-1]
    resource, amount = (np.broadcast_to(table, (*offered.shape, width))[offered].ravel() for table in offers[3:])
    first_use = offsets(np.full(offered.sum(), width))
    revenue = offers.revenue[offered].round(4)
    options = Options(offsets(offered.sum(axis=1)), revenue, first_use, resource.astype(np.int32), amount.copy())
    channel = np.broadcast_to(offers.channel, offered.shape)[offered].astype(np.int32)
    return Requests(id_texts(pyarrow.array(numbers)), np.full(len(numbers), NO_TIME), options, channel, names)


GENERATORS: dict[str, Callable[[int, int], Market]] = {
    "carriers": carriers,
    "carriers-drift": partial(carriers, drift=True),
    "carriers-costs": partial(carriers, costs=True),
    "campaigns": campaigns,
    "campaigns-wide": lambda requests, seed: campaigns(requests, seed, count=max(requests // 100, 200)),
    "blends": blends,
    "blends-few": partial(blends, kinds=25),
}
