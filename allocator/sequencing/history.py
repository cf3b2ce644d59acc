"""Read a pool's `history`, and keep what planning needs of it: the count of each hour, and a sample of requests."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allocator.contracts.local_time import HOUR, utc_offset
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.forecast.weekly_sample import TimedRequests, WeeklySample, uniform
from allocator.formats.files import LocalFiles
from allocator.formats.logs import decode_chunk, find_logs, read_logs
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.blocks import Requests
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from allocator.requests.times import NO_TIME
from allocator.sequencing.resource_lookup import ResourceLookup


class History(NamedTuple):
    counts: dict[int, int]  # The keys are local hours since 1970.
    sample: TimedRequests
    warnings: list[str]


def read_history(pool: Pool) -> History:
    """Read the logs that `history` names. Raise InputError if they hold no request of this pool with a time."""
    counts, sample, refused = Counter[int](), WeeklySample(), list[DeadLetter]()
    lookup = ResourceLookup(list(pool.resources))
    for requests in _timed_requests(pool, refused):
        hours = _local_hours(requests.time, pool)
        numbers = np.arange(counts.total(), counts.total() + len(hours))
        sample.add(TimedRequests(lookup.resolve(requests)[0].options, hours + uniform(numbers, pool.seed)))
        counts.update(dict(zip(*(each.tolist() for each in np.unique(hours, return_counts=True)), strict=True)))
    first = "".join(f" The first bad record is {letter.source}: {letter.detail}" for letter in refused[:1])
    if not counts:
        raise InputError(
            f"pools.{pool.name}.history: {', '.join(pool.history or ())} has no request of this pool with a time. "
            f"Name a log of earlier traffic.{first}"
        )
    return History(counts, sample.requests, [f"Part of the history could not be read.{first}"] if refused else [])


def _timed_requests(pool: Pool, refused: list[DeadLetter]) -> Iterator[Requests]:
    """Yield the pool's requests that have a time, and add the first bad record of each chunk to `refused`."""
    files, decoder = LocalFiles(), Decoder.for_pools({pool.name: pool})
    try:
        for chunk in read_logs([path for path, _ in find_logs(pool.history or (), files)], files):
            decoded = decode_chunk(chunk, decoder)
            refused += [letter for letter in decoded.dead_letters if letter.reason != "unknown_pool"][:1]
            for block in decoded.blocks:
                usable = block.requests.time != NO_TIME
                usable[list(block.controls)] = False
                yield block.requests if usable.all() else block.requests.take(np.flatnonzero(usable))
    except InputError as error:
        raise InputError(f"pools.{pool.name}.history: {error}") from None


def _local_hours(times: Longs, pool: Pool) -> Floats:
    hours, place = np.unique(times // HOUR, return_inverse=True)
    offsets = np.array([utc_offset(hour * HOUR, pool.zone) for hour in hours.tolist()], np.int64)
    return (times + offsets[place]) // HOUR
