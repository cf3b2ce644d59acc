"""Statistics that give the same bits on every machine, because decisions depend on them."""

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.requests.options import Options

_ROUNDING = 1e-18  # A column that keeps a smaller share of its squared norm depends linearly on the earlier ones.


def median(values: Floats) -> float:
    """Return the median of the finite values, or 0 if there are none."""
    values = values[np.isfinite(values)]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def total(values: Floats) -> float:
    """Return the sum, added from left to right."""
    return float(np.cumsum(values)[-1]) if len(values) else 0.0


def finite(values: Floats) -> Floats:
    """Replace each infinite or NaN value with 0."""
    return np.where(np.isfinite(values), values, 0.0)


def means_by_resource(options: Options, values: Floats, resources: int, more: float, their_sum: float) -> Floats:
    """Average a value of each use by resource, counting `more` extra uses whose values add up to `their_sum`."""
    sums, counts = (np.bincount(options.resource, weights, resources) for weights in (values, None))
    return (sums + their_sum) / (counts + more)


def residuals(values: Floats, columns: list[Floats], weight: Floats) -> Floats:
    """Return the residuals of a weighted least-squares fit of `values` on `columns`.

    This uses Gram–Schmidt, because the last bits of LAPACK's result depend on the processor.
    """
    basis: list[Floats] = []
    for column in (*columns, values):
        rest = column
        for earlier in basis:
            rest = rest - earlier * total(weight * earlier * rest)
        if (square := total(weight * rest * rest)) > _ROUNDING * total(weight * column * column):
            basis.append(rest / np.sqrt(square))
    return rest
