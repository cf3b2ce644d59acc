"""Work out the range of rates that a resource's contract still allows, and how urgent its floor has become."""

import math

from allocator.contracts.local_time import DAY
from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource
from allocator.policies.view import Account, Totals

# The target for a floor includes a reserve. Each part of it costs revenue only where the floor has a price.
RESERVE_DEVIATIONS = 3.0  # The reserve covers this many standard deviations of the use still to come.
RESERVE_DEPTH = 100.0  # These log odds limit that part to what the spare supply could not make up for.
DRIFT_ALLOWANCE = 0.002  # This share of the need is added in case the traffic gets worse.
BLOCKED = 25.0  # Full caps may block every option in this many last requests, if every request uses the resource.
EARLY = 0.03  # Every floor is due EARLY × √T requests before the end.
SPARE_EARLY = 0.65  # With spare supply it is due up to this much earlier, since the last requests may be atypical.
RESERVE_HEADROOM = 0.35  # The whole reserve may take this share of the spare supply, whose last part costs the most.

# The forecast is assumed to be off by this many standard errors: fully at the end, and earlier as far as is cheap.
FORECAST_DEVIATIONS = 2.5
FORECAST_HEADROOM = 0.1  # Before the end, that caution may take this share of the spare supply.
EARLY_OPTIMISM = 2.0  # This many standard errors are added to the early forecast before a floor counts as urgent.
PACING_LAG = 0.05  # A paced cap has no price once it is this share of its goal behind the clock.
DAILY_MARGIN = 0.97  # A floor may count on this share of each later day's cap.

# Urgency is (safe odds / the log odds that the supply suffices)¹². Higher odds take poor requests sooner.
SAFE_ODDS = 9.0
# Each doubling of the resources beyond 64 adds this, so that a large pool is as safe as a small one.
ODDS_PER_DOUBLING = 1.1
TO_SPARE = 0.1  # With this much spare supply, the urgency too treats the floor as due early.
MOST_URGENT = 2.5  # This bounds the ratio of the odds. At the bound, a floor outweighs any revenue.


@inlined
def set_target_rates(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, largeness: float
) -> float:
    """Set `own.min_rate` and `own.max_rate`, and return the urgency of the floor.

    `largeness` runs from 0 for a small contract to 1 for a large one, where a reserve is cheap.
    """
    left, horizon = max(totals.left - account.requests_after_end, 1.0), totals.seen + max(totals.left, 1.0)
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    if account.paced and cap == math.inf:
        cap = floor + own.unit
    own.min_rate, own.max_rate = 0.0, max(cap - account.used, 0.0) / left

    on_the_clock, by_count = elapsed_shares(account, totals)
    need, urgency = _target_floor(own, account, totals, overall, largeness, max(on_the_clock, by_count))
    if account.paced:  # Paced delivery follows the clock, whatever the forecast says.
        own.max_rate = max(own.max_rate, own.supply * (on_the_clock - account.used / max(cap, own.unit)) / PACING_LAG)
        if need > 0:
            own.min_rate = max(
                own.min_rate, own.supply * (on_the_clock - account.used / max(floor, own.unit)) / (2 * PACING_LAG)
            )
    if totals.timed and account.daily_cap < math.inf:
        later_days = (min(account.closes, totals.closes) - totals.clock - 1) // DAY
        owed_today = need - DAILY_MARGIN * account.daily_cap * later_days
        urgency = max(urgency, _target_today(own, account, totals, overall, owed_today))
    own.min_rate = min(own.min_rate, own.supply)  # A target far out of reach would only wind up the price.
    own.max_rate = max(own.max_rate, own.min_rate)
    return urgency


