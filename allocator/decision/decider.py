"""Carry out the sequencer's steps for one pool: run the policy over the requests, and keep the ledger up to date."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from numbers import Real

import numpy as np

from allocator.contracts.policy_names import BUILT_IN
from allocator.contracts.pool import Pool
from allocator.contracts.terms import grown
from allocator.decision import pace
from allocator.decision.actual.routing import ActualRouting
from allocator.decision.assignments import AssignmentBlock, Explanation, explanations
from allocator.decision.cancelling import cancel
from allocator.decision.cap_guard import CLOSED
from allocator.decision.choices import Choices
from allocator.decision.further_status import with_further_terms
from allocator.decision.judging import horizon_result
from allocator.decision.ledger import Ledger
from allocator.decision.loop import decision_loop, describe_taken
from allocator.decision.measurement import Measurement
from allocator.decision.periods import HorizonResult
from allocator.decision.rewinding import DeciderMarks, SinceMark, carry_over
from allocator.decision.stopping import Stopped
from allocator.decision.strays import Booking, bookings_of
from allocator.errors import AllocatorError, InputError, described, shown
from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Bytes, Floats, Indices
from allocator.kernels.structured_arrays import float_fields
from allocator.policies.adaptive.further.rebates import choose_rebates
from allocator.policies.adaptive.further.share_estimates import adopt_share_prices
from allocator.policies.adaptive.planned import Planned
from allocator.policies.adaptive.planning.outlook import Outlook
from allocator.policies.adaptive.planning.planner import Planner
from allocator.policies.adaptive.policy import Adaptive
from allocator.policies.estimation import Estimate
from allocator.policies.registry import make_policy
from allocator.policies.view import View
from allocator.requests.names import Names
from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.steps import (
    Adopt,
    Cancellation,
    Close,
    EndStage,
    Forecast,
    Forget,
    Mark,
    NewWindow,
    Notice,
    Open,
    Review,
    Rewind,
    SequencedBlock,
    Step,
    Stop,
)
from allocator.state.marks import Saved
from allocator.state.packing import Parts, column_parts, load_columns, nested, pack, require, unpack, within

_log = logging.getLogger("allocator")


class Decider:
    """Decide one pool's requests. It holds the ledger, the policy's state and the estimates that are not yet due.

    Call either `start` or `load` before the first step.
    """

    def __init__(self, pool: Pool, *, explain: bool = False) -> None:
        self.pool, self._explain = pool, explain
        self.policy, self.ledger = make_policy(pool), Ledger(pool)
        self.contracts, self.actual = self.ledger.contracts, ActualRouting()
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
        self._marks = DeciderMarks()
        self.stopped: Stopped | None = None
        self.failure: tuple[Exception, Stopped] | None = None  # This last stopped the pool in this process.

    @property
    def provisional(self) -> bool:
        """Return whether the pool may yet go back to a mark, which would open its latest periods again."""
        return bool(self._marks)

    @property
    def unconfirmed_jumps(self) -> list[str]:
        """Return a warning for each long jump in time that the requests so far have not borne out."""
        return [saved.notes.doubt for saved in self._marks.values() if saved.notes.doubt]

    def start(self, prices: Mapping[str, float] | None = None) -> None:
        """Set up the policy for a new pool, with an earlier run's prices if they are given."""
        if prices:
            _check_prices(prices)
        try:
            self._set_table(np.array(self.policy.table(), np.float64))
            self.ledger.warn(self.policy.start(self.view))
            if prices:
                known = np.array([prices.get(name, math.nan) for name in self.contracts.names])
                self.policy.warm_start(self.view, known)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            self._stop(error, before_start=True)

    def receive(self, estimate: Estimate) -> None:
        """Hold a stage's estimate until the Adopt step at which it takes effect."""
        self._estimates[str(estimate.stage)] = pack(estimate.failure or estimate.values)

    def take(self, step: Step, *, measure: bool = True) -> AssignmentBlock | Measurement | None:
        """Carry out one step, and return its output if it has any.

        An Adopt step needs its estimate to have been received. Without `measure`, a review returns nothing.
        An exception stops this pool alone: trying the step again would only raise it again, and hold up the others.
        """
        if isinstance(step, SequencedBlock):
            return self._reject_all(step) if step.closed else self._decide(step)
        try:
            return self._take(step, measure)
        except MemoryError:  # This depends on the machine, and decisions must not.
            raise
        except Exception as error:
            self._stop(error)
            return None

    def _take(self, step: Step, measure: bool) -> Measurement | None:
        ledger = self.ledger
        self.actual.follow(step, ledger)
        match step:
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
                if ledger.further:
                    ledger.further.review()
                    if not self.pool.timed:  # In a horizon in time, each forecast does this.
                        self._reconsider(None)
                return self.measure() if measure else None
            case NewWindow():
                ledger.move_to(step)
            case Forecast():
                ledger.set_forecast(step)
                self._reconsider(step.traffic)
            case EndStage():
                self.policy.end_stage(self.view, step.stage)
            case Adopt():
                self._adopt(step)
            case Mark():
                self._marks[step.number] = Saved(self._own_state(), SinceMark(doubt=step.doubt))
            case Rewind():
                self._rewind(step)
            case Forget():
                del self._marks[step.number]
            case Stop():
                self.stopped = self.stopped or Stopped(step.cause)
            case Notice():
                ledger.warn([step.warning])
            case Amend():
                self._marks.note([step])
                self._add_new_resources(limits_moved=ledger.amend(step)[1] is not None)
                self._resume()
            case Adjust():
                self._marks.note([step])
                ledger.adjust(step)
            case Cancellation():
                self._marks.note([step])
                self.actual.cancel(step, cancel(ledger, step.seq))
            case Extend():
                self._marks.note([step])
                self._add_new_resources(limits_moved=ledger.extend(step)[1] is not None)
        return None

    def measure(self) -> Measurement:
        """Return each resource's use and price as they are now."""
        totals, used = self.view.totals[0], self.view.accounts["used"].copy()
        outlook, lifetime = self.outlook(), self.ledger.lifetime
        at_risk = np.flatnonzero(outlook.at_risk | outlook.limit_at_risk).astype(np.int32)
        figures = float(totals.clock), float(totals.revenue), used, outlook.price, at_risk
        actual = float(self.actual.ledger.totals[0].revenue) + self.actual.early.revenue if self.actual.ledger else 0.0
        return Measurement(self.pool.name, lifetime.requests, *figures, lifetime.period, outlook.planned, actual)

    def outlook(self) -> Outlook:
        """Return where each resource stands: by the plan if there is one for it, and otherwise by its pace."""
        projected, at_risk = pace.projection(self.view)
        by_pace = Outlook(pace.planned_use(self.view, projected), projected, at_risk, self._prices())
        outlook = self.planner.outlook(self.view, by_pace) if self.planner else by_pace
        return with_further_terms(outlook, self.view, self.ledger) if self.ledger.further else outlook

    def horizon_result(self, *, ended: bool) -> HorizonResult:
        """Return the current horizon's result so far, with the policy's prices and plan."""
        outlook = self.outlook()
        return horizon_result(self.ledger, outlook.price, outlook.planned, ended=ended)

    def count(self, block: SequencedBlock, reasons: Bytes, taken: Indices) -> None:
        """Count a block whose requests the caller has already passed through `loop`."""
        self.ledger.count(block, reasons, taken)
        self.actual.book(block, taken)

    def state(self) -> Parts:
        return self._own_state() | nested("estimates", self._estimates) | nested("marks", self._marks.state())

    def load(self, parts: Parts) -> None:
        """Restore a new decider from what `state` returned."""
        self.ledger.load(parts)
        self.actual.load(within("actual", parts), self.ledger)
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
        self._marks.load(within("marks", parts), SinceMark)
        self.stopped = unpack(parts["stopped"], Stopped) if "stopped" in parts else None
        if not (self.stopped and self.stopped.before_start):
            self.policy.check_state(self.view)

    def check_follows(self, seq: int, estimates_due: Iterable[int], marks: Sequence[int] = ()) -> None:
        """Raise an error unless this loaded decider fits a sequencer that has passed `seq` requests."""
        require(seq == self.ledger.lifetime.requests, "count of requests")
        require(list(self._marks) == list(marks), "marks")
        for saved in self._marks.values():  # A damaged mark must be refused now, and not when it is needed.
            self._at_mark(saved)
        trial = deepcopy(self.view)
        for stage in estimates_due:
            estimate = unpack(self._estimates[str(stage)], dict[str, Floats] | str)
            if isinstance(estimate, str) or self._is_users:
                continue
            list(self.policy.adopt(trial, stage, estimate))
            if self.planner:
                self.planner.requests_in(estimate)

    @property
    def _is_users(self) -> bool:
        """Return whether the policy is a user's own. If that raises, the pool stops, and its state is still sound."""
        return self.pool.policy not in BUILT_IN

    def _own_state(self) -> Parts:
        """Return the state that a mark saves, which leaves out the other marks and the estimates."""
        return (
            self.ledger.state()
            | nested("actual", self.actual.state())
            | {"table": self._packed_table}
            | nested("resources", column_parts(self.view.resources, self.policy.stored_names))
            | nested("overall", column_parts(self.view.overall, self.policy.stored_names))
            | nested("plan", self.planner.state() if self.planner else {})
            | ({"stopped": pack(self.stopped)} if self.stopped else {})
        )

    def _adopt(self, step: Adopt) -> None:
        packed, stage = self._estimates.pop(str(step.stage)), step.stage - step.discarded
        self._marks.note_adoption(step.stage, packed)
        if step.undone:
            return
        if isinstance(estimate := unpack(packed), str):
            self._warn_of_failure(f"estimate of stage {stage}", estimate)
            return
        if self.ledger.further and isinstance(self.policy, Adaptive):
            adopt_share_prices(self.ledger.further.tables.shares, estimate, self.view.overall[0].age)
        self.ledger.warn(self.policy.adopt(self.view, stage, estimate))
        self.ledger.warn(self.planner.adopt(self.view, estimate) if self.planner else ())
        self._set_table(self.view.table)  # A policy may change its table at this step only.

    def _reconsider(self, traffic: TrafficForecast | None) -> None:
        """Allow for cancellations, follow a forecast if there is one, and choose the rebates to pursue."""
        further = self.ledger.further
        if further:
            further.expect_cancellations()
        self._follow(traffic)
        if further and len(further.tables.rebates) and isinstance(self.policy, Adaptive | Planned):
            changed = choose_rebates(self.view, further.view(), self.contracts)
            further.set_penalties()
            if changed and self.planner:
                self.planner.amended(limits_moved=False)
                self._follow(traffic)

    def _follow(self, traffic: TrafficForecast | None) -> None:
        """Follow a forecast. A plan is an estimate too, so the pool goes on if it cannot be made."""
        try:
            if self.planner and traffic:
                self.planner.follow(self.view, traffic, self.ledger.further.view() if self.ledger.further else None)
        except (ArithmeticError, ValueError, AllocatorError) as error:
            self._warn_of_failure("plan", described(error))

    def _warn_of_failure(self, what: str, cause: str) -> None:
        pool = shown(self.pool.name)
        self.ledger.warn([f"The {what} failed ({cause}). The pool {pool} goes on from its last one."])

    def _prices(self) -> Floats:
        """Return the policy's prices. They are only reported, so a failure here must not stop the pool."""
        try:
            return self.policy.prices(self.view)
        except Exception:
            _log.debug("The policy of the pool %s gave no prices.", shown(self.pool.name), exc_info=True)
            return np.zeros(len(self.view.accounts))

    def _stop(self, error: Exception, *, before_start: bool = False) -> None:
        if not self.stopped:
            _log.debug("The pool %s has stopped.", shown(self.pool.name), exc_info=error)
            self.stopped = Stopped(described(error), before_start=before_start)
            self.failure = error, self.stopped

    def _resume(self) -> None:
        if stopped := self.stopped:
            self.ledger.warn([stopped.past_warning])
            self.stopped = None
            try:
                if stopped.before_start:
                    self.start()
            except InputError as error:
                self._stop(error, before_start=True)

    def _rewind(self, step: Rewind) -> None:
        saved = self._marks.pop(step.number)
        earlier, adopted = self._at_mark(saved), saved.notes.adopted
        self._estimates |= {str(stage): adopted[stage] for stage in step.due if stage in adopted}
        self.ledger, self.contracts, self.planner = earlier.ledger, earlier.contracts, earlier.planner
        self.view, self._packed_table, self.stopped = earlier.view, earlier._packed_table, earlier.stopped
        self.actual = earlier.actual

    def _at_mark(self, saved: Saved[SinceMark]) -> Decider:
        """Return the decider as it was at a mark, with the control events since, and the requests since as strays."""
        earlier = Decider(self.pool)
        earlier.load(saved.parts)
        for event in saved.notes.events:
            if not isinstance(event, Booking | Cancellation):
                earlier._take(event, measure=False)
        earlier.actual.carry_over(self.actual, earlier.ledger, saved.notes)
        carry_over(self.ledger, earlier.ledger, saved.notes)
        return earlier

    def _set_table(self, table: Floats) -> None:
        self.view, self._packed_table = self.view._replace(table=table), table.tobytes()

    def _add_new_resources(self, *, limits_moved: bool = True) -> None:
        """Extend the view to the resources and limits that amendments have added to the ledger."""
        accounts = self.ledger.accounts
        resources = grown(self.view.resources, len(accounts))
        self.view = self.view._replace(accounts=accounts, resources=resources, limits=self.ledger.limits.rows)
        if self.planner:
            self.view = self.view._replace(plan=self.planner.amended(limits_moved=limits_moved))

    def _decide(self, block: SequencedBlock) -> AssignmentBlock:
        requests, count = block.requests, len(block.requests)
        explained = len(requests.channel) * self._explain
        choices = Choices.undecided(count, explained)
        self.actual.begin_if_named(block, self.ledger)
        self._choose(block, choices)
        increments = self.ledger.count(block, choices.reason, choices.option)
        really_booked = self.actual.book(block, choices.option, marked=self.provisional)
        if self._marks:
            time = self.ledger.limits.position.time
            self._marks.note(list(bookings_of(block, choices.option, choices.reason, increments, time)))
            self._marks.note_actual(really_booked)
        channel, revenue = np.empty(count, np.int32), np.empty(count)
        describe_taken(choices.option, requests.channel, requests.options.revenue, channel, revenue)
        explain = explanations(requests, choices, self.contracts.names) if self._explain else None
        columns = requests.ids, channel, requests.names, revenue, choices.reason
        return AssignmentBlock(self.pool.name, block.seq, *columns, block.period, explain)

    def _choose(self, block: SequencedBlock, choices: Choices) -> None:
        """Run the loop. If the pool stops, the requests from there on stay rejected, and still count in its horizon."""
        totals = self.view.totals[0]
        first, options, further = int(totals.seen), block.requests.options, None
        if self.ledger.further:
            require(len(block.values) == len(block.left) * len(self.contracts.further.attributes), "attributes")
            further = self.ledger.further.view(block.values, len(options.amount))
        if not self.stopped:
            try:
                return self.loop(self.view, options, block.left, block.clock, choices, further)
            except MemoryError:
                raise
            except Exception as error:
                self._stop(error)
        assert self.stopped
        self.stopped.request = self.stopped.request or block.requests.ids[int(totals.seen) - first].decode()
        totals.seen, totals.left, totals.clock = first + len(block.requests), block.left[-1], block.clock[-1]
        return None

    def _reject_all(self, block: SequencedBlock) -> AssignmentBlock:
        """Reject the requests of a block that lies outside the pool's dates."""
        count = len(block.requests)
        channel, reason = np.full(count, -1, np.int32), np.full(count, CLOSED, np.uint8)
        self.count(block, reason, channel)
        explain: list[Explanation] | None = [[] for _ in range(count)] if self._explain else None
        columns = block.requests.ids, channel, Names.of([]), np.zeros(count), reason
        return AssignmentBlock(self.pool.name, block.seq, *columns, block.period, explain)


def _check_prices(prices: object) -> None:
    if not isinstance(prices, Mapping):
        raise InputError(f"prices: expected a price for each resource, by name, got a {type(prices).__name__}.")
    for name, price in prices.items():
        if not isinstance(price, Real) or not math.isfinite(price):
            raise InputError(f"prices: expected a finite number for the resource {shown(name)}, got {shown(price)}.")
