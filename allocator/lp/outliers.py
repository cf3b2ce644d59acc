"""Limit the outlying amounts and revenues in a sample, so that one mistyped value cannot distort every price."""

import numpy as np

from allocator.kernels.compilation import Floats, Indices, kernel, unsigned
from allocator.requests.options import Options

# A value is an outlier beyond this many times the third largest of its kind. Lower would also cut into true long tails.
MAX_RATIO = 20.0
# Prices must follow rare bids that are far above the rest, as in the sponsorship market, so there revenues get this.
MAX_REVENUE_RATIO = 1000.0


def winsorised(options: Options, resources: int) -> Options:
    """Return the options with their outlying amounts and revenues limited."""
    options = with_limited_amounts(options, resources)
    most, largest = _revenue_limit(options, MAX_REVENUE_RATIO)
    return options if largest <= most else options._replace(revenue=np.clip(options.revenue, -most, most))


def with_limited_amounts(options: Options, resources: int) -> Options:
    """Return the options with each amount limited to MAX_RATIO times its resource's third largest.

    One that is as far again beyond that limit belongs to no tail, and counts as the third largest itself.
    """
    largest = _largest_amounts(options, resources)
    limit = np.where(largest[:, 2] > 0, MAX_RATIO * largest[:, 2], np.inf)
    if (largest[:, 0] <= limit).all():
        return options
    amount, limit = options.amount, limit[options.resource]
    return options._replace(amount=np.where(amount > MAX_RATIO * limit, limit / MAX_RATIO, np.minimum(amount, limit)))


def without_outliers(options: Options, max_use: Floats, max_revenue: float) -> Options:
    """Drop the options with an outlying amount or revenue. A declared maximum, unless 0, is known to be no outlier."""
    _, second, third = _largest_amounts(options, len(max_use)).T
    usual = np.maximum(np.where(third > 0, third, second), max_use)
    kept = options.without_any(options.amount > np.where(usual > 0, MAX_RATIO * usual, np.inf)[options.resource])
    kept &= np.abs(options.revenue) <= max(_revenue_limit(options, MAX_RATIO)[0], MAX_RATIO * max_revenue)
    return options if kept.all() else options.keeping(kept)


def _revenue_limit(options: Options, ratio: float) -> tuple[float, float]:
    """Return the largest absolute revenue that is no outlier, and the largest of all. A request counts only once."""
    sizes, largest = np.abs(options.revenue), list[float]()
    while len(largest) < 3 and len(sizes) and sizes[option := sizes.argmax()]:
        largest.append(float(sizes[option]))
        request = np.searchsorted(options.first_option, option, "right") - 1
        sizes[options.first_option[request] : options.first_option[request + 1]] = 0
    return next((size for size in largest if size <= ratio * largest[-1]), 0.0), max(largest, default=0.0)


def _largest_amounts(options: Options, resources: int) -> Floats:
    """Return each resource's three largest amounts, with 0 for those that it lacks."""
    largest = np.zeros((resources, 3))
    _keep_largest(options.resource, options.amount, largest)
    return largest


@kernel
def _keep_largest(resource: Indices, amount: Floats, largest: Floats) -> None:
    for use in range(len(resource)):
        row, size = unsigned(resource[use]), amount[use]
        if size > largest[row, 2]:
            for place in range(3):
                largest[row, place], size = max(largest[row, place], size), min(largest[row, place], size)
