"""Work out the range of rates that a resource's contract still allows, and how urgent its floor has become."""

import math

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource
from allocator.policies.adaptive.urgency import SAFE_ODDS, urgency
from allocator.policies.view import Account, Totals

# The target for a floor includes a reserve. Each part of it costs revenue only where the floor has a price.
RESERVE_DEVIATIONS = 3.0  # The reserve covers this many standard deviations of the use still to come.
RESERVE_DEPTH = 100.0  # These log odds limit that part to what the spare supply could not make up for.
DRIFT_ALLOWANCE = 0.002  # This share of the need is added in case the traffic gets worse.
BLOCKED = 25.0  # Full caps may block every option in this many last requests, if every request uses the resource.
EARLY = 0.03  # Every floor is due EARLY × √T requests before the end.
SPARE_EARLY = 0.65  # With spare supply it is due up to this much earlier, since the last requests may be atypical.
RESERVE_HEADROOM = 0.35  # The whole reserve may take this share of the spare supply, whose last part costs the most.

PACING_LAG = 0.05  # A paced cap has no price once it is this share of its goal behind the clock.

# Each doubling of the resources beyond 64 adds this, so that a large pool is as safe as a small one.
ODDS_PER_DOUBLING = 1.1
TO_SPARE = 0.1  # With this much spare supply, the urgency too treats the floor as due early.


@inlined
def set_target_rates(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, largeness: float
) -> float:
    """Set `own.min_rate` and `own.max_rate`, and return the urgency of the floor.

    `largeness` runs from 0 for a small contract to 1 for a large one, where a reserve is cheap.
    """
    left, horizon = max(totals.left, 1.0), totals.seen + max(totals.left, 1.0)
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    if account.paced and cap == math.inf:
        cap = floor + own.unit
    own.min_rate, own.max_rate = 0.0, max(cap - account.used, 0.0) / left

    need, urgent = _target_floor(own, account, totals, overall, largeness)
    if account.paced:
        elapsed = min(totals.clock / totals.closes, 1.0)
        own.max_rate = max(own.max_rate, own.supply * (elapsed - account.used / max(cap, own.unit)) / PACING_LAG)
        if need > 0:
            own.min_rate = max(
                own.min_rate, own.supply * (elapsed - account.used / max(floor, own.unit)) / (2 * PACING_LAG)
            )
    own.min_rate = min(own.min_rate, own.supply)  # A target far out of reach would only wind up the price.
    own.max_rate = max(own.max_rate, own.min_rate)
    return urgent


@inlined
def _target_floor(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, largeness: float
) -> tuple[float, float]:
    """Set `own.min_rate`, and return the amount that the floor still needs and its urgency."""
    left, horizon = max(totals.left, 1.0), totals.seen + max(totals.left, 1.0)
    need = account.floor + account.floor_share * horizon - account.used
    if need <= 0:
        return need, 0.0

    headroom = max(own.supply - need / left, 0.02 * own.supply)
    spare = largeness * (headroom / own.supply) * (headroom / own.supply)
    blocked = BLOCKED * own.use_mean / own.unit * headroom / own.supply
    due = max(left - (blocked + (EARLY + SPARE_EARLY * spare) * math.sqrt(horizon)), left / 8)
    noise = RESERVE_DEVIATIONS * math.sqrt(own.variance * left)
    reserve = min(noise, RESERVE_DEPTH * largeness * own.variance / (2 * headroom))
    reserve += DRIFT_ALLOWANCE * largeness * need
    own.min_rate = min((need + reserve) / due, max(own.max_rate, need / due), need / left + RESERVE_HEADROOM * headroom)

    # This share ranks the floors that are out of reach.
    missing = need / max(account.floor + account.floor_share * horizon, need)
    later = max((due if spare > TO_SPARE else left) - 1, 0.0)
    safe = SAFE_ODDS + ODDS_PER_DOUBLING * overall.doublings
    return need, urgency(need, own.supply * later, own.supply_variance * later, safe) * (1 + missing)
