"""The paper's γ: how large one request is beside the contracts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Floats


class Sizes(NamedTuple):
    """All that the theorems ask about the contracts."""

    horizon: float  # T
    resources: int  # K
    least_cap: float  # min U_k / ā_k
    most_floor: float  # max L_k / ā_k
    max_revenue: float  # w̄, or 0 if it is not known

    def gamma(self, optimum: float | None = None, idle: float = 0.0) -> float:
        """max(ā/U, ā/((1 − idle)Tā − L), w̄/optimum). That is γ; with idle = ε, γ1; and with no optimum, γ2."""
        rooms = [self.least_cap, (1 - idle) * self.horizon - self.most_floor]
        if optimum is not None and self.max_revenue > 0:
            rooms.append(optimum / self.max_revenue)
        return 1 / min(rooms) if min(rooms) > 0 else math.inf

    def stretched(self, factor: float) -> Sizes:
        """A longer horizon, with floors and caps in proportion."""
        horizon, least_cap, most_floor = (factor * size for size in (self.horizon, self.least_cap, self.most_floor))
        return Sizes(horizon, self.resources, least_cap, most_floor, self.max_revenue)


def sizes_of(horizon: float, floor: Floats, cap: Floats, max_use: Floats, max_revenue: float) -> Sizes:
    """A missing cap is Tā. Left out: a resource whose ā is not known, and a cap of 0, which no option gets past."""
    known = (max_use > 0) & (cap > 0)
    least_cap = (cap[known] / max_use[known]).min(initial=horizon)
    most_floor = (floor[known] / max_use[known]).max(initial=0.0)
    return Sizes(horizon, len(floor), float(least_cap), float(most_floor), max_revenue)


def declared_sizes(pool: Pool) -> Sizes:
    terms, horizon = Contracts(pool).terms, float(pool.requests or 1)
    floor, cap = floors_over(terms, horizon), caps_over(terms, horizon)
    return sizes_of(horizon, floor, cap, np.asarray(terms["max_use"]), pool.max_revenue or 0.0)
