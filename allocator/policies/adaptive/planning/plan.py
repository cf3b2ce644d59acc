"""Make a plan: a price for each limit, and the use and the supply that it expects over the next hours."""

from functools import partial

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import DAY, HOUR
from allocator.forecast.traffic import TrafficForecast
from allocator.forecast.weekly_sample import uniform
from allocator.kernels.compilation import Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.adaptive.further.priorities import rank_weights
from allocator.policies.adaptive.planning.curves import Curves, curves_of
from allocator.policies.adaptive.planning.evidence import Evidence
from allocator.policies.adaptive.planning.plan_fields import PlannedLimit, PlannedView
from allocator.policies.adaptive.planning.plan_program import PlanProgram
from allocator.policies.adaptive.planning.plan_rows import limits_of, with_rows
from allocator.policies.adaptive.planning.pricing import Pricing, price_rows
from allocator.policies.adaptive.planning.remainder import Remainder, remainder_of
from allocator.policies.adaptive.planning.scenario import Guess, Scenario, lay_out
from allocator.policies.adaptive.planning.share_rows import ProgramWithShares, ShareRows
from allocator.policies.adaptive.planning.supply import Supply, supply_of
from allocator.policies.further_view import FurtherView
from allocator.policies.view import Account

LONGEST = 6 * HOUR  # A plan holds this long at most,
NEAREST_END = 1 / 3  # and for this share of the time until the next window closes that still has a price or a need.
# The scenario has this many requests for each limit, within these bounds, and at most this many options and uses.
LAID_PER_LIMIT, FEWEST_LAID, MOST_LAID, MOST_SIZE = 200, 4000, 32_000, 500_000
SMOOTHING = 0.02  # This is the temperature, in typical gaps. Lower earns more, but takes more Newton steps.


def make_plan(
    view: PlannedView, further: FurtherView | None, contracts: Contracts, evidence: Evidence, forecast: TrafficForecast
) -> tuple[Curves, float]:
    """Fill in `view.plan`. Return its curves, and the time until which it holds."""
    plan, totals, resources = view.plan, view.totals[0], len(view.accounts)
    limits = limits_of(contracts, view, forecast)
    lines, owner = limits.lines, limits.lines["owner"]
    rest = remainder_of(lines, totals, forecast)
    guess = evidence.guess(view, forecast, (rest.need / (rest.requests + 1))[:resources])
    scenario = _scenario(view, contracts, evidence, forecast, rest.end, guess)
    shares = ShareRows(view, further, contracts, scenario) if further and len(further.shares) else None
    scenario, later = with_rows(scenario, limits, contracts, forecast, rest.end)
    options, rows = scenario.options, len(plan) + len(later.limit)
    supply = supply_of(scenario, rows, rest, guess, owner)
    rest = rest._replace(unsupplied=supply.after, unit=supply.unit)

    temperature = view.overall[0].temperature = SMOOTHING * evidence.gap
    kind = partial(ProgramWithShares, shares) if shares else PlanProgram
    program = partial(kind, scenario, must_assign=totals.must_assign, temperature=temperature)
    most, provisional = evidence.price_limit(forecast, rest.closes)
    price_limit = most * rank_weights(further, resources)[owner], provisional
    if shares:
        shares.set_targets(price_limit[0])
    unseen = min(scenario.unseen, max(1 - evidence.span(forecast) / (7 * DAY), 0))
    pricing = price_rows(program, limits, later, rest, supply, plan["price"], price_limit, unseen)
    use = np.repeat(pricing.fraction, np.diff(options.first_use)) * options.amount * scenario.weight[supply.request]
    plan["to_use"] = np.bincount(options.resource, use, rows)[: len(plan)]
    _copy_terms(plan, lines, rest, supply, pricing)
    plan["worth"] = evidence.gap / supply.unit
    _prepare_steering(plan, lines, rest, supply, pricing.target, evidence.offers(view)[owner])

    steered = (rest.need > 0) | (plan["price"] > 0)
    steered[shares.limit if shares else []] = True
    open_ends = rest.closes[(rest.requests > 0) & steered]
    holds_until = forecast.opens + min(NEAREST_END * (open_ends.min(initial=rest.end) - forecast.opens), LONGEST)
    if shares:
        shares.set_course(pricing.fraction, rest, holds_until)
    return curves_of(scenario, supply, use, forecast, holds_until, rest.end), holds_until


