"""Statistics that come out the same on every machine."""

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.requests.options import Options

_ROUNDING = 1e-18  # a column that keeps less of its square follows from the earlier ones


def median(values: Floats) -> float:
    """Of the finite ones, or 0."""
    values = values[np.isfinite(values)]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def total(values: Floats) -> float:
    """In a fixed order."""
    return float(np.cumsum(values)[-1]) if len(values) else 0.0


def finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def means_by_resource(options: Options, values: Floats, resources: int, more: float, their_sum: float) -> Floats:
    """Of a value for each use. Every resource counts `more` uses than it has, which add up to `their_sum`."""
    sums, counts = (np.bincount(options.resource, weights, resources) for weights in (values, None))
    return (sums + their_sum) / (counts + more)


def residuals(values: Floats, columns: list[Floats], weight: Floats) -> Floats:
    """What weighted least squares leaves. By Gram–Schmidt, since LAPACK's last bits depend on the processor."""
    basis: list[Floats] = []
    for column in (*columns, values):
        rest = column
        for earlier in basis:
            rest = rest - earlier * total(weight * earlier * rest)
        if (square := total(weight * rest * rest)) > _ROUNDING * total(weight * column * column):
            basis.append(rest / np.sqrt(square))
    return rest
