"""Track each resource's rate of use at the current prices, and move its price until that rate fits its contract.

With slope H, this is a Newton step on the dual of what is left of the contracts:
price += (use − target) × (1 / requests seen + 1 / requests left) / H.
"""

import math

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.targets import set_target_rates
from allocator.policies.view import Account, Totals

# These are the gains of the rate's estimate. A higher gain follows a change sooner, but is noisier.
LEARNING = 0.7  # This gain is divided by the requests seen.
CLOSING = 0.05  # This gain is divided by the requests left, since the slope is least certain near the end.
JUMP_GAIN = 0.5  # After a jump of the target, the model's error has this variance per squared jump.
MEMORY = 5000.0  # No estimate rests on more than this many uses.
# Each pair holds a value for steady traffic and one for volatile traffic. The pool's `volatility` chooses between them.
VOLATILITY = 1.2, 2.7
VOLATILITY_MEMORY = 100.0  # The volatility is averaged over this many price updates per resource.
LARGE_CLOSING = 0.2, 1.8  # A large contract gets this much more closing gain.
DRIFT_VARIANCES = 8.0, 4.0  # One-sided errors beyond this many variances show drift, and raise the gain.
DRIFT_GAIN = 0.5, 1.5
MOST_DRIFT_GAIN = 8.0

# Where many options tie, use swings widely at one price. So a price is updated as soon as the squared error reaches
# this share of the variance over the requests seen, or over those left if they are fewer.
TOLERANCE = 0.01
LEAST_SPREAD = 100.0  # This many squared typical offers are added, so that less than one use is no error.
OUTLIER = 20.0  # The model counts an amount as at most this many typical offers. The ledger counts all of it.
UNIT_MEMORY = 50.0  # The typical offer is averaged over this many price updates.
FEWEST_OFFERS = 200.0  # Past the horizon's end, means cover at least this many offers.
LARGE_USES = 2000.0  # A contract of this many uses is large, so that caution costs only a small share of its revenue.
FIRST_RESPONSE = 0.8  # Before any estimate, a price change of this many mean revenues is assumed to scale use by e.
MIN_SLOPE_RATE = 0.3  # The slope is proportional to the rate, down to this share of the usual rate.
SOFTNESS = 3.0  # A price starts to leave 0 this many standard errors before the target requires it.
URGENT_PRICE = 0.6  # An urgency of 1 lowers the price by this many mean revenues.
BEST_SHARE = 0.999  # No price rises above this share of the best yield so far.
PRICE_LIMIT = 200.0  # Urgency aside, a typical offer is charged or paid at most this many mean revenues.


@inlined
def steer(view: AdaptiveView, resource: int, offer: float) -> None:
    """Update a resource's model with what happened since its last update, and then move its price.

    `offer` is the amount that the current request would use.
    """
    own, account, totals, overall = view.resources[resource], view.accounts[resource], view.totals[0], view.overall[0]
    requests, own.moved_at = overall.age - own.moved_at, overall.age
    if account.paused:
        own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0
        return
    first = own.unit == 0
    own.moves += 1
    own.unit += (offer if first else min(offer, OUTLIER * own.unit) - own.unit) / min(own.moves, UNIT_MEMORY)
    horizon = max(totals.seen + totals.left, 1.0)
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    overall.has_floors = max(overall.has_floors, floor > 0)
    _update_statistics(own, requests, horizon)
    volume = max(floor if floor > 0 else min(cap, own.supply * horizon), own.use_mean * horizon, own.unit)
    uses, usual = volume / own.unit, volume / horizon
    if first:
        own.base_price = own.base_price or overall.usual_charge / own.unit
        own.rate = cap / horizon if own.base_price > 0 and cap < math.inf else usual

    largeness = uses / (uses + LARGE_USES)
    left, seen = max(totals.left, 1.0), own.seen + overall.inherited + 1
    overall.moves = min(overall.moves + 1, VOLATILITY_MEMORY * len(view.accounts))
    _update_rate(own, overall, requests, seen - requests / 2, left + requests / 2, usual, uses, largeness)
    urgency = set_target_rates(own, account, totals, overall, largeness)

    scale = overall.revenue_sum / overall.revenue_count if overall.revenue_sum else 1.0
    slope_rate = max(min(max(own.rate, own.min_rate), own.max_rate, own.supply), MIN_SLOPE_RATE * usual)
    before = own.slope_rate or slope_rate
    slope = (own.response or own.unit / (FIRST_RESPONSE * scale)) * math.sqrt(slope_rate * before)
    softness = SOFTNESS * math.sqrt(own.variance * (1 / seen + 1 / left)) / slope
    base = _fitting_price(own, account, totals, overall, slope, softness, scale / own.unit)
    if not (math.isfinite(base) and 0 < slope < math.inf):  # Amounts near a float's limits cause this.
        own.base_price = own.price = own.rate = own.slope_rate = own.error_sum = own.jump_gain = 0.0
        return

    own.jump_gain += JUMP_GAIN * max(
        (slope_rate - before) * (slope_rate - before) / own.variance - 1 / seen - 1 / left, 0.0
    )
    own.slope_rate, own.root_slope = slope_rate, math.sqrt(slope)
    own.tolerance = TOLERANCE * (own.variance * min(totals.seen, left) + own.unit * own.unit * LEAST_SPREAD)
    _shift_rates(view, resource, base - own.base_price)
    own.base_price, own.price = base, max(base - URGENT_PRICE * scale / own.unit * urgency, -account.penalty)


