"""Find how far floors could rise while every one of a pool's horizons stays feasible."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from allocator.analysis.checking.limits import FLOOR, Limit, Limits, conflict_weights
from allocator.kernels.compilation import Flags, Floats
from allocator.lp import Program, feasibility_margin

# A ratio is no fixed amount, so its highest level is found by bisection, to within this share of it or of 1%.
RATIO_TOLERANCE = 1e-5
MOST_FACTOR = 1024.0  # A ratio that can be this many times as high has no limit, as where its base may go unused.


def least_lift(horizons: Sequence[Limits], line: Callable[[Limits], tuple[Floats, Floats]]) -> tuple[float, int]:
    """Return the largest ξ at which every horizon can meet floors of base + ξ × lift, and the tightest one's index.

    `line` gives a horizon's base and lift. Most horizons need only a feasibility test at the least ξ found so far.
    """
    least, tightest = math.inf, 0
    for place, limits in enumerate(horizons):
        base, lift = line(limits)
        if math.isfinite(least):
            lifted = replace(limits.program, floor=base + least * lift)
            if conflict_weights(lifted) is None:
                continue
        if (margin := feasibility_margin(replace(limits.program, floor=base), lift, limits.slack)) < least:
            least, tightest = margin, place
        if least == -math.inf:
            break
    return least, tightest


def headroom(horizons: Sequence[Limits]) -> tuple[float, int]:
    """Return the share by which all hard floors could rise together, and the index of the tightest horizon."""
    if not any(limits.ratio_floors.any() for limits in horizons):
        return least_lift(horizons, lambda limits: (limits.program.floor, np.maximum(limits.program.floor, 0)))

    def raised(limits: Limits, factor: float) -> Program:
        program = limits.with_ratios(limits.ratio_floors, factor).program
        return replace(program, floor=program.floor * np.where(program.signed_rows, 1.0, factor))

    factor, tightest = _highest_factor(horizons, raised)
    return factor - 1, tightest


def highest_ratio(horizons: Sequence[Limits], column: int) -> float | None:
    """Return by what factor a resource's own "N% of NAME" floor could be multiplied, were it hard, or None."""

    def raised(limits: Limits, factor: float) -> Program:
        own = limits.horizon.own_share_rows(column, is_cap=False)
        changed = limits.with_ratios(own, factor)
        return replace(changed.program, floor=np.where(own, changed.horizon.program.floor, changed.program.floor))

    factor, _ = _highest_factor(horizons, raised)
    return factor if math.isfinite(factor) else None


def mending_factor(limits: Limits, members: Sequence[Limit], share: Limit) -> float | None:
    """Return the factor nearest to 1 on a share's ratio that ends this conflict, or None if none does."""
    is_floor = share.kind == FLOOR
    rows: Flags = limits.rows_of([share], share.kind) & (np.isinf(limits.program.cap) == is_floor)

    def changed(limits: Limits, tightness: float) -> Program:
        factor = tightness if is_floor else 1 / max(tightness, 1 / MOST_FACTOR)
        return limits.with_ratios(rows, factor).keeping(members)

    tightness, _ = _highest_factor([limits], changed)
    if not math.isfinite(tightness):
        return None
    return tightness if is_floor else 1 / max(tightness, 1 / MOST_FACTOR)


def _highest_factor(horizons: Sequence[Limits], program_at: Callable[[Limits, float], Program]) -> tuple[float, int]:
    """Return the largest factor at which every horizon's program is feasible, and the tightest horizon's index.

    The factor is -inf if not even 0 will do, and inf if MOST_FACTOR will.
    """

    def holds(limits: Limits, factor: float) -> bool:
        return conflict_weights(program_at(limits, factor)) is None

    least, tightest = MOST_FACTOR, 0
    for place, limits in enumerate(horizons):
        if holds(limits, least):
            continue
        low, high, tightest = 0.0, least, place
        if not holds(limits, low):
            return -math.inf, place
        while high - low > max(RATIO_TOLERANCE, limits.slack) * max(low, 0.01):
            middle = min((low + high) / 2, max(2 * low, 1.0))  # Most factors are near 1.
            low, high = (middle, high) if holds(limits, middle) else (low, middle)
        least = low
    return least if least < MOST_FACTOR else math.inf, tightest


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
