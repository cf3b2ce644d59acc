"""Express daily caps and even pacing as extra rows of the hindsight program. Each caps one resource for a time.

Where the terms were amended, the rows take the loosest version, so that the result is still an upper bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.contracts.terms import TermsArray, caps_over, floors_over, zero_padded
from allocator.decision.cap_guard import PACING_LEAD
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import zeros_of
from allocator.requests.options import Options, offsets
from allocator.sequencing.steps import Open

PACE_POINTS = 9  # Pacing is enforced at this many points. More tighten the bound, but each is a row.


class TimingRows(NamedTuple):
    """The extra rows: one for each day and resource with a daily cap, then PACE_POINTS for each paced resource."""

    cap: Floats
    owner: Longs
    paced_cap: Floats  # A paced resource with no cap stops at this amount, once its floor is met.
    daily: dict[int, tuple[int, Longs]]  # Each day has its first row, and the resources of its rows.
    pace_row: Longs  # Each resource has its first pacing row here, or -1.
    opens: Floats
    closes: Floats

    def extended(self, options: Options, clock: Floats, day: int) -> Options:
        """Return the options with each use repeated in every extra row that applies to it."""
        if not len(self.cap):
            return options
        resource = options.resource
        source, row = [np.arange(len(resource))], [resource.astype(np.int64)]
        if day in self.daily:
            first, capped = self.daily[day]
            source.append(np.flatnonzero(np.isin(resource, capped)))
            row.append(first + np.searchsorted(capped, resource[source[-1]]))
        paced = np.flatnonzero(self.pace_row[resource] >= 0)
        own = resource[paced]
        passed = (use_times(options, clock)[paced] - self.opens[own]) / (self.closes[own] - self.opens[own])
        for point in range(PACE_POINTS if len(paced) else 0):
            early = passed <= (point + 1) / (PACE_POINTS + 1)
            source.append(paced[early])
            row.append(self.pace_row[own[early]] + point)
        uses, rows = np.concatenate(source), np.concatenate(row)
        option = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))[uses]
        order = np.lexsort((rows, option))
        first_use = offsets(np.bincount(option, minlength=len(options.revenue)))
        return options._replace(
            first_use=first_use, resource=rows[order].astype(np.int32), amount=options.amount[uses[order]]
        )


class _TimingNotes:
    """What the tracker has noted about one resource."""

    daily_cap: float  # This is the loosest daily cap that held today.
    freed: float  # Adjustments have taken back this much use in the horizon.
    freed_today: float
    largest: float  # This is the largest amount that was offered.
    inverse_smallest: float  # This is 1 over the smallest amount, so that it can start at 0.
    offered_today: bool
    amended: bool  # The terms changed after the first request.


class TimingTracker:
    """Follow the steps of one horizon, and then build its extra rows."""

    def __init__(self, terms: TermsArray) -> None:
        self.day = 0
        self._terms, self._had_requests = terms, False
        self._notes = zeros_of(_TimingNotes, len(terms))
        self._notes["daily_cap"] = terms["daily_cap"]
        self._timed_terms = _any_timing(terms)
        self._days: dict[int, tuple[Longs, Floats]] = {}

    def note_requests(self, options: Options) -> None:
        self._had_requests = True
        if self._timed_terms:
            notes = self._notes
            notes["offered_today"][options.resource] = True
            np.maximum.at(notes["largest"], options.resource, options.amount)
            np.maximum.at(notes["inverse_smallest"], options.resource, 1 / options.amount)

    def note_amendment(self, terms: TermsArray, columns: list[int]) -> None:
        self._terms, self._notes = terms, zero_padded(self._notes, len(terms))
        self._timed_terms = self._timed_terms or _any_timing(terms[columns])
        notes = self._notes
        before = notes["daily_cap"][columns] if self._had_requests else 0
        notes["daily_cap"][columns] = np.maximum(before, terms["daily_cap"][columns])
        notes["amended"][columns] |= self._had_requests or bool(self._days)

    def note_adjustment(self, columns: list[int], amounts: Floats) -> None:
        for field in ("freed", "freed_today"):
            self._notes[field][columns] -= np.minimum(amounts, 0)

    def new_day(self) -> None:
        notes = self._notes
        if self._had_requests:
            capped = np.flatnonzero(notes["offered_today"] & np.isfinite(notes["daily_cap"]))
            self._days[self.day] = capped, (notes["daily_cap"] + notes["freed_today"])[capped]
        self.day, self._had_requests = self.day + 1, False
        notes["daily_cap"], notes["freed_today"], notes["offered_today"] = self._terms["daily_cap"], 0, False

    def finished(self, terms: TermsArray, span: Open, counted: int | None) -> TimingRows:
        """Return the rows. `counted` is the length of a counted horizon, and None for a horizon in time.

        In a horizon in time, a goal that is a share moves with the forecast, so its pacing gets no rows.
        """
        self.new_day()
        notes, row, daily = self._notes, len(terms), {}
        for day, (capped, _) in self._days.items():
            if len(capped):
                daily[day] = row, capped
                row += len(capped)

        to_floor = np.isinf(terms["cap"])
        goal = np.where(to_floor, floors_over(terms, counted or 0), caps_over(terms, counted or 0))
        known = bool(counted) | (np.where(to_floor, terms["floor_share"], terms["cap_share"]) == 0)
        paced = np.flatnonzero(terms["paced"] & known & ~notes["amended"] & (notes["largest"] > 0))
        pace_row, paced_cap = np.full(len(terms), -1), np.full(len(terms), np.inf)
        pace_row[paced] = row + PACE_POINTS * np.arange(len(paced))
        line = np.arange(1, PACE_POINTS + 1) / (PACE_POINTS + 1) + PACING_LEAD
        pace_caps = goal[paced, None] * line + notes["freed"][paced, None]

        # The last use may overshoot the floor: to the next whole use if all uses are equal, and otherwise by up to one.
        stopping = paced[to_floor[paced]]
        unit, floor = notes["largest"][stopping], goal[stopping]
        equal_uses = 1 / unit == notes["inverse_smallest"][stopping]
        paced_cap[stopping] = np.where(equal_uses, np.maximum(np.ceil(floor / unit) * unit, floor), floor + unit)
        return TimingRows(
            np.concatenate([*(caps for _, caps in self._days.values()), pace_caps.ravel()]),
            np.concatenate([*(capped for capped, _ in self._days.values()), np.repeat(paced, PACE_POINTS)]),
            paced_cap,
            daily,
            pace_row,
            np.maximum(terms["opens"], span.opens),
            np.minimum(terms["closes"], span.closes),
        )


def _any_timing(terms: TermsArray) -> bool:
    return bool(terms["paced"].any() or np.isfinite(terms["daily_cap"]).any())


def use_times(options: Options, clock: Floats) -> Floats:
    """Return the time of the request that each use belongs to."""
    return np.repeat(clock, np.diff(options.first_use[options.first_option]))
