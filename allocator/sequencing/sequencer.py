"""Turn one pool's records into steps for the decider, samples for the estimators, and dead letters."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.amendments import Changes, Contracts
from allocator.contracts.pool import Pool, require_horizon
from allocator.contracts.values import ContractError
from allocator.contracts.windows import window_name
from allocator.errors import shown, suggestion
from allocator.kernels.compilation import Hashes, Indices, Longs
from allocator.matching.matcher import Matches
from allocator.requests.blocks import Block, Requests
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.names import NameIndex
from allocator.requests.record import Adjust, Amend, Cancel, Control, Extend
from allocator.requests.times import NO_TIME
from allocator.sequencing.actual_options import actual_options
from allocator.sequencing.attribute_values import value_hashes
from allocator.sequencing.cancellable import CancellableRequests
from allocator.sequencing.clock import Clock
from allocator.sequencing.declared_bounds import first_excess
from allocator.sequencing.deduplication import WINDOW, Deduplicator
from allocator.sequencing.horizon import CountedHorizon, Horizon
from allocator.sequencing.likely_mistakes import missing_attributes, share_of_a_count, shares_without_a_sign
from allocator.sequencing.offers import Offers
from allocator.sequencing.resource_lookup import ResourceLookup
from allocator.sequencing.sampling import Sampling
from allocator.sequencing.stages import Sample, StageSchedule, no_stages
from allocator.sequencing.steps import Adopt, Cancellation, NewWindow, Notice, Rewind, SequencedBlock, Step
from allocator.sequencing.time_jumps import JUMP, LEAP, MARK_REQUESTS, TimeJumps
from allocator.sequencing.timed_horizon import TimedHorizon
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

MAX_NAMES_WARNED_OF = 20
FIRST_REQUESTS = 100  # Only these are searched for a sign that a floor was meant as a share.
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
        self.offers = Offers(self._contracts)
        self._ids, self._cancellable = Deduplicator(), CancellableRequests(pool.cancellable)
        self._horizon: Horizon = TimedHorizon(pool) if pool.timed else CountedHorizon(pool.requests or 1)
        self._sampling = Sampling(self._contracts, self._horizon, schedule, planning=planning)
        self._jumps = TimeJumps(pool)
        self._warned_of: list[str] = []
        self._within_bounds, self._warned_of_a_share = True, False
        self.attributes: Collection[str] = self._contracts.attributes  # This follows the amendments.

    @property
    def resources(self) -> Collection[str]:
        """Return the names of the pool's resources, as a collection that follows its amendments."""
        return self._contracts.column

    @property
    def samples_given(self) -> int:
        """Return how many stages have ended and given their sample."""
        return self._sampling.given

    @property
    def estimates_due(self) -> list[int]:
        """Return the numbers of the samples whose estimates have yet to take effect."""
        return self._sampling.due

    @property
    def marks(self) -> list[int]:
        return list(self._jumps.marks)

    def start(self) -> None:
        """Read the history of a new pool. One that is restored has it in its state."""
        self._sampling.start()

    def push(self, block: Block) -> SequencerOutput:
        """Sequence a block of this pool's requests and control events, in their order."""
        out, start = SequencerOutput([], [], []), 0
        for row in [*sorted(block.controls), len(block.requests)]:
            if start < row:
                self._push_requests(block, start, row, out)
            if row in block.controls:
                try:
                    self._accept_control(block, row, out)
                except BadRecord as fault:
                    out.dead_letters.append(block.dead_letter(row, fault))
                # An amendment may have removed the last limit, and with it any reason to go back.
                out.steps.extend(self._jumps.forget_old(self.seq) if self._reads_time else self._jumps.forget_all())
            start = row + 1
        out.samples.extend(self._sampling.take_samples())
        return out

    def lookahead(self, most: int) -> Lookahead:
        """Look ahead over at most `most` requests that can be decided before the sequencer is told of them."""
        clock, position = self._clock, self._position
        requests, until = self._horizon.lookahead(position)
        requests = min(requests, self._sampling.requests_until_step(position) - 1, most)
        if self._jumps.marks or self._sampling.failure or (self._reads_time and clock.latest == NO_TIME):
            requests = 0
        return Lookahead(
            requests,
            min(until, clock.next_edge, clock.latest + JUMP) if self._reads_time else None,
            clock.latest,
            self.seq,
            window_name(self._contracts.calendar, clock.latest) if requests > 0 else None,
            partial(self._horizon.peek, position),
            self._lookup.index,
            self._ids.tables,
        )

    def state(self) -> Parts:
        return (
            self._markable_state()
            | {"amendments": self._contracts.amendments}
            | nested("ids", self._ids.state())
            | nested("jumps", self._jumps.state())
            | nested("cancellable", self._cancellable.state())
            | ({"end": self._contracts.extended_to.encode()} if self._contracts.extended_to else {})
            | ({"channels": self._contracts.channel_changes} if self._contracts.channel_changes else {})
        )

    def load(self, parts: Parts) -> None:
        """Restore a new sequencer from what `state` returned."""
        if "end" in parts:
            self._extend(parts["end"].decode())
        self._contracts.amend(parts["amendments"].decode())
        self._contracts.change_channels(parts.get("channels", b""))
        self._ids.load(within("ids", parts))
        self._jumps.load(within("jumps", parts))
        for saved in self._jumps.marks.values():  # A damaged mark must be refused now, and not when it is needed.
            self._load_markable(saved.parts)
        self._load_markable(parts)
        self._cancellable.load(within("cancellable", parts), self.seq)
        require(all(0 <= self.seq - saved.notes.seq < MARK_REQUESTS for saved in self._jumps.marks.values()), "marks")
        if self._sampling.planning and "history" not in parts:
            self._horizon.amended()  # Format 1 has no plan, and the next forecast makes one.

    def _markable_state(self) -> Parts:
        """Return the state that a mark saves. The contracts and the ids stay as they are if the pool goes back."""
        return (
            {"position": pack((self.seq, self._position, self._warned_of)), "clock": self._clock.state()}
            | {"warnings": pack((self._within_bounds, self._sampling.failure))}
            | ({"warned_of_a_share": b""} if self._warned_of_a_share else {})
            | nested("horizon", self._horizon.state())
            | self._sampling.state()
        )

    def _load_markable(self, parts: Parts) -> None:
        self.seq, self._position, self._warned_of = unpack(parts["position"], tuple[Count, Count, list[str]])
        self._clock.load(parts["clock"])
        self._clock.follow(self._contracts.calendars)
        self._horizon.load(within("horizon", parts))
        self._sampling.load(parts, self._position)
        self._horizon.check(self._clock.latest)
        warnings = parts.get("warnings", pack((True, "")))
        self._within_bounds, self._sampling.failure = unpack(warnings, tuple[bool, str])
        self._warned_of_a_share = "warned_of_a_share" in parts

    @property
    def _reads_time(self) -> bool:
        return self.pool.timed or len(self._contracts.calendars) > 1

    def _push_requests(self, block: Block, start: int, stop: int, out: SequencerOutput) -> None:
        """Sequence a range of requests, making dead letters of those with a bad attribute or a bad time.

        Their ids are not remembered, so they can be corrected and sent again.
        """
        matches, faults = self.offers.match(block.requests.between(start, stop))
        out.dead_letters.extend(block.dead_letter(start + place, fault) for place, fault in faults.items())
        out.steps.extend(map(Notice, matches.warnings if matches else ()))
        rows = np.delete(np.arange(start, stop), list(faults))
        push_rows = partial(self._push_rows, block, matches, start, out)
        if self._reads_time:
            self._push_timed(block, rows, push_rows, out)
        elif len(rows):
            push_rows(rows)

    def _push_timed(self, block: Block, rows: Longs, push_rows: Callable[[Longs], None], out: SequencerOutput) -> None:
        """Push the runs of rows whose times are usual, and judge each other row by itself."""
        time = block.requests.time
        untimed = time[rows] == NO_TIME
        out.dead_letters.extend(block.dead_letter(row, _TIME_MISSING) for row in rows[untimed].tolist())
        rows = rows[~untimed]
        most = len(rows)
        while len(rows):
            count = self._jumps.count_usual(time[rows[:most]], self._clock.latest, self.seq)
            try:
                if not count:
                    self._judge_time(block, int(rows[0]), out)
                push_rows(rows[: count or 1])
            except BadRecord as fault:
                out.dead_letters.append(block.dead_letter(int(rows[0]), fault))
            out.steps.extend(self._jumps.forget_old(self.seq))
            rows, most = rows[count or 1 :], 8 * count + 1024  # Many unusual times must not each cost a pass over all.

    def _judge_time(self, block: Block, row: int, out: SequencerOutput) -> None:
        """Raise BadRecord if one record is a duplicate or its time is implausible. Prepare for a time that jumps."""
        record, jumps, clock = block.requests.between(row, row + 1), self._jumps, self._clock
        if self._ids.holds(record.ids):
            raise _duplicate(block, row)
        if not self._reads_time or (time := int(record.time[0])) == NO_TIME:
            return
        afresh = False
        if row not in block.controls:
            if (number := jumps.mark_for(time, clock.latest)) is not None:
                afresh = self._go_back(number, record, out)
            out.steps.extend(jumps.check_behind(record, clock.latest))
        try:
            jumps.check_ahead(time, clock.latest, clock.leaps)
        except BadRecord:
            clock.leaps += 1
            raise
        if time - clock.latest > JUMP and not afresh:
            out.steps.extend(jumps.mark(self._markable_state(), self.seq, clock.latest, record))

    def _go_back(self, number: int, record: Requests, out: SequencerOutput) -> bool:
        """Go back to a mark before this request, and return whether that has left the pool with no record at all."""
        jumps, time, latest = self._jumps, int(record.time[0]), self._clock.latest
        out.steps.extend(jumps.mark(self._markable_state(), self.seq, latest, record))  # It may itself be the stray.
        saved, warning = jumps.take(number, self.seq, latest)
        out.steps.extend(Adopt(stage, undone=True) for stage in self.estimates_due)
        seq, given = self.seq, self.samples_given
        self._load_markable(saved.parts)
        self.seq = seq
        self._sampling.number_from(given)
        if saved.notes.amended:
            self._horizon.amended()
        out.steps.extend((Rewind(number, self.estimates_due), Notice(warning)))
        if saved.notes.old_end is not None:
            out.steps.extend(self._after_extension(saved.notes.old_end))
        elif saved.notes.amended and saved.notes.latest is not None and self._contracts.has_further_terms:
            out.steps.append(NewWindow(self._clock.latest))  # A new frequency cap must find its window.
        if saved.notes.latest is None and 0 < time - latest <= LEAP:
            has_windows = self.pool.period or not self._contracts.limits["paced"].all()
            # The first time may have been true, so the windows from there on are still judged.
            out.steps.extend(self._move_clock(latest) if has_windows else ())
        return saved.notes.latest is None

    def _push_rows(self, block: Block, matches: Matches | None, start: int, out: SequencerOutput, rows: Longs) -> None:
        """Drop the duplicates among these rows, and emit the rest as steps. The `matches` begin at the row `start`."""
        first, last = int(rows[0]), int(rows[-1]) + 1
        requests = block.requests.between(first, last) if last - first == len(rows) else block.requests.take(rows)
        fresh = self._ids.admit(requests.ids)
        if not fresh.all():
            out.dead_letters.extend(block.dead_letter(row, _duplicate(block, row)) for row in rows[~fresh].tolist())
            requests = requests.take(np.flatnonzero(fresh))
        requests, passed_over, undeclared = self._lookup.resolve(requests)
        requests = self.offers.added(requests, matches, rows[fresh] - start) if matches else requests
        out.steps.extend(self._warn_of(undeclared))
        times = self._clock.monotonic(requests.time) if self._reads_time else requests.time
        done = 0
        while done < len(requests):
            done += self._push_until_step(requests, done, times[done:], 0 if done else passed_over, out)

    def _push_until_step(
        self, requests: Requests, start: int, times: Longs, passed_over: int, out: SequencerOutput
    ) -> int:
        """Emit the requests up to the next position at which another step is due, and return their number."""
        horizon, sampling, now = self._horizon, self._sampling, int(times[0])
        out.steps.extend(sampling.adoptions(self._position))
        if self._reads_time:
            out.steps.extend(self._move_clock(now))
            times = times[: np.searchsorted(times, self._clock.next_edge)]
        if horizon.is_open:
            out.steps.extend(sampling.end_hour(self._position, now))
            out.steps.extend(sampling.adoptions(self._position))
            out.steps.extend(horizon.before(self._position, now, self._contracts.terms))
            times = times[: sampling.requests_until_step(self._position)]
        left, clock = horizon.advance(self._position, times)
        if self._reads_time:
            self._clock.move_to(int(times[len(left) - 1]))
        emitted = requests.between(start, start + len(left))
        values = value_hashes(emitted.attributes, len(emitted), self._contracts.further.attributes)
        period = window_name(self._contracts.calendar, now)
        stored, actual, closed = _self_contained(emitted), actual_options(emitted), not horizon.is_open
        out.steps.append(SequencedBlock(self.seq, stored, left, clock, passed_over, period, closed, values, *actual))
        out.steps.extend(map(Notice, self._likely_mistakes(emitted, values)))
        self.seq += len(emitted)
        self._cancellable.add(emitted.ids)
        if horizon.is_open:
            out.steps.extend(sampling.collect(self._position, emitted, now))
            self._position += len(emitted)
        return len(emitted)

    def _likely_mistakes(self, requests: Requests, values: Longs) -> Iterator[str]:
        if (first := min(FIRST_REQUESTS - self.seq, len(requests))) > 0:
            yield from shares_without_a_sign(requests.options.between(0, first), self._contracts)
        if len(values):
            yield from missing_attributes(values, self._contracts.further.attributes)
        if not self._warned_of_a_share and (warning := share_of_a_count(requests.options, self._contracts)):
            self._warned_of_a_share = True
            yield warning
        if self._within_bounds and (warning := first_excess(requests, self._contracts)):
            self._within_bounds = False
            yield warning

    def _move_clock(self, time: int) -> list[Step]:
        if new_window := self._clock.move_to(time):
            self._horizon.amended()
        return self._horizon.move_to(self._clock.latest) + new_window

    def _accept_control(self, block: Block, row: int, out: SequencerOutput) -> None:
        """Emit the steps of a control event. A bad event raises BadRecord, and its id can be used again."""
        control, own_id = block.controls[row], block.requests.ids.take(slice(row, row + 1))
        time = int(block.requests.time[row]) if self._reads_time else NO_TIME
        if self._ids.holds(own_id):
            raise _duplicate(block, row)
        control, changes = self._checked(control)
        step = (
            Cancellation(self._cancellable.seq_of(control.request, self._ids))
            if isinstance(control, Cancel)
            else control
        )
        if time != NO_TIME and abs(time - self._clock.latest) <= JUMP:
            # Its own time bears the clock out. Going back would move its effect to a period that it was not meant for.
            out.steps.extend(self._jumps.forget_all())
        self._judge_time(block, row, out)
        self._ids.admit(own_id)
        if isinstance(step, Cancellation):
            self._cancellable.cancel(step.seq)
        if isinstance(control, Amend):
            self._amend(changes, control.channels)
        steps = [] if time == NO_TIME else self._move_clock(time)
        if isinstance(control, Amend):
            self._clock.follow(self._contracts.calendars)
            if len(self._contracts.limits) and self._clock.latest != NO_TIME:  # A new limit must find its window.
                steps.append(NewWindow(self._clock.latest, self._clock.latest))
        if isinstance(step, Extend):
            old_end = self._contracts.dates[1]
            self._extend(step.end)
            out.steps.extend((*steps, *self._after_extension(old_end, step)))
        else:
            out.steps.extend((*steps, step))

    def _extend(self, end: str) -> None:
        self._contracts.extend(end)
        self._jumps.extend(self._contracts.dates[1])
        cast(TimedHorizon, self._horizon).end = self._contracts.dates[1]

    def _after_extension(self, old_end: float, *events: Extend) -> list[Step]:
        """Return the steps that take the pool from its old end to the new one, around the decider's own event."""
        if (latest := self._clock.latest) == NO_TIME:
            return [*events]
        self._clock.follow(self._contracts.calendars)
        resumed = [NewWindow(latest, resumed=True)] * (latest >= old_end)
        return [*resumed, *events, *cast(TimedHorizon, self._horizon).go_on(old_end, latest), NewWindow(latest)]

    def _checked(self, control: Control) -> tuple[Control, Changes]:
        """Return a control event in its plain form and its changes to the resources. Raise BadRecord if it is bad."""
        for name in control.uses if isinstance(control, Adjust) else ():
            if name not in self._contracts.column:
                raise BadRecord("bad_field", f"adjust.uses: {self._not_declared(name)}")
        try:
            if isinstance(control, Extend):
                self._contracts.check_extension(control.end)
            if not isinstance(control, Amend):
                return control, {}
            changes = self._contracts.read(control.changes)
            channels = self._contracts.read_channels(control.channels, changes)
            return Amend(control.changes, channels), changes
        except ContractError as error:
            raise BadRecord("bad_field", str(error)) from None

    def _amend(self, changes: Changes, channels: str) -> None:
        declared = len(self._contracts.names)
        self._contracts.apply(changes)
        self._contracts.change_channels(channels)
        only_added = not channels and len(self._contracts.names) - declared == len(changes) > 0
        if isinstance(self._horizon, TimedHorizon) and only_added:
            self._horizon.resources_added(len(changes), declared)
        else:
            self._horizon.amended()
        for saved in self._jumps.marks.values():
            saved.notes.amended = True

    def _warn_of(self, undeclared: list[str]) -> list[Notice]:
        new = [name for name in undeclared if name not in self._warned_of][: MAX_NAMES_WARNED_OF - len(self._warned_of)]
        self._warned_of += new
        return [Notice(f"Options are passed over because {self._not_declared(name)}") for name in new]

    def _not_declared(self, name: str) -> str:
        hint = suggestion(name, self._contracts.names) or " Declare it in the contracts."
        return f"there is no resource {shown(name)}.{hint}"


def _self_contained(requests: Requests) -> Requests:
    """Drop the attributes, and the ids and names of the rest of the block, which would be stored with each slice."""
    channel, names = requests.channel, requests.names
    if len(names) > len(channel):
        channel, names = names.only(channel)
    return Requests(requests.ids.compact(), requests.time, requests.options, channel, names, row=requests.row)


def _duplicate(block: Block, row: int) -> BadRecord:
    remedy = "give each record its own" + (", and keep a request's rows together" if block.raw is None else "")
    repeated = shown(block.requests.ids[row].decode())
    return BadRecord("duplicate", f"id: {repeated} is among the pool's last {WINDOW:,} ids; {remedy}")
