"""Let a floor go ahead of those of a lower priority, once its price shows that not all can be met.

While the floors fit together, their prices sort them out, and a priority changes nothing.
"""

import math

import numpy as np

from allocator.kernels.compilation import Floats, inlined
from allocator.policies.adaptive.further.shares import set_surcharges
from allocator.policies.further_view import FurtherView
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of

LOWEST_RANK = -1
PRESSING = 1.75  # A floor that pays this many times the widest range of revenues is outbidding other floors.
FADING = 0.999  # With each request the widest range of revenues fades by this factor, so that an outlier does not last.
# In a plan, each rank may pay this many times what the next lower one may, and the highest at most MOST_WEIGHT times.
STEP, MOST_WEIGHT = 4.0, 1000.0


@inlined
def give_precedence(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    """Find the highest rank whose floor pays far more than any request could lose, and let no lower floor pay."""
    overall, rank = further.overall[0], LOWEST_RANK
    highest, lowest = (-math.inf, math.inf) if view.totals[0].must_assign else (0.0, 0.0)
    for option in range(first, last):
        highest, lowest = max(highest, options.revenue[option]), min(lowest, options.revenue[option])
    overall.widest = max(FADING * overall.widest, highest - lowest)
    for option in range(first, last):
        for use in uses_of(options, option):
            resource = options.resource[use]
            paid = -(view.resources[resource].price + view.accounts[resource].surcharge) * options.amount[use]
            if further.allowed[option - first] and paid > PRESSING * overall.widest:
                rank = max(rank, further.resources[resource].rank)
    if rank == LOWEST_RANK:
        return
    set_surcharges(view, further, options, first, last, rank)
    for use in range(options.first_use[first], options.first_use[last]):
        account, price = view.accounts[options.resource[use]], view.resources[options.resource[use]].price
        if further.resources[options.resource[use]].rank < rank:
            account.surcharge = max(account.surcharge, -price) if price < 0 else account.surcharge


def rank_weights(further: FurtherView | None, resources: int) -> Floats:
    """Return how many times the usual limit each resource's floors may pay in a plan."""
    if further is None:
        return np.ones(resources)
    rank = further.resources["rank"]
    step = min(STEP, 1 + (MOST_WEIGHT - 1) / max(int(rank.max(initial=0)), 1))
    return np.where(rank < 0, 1 / STEP, np.minimum(1 + (step - 1) * rank * np.maximum(rank, 1), MOST_WEIGHT + rank))
