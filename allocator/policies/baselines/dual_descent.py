"""The dual descent baseline, which keeps one price per resource and needs no estimates."""

import math

from allocator.kernels.compilation import kernel, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.lp.outliers import MAX_RATIO, MAX_REVENUE_RATIO
from allocator.policies.interface import Policy
from allocator.policies.outliers import LargestThree, bounded_sum, largest_believed
from allocator.policies.view import Account, View
from allocator.requests.options import Options, uses_of

STEP = 1.0  # A larger step reaches the right prices sooner, and then oscillates more around them.


class DescentResource(LargestThree):
    """The policy's state for one resource."""

    price: float
    unit: float  # This is the largest use that was declared or offered, outliers aside.
    moved_at: float  # The price was last updated when this many requests had been seen.
    unpaid: float  # This much has been used since then.


class DescentOverall(LargestThree):
    """The policy's state for the whole pool."""

    step: float  # This is STEP, unless a benchmark tunes it.
    revenue_sum: float  # The sum and count of all options' absolute revenues give the scale of prices.
    revenue_count: float


DescentView = View[DescentResource, DescentOverall]


class DualDescent(Policy):
    """Two-sided dual subgradient descent (Lobos, Grigas and Wen, 2021).

    After each request, price += η × (use − target), where the target is the cap per request while the price
    is positive and the floor per request while it is negative. η = STEP × mean |revenue| / (max_use² √T).
    Prices are updated lazily: a resource catches up on its steps when a request next offers it.
    """

    resource_fields = field_names(DescentResource)
    overall_fields = field_names(DescentOverall)

    def start(self, view: DescentView) -> tuple[str, ...]:
        view.overall[0].step = STEP
        view.resources["moved_at"] = view.resources["unpaid"] = 0
        return ()

    @staticmethod
    def begin(view: DescentView, options: Options, request: int) -> float:
        totals, overall = view.totals[0], view.overall[0]
        first, last = options.first_option[request], options.first_option[request + 1]
        total, largest = overall.revenue_sum, 0.0
        for option in range(first, last):
            total, largest = total + abs(options.revenue[option]), max(largest, abs(options.revenue[option]))
        mean = overall.revenue_sum / max(overall.revenue_count, 1.0)
        most = largest_believed(overall, largest, mean, MAX_REVENUE_RATIO)
        if max(largest, mean / 2) > most:  # Bounding a sum with no outlier would only change how it rounds.
            added = total - overall.revenue_sum
            total = bounded_sum(overall.revenue_sum, overall.revenue_count, added, last - first, most)
        overall.revenue_sum = total
        overall.revenue_count += last - first
        horizon = max(totals.seen + totals.left, 1.0)
        step = overall.step * overall.revenue_sum / max(overall.revenue_count, 1.0) / math.sqrt(horizon)
        for use in range(options.first_use[first], options.first_use[last]):
            account, own = (
                view.accounts[unsigned(options.resource[use])],
                view.resources[unsigned(options.resource[use])],
            )
            unit = largest_believed(own, options.amount[use], max(own.unit, account.max_use), MAX_RATIO)
            own.unit = max(unit, account.max_use)
            if own.moved_at < totals.seen:
                _descend(own, account, totals.seen - own.moved_at, horizon, step / own.unit**2)
                own.moved_at, own.unpaid = totals.seen, 0.0
        return 0.0

    @staticmethod
    def learn(view: DescentView, options: Options, request: int, option: int) -> None:
        if option >= 0:
            for use in uses_of(options, option):
                view.resources[unsigned(options.resource[use])].unpaid += options.amount[use]


@kernel
def _descend(own: DescentResource, account: Account, requests: float, horizon: float, step: float) -> None:
    """Apply the subgradient steps of the last `requests` requests to one price."""
    at_cap = own.price + step * (own.unpaid - requests * (account.cap / horizon + account.cap_share))
    at_floor = own.price + step * (own.unpaid - requests * (account.floor / horizon + account.floor_share))
    own.price = at_cap if at_cap > 0 else max(min(at_floor, 0.0), -account.penalty)
