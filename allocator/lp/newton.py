"""Minimise the smoothed dual at one heat. It is piecewise quadratic, so Newton's method ends on the exact minimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, kernel
from allocator.lp.curvature import dot
from allocator.lp.dual import Dual, Point

# Trials along one step. This only bounds the time lost on a case that rounding has stalled.
MOST_TRIALS = 10
# Damping that is always there, as a share of the curvature: enough to hide rounding, too little to slow a step.
RIDGE = 1e-10
# Where a step leaves most of a price's gradient, its stride grows by this. Higher crosses flats sooner, but overshoots.
STRIDE_GROWTH = 3.0


class Effort(NamedTuple):
    """When to stop: with the uses within `slack` of what the prices ask, or else after so much work."""

    slack: Floats
    steps: int = 60
    pinnings: int = 8  # times that a step is solved again, with the prices that it took past their bounds held there
    rounds: int = 500  # of conjugate gradients, for each solve


def minimise(dual: Dual, point: Point, heat: float, effort: Effort) -> tuple[Point, bool]:
    """The point reached from `point`, and whether it is within the slack."""
    slack = effort.slack
    stride = np.full(len(slack), 4 * heat)  # how far a score may move where nothing bends the dual
    for _ in range(effort.steps):
        near, target, gradient, low, high, free = _face_at(dual, point, slack)
        if near:
            return point, True
        step = _step(dual, point, heat, stride, gradient, low - point.prices, high - point.prices, free, effort)
        reached, length = _search(dual, point, heat, step, target, low, high)
        if length == 0:
            break
        point, onward = reached, (target - reached.used) * gradient > 0.5 * gradient * gradient
        if length == 1:
            stride = np.where(onward, stride * STRIDE_GROWTH, stride)
        else:
            moved = np.minimum(stride, length * np.abs(step) * dual.unit)
            stride = np.maximum(np.where(onward, stride * np.sqrt(length), moved), heat)
    return point, False


def is_minimum(dual: Dual, point: Point, slack: Floats) -> bool:
    return _face_at(dual, point, slack)[0]


def _face_at(dual: Dual, point: Point, slack: Floats) -> tuple[bool, Floats, Floats, Floats, Floats, Flags]:
    target, gradient, low, high = np.empty((4, len(slack)))
    free, box = np.empty(len(slack), np.bool_), (dual.floor, dual.cap, dual.lower, dual.upper)
    error = _face(*box, point.prices, point.used, slack, target, gradient, low, high, free)
    return error <= 1, target, gradient, low, high, free


@kernel
def _face(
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
    """Choose each price's side of the kink at 0, and flag those that can move. Returns their Σ (gradient / slack)²."""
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
    point: Point,
    heat: float,
    stride: Floats,
    gradient: Floats,
    least: Floats,
    most: Floats,
    free: Flags,
    effort: Effort,
) -> Floats:
    """A damped Newton step between `least` and `most` that goes downhill."""
    curvature, pull = point.curvature, gradient * heat
    damping = np.abs(pull) * dual.unit / stride + RIDGE * (curvature.diagonal + dual.unit * dual.unit)
    step, model = np.zeros(len(pull)), 0.0
    for _ in range(effort.pinnings):
        aim = step.copy()
        curvature.solve(damping, pull, free, aim, effort.rounds)
        if ((least <= aim) & (aim <= most)).all():
            return aim
        # Bend the way there along the bounds, and go only as far as lowers the quadratic model.
        for length in (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5):
            straight = step + length * (aim - step)
            bent = np.minimum(np.maximum(straight, least), most)
            value = dot(bent, pull + curvature.times(damping, bent) / 2)
            if value < model:
                step, model = bent, value
                break
        free = free & (bent == straight)
    return step if model < 0 else np.clip(-pull * free / (curvature.diagonal + damping), least, most)


def _search(
    dual: Dual, start: Point, heat: float, step: Floats, target: Floats, low: Floats, high: Floats
) -> tuple[Point, float]:
    """The whole step if it does not overshoot by much, or else a point near the lowest along it; and how far it is."""
    slope = dot(step, target - start.used)
    noise = 1e-13 * (abs(start.smoothed) + dot(np.abs(start.prices), start.used))
    end = np.where(step == low - start.prices, low, np.where(step == high - start.prices, high, start.prices + step))
    near, near_slope, near_point = 0.0, slope, start
    length = 1.0
    for _ in range(MOST_TRIALS):
        prices = end if length == 1 else start.prices + length * step
        point = dual.at(np.minimum(np.maximum(prices, low), high), heat)
        new_slope = dot(step, target - point.used)
        if new_slope <= 0:
            if length == 1 or new_slope >= 0.7 * slope:
                return point, length
            near, near_slope, near_point = length, new_slope, point
        elif new_slope <= -0.7 * slope and point.smoothed <= start.smoothed + noise:
            return point, length
        else:
            far, far_slope, far_value = length, new_slope, point.smoothed
        # Tangents meet halfway on a parabola, where the secant is exact. Elsewhere they meet at the sharp bend.
        span, turn = far - near, far_slope - near_slope
        share = -near_slope / turn
        if turn * span > 100 * noise:
            meeting = (far_slope - (far_value - near_point.smoothed) / span) / turn
            share = share if 0.4 < meeting < 0.6 else meeting
        length = near + span * min(max(share, 1e-3), 1 - 1e-3)
    return near_point, near
