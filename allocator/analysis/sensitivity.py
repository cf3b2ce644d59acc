"""Measure what lifting the floors costs, beside the paper's bound W_τ ≥ (1 − τ/ξ*) W_0 and its factor-revealing LP."""

from __future__ import annotations

from dataclasses import dataclass

from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Floats
from allocator.policies.paper.estimators import require_within
from allocator.policies.paper.expected import ExpectedProgram
from allocator.sequencing.sequenced_log import Log


@dataclass(frozen=True)
class Sensitivity:
    """The effect of one lift on the optimum.

    An optimum is None if its floors cannot be met. The last four fields need ξ* > 0, and no negative revenue.
    """

    lift: float  # This is τ.
    margin: float  # This is ξ*.
    optimum: float | None  # This is W_0.
    lifted_optimum: float | None  # This is W_τ.
    lower_bound: float | None  # This is (1 − τ/ξ*) W_0, which bounds W_τ if τ ≤ ξ*.
    factor: float | None  # This is t*, an upper bound on the share of W_0 that this lift costs, with any revenues.
    floor_weights: dict[str, float]  # These two hold the factor-revealing LP's non-zero β̃ and α̃.
    cap_weights: dict[str, float]  # Together they show which floors and caps compete.


def sensitivity(pool: Pool, requests: Log, *, lift: float) -> Sensitivity:
    """Return the cost of raising floor k by `lift` × T × ā_k, with `requests` standing for the distribution."""
    require_within("lift", lift, 0, 1)
    expected = ExpectedProgram.read(pool, requests)
    solutions = expected.solve(0.0), expected.solve(lift)
    optimum, lifted = (expected.optimum(solution) if solution.feasible else None for solution in solutions)
    margin = expected.explained_margin
    if optimum is None or margin.value <= 0 or expected.options.revenue.min(initial=0.0) < 0:
        return Sensitivity(lift, margin.value, optimum, lifted, None, None, {}, {})

    # The factor-revealing LP (14) is the dual of LP (5) under another normalisation, so one solve serves both:
    # the weights that prove ξ*, divided by ξ*, are its optimal solution. They come scaled to the requests at hand.
    scale = expected.options.requests / expected.horizon / margin.value
    floor_weights, cap_weights = margin.floor_weights * scale, margin.cap_weights * scale
    factor = lift * expected.horizon * float(floor_weights @ (expected.max_use * (expected.floor > 0)))
    lower_bound = (1 - lift / margin.value) * optimum if lift <= margin.value else None
    weights = _by_name(pool, floor_weights), _by_name(pool, cap_weights)
    return Sensitivity(lift, margin.value, optimum, lifted, lower_bound, factor, *weights)


def _by_name(pool: Pool, weights: Floats) -> dict[str, float]:
    return {name: weight for name, weight in zip(pool.resources, weights.tolist(), strict=True) if weight}
