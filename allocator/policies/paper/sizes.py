"""Compute the paper's γ, which measures how large one request is relative to the contracts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Floats


class ProblemSize(NamedTuple):
    """The figures of the contracts on which the theorems depend."""

    horizon: float  # This is T.
    resources: int  # This is K.
    least_cap: float  # This is min U_k / ā_k.
    most_floor: float  # This is max L_k / ā_k.
    max_revenue: float  # This is w̄, or 0 if it is not known.

    def gamma(self, optimum: float | None = None, idle: float = 0.0) -> float:
        """Return max(ā/U, ā/((1 − idle)Tā − L), w̄/optimum).

        That is γ by default, γ1 with idle = ε, and γ2 with no optimum.
        """
        capacities = [self.least_cap, (1 - idle) * self.horizon - self.most_floor]
        if optimum is not None and self.max_revenue > 0:
            capacities.append(optimum / self.max_revenue)
        return 1 / min(capacities) if min(capacities) > 0 else math.inf

    def stretched(self, factor: float) -> ProblemSize:
        """Return the same problem on a horizon `factor` times as long, with floors and caps in proportion."""
        horizon, least_cap, most_floor = (factor * size for size in (self.horizon, self.least_cap, self.most_floor))
        return ProblemSize(horizon, self.resources, least_cap, most_floor, self.max_revenue)


def sizes_of(horizon: float, floor: Floats, cap: Floats, max_use: Floats, max_revenue: float) -> ProblemSize:
    """Measure the contracts, taking a missing cap as Tā.

    A resource is left out if its ā is not known, or if its cap is 0 so that no option can use it.
    """
    known = (max_use > 0) & (cap > 0)
    least_cap = (cap[known] / max_use[known]).min(initial=horizon)
    most_floor = (floor[known] / max_use[known]).max(initial=0.0)
    return ProblemSize(horizon, len(floor), float(least_cap), float(most_floor), max_revenue)


def declared_sizes(pool: Pool) -> ProblemSize:
    """Measure the contracts as they are declared, without any requests."""
    terms, horizon = Contracts(pool).terms, float(pool.requests or 1)
    floor, cap = floors_over(terms, horizon), caps_over(terms, horizon)
    return sizes_of(horizon, floor, cap, np.asarray(terms["max_use"]), pool.max_revenue or 0.0)
