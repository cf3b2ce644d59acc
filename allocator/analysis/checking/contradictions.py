"""Find a resource's floors and caps that contradict each other, whatever requests come. Nothing here imports Numba."""

import math
from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import DAY
from allocator.contracts.pool import Pool
from allocator.contracts.resource import OFFERS, Limit, Resource, amount_and_share, ratio_and_base
from allocator.contracts.terms import TermsArray
from allocator.contracts.windows import Calendar, in_force, window_edges
from allocator.errors import shown
from allocator.formats.wording import limit_name, number

_EXAMINED = 4 * 366 * DAY  # So much of a pool's time is examined. It has every length of month and of year.
_ANY_START = 20_454 * DAY  # A pool with no dates is examined from the start of 2026.
_ROUNDING = 1 + 1e-9
_REMEDY = "Lower the floor or raise the cap"


class _Limit(NamedTuple):
    """A resource's own floor and cap, or a further limit. `terms` has one element."""

    terms: TermsArray
    calendar: Calendar
    period: str | None  # This is None for the resource's own.


def contradictions(pool: Pool) -> Iterator[str]:
    """Yield a note for each resource that has a floor with no penalty which one of its caps does not allow."""
    contracts = Contracts(pool)
    rows = contracts.limits[~contracts.limits["paced"]]
    found: dict[object, str | None] = {}  # Many resources may have the same terms.
    for column in np.unique(rows["owner"]).tolist():
        if (resource := contracts.resources[column]) not in found:
            limits = [_Limit(contracts.terms[column : column + 1], contracts.calendar, None)]
            for row, limit in enumerate(resource.further_limits, int(rows["owner"].searchsorted(column))):
                limits.append(_Limit(rows[row : row + 1], contracts.calendars[rows[row].calendar], limit.period))
            problems = (_problem(contracts, floor, cap) for floor, cap in permutations(limits, 2))
            found[resource] = next(filter(None, problems), None)
        if found[resource]:
            yield f"The limits of {shown(contracts.names[column])} contradict each other: {found[resource]}."
    for name, resource in pool.resources.items():
        if resource.bases and (problem := _crossed_shares(resource) or _against_its_base(pool, resource)):
            yield f"The limits of {shown(name)} contradict each other: {problem}. {_REMEDY}."


def _crossed_shares(resource: Resource) -> str | None:
    """Return how a floor is a larger share than a cap of the same base. Their windows add up to the same time."""
    lines: list[Resource | Limit] = [resource, *(resource.limits or ())]
    for floored, capped in product(filter(_is_hard, lines), lines):
        low, high = ratio_and_base(floored.floor), ratio_and_base(capped.cap)
        if low and high and low[1] == high[1] and low[0] > high[0] * _ROUNDING:
            return f"its {_name('floor', floored)} is {floored.floor}, but its {_name('cap', capped)} is {capped.cap}"
    return None


def _against_its_base(pool: Pool, resource: Resource) -> str | None:
    """Return how a share of a resource that has an amount of its own comes to more, or less, than the other limit."""
    if not _is_hard(resource) or pool.prorate or resource.start or resource.end:
        return None
    floor, cap = amount_and_share(resource.floor, 0.0)[0], _fixed_cap(resource)
    if (share := ratio_and_base(resource.cap)) and share[1] != OFFERS:
        most = _fixed_cap(pool.resources[share[1]])
        if most < math.inf and floor > share[0] * most * _ROUNDING:
            allows = f"allows {number(share[0] * most)} under the cap of {shown(share[1])}"
            return f"its floor is {number(floor)}, but its cap of {resource.cap} {allows}"
    if (share := ratio_and_base(resource.floor)) and share[1] != OFFERS:
        base = pool.resources[share[1]]
        if _is_hard(base) and (needed := share[0] * amount_and_share(base.floor, 0.0)[0]) > cap * _ROUNDING:
            needs = f"needs {number(needed)} at the floor of {shown(share[1])}"
            return f"its cap is {number(cap)}, but its floor of {resource.floor} {needs}"
    return None


def _fixed_cap(resource: Resource) -> float:
    return resource.cap if isinstance(resource.cap, int | float) else math.inf


def _is_hard(line: Resource | Limit) -> bool:
    return line.penalty is None and (isinstance(line, Limit) or line.rebate is None)


def _name(noun: str, line: Resource | Limit) -> str:
    return limit_name(noun, line.period or "horizon" if isinstance(line, Limit) else None)


def _problem(contracts: Contracts, floored: _Limit, capped: _Limit) -> str | None:
    """Return how the first limit's floor asks more than the second one's cap allows, if it does."""
    low, high = floored.terms[0], capped.terms[0]
    floor, cap = f"its {limit_name('floor', floored.period)}", f"its {limit_name('cap', capped.period)}"
    if low.penalty < math.inf:
        return None
    if high.cap_share and low.floor_share > high.cap_share * _ROUNDING:
        return f"{floor} is {low.floor_share * 100:g}%, but {cap} is {high.cap_share * 100:g}%. {_REMEDY}"
    if high.cap_share or high.cap == math.inf or not low.floor:
        return None
    if floored.calendar == capped.calendar and not floored.calendar.period:
        needed, allowed = low.floor, high.cap
    elif dates := _known_dates(contracts, floored, capped):
        needed, allowed = _tightest(_windows(floored, dates), _windows(capped, dates))
    else:
        return None
    if needed <= allowed * _ROUNDING:
        return None
    needs = f"{floor} of {number(low.floor)} needs {number(needed)}"
    return f"{needs} where {cap} of {number(high.cap)} allows {number(allowed)}. {_REMEDY}"


def _known_dates(contracts: Contracts, floored: _Limit, capped: _Limit) -> tuple[float, float] | None:
    """Return the dates to examine, or None if the result would depend on when the requests come."""
    (opens, closes), own = contracts.dates, floored.terms[0]
    if not contracts.pool.timed:
        return None
    opens, closes = max(opens, own.opens), min(closes, own.closes)
    if not (floored.calendar.period and capped.calendar.period):
        return (opens, closes) if opens > -math.inf else None
    # Where the stretch ends short of the dates, it ends at an edge, so that it cuts no floor's window.
    first = opens if opens > -math.inf else min(_ANY_START, closes - _EXAMINED)
    edges = window_edges(floored.calendar, first, first + _EXAMINED)
    return max(opens, edges[0]), min(closes, edges[-1])


def _windows(limit: _Limit, dates: tuple[float, float]) -> TermsArray:
    """Return the terms in force in each window."""
    edges = window_edges(limit.calendar, *dates)
    return in_force(limit.terms, edges[:-1], edges[1:], dates)


def _tightest(floors: TermsArray, caps: TermsArray) -> tuple[float, float]:
    """Return what is needed and what is allowed, in the window where the floors exceed the caps by the most.

    A floor must fit in the caps of the windows that it overlaps, and a cap must hold the floors of those inside it.
    """
    overlapped = caps["opens"].searchsorted(floors["closes"]) - caps["closes"].searchsorted(floors["opens"], "right")
    sums = np.append(0, np.cumsum(floors["floor"]))
    inside = (
        sums[floors["closes"].searchsorted(caps["closes"], "right")] - sums[floors["opens"].searchsorted(caps["opens"])]
    )
    needed, allowed = np.append(floors["floor"], inside), np.append(overlapped * caps["cap"][0], caps["cap"])
    worst = int((needed - allowed).argmax())
    return float(needed[worst]), float(allowed[worst])
