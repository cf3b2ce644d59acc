"""Evaluate the paper's theorems, with the constants of their proofs in place of each O(·)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from allocator.policies.paper.schedule import DoublingSchedule, margin_error
from allocator.policies.paper.sizes import ProblemSize

KNOWN_PARAMETER_POLICIES = ("known-distribution", "known-optimum")
STAGED_POLICIES = ("staged", "staged-auto")

# These values of ε are tried, rising to 1/4. Above that, the target revenue is less than half of the optimum.
EPSILONS = [float(f"{2 ** (-step / 8):.3g}") for step in range(240, 15, -1)]
FALLBACK_EPSILON = 1 / 32  # This is used if γ is infinite at every ε, as when a floor needs every request.
LONGEST_HORIZON = 2**53


@dataclass(frozen=True)
class Condition:
    """One condition of a theorem, which holds if value ≤ limit.

    `limit` and `holds` are None if they depend on requests that were not given.
    """

    text: str
    value: float
    limit: float | None
    holds: bool | None


@dataclass(frozen=True)
class Promise:
    """The paper's guarantee for one policy on one pool."""

    holds: bool | None  # This says whether every condition holds. It is None if only requests could tell.
    summary: str  # This states the result in a sentence.
    epsilon: float | None = None  # The policy would use this ε.
    gamma: float | None = None  # This is γ, or γ1 for the staged policies.
    conditions: tuple[Condition, ...] = ()
    ratio: float | None = None  # The policy keeps every floor and cap, and earns this share of W_0.
    probability: float | None = None  # It does so with at least this probability.
    requests_needed: int | None = None  # The guarantee holds from this horizon on, with contracts in proportion.
    # That horizon assumes this ε, which is below `epsilon` if the margin requires it.
    epsilon_needed: float | None = None


def lift_of(policy: str, epsilon: float) -> float:
    """Return the lift β whose W_β appears in the policy's γ: τ, or ε + τ1 for the staged policies."""
    return (
        epsilon / (1 - epsilon)
        if policy in KNOWN_PARAMETER_POLICIES
        else epsilon + math.sqrt(epsilon) / (1 - math.sqrt(epsilon))
    )


def least_epsilon(policy: str, sizes: ProblemSize, optimum: float | None) -> float:
    """Return the least ε for which the horizon is long enough, or else the one that comes nearest to that."""

    def excess(epsilon: float) -> float:
        return max(
            1.0, *(each.value / (each.limit or 1.0) for each in _gamma_conditions(policy, sizes, epsilon, optimum))
        )

    excesses = [excess(epsilon) for epsilon in EPSILONS]
    return EPSILONS[excesses.index(min(excesses))] if min(excesses) < math.inf else FALLBACK_EPSILON


def fixed_point_epsilon(policy: str, sizes: ProblemSize, optimum_at: Callable[[float], float]) -> float:
    """Return the least ε where γ depends on W_τ, which itself depends on ε.

    Each iteration raises ε and lowers W_τ, until the two agree.
    """
    epsilon = least_epsilon(policy, sizes, None)
    while (following := least_epsilon(policy, sizes, optimum_at(lift_of(policy, epsilon)))) > epsilon:
        epsilon = following
    return epsilon


def promise(policy: str, sizes: ProblemSize, epsilon: float, optimum: float | None, margin: float | None) -> Promise:
    """Evaluate a policy's theorem. `optimum` is W_β at the β of `lift_of`, and `margin` is ξ*."""
    conditions = (_margin_condition(policy, epsilon, margin), *_gamma_conditions(policy, sizes, epsilon, optimum))
    gamma = sizes.gamma(optimum, epsilon * (policy in STAGED_POLICIES))
    found = Promise(None, "", epsilon, gamma, conditions)
    allowed = [
        e for e in [*EPSILONS, epsilon] if e <= epsilon and _margin_condition(policy, e, margin).holds is not False
    ]
    if allowed and (needed := _shortest_horizon(policy, sizes, allowed[-1], optimum)):
        found = replace(found, requests_needed=needed, epsilon_needed=allowed[-1])
    if failed := [condition for condition in conditions if condition.holds is False]:
        return replace(found, holds=False, summary=_failure(found, failed))
    if margin is None or optimum is None or not sizes.max_revenue:
        keys = {"`margin`": margin, "`optimum`": optimum, "`max_revenue`": sizes.max_revenue or None}
        lacking = " and ".join(key for key, value in keys.items() if value is None)
        unknown = f"Whether the paper's guarantee holds is not known without {lacking}"
        return replace(found, summary=f"{unknown}. `allocator check` works that out from a log.")
    ratio = max(_ratio(policy, sizes, epsilon, optimum, margin), 0.0)
    summary = (
        f"The paper's guarantee holds at ε = {epsilon:g}: if requests are independent draws, then with probability "
        f"{1 - epsilon:.6g} every floor is met and {ratio:.3f} of the expected optimum is earned."
    )
    return replace(found, holds=True, summary=summary, ratio=ratio, probability=1 - epsilon)


