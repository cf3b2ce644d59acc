"""Track each resource's rate of use at the current prices, and move its price until that rate fits its contract.

With slope H, this is a Newton step on the dual of what is left of the contracts:
price += (use − target) × (1 / requests seen + 1 / requests left) / H.
"""

import math

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.tail import tail_price, watch_if_rare
from allocator.policies.adaptive.targets import floor_urgency, largeness, need_of, set_target_rates

# These are the gains of the rate's estimate. A higher gain follows a change sooner, but is noisier.
LEARNING = 0.7  # This gain is divided by the requests seen.
PACKING_GAIN = 3.0  # This one is divided by the requests left. It keeps room for the last requests that must be placed.
MEMORY = 5000.0  # No estimate rests on more than this many uses.
DRIFT_VARIANCES = 6.0  # One-sided errors beyond this many variances show drift, and raise the gain.
MOST_DRIFT_GAIN = 8.0
VOLATILITY_MEMORY = 100.0  # The volatility is averaged over this many price updates per resource.

# Where many options tie, use swings widely at one price. So a price is updated as soon as the squared error reaches
# this share of the variance over the requests seen, or over those left if they are fewer.
TOLERANCE = 0.01
OUTLIER = 20.0  # The model counts an amount as at most this many typical offers. The ledger counts all of it.
FALSE_START = 100.0  # A model starts again if one of its first three offers differs from the others by this factor.
UNIT_MEMORY = 50.0  # The typical offer is averaged over this many price updates, so that an odd first one fades.
FIRST_RESPONSE = 0.5  # Before any estimate, a price change of this many mean revenues is assumed to scale use by e.
MIN_SLOPE_RATE = 0.3  # The slope is proportional to the rate, down to this share of the usual rate.
SOFTNESS = 3.0  # A price starts to leave 0 this many standard errors before the target requires it.
PRICE_LIMIT = 200.0  # Urgency aside, a typical offer is charged or paid at most this many mean revenues.
TIE = 1e-9  # Among equal options, the contract that is least used for its size wins by this share of a mean revenue.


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
    if _began_with_an_outlier(own, overall, offer):
        _forget(own)
    first = own.unit == 0
    update_statistics(own, requests, offer)
    left, seen = max(totals.left, 1.0), own.seen + overall.inherited + 1
    horizon = totals.seen + left
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    overall.has_floors = max(overall.has_floors, floor > 0)
    volume = max(floor if floor > 0 else min(cap, own.supply * horizon), own.use_mean * horizon, own.unit)
    uses, usual = volume / own.unit, volume / horizon
    if first:
        own.base_price = own.base_price or overall.usual_charge / own.unit
        own.rate = cap / horizon if own.base_price > 0 and cap < math.inf else usual

    # Amounts of different sizes leave gaps under a cap, which matters where no request may be rejected.
    packing = min(2 * own.unit_spread / own.unit, 1.0) if totals.must_assign and cap < math.inf else 0.0
    large = largeness(uses)
    closing = overall.volatility * large + (PACKING_GAIN * packing * (1 - large) if own.base_price > 0 else 0.0)
    variances = update_rate(own, requests, seen - requests / 2, left + requests / 2, usual, uses, closing)
    variances = variances if variances < OUTLIER else OUTLIER  # The comparison also turns a NaN into OUTLIER.
    overall.volatility += (variances - overall.volatility) / (VOLATILITY_MEMORY * len(view.accounts))
    set_target_rates(own, account, totals, uses, packing)

    worth = (overall.revenue_sum / overall.revenue_count if overall.revenue_sum else 1.0) / own.unit
    slope_rate = max(min(max(own.rate, own.min_rate), own.max_rate, own.supply), MIN_SLOPE_RATE * usual)
    slope = (own.response or 1 / (FIRST_RESPONSE * worth)) * math.sqrt(slope_rate * (own.slope_rate or slope_rate))
    watch_if_rare(own, overall, cap, horizon, requests)
    if own.peaks > 0 and 0 < own.max_rate < own.supply:
        base = tail_price(own)
        own.rate = own.max_rate + slope * (base - own.base_price)
    else:
        # A guessed slope says nothing of the price's standard error.
        softness = SOFTNESS * math.sqrt(own.variance * (1 / seen + 1 / left)) / slope if own.response else 0.0
        base = fitting_price(own, slope, softness)
    # No later request is likely to pay more than the best so far, unless the cap has yet to allow for one use.
    if not (totals.must_assign or (0 < own.max_rate * own.seen < own.unit and totals.seen < totals.left)):
        base = min(base, own.best_yield)
    base = max(base if own.watched else min(base, PRICE_LIMIT * worth), -PRICE_LIMIT * worth, -account.penalty)
    if not (math.isfinite(base) and 0 < slope < math.inf):  # Amounts near a float's limits cause this.
        own.base_price = own.price = own.rate = own.slope_rate = own.error_sum = own.watched = 0.0
        return

    own.slope_rate, own.root_slope = slope_rate, math.sqrt(slope)
    own.tolerance = TOLERANCE * own.variance * min(totals.seen, left) + own.unit * own.unit
    if 0 < need_of(account, floor) <= offer:  # This use may complete the floor, and the price must then go at once.
        own.tolerance = 0.0
    shift_rates(view, resource, base - own.base_price)
    size = cap if cap < math.inf else floor
    bonus = floor_urgency(view, resource) + (TIE * size / (size + account.used) if size > 0 else 0.0)
    own.base_price, own.price = base, max(base - worth * bonus, -account.penalty)


