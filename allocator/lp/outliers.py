"""Limit outlying amounts in a sample, so that one mistyped amount cannot distort every price."""

import numpy as np

from allocator.kernels.compilation import Floats, Indices, kernel, unsigned
from allocator.requests.options import Options

# An amount counts as at most this many times its resource's third largest. Lower would also cut into true long tails.
MAX_RATIO = 20.0


def winsorised(options: Options, resources: int) -> Options:
    """Return the options with each amount limited to MAX_RATIO times its resource's third largest."""
    largest = np.zeros((resources, 3))
    _keep_largest(options.resource, options.amount, largest)
    limit = np.where(largest[:, 2] > 0, MAX_RATIO * largest[:, 2], np.inf)
    if (largest[:, 0] <= limit).all():
        return options
    return options._replace(amount=np.minimum(options.amount, limit[options.resource]))


@kernel
def _keep_largest(resource: Indices, amount: Floats, largest: Floats) -> None:
    for use in range(len(resource)):
        row, size = unsigned(resource[use]), amount[use]
        if size > largest[row, 2]:
            for place in range(3):
                largest[row, place], size = max(largest[row, place], size), min(largest[row, place], size)
