"""Work out the range of rates that a resource's contract still allows, and how urgent its floor has become."""

import math

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveResource, AdaptiveView
from allocator.policies.adaptive.urgency import SAFE_ODDS, urgency
from allocator.policies.view import Account, Totals

LARGE_USES = 2000.0  # A contract of this many uses is large, so that caution costs only a small share of its revenue.

# The target for a floor includes a reserve, which costs revenue only where the floor has a price.
RESERVE_ODDS = 100.0  # At these log odds, the reserve covers the shortfall that the spare supply could not make up.
RESERVE_HEADROOM = 0.35  # The reserve may take this share of the spare supply, whose last part costs the most.

# Where every request must be placed, the target leaves room under a cap for this many offers, or this share of it.
PACKING_OFFERS = 2.0
PACKING_SHARE = 0.1
PACING_LAG = 0.05  # A paced cap has no price once it is this share of its goal behind the clock.

# Each doubling of the resources beyond 64 adds this, so that a large pool is as safe as a small one.
ODDS_PER_DOUBLING = 1.1
# A supply seen over few requests is uncertain, which multiplies its variance. A floor pays for that doubt with its
# first offers, so the doubt is limited: to MOST_DOUBT, or to TINY_FLOOR_DOUBT / n² for a floor of only n uses.
MOST_DOUBT = 3.5
TINY_FLOOR_DOUBT = 300.0


@inlined
def largeness(uses: float) -> float:
    """Return 0 for a small contract, and up to 1 for a large one."""
    return uses / (uses + LARGE_USES)


@inlined
def need_of(account: Account, floor: float) -> float:
    """Return how much more a floor must be given, if some of that and of its use so far will be cancelled."""
    return (floor - account.used + account.unsettled * (floor > 0)) / (1 - account.cancelled_share)


@inlined
def set_target_rates(own: AdaptiveResource, account: Account, totals: Totals, uses: float, packing: float) -> None:
    """Set `own.min_rate` and `own.max_rate`.

    `uses` is the contract's size in typical offers. `packing` runs from 0 to 1, where the cap needs all of its room.
    """
    left = max(totals.left, 1.0)
    horizon = totals.seen + left
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    if account.paced and cap == math.inf:
        cap = floor + own.unit
    further = horizon * min(PACKING_OFFERS * packing / uses, PACKING_SHARE)
    own.max_rate = max(cap - account.used, 0.0) / (left + further)

    need = need_of(account, floor)
    own.min_rate = (
        _floor_rate(own, need, max(left - account.early * horizon, 1.0), largeness(uses)) if need > 0 else 0.0
    )
    if account.paced:
        elapsed = min(totals.clock / totals.closes, 1.0)
        own.max_rate = max(own.max_rate, own.supply * (elapsed - account.used / max(cap, own.unit)) / PACING_LAG)
        if need > 0:
            behind = elapsed - account.used / max(floor, own.unit)
            own.min_rate = max(own.min_rate, own.supply * behind / (2 * PACING_LAG))
    own.min_rate = min(own.min_rate, own.supply)  # A target far out of reach would only wind up the price.
    own.max_rate = max(own.max_rate, own.min_rate)


@inlined
def _floor_rate(own: AdaptiveResource, need: float, left: float, large: float) -> float:
    """Return the rate that meets the need with a reserve."""
    headroom = max(own.supply - need / left, 0.02 * own.supply)
    reserve = large * RESERVE_ODDS * own.variance / (2 * headroom)
    return min((need + reserve) / left, max(own.max_rate, need / left), need / left + RESERVE_HEADROOM * headroom)


@inlined
def floor_urgency(view: AdaptiveView, resource: int) -> float:
    """Return the mean revenues that a typical use is worth to the resource's floor."""
    own, account, totals = view.resources[resource], view.accounts[resource], view.totals[0]
    horizon, later = totals.seen + max(totals.left, 1.0), max(totals.left - 1, 0.0)
    later = max(later - account.early * horizon, 0.0)
    floor = account.floor + account.floor_share * horizon
    need = need_of(account, floor)
    if need <= 0:
        return 0.0
    variance = max(own.supply_square - own.supply_mean * own.supply_mean, 0.0) + own.unit / (own.seen + 1) * own.unit
    one_use = own.unit / max(floor, own.unit)
    doubt = min(later / (own.seen + 1), max(MOST_DOUBT, TINY_FLOOR_DOUBT * one_use * one_use))
    odds = max(SAFE_ODDS * (1 + doubt), SAFE_ODDS + ODDS_PER_DOUBLING * view.overall[0].doublings)
    # Among floors that are out of reach, those come first that lack the most and can least afford to lose one offer.
    rank = 1 + need / max(floor, need) + math.sqrt(one_use)
    return rank * urgency(need, own.supply * later * (1 - account.unreachable), variance * later, odds)
