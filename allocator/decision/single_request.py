"""Decide one request at a time, without the fixed cost of a block.

This fast path is hand-written because it makes a loop over `Allocator.decide` more than twice as fast as a block for
each request does, as `python -m benchmarks.fast_paths` shows. `Engine.push` stays the authority, and
`test_single_request.py` checks that the two give the same assignments and state.

While no estimate, forecast or period is due, a plain request goes from the scanner straight to the decision loop.
The sequencer gets these deferred requests later, as one block, and so ends in the state that it would have had anyway.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from allocator.decision.assignments import Assignment
from allocator.decision.cap_guard import REASONS
from allocator.decision.choices import Choices
from allocator.decision.decider import Decider
from allocator.kernels.compilation import Hashes, Indices, kernel, wide
from allocator.kernels.words import same_text
from allocator.matching.matcher import Matches
from allocator.parsing.encodings import is_utf8
from allocator.policies.further_view import FurtherView
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.dead_letters import BadRecord
from allocator.requests.decoding import Decoder
from allocator.requests.names import NameIndex, place_of
from allocator.requests.options import Options
from allocator.requests.scanner import (
    LONG_NUMBERS,
    NAMES,
    NO,
    OPTION_COUNT,
    USE_COUNT,
    Columns,
    columns_for,
    scan_into,
)
from allocator.requests.texts import Texts
from allocator.requests.times import NO_TIME, parse_time
from allocator.sequencing.attribute_values import hash_values, packed_names
from allocator.sequencing.deduplication import is_recent
from allocator.sequencing.offers import local_hours
from allocator.sequencing.resource_lookup import to_sorted_columns
from allocator.sequencing.sequencer import Sequencer
from allocator.sequencing.steps import SequencedBlock
from allocator.sequencing.time_jumps import FAR

MAX_DEFERRED = 1000  # More requests spread the cost of catching up, and make that one call longer.
DEFERRED_USES = 4 * MAX_DEFERRED  # Frequency caps get room for at least so many uses at a time.
MAX_BYTES = 1 << 16  # A longer record costs more than a block's fixed cost anyway.


def _views(*arrays: np.ndarray) -> list[Any]:
    """Return flat memory views, whose items Python reads and writes faster than an array's."""
    return [array.ravel().data for array in arrays]


class _ScanBuffers:
    """The scanner's columns for one record of up to some size."""

    def __init__(self, size: int) -> None:
        self.columns = out = columns_for(1, size)
        self.options = Options(out.first_option, out.revenue, out.first_use, out.resource, out.amount)
        self.scratch = np.empty(len(out.names), np.int32)
        self.counts, self.channel, self.revenue = _views(out.counts, out.channel, out.revenue)
        self.amount, self.spans, self.names, self.unlisted = _views(out.amount, out.spans, out.names, out.unlisted)

    def round_long_numbers(self, data: bytes) -> None:
        for start, stop, place in self.columns.long_numbers[: self.counts[LONG_NUMBERS]].tolist():
            if place >= 0:
                self.revenue[place] = float(data[start:stop])
            else:
                self.amount[~place] = float(data[start:stop])


