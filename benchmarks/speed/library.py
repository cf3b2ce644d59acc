"""Measure the library against the least that any allocator must do."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numba
import numpy as np
import pyarrow
import pyarrow.json

from allocator import Allocator, Pool, load_pools
from allocator.kernels.compilation import Floats, Indices
from allocator.requests.options import Options
from benchmarks.speed.cases import Cases
from benchmarks.speed.measuring import Row, at_most, best_of, memory_under, python, timed
from benchmarks.speed.programs import program_in_one_block
from testkit.generators import campaigns
from testkit.market import Market


def table(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 1_000_000)
    market = Market.read(case)
    program = program_in_one_block(market)
    (options,), chosen = program.blocks, np.empty(program.blocks[0].requests, np.int32)

    def greedy() -> float:
        return timed(lambda: _greedy(options, program.cap.copy(), chosen))[0]

    def decide_many(requests: pyarrow.Table) -> float:
        seconds, assignments = timed(lambda: Allocator(market.pool).decide_many(requests))
        assert len(assignments) == options.requests
        return seconds

    for layout, requests in _layouts(case, market, options):
        ours, theirs = best_of(partial(decide_many, requests), greedy)
        yield at_most(10, f"`decide_many`, {case.name}, {layout}", ours, "a compiled greedy pass", theirs)


def decide(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 1_000_000)
    (pool,) = load_pools(case / "pools.toml").values()
    allocator, clock, parsing, deciding = Allocator(pool), time.perf_counter, [], []
    with (case / "requests.jsonl").open(encoding="utf-8") as log:
        for line in islice(log, cases.requests(200_000)):
            began = clock()
            request = json.loads(line)
            parsed = clock()
            allocator.decide(request)
            deciding.append(clock() - parsed)
            parsing.append(parsed - began)
            del request
    ours, theirs = statistics.median(deciding), statistics.median(parsing)
    yield at_most(2, f"`decide` on a dict, the median, {case.name}", ours, "`json.loads` of it", theirs)


def resources(cases: Cases) -> Iterator[Row]:
    requests, many = cases.requests(20_000_000), cases.requests(200_000)
    (few_seconds, _, _), (seconds, peak, missed) = (
        json.loads(python("-m", __name__, requests, count).output) for count in (200, many)
    )
    what = f"`decide_many`, {many:,} campaigns, {requests:,} requests"
    yield at_most(3, f"{what}, for each", seconds / requests, "200 campaigns", few_seconds / requests)
    yield memory_under(2, what, peak)
    yield Row(f"{what}, floors missed", f"{missed:,}", "", "", "0", not missed)


def _decide_campaigns(requests: int, count: int) -> tuple[float, int, int]:
    """Return the seconds spent deciding, the whole process's peak memory, and the number of floors missed."""
    warm_up = campaigns(20_000, 1)
    Allocator(warm_up.pool).decide_many(next(warm_up.tables()))
    market = campaigns(requests, 1, count=count)
    seconds, allocator = timed(partial(Allocator, market.pool))
    seconds += sum(timed(partial(allocator.decide_many, part))[0] for part in market.tables())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak, allocator.status()["floors_missed"]


def _layouts(case: Path, market: Market, options: Options) -> Iterator[tuple[str, pyarrow.Table]]:
    yield "as `pyarrow.json` reads the log", pyarrow.json.read_json(case / "requests.jsonl")
    by_use = pyarrow.concat_tables(market.tables()).unify_dictionaries().combine_chunks()
    by_option = by_use.select(["id", "channel", "revenue"]).take(options.first_use[:-1])
    uses = pyarrow.MapArray.from_arrays(options.first_use, by_use["resource"].chunk(0), by_use["amount"].chunk(0))
    fields = [by_option["channel"].chunk(0), by_option["revenue"].chunk(0), uses]
    nested = pyarrow.ListArray.from_arrays(
        options.first_option, pyarrow.StructArray.from_arrays(fields, ["channel", "revenue", "uses"])
    )
    yield (
        "a row for each request",
        pyarrow.table({"id": by_option["id"].take(options.first_option[:-1]), "options": nested}),
    )
    yield "a row for each option", _with_resource_columns(by_option, market.pool, options)
    yield "a row for each use", by_use


def _with_resource_columns(by_option: pyarrow.Table, pool: Pool, options: Options) -> pyarrow.Table:
    amounts = np.zeros((len(pool.resources), len(options.revenue)))
    amounts[options.resource, np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))] = options.amount
    for name, column in zip(pool.resources, amounts, strict=True):
        by_option = by_option.append_column(name, pyarrow.array(column))
    return by_option


@numba.njit
def _greedy(options: Options, room: Floats, chosen: Indices) -> None:
    first_option, revenue, first_use, resource, amount = options
    for request in range(len(chosen)):
        best, most = -1, 0.0
        for option in range(first_option[request], first_option[request + 1]):
            if revenue[option] > most:
                fits = True
                for use in range(first_use[option], first_use[option + 1]):
                    fits &= amount[use] <= room[resource[use]]
                if fits:
                    best, most = option, revenue[option]
        chosen[request] = best
        if best >= 0:
            for use in range(first_use[best], first_use[best + 1]):
                room[resource[use]] -= amount[use]


if __name__ == "__main__":
    print(json.dumps(_decide_campaigns(*map(int, sys.argv[1:]))))
