"""Express even pacing as extra rows of the hindsight program. Each caps one resource's use up to a point in time.

A resource whose terms were amended gets no rows, so that the result is still an upper bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.contracts.terms import TermsArray, caps_over, floors_over, zero_padded
from allocator.decision.cap_guard import PACING_LEAD
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import zeros_of
from allocator.requests.options import Options
from allocator.sequencing.steps import Open

PACE_POINTS = 9  # Pacing is enforced at this many points. More tighten the bound, but each is a row.


class PacingRows(NamedTuple):
    """The extra rows, of which each paced resource has PACE_POINTS."""

    cap: Floats
    owner: Longs
    paced_cap: Floats  # A paced resource with no cap stops at this amount, once its floor is met.
    pace_row: Longs  # Each resource has its first row here, or -1.
    opens: Floats
    closes: Floats

    def uses(self, options: Options, clock: Floats) -> tuple[Longs, Longs]:
        """Return a use's index and a row for each pair in which the use counts."""
        paced = np.flatnonzero(self.pace_row[options.resource] >= 0)
        own = options.resource[paced]
        passed = (use_times(options, clock)[paced] - self.opens[own]) / (self.closes[own] - self.opens[own])
        use, point = np.nonzero(passed[:, None] <= np.arange(1, PACE_POINTS + 1) / (PACE_POINTS + 1))
        return paced[use], self.pace_row[own[use]] + point


class _PacingNotes:
    """What the tracker has noted about one resource."""

    freed: float  # Adjustments have taken back this much use in the horizon.
    largest: float  # This is the largest amount that was offered.
    inverse_smallest: float  # This is 1 over the smallest amount, so that it can start at 0.
    amended: bool  # The terms changed after the first request.


class PacingTracker:
    """Follow the steps of one horizon, and then build its pacing rows."""

    def __init__(self, terms: TermsArray) -> None:
        self._had_requests, self._any_paced = False, bool(terms["paced"].any())
        self._notes = zeros_of(_PacingNotes, len(terms))

    def note_requests(self, options: Options) -> None:
        self._had_requests = True
        if self._any_paced:
            np.maximum.at(self._notes["largest"], options.resource, options.amount)
            np.maximum.at(self._notes["inverse_smallest"], options.resource, 1 / options.amount)

    def note_amendment(self, terms: TermsArray, columns: list[int]) -> None:
        self._notes = zero_padded(self._notes, len(terms))
        self._any_paced = self._any_paced or bool(terms["paced"][columns].any())
        self._notes["amended"][columns] |= self._had_requests

    def note_adjustment(self, columns: list[int], amounts: Floats) -> None:
        self._notes["freed"][columns] -= np.minimum(amounts, 0)

    def finished(self, terms: TermsArray, span: Open, counted: int | None) -> PacingRows:
        """Return the rows. `counted` is the length of a counted horizon, and None for a horizon in time.

        In a horizon in time, a goal that is a share moves with the forecast, so its pacing gets no rows.
        """
        notes = self._notes
        to_floor = np.isinf(terms["cap"])
        goal = np.where(to_floor, floors_over(terms, counted or 0), caps_over(terms, counted or 0))
        known = bool(counted) | (np.where(to_floor, terms["floor_share"], terms["cap_share"]) == 0)
        paced = np.flatnonzero(terms["paced"] & known & ~notes["amended"] & (notes["largest"] > 0))
        pace_row, paced_cap = np.full(len(terms), -1), np.full(len(terms), np.inf)
        pace_row[paced] = PACE_POINTS * np.arange(len(paced))
        line = np.arange(1, PACE_POINTS + 1) / (PACE_POINTS + 1) + PACING_LEAD
        pace_caps = goal[paced, None] * line + notes["freed"][paced, None]

        # The last use may overshoot the floor: to the next whole use if all uses are equal, and otherwise by up to one.
        stopping = paced[to_floor[paced]]
        unit, floor = notes["largest"][stopping], goal[stopping]
        equal_uses = 1 / unit == notes["inverse_smallest"][stopping]
        paced_cap[stopping] = np.where(equal_uses, np.maximum(np.ceil(floor / unit) * unit, floor), floor + unit)
        opens, closes = np.maximum(terms["opens"], span.opens), np.minimum(terms["closes"], span.closes)
        return PacingRows(pace_caps.ravel(), np.repeat(paced, PACE_POINTS), paced_cap, pace_row, opens, closes)


def use_times(options: Options, clock: Floats) -> Floats:
    """Return the time of the request that each use belongs to."""
    return np.repeat(clock, np.diff(options.first_use[options.first_option]))
