"""Check whether the paper's theorems apply to a pool, and what they then guarantee."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from allocator.contracts.pool import Pool, require_horizon, require_pool
from allocator.policies.paper.assumptions import UNBOUNDED, broken_assumption, no_guarantee
from allocator.policies.paper.expected import ROUGH, ExpectedProgram
from allocator.policies.paper.schedule import DoublingSchedule
from allocator.policies.paper.sizes import declared_sizes
from allocator.policies.paper.theorems import (
    KNOWN_PARAMETER_POLICIES,
    STAGED_POLICIES,
    Condition,
    Promise,
    fixed_point_epsilon,
    least_epsilon,
    lift_of,
    promise,
)
from allocator.sequencing.sequenced_log import Log, sequenced
from allocator.sequencing.stages import MOST_SAMPLE_BYTES
from allocator.sequencing.steps import Step

_POLICIES = (*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES)
_DEFAULT_LAG = "Set `estimate_lag = 0` to run exactly what is proved; the default lag follows the paper's Remark 3."


@dataclass(frozen=True)
class Guarantee:
    """A pool's feasibility margin, and what the paper guarantees under each of its four policies."""

    margin: float | None  # ξ* is negative if the floors cannot be met, inf if there are none, and None if unknown.
    promises: dict[str, Promise]  # These are keyed by the policy's name.


class _Key(NamedTuple):
    """The test of one of the pool's keys, with the words for its failure and the setting that would pass."""

    condition: Condition
    problem: str
    setting: str


def guarantee(pool: Pool, requests: Log | None = None, *, epsilon: float | None = None) -> Guarantee:
    """Check each theorem's conditions, with `requests` standing for the distribution.

    The pool's own `optimum` and `margin` are tested against them, for the policies that use those keys.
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
        return Guarantee(pool.margin, {policy: _declared_promise(pool, policy) for policy in _POLICIES})
    return guarantee_over(*sequenced(pool, requests))


def guarantee_over(pool: Pool, log: list[list[Step]], slack: float = 0.0) -> Guarantee:
    """Check the theorems on a log that is already sequenced. The margin may be too low by the share `slack`."""
    if assumption := broken_assumption(pool):
        return _void(assumption)
    expected = replace(ExpectedProgram.of_steps(pool, log), slack=slack)
    if not expected.is_bounded:
        return _void(UNBOUNDED)
    pool = replace(pool, requests=round(expected.horizon))
    return Guarantee(expected.margin, {policy: _tested_promise(pool, policy, expected) for policy in _POLICIES})


def _declared_promise(pool: Pool, policy: str) -> Promise:
    """Evaluate a theorem without requests, so on the pool's word."""
    sizes = declared_sizes(pool)
    found = promise(
        policy, sizes, pool.epsilon or least_epsilon(policy, sizes, pool.optimum), pool.optimum, pool.margin
    )
    return _with_keys(found, policy, pool, _lag(pool, policy))


def _tested_promise(pool: Pool, policy: str, expected: ExpectedProgram) -> Promise:
    """Evaluate a theorem on requests. If it fails, the remedy offers a larger ε before a longer horizon."""
    found, keys = _at_epsilon(pool, policy, expected, _epsilon(pool, policy, expected))
    if found.holds is False and (larger := _larger_epsilon(pool, policy, expected, found)):
        problem, _, longer = found.summary.partition(". ")
        found = replace(found, summary=f"{problem}. {larger}" + f" {longer}" * bool(found.requests_needed))
    if found.holds and policy in STAGED_POLICIES:
        keys += _thinning(expected, found)
    return _with_keys(found, policy, pool, [*keys, *_lag(pool, policy)])


def _epsilon(pool: Pool, policy: str, expected: ExpectedProgram) -> float:
    """Return the ε that the policy would take."""
    if pool.epsilon:
        return pool.epsilon
    if policy in STAGED_POLICIES or (policy == "known-optimum" and pool.optimum):
        reads_sizes = policy == "known-optimum" and pool.distribution
        return least_epsilon(policy, expected.sizes if reads_sizes else declared_sizes(pool), pool.optimum)
    return fixed_point_epsilon(policy, expected.sizes, expected.rough_optimum)


def _at_epsilon(pool: Pool, policy: str, expected: ExpectedProgram, epsilon: float) -> tuple[Promise, list[_Key]]:
    """Return the promise once the pool's keys are no higher than the requests allow, and the test of each key."""
    sizes, margin, keys = expected.sizes, expected.margin, []
    optimum = believed = expected.rough_optimum(lift_of(policy, epsilon))
    if pool.optimum and policy != "known-distribution":
        believed = min(pool.optimum, optimum)
        # A staged policy uses it only in γ1, which it may not affect.
        if policy == "known-optimum" or sizes.gamma(pool.optimum, epsilon) < sizes.gamma(optimum, epsilon):
            symbol = "W_τ" if policy == "known-optimum" else "W_(ε+τ1)"
            keys.append(_at_most("optimum", pool.optimum, symbol, optimum, ROUGH))
    if pool.margin and policy == "staged":
        keys.append(_at_most("margin", pool.margin, "ξ*", margin, ROUGH + expected.slack))
        margin = min(pool.margin, margin)
    found = promise(policy, sizes, epsilon, believed, margin)
    if found.ratio and policy == "known-optimum" and believed * (1 + ROUGH) < optimum:
        ratio = found.ratio * believed / optimum  # The policy aims no higher than it was told.
        summary = found.summary.replace(f"{found.ratio:.3f} of", f"{ratio:.3f} of")
        remedy = f"Raise `optimum` to {_rounded_down(optimum)} to be promised {found.ratio:.3f}."
        found = replace(found, ratio=ratio, summary=f"{summary} {remedy}")
    return found, keys