@inlined
def _began_with_an_outlier(own: AdaptiveResource, overall: AdaptiveOverall, offer: float) -> bool:
    """Return whether the model rests on an outlier that came too early to be known as one.

    That is either the resource's first amount, or the pool's first revenue, which leaves prices far beyond their limit.
    """
    if 0 < own.moves < 3 and not own.unit / FALSE_START < offer < own.unit * FALSE_START:
        return True
    charge = max(abs(own.base_price), own.excess) * own.unit
    return not overall.inherited and 0 < 2 * PRICE_LIMIT * overall.max_revenue < charge


@inlined
def _forget(own: AdaptiveResource) -> None:
    own.unit = own.unit_spread = own.moves = own.seen = 0.0
    own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0
    own.use_mean = own.mean_square = own.supply_mean = own.supply_square = own.typical_price = 0.0
    own.base_price = own.slope_rate = own.error_sum = own.watched = own.threshold = own.peaks = own.excess = 0.0


@inlined
def update_statistics(own: AdaptiveResource, requests: float, offer: float) -> None:
    """Update the typical offer, and the means and variances per request.

    Each variance and the supply count one extra typical offer, so that none is ever 0.
    """
    offer = min(offer, OUTLIER * own.unit) if own.unit else offer
    own.moves += 1
    own.unit += (offer - own.unit) / min(own.moves, UNIT_MEMORY)
    own.unit_spread = max(own.unit_spread, abs(offer - own.unit))
    own.seen += requests
    each, unseen = 1 / max(own.seen, 1.0), own.unit / (own.seen + 1)
    own.use_mean += each * (own.taken - requests * own.use_mean)
    own.mean_square += each * (own.taken_squares - requests * own.mean_square)
    own.supply_mean += each * (own.offered - requests * own.supply_mean)
    own.supply_square += each * (own.offered_squares - requests * own.supply_square)
    own.typical_price += each * requests * (own.base_price - own.typical_price)
    own.variance = max(own.mean_square - own.use_mean * own.use_mean, 0.0) + unseen * own.unit
    own.supply = own.supply_mean + (own.unit - own.supply_mean) / (own.seen + 1)


@inlined
def update_rate(
    own: AdaptiveResource, requests: float, seen: float, left: float, usual: float, uses: float, closing: float
) -> float:
    """Correct the estimated rate by the latest error, with a higher gain if the errors show drift.

    Return the square of the recent errors' sum over its variance.
    """
    one_use = own.unit / usual  # One use takes this many requests.
    gain = LEARNING / (seen + one_use) + closing / (left + one_use) + 1 / (MEMORY * one_use)
    error, decay = own.taken - requests * own.rate, 4 * gain
    own.error_sum = (own.error_sum + error) / (1 + decay * requests)
    variances = 2 * decay * own.error_sum * own.error_sum / own.variance
    gain *= 1 + min(max(variances - DRIFT_VARIANCES, 0.0) * largeness(10 * uses), MOST_DRIFT_GAIN)
    own.rate = min(max(own.rate + gain * error / (1 + gain * requests / 2), 0.0), own.supply)
    own.offered = own.offered_squares = own.taken = own.taken_squares = 0.0
    return variances


@inlined
def fitting_price(own: AdaptiveResource, slope: float, softness: float) -> float:
    """Return the price nearest to 0 at which the model's rate meets the targets."""
    price = 0.0
    if own.max_rate < own.supply:
        price += _soft_positive_part(own.base_price + (own.rate - own.max_rate) / slope, softness)
    if own.min_rate > 0:
        price -= _soft_positive_part((own.min_rate - own.rate) / slope - own.base_price, softness)
    return price


@inlined
def _soft_positive_part(value: float, softness: float) -> float:
    """Return max(value, 0), with the corner rounded off within `softness` of 0."""
    if value >= softness or value <= -softness:
        return max(value, 0.0)
    return (value + softness) * (value + softness) / (4 * softness)


@inlined
def shift_rates(view: AdaptiveView, resource: int, change: float) -> None:
    """Apply a change of one price to the modelled rate of that resource and of those coupled to it."""
    own, coupled = view.resources[resource], int(view.overall[0].coupled)
    own.rate -= own.root_slope * own.root_slope * change
    if resource < coupled and change != 0:
        for column in range(coupled):
            other = view.resources[column]
            other.rate -= view.table[resource * coupled + column] * other.root_slope * own.root_slope * change