@inlined
def _fitting_price(
    own: AdaptiveResource,
    account: Account,
    totals: Totals,
    overall: AdaptiveOverall,
    slope: float,
    softness: float,
    worth: float,
) -> float:
    """Return the price at which the model's rate meets the targets. `worth` is the mean revenue per unit."""
    price = (
        _soft_positive_part(own.base_price + (own.rate - own.max_rate) / slope, softness)
        if own.max_rate < own.supply
        else 0.0
    )
    if own.min_rate > 0:
        price -= _soft_positive_part((own.min_rate - own.rate) / slope - own.base_price, softness)
    # No later request is likely to pay more than the best so far, unless the cap has yet to allow for one use.
    can_wait = 0 < own.max_rate * own.seen < own.unit and totals.seen < totals.left
    if not (totals.must_assign or can_wait):
        price = min(price, BEST_SHARE * own.best_yield)
    return max(min(price, PRICE_LIMIT * worth), -PRICE_LIMIT * worth, -account.penalty)


@inlined
def _update_statistics(own: AdaptiveResource, requests: float, horizon: float) -> None:
    """Update the means and variances per request. Each counts one extra typical offer, so that none is ever 0."""
    own.seen += requests
    span = min(own.seen, max(horizon, FEWEST_OFFERS * own.unit / max(own.supply, 1e-300))) + 1
    unseen = own.unit / span
    weight = requests / (span - 1) if requests < span - 1 else 1.0 * (requests > 0)
    each = weight / max(requests, 1.0)
    own.use_mean += each * own.taken - weight * own.use_mean
    own.mean_square += each * own.taken_squares - weight * own.mean_square
    own.supply_mean += each * own.offered - weight * own.supply_mean
    own.supply_square += each * own.offered_squares - weight * own.supply_square
    own.variance = max(own.mean_square - own.use_mean * own.use_mean, 0.0) + unseen * own.unit
    own.supply_variance = max(own.supply_square - own.supply_mean * own.supply_mean, 0.0) + unseen * own.unit
    own.supply = own.supply_mean + (own.unit - own.supply_mean) / span
    own.typical_price += weight * (own.base_price - own.typical_price)


@inlined
def _update_rate(
    own: AdaptiveResource,
    overall: AdaptiveOverall,
    requests: float,
    seen: float,
    left: float,
    usual: float,
    uses: float,
    largeness: float,
) -> None:
    """Correct the estimated rate by the latest error, with a higher gain if the errors show drift."""
    one_use = own.unit / usual  # One use takes this many requests.
    volatile = min(max((overall.volatility - VOLATILITY[0]) * (1 / (VOLATILITY[1] - VOLATILITY[0])), 0.0), 1.0)
    closing = CLOSING + _interpolated(LARGE_CLOSING, volatile) * largeness
    gain = LEARNING / (seen + one_use) + closing / (left + one_use) + 1 / (MEMORY * one_use)
    error, decay = own.taken - requests * own.rate, 4 * gain
    own.error_sum = (own.error_sum + error) / (1 + decay * requests)
    variances = 2 * decay * own.error_sum * own.error_sum / own.variance
    overall.volatility += (
        (variances if variances < OUTLIER else OUTLIER) - overall.volatility
    ) / overall.moves  # The comparison also turns a NaN into OUTLIER.
    drift = max(variances - _interpolated(DRIFT_VARIANCES, volatile), 0.0) * _interpolated(DRIFT_GAIN, volatile)
    gain *= 1 + min(drift * uses / (uses + LARGE_USES / 10), MOST_DRIFT_GAIN)
    gain, own.jump_gain = (
        gain + own.jump_gain / (1 + own.jump_gain * requests / 2),
        own.jump_gain / (1 + own.jump_gain * requests),
    )
    own.rate = min(max(own.rate + gain * error / (1 + gain * requests / 2), 0.0), own.supply)
    own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0


@inlined
def _interpolated(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share


@inlined
def _soft_positive_part(value: float, softness: float) -> float:
    """Return max(value, 0), with the corner rounded off within `softness` of 0."""
    if value >= softness or value <= -softness:
        return max(value, 0.0)
    return (value + softness) * (value + softness) / (4 * softness)


@inlined
def _shift_rates(view: AdaptiveView, resource: int, change: float) -> None:
    """Apply a change of one price to the modelled rate of that resource and of those coupled to it."""
    own, coupled = view.resources[resource], int(view.overall[0].coupled)
    own.rate -= own.root_slope * own.root_slope * change
    if resource < coupled and change != 0:
        for column in range(coupled):
            other = view.resources[column]
            other.rate -= view.table[resource * coupled + column] * other.root_slope * own.root_slope * change
