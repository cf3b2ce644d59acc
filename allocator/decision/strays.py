"""Account for the requests that were answered at a stray time, after which the pool went back to a mark.

The policy never sees them. The cap guard does, as each line's `reserved`, and so do the results.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from allocator.decision.cap_guard import REASONS
from allocator.decision.periods import HorizonCounts
from allocator.kernels.compilation import Bytes, Indices
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import Increment
from allocator.policies.view import Account
from allocator.sequencing.steps import SequencedBlock
from allocator.state.packing import require


class Booking(msgspec.Struct, tag=True):
    """What one request earned and used, and the time in whose windows it counts."""

    time: float
    reason: str | None
    revenue: float = 0.0
    uses: dict[int, float] = {}
    reported: bool = False  # Its period has closed, and so it counts in that period's result.
    seq: int = -1  # Formats up to 3 do not have it, and had no cancellations.
    increments: list[tuple[int, float, float]] = []  # Each is a key, an amount and an expiry under a frequency cap.


def bookings_of(
    block: SequencedBlock, taken: Indices, reasons: Bytes, increments: StructuredArray[Increment], earliest: float
) -> Iterator[Booking]:
    """Yield the booking of each decided request. One that came late counts at the time `earliest`."""
    options, times = block.requests.options, block.requests.time.tolist()
    for place, (time, option, reason) in enumerate(zip(times, taken, reasons, strict=True)):
        booking = Booking(max(float(time), earliest), REASONS[reason], seq=block.seq + place)
        booking.increments = increments[increments["request"] == place][["key", "used", "expires"]].tolist()
        if option >= 0:
            uses = slice(*options.first_use[option : option + 2])
            booking.revenue = float(options.revenue[option])
            booking.uses = dict(zip(options.resource[uses].tolist(), options.amount[uses].tolist(), strict=True))
        yield booking


def increments_of(bookings: Iterable[Booking]) -> StructuredArray[Increment]:
    """Return what these requests added to the counts of frequency caps."""
    entries = [entry for booking in bookings for entry in booking.increments]
    increments = zeros_of(Increment, len(entries))
    for place, name in enumerate(("key", "used", "expires")):
        increments[name] = [entry[place] for entry in entries]
    return increments


def check_bookings(bookings: Iterable[Booking], resources: int) -> None:
    """Raise ValueError unless a pool with this many resources could have made these loaded bookings."""
    for booking in bookings:
        require(booking.reason in REASONS and abs(booking.revenue) <= 1e100, "stray request")
        require(all(0 <= column < resources and 0 < use <= 1e100 for column, use in booking.uses.items()), "stray use")
        require(all(0 < abs(key) < 2**63 and 0 < use <= 1e100 for key, use, _ in booking.increments), "stray use")


def counts_of(bookings: Sequence[Booking]) -> HorizonCounts:
    assigned = sum(booking.reason is None for booking in bookings)
    return HorizonCounts(len(bookings), assigned, math.fsum(booking.revenue for booking in bookings))


def rejections_of(bookings: Iterable[Booking]) -> Counter[str]:
    return Counter(booking.reason for booking in bookings if booking.reason)


def with_reserved(lines: StructuredArray[Account]) -> StructuredArray[Account]:
    """Return the lines with the strays' use included. Shares are still of the other requests."""
    if not lines["reserved"].any():
        return lines
    lines = lines.copy()
    lines["used"] += lines["reserved"]
    lines["tolerated"] += np.where(lines["cap_share"] > 0, lines["used"] * (lines["reserved"] > 0), 0)
    return lines
