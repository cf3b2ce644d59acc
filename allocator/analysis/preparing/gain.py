"""Work out what the best channel for each request would gain over the past choices, and the error of that figure."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from allocator.analysis.preparing.coverage import Coverage, inverse_propensity
from allocator.analysis.preparing.estimates import Estimates, best_offered
from allocator.kernels.compilation import Floats

MATERIAL = 0.03  # An error in the gain that is under this share of all revenue is not worth a warning of its own.
_STANDARD_ERRORS = 2


class Gain(NamedTuple):
    """A gain with no floors or caps, and the range in which it likely lies."""

    amount: float
    corrected: float  # This allows for the bias on held-out rows.
    low: float
    high: float


def best_gain(coverage: Coverage, revenue: Floats, estimates: Estimates) -> Gain:
    """Return the gain, and a range that allows for its bias on held-out rows and two standard errors.

    The bias is the correction term of the doubly robust estimator. A held-out request that took the channel which the
    other rows would choose shows how far that choice's estimate is off, and stands for the like ones that did not.
    """
    own = estimates.amount[coverage.taken]
    amount = float((best_offered(coverage, estimates.amount)[coverage.taken] - own).clip(0).sum())
    if (held_out := estimates.held_out) is None:
        return Gain(amount, amount, -inf, inf)
    tested = np.isfinite(held_out.amount)
    terms = ((held_out.took_best * inverse_propensity(coverage) - 1) * (revenue - held_out.amount))[tested]
    terms /= tested.mean()
    bias, noise = float(terms.sum()), float(np.sqrt((terms**2).sum()))
    # Shrinkage has already allowed for the winner's curse, so a shortfall counts only beyond its own noise.
    corrected, margin = amount + min(bias + noise, max(bias, 0)), _STANDARD_ERRORS * noise
    # No choice loses more than all the revenue, or saves more than all the cost.
    least, most = -revenue.sum() if revenue.min() >= 0 else -inf, -revenue.sum() if revenue.max() <= 0 else inf
    low, high = max(corrected - margin, least), min(corrected + margin, most)
    return Gain(amount, corrected, min(amount, low), max(amount, high))


def relative_miss(amounts: Floats, predicted: Floats) -> float | None:
    """Return the absolute errors of the rows that have a prediction, as a share of their amounts."""
    tested = np.isfinite(predicted)
    total = np.abs(amounts[tested]).sum()
    return float(np.abs(amounts - predicted)[tested].sum() / total) if total else None
