"""The decision rule of Algorithms A, A1 and A2: take the option that minimises the sum of the potentials."""

import math

import numpy as np

from allocator.kernels.compilation import Floats, inlined, kernel, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.lp.outliers import MAX_RATIO
from allocator.policies.interface import Policy
from allocator.policies.outliers import LargestThree, largest_believed
from allocator.policies.view import Account, Totals, View
from allocator.requests.options import Options, uses_of

ORDINARY = 300.0  # A score whose logarithm lies beyond ± this is compressed to fit a float, with its order kept.
URGENT = 1e9  # Past the horizon an unmet floor weighs this many times w̄. No reported price weighs more.


class PotentialsResource(LargestThree):
    """One resource's potentials. They are e^level × `cap_part` and e^level × `floor_part`, relative to c2 ψ."""

    unit: float  # This is ā, the largest use that was declared or offered, outliers aside.
    used_before: float  # This much was used before the current stage.
    weighed_at: float  # The three fields below were last computed for this request, counted from 1.
    level: float
    cap_part: float
    floor_part: float


class PotentialsOverall(LargestThree):
    """The parameters of the current stage. The docstring of Potentials gives the formulas in which they appear."""

    horizon: float  # This is T.
    serving: float  # This is 0 during the warm-up, and 1 after it.
    slack: float  # This is ε_x, the share by which a stage may overrun an even pace.
    lift: float  # This is β, by which the floors are raised.
    use_step: float
    revenue_step: float
    target: float  # The stage aims at this revenue per request.
    max_revenue: float  # This is w̄, the largest revenue that was declared or offered, outliers aside.
    seen_before: float  # This many requests came before the current stage.
    earned_before: float  # They earned this much.
    earned: float  # This is the ledger's revenue with each outlier counted as w̄,
    booked: float  # and this is what the ledger showed then.
    serves_from: float  # Unless it is 0, the warm-up ends at this request even if its estimate fails.
    offered: float  # The warm-up's requests would have earned this much with no floors or caps.


PotentialsView = View[PotentialsResource, PotentialsOverall]


class Potentials(Policy):
    """Score options by exponential potentials: one for each cap, one for each floor and one for the revenue.

    After n requests of a stage that used x of a resource and earned y, the paper's multiplicative updates come to

        ln φ = c (x − n × (1 + slack) U/T)                      for a cap,
        ln ϕ = c (n × (ā − (1 + slack)((1 − lift) ā − L/T)) − x)  for a floor,
        ln ψ = c2 (n × target − y)                              for the revenue,

    with c = use_step / ā and c2 = revenue_step / w̄. So a potential is read from the ledger when a request touches
    it, and costs nothing otherwise. A1 multiplies all three by one more factor, which cannot change the least sum.

    A score is how far the option lowers the sum below a rejection's, divided by c2 ψ to be in units of revenue.
    """

    resource_fields = field_names(PotentialsResource)
    overall_fields = field_names(PotentialsOverall)

    @staticmethod
    def begin(view: PotentialsView, options: Options, request: int) -> float:
        totals, overall = view.totals[0], view.overall[0]
        first, last = options.first_option[request], options.first_option[request + 1]
        uses = range(options.first_use[first], options.first_use[last])
        largest = 0.0
        for option in range(first, last):
            largest = max(largest, abs(options.revenue[option]))
        most = largest_believed(overall, largest, overall.max_revenue, MAX_RATIO)
        overall.earned, overall.booked = earned(totals, overall), totals.revenue
        if most < overall.max_revenue:  # The first revenue has proved to be an outlier.
            overall.earned, overall.offered = min(overall.earned, most), min(overall.offered, most)
        overall.max_revenue = most
        for use in uses:
            account, own = (
                view.accounts[unsigned(options.resource[use])],
                view.resources[unsigned(options.resource[use])],
            )
            unit = largest_believed(own, options.amount[use], max(own.unit, account.max_use), MAX_RATIO)
            own.unit = max(unit, account.max_use)
        if 0 < overall.serves_from <= totals.seen:
            overall.serving = 1
        if not overall.serving and totals.left > 0:
            overall.offered += min(largest, most)
            return math.inf
        revenue_log = _revenue_log(totals, overall)
        for use in uses:
            account, own = (
                view.accounts[unsigned(options.resource[use])],
                view.resources[unsigned(options.resource[use])],
            )
            if own.weighed_at <= totals.seen:
                own.weighed_at = totals.seen + 1
                cap_log, floor_log = _logs(own, account, totals, overall, revenue_log)
                if totals.left <= 0:
                    unmet = account.used < account.floor + account.floor_share * overall.horizon
                    cap_log, floor_log = -ORDINARY, _urgent_log(overall) if unmet else -math.inf
                own.level, lesser = max(cap_log, floor_log), math.exp(-abs(cap_log - floor_log))
                own.cap_part, own.floor_part = (1.0, lesser) if cap_log > floor_log else (lesser, 1.0)
        return 0.0

    @staticmethod
    def score(view: PotentialsView, options: Options, option: int) -> float:
        overall, revenue = view.overall[0], options.revenue[option]
        uses = uses_of(options, option)
        level = 0.0 if revenue else -math.inf
        for use in uses:
            if options.amount[use]:
                level = max(level, view.resources[unsigned(options.resource[use])].level)
        gain, step = 0.0, overall.revenue_step / overall.max_revenue
        if revenue:
            gain = -math.expm1(min(-step * revenue, ORDINARY)) / step * math.exp(-level)
        for use in uses:
            if options.amount[use]:
                own = view.resources[unsigned(options.resource[use])]
                rise = math.expm1(min(overall.use_step * options.amount[use] / own.unit, ORDINARY))
                gain -= math.exp(own.level - level) * rise * (own.cap_part - own.floor_part / (1 + rise))
        return _scaled(gain, level)

    @staticmethod
    def learn(view: PotentialsView, options: Options, request: int, option: int) -> None:
        if option >= 0:
            overall = view.overall[0]
            overall.earned += min(max(options.revenue[option], -overall.max_revenue), overall.max_revenue)
            overall.booked = view.totals[0].revenue

    def prices(self, view: PotentialsView) -> Floats:
        """Return the marginal cost to a score of using each resource."""
        prices = np.zeros(len(view.resources))
        if view.overall[0].serving:
            _fill_prices(view, prices)
        return prices


