"""Prices from an LP on each stage's sample, steered between stages toward what is left of the contracts."""

import math

import numpy as np

from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Floats, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.policies.adaptive.fields import STORED_NAMES, AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.response import MOST_COUPLED, estimate_response
from allocator.policies.adaptive.steering import OUTLIER, steer
from allocator.policies.interface import Policy
from allocator.requests.options import Options, uses_of
from allocator.sequencing.stages import Sample, Stage
from allocator.state.packing import require

SHORTEST_STAGE = 50
LONGEST_TIMED_STAGE = 1_000_000
# A larger sample helps less than it costs, as steering has by then seen every request.
SAMPLE_PER_RESOURCE, SMALLEST_SAMPLE, LARGEST_SAMPLE = 120, 10_000, 100_000
# While samples are thin an LP learns faster than steering, the more so where steering knows no couplings.
THIN_GROWTH, UNCOUPLED_THIN_GROWTH = math.sqrt(2), 1.25
SCANT_SAMPLE = 2  # requests for each resource; a response taken from fewer, and kept for good, is worse than a guess
LONGEST_LAG = 2000
# A price moves so often while the requests seen, or else those left, change by a factor of e.
MOVES = 128.0
IDLE_MOVES = 32.0  # of a resource that was not used since its last move
WARM_START_SHARE = 0.1  # of the horizon: the experience that an earlier run's prices count for
LAST_SHARE = 0.005  # of the horizon, in which prices say little about anything but its end
CLEAR_SHARE = 0.1  # a resource that ends so far from its floor and cap is reported to have had no price


