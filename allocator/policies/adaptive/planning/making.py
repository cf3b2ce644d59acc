"""Make a plan: a price for each limit, and the use and the supply that it expects over the next hours."""

from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import DAY, HOUR
from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Floats, Longs
from allocator.policies.adaptive.planning.evidence import Evidence
from allocator.policies.adaptive.planning.plan_fields import PlannedView
from allocator.policies.adaptive.planning.plan_program import PlanProgram, Rows, offers_of
from allocator.policies.adaptive.planning.plan_rows import Limits, limits_of, with_rows
from allocator.policies.adaptive.planning.scenario import Scenario, lay_out
from allocator.requests.options import Options

LONGEST = 6 * HOUR  # A plan holds this long at most,
NEAREST_END = 1 / 3  # and for this share of the time until the next window closes that still has a price or a need.
# The scenario has this many requests for each limit, within these bounds, and at most this many options and uses.
LAID_PER_LIMIT, FEWEST_LAID, MOST_LAID, MOST_SIZE = 200, 4000, 32_000, 500_000
FEWEST_OFFERS = 8  # The LP does not price a limit that so few of the scenario's requests could have offered.
SMOOTHING = 0.02  # This is the temperature, in typical gaps. Lower earns more, but takes more Newton steps.
RESERVE = 2.5  # A floor is planned this many standard deviations too high, so that it is met a little early,
LEVEL_RESERVE = 1.0
HEADROOM = 0.35  # but takes no more than this share of its spare supply for that.
MARGIN = 3.0  # A share floor allows for this many standard deviations more requests than are forecast.
UNSEEN_PREMIUM = 0.15  # Floors pay this much more while none of the hours ahead has been seen on its weekday.
POWER = 1
PACING_PRICE = 0.25  # A pacing row's price stays within this share of a floor's limit, so that floors come first.


class Curves(NamedTuple):
    """The use, supply and variance still to come at some times, for the limits that the scenario covers."""

    limits: Longs
    times: Floats
    values: Floats  # This is a flat array by quantity, then limit, then time.
    requests: Floats  # The plan expected this many requests by each time.


class _Sums(NamedTuple):
    """The scenario's offers, with one entry for each use."""

    row: np.ndarray
    request: Longs
    supply: Floats
    variance: Floats