@inlined
def earned(totals: Totals, overall: PotentialsOverall) -> float:
    """Return the revenue that ψ counts, with any corrections that the ledger has booked since the last request."""
    return overall.earned + (totals.revenue - overall.booked)


@kernel
def _revenue_log(totals: Totals, overall: PotentialsOverall) -> float:
    """Return ln(c2 ψ) as it would be if the current request were rejected."""
    step = overall.revenue_step / (overall.max_revenue or 1.0)
    behind = (totals.seen + 1 - overall.seen_before) * overall.target - (
        earned(totals, overall) - overall.earned_before
    )
    return step * behind + math.log(step)


@kernel
def _urgent_log(overall: PotentialsOverall) -> float:
    return math.log(URGENT * (overall.max_revenue or 1.0))


@kernel
def _logs(
    own: PotentialsResource, account: Account, totals: Totals, overall: PotentialsOverall, revenue_log: float
) -> tuple[float, float]:
    """Return ln φ and ln ϕ, less `revenue_log`, as they would be if the current request were rejected.

    A resource with no floor has no ϕ, so the second value is then -inf.
    """
    horizon, unit = overall.horizon, own.unit or 1.0
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    requests, used = totals.seen + 1 - overall.seen_before, account.used - own.used_before
    used = used if cap < math.inf else min(used, requests * unit)  # An outlier must not fill a cap that is not there.
    cap_rate = (1 + overall.slack) * (cap / horizon if cap < math.inf else unit)
    floor_rate = unit - (1 + overall.slack) * ((1 - overall.lift) * unit - floor / horizon)
    step = overall.use_step / unit
    floor_log = step * (requests * floor_rate - used) - revenue_log if floor > 0 else -math.inf
    return max(step * (used - requests * cap_rate) - revenue_log, -1e300), floor_log


@kernel
def _scaled(gain: float, level: float) -> float:
    """Return gain × e^level, compressed where it would overflow or underflow."""
    if gain == 0 or abs(level) < ORDINARY / 2:
        return gain and gain * math.exp(level)
    size = math.log(abs(gain)) + level
    if abs(size) > ORDINARY:
        size = math.copysign(ORDINARY + math.log1p(abs(size) - ORDINARY) / 2, size)
    return math.copysign(math.exp(size), gain)


@kernel
def _fill_prices(view: PotentialsView, prices: Floats) -> None:
    totals, overall = view.totals[0], view.overall[0]
    revenue_log, most = _revenue_log(totals, overall), _urgent_log(overall)
    for column in range(len(prices)):
        own = view.resources[column]
        if own.unit:
            cap_log, floor_log = _logs(own, view.accounts[column], totals, overall, revenue_log)
            cap_weight, floor_weight = math.exp(min(cap_log, most)), math.exp(min(floor_log, most))
            prices[column] = overall.use_step / own.unit * (cap_weight - floor_weight)
