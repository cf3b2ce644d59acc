"""Carry out the sequencer's steps for one pool: run the policy over the requests, and keep the ledger up to date."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from copy import deepcopy
from itertools import pairwise
from numbers import Real
from typing import assert_never

import msgspec
import numpy as np

from allocator.contracts.pool import Pool
from allocator.contracts.terms import zero_padded
from allocator.decision import pace
from allocator.decision.assignments import AssignmentBlock, Explanation, OptionScore
from allocator.decision.cap_guard import CLOSED
from allocator.decision.ledger import Ledger
from allocator.decision.loop import Choices, decision_loop, describe_taken
from allocator.decision.periods import HorizonResult, judge_horizon
from allocator.errors import InputError, shown
from allocator.kernels.compilation import Bytes, Floats, Indices
from allocator.kernels.structured_arrays import float_fields
from allocator.policies.adaptive.planned import Planned
from allocator.policies.adaptive.planning.outlook import Outlook
from allocator.policies.adaptive.planning.planner import Planner
from allocator.policies.estimation import Estimate
from allocator.policies.registry import make_policy
from allocator.policies.view import View
from allocator.requests.blocks import Requests
from allocator.requests.names import Names
from allocator.requests.record import Adjust, Amend
from allocator.sequencing.steps import (
    Adopt,
    Close,
    EndStage,
    Forecast,
    NewWindow,
    Notice,
    Open,
    Review,
    SequencedBlock,
    Step,
)
from allocator.state.packing import Parts, column_parts, load_columns, nested, pack, require, unpack, within


class Measurement(msgspec.Struct, frozen=True):
    """Every resource's use and price at a review or at the end of a horizon. Charts and alerts are made from these."""

    pool: str
    seq: int
    clock: float
    revenue: float
    used: Floats
    price: Floats
    at_risk: Indices  # These resources are expected to miss a floor.
    period: str | None = None  # `revenue` and `used` start again from 0 in each period.
    planned: Floats = msgspec.field(default_factory=lambda: np.empty(0))  # The plan expected this use by now.


