"""The paper's Objective_Estimator and Feas_Estimator, which estimate the optimum and the margin from a sample."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

from allocator.contracts.pool import Pool
from allocator.errors import InputError, shown
from allocator.policies.paper.expected import ExpectedProgram
from allocator.policies.paper.schedule import margin_error
from allocator.sequencing.sequenced_log import Log


@dataclass(frozen=True)
class ObjectiveEstimate:
    """The estimated optimum of E(β). If the lifted floors cannot be met, both revenues are None."""

    feasible: bool
    requests: int  # The sample has this many requests.
    sample_revenue: float | None  # This is W^r, the sample's optimum with floors and caps scaled down to its size.
    revenue: float | None  # This is the same scaled up to the pool's horizon, which estimates W_β.
    prices: dict[str, float]  # These are the shadow prices, as `hindsight` gives them.


@dataclass(frozen=True)
class FeasibilityEstimate:
    """The estimated feasibility margin. It is negative if the floors cannot be met, and inf if there are none."""

    requests: int  # The sample has this many requests.
    sample_margin: float  # This is ξ_max, which equals ξ* if the sample is the whole distribution.
    error: float  # This is ε_x, the bound on the sampling error.
    margin: float  # This is ξ̂ = ξ_max − 2 ε_x, which lies in [ξ* − 4 ε_x, ξ*] with probability 1 − 2δ.


def estimate_objective(pool: Pool, requests: Log, *, lift: float = 0.0) -> ObjectiveEstimate:
    """Solve E(β) on a sample: records, an Arrow table, or the path of a log. Floor k rises by `lift` × T × ā_k."""
    require_within("lift", lift, -1, 1)
    expected = ExpectedProgram.read(pool, requests)
    solution, count = expected.solve(lift), expected.options.requests
    if not solution.feasible:
        return ObjectiveEstimate(False, count, None, None, {})
    prices = dict(zip(pool.resources, solution.prices.tolist(), strict=True))
    return ObjectiveEstimate(True, count, solution.value, expected.optimum(solution), prices)


def estimate_feasibility(pool: Pool, requests: Log, *, delta: float = 0.025) -> FeasibilityEstimate:
    """Estimate ξ*, the largest lift that leaves the floors within reach, from a sample. `delta` is δ."""
    require_within("delta", delta, 1e-300, 0.5)
    expected = ExpectedProgram.read(pool, requests)
    return feasibility_of(expected, delta)


def feasibility_of(sample: ExpectedProgram, delta: float) -> FeasibilityEstimate:
    sizes, count = sample.sizes, sample.options.requests
    error = margin_error(sizes, count, delta)
    cautious = sample.margin if math.isinf(sample.margin) else sample.margin - 2 * error
    return FeasibilityEstimate(count, sample.margin, error, cautious)


def require_within(name: str, value: object, least: float, most: float) -> None:
    """Raise InputError unless the argument `name` is a number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name}: expected a number from {least:g} to {most:g}, got {shown(value)}.")
