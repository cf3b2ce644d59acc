"""Find how far floors could rise while every one of a pool's horizons stays feasible."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from allocator.analysis.checking.limits import FLOOR, Limit, Limits, conflict_weights
from allocator.kernels.compilation import Floats
from allocator.lp import Program, feasibility_margin

# A ratio is no fixed amount, so its highest level is found by bisection. Each digit takes three more programs.
RATIO_DIGITS, HEADROOM_DIGITS = 4, 6
MOST_LEVEL = 1e6  # A ratio, or a factor on the floors, that can be this high has no limit, as where a base may be 0.
_LEAST_LEVEL = 1e-9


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

    factor, tightest = _highest_level(horizons, raised, HEADROOM_DIGITS)
    return factor - 1, tightest


def highest_ratio(horizons: Sequence[Limits], column: int) -> float | None:
    """Return the highest feasible ratio of a resource's own "N% of NAME" floor, were it hard, or None."""

    def raised(limits: Limits, ratio: float) -> Program:
        horizon, own = limits.horizon, limits.horizon.own_share_rows(column, is_cap=False)
        if not own.any():
            return limits.program
        changed = limits.with_ratios(own, ratio / horizon.terms[horizon.term[own][0]].level)
        return replace(changed.program, floor=np.where(own, changed.horizon.program.floor, changed.program.floor))

    ratio, _ = _highest_level(horizons, raised, RATIO_DIGITS)
    return ratio if math.isfinite(ratio) else None


def mending_ratio(limits: Limits, members: Sequence[Limit], share: Limit) -> float | None:
    """Return the nearest ratio of one share that ends this conflict, or None if none does."""
    is_floor, written = share.kind == FLOOR, limits.horizon.terms[share.term].level
    rows = limits.rows_of([share], share.kind) & (np.isinf(limits.program.cap) == is_floor)
    if not written:
        return None

    def holds(ratio: float) -> bool:
        return conflict_weights(limits.with_ratios(rows, ratio / written).keeping(members)) is None

    loosest = 0.0 if is_floor else MOST_LEVEL
    return _furthest(holds, loosest, written, RATIO_DIGITS, limits.slack) if holds(loosest) else None


def _highest_level(
    horizons: Sequence[Limits], program_at: Callable[[Limits, float], Program], digits: int
) -> tuple[float, int]:
    """Return the highest level at which every horizon's program is feasible, and the tightest horizon's index.

    The level is -inf if not even 0 will do, and inf if MOST_LEVEL will.
    """

    def holds(limits: Limits, level: float) -> bool:
        return conflict_weights(program_at(limits, level)) is None

    least, tightest = MOST_LEVEL, 0
    for place, limits in enumerate(horizons):
        if holds(limits, least):
            continue
        if not holds(limits, 0.0):
            return -math.inf, place
        least, tightest = _furthest(partial(holds, limits), 0.0, least, digits, limits.slack), place
    return least if least < MOST_LEVEL else math.inf, tightest


def _furthest(holds: Callable[[float], bool], good: float, bad: float, digits: int, slack: float) -> float:
    """Bisect for the level of so many digits that is nearest to `bad` and holds, or one within the share `slack`."""
    while abs(bad - good) > max(slack * good, _LEAST_LEVEL):
        low, high = sorted((good, bad))
        middle = float(f"{min((low + high) / 2, max(2 * low, 1.0)):.{digits}g}")  # Few levels are far above 1.
        if not low < middle < high:
            break
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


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