class SingleRequestPath:
    """Decides single requests with an engine's parts. Call `catch_up` before anything else uses the engine."""

    def __init__(self, sequencer: Sequencer, decider: Decider, decoder: Decoder) -> None:
        self._sequencer, self._decider, self._decoder, self._pool = sequencer, decider, decoder, decider.pool
        self._pool_name = self._pool.name.encode()
        self._buffers: dict[int, _ScanBuffers] = {}
        self._start, self._stop = np.zeros((2, 1), np.int32)
        self._left, self._clock = np.zeros((2, 1))
        self._choices = Choices(np.zeros(1, np.int32), np.zeros(1, np.uint8), np.empty(0), np.empty(0, np.int32))
        self._views = _views(self._stop, self._left, self._clock, *self._choices[:2])
        self._deferred: dict[str, bytes] = {}  # These records, by id, are decided but not yet sequenced.
        self._reasons, self._taken = bytearray(), list[int]()
        self._latest: int = NO_TIME
        self._refresh()

    def decide(self, data: bytes) -> Assignment | None:
        """Return the assignment, or None, with nothing changed, if this record must be decided as a block."""
        if self._stale:
            self._refresh()
        lookahead, deferred, size = self._lookahead, len(self._deferred), len(data)
        if deferred >= lookahead.requests or size > MAX_BYTES or self._decider.stopped:
            return None
        stop, left, clock, taken, reason = self._views
        bits = size.bit_length()
        buffers = self._buffers.get(bits) or self._buffers.setdefault(bits, _ScanBuffers(1 << bits))
        stop[0] = size
        scan_into(data, self._start, self._stop, is_utf8(data), buffers.columns)
        if buffers.counts[LONG_NUMBERS]:
            buffers.round_long_numbers(data)
        if not _resolve(data, buffers.columns, buffers.scratch, self._pool_name, lookahead.resources, *lookahead.ids):
            return None
        id_start, id_stop, time_start, time_stop, first, last, _, has_actual = buffers.spans
        if has_actual:
            return None
        try:
            time = parse_time(data[time_start:time_stop].decode(), self._pool.zone) if time_stop else NO_TIME
        except BadRecord:
            return None
        if (request_id := data[id_start:id_stop].decode()) in self._deferred:
            return None
        options, uses, matches = buffers.options, buffers.counts[USE_COUNT], None
        if last and (self._has_channels or buffers.unlisted[0]):
            if buffers.counts[OPTION_COUNT] or (matches := self._match(data[first:last], time)) is None:
                return None
            options, uses = matches.options, len(matches.options.amount)
        if (further := self._further) is not None:
            self._room -= uses * self._counts_per_use
            if self._room < 0 or (
                self._attributes and not hash_values(data, first, last, self._attributes, further.values)
            ):
                return None
        if lookahead.until is not None:
            # A control event may have moved the clock past `until`, and an earlier time counts as the latest.
            # A missing time is far behind it.
            if time < self._latest - FAR or max(self._latest, time) >= lookahead.until:
                return None
            self._latest = max(self._latest, time)

        left[0], clock[0] = lookahead.peek(deferred, self._latest)
        self._decider.loop(self._view, options, self._left, self._clock, self._choices, further)
        self._deferred[request_id] = data
        self._reasons.append(reason[0])
        self._taken.append(taken[0])
        channel, revenue = None, 0.0
        if (option := taken[0]) >= 0 and matches:
            names = self._sequencer.offers.matcher.names
            channel, revenue = names[matches.channel[option]], float(options.revenue[option])
        elif option >= 0:
            name = 3 * buffers.channel[option]
            channel, revenue = data[buffers.names[name] : buffers.names[name + 1]].decode(), buffers.revenue[option]
        return Assignment(
            request_id,
            self._pool.name,
            lookahead.seq + deferred,
            channel,
            revenue,
            REASONS[reason[0]],
            lookahead.period,
        )

    def catch_up(self) -> None:
        """Give the deferred requests to the sequencer, and add them to the decider's counts."""
        if self._deferred:
            records = Texts.of(list(self._deferred.values()))
            (block,) = self._decoder.decode(JsonChunk(records, Sources.of("record", range(len(records))))).blocks
            sequenced, *notices = self._sequencer.push(block).steps
            assert isinstance(sequenced, SequencedBlock)
            taken = np.array(self._taken, np.int32)
            taken += np.where(taken >= 0, sequenced.requests.options.first_option[:-1], 0).astype(np.int32)
            self._decider.count(sequenced, np.array(self._reasons, np.uint8), taken)
            for notice in notices:
                self._decider.take(notice)
            self._deferred, self._reasons, self._taken = {}, bytearray(), []
        self._stale = True

    def _match(self, attributes: bytes, time: int) -> Matches | None:
        """Return the options that the channels give, or None if the sequencer has to refuse or warn of the request."""
        if not self._has_channels:
            return None
        matcher, zone = self._sequencer.offers.matcher, self._pool.zone
        self._stop[0] = len(attributes)
        hours = local_hours(np.array([time]), zone) if matcher.reads_time else None
        matches = matcher.match(Texts(attributes, self._start, self._stop), hours)
        return None if matches.faults or matches.warnings else matches

    def _refresh(self) -> None:
        self._has_channels = self._decider.contracts.has_channels
        self._lookahead, self._view = self._sequencer.lookahead(MAX_DEFERRED), self._decider.view
        self._latest, self._stale = self._lookahead.latest, False
        self._further: FurtherView | None = None
        if further := self._decider.ledger.further:
            names = self._decider.contracts.further.attributes
            self._further = further.view(np.zeros(len(names), np.int64), DEFERRED_USES)
            self._attributes, self._counts_per_use = packed_names(names), further.increments_per_use
            self._room = further.counts.room  # The loop may add so many amounts to the counts of frequency caps.


@kernel
def _resolve(
    data: bytes, out: Columns, columns: Indices, pool: bytes, resources: NameIndex, ring: Hashes, index: Indices
) -> bool:
    """Turn the scanned names into the pool's columns. Return whether this is a new request that the pool can take."""
    names, named = out.names, out.pool[0]
    if not out.accepted[0] or is_recent(data, wide(out.spans[0, 0]), wide(out.spans[0, 1]), ring, index):
        return False
    if named != NO and not same_text(data, wide(names[named, 0]), wide(names[named, 1]), pool, 0, len(pool)):
        return False
    for name in range(out.counts[NAMES]):
        columns[name] = place_of(resources, data, wide(names[name, 0]), wide(names[name, 1]))
    first_use, resource = out.first_use[: out.counts[OPTION_COUNT] + 1], out.resource[: out.counts[USE_COUNT]]
    return to_sorted_columns(first_use, resource, columns, resource, out.amount)
