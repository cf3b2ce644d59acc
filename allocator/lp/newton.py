"""Minimise the smoothed dual at one temperature. It is piecewise quadratic, so Newton's method ends exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, kernel
from allocator.lp.curvature import dot
from allocator.lp.dual import Dual, DualPoint

# A line search tries at most this many points, which bounds the time lost where rounding has stalled it.
MOST_TRIALS = 10
# This share of the curvature is always added as damping: enough to hide rounding, and too little to slow a step.
RIDGE = 1e-10
# A price's stride grows by this factor if a step barely changed its gradient. Higher is faster, but overshoots.
STRIDE_GROWTH = 3.0


class StoppingRule(NamedTuple):
    """Stop once every use is within `slack` of the floor or cap that its price stands for, or at these work limits."""

    slack: Floats
    steps: int = 60
    projections: int = 8  # A step is solved at most this often, each time fixing the prices that it took out of bounds.
    cg_iterations: int = 500  # Each linear solve takes at most this many iterations.


def minimise(dual: Dual, point: DualPoint, temperature: float, stopping: StoppingRule) -> tuple[DualPoint, bool]:
    """Take projected Newton steps from `point`. Return the point reached, and whether it is within the slack."""
    slack = stopping.slack
    stride = np.full(len(slack), 4 * temperature)  # A score may move this far where the dual is flat.
    for _ in range(stopping.steps):
        near, target, gradient, low, high, free = _active_set_at(dual, point, slack)
        if near:
            return point, True
        step = _step(
            dual, point, temperature, stride, gradient, low - point.prices, high - point.prices, free, stopping
        )
        reached, length = _line_search(dual, point, temperature, step, target, low, high)
        if length == 0:
            break
        point, onward = reached, (target - reached.used) * gradient > 0.5 * gradient * gradient
        if length == 1:
            stride = np.where(onward, stride * STRIDE_GROWTH, stride)
        else:
            moved = np.minimum(stride, length * np.abs(step) * dual.unit)
            stride = np.maximum(np.where(onward, stride * np.sqrt(length), moved), temperature)
    return point, False


def is_minimum(dual: Dual, point: DualPoint, slack: Floats) -> bool:
    """Return whether the point meets the optimality conditions to within `slack`."""
    return _active_set_at(dual, point, slack)[0]


def _active_set_at(dual: Dual, point: DualPoint, slack: Floats) -> tuple[bool, Floats, Floats, Floats, Floats, Flags]:
    target, gradient, low, high = np.empty((4, len(slack)))
    free, box = np.empty(len(slack), np.bool_), (dual.floor, dual.cap, dual.lower, dual.upper)
    error = _active_set(*box, point.prices, point.used, slack, target, gradient, low, high, free)
    return error <= 1, target, gradient, low, high, free


@kernel
def _active_set(
    floor: Floats,
    cap: Floats,
    lower: Floats,
    upper: Floats,
    prices: Floats,
    used: Floats,
    slack: Floats,
    target: Floats,
    gradient: Floats,
    low: Floats,
    high: Floats,
    free: Flags,
) -> float:
    """Choose each price's side of the kink at 0, and flag the prices that are free to move.

    Return Σ (gradient / slack)² over the free prices.
    """
    error = 0.0
    for k in range(len(prices)):
        low[k], high[k] = lower[k], upper[k]
        if floor[k] == cap[k]:
            target[k] = cap[k]
        elif prices[k] > 0 or (prices[k] == 0 and used[k] > cap[k]):
            target[k], low[k] = cap[k], max(lower[k], 0.0)
        elif prices[k] < 0 or used[k] < floor[k]:
            target[k], high[k] = floor[k], min(upper[k], 0.0)
        else:
            target[k], low[k], high[k] = used[k], 0.0, 0.0
        gradient[k] = target[k] - used[k]
        free[k] = (prices[k] > low[k] or gradient[k] < 0) and (prices[k] < high[k] or gradient[k] > 0)
        if free[k]:
            error += (gradient[k] / slack[k]) * (gradient[k] / slack[k])
    return error


def _step(
    dual: Dual,
    point: DualPoint,
    temperature: float,
    stride: Floats,
    gradient: Floats,
    least: Floats,
    most: Floats,
    free: Flags,
    stopping: StoppingRule,
) -> Floats:
    """Return a damped Newton step that descends and stays between `least` and `most`."""
    curvature, pull = point.curvature, gradient * temperature
    damping = np.abs(pull) * dual.unit / stride + RIDGE * (curvature.diagonal + dual.unit * dual.unit)
    step, model = np.zeros(len(pull)), 0.0
    for _ in range(stopping.projections):
        aim = step.copy()
        curvature.solve(damping, pull, free, aim, stopping.cg_iterations)
        if ((least <= aim) & (aim <= most)).all():
            return aim
        # Project the step on the bounds, and shorten it until it lowers the quadratic model.
        for length in (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5):
            straight = step + length * (aim - step)
            bent = np.minimum(np.maximum(straight, least), most)
            value = dot(bent, pull + curvature.times(damping, bent) / 2)
            if value < model:
                step, model = bent, value
                break
        free = free & (bent == straight)
    return step if model < 0 else np.clip(-pull * free / (curvature.diagonal + damping), least, most)


def _line_search(
    dual: Dual, start: DualPoint, temperature: float, step: Floats, target: Floats, low: Floats, high: Floats
) -> tuple[DualPoint, float]:
    """Return a point along the step, and the share of the step that it took.

    That is the whole step unless it overshoots by much, and otherwise a point near the minimum along it.
    """
    slope = dot(step, target - start.used)
    noise = 1e-13 * (abs(start.smoothed) + dot(np.abs(start.prices), np.abs(start.used)))
    end = np.where(step == low - start.prices, low, np.where(step == high - start.prices, high, start.prices + step))
    near, near_slope, near_point = 0.0, slope, start
    length = 1.0
    for _ in range(MOST_TRIALS):
        prices = end if length == 1 else start.prices + length * step
        point = dual.at(np.minimum(np.maximum(prices, low), high), temperature)
        new_slope = dot(step, target - point.used)
        if new_slope <= 0:
            if length == 1 or new_slope >= 0.7 * slope:
                return point, length
            near, near_slope, near_point = length, new_slope, point
        elif new_slope <= -0.7 * slope and point.smoothed <= start.smoothed + noise:
            return point, length
        else:
            far, far_slope, far_value = length, new_slope, point.smoothed
        # On a parabola the tangents meet halfway, and the secant is exact. Otherwise they meet at the kink.
        span, turn = far - near, far_slope - near_slope
        share = -near_slope / turn
        if turn * span > 100 * noise:
            meeting = (far_slope - (far_value - near_point.smoothed) / span) / turn
            share = share if 0.4 < meeting < 0.6 else meeting
        length = near + span * min(max(share, 1e-3), 1 - 1e-3)
    return near_point, near
