"""The adaptive policy's state: the fields that it keeps for each resource, and those for the whole pool."""

from allocator.policies.outliers import LargestThree
from allocator.policies.view import View


class AdaptiveResource:
    """The policy's price, model and statistics for one resource. A rate is an amount of use per request."""

    # The decision loop reads these for every use, so they are adjacent in memory.
    price: float  # Options are scored at this price: `base_price`, less the bonus for an urgent floor.
    offered_at: float  # This is the `age` of the pool just after the last request that offered the resource.
    offer: float  # That request could have used at most this much.
    unit: float  # This is the size of a typical offer.
    best_yield: float  # No option has offered more revenue per unit.
    moved_at: float  # This is the `age` of the pool at the last price update.
    tolerance: float  # The price is updated at once when the model's squared error reaches this, so 0 forces it.
    watched: float  # A rare cap has had its bids recorded for this many requests.
    rate: float  # The model predicts this rate at `base_price`.

    # These sums cover the requests since the last price update.
    offered: float
    offered_squares: float
    taken: float
    taken_squares: float

    # The model is linear: each unit by which the price rises above `base_price` lowers the rate by `root_slope`².
    base_price: float
    root_slope: float
    response: float  # The last stage's sample lost this share of its use for each unit of price.
    slope_rate: float  # The slope was last computed at this rate.
    error_sum: float  # This decaying sum of the model's errors reveals drift.
    min_rate: float  # The floor needs at least this rate.
    max_rate: float  # The cap allows at most this rate.

    # These statistics are per request, and cover the `seen` requests.
    seen: float
    moves: float  # The price has been updated this many times.
    use_mean: float
    mean_square: float  # This is the mean of the squared use.
    variance: float  # This is the variance of the use.
    supply_mean: float  # The supply is the amount that requests offer, whether or not it is taken.
    supply_square: float
    supply: float  # This is `supply_mean` with one more typical offer counted, so that it is never 0.
    typical_price: float  # This is the mean of `base_price`.
    unit_spread: float  # No offer has differed from the typical one by more than this.

    # A rare cap is priced from the bids above a threshold. Other resources keep these at 0.
    threshold: float
    peaks: float  # The bids above the threshold were for this many typical uses.
    excess: float  # They exceeded it by this much on average.


class AdaptiveOverall(LargestThree):
    """The policy's figures for the whole pool. The three largest values are those of requests' absolute revenues."""

    age: float  # This counts the requests so far.
    inherited: float  # A warm start's prices count as the experience of this many requests.
    coupled: float  # The table models how the prices of this many resources affect each other's use.
    revenue_sum: float  # The sum and count of all options' absolute revenues give the scale of prices.
    revenue_count: float
    revenue_range: float  # No request has had more than this between its best and its worst choice.
    max_revenue: float  # This is the largest absolute revenue that is no outlier.
    has_floors: float  # This is 1 if any resource has a floor.
    doublings: float  # The number of resources has doubled this many times beyond 64.
    usual_charge: float  # This mean of price × typical use gives a newly offered resource its first price.
    volatility: float  # This is the recent mean of `error_sum`² over its variance. It is about 1 in steady traffic.


AdaptiveView = View[AdaptiveResource, AdaptiveOverall]

# Snapshots keep these fields under their first names.
STORED_NAMES = {
    "base_price": "base",
    "slope_rate": "level",
    "error_sum": "lead",
    "min_rate": "low",
    "max_rate": "high",
    "use_mean": "mean",
    "volatility": "unrest",
}
