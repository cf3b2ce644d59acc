"""Whether the paper's theorems apply to a pool, and what they then promise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from allocator.contracts.pool import Pool, require_horizon, require_pool
from allocator.policies.paper.assumptions import UNBOUNDED, broken_premise, no_guarantee
from allocator.policies.paper.expected import Expected
from allocator.policies.paper.sizes import Sizes, declared_sizes
from allocator.policies.paper.theorems import KNOWING, STAGED, Promise, least_epsilon, lift_of, promise, settled_epsilon
from allocator.sequencing.sequenced_log import Log, sequenced
from allocator.sequencing.steps import Step


@dataclass(frozen=True)
class Guarantee:
    margin: float | None  # ξ*: negative if the floors cannot be met, inf if there are none, None if it is not known
    promises: dict[str, Promise]  # by policy, for the paper's four


def guarantee(pool: Pool, requests: Log | None = None, *, epsilon: float | None = None) -> Guarantee:
    """Check each theorem's conditions, with `requests` standing for the distribution.

    Without them, the pool's `distribution` does; and without that, its `margin` and `optimum` are believed.
    `epsilon` replaces the pool's own. With neither, each policy is judged at the ε that it would work out.
    """
    require_pool(pool)
    pool = pool if epsilon is None else replace(pool, epsilon=epsilon)
    requests = pool.distribution if requests is None else requests
    if premise := broken_premise(pool):
        return _void(premise)
    if requests is None:
        require_horizon(pool)
        return Guarantee(pool.margin, _promises(pool, declared_sizes(pool), None, pool.margin))
    return guarantee_over(*sequenced(pool, requests))


def guarantee_over(pool: Pool, log: list[list[Step]], slack: float = 0.0) -> Guarantee:
    """The same for a log that is already sequenced. The margin may be too low by the share `slack`."""
    if premise := broken_premise(pool):
        return _void(premise)
    expected = replace(Expected.of_steps(pool, log), slack=slack)
    if not expected.is_bounded:
        return _void(UNBOUNDED)
    pool = replace(pool, requests=round(expected.horizon))
    return Guarantee(expected.margin, _promises(pool, expected.sizes, expected.rough_optimum, expected.margin))


def _promises(
    pool: Pool, sizes: Sizes, optimum_at: Callable[[float], float] | None, margin: float | None
) -> dict[str, Promise]:
    promises = {}
    for policy in (*KNOWING, *STAGED):
        if pool.epsilon:
            epsilon = pool.epsilon
        elif optimum_at and policy in KNOWING:
            epsilon = settled_epsilon(policy, sizes, optimum_at)
        else:
            epsilon = least_epsilon(policy, declared_sizes(pool), pool.optimum)
        optimum = optimum_at(lift_of(policy, epsilon)) if optimum_at else pool.optimum
        promises[policy] = promise(policy, sizes, epsilon, optimum, margin)
    return promises


def _void(premise: str) -> Guarantee:
    void = Promise(False, no_guarantee(premise))
    return Guarantee(None, dict.fromkeys((*KNOWING, *STAGED), void))