def _condition(text: str, value: float, limit: float | None) -> Condition:
    return Condition(text, value, limit, None if limit is None else bool(value <= limit))


def _margin_condition(policy: str, epsilon: float, margin: float | None) -> Condition:
    if policy == "staged-auto":
        return _condition("τ1 + 4√ε + ε ≤ ξ*", lift_of(policy, epsilon) + 4 * math.sqrt(epsilon), margin)
    return _condition(
        "τ ≤ ξ*" if policy in KNOWN_PARAMETER_POLICIES else "τ1 + ε ≤ ξ*", lift_of(policy, epsilon), margin
    )


def _gamma_conditions(policy: str, sizes: ProblemSize, epsilon: float, optimum: float | None) -> list[Condition]:
    if policy in KNOWN_PARAMETER_POLICIES:
        # Each of the 2K + 1 bad events has probability exp(−ε² / (2(1 − 2ε/3)γ)), and their sum may be at most ε.
        most = epsilon**2 / (2 * (1 - 2 * epsilon / 3) * math.log((2 * sizes.resources + 1) / epsilon))
        return [_condition("γ ≤ ε² / (2(1 − 2ε/3) ln((2K + 1)/ε))", sizes.gamma(optimum), most)]
    schedule, gamma = _schedule(policy, sizes, epsilon), sizes.gamma(optimum, epsilon)
    return [
        _condition("Σ ε_x t_r / T ≤ ε", schedule.overrun(gamma), epsilon),
        _condition("the warm-up's ε_x ≤ √ε", schedule.error(gamma, schedule.lengths[0]), math.sqrt(epsilon)),
    ]


def _schedule(policy: str, sizes: ProblemSize, epsilon: float) -> DoublingSchedule:
    return DoublingSchedule(round(sizes.horizon), sizes.resources, epsilon, policy == "staged-auto")


def _long_enough(policy: str, sizes: ProblemSize, epsilon: float, optimum: float | None) -> bool:
    return all(condition.holds for condition in _gamma_conditions(policy, sizes, epsilon, optimum))


def _shortest_horizon(policy: str, sizes: ProblemSize, epsilon: float, optimum: float | None) -> int | None:
    """Find by bisection the shortest horizon that meets the conditions on γ, or return None if none does."""

    def enough(horizon: int) -> bool:
        factor = horizon / sizes.horizon
        return _long_enough(policy, sizes.stretched(factor), epsilon, optimum and optimum * factor)

    short, long = 1, LONGEST_HORIZON
    if not enough(long):
        return None
    while long - short > 1:
        middle = (short + long) // 2
        short, long = (short, middle) if enough(middle) else (middle, long)
    return long


def _ratio(policy: str, sizes: ProblemSize, epsilon: float, optimum: float, margin: float) -> float:
    """Return the share of W_0 that the theorem guarantees."""
    if policy in KNOWN_PARAMETER_POLICIES:
        return 1 - (2 + 1 / margin) * epsilon
    # This is equation 44 of the proof. A staged policy deflates its target by the margin that it believes in.
    schedule, gamma = _schedule(policy, sizes, epsilon), sizes.gamma(optimum, epsilon)
    believed = margin - 4 * margin_error(sizes, schedule.lengths[0], schedule.delta) * schedule.estimates_margin
    earned = 0.0
    for before, length in enumerate(schedule.lengths[1:]):
        target = 1 - (4 + 2 / (believed - epsilon)) * schedule.error(gamma, schedule.sampled(before))
        if target > 0:
            earned += length * target * max(1 - schedule.error(sizes.max_revenue / (target * optimum), length), 0.0)
    return earned / sizes.horizon * (1 - epsilon / margin)


def _failure(found: Promise, failed: list[Condition]) -> str:
    needs = ", and ".join(f"{each.text}, which is {each.value:.3g} against {each.limit:.3g}" for each in failed)
    remedy = "No horizon would make it hold."
    if found.requests_needed:
        remedy = (
            f"It would hold at ε = {found.epsilon_needed:g} from {found.requests_needed:,} requests, "
            "with floors and caps in proportion."
        )
    return f"The paper's guarantee does not hold at ε = {found.epsilon:g}: it needs {needs}. {remedy}"
