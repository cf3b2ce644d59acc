"""Keep the use of each further limit in its current window, and judge the windows as they end."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.terms import TERMS, caps_over, floors_over, grown
from allocator.contracts.windows import Calendar, calendar_of, in_force, window_at, window_edges
from allocator.decision.periods import HorizonCounts, judge
from allocator.decision.strays import with_reserved
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.view import Account, Totals
from allocator.sequencing.steps import NewWindow
from allocator.state.packing import (
    Parts,
    column_part,
    column_parts,
    load_columns,
    nested,
    pack,
    require,
    unpack,
    within,
)

_USAGE = ["used", "tolerated", "seen_before", "largest_in_window"]


class History:
    """What the ledger knows of one limit beside its current window."""

    since: float  # The limit's use has been counted from this time on.
    first_seq: int  # If an amendment added it with no use, no request before this one is in its count.
    windows: int  # This many of its windows have ended.
    floors_missed: int
    caps_broken: int


class Windows(NamedTuple):
    """One window for each of some limits, with the floors and caps as amounts."""

    rows: Longs
    held: StructuredArray[Account]
    floor: Floats
    cap: Floats
    repeats: Longs  # Each stands for this many equal windows. It is 0 outside the dates, and for a pacing row.


class _Position(msgspec.Struct):
    """Where the limits stand in time, and the result of the windows that have ended in the current horizon."""

    time: float = -math.inf  # The windows are those that contain this time. It is infinite until a time is known.
    began: float = -math.inf  # The pool's first horizon opened then.
    seen_before_today: int = 0
    counts: HorizonCounts = msgspec.field(default_factory=HorizonCounts)


class LimitLedger:
    """Hold a row for each of `Contracts.limits`. The decision loop books each assignment straight into `rows`.

    It also knows each resource's use since local midnight, from which a limit that an amendment adds can start.
    """

    def __init__(
        self, contracts: Contracts, totals: StructuredArray[Totals], accounts: Callable[[], StructuredArray[Account]]
    ) -> None:
        """`accounts` returns the resources' own lines."""
        self._contracts, self._totals, self._accounts = contracts, totals, accounts
        self._day = calendar_of("day", None, contracts.pool.zone)
        self.position, self._next_edge = _Position(), -math.inf
        self.on_end: Callable[[Windows], None] = self.tally  # This is told of every window that ends.
        self._used_before_today = np.zeros(0)
        self._lay_out()

    def current(self, rows: Longs, to_come: float = 0.0) -> Windows:
        """Return these limits' current windows. Shares are of the requests so far, and of `to_come` more."""
        held, totals = with_reserved(self.rows[rows]), self._totals[0]
        held["largest_use"] = self._accounts()["largest_use"][held["owner"]]
        requests = totals.seen - held["seen_before"] + to_come
        assured = np.maximum(requests, np.where(np.isinf(held["closes"]), totals.assured, 0))
        begun = self.position.began > -math.inf if totals.timed else self._ends[rows] > -math.inf
        judged = begun & (held["opens"] < held["closes"]) & ~held["paced"]
        return Windows(rows, held, floors_over(held, requests), caps_over(held, assured), judged.astype(np.int64))

    def holds(self, row: int, time: float) -> bool:
        """Return whether a time lies in this limit's current window."""
        return bool(self._starts[row] <= time < self._ends[row])

    def has_counted(self, row: int, time: float, seq: int) -> bool:
        """Return whether this request, which was booked while the windows stood at this time, is in a limit's count."""
        return self.holds(row, time) and time >= self.history[row].since and seq >= self.history[row].first_seq

    def edges(self, rows: Longs) -> tuple[Floats, Floats]:
        """Return when these limits' current windows open and close, if no dates cut them."""
        return self._starts[rows], self._ends[rows]

    def begin(self, time: float) -> None:
        """Note that the pool's first horizon opens at this time."""
        self.move_to(time)
        self.position.began = time
        self._place(np.arange(len(self.rows)))

    def take(self, step: NewWindow) -> None:
        """End the windows that the clock has passed."""
        if step.time is None:  # Format 1 had daily windows only, and its step did not say which day began.
            self.rows["used"] = self.rows["tolerated"] = 0
            self._begin_day()
            return
        if step.previous is not None:
            self.catch_up(step.previous)
        self.move_to(step.time, resumed=step.resumed)

    def catch_up(self, time: float) -> None:
        """Take the use so far to be that of the windows at `time`. Only state of format 1 can lag in this way."""
        if (time := self._clamped(time)) >= self._next_edge:
            self.position.time = time
            self._place(np.flatnonzero(self._ends <= time))

    def move_to(self, time: float, *, resumed: bool = False) -> None:
        """Judge every window that ends by `time`, and start the limits concerned afresh.

        If the pool is `resumed` after its end, their next windows count from this time.
        """
        before, time = self.position.time, float(time) if resumed else self._clamped(time)
        if time <= before:
            return
        if before == -math.inf or window_at(self._day, before)[1] <= time:
            self._begin_day()
        self.position.time, due = time, np.flatnonzero(self._ends <= time)
        if len(due) and before > -math.inf:
            self.on_end(self.current(due))
            for calendar, rows in () if resumed else self._by_calendar(due):
                self._end_empty_windows(rows, window_edges(calendar, self._ends[rows[0]], time + 1)[:-1])
        for name in ("used", "tolerated", "largest_in_window", "pending", "unsettled"):
            self.rows[name][due] = 0
        if resumed:
            self.history["since"][due] = time
        self.rows["seen_before"][due] = self._totals[0].seen
        self._place(due)

    def carry_over(self) -> None:
        """Prepare for the horizon's use and count of requests to start again from 0, which no limit's window does."""
        seen = int(self._totals[0].seen)
        self.rows["seen_before"] -= seen
        self.position.seen_before_today -= seen
        self.position.counts = HorizonCounts()
        self._used_before_today = -self._used_today()

    def adjust_today(self, column: int, amount: float, time: float, *, in_horizon: bool) -> None:
        """Prepare for a correction of a use at this time, which takes neither the horizon's nor today's below 0."""
        used, now = self._used()[column], self.position.time
        today = used - self._used_before_today[column]
        is_today = time == now or window_at(self._day, now)[0] <= time
        self._used_before_today[column] = max(used + amount * in_horizon, 0) - max(today + amount * is_today, 0)

    def forget_assignments(self) -> None:
        """Forget how the ended windows were judged, and the use before today."""
        self.history[["floors_missed", "caps_broken"]] = self._used_before_today[:] = 0
        self.position.counts = HorizonCounts()

    def extended(self) -> None:
        """Give the limits their terms under the pool's new end."""
        self._place(np.arange(len(self.rows)))

    def amended(self, columns: list[int]) -> Longs | None:
        """Follow a change to these resources' contracts, and return the row that each limit had before, or -1.

        A limit keeps the row of an earlier one with the same windows. A new one starts from the use that is known.
        If every limit has kept its row, and any new ones follow, this returns None.
        """
        old, history, (terms, calendars) = self.rows, self.history, self._source
        if calendars is self._contracts.calendars:
            added = self._append_rows()
            for row in added.tolist():
                self._start(row, [])
            if len(added):
                self._place(added)
            return None
        opened = np.maximum(self._starts, history["since"])
        self._lay_out()
        owner = self.rows["owner"]
        first = np.searchsorted(old["owner"], np.arange(len(self._contracts.names) + 1))
        source = first[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)
        taken = {-1}
        for row in np.flatnonzero(np.isin(owner, columns)).tolist():
            earlier = range(first[owner[row]], first[owner[row] + 1])
            kind = self._contracts.calendars[self._calendar[row]], self.rows[row].paced
            alike = (each for each in earlier if (calendars[terms[each].calendar], old[each].paced) == kind)
            source[row] = next((each for each in alike if each not in taken), -1)
            taken.add(int(source[row]))
            if source[row] < 0:
                self._start(row, [(opened[each], old[each].used, old[each].seen_before) for each in earlier])
        kept = source >= 0
        self.history[kept] = history[source[kept]]
        for name in (*_USAGE, "pending", "unsettled"):
            self.rows[name][kept] = old[name][source[kept]]
        self._place(np.arange(len(owner)))
        return source

    def state(self) -> Parts:
        return (
            {"position": pack(self.position), "used_before_today": column_part(self._used_before_today)}
            | nested("rows", column_parts(self.rows[_USAGE], {}))
            | nested("history", column_parts(self.history, {}))
        )

    def load(self, parts: Parts) -> None:
        """Restore what `state` returned, once the contracts and the accounts are restored."""
        self.position = position = unpack(parts["position"], _Position)
        require(all(time == -math.inf or abs(time) < 2**53 for time in (position.time, position.began)), "time")
        self._lay_out()
        self._used_before_today[:] = np.frombuffer(parts["used_before_today"]).reshape(len(self._used()))
        load_columns(self.rows[_USAGE], within("rows", parts), {})
        load_columns(self.history, within("history", parts), {})
        require(np.isfinite(self._used_before_today).all() and (self.history["since"] < 2**53).all(), "limits")
        require(np.isfinite(self.rows["used"]).all() and (self.rows["used"] >= 0).all(), "use of the limits")
        self._place(np.arange(len(self.rows)))

    def load_format_1(self, used_today: Floats) -> None:
        """Start from the state of format 1, which had each resource's use since local midnight and no other limit."""
        totals = self._totals[0]
        if totals.timed and totals.opens < totals.closes:
            self.position.time, self.position.began = self._clamped(totals.clock), float(totals.opens)
        self._lay_out()
        self._used_before_today = self._used() - used_today
        daily = np.array([calendar == self._day for calendar in self._contracts.calendars])[self._calendar]
        self.rows["used"] = self.rows["tolerated"] = np.where(daily, used_today[self.rows["owner"]], 0)

    def _lay_out(self) -> None:
        """Make an unused row for each of the contracts' limits."""
        self.rows, self.history = zeros_of(Account, 0), zeros_of(History, 0)
        self._starts, self._ends = np.zeros(0), np.zeros(0)  # These are the uncut edges of each window.
        if not len(self._append_rows()):
            self._place(np.arange(0))

    def _append_rows(self) -> Longs:
        """Make an unused row for each of the contracts' limits that has none yet, and return those rows."""
        terms, added = self._contracts.limits, np.arange(len(self.rows), len(self._contracts.limits))
        self._source, self._calendar = (terms, self._contracts.calendars), terms["calendar"]
        self._used_before_today = grown(self._used_before_today, len(self._used()))
        if len(added):
            self.rows, self.history = grown(self.rows, len(terms)), grown(self.history, len(terms))
            self._starts, self._ends = grown(self._starts, len(terms)), grown(self._ends, len(terms))
            self.rows["owner"][added] = terms["owner"][added]
            self.history["since"][added] = self._starts[added] = self._ends[added] = -math.inf
            self._place(added)
        return added

    def _place(self, rows: Longs) -> None:
        """Give these limits the terms of their windows at the current time."""
        held, time = self._contracts.limits[rows], self.position.time
        windows = (self._day, *self._contracts.calendars)
        self._next_edge = min(window_at(each, time)[1] for each in windows) if time > -math.inf else time
        if not len(rows):
            return
        for calendar, alike in self._by_calendar(rows):
            if time > -math.inf or calendar.period is None:
                self._starts[alike], self._ends[alike] = window_at(calendar, time)
        if time > -math.inf:
            held = in_force(held, self._starts[rows], self._ends[rows], self._dates(rows))
        for name in TERMS:
            self.rows[name][rows] = held[name]

    def _start(self, row: int, known: list[tuple[float, float, int]]) -> None:
        """Start a new limit from the longest count of its resource's use that lies within its window.

        Each of `known` is the time from which a count runs, the use since then, and the requests before then.
        """
        limit, totals, position = self.rows[row], self._totals[0], self.position
        used = self._used()[limit.owner]
        known = [*known, (totals.opens if totals.timed else -math.inf, used, 0)]
        if position.time > -math.inf:
            today = window_at(self._day, position.time)[0], max(used - self._used_before_today[limit.owner], 0)
            known += [(*today, position.seen_before_today), (position.time, 0.0, totals.seen)]
        inside = [count for count in known if count[0] >= self._starts[row]]
        self.history[row].since, limit.used, limit.seen_before = min(inside, key=lambda count: count[0])
        if self._ends[row] == -math.inf:  # No time is known yet, so the first window is still to come.
            self.history[row].since, limit.used, limit.seen_before = -math.inf, 0.0, totals.seen
        limit.tolerated = limit.used

    def _end_empty_windows(self, rows: Longs, edges: Floats) -> None:
        """End the windows between these edges, which had no requests.

        Dates can cut only a limit's first and last windows, so one more stands for all the windows between those.
        """
        if len(edges) < 2:
            return
        terms, dates = self._contracts.limits[rows], self._dates(rows)
        live = in_force(terms, edges[0], edges[-1], dates)
        first, last = edges.searchsorted(live["opens"], "right") - 1, edges.searchsorted(live["closes"]) - 1
        count = np.where((live["opens"] < live["closes"]) & ~terms["paced"], last + 1 - first, 0)
        for place, repeats in ((first, count > 0), (first + 1, np.maximum(count - 2, 0)), (last, count > 1)):
            place = np.clip(place, 0, len(edges) - 2)
            held, window = zeros_of(Account, len(rows)), in_force(terms, edges[place], edges[place + 1], dates)
            for name in (*TERMS, "owner"):
                held[name] = window[name]
            self.on_end(Windows(rows, held, held["floor"], held["cap"], repeats.astype(np.int64)))

    def tally(self, ended: Windows) -> None:
        """Judge these windows, and add them to the limits' histories and to the horizon's counts."""
        missed, broken, penalties = (each * ended.repeats for each in judge(ended.held, ended.floor, ended.cap, True))
        for name, counts in (("windows", ended.repeats), ("floors_missed", missed), ("caps_broken", broken)):
            self.history[name][ended.rows] += counts
        result = HorizonCounts(0, 0, 0.0, math.fsum(penalties), int(missed.sum()), int(broken.sum()))
        self.position.counts = self.position.counts.plus(result)

    def _by_calendar(self, rows: Longs) -> list[tuple[Calendar, Longs]]:
        rows = rows[np.argsort(self._calendar[rows], kind="stable")]
        places, first = np.unique(self._calendar[rows], return_index=True)
        calendars = [self._contracts.calendars[place] for place in places.tolist()]
        return list(zip(calendars, np.split(rows, first[1:]), strict=True))

    def _dates(self, rows: Longs) -> tuple[Floats, float]:
        """Return the pool's dates, which for a limit that an amendment added begin when its count did."""
        opens, closes = self._contracts.dates
        return np.maximum(self.history["since"][rows], max(opens, self.position.began)), closes

    def _clamped(self, time: float) -> float:
        """Stop the time just short of the pool's end, so that the last windows stay current, as the horizon does."""
        return float(min(time, self._contracts.dates[1] - 1))

    def _used(self) -> Floats:
        return self._accounts()["used"]

    def _used_today(self) -> Floats:
        return self._used() - self._used_before_today

    def _begin_day(self) -> None:
        self._used_before_today, self.position.seen_before_today = self._used().copy(), int(self._totals[0].seen)
