"""Build instances of the paper's model: independent draws from a finite distribution, with contracts that scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from allocator import Pool, Resource
from allocator.engine import Engine
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Solution
from allocator.policies.paper.expected import ExpectedProgram
from allocator.requests.blocks import Requests
from allocator.requests.columns import id_texts
from allocator.requests.names import Names
from allocator.requests.options import Options, members, offsets
from allocator.requests.times import NO_TIME
from testkit.generators import carriers
from testkit.market import Market

BLOCK = 50_000


class InstanceRun(NamedTuple):
    """The outcome of one run on an instance."""

    revenue: float
    shortfall: float  # This is the largest share by which a floor was missed.
    near_cap: bool  # A resource ended within one request of its cap. Otherwise the cap guard never acted.


@dataclass(frozen=True)
class Instance:
    """A pool whose floors and caps are shares, and whose `distribution` is a log of the equally likely `types`."""

    pool: Pool
    types: Requests

    @classmethod
    def saved(cls, market: Market, folder: Path) -> Instance:
        """Make an instance whose types are the market's requests, and write their log into the folder."""
        (types,), count = market.log(), market.pool.requests or 1
        market.write(folder)

        def share(limit: Any) -> str | None:
            return limit and f"{100 * limit / count:.6f}%"

        resources = {n: replace(r, floor=share(r.floor), cap=share(r.cap)) for n, r in market.pool.resources.items()}
        most, path = float(types.options.revenue.max()), str(folder / "requests.jsonl")
        return cls(replace(market.pool, resources=resources, max_revenue=most, distribution=path), types)

    def optimum(self, requests: int) -> float:
        """Return the expected optimum W_0 for a horizon of this many requests."""
        return self._solution.value * requests / len(self.types)

    def bound(self, requests: int, seed: int) -> float:
        """Return the dual value of one drawn log at W_0's prices. No assignment earns more, and its mean is W_0."""
        drawn = sum(float(self._surplus[kinds].sum()) for kinds in self._draws(requests, seed))
        return self.optimum(requests) + drawn - requests * float(self._surplus.mean())

    def run(self, requests: int, seed: int, **keys: Any) -> InstanceRun:
        pool = replace(self.pool, requests=requests, seed=seed, **keys)
        engine = Engine.start(pool)
        for block in Market(pool, lambda: self._log(requests, seed)).blocks():
            engine.push(block)
        end, most = engine.decider.horizon_result(ended=True), engine.decider.contracts.terms["max_use"]
        shortfall = (np.maximum(end.floor - end.used, 0) / np.where(end.floor > 0, end.floor, 1)).max()
        return InstanceRun(end.counts.revenue, float(shortfall), bool((end.used + most > end.cap).any()))

    def _draws(self, requests: int, seed: int) -> Iterator[Longs]:
        rng = np.random.default_rng([requests, seed])
        return (rng.integers(len(self.types), size=min(BLOCK, requests - at)) for at in range(0, requests, BLOCK))

    def _log(self, requests: int, seed: int) -> Iterator[Requests]:
        types = self.types
        for number, kinds in enumerate(self._draws(requests, seed)):
            ids = id_texts(pyarrow.array(number * BLOCK + np.arange(len(kinds))))
            channel = types.channel[members(types.options.first_option, kinds)[1]]
            yield Requests(ids, types.time[kinds], types.options.take(kinds), channel, types.names)

    @cached_property
    def _solution(self) -> Solution:
        return ExpectedProgram.read(self.pool, self.pool.distribution or "").solve(0.0)

    @cached_property
    def _surplus(self) -> Floats:
        """Return what each type's best option earns above the price of its uses."""
        options, best = self.types.options, np.zeros(len(self.types))
        users = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))
        charges = np.bincount(users, self._solution.prices[options.resource] * options.amount, len(options.revenue))
        np.maximum.at(best, np.repeat(np.arange(len(best)), np.diff(options.first_option)), options.revenue - charges)
        return best


def roomy(folder: Path) -> Instance:
    """Return an instance whose margin is wide enough for every theorem.

    Both of its contracts bind: the best channel has a cap, and the worst has a floor.
    """
    rng, count = np.random.default_rng(0), 1000
    revenue = rng.uniform([0.75, 0.55, 0.35], [1.0, 0.8, 0.6], (count, 3)).round(4).ravel()
    amount = rng.uniform(0.9, 1.0, (count, 2)).round(4).ravel()
    resource, channel = np.tile(np.arange(2, dtype=np.int32), count), np.tile(np.arange(2, 5, dtype=np.int32), count)
    options = Options(offsets(np.full(count, 3)), revenue, offsets(np.tile([1, 0, 1], count)), resource, amount)
    resources = {"budget": Resource(cap=0.7 * count, max_use=1), "owed": Resource(floor=0.15 * count, max_use=1)}
    ids, names = id_texts(pyarrow.array(np.arange(count))), [*resources, "best", "plain", "partner"]
    types = Requests(ids, np.full(count, NO_TIME), options, channel, Names.of(names))
    return Instance.saved(Market(Pool("roomy", resources, requests=count), [types].__iter__), folder)


def parcels(folder: Path) -> Instance:
    """Return an instance with a narrow margin, as real contracts have, because eight floors share the requests."""
    return Instance.saved(carriers(20_000, 1), folder)
