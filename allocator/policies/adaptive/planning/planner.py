"""Keep one pool's plan: renew it when it is due, carry it from one forecast to the next, and say where it stands."""

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.channels import Channels
from allocator.contracts.terms import grown
from allocator.forecast.traffic import TrafficForecast
from allocator.forecast.weekly_sample import TimedRequests, from_floats, is_sound
from allocator.kernels.compilation import Flags, Floats
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.lp.outliers import with_limited_amounts
from allocator.policies.adaptive.planning.curves import QUANTITIES, Curves
from allocator.policies.adaptive.planning.evidence import Evidence
from allocator.policies.adaptive.planning.outlook import Outlook, outlook_of, share_to_go
from allocator.policies.adaptive.planning.plan import make_plan
from allocator.policies.adaptive.planning.plan_fields import PlannedLimit, PlannedView
from allocator.policies.adaptive.planning.remainder import exposed_variance
from allocator.policies.further_view import FurtherView
from allocator.sequencing.offers import Offers
from allocator.state.packing import Parts, column_parts, load_columns, nested, pack, require, unpack, within

SURPRISE = 0.15  # A plan is renewed if the forecast of the requests left moves by this share.
GUESSED = 0.5  # A forecast with this error has seen only part of a day, which may have come all at one time.


class _Schedule(msgspec.Struct):
    """When the plan was made, and when it must be made again."""

    curves: Curves | None = None
    holds_until: float = -np.inf
    age: float = 0.0
    expected: float = 0.0  # The pool's age was then expected to reach this by the horizon's end.
    offset: float = 0.0
    forecast_error: float = 0.0  # The plan's forecast had this relative error.


