"""Daily caps and even pacing as further rows of the hindsight program, each a cap on one resource for some time.

Where terms changed on the way, the rows take the loosest, so that the bound stays a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.contracts.terms import TermsArray, caps_over, floors_over, zero_padded
from allocator.decision.cap_guard import PACING_LEAD
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.options import Options, offsets
from allocator.sequencing.steps import Open

PACE_POINTS = 9  # at which a pace is held to its line; more tighten the bound, and each is a row


class Rows(NamedTuple):
    """A row for each day and resource with a daily cap, then PACE_POINTS rows for each paced resource."""

    cap: Floats
    owner: Longs
    paced_cap: Floats  # by resource: where delivery stops, if that is at the floor
    daily: dict[int, tuple[int, Longs]]  # by day: its first row, and the resources of its rows
    pace_row: Longs  # by resource: its first row, or -1
    opens: Floats
    closes: Floats

    def extended(self, options: Options, clock: Floats, day: int) -> Options:
        """The options, with each use counted in every row that it falls under."""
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


class TimingRows:
    """Follows one horizon's steps, and then gives its rows."""

    def __init__(self, terms: TermsArray) -> None:
        self.day = 0
        self._terms, self._asked = terms, False
        self._notes = np.zeros(len(terms), _NOTES)
        self._notes["daily_cap"] = terms["daily_cap"]
        self._timed_terms = _any_timing(terms)
        self._days: dict[int, tuple[Longs, Floats]] = {}

    def note_requests(self, options: Options) -> None:
        self._asked = True
        if self._timed_terms:
            notes = self._notes
            notes["offered_today"][options.resource] = True
            np.maximum.at(notes["largest"], options.resource, options.amount)
            np.maximum.at(notes["inverse_smallest"], options.resource, 1 / options.amount)

    def note_amendment(self, terms: TermsArray, columns: list[int]) -> None:
        self._terms, self._notes = terms, zero_padded(self._notes, len(terms))
        self._timed_terms = self._timed_terms or _any_timing(terms[columns])
        notes = self._notes
        before = notes["daily_cap"][columns] if self._asked else 0
        notes["daily_cap"][columns] = np.maximum(before, terms["daily_cap"][columns])
        notes["amended"][columns] |= self._asked or bool(self._days)

    def note_adjustment(self, columns: list[int], amounts: Floats) -> None:
        for field in ("freed", "freed_today"):
            self._notes[field][columns] -= np.minimum(amounts, 0)

    def new_day(self) -> None:
        notes = self._notes
        if self._asked:
            capped = np.flatnonzero(notes["offered_today"] & np.isfinite(notes["daily_cap"]))
            self._days[self.day] = capped, (notes["daily_cap"] + notes["freed_today"])[capped]
        self.day, self._asked = self.day + 1, False
        notes["daily_cap"], notes["freed_today"], notes["offered_today"] = self._terms["daily_cap"], 0, False

    def finished(self, terms: TermsArray, span: Open, counted: int | None) -> Rows:
        """`counted` is the length of a counted horizon. In time, a share's goal moves, and its pace gets no rows."""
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

        # The use that meets a floor may pass it: to the next whole use if all are alike, and else by up to one.
        stopping = paced[to_floor[paced]]
        unit, floor = notes["largest"][stopping], goal[stopping]
        alike = 1 / unit == notes["inverse_smallest"][stopping]
        paced_cap[stopping] = np.where(alike, np.maximum(np.ceil(floor / unit) * unit, floor), floor + unit)
        return Rows(
            np.concatenate([*(caps for _, caps in self._days.values()), pace_caps.ravel()]),
            np.concatenate([*(capped for capped, _ in self._days.values()), np.repeat(paced, PACE_POINTS)]),
            paced_cap,
            daily,
            pace_row,
            np.maximum(terms["opens"], span.opens),
            np.minimum(terms["closes"], span.closes),
        )


_NOTES = np.dtype(
    [(name, "f8") for name in ("daily_cap", "freed", "freed_today", "largest", "inverse_smallest")]
    + [("offered_today", "?"), ("amended", "?")],
    align=True,
)


def _any_timing(terms: TermsArray) -> bool:
    return bool(terms["paced"].any() or np.isfinite(terms["daily_cap"]).any())


def use_times(options: Options, clock: Floats) -> Floats:
    return np.repeat(clock, np.diff(options.first_use[options.first_option]))