class Decider:
    """Decide one pool's requests. It holds the ledger, the policy's state and the estimates that are not yet due.

    Call either `start` or `load` before the first step.
    """

    def __init__(self, pool: Pool, *, explain: bool = False) -> None:
        self.pool, self._explain = pool, explain
        self.policy, self.ledger = make_policy(pool), Ledger(pool)
        self.contracts = self.ledger.contracts
        self.loop = decision_loop(type(self.policy))  # type: ignore[arg-type]  # To mypy a class is unhashable.
        self.view: View = View(
            self.ledger.accounts,
            self.ledger.totals,
            float_fields(self.policy.resource_fields, len(self.ledger.accounts)),
            float_fields(self.policy.overall_fields, 1),
            np.empty(0),
            self.ledger.limits.rows,
        )
        self.planner = Planner(self.contracts) if isinstance(self.policy, Planned) else None
        self._add_new_resources()
        self._estimates: dict[str, bytes] = {}
        self._packed_table = b""

    def start(self, prices: Mapping[str, float] | None = None) -> None:
        """Set up the policy for a new pool, with an earlier run's prices if they are given."""
        self._set_table(np.array(self.policy.table(), np.float64))
        self.ledger.warn(self.policy.start(self.view))
        if prices:
            _check_prices(prices)
            self.policy.warm_start(self.view, np.array([prices.get(name, math.nan) for name in self.contracts.names]))

    def receive(self, estimate: Estimate) -> None:
        """Hold a stage's estimate until the Adopt step at which it takes effect."""
        self._estimates[str(estimate.stage)] = pack(estimate.values)

    def take(self, step: Step, *, measure: bool = True) -> AssignmentBlock | Measurement | None:
        """Carry out one step, and return its output if it has any.

        An Adopt step needs its estimate to have been received. Without `measure`, a review returns nothing.
        """
        ledger = self.ledger
        match step:
            case SequencedBlock():
                return self._reject_all(step) if step.closed else self._decide(step)
            case Open():
                if ledger.lifetime.period:
                    ledger.limits.move_to(step.opens)  # The windows that end with a period count in it.
                    ledger.past.add(self.horizon_result(ended=True))
                ledger.open_horizon(step)
                ledger.warn(self.policy.start(self.view))
            case Close() | Review():
                if isinstance(step, Close):
                    ledger.close_horizon()
                pace.review(ledger.accounts, ledger.totals)
                return self.measure() if measure else None
            case NewWindow():
                ledger.limits.take(step)
            case Forecast():
                ledger.set_forecast(step)
                if self.planner and step.traffic:
                    self.planner.follow(self.view, step.traffic)
            case EndStage():
                self.policy.end_stage(self.view, step.stage)
            case Adopt():
                estimate = unpack(self._estimates.pop(str(step.stage)))
                ledger.warn(self.policy.adopt(self.view, step.stage, estimate))
                ledger.warn(self.planner.adopt(self.view, estimate) if self.planner else ())
                self._set_table(self.view.table)  # A policy may change its table at this step only.
            case Notice():
                ledger.warn([step.warning])
            case Amend():
                ledger.amend(step)
                self._add_new_resources()
            case Adjust():
                ledger.adjust(step)
            case _:
                assert_never(step)
        return None

    def measure(self) -> Measurement:
        """Return each resource's use and price as they are now."""
        totals, used = self.view.totals[0], self.view.accounts["used"].copy()
        outlook, lifetime = self.outlook(), self.ledger.lifetime
        at_risk = np.flatnonzero(outlook.at_risk | outlook.limit_at_risk).astype(np.int32)
        figures = float(totals.clock), float(totals.revenue), used, outlook.price, at_risk
        return Measurement(self.pool.name, lifetime.requests, *figures, lifetime.period, outlook.planned)

    def outlook(self) -> Outlook:
        """Return where each resource stands: by the plan if there is one for it, and otherwise by its pace."""
        projected, at_risk = pace.projection(self.view)
        by_pace = Outlook(pace.planned_use(self.view, projected), projected, at_risk, self.policy.prices(self.view))
        return self.planner.outlook(self.view, by_pace) if self.planner else by_pace

    def horizon_result(self, *, ended: bool) -> HorizonResult:
        """Return the result of the current horizon so far. `ended` says that no more requests will come.

        Its counts include the limits' windows that have ended in it.
        """
        outlook, lifetime = self.outlook(), self.ledger.lifetime
        period = lifetime.period, lifetime.period_rejections
        own = judge_horizon(self.view, *period, outlook.price, outlook.planned, ended=ended)
        return msgspec.structs.replace(own, counts=own.counts.plus(self.ledger.limits.position.counts))

    def count(self, block: SequencedBlock, reasons: Bytes) -> None:
        """Count a block whose requests the caller has already passed through `loop`."""
        self.ledger.count(block, reasons)

    def state(self) -> Parts:
        return (
            self.ledger.state()
            | {"table": self._packed_table}
            | nested("resources", column_parts(self.view.resources, self.policy.stored_names))
            | nested("overall", column_parts(self.view.overall, self.policy.stored_names))
            | nested("estimates", self._estimates)
            | nested("plan", self.planner.state() if self.planner else {})
        )

    def load(self, parts: Parts) -> None:
        """Restore a new decider from what `state` returned."""
        self.ledger.load(parts)
        self._add_new_resources()
        if self.planner and not within("plan", parts):  # Format 1 had no plan, so the planner starts from the ledger.
            self._set_table(np.empty(0))
            self.policy.start(self.view)
        else:
            self._set_table(np.frombuffer(parts["table"]).copy())
            load_columns(self.view.resources, within("resources", parts), self.policy.stored_names)
            load_columns(self.view.overall, within("overall", parts), self.policy.stored_names)
            if self.planner:
                self.planner.load(within("plan", parts))
        self._estimates = within("estimates", parts)
        self.policy.check_state(self.view)

    def check_follows(self, seq: int, estimates_due: Iterable[int]) -> None:
        """Raise an error unless this loaded decider fits a sequencer that has passed `seq` requests."""
        require(seq == self.ledger.lifetime.requests, "count of requests")
        trial = deepcopy(self.view)
        for stage in estimates_due:
            estimate = unpack(self._estimates[str(stage)], dict[str, Floats])
            list(self.policy.adopt(trial, stage, estimate))
            if self.planner:
                self.planner.requests_in(estimate)

    def _set_table(self, table: Floats) -> None:
        self.view, self._packed_table = self.view._replace(table=table), table.tobytes()

    def _add_new_resources(self) -> None:
        """Extend the view to the resources and limits that amendments have added to the ledger."""
        accounts = self.ledger.accounts
        resources = zero_padded(self.view.resources, len(accounts))
        self.view = self.view._replace(accounts=accounts, resources=resources, limits=self.ledger.limits.rows)
        if self.planner:
            self.view = self.view._replace(plan=self.planner.amended())

    def _decide(self, block: SequencedBlock) -> AssignmentBlock:
        requests, count = block.requests, len(block.requests)
        explained = len(requests.channel) * self._explain
        choices = Choices(
            np.empty(count, np.int32), np.empty(count, np.uint8), np.empty(explained), np.empty(explained, np.int32)
        )
        self.loop(self.view, requests.options, block.left, block.clock, choices)
        self.ledger.count(block, choices.reason)
        channel, revenue = np.empty(count, np.int32), np.empty(count)
        describe_taken(choices.option, requests.channel, requests.options.revenue, channel, revenue)
        explain = self._explanations(requests, choices) if self._explain else None
        columns = requests.ids, channel, requests.names, revenue, choices.reason
        return AssignmentBlock(self.pool.name, block.seq, *columns, block.period, explain)

    def _reject_all(self, block: SequencedBlock) -> AssignmentBlock:
        """Reject the requests of a block that lies outside the pool's dates."""
        count = len(block.requests)
        channel, reason = np.full(count, -1, np.int32), np.full(count, CLOSED, np.uint8)
        self.ledger.count(block, reason)
        explain: list[Explanation] | None = [[] for _ in range(count)] if self._explain else None
        columns = block.requests.ids, channel, Names.of([]), np.zeros(count), reason
        return AssignmentBlock(self.pool.name, block.seq, *columns, block.period, explain)

    def _explanations(self, requests: Requests, choices: Choices) -> list[Explanation]:
        columns = (requests.channel, requests.options.revenue, choices.score, choices.blocked_by)
        options: list[OptionScore] = []
        for channel, revenue, score, resource in zip(*(column.tolist() for column in columns), strict=True):
            options.append({"channel": requests.names[channel], "revenue": revenue, "score": score})
            if resource >= 0:
                options[-1]["blocked_by"] = self.contracts.names[resource]
        first = requests.options.first_option.tolist()
        return [options[low:high] for low, high in pairwise(first)]


def _check_prices(prices: object) -> None:
    if not isinstance(prices, Mapping):
        raise InputError(f"prices: expected a price for each resource, by name, got a {type(prices).__name__}.")
    for name, price in prices.items():
        if not isinstance(price, Real) or not math.isfinite(price):
            raise InputError(f"prices: expected a finite number for the resource {shown(name)}, got {shown(price)}.")
