"""The part of a pool's ledger that only further terms need. A pool that has none has no such part."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OF_OFFERS
from allocator.decision.further.cancellation_forecast import set_all_pending
from allocator.decision.further.cancellations import Cancellations
from allocator.decision.further.closed_windows import ClosedWindows
from allocator.decision.further.frequency_counts import FrequencyCounts, set_windows
from allocator.decision.further.shares import as_amounts, shares_in, start_new_shares
from allocator.decision.further.tables import tables_of
from allocator.decision.limit_ledger import LimitLedger, Windows
from allocator.kernels.compilation import Indices, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import FurtherOverall, FurtherView, Increment
from allocator.policies.view import Account, Totals
from allocator.requests.record import MAX_OPTIONS
from allocator.sequencing.steps import SequencedBlock
from allocator.state.packing import Parts, column_parts, load_columns, nested, require, within

FADING = 0.9  # At each review, the sample of offers beyond frequency caps fades by this factor.
MOST_UNREACHABLE = 0.99
# A floor is met early by these shares of a counted horizon: if frequency caps block all of its offers, as they block
# the most late in a window, and if a share ties it to another resource, which needs requests of its own.
EARLY_IF_CAPPED, EARLY_IF_TIED = 0.1, 0.05
_STORED = {  # The other fields follow from the contracts, or serve only the current request.
    "overall": ["age", "widest"],
    "shares": [
        *("base_use", "first_seq", "born", "requests", "best", "best_square", "spread", "revenue_range", "risky"),
        *("level", "left", "supply", "variance", "path", "drift", "follows_surplus", "at_risk"),
    ],
    "rebates": ["pursued", "born", "offers", "offered", "unit"],
    "frequency_caps": ["born", "offers", "beyond"],
    "accounts": ["pending", "unsettled", "cancelled_share", "unreachable", "early"],
    "limits": ["pending", "unsettled"],
}


class FurtherLedger:
    """Tie the further terms to the ledger's lines. Call `amended` whenever the contracts change."""

    def __init__(
        self,
        contracts: Contracts,
        totals: StructuredArray[Totals],
        limits: LimitLedger,
        accounts: Callable[[], StructuredArray[Account]],
        seq: int,
    ) -> None:
        """The pool has had `seq` requests."""
        self._contracts, self._totals, self._limits, self._accounts = contracts, totals, limits, accounts
        self._overall, self._allowed = zeros_of(FurtherOverall, 1), np.zeros(MAX_OPTIONS, np.bool_)
        self.counts, self.closed = FrequencyCounts(self._overall), ClosedWindows()
        self.cancellations = Cancellations(contracts.pool.cancellable) if contracts.pool.cancellable else None
        self.tables = tables_of(contracts, None, 0)
        self._follow_tables(seq)

    def view(self, values: Longs | None = None, uses: int = 0) -> FurtherView:
        """Return the arrays for requests with these values of attributes, and at most so many uses in all."""
        tables, counts = self.tables, self.counts
        counts.reserve(uses * self.increments_per_use)
        values = np.empty(0, np.int64) if values is None else values
        shares = tables.shares, tables.links, self._active, self._allowed
        frequency = tables.frequency_caps, counts.slots, counts.increments, values
        return FurtherView(self._overall, tables.resources, *shares, tables.rebates, tables.regrets, *frequency)

    def amended(self, seq: int, earlier_rows: Longs | None) -> None:
        """Follow the contracts. `earlier_rows` has the row that each further limit had, if they have moved."""
        self.tables = tables_of(self._contracts, self.tables, int(self._overall[0].age))
        self._follow_tables(seq)
        if earlier_rows is not None:
            self.closed.renumber(earlier_rows)

    def follow_windows(self) -> None:
        """Forget the frequency caps' windows that have ended, and give each cap and each rebate its current terms."""
        self.counts.expire(self._limits.position.time)
        if len(caps := self.tables.frequency_caps):
            set_windows(caps, self._contracts.further.attributes, *self._limits.edges(caps["row"]))
        self.set_penalties()

    def set_penalties(self) -> None:
        """Show the policy what a unit short of a rebate's floor costs. While it is pursued, any may be the last."""
        owners, rebates = self.tables.rebates["owner"], self.tables.rebates
        declared = self._contracts.terms["penalty"][owners]
        self._accounts()["penalty"][owners] = declared + rebates["pursued"] * rebates["rebate"] / rebates["unit"]

    def for_judging(self, windows: Windows, *, own: bool) -> Windows:
        """Return further limits, or the resources' `own`, with their shares as amounts and their declared penalties."""
        windows, owners = as_amounts(windows, self.tables.shares, own=own), self.tables.rebates["owner"]
        if own:
            windows.held["penalty"][owners] = self._contracts.terms["penalty"][owners]
        return windows

    def end_windows(self, ended: Windows, *, own: bool) -> None:
        """Start the shares afresh in windows that `for_judging` returned, and keep those for late cancellations."""
        if self.cancellations:
            first_seq = np.zeros(len(ended.rows), np.int64) if own else self._limits.history["first_seq"][ended.rows]
            self.closed.add(ended, first_seq, self.tables, self.cancellations.oldest_clock, own=own)
        self.tables.shares["base_use"][shares_in(self.tables.shares, ended.rows, own=own)[0]] = 0

    def count(self, block: SequencedBlock, taken: Indices, period: int) -> StructuredArray[Increment]:
        """Store what a decided block was given. Return its increments of frequency caps, by its own requests."""
        increments = self.counts.store()
        increments = increments[increments["request"] >= 0]
        increments["request"] -= self._totals[0].seen - len(taken)
        if self.cancellations:
            self.cancellations.add(block, taken, increments, self._limits.position.time, period)
        return increments

    def review(self) -> None:
        """Tell the policy how much of each resource's supply is beyond its frequency caps."""
        caps, unreachable = self.tables.frequency_caps, self._accounts()["unreachable"]
        unreachable[caps["owner"]] = 0
        np.maximum.at(unreachable, caps["owner"], np.minimum(caps["beyond"] / (caps["offers"] + 1), MOST_UNREACHABLE))
        resources = self.tables.resources
        tied = resources["last_link"] > resources["first_link"]
        self._accounts()["early"] = EARLY_IF_CAPPED * unreachable + EARLY_IF_TIED * tied
        caps["offers"] *= FADING
        caps["beyond"] *= FADING
        self.counts.merge()

    def expect_cancellations(self) -> None:
        """Tell the policy how much of each resource's use, so far and to come, will be cancelled."""
        if cancellations := self.cancellations:
            accounts, latest = self._accounts(), partial(cancellations.latest, self._totals[0].clock)
            accounts["cancelled_share"], recent = cancellations.rates.forecast(accounts["largest_use"], latest)
            for lines in (accounts, self._limits.rows):
                set_all_pending(lines, accounts, recent)

    def forget_assignments(self) -> None:
        """Keep only what follows from the log alone, which is the count of offers and where each share began."""
        shares, self.tables = self.tables.shares, tables_of(self._contracts, None, 0)
        self._overall[["widest", "filled"]] = 0
        self.counts, self.closed = FrequencyCounts(self._overall), ClosedWindows()
        if self.cancellations:
            self.cancellations.forget_assignments()
        self._follow_tables(0)
        self.tables.shares["base_use"] = shares["base_use"] * (shares["base"] == OF_OFFERS)
        self.tables.shares["first_seq"] = shares["first_seq"]

    def state(self) -> Parts:
        parts = {"regrets": self.tables.regrets.tobytes(), "closed": self.closed.state()}
        for prefix, array in self._stored().items():
            # Only the ledger's lines have the rows that `TouchedRows` follows, so the others are given whole.
            whole = {name: array[name].tobytes() for name in _STORED[prefix] if prefix not in ("accounts", "limits")}
            parts |= nested(prefix, whole or column_parts(array, {}))
        cancellations = nested("cancellations", self.cancellations.state()) if self.cancellations else {}
        return parts | nested("counts", self.counts.state()) | cancellations

    def load(self, parts: Parts, seq: int) -> None:
        """Restore what `state` returned, once the contracts are restored. The pool has had `seq` requests."""
        for prefix, array in self._stored().items():
            load_columns(array, within(prefix, parts), {})
            require(not any(np.isnan(array[name]).any() for name in _STORED[prefix]), prefix)
        rebates, resources = self.tables.rebates, len(self._contracts.names)
        require(((rebates["offers"] >= 0) & (rebates["offers"] < 2**53)).all() and self._overall[0].age >= 0, "rebates")
        self.tables.regrets[:] = np.frombuffer(parts["regrets"]).reshape(len(self.tables.regrets))
        self.closed.load(parts["closed"], resources, len(self._limits.rows))
        self.follow_windows()
        self.counts.load(within("counts", parts))
        if self.cancellations:
            self.cancellations.load(within("cancellations", parts), seq, resources)

    def _follow_tables(self, seq: int) -> None:
        tables, overall, accounts = self.tables, self._overall[0], self._accounts()
        start_new_shares(tables, accounts, self._limits.rows, self._totals[0].opens, seq)
        overall.ranked = bool(self._contracts.further.ranks or len(tables.rebates))
        overall.attributes = len(self._contracts.further.attributes)
        self._active = np.zeros(len(tables.shares), np.int64)
        caps = tables.resources["last_frequency_cap"] - tables.resources["first_frequency_cap"]
        self.increments_per_use = 2 * int(caps.max(initial=0))  # A use and its offer may each be counted.
        accounts["unreachable"][caps == 0] = accounts["surcharge"] = 0
        if self.cancellations:
            self.cancellations.rates.resize(len(accounts))
        self.follow_windows()

    def _stored(self) -> dict[str, np.ndarray]:
        lines = {"overall": self._overall, "accounts": self._accounts(), "limits": self._limits.rows}
        return {name: (self.tables._asdict() | lines)[name][fields] for name, fields in _STORED.items()}
