"""Keep an estimate of each resource's rate of use at the present prices, and move its price until that rate fits.

With slope H, this is a Newton step on the dual of what is left of the contracts:
price += (use − aim) × (1 / requests seen + 1 / requests left) / H.
"""

import math

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.targets import aim, passed
from allocator.policies.view import Account, Totals

# Gains of the estimate. Higher follows a change sooner, and jitters more.
LEARNING = 0.7  # over the requests seen
CLOSING = 0.05  # over the requests left, where the slope is least sure
LEAP_GAIN = 0.5  # after the aim has leapt: the variance of the model's error, over the leap squared
MEMORY = 5000.0  # uses; no estimate rests on more
# Each pair is for steady traffic and for restless traffic, as the whole pool's errors tell them apart.
UNREST = 1.2, 2.7
UNREST_MEMORY = 100.0  # moves for each resource
AMPLE_CLOSING = 0.2, 1.8  # more closing gain for an ample resource
DRIFT_VARIANCES = 8.0, 4.0  # a run of errors to one side, beyond so many variances, shows drift and raises the gain
DRIFT_GAIN = 0.5, 1.5
MOST_DRIFT_GAIN = 8.0

# Where options tie in bulk, use swings wildly at one price. So a price moves once the error's square reaches this share
# of the variance over the requests seen, or else left.
TOLERANCE = 0.01
LEAST_SPREAD = 100.0  # typical offers squared, added to that variance, so that less than one use is no error
OUTLIER = 20.0  # typical offers; a larger amount counts as so many in the model, though not in the ledger
UNIT_MEMORY = 50.0  # moves
FEWEST_OFFERS = 200.0  # means are over the last horizon, or over as many periods as hold so many offers
AMPLE = 2000.0  # uses in a horizon, from which caution costs a small share of the revenue
FIRST_RESPONSE = 0.8  # before any estimate: the share of the mean revenue that a price must move to change use by e
LEAST_LEVEL = 0.3  # of the usual rate; the slope is proportional to the rate, down to this
SOFTNESS = 3.0  # a price leaves 0 this many of its standard errors before the aim asks for it
URGENT_PRICE = 0.6  # mean revenues, at an urgency of 1
BEST_SHARE = 0.999  # of the best yield so far, above which no price goes
PRICE_LIMIT = 200.0  # mean revenues for a typical offer, apart from urgency
# A floor pays more than so many mean revenues only for what it would need with HOPE doubts more requests.
DOUBTFUL_LIMIT = 1.0
HOPE = 1.5