class Adaptive(Policy):
    resource_fields = field_names(AdaptiveResource)
    overall_fields = field_names(AdaptiveOverall)
    stored_names = STORED_NAMES

    def table(self) -> Floats:
        return np.zeros(self._coupled**2)

    def start(self, view: AdaptiveView) -> tuple[str, ...]:
        """A new period forgets the last one's closing moves."""
        view.overall[0].coupled = self._coupled
        view.overall[0].doublings = (len(view.accounts) // 64).bit_length()
        view.overall[0].has_floors = any(resource.floor for resource in self.pool.resources.values())
        own = view.resources
        own["base_price"] = own["price"] = np.where(own["seen"] > 0, own["typical_price"], own["base_price"])
        own["rate"] = own["slope_rate"] = own["typical_rate"]
        own["error_sum"] = own["jump_gain"] = own["tolerance"] = 0
        own["moved_at"] = view.overall[0].age
        own["offer"] = own["offered"] = own["offered_squares"] = own["taken"] = own["taken_squares"] = 0
        return ()

    def check_state(self, view: AdaptiveView) -> None:
        require(view.overall[0].coupled == self._coupled and len(view.table) == self._coupled**2, "couplings")

    def warm_start(self, view: AdaptiveView, prices: Floats) -> None:
        view.resources["base_price"] = view.resources["price"] = np.nan_to_num(prices)
        view.overall[0].inherited = WARM_START_SHARE * (self.pool.requests or SMALLEST_SAMPLE)

    def prices(self, view: AdaptiveView) -> Floats:
        totals = view.totals[0]
        if totals.seen == 0 or totals.left > 1 + LAST_SHARE * totals.seen:
            return view.resources["price"].copy()
        accounts, price = view.accounts, view.resources["typical_price"]
        leeway = CLEAR_SHARE * accounts["used"] + 3 * view.resources["unit"]
        over_floor = accounts["used"] - leeway > floors_over(accounts, totals.seen)
        under_cap = accounts["used"] + leeway < caps_over(accounts, totals.seen)
        limited = np.isfinite(accounts["daily_cap"]) | accounts["paced"]
        return np.where(np.where(price < 0, over_floor, under_cap & ~limited), 0.0, price)

    def stage(self, index: int, start: int) -> Stage | None:
        """Stages double, up to half of a counted horizon. While samples are thin they grow more slowly."""
        resources = len(self.pool.resources)
        shortest = max(SHORTEST_STAGE, resources // 8)
        sample = min(max(SAMPLE_PER_RESOURCE * resources, SMALLEST_SAMPLE), LARGEST_SAMPLE)
        thin = min(SAMPLE_PER_RESOURCE * resources // 2, sample)
        growth = THIN_GROWTH if self._coupled else 2 if self._scant else UNCOUPLED_THIN_GROWTH
        if self.pool.timed:
            end = min(max(int(start * (growth if start < thin else 2)), shortest), start + LONGEST_TIMED_STAGE)
        else:
            end = (self.pool.requests or 0) // 2
            outrun = self._scant and start > 4 * sample  # steering has seen far more than a sample could hold
            if end <= start or end < shortest or outrun:
                return None
            while (earlier := int(end / (growth if end <= thin else 2))) > start and earlier >= shortest:
                end = earlier
        size = min(end - start, sample)
        return Stage(end, size, min((end - start) // 10, LONGEST_LAG), sample - size)

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        with np.errstate(all="ignore"):  # numbers that overflow must not stop a stream
            return estimate_response(sample, self._coupled)

    def adopt(self, view: AdaptiveView, index: int, estimate: dict[str, Floats]) -> tuple[str, ...]:
        """The LP's prices replace steering's as far as its sample covers what steering has seen."""
        own, overall = view.resources, view.overall[0]
        covered = min(1.25 * estimate["requests"][0] / max(overall.age + overall.inherited, 1), 1.0)
        known = np.flatnonzero(np.isfinite(estimate["price"] + estimate["rate"]))
        rate, level = estimate["rate"][known], own["slope_rate"][known]
        # A price for a rate far from the present aim, as after an amendment, says little about this one.
        alike = np.minimum(2 * np.minimum(rate, level) / np.maximum(np.maximum(rate, level), 1e-300), 1)
        weight = covered * covered * np.where(level > 0, alike * alike, 1)
        own["base_price"][known] += weight * (estimate["price"][known] - own["base_price"][known])
        own["rate"][known] += weight * (rate - own["rate"][known])
        own["error_sum"][known] *= 1 - weight
        own["tolerance"][known] = 0
        if not self._scant:
            own["response"][: len(estimate["response"])] = estimate["response"]
        overall.usual_charge = estimate["usual_charge"][0]
        view.table[:] = estimate["coupling"]
        return ()

    @staticmethod
    def begin(view: AdaptiveView, options: Options, request: int) -> float:
        totals, overall = view.totals[0], view.overall[0]
        first, last = options.first_option[request], options.first_option[request + 1]
        age, span, revenues = overall.age, min(totals.seen, totals.left), 0.0
        for option in range(first, last):
            revenues += abs(options.revenue[unsigned(option)])
        overall.revenue_sum += revenues
        overall.revenue_count += last - first
        for option in range(first, last):
            revenue, uses = options.revenue[unsigned(option)], uses_of(options, option)
            if len(uses) > 1 and overall.has_floors:
                revenue = math.inf  # another resource's floor may pay for this option
            for use in uses:
                own, amount = view.resources[unsigned(options.resource[use])], options.amount[use]
                if revenue > own.best_yield * amount:
                    own.best_yield = revenue / amount
                if own.offered_at == age + 1:
                    own.offer = max(own.offer, amount)
                    continue
                offer = min(own.offer, OUTLIER * own.unit)
                own.offered += offer
                own.offered_squares += offer * offer
                own.offered_at, own.offer = age + 1, amount
                waited = age - own.moved_at
                error = own.taken - waited * own.rate
                if waited * (MOVES if own.taken else IDLE_MOVES) >= span or error * error >= own.tolerance:
                    steer(view, options.resource[use], amount)
        overall.age += 1
        return 0.0

    @staticmethod
    def learn(view: AdaptiveView, options: Options, request: int, option: int) -> None:
        if option >= 0:
            for use in uses_of(options, option):
                own = view.resources[unsigned(options.resource[use])]
                amount = min(options.amount[use], OUTLIER * own.unit)
                own.taken += amount
                own.taken_squares += amount * amount

    @property
    def _scant(self) -> bool:
        """Whether the pool has so many resources that even the largest sample says little about each."""
        return SCANT_SAMPLE * len(self.pool.resources) > LARGEST_SAMPLE

    @property
    def _coupled(self) -> int:
        resources = len(self.pool.resources)
        return resources if resources <= MOST_COUPLED else 0
