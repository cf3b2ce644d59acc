"""Steer along the plan between two solves, and split near-ties as the plan does. docs/planning.md has the equations."""

import math

from allocator.forecast.weekly_sample import GOLDEN
from allocator.kernels.compilation import inlined, unsigned
from allocator.policies.adaptive.planning.plan_fields import PlannedLimit, PlannedView
from allocator.policies.adaptive.urgency import SAFE_ODDS, urgency
from allocator.policies.interface import Policy
from allocator.policies.view import Account
from allocator.requests.options import Options, uses_of

plain_score = inlined(Policy.score)  # This is revenue − Σ price × use, in a form that kernels can call.


@inlined
def price_resource(view: PlannedView, resource: int) -> None:
    """Set a resource's price to the sum of its limits' prices, and note whether it can be used at all."""
    own, account, totals, overall = view.resources[resource], view.accounts[resource], view.totals[0], view.overall[0]
    own.blocked = account.paused or not account.opens <= totals.clock < account.closes
    if own.blocked:
        return
    passed = min(max((overall.left - totals.left) / overall.interval, 0.0), 1.0) if overall.interval > 0 else 0.0
    surplus, own.price = overall.surplus + overall.age + totals.left, 0.0
    for place in range(account.first_limit - 1, account.last_limit):
        further = place >= account.first_limit
        line = view.limits[place] if further else account
        plan = view.plan[len(view.accounts) + place if further else resource]
        seen = totals.seen - line.seen_before
        own.price += limit_price(plan, line, seen, passed, surplus)
        own.blocked = max(own.blocked, line.used >= line.cap + line.cap_share * (seen + 1))


@inlined
def limit_price(plan: PlannedLimit, line: Account, seen: float, passed: float, surplus: float) -> float:
    """Move a limit's shadow price by its deviation from the plan, and return that price less the floor's urgency.

    The window has had `seen` requests, `surplus` more than the plan expected, and `passed` of the forecast is over.
    """
    if plan.slope == 0:  # Nothing has been planned yet.
        return plan.price
    passed = min(passed / plan.span, 1.0)
    use, requests = plan.use - passed * plan.use_drop, plan.requests - passed * plan.requests_drop
    ahead = line.used - plan.used - (plan.to_use - use)
    gain = (plan.to_use + plan.unit) / (plan.slope * (use + plan.unit)) + plan.learning
    price = max(plan.cap_price + gain * (ahead - line.cap_share * surplus), 0.0)
    if line.paced and line.used >= max(plan.cap - plan.unit / 2, plan.floor):
        price = plan.highest
    behind = plan.floor + line.floor_share * seen - line.used
    behind += line.unsettled if plan.floor + line.floor_share > 0 else 0.0
    if behind + line.floor_share * (requests + plan.margin) <= 0:
        plan.price = min(price, plan.highest)
        return plan.price
    price += min(plan.floor_price + gain * (ahead - line.floor_share * surplus), 0.0)
    plan.price = price = min(max(price, plan.lowest), plan.highest)

    # A share floor grows with every request, so only the supply beyond that share can close the gap.
    supply = max(plan.supply - passed * plan.supply_drop - line.floor_share * requests, 0.0)
    variance = max(plan.variance - passed * plan.variance_drop, 0.0) + plan.level_variance * supply * supply
    need = max(behind + line.floor_share * (1 + min(plan.margin, 2 * math.sqrt(requests))), 0.0)
    urgent = urgency(need, supply, variance, SAFE_ODDS) if need > 0 else 0.0
    if plan.optional:
        return max(price - plan.worth * urgent, plan.lowest)
    # Of the floors that are out of reach, the one with the largest share missing comes first.
    missing = need / max(plan.floor + line.floor_share * (seen + requests), need, 1e-300)
    return ((plan.lowest if plan.short else price) - plan.worth * urgent) * (1 + missing * (plan.short or urgent > 1))


@inlined
def _open_score(view: PlannedView, options: Options, option: int) -> float:
    surcharge = 0.0
    for use in uses_of(options, option):
        if view.resources[unsigned(options.resource[use])].blocked:
            return -math.inf
        surcharge += view.accounts[unsigned(options.resource[use])].surcharge * options.amount[use]
    return plain_score(view, options, option) - surcharge


@inlined
def draw_option(view: PlannedView, options: Options, first: int, last: int) -> int:
    """Draw an option, or -1 for a rejection, with the chances that the smoothed LP gives as fractions.

    Those are max(score − level, 0) / temperature, at the level where they add up to 1.
    """
    overall, idle = view.overall[0], -math.inf if view.totals[0].must_assign else 0.0
    best, second, winner = idle, -math.inf, -1
    for option in range(first, last):
        score = _open_score(view, options, option)
        second = max(second, min(score, best))
        best, winner = (score, option) if score > best else (best, winner)
    if not best - second < overall.temperature:
        return winner
    level, count = -overall.temperature, last - first + 2
    while True:
        above, total = (1, idle - best) if idle - best > level else (0, 0.0)
        for option in range(first, last):
            gap = _open_score(view, options, option) - best
            above, total = (above + 1, total + gap) if gap > level else (above, total)
        if above >= count:
            break
        level, count = (total - overall.temperature) / above, above
    # The draws advance only at near-ties, so that each option gets its share of them with little scatter.
    overall.phase = (overall.phase + GOLDEN) % 1
    rest = overall.phase * overall.temperature
    for option in range(first, last):
        rest -= max(_open_score(view, options, option) - best - level, 0.0)
        if rest < 0:
            return option
    return -1 if idle - best > level else winner
