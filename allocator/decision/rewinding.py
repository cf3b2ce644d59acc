"""Note what happens after each of a decider's marks, which must be carried over if the pool goes back to it."""

from __future__ import annotations

from collections.abc import Sequence

import msgspec

from allocator.decision.cancelling import cancel
from allocator.decision.ledger import Ledger
from allocator.decision.strays import Booking, check_bookings, increments_of
from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.steps import Cancellation
from allocator.state.marks import Marks
from allocator.state.packing import require


class SinceMark(msgspec.Struct):
    events: list[Booking | Amend | Adjust | Cancellation | Extend] = []
    adopted: dict[int, bytes] = {}  # These estimates have been used up, and may be needed again.
    doubt: str | None = None  # This is the Mark step's own.
    actual: list[Booking] = []  # The actual routing booked these.


class DeciderMarks(Marks[SinceMark]):
    def note(self, events: Sequence[Booking | Amend | Adjust | Cancellation | Extend]) -> None:
        for saved in self.values():
            saved.notes.events += events

    def note_actual(self, bookings: Sequence[Booking]) -> None:
        for saved in self.values():
            saved.notes.actual += bookings

    def note_adoption(self, sample: int, estimate: bytes) -> None:
        for saved in self.values():
            saved.notes.adopted[sample] = estimate


def carry_over(present: Ledger, earlier: Ledger, since: SinceMark) -> None:
    """Give the ledger of a mark the present counts, the requests since the mark as strays, and its cancellations."""
    now, then = present.lifetime, earlier.lifetime
    then.requests, then.passed_over, then.rejections = now.requests, now.passed_over, now.rejections
    strays = [msgspec.structs.replace(event) for event in since.events if isinstance(event, Booking)]
    then.strays += strays
    require(earlier.contracts.names == present.contracts.names, "resources at the mark")
    check_bookings(then.strays, len(present.contracts.names))
    if further := earlier.further:
        further.counts.add(increments_of(strays), earlier.limits.position.time)
        if further.cancellations:
            further.cancellations.skip_to(then.requests, earlier.totals[0].clock)
    for event in since.events:
        if isinstance(event, Cancellation):
            cancel(earlier, event.seq)
    earlier.reserve()
