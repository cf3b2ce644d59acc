"""Carry out the sequencer's steps: one pool's ledger, its policy's state and the estimates that wait."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from numbers import Real
from typing import assert_never

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource
from allocator.contracts.terms import TERMS, caps_over, grown, in_force
from allocator.decision import pace
from allocator.decision.assignments import AssignmentBlock, Explanation
from allocator.decision.cap_guard import CLOSED, REASONS
from allocator.decision.loop import Choices, decision_loop, describe_taken
from allocator.decision.periods import PastPeriods, Standing, standing
from allocator.errors import InputError, shown, suggestion
from allocator.kernels.compilation import Bytes, Floats, Indices
from allocator.policies.estimation import Estimate
from allocator.policies.registry import make_policy
from allocator.policies.view import ACCOUNT, TOTALS, View
from allocator.requests.blocks import Requests
from allocator.requests.names import Names
from allocator.requests.record import Adjust, Amend
from allocator.sequencing.steps import (
    Adopt,
    Close,
    EndStage,
    Forecast,
    NewDay,
    Notice,
    Open,
    Review,
    SequencedBlock,
    Step,
)
from allocator.state.packing import Count, Parts, load_records, nested, pack, record_parts, require, unpack, within

MAX_WARNINGS = 100
_HUGE = 1e150  # no sum in a ledger comes near it


class Reading(msgspec.Struct, frozen=True):
    """Every resource's use and price at a review or at a horizon's end, for reports and alerts."""

    pool: str
    seq: int
    clock: float
    revenue: float
    used: Floats
    price: Floats
    at_risk: Indices
    period: str | None = None  # `revenue` and `used` start afresh in each


class Tally(msgspec.Struct):
    """Counts over the pool's whole life, and the present period."""

    requests: Count = 0
    passed_over: Count = 0
    rejections: dict[str, int] = {}
    warnings: list[str] = []
    period: str | None = None
    period_rejections: dict[str, int] = {}


