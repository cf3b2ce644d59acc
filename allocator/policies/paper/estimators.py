"""The paper's Objective_Estimator and Feas_Estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

from allocator.contracts.pool import Pool
from allocator.errors import InputError, shown
from allocator.policies.paper.expected import Expected
from allocator.policies.paper.schedule import margin_error
from allocator.sequencing.sequenced_log import Log


@dataclass(frozen=True)
class ObjectiveEstimate:
    """Where the lifted floors cannot be met, the revenues are None."""

    feasible: bool
    requests: int  # in the sample
    sample_revenue: float | None  # W^r: the optimum on the sample, with floors and caps scaled down to it
    revenue: float | None  # the same over the pool's horizon: the estimate of W_β
    prices: dict[str, float]  # as in `hindsight`


@dataclass(frozen=True)
class FeasibilityEstimate:
    """A margin is negative where the floors cannot be met, and inf where there are none."""

    requests: int  # in the sample
    sample_margin: float  # ξ_max; it is ξ* if the sample is the distribution
    error: float  # ε_x
    margin: float  # ξ̂ = ξ_max − 2 ε_x, which lies in [ξ* − 4 ε_x, ξ*] with probability 1 − 2δ


def estimate_objective(pool: Pool, requests: Log, *, lift: float = 0.0) -> ObjectiveEstimate:
    """Solve E(β) on a sample: records, an Arrow table, or the path of a log. Floor k rises by `lift` × T × ā_k."""
    require_within("lift", lift, -1, 1)
    expected = Expected.read(pool, requests)
    solution, count = expected.solve(lift), expected.options.requests
    if not solution.feasible:
        return ObjectiveEstimate(False, count, None, None, {})
    prices = dict(zip(pool.resources, solution.prices.tolist(), strict=True))
    return ObjectiveEstimate(True, count, solution.value, expected.optimum(solution), prices)


def estimate_feasibility(pool: Pool, requests: Log, *, delta: float = 0.025) -> FeasibilityEstimate:
    """Estimate ξ*, the largest lift that leaves the floors within reach, from a sample. `delta` is δ."""
    require_within("delta", delta, 1e-300, 0.5)
    expected = Expected.read(pool, requests)
    return feasibility_of(expected, delta)


def feasibility_of(sample: Expected, delta: float) -> FeasibilityEstimate:
    sizes, count = sample.sizes, sample.options.requests
    error = margin_error(sizes, count, delta)
    cautious = sample.margin if math.isinf(sample.margin) else sample.margin - 2 * error
    return FeasibilityEstimate(count, sample.margin, error, cautious)


def require_within(name: str, value: object, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name}: expected a number from {least:g} to {most:g}, got {shown(value)}.")