def make_plan(
    view: PlannedView, contracts: Contracts, evidence: Evidence, forecast: TrafficForecast
) -> tuple[Curves, float]:
    """Fill in `view.plan`. Return its curves, and the time until which it holds."""
    plan, totals, now = view.plan, view.totals[0], forecast.opens
    limits = limits_of(contracts, np.concatenate([view.accounts, view.limits]), totals.seen, forecast)
    lines, count = limits.lines, len(plan)
    owner, closes = lines["owner"], np.maximum(lines["closes"], now)
    end = max(float(closes.max(initial=0, where=lines["opens"] < lines["closes"])), totals.closes)
    opens = np.clip(lines["opens"], now, closes)
    requests = (forecast.until(closes) - forecast.until(opens)) * ~lines["paused"]
    ahead, level_variance = forecast.until(closes), forecast.level_variance(closes)

    seen = totals.seen - lines["seen_before"]
    margin = MARGIN * np.sqrt(ahead + level_variance * ahead * ahead) + 1
    behind = lines["floor"] + lines["floor_share"] * seen - lines["used"]
    need = np.maximum(behind + lines["floor_share"] * (ahead + margin), 0)
    room = np.maximum(lines["cap"] + lines["cap_share"] * (seen + ahead) - lines["used"], 0)

    guess = evidence.guess(view, forecast, need[: len(view.accounts)] / (requests[: len(view.accounts)] + 1))
    size = min(4 * float(forecast.until(np.array(end))) + 64, np.clip(LAID_PER_LIMIT * count, FEWEST_LAID, MOST_LAID))
    size = int(min(size, MOST_SIZE / evidence.request_size)) * evidence.has_sample
    scenario = lay_out(evidence.sample, forecast, end, size, view.overall[0].phase, contracts.terms, guess)
    drawn = scenario.options
    scenario = scenario._replace(options=drawn._replace(amount=drawn.amount * evidence.check.factor[drawn.resource]))
    options, later = with_rows(scenario, limits, contracts, forecast, end)
    rows = count + len(later.limit)
    sums = _sums(options, scenario, rows)
    offers, supply = (np.bincount(sums.row, each, rows) for each in (sums.supply > 0, sums.supply))
    squares = np.bincount(sums.row, sums.supply * options.amount, rows)[:count]

    # A limit that the scenario hardly covers is given an even supply, and learns its price from its own deviations.
    laid = np.searchsorted(scenario.time, closes) - np.searchsorted(scenario.time, opens)
    covered = (np.maximum(offers[:count], guess.share[owner] * laid) >= FEWEST_OFFERS) & (requests > 0)
    unit = guess.amount[owner]
    supply[:count] = np.where(covered, supply[:count], guess.share[owner] * unit * requests)
    amount = np.where(covered & (squares > 0), squares / supply[:count], unit)
    share = lines["floor_share"]
    spread = np.maximum(need * (amount - 2 * share) + share * share * ahead, 0) + unit * unit
    # Far from the end a wrong level is mended by later plans, so only the last day's needs a reserve.
    exposed = LEVEL_RESERVE * np.maximum(behind, 0) * np.minimum(DAY / (closes - opens + 1), 1)
    reserve = np.minimum(
        RESERVE * np.sqrt(spread + level_variance * exposed * exposed), HEADROOM * np.maximum(supply[:count] - need, 0)
    )
    reserve *= (need > 0) & ~_paced_later(limits, len(view.accounts))

    worth, limit = evidence.gap / unit, evidence.price_limit / unit * np.where(lines["paced"], PACING_PRICE, 1)
    lowest = -np.minimum(limit, lines["penalty"])
    # Pacing alone never makes a resource worth paying for, so without a floor its band only offsets the cap's price.
    floorless = lines["paced"] & (lines["floor"] + lines["floor_share"] == 0)[owner]
    lowest[floorless] = -np.maximum(plan["price"][owner[floorless]], 0)
    highest = limit * np.where(lines["paced"], 1, 2)
    of_row = np.append(np.arange(count), later.limit)
    floor, cap = np.append(need, later.floor), np.append(room, later.cap)
    free = np.append(covered, offers[count:] >= FEWEST_OFFERS)
    start = np.where(free | (of_row == np.arange(rows)), plan["price"][of_row], 0.0)
    low, high = np.where(floor > 0, lowest[of_row], 0.0), np.where(np.isfinite(cap), highest[of_row], 0.0)
    start = np.clip(start, low, high)
    low, high = np.where(free, low, start), np.where(free, high, start)
    target = floor + np.append(reserve, np.zeros(rows - count))

    temperature = SMOOTHING * evidence.gap
    program = PlanProgram(options, scenario.weight, free | (offers > 0), totals.must_assign, temperature)
    prices = program.solve(Rows(target, np.maximum(cap, target), low, high), start)
    optional = np.isfinite(lines["penalty"]) | lines["paced"]
    short = covered & ~optional & (need > 0) & (prices[:count] < 0.9 * lowest)
    if short.any():  # The reserves alone may be what cannot be met.
        short &= program.solve(Rows(floor, np.maximum(cap, floor), low, high), prices)[:count] < 0.9 * lowest
    premium = 1 + UNSEEN_PREMIUM * scenario.unseen ** POWER * (free & (prices < 0) & ~view.accounts["paced"][owner[of_row]])
    prices = np.maximum(prices * premium, low)
    fraction, slope = program.response(prices)

    use = np.repeat(fraction, np.diff(options.first_use)) * options.amount * scenario.weight[sums.request]
    price, least, most = prices[:count], target[:count], np.maximum(room, target[:count])
    usual = np.where(price < 0, least, np.clip(supply[:count] / 2, np.where(price > 0, most, least), most))
    to_use = np.where(covered, np.bincount(sums.row, use, rows)[:count], np.minimum(usual, supply[:count]))
    # Where few requests are near a tie, the use is taken to change by its own size over a typical gap.
    slope = np.maximum(slope[:count] * covered, (np.maximum(to_use, need) + unit) / (worth + np.abs(price)) / 2)
    taken = evidence.offers(view)[owner] * np.minimum((to_use + unit) / (supply[:count] + unit), 1)
    columns = {
        "price": price,
        "plan_price": price,
        "floor": lines["floor"],
        "cap": lines["cap"],
        "margin": margin,
        "unit": unit,
        "worth": worth,
        "lowest": lowest,
        "highest": highest,
        "optional": optional,
        "short": short,
        "used": lines["used"],
        "to_use": to_use,
        "cap_price": price - np.where(price > 0, 0, np.maximum(most - to_use, 0)) / slope,
        "floor_price": price + np.where(price < 0, 0, np.maximum(to_use - least, 0)) / slope,
        "slope": slope,
        "learning": np.where(covered, 0, (to_use + unit) / (slope * unit * (taken + 1))),
        "even_requests": requests,
        "even_supply": supply[:count],
        "even_variance": supply[:count] * (unit + supply[:count] / (evidence.offers(view)[owner] + 1)),
        "goal": lines["used"] + np.clip(np.where(price < 0, 0, to_use), np.maximum(behind + share * ahead, 0), np.inf),
    }
    columns["goal"] = np.minimum(columns["goal"], lines["used"] + room)
    for name, values in columns.items():
        plan[name] = values
    view.overall[0].temperature = temperature

    open_ends = closes[(requests > 0) & ((need > 0) | (price > 0))]
    holds = now + min(NEAREST_END * (open_ends.min(initial=end) - now), LONGEST)
    times = np.append(np.arange(now - (now + forecast.offset) % HOUR, holds + 2 * HOUR, HOUR), np.inf)
    times[0] = forecast.now
    times = np.minimum(np.maximum.accumulate(times), end)
    # Any request may raise a share floor, so what counts is how much each offers beyond that share.
    net = np.where(squares > 0, 1 - (2 * supply[:count] - share * ahead) * share / squares, 1)
    variance = sums.variance * np.append(net, np.zeros(rows - count))[sums.row]
    chosen = np.flatnonzero(covered)
    values = _remaining(sums, [use, sums.supply, variance], chosen, rows, np.searchsorted(scenario.time, times))
    return Curves(chosen, times, values, forecast.until(times)), holds


