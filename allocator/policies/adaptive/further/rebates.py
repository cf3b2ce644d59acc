"""Decide which rebates to pursue: those whose chance times their amount is more than the rest of the floor would cost.

What has been spent on a floor is sunk, so only the need that is left counts.
"""

import math
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OWN_LIMIT
from allocator.contracts.terms import floors_over
from allocator.contracts.windows import window_edges
from allocator.forecast.weekly_sample import GOLDEN
from allocator.kernels.compilation import Flags, Floats, inlined
from allocator.policies.further_view import REGRETS, FurtherView
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of

SURE = 2.5  # A floor is sure to be within reach, or out of it, at this many standard deviations of the supply.


class _Outlook(NamedTuple):
    """Each array has an entry for each rebate."""

    need: Floats
    forced: Floats  # The resource's other floors will bring this much anyway.
    supply: Floats
    chance: Floats


@inlined
def note_regrets(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    """For each rebate on offer, sample what this request would give up to count toward it."""
    for number in range(options.first_use[first], options.first_use[last]):
        resource = options.resource[number]
        own = further.resources[resource]
        if own.rebate < 0 or further.rebates[own.rebate].sampled_at == further.overall[0].age:
            continue
        rebate = further.rebates[own.rebate]
        rebate.sampled_at = further.overall[0].age
        using, other, amount = -math.inf, -math.inf if view.totals[0].must_assign else 0.0, 0.0
        for option in range(first, last):
            score, used = _score_without_rebates(view, further, options, option, resource)
            if further.allowed[option - first] and not used:
                other = max(other, score)
            elif further.allowed[option - first] and score > using:
                using, amount = score, used
        if amount:
            rebate.offers, rebate.offered = rebate.offers + 1, rebate.offered + amount
            place = rebate.offers - 1 if rebate.offers <= REGRETS else rebate.offers * GOLDEN % 1 * rebate.offers
            if place < REGRETS:  # This is reservoir sampling.
                at = 2 * (own.rebate * REGRETS + int(place))
                further.regrets[at], further.regrets[at + 1] = max(other - using, 0.0) / amount, amount


@inlined
def _score_without_rebates(
    view: View, further: FurtherView, options: Options, option: int, wanted: int
) -> tuple[float, float]:
    """Return an option's score without what is paid to reach rebates, and its use of one resource."""
    score, used = options.revenue[option], 0.0
    for use in uses_of(options, option):
        resource, amount = options.resource[use], options.amount[use]
        price = view.resources[resource].price + view.accounts[resource].surcharge
        score -= amount * (max(price, 0.0) if further.resources[resource].rebate >= 0 else price)
        used += amount * (resource == wanted)
    return score, used


def choose_rebates(view: View, further: FurtherView, contracts: Contracts) -> bool:
    """Set `pursued` for each rebate, and return whether any has changed."""
    rebates = further.rebates
    with np.errstate(all="ignore"):
        outlook = _outlook(view, further, contracts)
        cost = _cost(further, outlook.need, outlook.supply) - _cost(further, outlook.forced, outlook.supply)
        prize = rebates["rebate"] + contracts.terms["penalty"][rebates["owner"]] * outlook.need
        gain = np.nan_to_num(outlook.chance * prize) * (outlook.need > 0)
        chosen = _best_tiers(further, outlook, gain, np.maximum(np.nan_to_num(cost), 0))
    # With no evidence a floor is pursued, and one that is met stays so, in case a cancellation undoes it.
    chosen |= (outlook.need <= 0) | ((rebates["offers"] == 0) & (outlook.chance > 0))
    changed, rebates["pursued"] = (chosen != rebates["pursued"]).any(), chosen
    np.divide(rebates["offered"], rebates["offers"], out=rebates["unit"], where=rebates["offers"] > 0)
    if changed and not view.totals[0].timed:  # This makes the policy set each price again at its next offer.
        view.resources["tolerance"][rebates["owner"]] = 0
    return bool(changed)


def _outlook(view: View, further: FurtherView, contracts: Contracts) -> _Outlook:
    rebates, totals = further.rebates, view.totals[0]
    owner, left = rebates["owner"], max(totals.left - 1, 0.0)
    accounts = view.accounts[owner]
    floor = floors_over(accounts, totals.seen + left)
    shares = further.shares[(further.shares["row"] == OWN_LIMIT) & ~further.shares["is_cap"]]
    shares = shares[np.isin(shares["owner"], owner)]
    floor[owner.searchsorted(shares["owner"])] = shares["ratio"] * shares["base_use"] * (1 + left / max(totals.seen, 1))
    need = np.maximum(floor - accounts["used"] + accounts["unsettled"], 0)
    if totals.timed:
        plan = view.plan[owner]
        supply, variance = plan["supply"], plan["variance"] + plan["level_variance"] * plan["supply"] ** 2
        supply = np.where(rebates["offers"] > 0, supply, np.maximum(supply, need))
    else:
        unit = np.where(rebates["offers"] > 0, rebates["offered"] / rebates["offers"], 1.0)
        rate = (rebates["offered"] + unit) / (further.overall[0].age - rebates["born"] + 1)
        supply = rate * left * (1 - accounts["cancelled_share"]) * (1 - accounts["unreachable"])
        variance = supply * (unit + supply / (rebates["offers"] + 1))
    chance = np.clip(np.nan_to_num(0.5 + (supply - need) / (2 * SURE * np.sqrt(np.maximum(variance, 0)))), 0, 1)
    forced, room = _further_limits(view, contracts, owner)
    return _Outlook(need, np.minimum(forced, need), supply, chance * (need <= room))


def _further_limits(view: View, contracts: Contracts, owners: np.ndarray) -> tuple[Floats, Floats]:
    """Return the least and the most that each resource's further limits leave it for the rest of the horizon."""
    least, most, totals = np.zeros(len(owners)), np.full(len(owners), np.inf), view.totals[0]
    for place, account in enumerate(view.accounts[owners] if totals.timed and len(view.limits) else ()):
        for row in range(account.first_limit, account.last_limit):
            line, terms, end = view.limits[row], contracts.limits[row], max(account.closes, totals.clock)
            later = len(window_edges(contracts.calendars[terms.calendar], totals.clock, end)) - 2
            if line.penalty == math.inf:
                least[place] = max(least[place], max(line.floor - line.used, 0) + terms.floor * max(later - 1, 0))
            if line.cap < math.inf and not line.cap_share:
                most[place] = min(most[place], max(line.cap - line.used, 0) + terms.cap * later)
    return least, most


def _cost(further: FurtherView, need: Floats, supply: Floats) -> Floats:
    """Return the revenue given up if each need is met from the cheapest part of its supply."""
    regret, amount = further.regrets.reshape(-1, REGRETS, 2).transpose(2, 0, 1)
    order = np.argsort(regret, axis=1, kind="stable")
    regret, amount = np.take_along_axis(regret, order, 1), np.take_along_axis(amount, order, 1)
    reached = np.cumsum(amount, axis=1)
    scale = np.maximum(supply, need)[:, None] / reached[:, -1:]
    taken = np.clip(need[:, None] - (reached - amount) * scale, 0, amount * scale)
    return np.cumsum(taken * regret, axis=1)[:, -1]


def _best_tiers(further: FurtherView, outlook: _Outlook, gain: Floats, cost: Floats) -> Flags:
    """Flag the rebates to pursue. Those that have had the same offers are tiers, and the highest brings the others."""
    rebates, chosen = further.rebates, gain > cost
    kinds = np.unique(np.column_stack([rebates["offers"], rebates["offered"]]), axis=0, return_inverse=True)[1].ravel()
    for kind in np.flatnonzero(np.bincount(kinds) > 1).tolist():
        tiers = np.flatnonzero(kinds == kind)
        tiers = tiers[np.argsort(outlook.need[tiers], kind="stable")]
        regrets = further.regrets.reshape(len(rebates), -1)[tiers]
        if (regrets == regrets[0]).all():
            net = np.append(0, np.cumsum(gain[tiers]) - cost[tiers])
            chosen[tiers] = np.arange(len(tiers)) < net.argmax()
    return chosen