def _larger_epsilon(pool: Pool, policy: str, expected: ExpectedProgram, failed: Promise) -> str:
    """Return a sentence that offers the least larger ε at which the theorem holds on this horizon, or else ""."""
    if failed.conditions[0].holds is False:  # The margin is too narrow already.
        return ""

    def optimum_at(lift: float) -> float:
        told = pool.optimum if policy != "known-distribution" else None
        return min(expected.rough_optimum(lift), told or math.inf)

    # With the present optimum, which only falls as ε rises, most pools are ruled out without another LP.
    least = least_epsilon(policy, expected.sizes, optimum_at(lift_of(policy, failed.epsilon or 0.0)))
    if least <= (failed.epsilon or 0.0) or lift_of(policy, least) > expected.margin:
        return ""
    found, keys = _at_epsilon(pool, policy, expected, fixed_point_epsilon(policy, expected.sizes, optimum_at))
    if not found.ratio:
        return ""
    lowered = "".join(f" and {key.setting}" for key in keys if not key.condition.holds)
    settings = f"`epsilon = {found.epsilon:g}`{lowered}"
    return f"On this horizon it would hold with {settings}, for {found.ratio:.3f} of the optimum."


def _at_most(key: str, told: float, symbol: str, found: float, tolerance: float) -> _Key:
    """Test a key against what the requests give, which the LP may have found too low by the share `tolerance`."""
    limit, level = found + tolerance * abs(found), _rounded_down(found)
    problem = f"`{key}` is {told:.12g}, but the requests give {symbol} = {level}"
    setting = f"`{key} = {level}`" if found > 0 else "lower floors"
    return _Key(Condition(f"`{key}` ≤ {symbol}", told, limit, told <= limit), problem, setting)


def _lag(pool: Pool, policy: str) -> list[_Key]:
    """Test the pool's own lag. Unlike the default, it also delays the first estimate, for which nothing stands in."""
    if policy not in STAGED_POLICIES or (lag := pool.estimate_lag) is None:
        return []
    problem = f"`estimate_lag` is {lag}, but the proof has each estimate take effect at once"
    return [_Key(Condition("`estimate_lag` ≤ 0", lag, 0, lag == 0), problem, "`estimate_lag = 0`")]


def _thinning(expected: ExpectedProgram, found: Promise) -> list[_Key]:
    """Return a failed test if a stage's sample would be thinned, since the ratio assumes its planned size."""
    schedule = DoublingSchedule(round(expected.horizon), len(expected.floor), found.epsilon or 0.0)
    requests = max(map(schedule.sampled, range(len(schedule.lengths) - 1)), default=0)
    if (size := requests * float(expected.options.request_bytes().mean())) <= MOST_SAMPLE_BYTES:
        return []
    problem = f"a stage's sample would take {size / 2**20:,.0f} MiB, and be thinned to {MOST_SAMPLE_BYTES >> 20}"
    condition = Condition("a sample's bytes ≤ their limit", size, MOST_SAMPLE_BYTES, False)
    return [_Key(condition, problem, "`known-optimum`, which takes no samples")]


def _with_keys(found: Promise, policy: str, pool: Pool, keys: list[_Key]) -> Promise:
    """Add the tests of the pool's keys to a promise, which is void if one fails."""
    found = replace(found, conditions=(*found.conditions, *(key.condition for key in keys)))
    if wrong := [key for key in keys if not key.condition.holds]:
        problems, settings = ", and ".join(key.problem for key in wrong), " and ".join(key.setting for key in wrong)
        summary = f"The paper's guarantee does not hold: {problems}. Use {settings}."
        if found.holds is False:
            summary += f" That alone is not enough. {found.summary}"
        return replace(found, holds=False, summary=summary, ratio=None, probability=None)
    if found.holds and policy in STAGED_POLICIES and pool.estimate_lag is None:
        return replace(found, summary=f"{found.summary} {_DEFAULT_LAG}")
    return found


def _rounded_down(figure: float) -> str:
    """Write a figure in four digits, so that it passes its test when it is copied into the contracts."""
    if not 0 < abs(figure) < math.inf:
        return f"{figure:g}"
    step = 10.0 ** (math.floor(math.log10(abs(figure))) - 3)
    return f"{math.floor(figure / step + 1e-6) * step:.12g}"


def _void(assumption: str) -> Guarantee:
    """Return the result for a pool that breaks one of the paper's assumptions."""
    void = Promise(False, no_guarantee(assumption))
    return Guarantee(None, dict.fromkeys(_POLICIES, void))
