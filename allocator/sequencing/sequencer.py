"""Turn one pool's records into steps for the decider, samples for the estimators, and dead letters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool, require_horizon
from allocator.contracts.values import ContractError
from allocator.contracts.windows import window_name
from allocator.errors import shown, suggestion
from allocator.kernels.compilation import Hashes, Indices, Longs
from allocator.requests.blocks import Block, Requests
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.names import NameIndex
from allocator.requests.options import Options
from allocator.requests.record import Amend
from allocator.requests.times import NO_TIME
from allocator.sequencing.clock import Clock
from allocator.sequencing.deduplication import WINDOW, Deduplicator
from allocator.sequencing.history import History, read_history
from allocator.sequencing.horizon import CountedHorizon, Horizon
from allocator.sequencing.resource_lookup import ResourceLookup
from allocator.sequencing.stages import Sample, StageSampler, StageSchedule, no_stages
from allocator.sequencing.steps import NewWindow, Notice, SequencedBlock, Step
from allocator.sequencing.timed_horizon import TimedHorizon
from allocator.sequencing.timed_stages import HourlySampler
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

MAX_NAMES_WARNED_OF = 20
_TIME_MISSING = BadRecord(
    "bad_field",
    "time: missing; this pool has dates, periods or limits in time, so add one such as 2026-03-08T14:05:00Z",
)


class SequencerOutput(NamedTuple):
    """The steps, completed samples and dead letters that one block gave."""

    steps: list[Step]
    samples: list[Sample]
    dead_letters: list[DeadLetter]


class Lookahead(NamedTuple):
    """What the sequencer guarantees for the next `requests` new requests: they cause no step but their own block."""

    requests: int
    until: float | None  # Their times must be before this. It is None if the pool ignores times.
    latest: int
    seq: int
    period: str | None
    peek: Callable[[int, int], tuple[float, float]]  # This maps (requests ahead, time) to `left` and `clock`.
    resources: NameIndex
    ids: tuple[Hashes, Indices]


class Sequencer:
    """Deduplicate and number one pool's records, and insert the steps that fall due between them.

    The sequencer never sees a decision, so the estimates from its samples cannot form a cycle in the pipeline.
    """

    def __init__(self, pool: Pool, schedule: StageSchedule = no_stages, *, planning: bool = False) -> None:
        """With `planning`, every hour is sampled, in place of the stages of the `schedule`."""
        require_horizon(pool)
        self.pool = pool
        self.seq = 0
        self._position = 0  # This counts as `seq` does, but leaves out the requests outside the pool's dates.
        self._clock = Clock(pool)
        self._contracts = Contracts(pool)
        self._clock.follow(self._contracts.calendars)
        self._lookup = ResourceLookup(self._contracts.names)
        self._ids = Deduplicator()
        self._horizon: Horizon = TimedHorizon(pool) if pool.timed else CountedHorizon(pool.requests or 1)
        self._stages = HourlySampler(pool) if planning else StageSampler(pool, schedule)
        self._history = b""  # What is needed of the pool's `history` waits here for the first request.
        self._warned_of: list[str] = []

    @property
    def samples_given(self) -> int:
        """Return how many stages have ended and given their sample."""
        return self._stages.index

    @property
    def estimates_due(self) -> list[int]:
        """Return the stages whose estimates have yet to take effect."""
        return self._stages.due

    def start(self) -> None:
        """Read the history of a new pool. One that is restored has it in its state."""
        if self.pool.history and isinstance(self._stages, HourlySampler):
            self._history = pack(read_history(self.pool))

    def push(self, block: Block) -> SequencerOutput:
        """Sequence a block of this pool's requests and control events, in their order."""
        out, start = SequencerOutput([], [], []), 0
        for row in [*sorted(block.controls), len(block.requests)]:
            if start < row:
                self._push_requests(block, start, row, out)
            if row in block.controls:
                try:
                    out.steps.extend(self._accept_control(block, row))
                except BadRecord as fault:
                    out.dead_letters.append(block.dead_letter(row, fault))
            start = row + 1
        return out

    def lookahead(self, most: int) -> Lookahead:
        """Look ahead over at most `most` requests that can be decided before the sequencer is told of them."""
        clock, position = self._clock, self._position
        requests, until = self._horizon.lookahead(position)
        requests = min(requests, self._stages.requests_until_step(position) - 1, most)
        return Lookahead(
            requests,
            min(until, clock.next_edge, clock.trusted_until) if self._reads_time else None,
            clock.latest,
            self.seq,
            window_name(self._contracts.calendar, clock.latest) if requests > 0 else None,
            partial(self._horizon.peek, position),
            self._lookup.index,
            self._ids.tables,
        )

    def state(self) -> Parts:
        return (
            {"position": pack((self.seq, self._position, self._warned_of)), "clock": self._clock.state()}
            | {"amendments": self._contracts.amendments.encode(), "history": self._history}
            | nested("ids", self._ids.state())
            | nested("horizon", self._horizon.state())
            | nested("stages", self._stages.state())
        )

    def load(self, parts: Parts) -> None:
        """Restore a new sequencer from what `state` returned."""
        self.seq, self._position, self._warned_of = unpack(parts["position"], tuple[Count, Count, list[str]])
        self._clock.load(parts["clock"])
        self._contracts.amend(parts["amendments"].decode())
        self._clock.follow(self._contracts.calendars)
        self._ids.load(within("ids", parts))
        self._horizon.load(within("horizon", parts))
        self._stages.load(within("stages", parts), self._position)
        self._stages.check(self._position, len(self._contracts.names))
        self._horizon.check(self._clock.latest)
        self._history = parts.get("history", b"")
        if self._history:
            require(self._position == 0 and isinstance(self._stages, HourlySampler), "history")
            unpack(self._history, History).check(len(self._contracts.names))
        if isinstance(self._stages, HourlySampler) and "history" not in parts:
            self._horizon.amended()  # Format 1 has no plan, and the next forecast makes one.

    @property
    def _reads_time(self) -> bool:
        return self.pool.timed or len(self._contracts.calendars) > 1

    def _push_requests(self, block: Block, start: int, stop: int, out: SequencerOutput) -> None:
        """Sequence a range of requests, making dead letters of those whose time is missing or implausible.

        Their ids are not remembered, so they can be corrected and sent again.
        """
        rows = np.arange(start, stop)
        if not self._reads_time:
            self._push_rows(block, rows, out)
            return
        time = block.requests.time
        untimed = time[rows] == NO_TIME
        out.dead_letters.extend(block.dead_letter(row, _TIME_MISSING) for row in rows[untimed].tolist())
        rows = rows[~untimed]
        while len(rows):
            beyond = time[rows] > self._clock.trusted_until
            count = max(int(beyond.argmax()), 1) if beyond.any() else len(rows)
            try:
                if beyond[0]:
                    self._check_record(block, int(rows[0]))
                self._push_rows(block, rows[:count], out)
            except BadRecord as fault:
                out.dead_letters.append(block.dead_letter(int(rows[0]), fault))
            rows = rows[count:]

    def _check_record(self, block: Block, row: int) -> None:
        """Raise BadRecord if one record is a duplicate or its time jumps too far ahead."""
        if self._ids.holds(block.requests.ids.take(slice(row, row + 1))):
            raise _duplicate(block, row)
        if self._reads_time and block.requests.time[row] != NO_TIME:
            self._clock.check(int(block.requests.time[row]))

    def _push_rows(self, block: Block, rows: Longs, out: SequencerOutput) -> None:
        """Drop the duplicates among these rows, look up their resources, and emit the rest as steps."""
        first, last = int(rows[0]), int(rows[-1]) + 1
        requests = block.requests.between(first, last) if last - first == len(rows) else block.requests.take(rows)
        fresh = self._ids.admit(requests.ids)
        if not fresh.all():
            out.dead_letters.extend(block.dead_letter(row, _duplicate(block, row)) for row in rows[~fresh].tolist())
            requests = requests.take(np.flatnonzero(fresh))
        requests, passed_over, undeclared = self._lookup.resolve(requests)
        out.steps.extend(self._warn_of(undeclared))
        times = self._clock.monotonic(requests.time) if self._reads_time else requests.time
        done = 0
        while done < len(requests):
            done += self._push_until_step(requests, done, times[done:], 0 if done else passed_over, out)

    def _push_until_step(
        self, requests: Requests, start: int, times: Longs, passed_over: int, out: SequencerOutput
    ) -> int:
        """Emit the requests up to the next position at which another step is due, and return their number."""
        horizon, now = self._horizon, int(times[0])
        out.steps.extend(self._stages.adoptions(self._position))
        if self._reads_time:
            out.steps.extend(self._move_clock(now))
            times = times[: np.searchsorted(times, self._clock.next_edge)]
        if horizon.is_open:
            self._end_hourly_stage(now, out)
            out.steps.extend(self._stages.adoptions(self._position))
            out.steps.extend(horizon.before(self._position, now, self._contracts.terms))
            times = times[: self._stages.requests_until_step(self._position)]
        left, clock = horizon.advance(self._position, times)
        if self._reads_time:
            self._clock.move_to(int(times[len(left) - 1]))
        emitted = _self_contained(requests.between(start, start + len(left)))
        period = window_name(self._contracts.calendar, now)
        out.steps.append(SequencedBlock(self.seq, emitted, left, clock, passed_over, period, not horizon.is_open))
        self.seq += len(emitted)
        if horizon.is_open:
            self._collect(emitted.options, now, out)
        return len(emitted)

    def _collect(self, options: Options, time: int, out: SequencerOutput) -> None:
        """Pass these requests to the sampler, and end the stage that they complete."""
        position, self._position = self._position, self._position + options.requests
        if isinstance(self._stages, HourlySampler):
            self._stages.collect(position, options, time)
            self._end_hourly_stage(time, out)
            return
        self._stages.collect(position, options)
        if closed := self._stages.close(self._position):
            out.steps.append(closed[0])
            out.samples.append(self._sample(closed[0].stage, closed[1]))

    def _end_hourly_stage(self, time: int, out: SequencerOutput) -> None:
        """End the planner's stage if it is over by this time. The history is its first stage."""
        if not (isinstance(self._stages, HourlySampler) and isinstance(self._horizon, TimedHorizon)):
            return
        closed = self._stages.close(self._position, time)
        if self._history:
            history, self._history = unpack(self._history, History), b""
            closed = self._stages.begin_with(history.sample, self._horizon.begin_with(history.counts, time))
            out.steps.extend(map(Notice, history.warnings))
        if closed:
            out.steps.append(closed[0])
            out.samples.append(closed[1])

    def _move_clock(self, time: int) -> list[Step]:
        if new_window := self._clock.move_to(time):
            self._horizon.amended()
        return self._horizon.move_to(self._clock.latest) + new_window

    def _sample(self, stage: int, options: Options) -> Sample:
        """Build a stage's sample, without the options on closed resources and with the contracts scaled to its size."""
        terms, size = self._contracts.terms, options.requests
        rates = self._horizon.contract_rates(terms)
        if not rates.open.all():
            options = options.keeping(options.without_any(~rates.open[options.resource]))
        floor, cap = np.where(rates.open, rates.floor, 0) * size, rates.cap * size
        penalty = terms["penalty"].copy()
        return Sample(self.pool.name, stage, float(rates.requests), options, floor, cap, penalty, self.pool.must_assign)

    def _accept_control(self, block: Block, row: int) -> list[Step]:
        """Return the steps of a control event. A bad event raises BadRecord, and its id can be used again."""
        control, own_id = block.controls[row], block.requests.ids.take(slice(row, row + 1))
        time = int(block.requests.time[row]) if self._reads_time else NO_TIME
        self._check_record(block, row)
        if isinstance(control, Amend):
            try:
                self._contracts.amend(control.changes)
            except ContractError as error:
                raise BadRecord("bad_field", str(error)) from None
            self._horizon.amended()
        elif unknown := [name for name in control.uses if name not in self._contracts.column]:
            raise BadRecord("bad_field", f"adjust.uses: {self._not_declared(unknown[0])}")
        self._ids.admit(own_id)
        steps = [] if time == NO_TIME else self._move_clock(time)
        if isinstance(control, Amend):
            self._clock.follow(self._contracts.calendars)
            if len(self._contracts.limits) and self._clock.latest != NO_TIME:  # A new limit must find its window.
                steps.append(NewWindow(self._clock.latest, self._clock.latest))
        return [*steps, control]

    def _warn_of(self, undeclared: list[str]) -> list[Notice]:
        new = [name for name in undeclared if name not in self._warned_of][: MAX_NAMES_WARNED_OF - len(self._warned_of)]
        self._warned_of += new
        return [Notice(f"Options are passed over because {self._not_declared(name)}") for name in new]

    def _not_declared(self, name: str) -> str:
        hint = suggestion(name, self._contracts.names) or " Declare it in the contracts."
        return f"there is no resource {shown(name)}.{hint}"


def _self_contained(requests: Requests) -> Requests:
    """Drop the ids and names of the rest of the original block, which would otherwise be serialised with each slice."""
    channel, names = requests.channel, requests.names
    if len(names) > len(channel):
        channel, names = names.only(channel)
    return Requests(requests.ids.compact(), requests.time, requests.options, channel, names)


def _duplicate(block: Block, row: int) -> BadRecord:
    remedy = "give each record its own" + (", and keep a request's rows together" if block.raw is None else "")
    repeated = shown(block.requests.ids[row].decode())
    return BadRecord("duplicate", f"id: {repeated} is among the pool's last {WINDOW:,} ids; {remedy}")