@inlined
def steer(view: AdaptiveView, resource: int, offer: float) -> None:
    """Take in what happened since the resource's last move. `offer` is what the present request would use."""
    own, account, totals, overall = view.resources[resource], view.accounts[resource], view.totals[0], view.overall[0]
    requests, own.moved_at = overall.age - own.moved_at, overall.age
    if account.paused or not account.opens <= totals.clock < account.closes:
        own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0
        return
    first = own.unit == 0
    own.moves += 1
    own.unit += (offer if first else min(offer, OUTLIER * own.unit) - own.unit) / min(own.moves, UNIT_MEMORY)
    horizon = max(totals.seen + totals.left - account.requests_after_end, 1.0)
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    overall.has_floors = max(overall.has_floors, floor > 0)
    _measure(own, requests, horizon)
    volume = max(floor if floor > 0 else min(cap, own.supply * horizon), own.use_mean * horizon, own.unit)
    uses, usual = volume / own.unit, volume / horizon
    if first:
        own.base_price = own.base_price or overall.usual_charge / own.unit
        own.rate = cap / horizon if own.base_price > 0 and cap < math.inf else usual

    ample = uses / (uses + AMPLE)
    left, seen = max(totals.left - account.requests_after_end, 1.0), own.seen + overall.inherited + 1
    overall.moves = min(overall.moves + 1, UNREST_MEMORY * len(view.accounts))
    _track(own, overall, requests, seen - requests / 2, left + requests / 2, usual, uses, ample)
    urgency = aim(own, account, totals, overall, ample)

    scale = overall.revenue_sum / overall.revenue_count if overall.revenue_sum else 1.0
    level = max(min(max(own.rate, own.min_rate), own.max_rate, own.supply), LEAST_LEVEL * usual)
    before = own.slope_rate or level
    slope = (own.response or own.unit / (FIRST_RESPONSE * scale)) * math.sqrt(level * before)
    softness = SOFTNESS * math.sqrt(own.variance * (1 / seen + 1 / left)) / slope
    base = _fitting_price(own, account, totals, overall, slope, softness, scale / own.unit)
    if not (math.isfinite(base) and 0 < slope < math.inf):  # amounts near the limits of a float
        own.base_price = own.price = own.rate = own.slope_rate = own.error_sum = own.jump_gain = 0.0
        return

    own.jump_gain += LEAP_GAIN * max((level - before) * (level - before) / own.variance - 1 / seen - 1 / left, 0.0)
    own.slope_rate, own.root_slope = level, math.sqrt(slope)
    own.tolerance = TOLERANCE * (own.variance * min(totals.seen, left) + own.unit * own.unit * LEAST_SPREAD)
    _move(view, resource, base - own.base_price)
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
    """The price at which the model puts the rate between the aims. `worth` is the mean revenue for each unit."""
    price = (
        _above_zero(own.base_price + (own.rate - own.max_rate) / slope, softness) if own.max_rate < own.supply else 0.0
    )
    if own.min_rate > 0:
        price -= _above_zero((own.min_rate - own.rate) / slope - own.base_price, softness)
    unsettled = totals.forecast_error * (1 - max(*passed(account, totals)))
    if unsettled > 0 and account.floor > 0:
        hopeful = own.base_price + (own.rate - own.min_rate / (1 + HOPE * unsettled)) / slope
        price = max(price, min(hopeful, -DOUBTFUL_LIMIT * worth))
    # No later request is likely to pay more than the best so far, unless the cap has yet to allow for one use.
    # Waiting is safe only where the requests left are sure to come.
    can_wait = 0 < own.max_rate * own.seen < own.unit and totals.seen < totals.left and not totals.timed
    if not (totals.must_assign or can_wait):
        price = min(price, BEST_SHARE * own.best_yield)
    return max(min(price, PRICE_LIMIT * worth), -PRICE_LIMIT * worth, -account.penalty)


@inlined
def _measure(own: AdaptiveResource, requests: float, horizon: float) -> None:
    """Means and variances per request. Each counts one more typical offer than it saw, so none is ever 0."""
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
    own.typical_rate += weight * (max(own.rate, 0.0) - own.typical_rate)


@inlined
def _track(
    own: AdaptiveResource,
    overall: AdaptiveOverall,
    requests: float,
    seen: float,
    left: float,
    usual: float,
    uses: float,
    ample: float,
) -> None:
    one_use = own.unit / usual  # in requests
    restless = min(max((overall.volatility - UNREST[0]) * (1 / (UNREST[1] - UNREST[0])), 0.0), 1.0)
    closing = CLOSING + _between(AMPLE_CLOSING, restless) * ample
    gain = LEARNING / (seen + one_use) + closing / (left + one_use) + 1 / (MEMORY * one_use)
    error, fading = own.taken - requests * own.rate, 4 * gain
    own.error_sum = (own.error_sum + error) / (1 + fading * requests)
    variances = 2 * fading * own.error_sum * own.error_sum / own.variance
    overall.volatility += (
        (variances if variances < OUTLIER else OUTLIER) - overall.volatility
    ) / overall.moves  # never NaN
    drift = max(variances - _between(DRIFT_VARIANCES, restless), 0.0) * _between(DRIFT_GAIN, restless)
    gain *= 1 + min(drift * uses / (uses + AMPLE / 10), MOST_DRIFT_GAIN)
    gain, own.jump_gain = (
        gain + own.jump_gain / (1 + own.jump_gain * requests / 2),
        own.jump_gain / (1 + own.jump_gain * requests),
    )
    own.rate = min(max(own.rate + gain * error / (1 + gain * requests / 2), 0.0), own.supply)
    own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0


@inlined
def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share


@inlined
def _above_zero(value: float, softness: float) -> float:
    """max(value, 0), with the corner rounded."""
    if value >= softness or value <= -softness:
        return max(value, 0.0)
    return (value + softness) * (value + softness) / (4 * softness)


@inlined
def _move(view: AdaptiveView, resource: int, change: float) -> None:
    """What a change of one price does to every rate."""
    own, coupled = view.resources[resource], int(view.overall[0].coupled)
    own.rate -= own.root_slope * own.root_slope * change
    if resource < coupled and change != 0:
        for column in range(coupled):
            other = view.resources[column]
            other.rate -= view.table[resource * coupled + column] * other.root_slope * own.root_slope * change
