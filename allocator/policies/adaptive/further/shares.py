"""Price the balance of each "N% of NAME" with a proportional-integral controller.

An option's score gains price × net, as a surcharge on the owner and on the base. docs/further-terms.md says more.
"""

import math

import numpy as np

from allocator.contracts.further_terms import OF_OFFERS
from allocator.kernels.compilation import inlined
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.adaptive.steering import OUTLIER, PRICE_LIMIT
from allocator.policies.adaptive.targets import MOST_DOUBT
from allocator.policies.adaptive.urgency import SAFE_ODDS, urgency_at
from allocator.policies.further_view import FurtherView, Share, coefficient, line_of
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of

MEMORY = 500.0  # The means rest on about this many of the latest requests.
# A deviation is closed over this many times √(the window's requests). Slower earns more, and follows a change later.
PATIENCE = 2.0
RESERVE = 2.0  # The balance aims this many typical spreads above 0, or less in a window of under 256 requests.
CAP_RESERVE = 1.5  # A cap's balance aims this many standard deviations of its wandering above 0.


@inlined
def price_share(view: View, further: FurtherView, share: Share, options: Options, first: int, last: int) -> None:
    """Learn from a request that bears on this share, and set the price that it pays."""
    line, totals = line_of(view, share), view.totals[0]
    best, worst, revenue_range = _choices(view, further, share, options, first, last)
    # The request's own offer is in the balance already, whichever option it takes.
    offer = -coefficient(share, share.owner) * share.ratio if share.base == OF_OFFERS else 0.0
    _learn(share, best + offer, best - worst, revenue_range)
    if totals.timed:
        share.left, share.supply = max(share.left - 1, 0.0), share.supply - best - offer
        share.supply = share.supply if share.left else min(share.supply, 0.0)
        share.path += share.drift if share.left else -share.path
    else:
        share.left = share.requests / (further.overall[0].age - share.born) * max(totals.left - 1, 0.0)
        share.supply = share.left * share.best
        share.variance = share.left * share.best_square * (1 + min(share.left / share.requests, MOST_DOUBT))
    if not share.spread > 0:
        share.price = share.level
        return

    balance = coefficient(share, share.owner) * (line.used - share.ratio * share.base_use)
    if not share.is_cap:  # A cancellation takes back the base too, unless that is the offers.
        balance -= line.unsettled - (0.0 if share.base == OF_OFFERS else line.pending)
    window = math.sqrt(share.left + min(share.requests, totals.seen - line.seen_before + 1))
    steps = min(PATIENCE * window, share.left / 2 + 1, share.requests / 2 + 4)
    above_floor, below_cap = share.spread * min(RESERVE, window / 8), share.spread * CAP_RESERVE * math.sqrt(steps - 1)
    room = share.leeway * share.base_use if share.leeway < math.inf else math.inf
    is_narrow = room < above_floor + below_cap  # The floor's price then steers both, and may have either sign.
    if share.is_cap and is_narrow:
        share.level = share.price = 0.0
        return
    if share.is_cap:
        # The guard stops a cap's balance at 0 and so hides how far the price is off. So the balance keeps its distance,
        # and the price moves faster the nearer it comes.
        aim, steps = below_cap, min(steps, 4 + (max(balance, 0.0) / share.spread / CAP_RESERVE) ** 2)
    else:
        aim = min((share.path if share.follows_surplus else min(share.path, 0.0)) + above_floor, room - below_cap)
    error = min(max((aim - balance + offer) / share.spread / steps, -1.0), 1.0)
    scale = (share.revenue_range or 1.0) / share.spread
    least = -PRICE_LIMIT * scale if is_narrow else 0.0
    gain, limit = scale + abs(share.level), math.inf if share.is_cap else line.penalty
    share.level = min(max(share.level + gain * error / (4 * steps), least), PRICE_LIMIT * scale, limit)
    price = max(share.level + gain * error, least) + scale * _urgency(share, balance + worst, room)
    share.at_risk = not share.is_cap and balance + best + share.supply < 0
    share.price = min(price, limit) if math.isfinite(price) else 0.0