@inlined
def elapsed_shares(account: Account, totals: Totals) -> tuple[float, float]:
    """Return the share of the resource's dates that has elapsed, by the clock and by the count of requests.

    The count matters where the requests' times are as coarse as a date.
    """
    opens, closes = max(account.opens, totals.opens), min(account.closes, totals.closes)
    by_count = totals.seen / (totals.seen + totals.left + 1) if closes - opens == totals.closes - totals.opens else 0.0
    return min((totals.clock - opens) / (closes - opens), 1.0), by_count


@inlined
def _target_floor(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, largeness: float, elapsed: float
) -> tuple[float, float]:
    """Set `own.min_rate`, and return the amount that the floor still needs and its urgency."""
    left, horizon = max(totals.left - account.requests_after_end, 1.0), totals.seen + max(totals.left, 1.0)
    # A floor that is behind is endangered by fewer requests than expected, and a share that is ahead by more.
    behind = account.floor + account.floor_share * totals.seen - account.used
    caution = 1 + FORECAST_DEVIATIONS * totals.forecast_error * (elapsed * elapsed * elapsed * elapsed)
    time = left / caution if behind > 0 else left * caution + FORECAST_DEVIATIONS * totals.timed
    need = account.floor + account.floor_share * (totals.seen + time) - account.used
    if need <= 0:
        return need, 0.0

    headroom = max(own.supply - need / time, 0.02 * own.supply)
    spare = largeness * (headroom / own.supply) * (headroom / own.supply)
    blocked = BLOCKED * own.use_mean / own.unit * headroom / own.supply
    due = max(time - (blocked + (EARLY + SPARE_EARLY * spare) * math.sqrt(horizon)), time / 8)
    noise = RESERVE_DEVIATIONS * math.sqrt(own.variance * time)
    reserve = min(noise, RESERVE_DEPTH * largeness * own.variance / (2 * headroom))
    reserve += DRIFT_ALLOWANCE * largeness * need
    reserve += min(FORECAST_DEVIATIONS * totals.forecast_error * abs(behind), FORECAST_HEADROOM * headroom * time)
    own.min_rate = min((need + reserve) / due, max(own.max_rate, need / due), need / time + RESERVE_HEADROOM * headroom)

    optimism = 1 + EARLY_OPTIMISM * totals.forecast_error * (1 - elapsed) * (1 - elapsed) * (
        behind > 0 and account.penalty == math.inf
    )
    # This share ranks the floors that are out of reach.
    missing = need / max(account.floor + account.floor_share * horizon, need)
    return need, _urgency(own, overall, need, (due if spare > TO_SPARE else time) * optimism) * (1 + missing)


@inlined
def _target_today(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, owed: float
) -> float:
    """Narrow the target rates to a daily cap, and return the urgency of today's part of the floor.

    `owed` is the part of the floor that the caps of later days cannot hold.
    """
    today = max(totals.left - max(totals.after_today, account.requests_after_end), 1.0)
    cautious = today / (1 + FORECAST_DEVIATIONS * min(totals.forecast_error + 0.1, 1.0))
    available = max(account.daily_cap - account.used_today, 0.0)
    owed = min(owed, available)
    own.min_rate, own.max_rate = (
        max(min(own.min_rate, available / cautious), owed / cautious),
        min(own.max_rate, available / today),
    )
    return _urgency(own, overall, owed, cautious) if owed > 0 else 0.0


@inlined
def _urgency(own: AdaptiveResource, overall: AdaptiveOverall, need: float, requests: float) -> float:
    """Return how urgent a floor is, from the log odds that the remaining requests will offer what it needs.

    The odds are those of a Poisson count, scaled to the measured variance of the supply.
    """
    slack = max(math.sqrt(own.supply * max(requests - 1, 0.0)) - math.sqrt(need), 0.0)
    odds = 2 * slack * slack * own.supply / own.supply_variance
    safe = SAFE_ODDS + ODDS_PER_DOUBLING * overall.doublings
    ratio = safe / odds if odds > safe / MOST_URGENT else MOST_URGENT
    cube = ratio * ratio * ratio
    return (cube * cube) * (cube * cube)
