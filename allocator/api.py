"""The allocator as a Python object."""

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
from allocator.engine import Engine, Outcome, Plan
from allocator.errors import AllocatorError
from allocator.kernels.threads import mapped_ahead
from allocator.requests.dead_letters import BadRecord, DeadLetter, in_order
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.objects import as_json, comes_in_slices, decode_any
from allocator.requests.record import Request

_log = logging.getLogger("allocator")
_PLANS_AHEAD = 3
_CUT_SHORT = (
    "An earlier call was cut short while it was deciding, so this allocator's counts are incomplete. "
    "Restore it from a snapshot, or make a new one."
)

AnyRecord = Mapping[str, Any] | Request | str | bytes


class Assignments(Sequence[Assignment]):
    """What `decide_many` returns: the assignments in order, and in `dead_letters` the records that it refused.

    They stay in columns until they are looked at.
    """

    def __init__(self, blocks: list[AssignmentBlock], dead_letters: list[DeadLetter]) -> None:
        self._blocks, self.dead_letters = blocks, dead_letters
        self._opened: tuple[int, list[Assignment]] = (-1, [])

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
        if self._opened[0] != block:
            self._opened = block, list(self._blocks[block])
        return self._opened[1][place - self._starts[block]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self):,} assignments, {len(self.dead_letters):,} dead letters>"


class Allocator:
    """Decides one pool's requests, at once and for good. It is not safe to share between threads."""

    def __init__(self, pool: Pool, *, explain: bool = False, prices: Mapping[str, float] | None = None) -> None:
        """`explain` adds each option's score to the assignments. `prices` are an earlier run's, to begin with."""
        require_pool(pool)
        self._adopt(Engine.start(pool, explain=explain, prices=prices), explain)

    @classmethod
    def restore(cls, snapshot: bytes, *, explain: bool = False) -> Allocator:
        """An allocator that goes on exactly as the one that gave the snapshot would."""
        allocator = cls.__new__(cls)
        allocator._adopt(Engine.restore(snapshot, explain=explain), explain)
        return allocator

    def _adopt(self, engine: Engine, explain: bool) -> None:
        self._own_engine, self._explain = engine, explain
        self._decoder = Decoder({self.pool.name: self.pool.zone}, engine.decider.contracts.column)
        self._shortcut: SingleRequestPath | None = None
        self._planned = self._followed = 0  # chunks; between calls they differ only if one was cut short

    @property
    def pool(self) -> Pool:
        return self._own_engine.decider.pool

    @property
    def _engine(self) -> Engine:
        if self._planned != self._followed:
            raise AllocatorError(_CUT_SHORT)
        if self._shortcut:
            self._shortcut.catch_up()
        return self._own_engine

    def decide(self, request: AnyRecord) -> Assignment | None:
        """The request's assignment, or None for a control event. A bad record raises BadRecord and changes nothing."""
        record = as_json(request)
        if not self._explain and self._planned == self._followed:
            self._shortcut = self._shortcut or SingleRequestPath(*self._own_engine, self._decoder)
            if assignment := self._shortcut.decide(record):
                return assignment
        answers = self._push(decode_any([record], self._decoder))
        for letter in answers.dead_letters:
            raise BadRecord(letter.reason, letter.detail)
        return next(iter(answers), None)

    def decide_many(self, requests: Iterable[AnyRecord] | pyarrow.Table) -> Assignments:
        """The same as `decide` on each in turn, but much faster, and with bad records set aside."""
        answers = self._push(decode_any(requests, self._decoder), overlap=comes_in_slices(requests))
        if letters := answers.dead_letters:
            _log.warning(
                "%d refused, see .dead_letters; the first: %s: %s", len(letters), letters[0].source, letters[0].detail
            )
        return answers

    def status(self) -> Status:
        """Where the pool stands, in the shape of its entry in `summary.json`."""
        return pool_status(self._engine.decider)

    def snapshot(self) -> bytes:
        """The contracts and the whole state, versioned and checksummed."""
        return self._engine.snapshot()

    def _push(self, chunks: Iterable[Decoded], *, overlap: bool = False) -> Assignments:
        """With `overlap`, chunks are decided on a second thread while this one plans the next."""
        engine = self._engine

        def plan(decoded: Decoded) -> tuple[int, Decoded, list[Plan]]:
            if self._shortcut:  # the records' iterator may have called `decide`
                self._shortcut.catch_up()
            self._planned += 1
            return self._planned, decoded, list(map(engine.plan, decoded.blocks))

        def follow(planned: tuple[int, Decoded, list[Plan]]) -> tuple[Decoded, list[Outcome]]:
            number, decoded, plans = planned
            if number != self._followed + 1:
                raise AllocatorError(_CUT_SHORT)
            outcomes = [engine.follow(each, read=False) for each in plans]
            self._followed = number
            return decoded, outcomes

        planned = map(plan, chunks)
        assignments: list[AssignmentBlock] = []
        dead_letters: list[DeadLetter] = []
        for decoded, outcomes in mapped_ahead(follow, planned, _PLANS_AHEAD, 1) if overlap else map(follow, planned):
            assignments += chain.from_iterable(outcome.assignments for outcome in outcomes)
            dead_letters += in_order(chain(decoded.dead_letters, *(outcome.dead_letters for outcome in outcomes)))
            for warning in decoded.warnings:
                _log.warning("%s", warning)
        return Assignments(assignments, dead_letters)
