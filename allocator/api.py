"""The library's entry point: one pool's allocator as a Python object."""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, overload

import pyarrow

from allocator.contracts.pool import Pool, require_pool
from allocator.decision.assignments import Assignment, AssignmentBlock
from allocator.decision.pool_status import Status, pool_status
from allocator.decision.single_request import SingleRequestPath
from allocator.engine import DecidedBlock, Engine, PendingSteps
from allocator.errors import AllocatorError, shown
from allocator.kernels.threads import mapped_ahead
from allocator.requests.dead_letters import BadRecord, DeadLetter, in_order
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.objects import as_json, comes_in_slices, decode_any
from allocator.requests.raw_tables import ChannelNeeds
from allocator.requests.record import Request

_log = logging.getLogger("allocator")
_CHUNKS_AHEAD = 3
_CUT_SHORT = (
    "An earlier call was cut short while it was deciding, so this allocator's counts are incomplete. "
    "Restore it from a snapshot, or make a new one."
)

AnyRecord = Mapping[str, Any] | Request | str | bytes


class Assignments(Sequence[Assignment]):
    """The result of `decide_many`: the assignments in order, with the bad records in `dead_letters`.

    The assignments stay in columns until they are accessed.
    """

    def __init__(self, blocks: list[AssignmentBlock], dead_letters: list[DeadLetter]) -> None:
        self._blocks, self.dead_letters = blocks, dead_letters
        self._unpacked: tuple[int, list[Assignment]] = (-1, [])

    @cached_property
    def _starts(self) -> list[int]:
        return list(accumulate(map(len, self._blocks), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Assignment]:
        return chain.from_iterable(self._blocks)

    @overload
    def __getitem__(self, index: int) -> Assignment: ...
    @overload
    def __getitem__(self, index: slice) -> list[Assignment]: ...
    def __getitem__(self, index: int | slice) -> Assignment | list[Assignment]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        place = range(len(self))[index]
        block = bisect_right(self._starts, place) - 1
        if self._unpacked[0] != block:
            self._unpacked = block, list(self._blocks[block])
        return self._unpacked[1][place - self._starts[block]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self):,} assignments, {len(self.dead_letters):,} dead letters>"


class Allocator:
    """Decide one pool's requests, each immediately and irrevocably. An instance is not thread-safe."""

    def __init__(self, pool: Pool, *, explain: bool = False, prices: Mapping[str, float] | None = None) -> None:
        """Start a pool. `explain` adds each option's score to the assignments, and `prices` give a warm start."""
        require_pool(pool)
        self._attach(Engine.start(pool, explain=explain, prices=prices), explain)
        self._raise_if_failed()

    @classmethod
    def restore(cls, snapshot: bytes, *, explain: bool = False) -> Allocator:
        """Return an allocator that continues exactly as the one that gave the snapshot would have."""
        allocator = cls.__new__(cls)
        allocator._attach(Engine.restore(snapshot, explain=explain), explain)
        return allocator

    def _attach(self, engine: Engine, explain: bool) -> None:
        self._own_engine, self._explain = engine, explain
        sequencer = engine.sequencer
        zones, date_formats = {self.pool.name: self.pool.zone}, {self.pool.name: self.pool.date_format}
        self._decoder = Decoder(zones, sequencer.resources, sequencer.attributes, date_formats)
        self._decoder.channel_needs = None if self.pool.channels is None else ChannelNeeds.of([self.pool])
        self._shortcut: SingleRequestPath | None = None
        self._sequenced = self._decided = 0  # These count blocks. They differ only after an interrupted call.

    @property
    def pool(self) -> Pool:
        return self._own_engine.decider.pool

    @property
    def _engine(self) -> Engine:
        """Return the engine, after bringing it up to date with any single requests."""
        if self._sequenced != self._decided:
            raise AllocatorError(_CUT_SHORT)
        if self._shortcut:
            self._shortcut.catch_up()
        return self._own_engine

    def decide(self, request: AnyRecord) -> Assignment | None:
        """Return the request's assignment, or None for a control event.

        A bad record raises BadRecord and changes nothing.
        """
        record = as_json(request)
        if not self._explain and self._sequenced == self._decided:
            self._shortcut = self._shortcut or SingleRequestPath(*self._own_engine, self._decoder)
            try:
                if assignment := self._shortcut.decide(record):
                    return assignment
            except Exception:
                self._sequenced += 1  # The request may be half booked, as in a block that was cut short.
                raise
        result = self._push(decode_any([record], self._decoder))
        for letter in result.dead_letters:
            raise BadRecord(letter.reason, letter.detail)
        return next(iter(result), None)

    def decide_many(self, requests: Iterable[AnyRecord] | pyarrow.Table) -> Assignments:
        """Decide the records in order, as `decide` would but much faster. Bad records become dead letters."""
        result = self._push(decode_any(requests, self._decoder), overlap=comes_in_slices(requests))
        if letters := result.dead_letters:
            _log.warning(
                "%d refused, see .dead_letters; the first: %s: %s", len(letters), letters[0].source, letters[0].detail
            )
        return result

    def status(self) -> Status:
        """Return the pool's status, which has the form of its entry in `summary.json`."""
        return pool_status(self._engine.decider)

    def snapshot(self) -> bytes:
        """Return the contracts and the whole state as bytes, with a format version and a checksum."""
        return self._engine.snapshot()

    def _raise_if_failed(self) -> None:
        """Pass on what stopped the pool, since a caller has no other pool that would have to go on."""
        if failure := self._own_engine.decider.failure:
            error, stopped = failure
            if stopped.request:
                error.add_note(f"The pool {shown(self.pool.name)} stopped at the request {shown(stopped.request)}.")
            raise error

    def _push(self, chunks: Iterable[Decoded], *, overlap: bool = False) -> Assignments:
        """Decide the decoded records. With `overlap`, a second thread decides while this one sequences."""
        engine = self._engine

        assignments: list[AssignmentBlock] = []
        dead_letters: list[DeadLetter] = []

        def sequence() -> Iterator[tuple[int, PendingSteps]]:
            for decoded in chunks:
                if self._shortcut:  # The iterator of the records may itself have called `decide`.
                    self._shortcut.catch_up()
                dead_letters.extend(decoded.dead_letters)
                for warning in decoded.warnings:
                    _log.warning("%s", warning)
                for block in chain.from_iterable(map(engine.sequencer.offers.parts, decoded.blocks)):
                    self._sequenced += 1
                    yield self._sequenced, engine.sequence(block)

        def decide(sequenced: tuple[int, PendingSteps]) -> DecidedBlock:
            number, pending = sequenced
            if number != self._decided + 1:
                raise AllocatorError(_CUT_SHORT)
            outcome = engine.decide(pending, measure=False)
            self._raise_if_failed()
            self._decided = number
            return outcome

        for outcome in mapped_ahead(decide, sequence(), _CHUNKS_AHEAD, 1) if overlap else map(decide, sequence()):
            assignments += outcome.assignments
            dead_letters += outcome.dead_letters
        return Assignments(assignments, in_order(dead_letters))
