"""Take a cancelled request's revenue and uses out of the windows in which they were booked, open or ended."""

import msgspec
import numpy as np

from allocator.contracts.further_terms import OWN_LIMIT
from allocator.decision.further.cancellations import Given
from allocator.decision.further.closed_windows import Revision
from allocator.decision.further.ledger import FurtherLedger
from allocator.decision.ledger import Ledger
from allocator.decision.periods import HorizonCounts, HorizonResult
from allocator.decision.strays import Booking, increments_of
from allocator.formats.wording import naming
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.further_view import Increment


def cancel(ledger: Ledger, seq: int) -> float:
    """Cancel the request with this number, and return its revenue. It still counts as a request, and as an offer."""
    further = ledger.further
    assert further and further.cancellations
    ledger.lifetime.cancelled += 1
    if stray := next((each for each in ledger.lifetime.strays if each.seq == seq), None):
        revenue = stray.revenue
        _cancel_stray(ledger, further, stray)
        return revenue
    if given := further.cancellations.cancel(seq, ledger.totals[0].clock):
        ledger.correct(-given.revenue, {column: -amount for column, amount in given.uses.items()}, given)
        _uncount(ledger, further, given.increments)
        revision = further.closed.cancel(given)
        if revision:
            _note_missed_floors(ledger, revision)
        change = revision.counts if revision else HorizonCounts()
        if given.period == ledger.past.closed:
            ledger.limits.position.counts = ledger.limits.position.counts.plus(change)
        else:
            change = change.plus(HorizonCounts(revenue=-given.revenue))
            ledger.past.revise(given.period, change, lambda closed: _revised(closed, given, revision))
    return given.revenue if given else 0.0


def _cancel_stray(ledger: Ledger, further: FurtherLedger, stray: Booking) -> None:
    _uncount(ledger, further, increments_of([stray]))
    if stray.reported:
        ledger.past.counts = ledger.past.counts.plus(HorizonCounts(revenue=-stray.revenue))
    stray.revenue, stray.uses, stray.increments = 0.0, {}, []
    ledger.reserve()


def _uncount(ledger: Ledger, further: FurtherLedger, increments: StructuredArray[Increment]) -> None:
    increments["used"] *= -1
    further.counts.add(increments, ledger.limits.position.time)


def _note_missed_floors(ledger: Ledger, revision: Revision) -> None:
    rows = revision.windows["row"]
    np.add.at(ledger.limits.history["floors_missed"], rows[rows >= 0], revision.missed[rows >= 0])
    for owner in np.unique(revision.windows["owner"][revision.missed > 0]).tolist():
        ledger.warn(
            [naming("Floor missed by a cancellation after its window had ended", [ledger.contracts.names[owner]])]
        )


def _revised(closed: HorizonResult, given: Given, revision: Revision | None) -> HorizonResult:
    used, floor, missed = closed.used.copy(), closed.floor.copy(), closed.missed.copy()
    earned = dict(closed.earned)
    for column, amount in given.uses.items():
        used[column] = max(used[column] - amount, 0)
    if revision:
        own = revision.windows["row"] == OWN_LIMIT
        owners = revision.windows["owner"][own]
        floor[owners], missed[owners] = revision.windows["floor"][own], missed[owners] + revision.missed[own] > 0
        reached = zip(owners.tolist(), revision.reached[own].tolist(), strict=True)
        earned |= {owner: is_reached for owner, is_reached in reached if owner in earned}
    return msgspec.structs.replace(closed, used=used, floor=floor, missed=missed, earned=earned)