class Planner:
    """Plan one pool against its ledger. The decider calls this at fixed positions of the log."""

    def __init__(self, contracts: Contracts) -> None:
        self._contracts, self._schedule = contracts, _Schedule()
        self._evidence = Evidence(contracts.pool.must_assign)
        self._offers = Offers(contracts)
        self._matched_with: Channels | None = contracts.channels
        self.plan, self._resources = zeros_of(PlannedLimit, 0), 0
        self._packed: Parts = {}  # The schedule and the evidence grow with the resources, and no request changes them.
        self.amended()

    def amended(self, *, limits_moved: bool = True) -> StructuredArray[PlannedLimit]:
        """Follow a change of the contracts, and return the array that is now `view.plan`.

        Unless the further limits have moved, they keep their plans. Whatever is new has none until the next forecast.
        """
        resources, limits, self._packed = len(self._contracts.terms), len(self._contracts.limits), {}
        before, planned = self._resources, len(self.plan) - self._resources
        if (resources, limits) != (before, planned):
            kept = 0 if limits_moved else planned
            self.plan = grown(self.plan if kept == planned else self.plan[:before].copy(), resources + limits)
            rows = self.plan.view((np.void, self.plan.itemsize))  # Whole rows are copied far faster than their fields.
            rows[resources : resources + kept] = rows[before : before + kept]
            self.plan[before:resources], self._resources, self._schedule.curves = 0, resources, None
            self._evidence.resize(resources)
        self._schedule.holds_until = -np.inf
        return self.plan

    def adopt(self, view: PlannedView, estimate: dict[str, Floats]) -> list[str]:
        """Add a stage's sample to the evidence, and return any warnings."""
        if (requests := self.requests_in(estimate)) is None:
            return []
        self._packed = {}
        if view.overall[0].age >= 2 * self._schedule.age:
            self._schedule.holds_until = -np.inf
        self._follow_channels()
        with np.errstate(all="ignore"):
            requests = self._as_offered_now(requests)
            warnings = self._evidence.add(view, requests, self._schedule.offset, history=view.overall[0].age == 0)
        self._schedule.holds_until = -np.inf if warnings else self._schedule.holds_until
        return warnings

    def requests_in(self, estimate: dict[str, Floats]) -> TimedRequests | None:
        """Return the requests that an estimate holds. One of format 1 has none, and a stage may have sampled none."""
        if not len(estimate.get("hours", ())):
            return None
        requests = from_floats(estimate)
        require(is_sound(requests, self._resources), "sample")
        return requests

    def follow(self, view: PlannedView, forecast: TrafficForecast, further: FurtherView | None = None) -> None:
        """Set the plan's course for as long as a new forecast holds, after making a new plan if one is due."""
        overall, schedule, plan, self._packed = view.overall[0], self._schedule, self.plan, {}
        opens, closes = (np.append(view.accounts[key], view.limits[key]) for key in ("opens", "closes"))
        left = float(forecast.until(view.totals[0].closes))
        self._follow_channels()
        self._note_listing(view, forecast)
        new_window, surprise = plan["opens"] != opens, abs(overall.age + left - schedule.expected)
        with np.errstate(all="ignore"):  # An overflow must not stop a stream.
            if schedule.curves:
                self._set_course(schedule.curves, forecast, opens, closes)
            if forecast.opens >= schedule.holds_until or new_window.any() or surprise > SURPRISE * left + 1:
                self._settle(view, new_window)
                made = make_plan(view, further, self._contracts, self._evidence, forecast)
                schedule.curves, schedule.holds_until = made
                schedule.age, schedule.expected, plan["opens"] = float(overall.age), float(overall.age + left), opens
                schedule.forecast_error = forecast.curve.error
                self._set_course(schedule.curves, forecast, opens, closes)
        assert schedule.curves
        schedule.offset = float(forecast.offset)
        overall.left, overall.interval = left + 1, float(forecast.until(forecast.closes))
        overall.surplus = (
            -schedule.age - np.interp(forecast.now, schedule.curves.times, schedule.curves.requests) - left - 1
        )

    def outlook(self, view: PlannedView, otherwise: Outlook) -> Outlook:
        """Return where the resources stand now. `otherwise` serves for those that have no plan in this horizon."""
        with np.errstate(all="ignore"):
            return outlook_of(view, self._evidence.check.cut_off, otherwise)

    def state(self) -> Parts:
        self._packed = self._packed or {"schedule": pack(self._schedule)} | nested("evidence", self._evidence.state())
        outdated = {} if self._matched_with is self._contracts.channels else {"outdated": b""}
        return self._packed | outdated | nested("limits", column_parts(self.plan, {}))

    def load(self, parts: Parts) -> None:
        self._schedule, self._packed = unpack(parts["schedule"], _Schedule), {}
        self._evidence.load(within("evidence", parts), self._resources)
        self._matched_with = None if "outdated" in parts else self._contracts.channels
        load_columns(self.plan, within("limits", parts), {})
        if curves := self._schedule.curves:
            require(curves.is_sound(len(self.plan)), "plan")
        else:
            require(self._schedule.holds_until == -np.inf, "plan")

    def _follow_channels(self) -> None:
        """Match the sample again if the channels have changed. That waits for its next use, as events come in runs."""
        if self._matched_with is not self._contracts.channels:
            self._matched_with = self._contracts.channels
            self._evidence.sample.change(self._as_offered_now)
            self._evidence.resize(self._resources)

    def _as_offered_now(self, requests: TimedRequests) -> TimedRequests:
        if self._contracts.channels is not self._contracts.pool.channels:
            requests = self._offers.matched_again(requests)
        return requests._replace(options=with_limited_amounts(requests.options, self._resources))

    def _note_listing(self, view: PlannedView, forecast: TrafficForecast) -> None:
        """Note from when on requests can be expected to list each resource that none has offered yet."""
        own, opens = view.resources, self._contracts.terms["opens"]
        waiting = (own["offers"] == 0) & ((own["known_from"] == 0) | (own["known_from"] >= forecast.opens))
        own["known_from"][waiting] = np.maximum(opens[waiting], forecast.opens)
        own["known_at"][waiting] = view.overall[0].age

    def _settle(self, view: PlannedView, new_window: Flags) -> None:
        """Book what the ending plan expected by now. A new window starts from its use so far and the mean price."""
        plan, used = self.plan, np.append(view.accounts["used"], view.limits["used"])
        due = plan["goal"] - (plan["goal"] - plan["due"]) * share_to_go(plan, plan["use"], plan["requests"])
        plan["price"] = np.where(new_window & (plan["mean_price"] != 0), plan["mean_price"], plan["price"])
        weight = np.clip(np.nan_to_num((due - plan["due"]) / due), 0, 1) * (plan["goal"] > plan["used"])
        plan["mean_price"] += np.where(new_window, 0, weight * (plan["plan_price"] - plan["mean_price"]))
        # A plan that was made on half of today's evidence or less, or on a guess, is too rough to hold a resource to.
        rough = view.overall[0].age >= 2 * self._schedule.age or self._schedule.forecast_error > GUESSED
        plan["due"] = np.where(new_window | rough, used, due)

    def _set_course(self, curves: Curves, forecast: TrafficForecast, opens: Floats, closes: Floats) -> None:
        """Read off what is still to come as the forecast begins, and how much of that falls within it."""
        plan, ends = self.plan, np.array([[forecast.now], [max(forecast.closes, forecast.now)]])
        ahead = forecast.until(np.vstack([closes, opens, np.minimum(ends[1], closes)]))
        plan["requests"], plan["requests_drop"] = ahead[0], ahead[2]
        plan["span"] = np.maximum(ahead[2], 1e-300) / max(forecast.until(ends[1])[0], 1e-300)
        plan["level_variance"] = exposed_variance(forecast, closes)
        even = np.maximum(ahead[0] - np.maximum(ahead[1], [0 * ahead[2], ahead[2]]), 0) / (
            plan["even_requests"] + 1e-300
        )
        values = np.array([plan["to_use"], plan["even_supply"], plan["even_variance"]])[:, None] * np.minimum(even, 1)
        for side, time in enumerate(ends[:, 0].tolist()):
            values[:, side, curves.limits] = curves.at(time, closes)
        for name, (now, then) in zip(QUANTITIES, values, strict=True):
            plan[name], plan[f"{name}_drop"] = now, now - then
