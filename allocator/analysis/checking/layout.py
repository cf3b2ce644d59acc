"""Lay a log over a pool's dates by weekday and hour, as a new log that is then checked like any other."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from allocator.analysis.checking.coverage import Dates
from allocator.analysis.checking.expected_traffic import ExpectedTraffic
from allocator.analysis.checking.listing import listed_from, listed_throughout
from allocator.analysis.checking.past_requests import capped_attribute, fractions, stand_ins
from allocator.analysis.survey import Survey, new_requests
from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import HOUR
from allocator.forecast.traffic import WEEK
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.blocks import Block, Requests, Sources, concatenated, with_own_names
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.record import Adjust, Cancel, Control, Record
from allocator.requests.texts import Texts
from allocator.requests.times import NO_TIME
from allocator.requests.wall_clock import from_wall_clock, to_wall_clock
from allocator.sequencing.deduplication import Deduplicator
from allocator.sequencing.offers import Offers

# More laid-out requests show short windows and rare offers better, and make every program slower.
MOST_REQUESTS, MOST_BYTES = 200_000, 64 << 20
# Each hour that has a request costs the sequencer a forecast, so dates longer than five years get far fewer requests.
MOST_HOURS, FEW_REQUESTS = 44_000, 5000
KEPT = 4  # The requests that are kept to draw from are at most this many times those limits.
_BLOCK = 20_000
_DUPLICATE = BadRecord("duplicate", "id: an earlier record has the same; give each record its own")
_UNTIMED = BadRecord("bad_field", "time: missing, though other requests have one; add it")


class _Kept(NamedTuple):
    """Requests of the log, each with its local hour, its random fraction, and its file and line."""

    requests: Requests
    hours: Longs
    fraction: Floats
    file: Longs
    line: Longs


class _Event(NamedTuple):
    time: int
    control: Control
    source: Sources


class Layout:
    """Take a log's blocks, and give those of the dates. Each request that it gives stands for `weight` real ones."""

    def __init__(self, log: Survey, dates: Dates, share: float | None, *, is_history: bool) -> None:
        assert log.examples is not None
        self.log, self.dates, self._pool, self.is_history = log, dates, log.pool, is_history
        self.traffic = traffic = ExpectedTraffic(log, dates, share)
        most = _most_requests(log.examples, Offers(Contracts(log.pool)))
        # A log that is a sample is laid out at its own rate, since copies of its requests would tell nothing more.
        self.sampled = traffic.scale if traffic.own or traffic.scale >= 2 else 1.0
        laid = traffic.forecast * traffic.scale / self.sampled
        limit = most if traffic.closes - traffic.opens <= MOST_HOURS else min(most, FEW_REQUESTS)
        self.thinning = max(math.ceil(laid / limit), 1)
        self.weight = self.sampled * self.thinning
        self.whole_values = capped_attribute(log.pool, log.examples)  # Its values are kept or left out whole.
        self.late: dict[str, int] = {}  # The log lists each of these resources only from that hour.
        self.events_left_out = 0
        recent = sum(log.counts[hour] for hour in traffic.recent) or log.untimed
        self._share = min(KEPT * most / recent, 1.0)  # This share of the recent requests is kept.
        self._ids, self._clock = Deduplicator(), dates.opens
        self._kept: list[_Kept] = []
        self._events: list[_Event] = []
        self._files: dict[str, int] = {}

    def add(self, block: Block) -> list[DeadLetter]:
        """Keep what may be needed of a block of the log, and return its duplicates and requests that lack a time."""
        times, first, traffic = block.requests.time, len(self._ids), self.traffic
        rows = new_requests(block, self._ids)
        repeated = np.delete(np.arange(len(times)), [*rows, *block.controls]).tolist()
        letters = [block.dead_letter(row, _DUPLICATE) for row in repeated]
        hours = np.full(len(rows), traffic.recent.start)
        if self.log.counts:
            letters += [block.dead_letter(row, _UNTIMED) for row in rows[times[rows] == NO_TIME].tolist()]
            rows = rows[times[rows] != NO_TIME]
            hours = to_wall_clock(times[rows], self._pool.zone) // HOUR
        if block.controls and not self.is_history:  # The planner reads no events from a history either.
            self._add_events(block)
        self._clock = max(self._clock, int(times[times < self.dates.closes].max(initial=NO_TIME)))
        attributes = [self.whole_values] if self.whole_values else []
        fraction = fractions(block.requests.take(rows), first, attributes, self._pool.seed)
        kept = self._is_recent(hours, fraction) | self._is_own(hours, fraction)
        files = np.array([self._files.setdefault(name, len(self._files)) for name in block.sources.names])
        sources, requests = block.sources.take(rows[kept]), with_own_names(block.requests.take(rows[kept]))
        self._kept.append(_Kept(requests, hours[kept], fraction[kept], files[sources.name], sources.number))
        return letters

    def blocks(self) -> Iterator[Block]:
        """Yield the laid-out log. Each id is the original's, followed by its own number and the original's."""
        kept, self._kept = _joined(self._kept), []
        self.late = listed_from(self._pool, kept.requests, kept.hours) if len(kept.hours) else {}
        requests = listed_throughout(kept.requests, kept.hours, self.late, self._pool.seed)
        times, rows = self._laid_out(kept)
        # These idle events make the clock pass through all of the dates. Two at one time are never taken for strays.
        first, last = (
            [_Event(time, Adjust(0.0, {}), Sources.of("", [0]))] * 2
            for time in (self.dates.opens, self.dates.closes - 1)
        )
        start = 0
        for number, event in enumerate([*first, *sorted(self._events, key=lambda event: event.time), *last]):
            stop = int(np.searchsorted(times, event.time, "right" if event is last[0] else "left"))
            for low in range(start, stop, _BLOCK):
                own, time = rows[low:stop][:_BLOCK], times[low:stop][:_BLOCK]
                ids = [b"%b#%d#%d" % (requests.ids[row], low + place, row) for place, row in enumerate(own.tolist())]
                sources = Sources(list(self._files), kept.file[own].astype(np.int32), kept.line[own])
                laid = replace(requests.take(own), ids=Texts.of(ids), time=time)
                yield Block(self._pool.name, laid, {}, sources, None)
            start = max(start, stop)
            record = Requests.of([Record(f"event {number}", None, None, [], event.control)], [event.time])
            yield Block(self._pool.name, record, {0: event.control}, event.source, None)

    def _laid_out(self, kept: _Kept) -> tuple[Longs, Longs]:
        """Return the times of the laid-out requests in order, and the kept request that stands for each."""
        traffic, (opens, closes) = self.traffic, self.dates
        recent = np.flatnonzero(self._is_recent(kept.hours, kept.fraction))
        spacing = self.weight / traffic.scale
        when = traffic.times(spacing) if len(recent) else np.empty(0)
        # Each week takes the next run of phases. A user's weeks have different phases, so one week takes one of them.
        cycle = WEEK if len(traffic.recent) > WEEK - 24 else 24
        past = (kept.hours[recent] - traffic.recent.start) // cycle / math.ceil(len(traffic.recent) / cycle)
        phase, hours = (kept.fraction[recent] / self._share + past) % 1, np.floor(when).astype(np.int64)
        turn = (hours - int(traffic.opens)) // cycle * (traffic.weekly * cycle / WEEK / spacing / max(len(recent), 1))
        drawn = recent[stand_ins(kept.hours[recent], phase, hours, (turn % 1).astype(np.float64))]
        forecast = np.clip(from_wall_clock((when * HOUR).astype(np.int64), self._pool.zone), opens, closes - 1)
        own = np.flatnonzero(self._is_own(kept.hours, kept.fraction))
        times = np.append(forecast, kept.requests.time[own])
        order = np.argsort(times, kind="stable")
        order = order[(opens <= times[order]) & (times[order] < closes)]
        return times[order], np.append(drawn, own)[order]

    def _is_recent(self, hours: Longs, fraction: Floats) -> np.ndarray:
        return (self.traffic.recent.start <= hours) & (hours < self.traffic.recent.stop) & (fraction < self._share)

    def _is_own(self, hours: Longs, fraction: Floats) -> np.ndarray:
        return (self.traffic.own.start <= hours) & (hours < self.traffic.own.stop) & (fraction * self.thinning < 1)

    def _add_events(self, block: Block) -> None:
        """Keep the events that concern these dates. Those of a log from other dates concerned other contracts."""
        (opens, closes), times = self.dates, block.requests.time
        clock = np.maximum.accumulate(np.maximum(times, self._clock))
        is_current = bool(self.log.counts) and self.log.span[1] >= opens and self.log.span[0] < closes
        for row, control in block.controls.items():
            if isinstance(control, Adjust):
                stands = bool(self.traffic.own)
                uses = {name: amount / self.thinning for name, amount in control.uses.items()}
                control = Adjust(control.revenue / self.thinning, uses)
            else:
                stands = is_current or times[row] == NO_TIME or opens <= times[row] < closes
            if stands and not isinstance(control, Cancel):
                time = clock[row] if is_current else times[row]
                source = block.sources.take(np.array([row]))
                self._events.append(_Event(int(np.clip(time, opens, closes - 1)), control, source))
            else:
                self.events_left_out += 1


def original_numbers(ids: Texts) -> Longs:
    """Return the number of the original of each laid-out request. Copies of one request have the same."""
    return np.array([text.rpartition("#")[2] for text in ids.strings()], np.int64)


def _most_requests(examples: Requests, offers: Offers) -> int:
    matches, _ = offers.match(examples)
    size = examples.options.nbytes + (matches.options.nbytes if matches else 0)
    size += len(examples.attributes.data) if examples.attributes else 0
    return max(min(MOST_REQUESTS, MOST_BYTES * len(examples) // size), 1)


def _joined(parts: list[_Kept]) -> _Kept:
    """Join the parts by halves, so that no request is copied more than a few times."""
    if len(parts) == 1:
        return parts[0]
    first, second = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    columns = (np.concatenate(pair) for pair in zip(first[1:], second[1:], strict=True))
    return _Kept(concatenated(first.requests, second.requests), *columns)
