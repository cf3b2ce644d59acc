"""The paper's theorems, with the constants of their proofs in place of each O(·)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from allocator.policies.paper.schedule import Schedule, margin_error
from allocator.policies.paper.sizes import Sizes

KNOWING = ("known-distribution", "known-optimum")
STAGED = ("staged", "staged-auto")

# The values of ε that are tried, rising to 1/4. Above that, the revenue aimed at is less than half of the optimum.
EPSILONS = [float(f"{2 ** (-step / 8):.3g}") for step in range(240, 15, -1)]
HOPELESS_EPSILON = 1 / 32  # where γ is infinite at every ε, as when a floor asks for every request
LONGEST_HORIZON = 2**53


@dataclass(frozen=True)
class Condition:
    """It holds if value ≤ limit. `limit` and `holds` are None where they need requests that were not given."""

    text: str
    value: float
    limit: float | None
    holds: bool | None


@dataclass(frozen=True)
class Promise:
    """What the paper proves of one policy on one pool."""

    holds: bool | None  # whether every condition does; None if that cannot be told without requests
    summary: str  # all of this in a sentence
    epsilon: float | None = None  # the one that the policy takes
    gamma: float | None = None  # γ, or γ1 for the staged policies
    conditions: tuple[Condition, ...] = ()
    ratio: float | None = None  # if it holds: every floor and cap is kept and this share of W_0 is earned…
    probability: float | None = None  # …with at least this probability
    requests_needed: int | None = None  # the shortest horizon on which it holds, with floors and caps in proportion…
    epsilon_needed: float | None = None  # …at this ε, which is lower than `epsilon` if the margin demands it


def lift_of(policy: str, epsilon: float) -> float:
    """The β whose W_β stands in the policy's γ: τ, or ε + τ1."""
    return epsilon / (1 - epsilon) if policy in KNOWING else epsilon + math.sqrt(epsilon) / (1 - math.sqrt(epsilon))


def least_epsilon(policy: str, sizes: Sizes, optimum: float | None) -> float:
    """ε from γ: the least for which the horizon is long enough, or else the one that comes nearest to that."""

    def excess(epsilon: float) -> float:
        return max(1.0, *(each.value / (each.limit or 1.0) for each in _on_gamma(policy, sizes, epsilon, optimum)))

    excesses = [excess(epsilon) for epsilon in EPSILONS]
    return EPSILONS[excesses.index(min(excesses))] if min(excesses) < math.inf else HOPELESS_EPSILON


def settled_epsilon(policy: str, sizes: Sizes, optimum_at: Callable[[float], float]) -> float:
    """The same where γ needs W_τ, which needs ε. Each round raises ε and lowers W_τ, until they agree."""
    epsilon = least_epsilon(policy, sizes, None)
    while (following := least_epsilon(policy, sizes, optimum_at(lift_of(policy, epsilon)))) > epsilon:
        epsilon = following
    return epsilon


def promise(policy: str, sizes: Sizes, epsilon: float, optimum: float | None, margin: float | None) -> Promise:
    """`optimum` is W at `lift_of`, and `margin` is ξ*."""
    conditions = (_on_margin(policy, epsilon, margin), *_on_gamma(policy, sizes, epsilon, optimum))
    gamma = sizes.gamma(optimum, epsilon * (policy in STAGED))
    found = Promise(None, "", epsilon, gamma, conditions)
    allowed = [e for e in [*EPSILONS, epsilon] if e <= epsilon and _on_margin(policy, e, margin).holds is not False]
    if allowed and (needed := _shortest_horizon(policy, sizes, allowed[-1], optimum)):
        found = replace(found, requests_needed=needed, epsilon_needed=allowed[-1])
    if failed := [condition for condition in conditions if condition.holds is False]:
        return replace(found, holds=False, summary=_failure(found, failed))
    if margin is None or optimum is None or not sizes.max_revenue:
        unknown = "Whether the paper's guarantee holds is not known without `margin`, `optimum` and `max_revenue`"
        return replace(found, summary=f"{unknown}, or requests to work them out from.")
    ratio = max(_ratio(policy, sizes, epsilon, optimum, margin), 0.0)
    summary = (
        f"The paper's guarantee holds at ε = {epsilon:g}: if requests are independent draws, then with probability "
        f"{1 - epsilon:.6g} every floor is met and {ratio:.3f} of the expected optimum is earned."
    )
    return replace(found, holds=True, summary=summary, ratio=ratio, probability=1 - epsilon)


def _condition(text: str, value: float, limit: float | None) -> Condition:
    return Condition(text, value, limit, None if limit is None else bool(value <= limit))


def _on_margin(policy: str, epsilon: float, margin: float | None) -> Condition:
    if policy == "staged-auto":
        return _condition("τ1 + 4√ε + ε ≤ ξ*", lift_of(policy, epsilon) + 4 * math.sqrt(epsilon), margin)
    return _condition("τ ≤ ξ*" if policy in KNOWING else "τ1 + ε ≤ ξ*", lift_of(policy, epsilon), margin)


def _on_gamma(policy: str, sizes: Sizes, epsilon: float, optimum: float | None) -> list[Condition]:
    if policy in KNOWING:
        # Each of the 2K + 1 bad events has a chance of exp(−ε² / (2(1 − 2ε/3)γ)), and together they may have ε.
        most = epsilon**2 / (2 * (1 - 2 * epsilon / 3) * math.log((2 * sizes.resources + 1) / epsilon))
        return [_condition("γ ≤ ε² / (2(1 − 2ε/3) ln((2K + 1)/ε))", sizes.gamma(optimum), most)]
    schedule, gamma = _schedule(policy, sizes, epsilon), sizes.gamma(optimum, epsilon)
    return [
        _condition("Σ ε_x t_r / T ≤ ε", schedule.overrun(gamma), epsilon),
        _condition("the warm-up's ε_x ≤ √ε", schedule.error(gamma, schedule.lengths[0]), math.sqrt(epsilon)),
    ]


def _schedule(policy: str, sizes: Sizes, epsilon: float) -> Schedule:
    return Schedule(round(sizes.horizon), sizes.resources, epsilon, policy == "staged-auto")


def _long_enough(policy: str, sizes: Sizes, epsilon: float, optimum: float | None) -> bool:
    return all(condition.holds for condition in _on_gamma(policy, sizes, epsilon, optimum))


def _shortest_horizon(policy: str, sizes: Sizes, epsilon: float, optimum: float | None) -> int | None:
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


def _ratio(policy: str, sizes: Sizes, epsilon: float, optimum: float, margin: float) -> float:
    if policy in KNOWING:
        return 1 - (2 + 1 / margin) * epsilon
    # The proof's equation 44. The staged policy deflates its target by the margin that it believes in.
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