def _sums(options: Options, scenario: Scenario, rows: int) -> _Sums:
    request = np.repeat(np.arange(options.requests), np.diff(options.first_use[options.first_option]))
    supply = offers_of(options, rows) * scenario.weight[request]
    return _Sums(options.resource, request, supply, supply * options.amount * (1 + scenario.repeats[request]))


def _paced_later(limits: Limits, resources: int) -> np.ndarray:
    """Flag the paced resources that are not in their last day or hour. A reserve would leave that one short."""
    lines, flags = limits.lines, np.zeros(len(limits.lines), np.bool_)
    pacing = lines[resources:][lines["paced"][resources:]]
    flags[pacing["owner"]] = pacing["closes"] < lines["closes"][pacing["owner"]]
    return flags


def _remaining(sums: _Sums, quantities: list[Floats], chosen: Longs, rows: int, firsts: Longs) -> Floats:
    """Add up each quantity, for each chosen row, over the requests from each of `firsts` on."""
    place = np.full(rows, len(chosen))
    place[chosen] = np.arange(len(chosen))
    step = np.maximum(np.searchsorted(firsts[:-1], np.arange(firsts[-1] + 1), "right") - 1, 0)
    cell = place[sums.row] * len(firsts) + step[np.minimum(sums.request, firsts[-1])]
    tables = np.array([np.bincount(cell, each, (len(chosen) + 1) * len(firsts)) for each in quantities], np.float64)
    tables = tables.reshape(len(quantities), -1, len(firsts))[:, :-1]
    return np.cumsum(tables[..., ::-1], -1)[..., ::-1].ravel()
