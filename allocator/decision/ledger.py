"""A pool's bookkeeping: what each resource has used against its contract, and the counts of requests."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from statistics import mode

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OWN_LIMIT
from allocator.contracts.local_time import DAY
from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource
from allocator.contracts.terms import TERMS, caps_over, floors_over, grown
from allocator.contracts.windows import in_force, window_at
from allocator.decision.cap_guard import REASONS
from allocator.decision.further.cancellations import Given
from allocator.decision.further.ledger import FurtherLedger
from allocator.decision.further.shares import correct_bases
from allocator.decision.limit_ledger import LimitLedger, Windows
from allocator.decision.periods import PastPeriods
from allocator.decision.strays import Booking, check_bookings, with_reserved
from allocator.errors import shown, suggestion
from allocator.formats.wording import naming
from allocator.kernels.compilation import Bytes, Indices, Longs
from allocator.kernels.structured_arrays import StructuredArray, field_names, zeros_of
from allocator.policies.further_view import Increment, Share
from allocator.policies.view import Account, Totals
from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.steps import Forecast, NewWindow, Open, SequencedBlock
from allocator.state.packing import Count, Parts, column_parts, load_columns, nested, pack, require, unpack, within

MAX_WARNINGS = 100
_LONGEST_WINDOW = 367 * DAY
_HUGE = 1e150  # No real sum comes near this, so a stored one above it is damaged.
_DERIVED = (*TERMS, "first_limit", "last_limit", "seen_before", "owner", "reserved")  # These are not stored.
_FURTHER = (
    "surcharge",
    "unreachable",
    "early",
    "cancelled_share",
    "pending",
    "unsettled",
)  # `FurtherLedger` stores these.
_USAGE = [name for name in field_names(Account) if name not in _DERIVED + _FURTHER]
_NOTHING_COUNTED = zeros_of(Increment, 0)
_STORED_NAMES = {"requests_after_end": "after", "forecast_error": "doubt"}  # Snapshots keep these fields' first names.


class LifetimeCounts(msgspec.Struct):
    """Counts and warnings over the pool's whole life, with the name and rejections of the current period."""

    requests: Count = 0
    passed_over: Count = 0  # These options were skipped because they name an undeclared resource.
    rejections: dict[str, int] = {}
    warnings: list[str] = []
    period: str | None = None
    period_rejections: dict[str, int] = {}
    strays: list[Booking] = []
    cancelled: Count = 0