class Decider:
    def __init__(self, pool: Pool, *, explain: bool = False) -> None:
        self.pool, self._explain = pool, explain
        self.policy = make_policy(pool)
        self.loop = decision_loop(type(self.policy))  # type: ignore[arg-type]  # mypy takes a class for unhashable
        self.contracts = Contracts(pool)
        self.tally, self.past = Tally(), PastPeriods()
        self._estimates: dict[str, bytes] = {}
        self.view = View(
            np.zeros(0, ACCOUNT),
            np.zeros(1, TOTALS),
            np.zeros(0, [(name, "f8") for name in self.policy.resource_fields]),
            np.zeros(1, [(name, "f8") for name in self.policy.overall_fields]),
            np.empty(0),
        )
        self._table = b""
        self._take_terms(slice(None))

    def start(self, prices: Mapping[str, float] | None = None) -> None:
        """Begin a new pool, perhaps with an earlier run's prices. The other way to begin is `load`."""
        self._set_table(np.array(self.policy.table(), np.float64))
        totals = self.view.totals
        totals["must_assign"], totals["timed"] = self.pool.must_assign, self.pool.timed
        totals["left"] = self.pool.requests or 1
        if not self.pool.timed:
            totals["assured"] = totals["closes"] = totals["left"]
        self._warn(self.policy.start(self.view))
        if prices:
            _check_prices(prices)
            self.policy.warm_start(self.view, np.array([prices.get(name, math.nan) for name in self.contracts.names]))

    def receive(self, estimate: Estimate) -> None:
        self._estimates[str(estimate.stage)] = pack(estimate.values)

    def take(self, step: Step, *, read: bool = True) -> AssignmentBlock | Reading | None:
        """Carry out a step. Before an Adopt, its estimate must have been received. `read` asks for Readings."""
        match step:
            case SequencedBlock():
                return self._decide(step)
            case Open():
                self._open(step)
            case Close():
                totals = self.view.totals
                totals["left"], totals["clock"] = 0, totals["closes"]
                pace.review(self.view)
                return self.reading() if read else None
            case NewDay():
                self.view.accounts["used_today"] = 0
            case Forecast():
                self.view.totals["doubt"], self.view.totals["after_today"] = step.doubt, step.after_today
                self.view.accounts["after"][step.ending] = step.after
            case Review():
                pace.review(self.view)
                return self.reading() if read else None
            case EndStage():
                self.policy.end_stage(self.view, step.stage)
            case Adopt():
                self._warn(self.policy.adopt(self.view, step.stage, unpack(self._estimates.pop(str(step.stage)))))
                self._set_table(self.view.table)  # the one step at which a policy may change it
            case Notice():
                self._warn([step.warning])
            case Amend():
                self._amend(step)
            case Adjust():
                self._adjust(step)
            case _:
                assert_never(step)
        return None

    def reading(self) -> Reading:
        totals, used = self.view.totals[0], self.view.accounts["used"].copy()
        at_risk = np.flatnonzero(pace.projection(self.view)[1]).astype(np.int32)
        clock, revenue = float(totals["clock"]), float(totals["revenue"])
        prices, tally = self.policy.prices(self.view), self.tally
        return Reading(self.pool.name, tally.requests, clock, revenue, used, prices, at_risk, tally.period)

    def standing(self, *, ended: bool) -> Standing:
        """The present horizon's."""
        prices = self.policy.prices(self.view)
        return standing(self.view, self.tally.period, self.tally.period_rejections, prices, ended=ended)

    def state(self) -> Parts:
        parts = {"tally": pack(self.tally), "amendments": self.contracts.amendments.encode(), "table": self._table}
        for name, records in self._records().items():
            parts |= nested(name, record_parts(records))
        return parts | nested("estimates", self._estimates) | nested("past", self.past.state())

    def load(self, parts: Parts) -> None:
        self.tally = unpack(parts["tally"], Tally)
        self._take_terms(self.contracts.amend(parts["amendments"].decode()))
        self._set_table(np.frombuffer(parts["table"]).copy())
        for name, records in self._records().items():
            load_records(records, within(name, parts))
        self._take_terms(slice(None))  # which floors are in force follows from the totals
        self._estimates = within("estimates", parts)
        self.past.load(within("past", parts), len(self.contracts.names))
        for records in map(self._records().__getitem__, ("accounts", "totals")):
            for name in records.dtype.names or ():
                require((np.abs(records[name]) < _HUGE).all(), name)
        totals = self.view.totals[0]
        require(min(totals["seen"], totals["left"], self.view.accounts["used"].min(initial=0)) >= 0, "ledger")
        require(totals["timed"] == self.pool.timed and totals["must_assign"] == self.pool.must_assign, "totals")
        require(max(totals["seen"], totals["assigned"], totals["seen_at_review"]) <= self.tally.requests, "totals")
        require(not self.pool.timed or abs(totals["clock"]) < 2**53, "clock")
        self.policy.check_state(self.view)

    def check_follows(self, seq: int, estimates_due: Iterable[int]) -> None:
        """After `load`: a sequencer that has passed `seq` requests must be able to go on with this decider."""
        require(seq == self.tally.requests, "count of requests")
        trial = View(*map(np.copy, self.view))
        for stage in estimates_due:
            list(self.policy.adopt(trial, stage, unpack(self._estimates[str(stage)], dict[str, Floats])))

    def _records(self) -> dict[str, np.ndarray]:
        """What changes in the view. The terms are left out: they follow from the contracts."""
        view, changing = self.view, [name for name in ACCOUNT.names or () if name not in (TERMS.names or ())]
        accounts = view.accounts[changing]
        return {"accounts": accounts, "totals": view.totals, "resources": view.resources, "overall": view.overall}

    def _set_table(self, table: Floats) -> None:
        self.view, self._table = self.view._replace(table=table), table.tobytes()

    def _take_terms(self, columns: list[int] | slice) -> None:
        terms, view = self.contracts.terms, self.view
        self.view = view._replace(
            accounts=grown(view.accounts, len(terms)), resources=grown(view.resources, len(terms))
        )
        totals, terms = view.totals[0], terms[columns]
        if totals["timed"] and totals["opens"] < totals["closes"]:
            terms = in_force(terms, totals["opens"], totals["closes"])
        for name in TERMS.names or ():
            self.view.accounts[name][columns] = terms[name]

    def _open(self, horizon: Open) -> None:
        """Floors and caps start afresh. The policy keeps what it has learnt, and the ledger each resource's pace."""
        accounts, totals, tally = self.view.accounts, self.view.totals, self.tally
        if tally.period:
            self.past.add(self.standing(ended=True))
            for name in ("used", "after", "tolerated", "used_at_review"):
                accounts[name] = 0
            for name in ("seen", "revenue", "assigned", "seen_at_review"):
                totals[name] = 0
        totals["opens"], totals["closes"], totals["clock"] = horizon.opens, horizon.closes, horizon.opens
        tally.period, tally.period_rejections = horizon.period, {}
        self._take_terms(slice(None))
        self._warn(self.policy.start(self.view))

    def _warn(self, warnings: Iterable[str]) -> None:
        self.tally.warnings = list(dict.fromkeys([*self.tally.warnings, *warnings]))[:MAX_WARNINGS]

    def _amend(self, amendment: Amend) -> None:
        contracts, before, totals = self.contracts, self.view.accounts, self.view.totals[0]
        declared, columns = len(contracts.names), contracts.amend(amendment.changes)
        changed = [column for column in columns if column < declared]
        old = before[changed]
        allowed = np.maximum(caps_over(old, max(totals["seen"], totals["assured"])), old["tolerated"])
        before["tolerated"][changed], before["after"][changed] = np.minimum(old["used"], allowed), 0
        self._take_terms(columns)
        # Adding a resource only to pause or resume it is most likely a slip of the pen.
        bare = [contracts.names[c] for c in columns if c >= declared and contracts.resources[c] == Resource()]
        self._warn(
            f"An amendment added {shown(name)} with no terms.{suggestion(name, contracts.names[:declared])}"
            for name in bare[:1]
        )

    def _adjust(self, correction: Adjust) -> None:
        self.view.totals["revenue"] += correction.revenue
        for name, amount in correction.uses.items():
            account = self.view.accounts[self.contracts.column[name]]
            account["used"] = max(account["used"] + amount, 0)
            account["used_today"] = max(account["used_today"] + amount, 0)

    def _decide(self, batch: SequencedBlock) -> AssignmentBlock:
        requests, count = batch.requests, len(batch.requests)
        if batch.closed:
            return self._refuse(batch)
        explained = len(requests.channel) * self._explain
        choices = Choices(
            np.empty(count, np.int32), np.empty(count, np.uint8), np.empty(explained), np.empty(explained, np.int32)
        )
        self.loop(self.view, requests.options, batch.left, batch.clock, choices)
        self.count(batch, choices.reason)
        channel, revenue = np.empty(count, np.int32), np.empty(count)
        describe_taken(choices.option, requests.channel, requests.options.revenue, channel, revenue)
        explain = self._explanations(requests, choices) if self._explain else None
        return AssignmentBlock(
            self.pool.name,
            batch.seq,
            requests.ids,
            channel,
            requests.names,
            revenue,
            choices.reason,
            batch.period,
            explain,
        )

    def _refuse(self, batch: SequencedBlock) -> AssignmentBlock:
        count = len(batch.requests)
        channel, reason = np.full(count, -1, np.int32), np.full(count, CLOSED, np.uint8)
        self.count(batch, reason)
        explain: list[Explanation] | None = [[] for _ in range(count)] if self._explain else None
        return AssignmentBlock(
            self.pool.name,
            batch.seq,
            batch.requests.ids,
            channel,
            Names.of([]),
            np.zeros(count),
            reason,
            batch.period,
            explain,
        )

    def count(self, batch: SequencedBlock, reasons: Bytes) -> None:
        """Take note of a batch that the loop has decided."""
        tally = self.tally
        tally.requests += len(batch.requests)
        tally.passed_over += batch.passed_over
        for reason, count in zip(REASONS, np.bincount(reasons).tolist(), strict=False):
            if reason and count:
                for rejections in (tally.rejections,) if batch.closed else (tally.rejections, tally.period_rejections):
                    rejections[reason] = rejections.get(reason, 0) + count

    def _explanations(self, requests: Requests, choices: Choices) -> list[Explanation]:
        columns = (requests.channel, requests.options.revenue, choices.score, choices.blocked_by)
        options = [
            {"channel": requests.names[channel], "revenue": revenue, "score": score}
            | ({"blocked_by": self.contracts.names[resource]} if resource >= 0 else {})
            for channel, revenue, score, resource in zip(*(column.tolist() for column in columns), strict=True)
        ]
        first = requests.options.first_option.tolist()
        return [options[low:high] for low, high in pairwise(first)]


def _check_prices(prices: object) -> None:
    if not isinstance(prices, Mapping):
        raise InputError(f"prices: expected a price for each resource, by name, got a {type(prices).__name__}.")
    for name, price in prices.items():
        if not isinstance(price, Real) or not math.isfinite(price):
            raise InputError(f"prices: expected a finite number for the resource {shown(name)}, got {shown(price)}.")
