"""Find how far floors could rise while every one of a pool's horizons stays feasible."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from allocator.analysis.checking.limits import Limits, conflict_weights
from allocator.kernels.compilation import Floats
from allocator.lp import feasibility_margin


def least_lift(horizons: Sequence[Limits], line: Callable[[Limits], tuple[Floats, Floats]]) -> tuple[float, int]:
    """Return the largest ξ at which every horizon can meet floors of base + ξ × lift, and the tightest one's index.

    `line` gives a horizon's base and lift. Most horizons need only a feasibility test at the least ξ found so far.
    """
    least, tightest = math.inf, 0
    for place, limits in enumerate(horizons):
        base, lift = line(limits)
        if math.isfinite(least):
            lifted = replace(limits.program, floor=np.maximum(base + least * lift, 0.0))
            if conflict_weights(lifted) is None:
                continue
        if (margin := feasibility_margin(replace(limits.program, floor=base), lift, limits.slack)) < least:
            least, tightest = margin, place
        if least == -math.inf:
            break
    return least, tightest


def highest_floor(horizons: Sequence[Limits], column: int, *, share: bool) -> float | None:
    """Return one resource's highest feasible floor, as an amount or as a share of the requests.

    The result is None if the other contracts conflict among themselves.
    """

    def line(limits: Limits) -> tuple[Floats, Floats]:
        base, lift = limits.program.floor.copy(), np.zeros(len(limits.program.floor))
        base[column], lift[column] = -limits.horizon.adjusted[column], limits.horizon.requests if share else 1.0
        return base, lift

    highest, _ = least_lift(horizons, line)
    return highest if 0 <= highest < math.inf else None
