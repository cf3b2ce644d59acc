"""Keep a second ledger, which follows the pool's steps and books the options that requests really took."""

from __future__ import annotations

from collections import Counter

import msgspec
import numpy as np

from allocator.decision.actual.blank_ledger import blank_copy, only_empty_windows_ended
from allocator.decision.actual.booking import book_all
from allocator.decision.cancelling import cancel
from allocator.decision.cap_guard import TAKEN
from allocator.decision.further.cancellations import Given
from allocator.decision.judging import horizon_result, view_of
from allocator.decision.ledger import Ledger
from allocator.decision.rewinding import SinceMark, carry_over
from allocator.decision.strays import Booking, bookings_of, counts_of, increments_of
from allocator.kernels.compilation import Flags, Floats, Indices
from allocator.kernels.structured_arrays import zeros_of
from allocator.requests.options import offsets
from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.steps import (
    NO_ACTUAL,
    NOT_OFFERED,
    Cancellation,
    Close,
    NewWindow,
    Open,
    Review,
    SequencedBlock,
    Step,
)
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within
from allocator.state.paged_log import PagedLog

# Any pool may yet get an `actual`, so it keeps so many uses of its adjustments, such as opening balances, until then.
MOST_EARLY_USES = 1000
MOST_NOT_OFFERED = 20  # The first so many different `actual`s that were not offered are counted by name.


class _EarlyUse(msgspec.Struct, array_like=True):
    """An adjustment of one resource's use. The first four fields say in which windows it counts, as `Given`'s do."""

    seq: Count
    clock: float
    time: float
    period: Count
    column: Count
    amount: float


class _Early(msgspec.Struct):
    """The adjustments that came before the first `actual`."""

    revenue: float = 0.0
    uses: list[_EarlyUse] = []


class NotOffered(msgspec.Struct):
    """The requests that named one `actual` outside their options."""

    requests: Count
    first_id: str


class Tally(msgspec.Struct):
    """What the second ledger does not count. A request is left out of the gain if it would not be like for like."""

    first_seq: Count  # This request was the first to name an `actual`.
    windows_before: Count = 0  # This many periods and limits' windows had ended by then, and are not judged.
    not_offered: Count = 0
    dropped: Count = 0  # The pool had to assign these requests and did not, which would look like a saving.
    over_frequency_caps: Count = 0
    own_left_out: float = 0.0  # The pool earned this on the requests that are left out,
    own_left_out_before: float = 0.0  # and this on those of the periods before `first_seq`.
    actual_left_out: float = 0.0
    not_offered_by_name: dict[str, NotOffered] = {}


class _Request:
    left_out: bool


