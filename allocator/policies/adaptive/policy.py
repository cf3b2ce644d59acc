"""Take prices from an LP on each stage's sample, and steer them between stages toward the remaining contracts."""

import math

import numpy as np

from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Floats, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.lp.outliers import MAX_REVENUE_RATIO
from allocator.policies.adaptive.fields import STORED_NAMES, AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.further.share_estimates import net_of_shares
from allocator.policies.adaptive.response import MOST_COUPLED, estimate_response
from allocator.policies.adaptive.steering import OUTLIER, steer
from allocator.policies.adaptive.tail import add_bid, bid
from allocator.policies.interface import Policy
from allocator.policies.outliers import bounded_sum, largest_believed
from allocator.requests.options import Options, uses_of
from allocator.sequencing.stages import Sample, Stage
from allocator.state.packing import require

SHORTEST_STAGE = 50
# A larger sample costs more than it helps, because steering has seen every request by then.
SAMPLE_PER_RESOURCE, SMALLEST_SAMPLE, LARGEST_SAMPLE = 120, 10_000, 100_000
# Early stages grow slowly, because an LP then learns faster than steering, above all where couplings are not modelled.
EARLY_GROWTH, UNCOUPLED_EARLY_GROWTH = math.sqrt(2), 1.25
FEW_RESOURCES = 16  # Steering learns this many prices as fast as more LPs would, so their stages always double.
MIN_SAMPLE_PER_RESOURCE = 2  # With fewer sampled requests per resource, an estimated response is worse than a guess.
LONGEST_LAG = 2000
# A price is updated this many times while the requests seen, or those left, change by a factor of e.
MOVES = 128.0
IDLE_MOVES = 32.0  # This replaces MOVES for a resource that has not been used since its last update.
WARM_START_SHARE = 0.1  # An earlier run's prices count as the experience of this share of the horizon.
LAST_SHARE = 0.005  # Prices in this last share of a horizon reflect only its end, so their mean is reported.
CLEAR_SHARE = 0.1  # A resource that ends this far from its floor and cap is reported with a price of 0.


