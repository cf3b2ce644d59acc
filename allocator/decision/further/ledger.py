"""The part of a pool's ledger that only further terms need. A pool that has none has no such part."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.decision.further.cancellations import Cancellations, set_unsettled
from allocator.decision.further.closed_windows import ClosedWindow, ClosedWindows
from allocator.decision.further.frequency_counts import FrequencyCounts
from allocator.decision.further.tables import Tables, tables_of
from allocator.decision.limit_ledger import LimitLedger, Windows
from allocator.decision.periods import one_use_of
from allocator.kernels.compilation import Indices, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import Counted, FurtherOverall, FurtherView
from allocator.policies.view import Account, Totals
from allocator.requests.record import MAX_OPTIONS
from allocator.requests.texts import Texts
from allocator.sequencing.deduplication import hash_ids
from allocator.sequencing.steps import SequencedBlock
from allocator.state.packing import Parts, column_parts, load_columns, nested, require, within

FADING = 0.9  # At each review, the sample of offers beyond frequency caps fades by this factor.
MOST_UNREACHABLE = 0.99
_STORED = {  # The other fields follow from the contracts, or serve only the current request.
    "overall": ["age", "widest"],
    "shares": [
        *("counted", "born", "requests", "best", "best_square", "spread", "worth", "risky", "level"),
        *("left", "supply", "variance", "path", "drift", "banking", "at_risk"),
    ],
    "rebates": ["pursued", "born", "offers", "offered", "unit"],
    "frequency_caps": ["offers", "beyond"],
    "accounts": ["pending", "unsettled", "cancelled_share", "unreachable"],
    "limits": ["pending", "unsettled"],
}


class FurtherLedger:
    """Call `amended` once the ledger's lines are in place, and again whenever the contracts change."""

    def __init__(
        self,
        contracts: Contracts,
        totals: StructuredArray[Totals],
        limits: LimitLedger,
        accounts: Callable[[], StructuredArray[Account]],
    ) -> None:
        self._contracts, self._totals, self._limits, self._accounts = contracts, totals, limits, accounts
        self._overall, self._allowed = zeros_of(FurtherOverall, 1), np.zeros(MAX_OPTIONS, np.bool_)
        self.counts, self.closed = FrequencyCounts(self._overall), ClosedWindows()
        self.cancellations = Cancellations(contracts.pool.cancellable) if contracts.pool.cancellable else None
        self.tables: Tables

    def view(self, values: Longs | None = None, uses: int = 0) -> FurtherView:
        """Return the arrays for requests with these values of attributes, and at most so many uses in all."""
        tables, counts = self.tables, self.counts
        counts.reserve(uses * self.counts_per_use)
        values = np.empty(0, np.int64) if values is None else values
        shares = tables.shares, tables.links, self._active, self._allowed
        frequency = tables.frequency_caps, counts.slots, counts.counted, values
        return FurtherView(self._overall, tables.resources, *shares, tables.rebates, tables.regrets, *frequency)

    def amended(self, earlier_rows: Longs | None = None) -> None:
        """Follow the contracts. `earlier_rows` has the row that each further limit had, if they have moved."""
        overall, accounts, totals = self._overall[0], self._accounts(), self._totals[0]
        self.tables = tables = tables_of(self._contracts, getattr(self, "tables", None), int(overall.age))
        for place in tables.new_shares.tolist():
            share, base = tables.shares[place], int(tables.shares["base"][place])  # A record has a `base` of its own.
            line = accounts[share.owner] if share.row == OWN_LIMIT else self._limits.rows[share.row]
            if share.row == OWN_LIMIT and base != OF_OFFERS and line.opens <= totals.opens:
                share.counted = accounts[base].used
            else:  # What the base has had in this window is not known, so the share holds from now on.
                share.counted = line.used / share.ratio if share.ratio else 0.0
        rank, first, last = (tables.resources[key] for key in ("rank", "first_frequency_cap", "last_frequency_cap"))
        overall.ranked, overall.attributes = bool(rank.any()), len(self._contracts.further.attributes)
        self._active = np.zeros(len(tables.shares), np.int64)
        self.counts_per_use = 2 * int((last - first).max(initial=0))  # A use and its offer may each be counted.
        accounts["unreachable"][first == last] = accounts["surcharge"] = 0
        if self.cancellations:
            self.cancellations.resize(len(accounts))
        if earlier_rows is not None:
            self.closed.renumber(earlier_rows)
        self.follow_windows()

    def follow_windows(self) -> None:
        """Forget the frequency caps' windows that have ended, and give each cap and each rebate its current terms."""
        self.counts.expire(self._limits.position.time)
        self.set_penalties()
        if not len(caps := self.tables.frequency_caps):
            return
        starts, caps["expires"] = self._limits.edges(caps["row"])
        names = hash_ids(Texts.of([name.encode() for name in self._contracts.further.attributes]))
        parts = np.rec.fromarrays([names[caps["attribute"]], caps["owner"], starts, caps["expires"]])
        edges = np.arange(len(caps) + 1, dtype=np.int32) * parts.itemsize
        salts = hash_ids(Texts(parts.tobytes(), edges[:-1], edges[1:])).view(np.int64) | 1
        # Limits with the same attribute and window share their counts, so only the lowest cap of them counts.
        order = np.lexsort((caps["cap"], salts))
        salts[order[1:][np.diff(salts[order]) == 0]] = 0
        caps["salt"] = salts

    def set_penalties(self) -> None:
        """Show the policy what a unit short of a rebate's floor costs. While it is pursued, any may be the last."""
        owners, rebates = self.tables.rebates["owner"], self.tables.rebates
        declared = self._contracts.terms["penalty"][owners]
        self._accounts()["penalty"][owners] = declared + rebates["pursued"] * rebates["rebate"] / rebates["unit"]

    def with_shares(self, windows: Windows, *, own: bool) -> Windows:
        """Return the windows of further limits, or of the resources' `own`, with their shares as amounts."""
        held, floor, cap = windows.held.copy(), windows.floor.copy(), windows.cap.copy()
        shares, places = self._shares_of(windows.rows, own=own)
        for is_cap, amounts, key in ((False, floor, "floor_share"), (True, cap, "cap_share")):
            those = shares["is_cap"] == is_cap
            amounts[places[those]] = (shares["ratio"] * shares["counted"])[those]
            held[key][places[those]] = np.maximum(shares["ratio"][those], 1e-300)  # This marks it as a share.
        held["tolerated"] += np.where((held["cap_share"] > 0) & (held["reserved"] > 0), held["used"], 0)
        if own:
            owners = self.tables.rebates["owner"]
            held["penalty"][owners] = self._contracts.terms["penalty"][owners]
        return windows._replace(held=held, floor=floor, cap=cap)

    def end_windows(self, ended: Windows, *, own: bool) -> None:
        """Start the shares afresh in the windows that `with_shares` returned, which have ended."""
        shares, places = self._shares_of(ended.rows, own=own)
        if self.cancellations:
            closed, floors = zeros_of(ClosedWindow, len(ended.rows)), ~shares["is_cap"] & (shares["base"] != OF_OFFERS)
            for name in ("owner", "opens", "closes", "used", "penalty"):
                closed[name] = ended.held[name]
            closed["row"], closed["floor"] = OWN_LIMIT if own else ended.rows, ended.floor * (ended.repeats > 0)
            closed["base"][places[floors]], closed["ratio"][places[floors]] = (
                shares["base"][floors],
                shares["ratio"][floors],
            )
            closed["one_use"] = one_use_of(ended.held, "floor_share")
            if own:
                closed["rebate"][self.tables.rebates["owner"]] = self.tables.rebates["rebate"]
            self.closed.add(closed, self.cancellations.oldest_clock)
        row = self.tables.shares["row"]
        self.tables.shares["counted"][row == OWN_LIMIT if own else np.isin(row, ended.rows)] = 0

    def count(self, block: SequencedBlock, taken: Indices, period: int) -> StructuredArray[Counted]:
        """Store what a decided block was given. Return its amounts under frequency caps, by its own requests."""
        counted = self.counts.store()
        counted = counted[counted["request"] >= 0]
        counted["request"] -= self._totals[0].seen - len(taken)
        if self.cancellations:
            self.cancellations.add(block, taken, counted, self._limits.position.time, period)
        return counted

    def adjust(self, column: int, amount: float, booked: Callable[[int, int], bool]) -> None:
        """Correct the shares of which this resource is the base, where `booked(owner, row)` says that it counted."""
        own, accounts = self.tables.resources[column], self._accounts()
        for place in self.tables.links[own.first_link : own.last_link].tolist():
            share, base = self.tables.shares[place], self.tables.shares["base"][place]
            if base == column and booked(share.owner, share.row):
                share.counted = max(share.counted + amount, 0.0)
                if share.is_cap and amount < 0:  # The cap was kept when the use was made.
                    line = accounts[share.owner] if share.row == OWN_LIMIT else self._limits.rows[share.row]
                    line.tolerated = line.used

    def review(self) -> None:
        """Tell the policy how much of each resource's supply is beyond its frequency caps."""
        caps, unreachable = self.tables.frequency_caps, self._accounts()["unreachable"]
        unreachable[caps["owner"]] = 0
        np.maximum.at(unreachable, caps["owner"], np.minimum(caps["beyond"] / (caps["offers"] + 1), MOST_UNREACHABLE))
        caps["offers"] *= FADING
        caps["beyond"] *= FADING
        self.counts.merge()

    def expect_cancellations(self) -> None:
        """Tell the policy how much of each resource's use, so far and to come, will be cancelled."""
        if self.cancellations:
            accounts = self._accounts()
            share, recent = self.cancellations.outlook(self._totals[0].clock, accounts["largest_use"])
            accounts["cancelled_share"] = share
            for lines in (accounts, self._limits.rows):
                set_unsettled(lines, accounts, recent)

    def state(self) -> Parts:
        parts = {"regrets": self.tables.regrets.tobytes(), "closed": self.closed.state()}
        for prefix, array in self._stored().items():
            parts |= nested(prefix, column_parts(array, {}))
        cancellations = nested("cancellations", self.cancellations.state()) if self.cancellations else {}
        return parts | nested("counts", self.counts.state()) | cancellations

    def load(self, parts: Parts, seq: int) -> None:
        """Restore what `state` returned, after `amended`. The pool has had `seq` requests."""
        for prefix, array in self._stored().items():
            load_columns(array, within(prefix, parts), {})
            require(not any(np.isnan(array[name]).any() for name in _STORED[prefix]), prefix)
        rebates, resources = self.tables.rebates, len(self._contracts.names)
        require(((rebates["offers"] >= 0) & (rebates["offers"] < 2**53)).all() and self._overall[0].age >= 0, "rebates")
        self.tables.regrets[:] = np.frombuffer(parts["regrets"]).reshape(len(self.tables.regrets))
        self.closed.load(parts["closed"], resources, len(self._limits.rows))
        self.counts.load(within("counts", parts))
        if self.cancellations:
            self.cancellations.load(within("cancellations", parts), seq, resources)
        self.set_penalties()

    def _stored(self) -> dict[str, np.ndarray]:
        arrays = self.tables._asdict() | {"overall": self._overall, "limits": self._limits.rows}
        return {name: (arrays | {"accounts": self._accounts()})[name][fields] for name, fields in _STORED.items()}

    def _shares_of(self, rows: Longs, *, own: bool) -> tuple[np.ndarray, Longs]:
        """Return the shares of these resources or further limits, and each one's place among them."""
        shares = self.tables.shares
        shares = shares[shares["row"] == OWN_LIMIT if own else np.isin(shares["row"], rows)]
        order = np.argsort(rows, kind="stable")
        return shares, order[np.searchsorted(rows, shares["owner" if own else "row"], sorter=order)]
