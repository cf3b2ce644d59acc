"""The rates of use that a resource's contract still allows, and how urgent its floor has become."""

import math

from allocator.contracts.local_time import DAY
from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource
from allocator.policies.view import Account, Totals

# A floor is aimed at with a reserve. Each part costs revenue only where the floor has a price.
RESERVE_DEVIATIONS = 3.0  # of the use still to come
RESERVE_DEPTH = 100.0  # limits that part to what the supply could not make up for, in log odds
DRIFT_ALLOWANCE = 0.002  # a share of the need, against traffic that turns worse
BLOCKED = 25.0  # the last requests, in which full caps may block every option, for a resource that every request uses
EARLY = 0.03  # any floor is due this × √T requests before the end
SPARE_EARLY = 0.65  # and up to this much earlier where supply is to spare, as the last requests may be unlike the rest
RESERVE_HEADROOM = 0.35  # the share of the spare supply that all of these may take, as its last part is the dearest

# A forecast is taken to be off by so many times its doubt: wholly at the end, and before that as far as is cheap.
FORECAST_DEVIATIONS = 2.5
FORECAST_HEADROOM = 0.1  # the share of the spare supply that this may take before the end
FIRST_HOPE = 2.0  # at the start no floor is urgent that so many doubts more requests would save
PACING_LAG = 0.05  # the share of its goal behind the clock at which a paced cap has no price
DAILY_MARGIN = 0.97  # the share of each later day's cap that a floor may count on

# Urgency is (safe odds / the log odds that the supply suffices)¹². Higher odds take poor requests sooner.
SAFE_ODDS = 9.0
ODDS_PER_DOUBLING = 1.1  # of the number of resources beyond 64, so that a large pool is as safe as a small one
TO_SPARE = 0.1  # with so much spare supply, urgency too counts the floor as due early
MOST_URGENT = 2.5  # that ratio's limit, at which floors outweigh any revenue


@inlined
def aim(own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, ample: float) -> float:
    """Set `own.min_rate` and `own.max_rate`, and return the urgency. `ample` is near 1 where a reserve is cheap."""
    left, horizon = max(totals.left - account.requests_after_end, 1.0), totals.seen + max(totals.left, 1.0)
    floor, cap = account.floor + account.floor_share * horizon, account.cap + account.cap_share * horizon
    if account.paced and cap == math.inf:
        cap = floor + own.unit
    own.min_rate, own.max_rate = 0.0, max(cap - account.used, 0.0) / left

    on_the_clock, by_count = passed(account, totals)
    need, urgency = _aim_at_floor(own, account, totals, overall, ample, max(on_the_clock, by_count))
    if account.paced:  # delivery follows the clock, whatever the forecast
        own.max_rate = max(own.max_rate, own.supply * (on_the_clock - account.used / max(cap, own.unit)) / PACING_LAG)
        if need > 0:
            own.min_rate = max(
                own.min_rate, own.supply * (on_the_clock - account.used / max(floor, own.unit)) / (2 * PACING_LAG)
            )
    if totals.timed and account.daily_cap < math.inf:
        later_days = (min(account.closes, totals.closes) - totals.clock - 1) // DAY
        owed_today = need - DAILY_MARGIN * account.daily_cap * later_days
        urgency = max(urgency, _aim_today(own, account, totals, overall, owed_today))
    own.min_rate = min(own.min_rate, own.supply)  # an aim far out of reach would only wind the price up
    own.max_rate = max(own.max_rate, own.min_rate)
    return urgency


@inlined
def passed(account: Account, totals: Totals) -> tuple[float, float]:
    """The share of the resource's dates that is over by the clock, and by the count, for times as coarse as a date."""
    opens, closes = max(account.opens, totals.opens), min(account.closes, totals.closes)
    by_count = totals.seen / (totals.seen + totals.left + 1) if closes - opens == totals.closes - totals.opens else 0.0
    return min((totals.clock - opens) / (closes - opens), 1.0), by_count


@inlined
def _aim_at_floor(
    own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, ample: float, gone: float
) -> tuple[float, float]:
    """Set `own.min_rate`, and return what the floor still needs and its urgency. `gone` is the share of its time."""
    left, horizon = max(totals.left - account.requests_after_end, 1.0), totals.seen + max(totals.left, 1.0)
    # A floor that is behind is endangered by fewer requests than expected, and a share that is ahead by more.
    behind = account.floor + account.floor_share * totals.seen - account.used
    caution = 1 + FORECAST_DEVIATIONS * totals.forecast_error * (gone * gone * gone * gone)
    time = left / caution if behind > 0 else left * caution + FORECAST_DEVIATIONS * totals.timed
    need = account.floor + account.floor_share * (totals.seen + time) - account.used
    if need <= 0:
        return need, 0.0

    headroom = max(own.supply - need / time, 0.02 * own.supply)
    spare = ample * (headroom / own.supply) * (headroom / own.supply)
    blocked = BLOCKED * own.use_mean / own.unit * headroom / own.supply
    due = max(time - (blocked + (EARLY + SPARE_EARLY * spare) * math.sqrt(horizon)), time / 8)
    chance = RESERVE_DEVIATIONS * math.sqrt(own.variance * time)
    reserve = min(chance, RESERVE_DEPTH * ample * own.variance / (2 * headroom))
    reserve += DRIFT_ALLOWANCE * ample * need
    reserve += min(FORECAST_DEVIATIONS * totals.forecast_error * abs(behind), FORECAST_HEADROOM * headroom * time)
    own.min_rate = min((need + reserve) / due, max(own.max_rate, need / due), need / time + RESERVE_HEADROOM * headroom)

    hope = 1 + FIRST_HOPE * totals.forecast_error * (1 - gone) * (1 - gone) * (
        behind > 0 and account.penalty == math.inf
    )
    missing = need / max(account.floor + account.floor_share * horizon, need)  # ranks floors that are out of reach
    return need, _urgency(own, overall, need, (due if spare > TO_SPARE else time) * hope) * (1 + missing)


@inlined
def _aim_today(own: AdaptiveResource, account: Account, totals: Totals, overall: AdaptiveOverall, owed: float) -> float:
    """Narrow the aims to a daily cap. `owed` is the part of the need that later days have no room for."""
    today = max(totals.left - max(totals.after_today, account.requests_after_end), 1.0)
    hurried = today / (1 + FORECAST_DEVIATIONS * min(totals.forecast_error + 0.1, 1.0))
    room = max(account.daily_cap - account.used_today, 0.0)
    owed = min(owed, room)
    own.min_rate, own.max_rate = max(min(own.min_rate, room / hurried), owed / hurried), min(own.max_rate, room / today)
    return _urgency(own, overall, owed, hurried) if owed > 0 else 0.0


@inlined
def _urgency(own: AdaptiveResource, overall: AdaptiveOverall, need: float, requests: float) -> float:
    """The log odds are those of a Poisson count, scaled to the supply's own variance."""
    slack = max(math.sqrt(own.supply * max(requests - 1, 0.0)) - math.sqrt(need), 0.0)
    odds = 2 * slack * slack * own.supply / own.supply_variance
    safe = SAFE_ODDS + ODDS_PER_DOUBLING * overall.doublings
    ratio = safe / odds if odds > safe / MOST_URGENT else MOST_URGENT
    cube = ratio * ratio * ratio
    return (cube * cube) * (cube * cube)