@inlined
def _urgency(share: Share, lowest: float, room: float) -> float:
    """Return the usual revenue ranges that a typical net is worth, if the current request may leave this balance."""
    if share.is_cap:
        # Where some requests have no other way, a run of them must find room. These are the Cramér–Lundberg odds.
        wanted = min(SAFE_ODDS * (share.best_square - share.best * share.best), 2 * abs(share.best) * room)
        return urgency_at(wanted, 2 * max(share.best, 0.0) * max(lowest, 0.0)) if share.risky else 0.0
    if lowest >= 0 and not share.risky:
        return 0.0
    slack, missing = max(lowest + share.supply, 0.0), max(-lowest, 0.0) / (share.ratio * share.base_use + share.spread)
    return (1 + min(missing, 1.0)) * urgency_at(2 * SAFE_ODDS * share.variance, slack * slack)


@inlined
def _choices(
    view: View, further: FurtherView, share: Share, options: Options, first: int, last: int
) -> tuple[float, float, float]:
    """Return the highest and the lowest net among the request's choices, and the range of their revenues."""
    best, worst = (-math.inf, math.inf) if view.totals[0].must_assign else (0.0, 0.0)
    highest, lowest = best, worst
    for option in range(first, last):
        # A cap's own guard would hide the options that its price is meant to hold back, and its floor's supply.
        if further.allowed[option - first] or share.is_cap or share.leeway < math.inf:
            net, revenue = 0.0, options.revenue[option]
            for use in uses_of(options, option):
                net += coefficient(share, options.resource[use]) * options.amount[use]
            best, worst, highest, lowest = max(best, net), min(worst, net), max(highest, revenue), min(lowest, revenue)
    return (best, worst, highest - lowest) if worst <= best else (0.0, 0.0, 0.0)


@inlined
def _learn(share: Share, best: float, spread: float, revenue_range: float) -> None:
    """Add a request to the means. An outlier counts as a smaller one, and one that came first is forgotten."""
    if share.requests == 1 and (
        0 < OUTLIER * spread < share.spread or 0 < OUTLIER * revenue_range < share.revenue_range
    ):
        share.best, share.best_square, share.spread, share.revenue_range = best, best * best, spread, revenue_range
    if share.spread > 0 and share.requests > 2:
        most = OUTLIER * (share.spread + abs(share.best))
        best, spread = min(max(best, -most), most), min(spread, most)
        revenue_range = min(revenue_range, OUTLIER * OUTLIER * share.revenue_range or revenue_range)
    share.requests += 1
    each = 1 / min(share.requests, MEMORY)
    share.best += each * (best - share.best)
    share.best_square += each * (best * best - share.best_square)
    share.spread += each * (spread - share.spread)
    share.revenue_range += each * (revenue_range - share.revenue_range)
    share.risky = share.risky or best < 0


def merge_equal_levels(shares: StructuredArray[Share]) -> None:
    """Move an LP's price of each cap that equals its floor to that floor, which comes just before it."""
    equal = np.flatnonzero((shares["leeway"] == 0) & shares["is_cap"])
    shares["level"][equal - 1] -= shares["level"][equal]
    shares["level"][equal] = 0


@inlined
def set_surcharges(view: View, further: FurtherView, options: Options, first: int, last: int, rank: int) -> None:
    """Give each resource on offer the surcharge of its shares, without those floors that rank below `rank`."""
    age = further.overall[0].age
    for use in range(options.first_use[first], options.first_use[last]):
        resource, surcharge = options.resource[use], 0.0
        own = further.resources[resource]
        for link in range(own.first_link, own.last_link):
            share = further.shares[further.links[link]]
            if share.offered_at == age and (share.is_cap or further.resources[share.owner].rank >= rank):
                surcharge -= share.price * coefficient(share, resource)
        view.accounts[resource].surcharge = surcharge
