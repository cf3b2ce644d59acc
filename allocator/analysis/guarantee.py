"""Check whether the paper's theorems apply to a pool, and what they then guarantee."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from allocator.contracts.pool import Pool, require_horizon, require_pool
from allocator.policies.paper.assumptions import UNBOUNDED, broken_assumption, no_guarantee
from allocator.policies.paper.expected import ExpectedProgram
from allocator.policies.paper.sizes import ProblemSize, declared_sizes
from allocator.policies.paper.theorems import (
    KNOWN_PARAMETER_POLICIES,
    STAGED_POLICIES,
    Promise,
    fixed_point_epsilon,
    least_epsilon,
    lift_of,
    promise,
)
from allocator.sequencing.sequenced_log import Log, sequenced
from allocator.sequencing.steps import Step


@dataclass(frozen=True)
class Guarantee:
    """A pool's feasibility margin, and what the paper guarantees under each of its four policies."""

    margin: float | None  # ξ* is negative if the floors cannot be met, inf if there are none, and None if unknown.
    promises: dict[str, Promise]  # These are keyed by the policy's name.


def guarantee(pool: Pool, requests: Log | None = None, *, epsilon: float | None = None) -> Guarantee:
    """Check each theorem's conditions, with `requests` standing for the distribution.

    Without `requests`, the pool's `distribution` is read. Without that too, its `margin` and `optimum` are trusted.
    `epsilon` replaces the pool's own. If neither is set, each policy is judged at the ε that it would choose.
    """
    require_pool(pool)
    pool = pool if epsilon is None else replace(pool, epsilon=epsilon)
    requests = pool.distribution if requests is None else requests
    if assumption := broken_assumption(pool):
        return _void(assumption)
    if requests is None:
        require_horizon(pool)
        return Guarantee(pool.margin, _promises(pool, declared_sizes(pool), None, pool.margin))
    return guarantee_over(*sequenced(pool, requests))


def guarantee_over(pool: Pool, log: list[list[Step]], slack: float = 0.0) -> Guarantee:
    """Check the theorems on a log that is already sequenced. The margin may be too low by the share `slack`."""
    if assumption := broken_assumption(pool):
        return _void(assumption)
    expected = replace(ExpectedProgram.of_steps(pool, log), slack=slack)
    if not expected.is_bounded:
        return _void(UNBOUNDED)
    pool = replace(pool, requests=round(expected.horizon))
    return Guarantee(expected.margin, _promises(pool, expected.sizes, expected.rough_optimum, expected.margin))


def _promises(
    pool: Pool, sizes: ProblemSize, optimum_at: Callable[[float], float] | None, margin: float | None
) -> dict[str, Promise]:
    promises = {}
    for policy in (*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES):
        if pool.epsilon:
            epsilon = pool.epsilon
        elif optimum_at and policy in KNOWN_PARAMETER_POLICIES:
            epsilon = fixed_point_epsilon(policy, sizes, optimum_at)
        else:
            epsilon = least_epsilon(policy, declared_sizes(pool), pool.optimum)
        optimum = optimum_at(lift_of(policy, epsilon)) if optimum_at else pool.optimum
        promises[policy] = promise(policy, sizes, epsilon, optimum, margin)
    return promises


def _void(assumption: str) -> Guarantee:
    """Return the result for a pool that breaks one of the paper's assumptions."""
    void = Promise(False, no_guarantee(assumption))
    return Guarantee(None, dict.fromkeys((*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES), void))