def _scenario(
    view: PlannedView, contracts: Contracts, evidence: Evidence, forecast: TrafficForecast, end: float, guess: Guess
) -> Scenario:
    """Lay out as many requests as the limits need and the time allows, with the supply that can be counted on."""
    wanted = min(max(LAID_PER_LIMIT * len(view.plan), FEWEST_LAID), MOST_LAID, MOST_SIZE / evidence.request_size)
    size = int(min(wanted, 4 * float(forecast.until(end)) + 64)) * evidence.has_sample
    scenario = lay_out(evidence.sample, forecast, end, size, view.overall[0].phase, contracts.terms, guess)
    drawn, unreachable = scenario.options, view.accounts["unreachable"]
    if unreachable.any():  # Frequency caps will block this share of the offers.
        chance = uniform(drawn.request_of_use() * len(unreachable) + drawn.resource, contracts.pool.seed)
        drawn = drawn.keeping(drawn.without_any(chance < unreachable[drawn.resource]))
    lasting = evidence.check.factor * (1 - view.accounts["cancelled_share"])
    return scenario._replace(options=drawn._replace(amount=drawn.amount * lasting[drawn.resource]))


def _copy_terms(
    plan: StructuredArray[PlannedLimit],
    lines: StructuredArray[Account],
    rest: Remainder,
    supply: Supply,
    pricing: Pricing,
) -> None:
    plan["floor"], plan["cap"], plan["used"] = lines["floor"], lines["cap"], lines["used"]
    plan["margin"], plan["even_requests"] = rest.margin, rest.requests
    plan["unit"], plan["even_supply"] = supply.unit, supply.total
    plan["price"] = plan["plan_price"] = pricing.price
    plan["slope"] = pricing.slope
    plan["lowest"], plan["highest"] = pricing.lowest, pricing.highest
    plan["optional"], plan["short"] = pricing.optional, pricing.short


def _prepare_steering(
    plan: StructuredArray[PlannedLimit],
    lines: StructuredArray[Account],
    rest: Remainder,
    supply: Supply,
    target: Floats,
    offers: Floats,
) -> None:
    """Say how each price is to answer a deviation. `offers` counts those that the evidence on its resource rests on."""
    price, unit, total, covered = plan["price"], supply.unit, supply.total, supply.covered[: len(plan)]
    most = np.maximum(rest.room, target)
    usual = np.where(price < 0, target, np.clip(total / 2, np.where(price > 0, most, target), most))
    to_use = plan["to_use"] = np.where(covered, plan["to_use"], np.minimum(usual, total))
    # Where few requests are near a tie, the use is taken to change by its own size over two typical gaps.
    least_slope = (np.maximum(to_use, rest.need) + unit) / (plan["worth"] + np.abs(price)) / 2
    slope = plan["slope"] = np.fmax(plan["slope"], np.fmax(least_slope, 1e-300))
    plan["cap_price"] = price - np.where(price > 0, 0, np.maximum(most - to_use, 0)) / slope
    plan["floor_price"] = price + np.where(price < 0, 0, np.maximum(to_use - target, 0)) / slope
    taken = offers * np.minimum((to_use + unit) / (total + unit), 1)
    plan["learning"] = np.where(covered, 0, (to_use + unit) / slope / unit / (taken + 1))
    plan["even_variance"] = total * (unit + total / (offers + 1))
    owed = np.maximum(rest.behind + lines["floor_share"] * rest.ahead, 0)
    plan["goal"] = lines["used"] + np.minimum(np.maximum(np.where(price < 0, 0, to_use), owed), rest.room)
