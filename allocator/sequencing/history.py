"""Read a pool's `history`, and keep what planning needs of it: the count of each hour, and a sample of requests."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, starmap
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.forecast.weekly_sample import TimedRequests, WeeklySample, is_sound, uniform
from allocator.formats.files import AnyFiles
from allocator.formats.logs import decode_chunk, find_logs, read_logs
from allocator.kernels.compilation import Longs
from allocator.matching.matcher import Matches
from allocator.requests.blocks import Requests
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from allocator.requests.times import NO_TIME
from allocator.sequencing.offers import Offers, local_hours
from allocator.sequencing.resource_lookup import ResourceLookup
from allocator.state.packing import Count, require


class History(NamedTuple):
    counts: dict[int, Count]  # The keys are local hours since 1970.
    sample: TimedRequests
    warnings: list[str]

    def check(self, resources: int) -> None:
        """Raise ValueError unless `read_history` could have returned this."""
        require(any(self.counts.values()) and all(abs(hour) < 1e8 for hour in self.counts), "history")
        require(is_sound(self.sample, resources) and len(self.sample.hours), "history")


def check_history(pool: Pool) -> None:
    """Raise InputError if the pool's history cannot be used. This reads only as far as its first request."""
    if pool.history:
        next(_timed_requests(pool, Offers(Contracts(pool)), []))


def read_history(pool: Pool) -> History:
    """Read the logs that `history` names. Raise InputError if they hold no request of this pool with a time."""
    counts, refused, lookup = Counter[int](), list[DeadLetter](), ResourceLookup(list(pool.resources))
    offers = Offers(Contracts(pool))

    def counted(requests: Requests, matches: Matches | None, rows: Longs) -> TimedRequests:
        requests = lookup.resolve(requests if len(rows) == len(requests) else requests.take(rows))[0]
        requests = offers.added(requests, matches, rows) if matches else requests
        hours = local_hours(requests.time, pool.zone).astype(np.int64)
        numbers = np.arange(counts.total(), counts.total() + len(hours))
        counts.update(dict(zip(*(each.tolist() for each in np.unique(hours, return_counts=True)), strict=True)))
        return offers.for_sample(requests)._replace(hours=hours + uniform(numbers, pool.seed))

    sample = WeeklySample.of(starmap(counted, _timed_requests(pool, offers, refused)))
    warnings = [f"Part of the history could not be read.{_first(refused)}"] if refused else []
    return History(dict(counts), sample.requests, warnings)


def _timed_requests(
    pool: Pool, offers: Offers, refused: list[DeadLetter]
) -> Iterator[tuple[Requests, Matches | None, Longs]]:
    """Yield the pool's records, their matches, and the rows of the good requests that have a time.

    The first bad record of each chunk is added to `refused`.
    """
    files, decoder, found = AnyFiles(), Decoder.for_pools({pool.name: pool}), False
    try:
        for chunk in read_logs([path for path, _ in find_logs(pool.history or (), files)], files):
            decoded = decode_chunk(chunk, decoder)
            refused += [letter for letter in decoded.dead_letters if letter.reason != "unknown_pool"][:1]
            for block in chain.from_iterable(map(offers.parts, decoded.blocks)):
                usable = block.requests.time != NO_TIME
                matches, faults = offers.match(block.requests)
                refused += [block.dead_letter(row, fault) for row, fault in islice(faults.items(), 1)]
                usable[[*block.controls, *faults]] = False
                if usable.any():
                    found = True
                    yield block.requests, matches, np.flatnonzero(usable)
    except InputError as error:
        raise InputError(f"pools.{pool.name}.history: {error}") from None
    if not found:
        raise InputError(
            f"pools.{pool.name}.history: {', '.join(pool.history or ())} has no request of this pool with a time. "
            f"Name a log of earlier traffic.{_first(refused)}"
        )


def _first(refused: list[DeadLetter]) -> str:
    return "".join(f" The first bad record is {letter.source}: {letter.detail}" for letter in refused[:1])