class ActualRouting:
    """The actual routing of one pool. It has no ledger, and does next to nothing, until a request names an `actual`."""

    def __init__(self) -> None:
        self.ledger: Ledger | None = None
        self.early, self.tally = _Early(), Tally(0)
        self._requests = PagedLog(_Request)  # These run from `first_seq`, in a pool that takes cancellations.

    def begin_if_named(self, block: SequencedBlock, own: Ledger) -> None:
        """Open the ledger if this block is the first to name an `actual`. The pool must not have decided it yet."""
        if self.ledger or not len(block.actual) or not (named := block.actual != NO_ACTUAL).any():
            return
        self._open_ledger(own)
        ended = own.past.closed + int(own.limits.history["windows"].sum())
        self.tally = tally = Tally(block.seq + int(named.argmax()), 0 if only_empty_windows_ended(own) else ended)
        if own.pool.must_assign:
            tally.own_left_out = float(own.totals[0].revenue)
            strays = counts_of([each for each in own.lifetime.strays if not each.reported])
            tally.own_left_out_before = own.past.counts.revenue + strays.revenue - self.early.revenue

    def book(self, block: SequencedBlock, own_taken: Indices, *, marked: bool = False) -> list[Booking]:
        """Book a block, of which the pool took these options. While it is `marked`, return what was booked."""
        if not (ledger := self.ledger):
            return []
        if len(block.actual) and ledger.pool.timed and not block.closed:
            block = _within_dates(block, ledger)
        count, options = len(block.requests), block.requests.options
        taken = block.actual if len(block.actual) and not block.closed else np.full(count, NO_ACTUAL, np.int32)
        gaps = np.zeros(count, np.bool_)
        if not block.closed:
            gaps = taken < 0 if ledger.pool.must_assign else taken == NOT_OFFERED
            self._note_not_offered(block)
            further = ledger.further.view(block.values, len(options.amount)) if ledger.further else None
            self.tally.over_frequency_caps += book_all(
                view_of(ledger), options, block.left, block.clock, taken, gaps, further
            )
        reasons = np.full(count, TAKEN, np.uint8)
        increments = ledger.count(block, reasons, taken)
        ledger.totals[0].seen -= int(gaps.sum())  # A share is of the requests whose channel is known.
        self._remember(self._leave_out(block, own_taken, taken), block.seq, ledger.pool.cancellable)
        bookings = bookings_of(block, taken, reasons, increments, ledger.limits.position.time) if marked else ()
        return [booking for booking in bookings if taken[booking.seq - block.seq] >= 0]

    def follow(self, step: Step, own: Ledger) -> None:
        """Carry out a step that moves the clock or changes the contracts or the books."""
        if not (ledger := self.ledger):
            if isinstance(step, Adjust):
                self._keep_early(step, own)
            return
        match step:
            case Open():
                if ledger.lifetime.period:
                    ledger.limits.move_to(step.opens)
                    ledger.past.add(horizon_result(ledger, ended=True))
                    ledger.past.move_out()  # Only the totals are reported.
                ledger.open_horizon(step)
            case Close():
                ledger.close_horizon()
            case Review() if ledger.further:
                ledger.further.counts.merge()
            case NewWindow():
                ledger.move_to(step)
            case Amend():
                ledger.amend(step)
            case Adjust():
                ledger.adjust(step)
            case Extend():
                ledger.extend(step)

    def cancel(self, step: Cancellation, own_revenue: float) -> None:
        """Cancel a request, of which the pool has taken back this revenue."""
        if ledger := self.ledger:
            revenue, place = cancel(ledger, step.seq), step.seq - self.tally.first_seq
            if self._requests.between(place, place + 1)[0].left_out if place >= 0 else ledger.pool.must_assign:
                self.tally.own_left_out -= own_revenue
                self.tally.actual_left_out -= revenue

    def carry_over(self, present: ActualRouting, own: Ledger, since: SinceMark) -> None:
        """Give the routing of a mark what has been booked since, as strays. `own` is the pool's ledger at the mark."""
        if present.ledger:
            ledger = self.ledger or self._open_ledger(own)
            cancellations = [event for event in since.events if isinstance(event, Cancellation)]
            carry_over(present.ledger, ledger, SinceMark([*since.actual, *cancellations]))
            self.tally, self._requests = present.tally, present._requests

    def state(self) -> Parts:
        parts = {"early": pack(self.early)} if self.early.revenue or self.early.uses else {}
        if self.ledger:
            parts |= {"tally": pack(self.tally)} | nested("ledger", self.ledger.state())
            parts |= nested("requests", self._requests.state())
        return parts

    def load(self, parts: Parts, own: Ledger) -> None:
        """Restore what `state` returned, once the pool's own ledger is restored."""
        if "early" in parts:
            self.early = unpack(parts["early"], _Early)
            require(all(use.column < len(own.accounts) for use in self.early.uses), "adjustments")
        if "tally" in parts:
            self.tally, self.ledger = unpack(parts["tally"], Tally), Ledger(own.pool)
            self.ledger.load(within("ledger", parts))
            self._requests.load(within("requests", parts))
            require(self.ledger.contracts.amendments == own.contracts.amendments, "actual routing")
            require(self.ledger.lifetime.requests == own.lifetime.requests, "actual routing")
            since = own.lifetime.requests - self.tally.first_seq
            require(len(self._requests) == since * bool(own.pool.cancellable), "actual routing")

    def _open_ledger(self, own: Ledger) -> Ledger:
        self.ledger = ledger = blank_copy(own)
        for use in self.early.uses:
            given = Given(use.seq, use.clock, use.time, use.period, 0.0, {}, increments_of(()))
            ledger.correct(0.0, {use.column: use.amount}, given)
        self.early.uses = []
        return ledger

    def _keep_early(self, adjustment: Adjust, own: Ledger) -> None:
        when = own.lifetime.requests, float(own.totals[0].clock), own.limits.position.time, own.past.closed
        self.early.revenue += adjustment.revenue
        self.early.uses += [_EarlyUse(*when, own.contracts.column[name], use) for name, use in adjustment.uses.items()]
        del self.early.uses[MOST_EARLY_USES:]

    def _note_not_offered(self, block: SequencedBlock) -> None:
        if block.not_offered is None:
            return
        names, known = block.not_offered.strings(), self.tally.not_offered_by_name
        for name, count in Counter(names).items():
            if name in known:
                known[name].requests += count
            elif len(known) < MOST_NOT_OFFERED:
                first = np.flatnonzero(block.actual == NOT_OFFERED)[names.index(name)]
                known[name] = NotOffered(count, block.requests.ids[first].decode())

    def _leave_out(self, block: SequencedBlock, own_taken: Indices, taken: Indices) -> Flags:
        """Flag the requests that are left out of the gain, and add up what each routing earned on them."""
        assert self.ledger
        tally, left_out = self.tally, taken == NOT_OFFERED
        tally.not_offered += int(left_out.sum())
        revenue = block.requests.options.revenue
        if self.ledger.pool.must_assign and not block.closed:
            unassigned = np.flatnonzero((own_taken < 0) & (taken >= 0))
            dropped = unassigned[revenue[taken[unassigned]] < 0]
            left_out = taken < 0
            left_out[dropped] = True
            tally.dropped += len(dropped)
            tally.actual_left_out = _added(tally.actual_left_out, revenue[taken[dropped]])
        tally.own_left_out = _added(tally.own_left_out, revenue[own_taken[left_out & (own_taken >= 0)]])
        return left_out

    def _remember(self, left_out: Flags, seq: int, cancellable: int | None) -> None:
        if cancellable:
            since_first = left_out[max(self.tally.first_seq - seq, 0) :]
            requests = zeros_of(_Request, len(since_first))
            requests["left_out"] = since_first
            self._requests.append(requests)
            self._requests.drop_before(len(self._requests) - cancellable)


def _within_dates(block: SequencedBlock, ledger: Ledger) -> SequencedBlock:
    """Drop the uses that lie outside their resource's dates, since those count toward none of its limits."""
    options, accounts = block.requests.options, ledger.accounts
    clock = block.clock[options.request_of_use()]
    kept = (accounts["opens"][options.resource] <= clock) & (clock < accounts["closes"][options.resource])
    first_use = offsets(kept)[options.first_use]
    options = options._replace(first_use=first_use, resource=options.resource[kept], amount=options.amount[kept])
    return msgspec.structs.replace(block, requests=msgspec.structs.replace(block.requests, options=options))


def _added(total: float, amounts: Floats) -> float:
    """Add the amounts one by one, so that the sum does not depend on where blocks end."""
    return float(np.cumsum(np.append(total, amounts))[-1])
