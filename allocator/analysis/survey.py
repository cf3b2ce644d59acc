"""Pass over logs once, to learn when each pool's requests came before deciding how to use them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from allocator.contracts.local_time import HOUR, local
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.values import ContractError, instant, moment
from allocator.forecast.traffic import WEEK
from allocator.formats.files import Files
from allocator.formats.logs import Progress, decode_chunk, read_logs
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import Block, Requests, with_own_names
from allocator.requests.decoding import Decoder
from allocator.requests.record import Extend
from allocator.requests.times import NO_TIME
from allocator.requests.wall_clock import to_wall_clock
from allocator.sequencing.deduplication import Deduplicator
from allocator.sequencing.time_jumps import MARK_REQUESTS

_EXAMPLES = 2000
_STRAY_SHARE = 0.001  # A week's silence parts strays from the log. They are at most this share of it, or a handful.


class Survey:
    """When one pool's requests came. An hour is by the local clock, and counts from 1970."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.closes = pool, span_of(pool, pool.zone)[1]  # An `extend` event may move the end.
        self.counts, self.untimed = Counter[int](), 0
        self.examples: Requests | None = None  # These are some of the first requests.
        self.event_times: list[int] = []
        self._earliest: dict[int, int] = {}
        self._latest: dict[int, int] = {}
        self._ids = Deduplicator()

    def add(self, block: Block) -> None:
        for event in (each for each in block.controls.values() if isinstance(each, Extend)):
            with suppress(ContractError):
                self.closes = max(self.closes, instant(moment(event.end), self.pool.zone, closing=True))
        self.event_times += block.requests.time[list(block.controls)].tolist()
        rows = new_requests(block, self._ids)
        if len(rows) > len(self.examples or ()) < _EXAMPLES:
            self.examples = with_own_names(block.requests.take(rows[:_EXAMPLES]))
        times = np.sort(block.requests.time[rows])
        times = times[times != NO_TIME]
        self.untimed += len(rows) - len(times)
        found = np.unique(to_wall_clock(times, self.pool.zone) // HOUR, return_index=True, return_counts=True)
        for hour, first, count in zip(*(each.tolist() for each in found), strict=True):
            earliest, latest = int(times[first]), int(times[min(first + count, len(times)) - 1])
            self.counts[hour] += count
            self._earliest[hour] = min(self._earliest.get(hour, earliest), earliest)
            self._latest[hour] = max(self._latest.get(hour, latest), latest)

    @cached_property
    def hours(self) -> range:
        """Return the hours from the first request to the last, without strays. Some request must have a time."""
        hours, total = np.array(sorted(self.counts)), self.counts.total()
        runs = np.split(hours, np.flatnonzero(np.diff(hours) > WEEK) + 1)
        sizes = np.array([sum(map(self.counts.__getitem__, run.tolist())) for run in runs])
        strays = max(_STRAY_SHARE * total, min(MARK_REQUESTS, total / 10))
        first, last = (int(np.searchsorted(np.cumsum(each), strays, "right")) for each in (sizes, sizes[::-1]))
        return range(int(runs[first][0]), int(runs[-1 - last][-1]) + 1)

    @property
    def span(self) -> tuple[int, int]:
        """Return the times of the first and the last request of those hours."""
        return self._earliest[self.hours[0]], self._latest[self.hours[-1]]

    @property
    def dates(self) -> str:
        first, last = (local(time, self.pool.zone).date() for time in self.span)
        return f"{first} to {last}" if first < last else str(first)


def survey(
    pools: Mapping[str, Pool], logs: Sequence[str], files: Files, progress: Progress = lambda _: None
) -> dict[str, Survey]:
    """Return the survey of each pool that has a horizon in time."""
    surveys, decoder = {name: Survey(pool) for name, pool in pools.items() if pool.timed}, Decoder.for_pools(pools)
    for chunk in read_logs(logs, files, progress) if surveys else ():
        for block in decode_chunk(chunk, decoder).blocks:
            if block.pool in surveys:
                surveys[block.pool].add(block)
    return surveys


def new_requests(block: Block, ids: Deduplicator) -> Longs:
    """Return the rows that are neither control events nor duplicates."""
    rows = np.delete(np.arange(len(block.requests)), list(block.controls))
    return rows[ids.admit(block.requests.ids.take(rows))]
