"""Say where each resource should be by now and where it will end, and find the floors that are behind or at risk."""

import numpy as np

from allocator.contracts.local_time import DAY
from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Flags, Floats, kernel
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, Totals, View

DECAY = 0.8  # The pace decays by this factor at each review. Higher is steadier, but slower to react.
DEVIATIONS = 3.0  # A projected shortfall must exceed this many standard deviations to be reported.
NOTABLE = 0.02  # It must also exceed this share of the floor, since prices close a smaller gap by themselves.
BEHIND_DEVIATIONS = 2.0  # Delivery is behind once it trails the plan by this many standard deviations of a count,
BEHIND_SHARE = 0.02  # and by this share of the floor. Lower values tell sooner, but also tell of mere chance.
SLACK = 1e-9  # This relative tolerance absorbs rounding in sums.


@kernel
def review(accounts: StructuredArray[Account], all_totals: StructuredArray[Totals]) -> None:
    """Add the use and the requests since the last review to the decaying sums that measure the pace.

    This takes the ledger's arrays, because a kernel that took the view would be compiled again for each policy.
    """
    for account in accounts:
        account.recent_use = DECAY * account.recent_use + account.used - account.used_at_review
        account.used_at_review = account.used
    totals = all_totals[0]
    totals.recent_requests = DECAY * totals.recent_requests + totals.seen - totals.seen_at_review
    totals.seen_at_review = totals.seen


def expected_requests(view: View) -> float:
    """Return how many requests the horizon is expected to have in all."""
    return float(view.totals["seen"][0] + requests_to_come(view))


def requests_to_come(view: View) -> float:
    """Return how many more requests are expected. The ledger's `left` still includes the one last decided."""
    return max(float(view.totals["left"][0]) - bool(view.totals["seen"][0]), 0.0)  # A column is quicker than a record.


def out_of_time(view: View) -> Flags:
    """Flag the resources that can expect no more requests in this horizon."""
    accounts, totals = view.accounts, view.totals[0]
    if totals.timed:
        return (totals.opens < totals.closes) & (totals.clock >= np.minimum(accounts["closes"], totals.closes))
    return np.full(len(accounts), requests_to_come(view) == 0)


def time_is_left(view: View) -> bool:
    """Tell whether a horizon in time has more than a day or a tenth of its length to go."""
    totals = view.totals[0]
    return bool(totals.timed and totals.closes - totals.clock > min(DAY, (totals.closes - totals.opens) / 10))


def projection(view: View) -> tuple[Floats, Flags]:
    """Return each resource's projected use at the end of the horizon, and whether its floor is at risk."""
    accounts, totals = view.accounts, view.totals[0]
    recent_use = np.maximum(accounts["recent_use"] + accounts["used"] - accounts["used_at_review"], 0)
    recent_requests = totals.recent_requests + totals.seen - totals.seen_at_review
    ahead = np.maximum(requests_to_come(view) - accounts["requests_after_end"], 0) / max(recent_requests, 1)
    expected = expected_requests(view)
    floor = floors_over(accounts, expected)
    projected = accounts["used"] + ahead * recent_use
    unit = _one_use(view, floor)
    error = np.where(ahead > 0, DEVIATIONS * ahead * np.sqrt((recent_use + unit) * unit) + NOTABLE * floor, 0)
    begun = (accounts["opens"] <= totals.clock) & (totals.seen_at_review > 0)
    limit = np.maximum(caps_over(accounts, expected), accounts["used"])
    return np.minimum(projected, limit), begun & (projected + error < floor * (1 - SLACK))


def planned_use(view: View, projected: Floats) -> Floats:
    """Return the use that is due by now, if each floor is spread evenly over the requests of its resource's dates.

    A resource with no floor has its projected use spread in the same way.
    """
    accounts, totals = view.accounts, view.totals[0]
    # The ledger does not count the requests before a resource's start, so they are apportioned by time.
    elapsed = totals.clock - totals.opens
    passed = totals.seen * (np.clip(totals.clock - accounts["opens"], 0, elapsed) / elapsed if elapsed > 0 else 1.0)
    ahead = np.maximum(requests_to_come(view) - accounts["requests_after_end"], 0)
    share = np.where(out_of_time(view), 1.0, passed / np.maximum(passed + ahead, SLACK))
    floor = floors_over(accounts, expected_requests(view))
    return share * np.where(floor > 0, floor, projected)


def behind_plan(view: View, floor: Floats, planned: Floats) -> Flags:
    """Flag the resources whose use is clearly below `planned`, while their floors are unmet and their dates not over.

    The terminal, the report and the metrics all show this one rule.
    """
    used = view.accounts["used"]
    chance = BEHIND_DEVIATIONS * np.sqrt(np.maximum(planned, 0) * _one_use(view, floor))
    clearly_below = planned - used > np.maximum(chance, BEHIND_SHARE * floor)
    return clearly_below & (used < floor * (1 - SLACK)) & ~out_of_time(view)


def _one_use(view: View, floor: Floats) -> Floats:
    """Return the most that one assignment is known to use of each resource, or a guess before the first."""
    unit = np.maximum(view.accounts["max_use"], view.accounts["largest_use"])
    return np.where(unit > 0, unit, np.minimum(floor, 1))
