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
from allocator.kernels.compilation import Flags, Floats, Longs, inlined
from allocator.policies.further_view import REGRET_FIELDS, REGRETS, FurtherView
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of

SURE = 2.5  # A floor is sure to be within reach, or out of it, at this many standard deviations of the supply.
# While the supply is in doubt, going on costs little and keeps the chance. So it counts as this many deviations more.
OPTIMISM = 1.25
MOST_RIVALS = 52  # A float has a bit for each of so many rebates. In a pool with more, each is judged alone.


class _Outlook(NamedTuple):
    """Each array has an entry for each rebate."""

    need: Floats
    forced: Floats  # The resource's other floors will bring this much anyway.
    supply: Floats
    deviation: Floats  # This is the standard deviation of the supply.
    fits: Flags  # The resource's further caps leave room for the need.

    def chance(self, claimed: Floats | float = 0.0) -> Floats:
        """Return the chance of reaching each floor, if rivals claim so much of its supply."""
        spare = np.nan_to_num((self.supply - claimed - self.need) / self.deviation)
        return np.clip(0.5 + (spare + OPTIMISM) / (2 * SURE), 0, 1) * self.fits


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
        rivals = allies = 0
        for option in range(first, last):
            score, used, served = _score_without_rebates(view, further, options, option, resource)
            if further.allowed[option - first] and not used:
                other, rivals = max(other, score), rivals | served
            elif further.allowed[option - first] and score > using:
                using, amount, allies = score, used, served
        if amount:
            rebate.offers, rebate.offered = rebate.offers + 1, rebate.offered + amount
            place = rebate.offers - 1 if rebate.offers <= REGRETS else rebate.offers * GOLDEN % 1 * rebate.offers
            if place < REGRETS:  # This is reservoir sampling.
                at = REGRET_FIELDS * (own.rebate * REGRETS + int(place))
                further.regrets[at], further.regrets[at + 1] = max(other - using, 0.0) / amount, amount
                further.regrets[at + 2] = rivals & ~allies


@inlined
def _score_without_rebates(
    view: View, further: FurtherView, options: Options, option: int, wanted: int
) -> tuple[float, float, int]:
    """Return an option's score without what is paid for rebates, its use of one resource, and its rebates' bits."""
    score, used, served = options.revenue[option], 0.0, 0
    for use in uses_of(options, option):
        resource, amount = options.resource[use], options.amount[use]
        price = view.resources[resource].price + view.accounts[resource].surcharge
        rebate = further.resources[resource].rebate
        score -= amount * (max(price, 0.0) if rebate >= 0 else price)
        served |= 1 << rebate if 0 <= rebate < MOST_RIVALS else 0
        used += amount * (resource == wanted)
    return score, used, served


def choose_rebates(view: View, further: FurtherView, contracts: Contracts) -> bool:
    """Set `pursued` for each rebate, and return whether any has changed."""
    rebates = further.rebates
    with np.errstate(all="ignore"):
        outlook = _outlook(view, further, contracts)
        cost = _cost(further, outlook.need, outlook.supply) - _cost(further, outlook.forced, outlook.supply)
        prize = rebates["rebate"] + contracts.terms["penalty"][rebates["owner"]] * outlook.need
        prize, cost, ladder = prize * (outlook.need > 0), np.maximum(np.nan_to_num(cost), 0), _ladders(further)
        chosen, net = _best_tiers(ladder, outlook.need, outlook.chance() * prize, cost)
        if len(rebates) <= MOST_RIVALS:
            claimed = np.zeros(len(rebates))
            # The ladder that gains most goes first, and leaves the others what it does not need of their supply.
            for first in dict.fromkeys(ladder[np.argsort(-net, kind="stable")].tolist()):
                own = ladder == first
                gain = outlook.chance(claimed)[own] * prize[own]
                chosen[own] = _best_tiers(ladder[own], outlook.need[own], gain, cost[own])[0]
                claimed += _claims(further, outlook, first, float((outlook.need * chosen)[own].max()))
    # With no evidence a floor is pursued, and one that is met stays so, in case a cancellation undoes it.
    chosen |= (outlook.need <= 0) | ((rebates["offers"] == 0) & outlook.fits)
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
    forced, room = _further_limits(view, contracts, owner)
    return _Outlook(need, np.minimum(forced, need), supply, np.sqrt(np.maximum(variance, 0)), need <= room)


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
    regret, amount, _ = further.regrets.reshape(-1, REGRETS, REGRET_FIELDS).transpose(2, 0, 1)
    order = np.argsort(regret, axis=1, kind="stable")
    regret, amount = np.take_along_axis(regret, order, 1), np.take_along_axis(amount, order, 1)
    reached = np.cumsum(amount, axis=1)
    scale = np.maximum(supply, need)[:, None] / reached[:, -1:]
    taken = np.clip(need[:, None] - (reached - amount) * scale, 0, amount * scale)
    return np.cumsum(taken * regret, axis=1)[:, -1]


def _ladders(further: FurtherView) -> Longs:
    """Return the first rebate of each one's ladder. Rebates that have had the very same offers are tiers of one."""
    firsts, rebates = dict[bytes, int](), further.rebates
    samples = np.column_stack([rebates["offers"], rebates["offered"], further.regrets.reshape(len(rebates), -1)])
    return np.array([firsts.setdefault(sample.tobytes(), place) for place, sample in enumerate(samples)])


def _best_tiers(ladder: Longs, need: Floats, gain: Floats, cost: Floats) -> tuple[Flags, Floats]:
    """Flag the rebates to pursue, and give what each one's ladder then nets. A tier brings those below it."""
    chosen, net = gain > cost, np.maximum(gain - cost, 0)
    for first in np.flatnonzero(np.bincount(ladder) > 1).tolist():
        tiers = np.flatnonzero(ladder == first)
        tiers = tiers[np.argsort(need[tiers], kind="stable")]
        nets = np.append(0, np.cumsum(gain[tiers]) - cost[tiers])
        chosen[tiers], net[tiers] = np.arange(len(tiers)) < nets.argmax(), nets.max()
    return chosen, net


def _claims(further: FurtherView, outlook: _Outlook, rebate: int, need: float) -> Floats:
    """Return how much of each rival's supply this rebate must take, once it has taken all that the rival cannot use."""
    _, amount, rivals = further.regrets.reshape(-1, REGRETS, REGRET_FIELDS)[rebate].T
    contested = (rivals.astype(np.int64) >> np.arange(len(outlook.need))[:, None]) & 1
    share = np.nan_to_num(np.cumsum(contested * amount, axis=1)[:, -1] / np.cumsum(amount)[-1])
    supply, unit = outlook.supply[rebate], further.rebates["unit"]
    return np.clip(need - supply * (1 - share), 0, supply * share) * unit / unit[rebate]
