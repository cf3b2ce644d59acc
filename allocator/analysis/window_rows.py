"""Express each window of each further limit as a row of one horizon's hindsight program.

A row never asks more than the allocator was held to, so the result is still an upper bound. It has the loosest cap
that held in its window. It has no floor if use outside the row could count toward that floor: where the window
reaches beyond the horizon, or an amendment added the limit after requests had come.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.analysis.term_windows import matches, ranges
from allocator.decision.ledger import Ledger
from allocator.decision.limit_ledger import Windows
from allocator.kernels.compilation import Floats, Indices, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.requests.record import Amend, Extend


class WindowRow:
    """One window's row, and what has been noted about the window so far."""

    number: int  # Rows are numbered from 1. It is 0 until a request offers the resource, or the window ends.
    owner: int
    period: int  # This is a place in `WindowTracker.periods`.
    floor: float
    cap: float
    penalty: float
    adjusted: float  # Adjustments have booked this much to the window, and taken back `freed` in all.
    freed: float
    partial: bool


class BlockWindows(NamedTuple):
    """The rows in which a block's uses count. Each is a place among the window rows, and `owner` is sorted."""

    owner: Longs
    row: Longs

    def uses(self, resource: Indices) -> tuple[Longs, Longs]:
        """Return a use's index and a row for each pair in which the use counts."""
        place, of_use = matches(self.owner, resource)
        return of_use, self.row[place]


class WindowTracker:
    """Follow a ledger that sees every step but books no assignment, and collect one horizon's rows."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._numbered = ledger, 0
        self.spanned = False  # A window reaches beyond the horizon.
        self.periods: list[str | None] = []
        self._open = zeros_of(WindowRow, len(ledger.limits.rows))
        self._ended = [self._open[:0]]
        ledger.limits.on_end = self._end

    def note_requests(self, resource: Indices) -> BlockWindows:
        """Return the rows for a block that offers these resources."""
        rows = self._rows_of(np.unique(resource) if len(self._open) else resource[:0])[0]
        rows = rows[~self._ledger.limits.rows["paced"][rows]]
        new = rows[self._open["number"][rows] == 0]
        self._open["number"][new] = self._numbers(len(new))
        return BlockWindows(self._ledger.limits.rows["owner"][rows], self._open["number"][rows] - 1)

    def note_adjustment(self, columns: list[int], amounts: Floats) -> None:
        rows, place = self._rows_of(np.array(columns, np.int64))
        self._open["adjusted"][rows] += amounts[place]
        self._open["freed"][rows] -= np.minimum(amounts[place], 0)

    def change(self, event: Amend | Extend) -> list[int]:
        """Apply an amendment or an extension to the ledger, and return the columns that it changed."""
        ledger, declared = self._ledger, len(self._ledger.accounts)
        before = self._noted(ledger.limits.current(np.arange(len(self._open))))
        columns, earlier = ledger.amend(event) if isinstance(event, Amend) else ledger.extend(event)
        if earlier is None:
            earlier = np.append(np.arange(len(before)), np.full(len(ledger.limits.rows) - len(before), -1))
        before["cap"][before["number"] == 0] = 0  # A cap under which nothing was offered is forgotten.
        dropped = np.delete(before, earlier[earlier >= 0])
        dropped["floor"] = 0
        self._ended.append(dropped[dropped["number"] > 0])  # type: ignore[arg-type]
        self._open = zeros_of(WindowRow, len(earlier))
        self._open["partial"] = (ledger.limits.rows["owner"] < declared) & (ledger.lifetime.requests > 0)
        self._open[earlier >= 0] = before[earlier[earlier >= 0]]
        return columns

    def finished(self) -> StructuredArray[WindowRow]:
        """Return the rows in order, net of adjustments. The windows that are still open end here."""
        self._end(self._ledger.limits.current(np.arange(len(self._open))))
        ended = np.concatenate(self._ended)
        rows = zeros_of(WindowRow, len(ended))
        rows[ended["number"] - 1] = ended
        rows["floor"] = np.maximum(rows["floor"] - rows["adjusted"], 0) * (rows["floor"] > 0)
        rows["cap"] += rows["freed"]
        return rows

    def _end(self, windows: Windows) -> None:
        rows, totals = self._noted(windows), self._ledger.totals[0]
        within = (windows.held["opens"] >= totals.opens) & (windows.held["closes"] <= totals.closes)
        self.spanned |= bool(totals.timed and (windows.repeats * ~within).any())
        rows["floor"] *= windows.repeats * (within & ~rows["partial"])
        unmet = (rows["number"] == 0) & (rows["floor"] > 0)  # Nothing was offered toward these floors.
        rows["number"][unmet], rows["cap"][unmet] = self._numbers(int(unmet.sum())), np.inf
        self._ended.append(rows[rows["number"] > 0])
        self._open[windows.rows] = 0

    def _noted(self, windows: Windows) -> StructuredArray[WindowRow]:
        """Return what is noted about these windows, with their terms as they stand."""
        rows, contracts = self._open[windows.rows], self._ledger.contracts
        self.periods += [
            each for each in dict.fromkeys(c.period for c in contracts.calendars) if each not in self.periods
        ]
        period = np.array([self.periods.index(calendar.period) for calendar in contracts.calendars])
        rows["period"], rows["owner"] = period[contracts.limits["calendar"][windows.rows]], windows.held["owner"]
        rows["floor"], rows["penalty"] = windows.floor, windows.held["penalty"]
        rows["cap"] = np.maximum(rows["cap"], windows.cap)
        return rows

    def _rows_of(self, columns: np.ndarray) -> tuple[Longs, Longs]:
        """Return the limits of these resources, and for each its resource's place among them."""
        accounts = self._ledger.accounts
        return ranges(accounts["first_limit"][columns], accounts["last_limit"][columns])

    def _numbers(self, count: int) -> Longs:
        self._numbered += count
        return np.arange(self._numbered - count, self._numbered) + 1