class Adaptive(Policy):
    """Score an option as revenue − Σ price × use, with prices that are learnt as the requests arrive."""

    resource_fields = field_names(AdaptiveResource)
    overall_fields = field_names(AdaptiveOverall)
    stored_names = STORED_NAMES

    def table(self) -> Floats:
        """Return the matrix of couplings between resources, which is 0 until the first estimate."""
        return np.zeros(self._coupled**2)

    def start(self, view: AdaptiveView) -> tuple[str, ...]:
        """Note the size of the pool, and whether it has floors."""
        view.overall[0].coupled = self._coupled
        view.overall[0].doublings = (len(view.accounts) // 64).bit_length()
        view.overall[0].has_floors = any(resource.floor for resource in self.pool.resources.values())
        return ()

    def check_state(self, view: AdaptiveView) -> None:
        require(view.overall[0].coupled == self._coupled and len(view.table) == self._coupled**2, "couplings")

    def warm_start(self, view: AdaptiveView, prices: Floats) -> None:
        view.resources["base_price"] = view.resources["price"] = np.nan_to_num(prices)
        view.overall[0].inherited = WARM_START_SHARE * (self.pool.requests or SMALLEST_SAMPLE)

    def prices(self, view: AdaptiveView) -> Floats:
        """Return the shadow prices: the current ones, or their means over the horizon once it is nearly over.

        They hold no urgency. A contract that is out of reach has no finite shadow price, so it shows the most that a
        change of option could cost for each unit.
        """
        own, accounts, totals = view.resources, view.accounts, view.totals[0]
        price = own["base_price"]
        if totals.seen > 0 and totals.left <= 1 + LAST_SHARE * totals.seen:
            leeway = CLEAR_SHARE * accounts["used"] + 3 * own["unit"]
            over_floor = accounts["used"] - leeway > floors_over(accounts, totals.seen)
            under_cap = (accounts["used"] + leeway < caps_over(accounts, totals.seen)) & ~accounts["paced"]
            price = np.where(np.where(own["typical_price"] < 0, over_floor, under_cap), 0.0, own["typical_price"])
        step = np.where(own["unit_spread"] > 0, np.minimum(own["unit_spread"], own["unit"]), own["unit"])
        with np.errstate(all="ignore"):
            most = np.where(step > 0, view.overall[0].revenue_range / step, np.inf)
        return np.clip(price, -most, most if totals.must_assign else np.inf) + 0.0  # The sum turns -0.0 into 0.0.

    def stage(self, index: int, start: int) -> Stage | None:
        """Return the next stage. Stages double up to half of the horizon, but the early ones grow more slowly."""
        resources = len(self.pool.resources)
        shortest = max(SHORTEST_STAGE, resources // 8)
        sample = min(max(SAMPLE_PER_RESOURCE * resources, SMALLEST_SAMPLE), LARGEST_SAMPLE)
        early = min(SAMPLE_PER_RESOURCE * resources // 2, sample)
        slow_growth = EARLY_GROWTH if self._coupled else UNCOUPLED_EARLY_GROWTH
        growth = 2 if resources <= FEW_RESOURCES or self._undersampled else slow_growth
        end = (self.pool.requests or 0) // 2
        sample_too_small = self._undersampled and start > 4 * sample  # Steering has seen far more by now.
        if end <= start or end < shortest or sample_too_small:
            return None
        while (earlier := int(end / (growth if end <= early else 2))) > start and earlier >= shortest:
            end = earlier
        size = min(end - start, sample)
        return Stage(end, size, min((end - start) // 10, LONGEST_LAG), sample - size)

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        """Solve the sample's LP, and measure how each resource's use responds to its price."""
        with np.errstate(all="ignore"):  # An overflow must not stop a stream.
            sample, share_prices = net_of_shares(sample)
            return estimate_response(sample, self._coupled) | share_prices

    def adopt(self, view: AdaptiveView, index: int, estimate: dict[str, Floats]) -> tuple[str, ...]:
        """Blend the LP's prices into the current ones, weighted by the share of past requests that the sample holds."""
        own, overall = view.resources, view.overall[0]
        covered = min(1.25 * estimate["requests"][0] / max(overall.age + overall.inherited, 1), 1.0)
        known = np.flatnonzero(np.isfinite(estimate["price"] + estimate["rate"]))
        rate, level = estimate["rate"][known], own["slope_rate"][known]
        # A price for a rate far from the current target, as after an amendment, gets little weight.
        similarity = np.minimum(2 * np.minimum(rate, level) / np.maximum(np.maximum(rate, level), 1e-300), 1)
        weight = covered * covered * np.where(level > 0, similarity * similarity, 1)
        own["base_price"][known] += weight * (estimate["price"][known] - own["base_price"][known])
        own["rate"][known] += weight * (rate - own["rate"][known])
        own["error_sum"][known] *= 1 - weight
        own["tolerance"][known] = 0
        if not self._undersampled:
            own["response"][: len(estimate["response"])] = estimate["response"]
        overall.usual_charge = estimate["usual_charge"][0]
        view.table[:] = estimate["coupling"]
        return ()

    @staticmethod
    def begin(view: AdaptiveView, options: Options, request: int) -> float:
        """Record what the request offers, and update the price of each offered resource that is due for it."""
        totals, overall = view.totals[0], view.overall[0]
        first, last = options.first_option[request], options.first_option[request + 1]
        age, span, revenues = overall.age, min(totals.seen, totals.left), 0.0
        lowest, highest = (math.inf, -math.inf) if totals.must_assign else (0.0, 0.0)
        for option in range(first, last):
            revenue = options.revenue[unsigned(option)]
            revenues, lowest, highest = revenues + abs(revenue), min(lowest, revenue), max(highest, revenue)
        largest, mean = max(highest, -lowest, 0.0), overall.revenue_sum / max(overall.revenue_count, 1.0)
        most = largest_believed(overall, largest, max(mean, overall.revenue_range), MAX_REVENUE_RATIO)
        overall.max_revenue = most
        overall.revenue_range = min(max(overall.revenue_range, highest - lowest), 2 * most)
        overall.revenue_sum = bounded_sum(overall.revenue_sum, overall.revenue_count, revenues, last - first, most)
        overall.revenue_count += last - first
        for option in range(first, last):
            revenue, uses = options.revenue[unsigned(option)], uses_of(options, option)
            if len(uses) > 1 and overall.has_floors:
                revenue = math.inf  # Another resource's floor may make this option worth any price.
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
                # The first offer comes before a cap is known to be rare.
                if (own.watched or not own.unit) and largest <= most:
                    size = min(amount / own.unit, OUTLIER) if own.unit else 1.0
                    add_bid(own, bid(view, options, request, options.resource[use]), size)
                waited = age - own.moved_at
                error = own.taken - waited * own.rate
                if waited * (MOVES if own.taken else IDLE_MOVES) >= span or error * error >= own.tolerance:
                    steer(view, options.resource[use], amount)
        overall.age += 1
        return 0.0

    @staticmethod
    def learn(view: AdaptiveView, options: Options, request: int, option: int) -> None:
        """Add the uses of the chosen option to the sums that the next price update reads."""
        if option >= 0:
            for use in uses_of(options, option):
                own = view.resources[unsigned(options.resource[use])]
                amount = min(options.amount[use], OUTLIER * own.unit)
                own.taken += amount
                own.taken_squares += amount * amount

    @property
    def _undersampled(self) -> bool:
        """Return whether the pool has so many resources that even the largest sample says little about each."""
        return MIN_SAMPLE_PER_RESOURCE * len(self.pool.resources) > LARGEST_SAMPLE

    @property
    def _coupled(self) -> int:
        """Return the number of resources whose effects on each other are modelled: all of them, or none."""
        resources = len(self.pool.resources)
        return resources if resources <= MOST_COUPLED else 0
