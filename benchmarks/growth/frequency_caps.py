"""Measure a pool with a cap of three for each user a day, against the same pool without it."""

from __future__ import annotations

import resource
import sys
from collections.abc import Iterator
from time import process_time

import numpy as np

from allocator import Allocator, Pool
from benchmarks.speed.measuring import python, size

USERS, DAYS = 5_000_000, 3  # Every request is of a new user, and is given to a line item, so each user is counted.
ITEMS, OFFERED, BATCH, ONE_BY_ONE = 40, 4, 10_000, 50_000
_FIRST_SECOND = 1_772_409_600  # This is the start of 2 March 2026.


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    users, days = (BATCH, 1) if quick else (USERS, DAYS)
    shape = f"{users:,} new users a day under a frequency cap"
    peaks = [int(peak) for peak in python("-m", __name__, users, days).output.split()]
    yield f"{shape}: the library's peak memory by the end of each day", ", ".join(map(size, peaks)), "flat, under 1 GiB"
    allocators, seconds, singly = [Allocator(pool_of(capped)) for capped in (True, False)], np.zeros(2), np.zeros(2)
    for number, batch in enumerate(batches(users, 1)):
        is_single = number * BATCH >= users - ONE_BY_ONE and number > 0
        for place, allocator in enumerate(allocators):
            began = process_time()
            list(map(allocator.decide, batch)) if is_single else allocator.decide_many(batch)
            (singly if is_single else seconds)[place] += (process_time() - began) * (number > 0 or quick)
    for way, spent, count in (("`decide_many`", seconds, users - ONE_BY_ONE), ("`decide`", singly, ONE_BY_ONE))[
        : 2 - quick
    ]:
        capped, plain = 1e6 * spent / abs(count)
        yield f"{shape}: {way}, against no cap", f"{capped:.1f} against {plain:.1f} µs: {capped / plain:.1f}×", "2×"


def pool_of(capped: bool) -> Pool:
    limits = [{"per": "user", "period": "day", "cap": 3}] * capped
    resources = {f"item_{number}": {"floor": 1000, "limits": limits} for number in range(ITEMS)}
    return Pool("site", resources, start="2026-03-02", end="2026-03-29")  # type: ignore[arg-type]


def batches(users: int, days: int) -> Iterator[list[bytes]]:
    rng = np.random.default_rng(0)
    option = '{{"channel":"item_{0}","revenue":{1:.3f},"uses":{{"item_{0}":1}}}}'
    offers = [
        ",".join(option.format(item, rng.uniform(1, 2)) for item in rng.choice(ITEMS, OFFERED, replace=False)).encode()
        for _ in range(BATCH)
    ]
    for start in range(0, users * days, BATCH):
        yield [
            b'{"id":%d,"time":%d,"attributes":{"user":"u%d"},"options":[%s]}'
            % (number, _FIRST_SECOND + number * 86_400 // users, number, options)
            for number, options in enumerate(offers, start)
        ]


def print_daily_peaks(users: int, days: int) -> None:
    allocator = Allocator(pool_of(capped=True))
    for number, batch in enumerate(batches(users, days), 1):
        assert all(assignment.channel for assignment in allocator.decide_many(batch)[:10])
        if number * BATCH % users == 0:
            print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


if __name__ == "__main__":
    print_daily_peaks(int(sys.argv[1]), int(sys.argv[2]))