class Ledger:
    """Keep one pool's accounts. The decision loop books each assignment straight into `accounts` and `totals`."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.contracts = pool, Contracts(pool)
        self.accounts, self.totals = zeros_of(Account, 0), zeros_of(Totals, 1)
        self.lifetime, self.past = LifetimeCounts(), PastPeriods()
        totals = self.totals[0]
        totals.must_assign, totals.timed, totals.left = pool.must_assign, pool.timed, pool.requests or 1
        if not pool.timed:
            totals.assured = totals.closes = totals.left
        self._copy_terms(slice(None))
        self.limits = LimitLedger(self.contracts, self.totals, lambda: self.accounts)
        self.limits.on_end = self._end_windows
        self._link_limits()
        self.further: FurtherLedger | None = None
        self._follow_further_terms()

    def open_horizon(self, horizon: Open) -> None:
        """Begin a horizon in time. Floors and caps start afresh, but each resource keeps its measured pace."""
        totals = self.totals[0]
        if not self.lifetime.period:
            self.limits.begin(horizon.opens)
        else:
            self.limits.move_to(horizon.opens)
            if self.further:
                self.further.end_windows(self.own_windows(float(totals.seen)), own=True)
            self.limits.carry_over()
            self._retire_strays()
            for name in (
                "used",
                "requests_after_end",
                "tolerated",
                "used_at_review",
                "largest_in_window",
                "pending",
                "unsettled",
            ):
                self.accounts[name] = 0
            totals.revenue = totals.seen = totals.assigned = totals.seen_at_review = 0
        totals.opens, totals.closes, totals.clock = horizon.opens, horizon.closes, horizon.opens
        self.lifetime.period, self.lifetime.period_rejections = horizon.period, {}
        self._copy_terms(slice(None))
        self._follow_windows()

    def move_to(self, step: NewWindow) -> None:
        """End the limits' windows that the clock has passed."""
        self.limits.take(step)
        self._follow_windows()

    def own_windows(self, requests: float) -> Windows:
        """Return the resources' own limits, with their floors and caps as amounts in a horizon of so many requests."""
        lines, count = with_reserved(self.accounts), len(self.accounts)
        floor, cap = floors_over(lines, requests), caps_over(lines, max(requests, self.totals["assured"][0]))
        own = Windows(np.arange(count), lines, floor, cap, np.ones(count, np.int64))
        return self.further.for_judging(own, own=True) if self.further else own

    def limit_windows(self, rows: Longs) -> Windows:
        """Return these further limits' current windows, with their floors and caps as amounts."""
        current = self.limits.current(rows)
        return self.further.for_judging(current, own=False) if self.further else current

    def reserve(self) -> None:
        """Set each line's `reserved` to the use of the strays that lie in its current window."""
        if not self.lifetime.strays:
            return
        self.accounts["reserved"] = self.limits.rows["reserved"] = 0
        for stray in self.lifetime.strays:
            for column, amount in stray.uses.items():
                self.accounts[column].reserved += amount * self._in_horizon(stray)
                for row in _rows_of(self.accounts[column]):
                    self.limits.rows[row].reserved += amount * self.limits.holds(row, stray.time)

    def strays(self, *, in_horizon: bool) -> list[Booking]:
        """Return the strays that count in the current horizon, or else those that count in no period so far."""
        return [each for each in self.lifetime.strays if not each.reported and self._in_horizon(each) == in_horizon]

    def close_horizon(self) -> None:
        totals = self.totals[0]
        totals.left, totals.clock = 0, totals.closes

    def set_forecast(self, forecast: Forecast) -> None:
        totals = self.totals[0]
        totals.forecast_error = forecast.forecast_error
        self.accounts["requests_after_end"][forecast.ending] = forecast.requests_after_end

    def amend(self, amendment: Amend) -> tuple[list[int], Longs | None]:
        """Change the contracts. Return the columns changed, and what `LimitLedger.amended` says of the limits' rows.

        This may replace the arrays `accounts` and `limits.rows`.
        """
        declared, columns = len(self.contracts.names), self.contracts.amend(amendment.changes)
        self.contracts.change_channels(amendment.channels)
        return self._follow_contracts(declared, columns)

    def extend(self, event: Extend) -> tuple[list[int], Longs | None]:
        """Move the pool's end. Return what `amend` does, for the paced resources."""
        totals, old_end, paced = self.totals[0], self.contracts.dates[1], self.contracts.extend(event.end)
        whole = window_at(self.contracts.calendar, totals.opens)[1]
        if totals.closes == old_end and self.limits.position.time < whole:
            totals.closes = min(whole, self.contracts.dates[1])
        self._copy_terms(slice(None))
        changes = self._follow_contracts(len(self.contracts.names), paced)
        self.limits.extended()
        return changes

    def _follow_contracts(self, declared: int, columns: list[int]) -> tuple[list[int], Longs | None]:
        contracts, accounts, totals = self.contracts, self.accounts, self.totals[0]
        changed = [column for column in columns if column < declared]
        limits, missed = self.limits.rows, self.limits.history["floors_missed"]
        _tolerate(accounts, changed, totals)
        _tolerate(limits, [row for column in changed for row in _rows_of(accounts[column])], totals)
        accounts["requests_after_end"][changed] = 0
        self._copy_terms(columns)
        earlier = self.limits.amended(columns)
        if earlier is None:
            self._link_limits(declared, len(limits))
        else:
            self._link_limits()
            dropped = np.setdiff1d(np.flatnonzero(missed), earlier)
            if owners := [contracts.names[column] for column in np.unique(limits["owner"][dropped])]:
                self.warn([naming("Floor missed under a limit that an amendment has removed", owners)])
        added = np.arange(len(limits), len(self.limits.rows)) if earlier is None else np.flatnonzero(earlier < 0)
        self.limits.history["first_seq"][added] = self.lifetime.requests * (self.limits.rows["used"][added] == 0)
        self._follow_further_terms(earlier)
        self.reserve()
        # A resource that is added only to be paused or resumed is most likely a mistyped name.
        empty = [contracts.names[c] for c in columns if c >= declared and contracts.resources[c] == Resource()]
        self.warn(
            f"An amendment added {shown(name)} with no terms.{suggestion(name, islice(contracts.names, declared))}"
            for name in empty[:1]
        )
        return columns, earlier

    def adjust(self, correction: Adjust) -> None:
        """Book a correction of revenue and use. No resource's use falls below 0."""
        self.correct(correction.revenue, {self.contracts.column[name]: use for name, use in correction.uses.items()})

    def correct(self, revenue: float, uses: dict[int, float], given: Given | None = None) -> None:
        """Add to the current windows: to all, or to those in which the request that was `given` something counts."""
        in_horizon, limits = not given or given.period == self.past.closed, self.limits

        def is_in(row: int) -> bool:
            return in_horizon if row == OWN_LIMIT else not given or limits.has_counted(row, given.time, given.seq)

        def is_in_base(share: Share) -> bool:
            terms, clock = self.contracts.terms[share.owner], given.clock if given else self.totals[0].clock
            return (
                is_in(share.row) and terms.opens <= clock < terms.closes and not (given and given.seq < share.first_seq)
            )

        self.totals[0].revenue += revenue * in_horizon
        for column, amount in uses.items():
            limits.adjust_today(column, amount, given.time if given else limits.position.time, in_horizon=in_horizon)
            for row in (OWN_LIMIT, *_rows_of(self.accounts[column])):
                line = self.accounts[column] if row == OWN_LIMIT else limits.rows[row]
                line.used = max(line.used + amount * is_in(row), 0)
        if self.further:
            for column, amount in uses.items():
                correct_bases(self.further.tables, self.accounts, limits.rows, column, amount, is_in_base)

    def count(self, block: SequencedBlock, reasons: Bytes, taken: Indices) -> StructuredArray[Increment]:
        """Count a decided block and its rejections. Return what its options added to the counts of frequency caps."""
        if self.pool.timed and not block.closed:
            self.limits.catch_up(self.totals[0].clock)
        counts = self.lifetime
        counts.requests += len(block.requests)
        counts.passed_over += block.passed_over
        tables = (counts.rejections,) if block.closed else (counts.rejections, counts.period_rejections)
        for reason, count in zip(REASONS, np.bincount(reasons).tolist(), strict=False):
            if reason and count:
                for rejections in tables:
                    rejections[reason] = rejections.get(reason, 0) + count
        return self.further.count(block, taken, self.past.closed) if self.further else _NOTHING_COUNTED

    def warn(self, warnings: Iterable[str]) -> None:
        """Keep each new warning once. Past MAX_WARNINGS, drop the oldest of those with the most common beginning."""
        kept = self.lifetime.warnings = list(dict.fromkeys([*self.lifetime.warnings, *warnings]))
        while len(kept) > MAX_WARNINGS:
            beginnings = [warning[:10] for warning in kept]
            del kept[beginnings.index(mode(beginnings))]

    def state(self) -> Parts:
        return (
            {"tally": pack(self.lifetime), "amendments": self.contracts.amendments}
            | nested("accounts", column_parts(self.accounts[_USAGE], _STORED_NAMES))
            | nested("totals", column_parts(self.totals, _STORED_NAMES))
            | nested("past", self.past.state())
            | nested("limits", self.limits.state())
            | nested("further", self.further.state() if self.further else {})
            | ({"end": self.contracts.extended_to.encode()} if self.contracts.extended_to else {})
            | ({"channels": self.contracts.channel_changes} if self.contracts.channel_changes else {})
        )

    def load(self, parts: Parts) -> None:
        """Restore a new ledger from what `state` returned. Raise ValueError if no run could have written that."""
        self.lifetime = unpack(parts["tally"], LifetimeCounts)
        parts = dict(parts)
        used_today = parts.pop("accounts/used_today", None)  # Only format 1 has these parts.
        parts.pop("totals/after_today", None)
        if "end" in parts:
            self.contracts.extend(parts["end"].decode())
        self._copy_terms(self.contracts.amend(parts["amendments"].decode()))
        self.contracts.change_channels(parts.get("channels", b""))
        for prefix, array in (("accounts", self.accounts[_USAGE]), ("totals", self.totals)):
            load_columns(array, within(prefix, parts), _STORED_NAMES)
            for name in array.dtype.names or ():
                require((np.abs(array[name]) < _HUGE).all(), name)
        self._copy_terms(slice(None))  # The loaded totals say which floors are in force.
        self.past.load(within("past", parts), len(self.contracts.names))
        totals = self.totals[0]
        require(min(totals.seen, totals.left, self.accounts["used"].min(initial=0)) >= 0, "ledger")
        require(totals.timed == self.pool.timed and totals.must_assign == self.pool.must_assign, "totals")
        require(max(totals.seen, totals.assigned, totals.seen_at_review) <= self.lifetime.requests, "totals")
        require(not self.pool.timed or abs(totals.clock) < 2**53, "clock")
        if used_today is None:
            self.limits.load(within("limits", parts))
        else:
            self.limits.load_format_1(np.frombuffer(used_today).reshape(len(self.accounts)))
        self._link_limits()
        self._follow_further_terms()
        if self.further:
            self.further.load(within("further", parts), self.lifetime.requests)
        check_bookings(self.lifetime.strays, len(self.accounts))
        self.reserve()

    def _follow_further_terms(self, earlier_rows: Longs | None = None) -> None:
        seq = self.lifetime.requests
        if not self.contracts.has_further_terms:
            if self.further:
                self.further, self.accounts[list(_FURTHER)] = None, 0
        elif self.further:
            self.further.amended(seq, earlier_rows)
        else:
            self.further = FurtherLedger(self.contracts, self.totals, self.limits, lambda: self.accounts, seq)

    def _follow_windows(self) -> None:
        if self.further:
            self.further.follow_windows()
        self.reserve()

    def _end_windows(self, ended: Windows) -> None:
        if self.further:
            ended = self.further.for_judging(ended, own=False)
            self.further.end_windows(ended, own=False)
        self.limits.tally(ended)

    def _in_horizon(self, stray: Booking) -> bool:
        return not self.pool.period or bool(self.totals[0].opens <= stray.time < self.totals[0].closes)

    def _retire_strays(self) -> None:
        """Note that the closing period has reported its strays, and drop those that no limit's window can hold."""
        for stray in self.strays(in_horizon=True):
            stray.reported = True
        if strays := self.lifetime.strays:
            self.accounts["reserved"] = self.limits.rows["reserved"] = 0
            oldest = self.totals[0].opens - _LONGEST_WINDOW
            self.lifetime.strays = [each for each in strays if not each.reported or each.time > oldest]

    def _link_limits(self, first_column: int = 0, first_row: int = 0) -> None:
        """Give each account its column and the range of its further limits, from this account and this row on."""
        accounts, columns = self.accounts[first_column:], np.arange(first_column, len(self.accounts) + 1)
        edges = first_row + np.searchsorted(self.limits.rows["owner"][first_row:], columns)
        accounts["owner"], accounts["first_limit"], accounts["last_limit"] = columns[:-1], edges[:-1], edges[1:]

    def _copy_terms(self, columns: list[int] | slice) -> None:
        """Copy these resources' terms, as they hold in the current horizon, from the contracts into the accounts."""
        self.accounts = grown(self.accounts, len(self.contracts.terms))
        totals, terms = self.totals[0], self.contracts.terms[columns]
        if totals.timed and totals.opens < totals.closes:
            terms = in_force(terms, *window_at(self.contracts.calendar, totals.opens), (totals.opens, totals.closes))
        for name in TERMS:
            self.accounts[name][columns] = terms[name]


def _rows_of(account: Account) -> range:
    return range(account.first_limit, account.last_limit)


def _tolerate(lines: StructuredArray[Account], amended: list[int], totals: Totals) -> None:
    """Note the use that these lines' caps have allowed so far, which a lower cap will not count as breaking it."""
    old = lines[amended]
    requests = np.maximum(totals.seen - old["seen_before"], np.where(np.isinf(old["closes"]), totals.assured, 0))
    lines["tolerated"][amended] = np.minimum(old["used"], np.maximum(caps_over(old, requests), old["tolerated"]))
