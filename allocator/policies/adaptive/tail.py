"""Price a cap that can take only a tiny share of its offers, from the upper tail of their bids.

Such a cap has too few uses to steer by, but every offer says something about the tail. The peaks over a threshold are
fitted by a generalised Pareto distribution. Its shape is 1/4, so that its powers are square roots, which every machine
rounds in the same way.
"""

import math

from allocator.kernels.compilation import inlined, unsigned
from allocator.policies.adaptive.fields import AdaptiveOverall, AdaptiveResource, AdaptiveView
from allocator.requests.options import Options, uses_of

# A cap is rare if it holds fewer uses than this, and under this share of what a random choice of options would give it.
RARE_USES = 100.0
RARE_SHARE = 0.15
PEAKS = 30.0  # The fit keeps this many more peaks than the cap would have taken. More are steadier, but further off.
PATIENCE = 0.8  # The price admits this share of the cap's rate, since a use kept back may still meet a very high bid.


@inlined
def watch_if_rare(own: AdaptiveResource, overall: AdaptiveOverall, cap: float, horizon: float, requests: float) -> None:
    """Add these requests to those watched if the cap is rare, and forget its bids if it is not."""
    one_use = min(own.unit, own.mean_square / own.use_mean) if own.use_mean > 0 else own.unit
    at_random = own.supply * horizon * (overall.age + 1) / overall.revenue_count
    if 0 < cap < min(RARE_USES * one_use, RARE_SHARE * at_random):
        own.watched = max(own.watched + requests, 1.0)
    else:
        own.watched = own.threshold = own.peaks = own.excess = 0.0


@inlined
def bid(view: AdaptiveView, options: Options, request: int, resource: int) -> float:
    """Return the price of the resource at which the request's best option with it ties with the best without it."""
    without, best, amount = -math.inf if view.totals[0].must_assign else 0.0, -math.inf, 1.0
    for option in range(options.first_option[request], options.first_option[request + 1]):
        score, used = options.revenue[unsigned(option)], 0.0
        for use in uses_of(options, option):
            if options.resource[use] == resource:
                used = options.amount[use]
            else:
                score -= view.resources[unsigned(options.resource[use])].base_price * options.amount[use]
        if used == 0:
            without = max(without, score)
        elif score > best:
            best, amount = score, used
    return (best - without) / amount


@inlined
def add_bid(own: AdaptiveResource, price: float, uses: float) -> None:
    """Count a bid for this many typical uses if it is a peak, and raise the threshold once there are too many."""
    if own.threshold < price < math.inf and uses > 0:
        own.peaks += uses
        own.excess += (price - own.threshold - own.excess) * uses / own.peaks
        kept = PEAKS + (_admitted(own) if own.watched else 0.0)
        if own.peaks > kept:
            growth = math.sqrt(math.sqrt(own.peaks / kept))
            own.threshold += 3 * own.excess * (growth - 1)
            own.peaks, own.excess = kept, own.excess * growth
        own.tolerance = 0.0


@inlined
def tail_price(own: AdaptiveResource) -> float:
    """Return the price that bids exceed at the rate which the cap allows. It falls to 0 as that nears the supply."""
    growth = math.sqrt(math.sqrt(own.peaks / _admitted(own)))
    price = own.threshold + 3 * own.excess * (growth - 1) if growth > 1 else own.threshold * growth
    return price * (1 - own.max_rate / own.supply)


@inlined
def _admitted(own: AdaptiveResource) -> float:
    """Return how many of the bids so far the price should lie below."""
    return PATIENCE * own.max_rate * own.watched / own.unit
