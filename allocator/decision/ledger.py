"""A pool's bookkeeping: what each resource has used against its contract, and the counts of requests."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource
from allocator.contracts.terms import Terms, caps_over, in_force, zero_padded
from allocator.decision.cap_guard import REASONS
from allocator.decision.periods import PastPeriods
from allocator.errors import shown, suggestion
from allocator.kernels.compilation import Bytes
from allocator.kernels.structured_arrays import field_names, zeros_of
from allocator.policies.view import Account, Totals
from allocator.requests.record import Adjust, Amend
from allocator.sequencing.steps import Forecast, Open, SequencedBlock
from allocator.state.packing import Count, Parts, column_parts, load_columns, nested, pack, require, unpack, within

MAX_WARNINGS = 100
_HUGE = 1e150  # No real sum comes near this, so a stored one above it is damaged.
_TERMS = field_names(Terms)
_USAGE = [name for name in field_names(Account) if name not in _TERMS]  # The terms follow from the contracts.
_STORED_NAMES = {"requests_after_end": "after", "forecast_error": "doubt"}  # Snapshots keep these fields' first names.


class LifetimeCounts(msgspec.Struct):
    """Counts and warnings over the pool's whole life, with the name and rejections of the current period."""

    requests: Count = 0
    passed_over: Count = 0  # These options were skipped because they name an undeclared resource.
    rejections: dict[str, int] = {}
    warnings: list[str] = []
    period: str | None = None
    period_rejections: dict[str, int] = {}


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

    def open_horizon(self, horizon: Open) -> None:
        """Begin a horizon in time. Floors and caps start afresh, but each resource keeps its measured pace."""
        totals = self.totals[0]
        if self.lifetime.period:
            for name in ("used", "requests_after_end", "tolerated", "used_at_review"):
                self.accounts[name] = 0
            totals.revenue = totals.seen = totals.assigned = totals.seen_at_review = 0
        totals.opens, totals.closes, totals.clock = horizon.opens, horizon.closes, horizon.opens
        self.lifetime.period, self.lifetime.period_rejections = horizon.period, {}
        self._copy_terms(slice(None))

    def close_horizon(self) -> None:
        totals = self.totals[0]
        totals.left, totals.clock = 0, totals.closes

    def begin_day(self) -> None:
        self.accounts["used_today"] = 0

    def set_forecast(self, forecast: Forecast) -> None:
        totals = self.totals[0]
        totals.forecast_error, totals.after_today = forecast.forecast_error, forecast.after_today
        self.accounts["requests_after_end"][forecast.ending] = forecast.requests_after_end

    def amend(self, amendment: Amend) -> None:
        """Change the contracts. If that adds a resource, `accounts` is replaced by a longer array."""
        contracts, accounts, totals = self.contracts, self.accounts, self.totals[0]
        declared, columns = len(contracts.names), contracts.amend(amendment.changes)
        changed = [column for column in columns if column < declared]
        old = accounts[changed]
        allowed = np.maximum(caps_over(old, max(totals.seen, totals.assured)), old["tolerated"])
        accounts["tolerated"][changed], accounts["requests_after_end"][changed] = np.minimum(old["used"], allowed), 0
        self._copy_terms(columns)
        # A resource that is added only to be paused or resumed is most likely a mistyped name.
        empty = [contracts.names[c] for c in columns if c >= declared and contracts.resources[c] == Resource()]
        self.warn(
            f"An amendment added {shown(name)} with no terms.{suggestion(name, contracts.names[:declared])}"
            for name in empty[:1]
        )

    def adjust(self, correction: Adjust) -> None:
        """Book a correction of revenue and use. No resource's use falls below 0."""
        self.totals[0].revenue += correction.revenue
        for name, amount in correction.uses.items():
            account = self.accounts[self.contracts.column[name]]
            account.used, account.used_today = max(account.used + amount, 0), max(account.used_today + amount, 0)

    def count(self, block: SequencedBlock, reasons: Bytes) -> None:
        """Count the requests of a decided block, and its rejections by reason."""
        counts = self.lifetime
        counts.requests += len(block.requests)
        counts.passed_over += block.passed_over
        tables = (counts.rejections,) if block.closed else (counts.rejections, counts.period_rejections)
        for reason, count in zip(REASONS, np.bincount(reasons).tolist(), strict=False):
            if reason and count:
                for rejections in tables:
                    rejections[reason] = rejections.get(reason, 0) + count

    def warn(self, warnings: Iterable[str]) -> None:
        """Keep each new warning once, up to MAX_WARNINGS in all."""
        self.lifetime.warnings = list(dict.fromkeys([*self.lifetime.warnings, *warnings]))[:MAX_WARNINGS]

    def state(self) -> Parts:
        return (
            {"tally": pack(self.lifetime), "amendments": self.contracts.amendments.encode()}
            | nested("accounts", column_parts(self.accounts[_USAGE], _STORED_NAMES))
            | nested("totals", column_parts(self.totals, _STORED_NAMES))
            | nested("past", self.past.state())
        )

    def load(self, parts: Parts) -> None:
        """Restore a new ledger from what `state` returned. Raise ValueError if no run could have written that."""
        self.lifetime = unpack(parts["tally"], LifetimeCounts)
        self._copy_terms(self.contracts.amend(parts["amendments"].decode()))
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

    def _copy_terms(self, columns: list[int] | slice) -> None:
        """Copy these resources' terms, as they hold in the current horizon, from the contracts into the accounts."""
        self.accounts = zero_padded(self.accounts, len(self.contracts.terms))
        totals, terms = self.totals[0], self.contracts.terms[columns]
        if totals.timed and totals.opens < totals.closes:
            terms = in_force(terms, totals.opens, totals.closes)
        for name in _TERMS:
            self.accounts[name][columns] = terms[name]
