"""Set the planning LP's targets and its bounds on prices, and solve it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from allocator.contracts.local_time import DAY
from allocator.kernels.compilation import Flags, Floats
from allocator.policies.adaptive.planning.plan_program import PlanProgram, Rows
from allocator.policies.adaptive.planning.plan_rows import LaterRows, Limits
from allocator.policies.adaptive.planning.remainder import Remainder
from allocator.policies.adaptive.planning.supply import Supply

# A floor is planned this many standard deviations too high, so that it is met a little early. A share floor needs
# less, since it falls with the traffic.
RESERVE, SHARE_RESERVE = 2.5, 1.0
HEADROOM = 0.35  # A reserve takes at most this share of the spare supply, and is cut to it if the floors then fail.
GUESS_ERROR, GUESS_DAYS = 0.3, 2  # A guessed supply is off by this share, which matters in its last days.
UNSEEN_PREMIUM = 0.35  # Floors pay this much more while none of the hours ahead has been seen on its weekday.
DOUBT_DISCOUNT = 0.05  # Caps charge this much less while the traffic is unknown, as it may not come.
PACING_PRICE = 0.25  # A pacing row's price stays within this share of a floor's limit, so that floors come first.


class Pricing(NamedTuple):
    fraction: Floats  # The plan takes this much of each option. The other arrays have one entry for each limit.
    price: Floats
    slope: Floats
    target: Floats  # This is the need with its reserve.
    lowest: Floats
    highest: Floats
    optional: Flags
    short: Flags


def price_rows(
    program_of: Callable[[Flags, Floats], PlanProgram],
    limits: Limits,
    later: LaterRows,
    rest: Remainder,
    supply: Supply,
    last_prices: Floats,
    price_limit: tuple[Floats, Flags],
    unseen: float,
) -> Pricing:
    """Price every row, starting from the limits' last prices. A row that the scenario does not cover keeps its own."""
    lines, count, free = limits.lines, len(limits.lines), supply.covered
    limit_of_row = np.append(np.arange(count), later.limit)
    floor, cap = np.append(rest.need, later.floor), np.append(rest.room, later.cap)
    target = floor + np.pad(_reserve(limits, rest, supply), (0, len(later.limit)))
    most, provisional = price_limit
    lowest, highest = _price_bounds(limits, last_prices, most / supply.unit)
    low, high = np.where(floor > 0, lowest[limit_of_row], 0.0), np.where(np.isfinite(cap), highest[limit_of_row], 0.0)
    start = np.clip(np.append(last_prices, last_prices[later.limit] * free[count:]), low, high)
    program = program_of(free, start)
    prices = program.solve(Rows(target, np.maximum(cap, target), low, high), start)

    optional = np.isfinite(lines["penalty"]) | lines["paced"] | provisional
    hard = free[:count] & ~optional & (rest.need > 0)
    if (hard & (prices[:count] < 0.9 * lowest)).any():  # The reserves alone may be what cannot be met.
        target = floor + HEADROOM * (target - floor)
        prices = program.solve(Rows(target, np.maximum(cap, target), low, high), prices)
    short = hard & (prices[:count] < 0.9 * lowest)
    early = free & (prices < 0) & (~limits.evenly & (rest.floor_share == 0))[limit_of_row]
    prices = np.maximum(prices * (1 + UNSEEN_PREMIUM * unseen * unseen * early), low)
    doubt = np.minimum(rest.level_variance, 1)[limit_of_row]
    prices *= 1 - DOUBT_DISCOUNT * doubt * (free & (prices > 0))
    fraction, slope = program.response(prices)
    return Pricing(fraction, prices[:count], slope[:count], target[:count], lowest, highest, optional, short)


def _reserve(limits: Limits, rest: Remainder, supply: Supply) -> Floats:
    """Return how much more than its need each floor is planned to get."""
    lines, share = limits.lines, limits.lines["floor_share"]
    chance = np.maximum(rest.need * (supply.weighted_unit - 2 * share) + share * share * rest.ahead, 0)
    behind = np.maximum(rest.behind, 0)
    variance = chance + supply.unit * supply.unit + rest.exposed_variance * behind * behind
    guessed = GUESS_ERROR * supply.guessed * behind * np.minimum(GUESS_DAYS * DAY / (rest.closes - rest.opens + 1), 1)
    variance += guessed * guessed
    deviations = np.where(share > 0, SHARE_RESERVE, RESERVE)
    reserve = np.minimum(deviations * np.sqrt(variance), HEADROOM * np.maximum(supply.total - rest.need, 0))
    # Until a paced resource is in its last day or hour, a reserve would only leave that one short.
    pacing = lines[lines["paced"]]
    reserve[pacing["owner"][pacing["closes"] < lines["closes"][pacing["owner"]]]] = 0
    return reserve * (rest.need > 0)


def _price_bounds(limits: Limits, last_prices: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Return each limit's lowest and highest price. A cap may charge more than any floor pays, so that it holds."""
    lines, owner = limits.lines, limits.lines["owner"]
    lowest = -np.minimum(most * np.where(lines["paced"], PACING_PRICE, 1), lines["penalty"])
    # Pacing alone never makes a resource worth paying for, so without a floor its band only offsets the cap's price.
    floorless = lines["paced"] & (lines["floor"] + lines["floor_share"] == 0)[owner]
    lowest[floorless] = -np.maximum(last_prices[owner[floorless]], 0)
    return lowest, most * np.where(lines["paced"], PACING_PRICE, 2)
