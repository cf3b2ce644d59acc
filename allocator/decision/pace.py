"""Project each resource's final use from its recent pace, and find the floors that are at risk."""

import numpy as np

from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Flags, Floats, kernel
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, Totals, View

DECAY = 0.8  # The pace decays by this factor at each review. Higher is steadier, but slower to react.
DEVIATIONS = 3.0  # A projected shortfall must exceed this many standard deviations to be reported.
NOTABLE = 0.02  # It must also exceed this share of the floor, since prices close a smaller gap by themselves.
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
    return float(view.totals[0].seen + requests_to_come(view))


def requests_to_come(view: View) -> float:
    """Return how many more requests are expected. The ledger's `left` still includes the one last decided."""
    return max(float(view.totals[0].left) - bool(view.totals[0].seen), 0.0)


def out_of_time(view: View) -> Flags:
    """Flag the resources that can expect no more requests in this horizon."""
    accounts, totals = view.accounts, view.totals[0]
    if totals.timed:
        return (totals.opens < totals.closes) & (totals.clock >= np.minimum(accounts["closes"], totals.closes))
    return np.full(len(accounts), requests_to_come(view) == 0)


def projection(view: View) -> tuple[Floats, Flags]:
    """Return each resource's projected use at the end of the horizon, and whether its floor is at risk."""
    accounts, totals = view.accounts, view.totals[0]
    recent_use = np.maximum(accounts["recent_use"] + accounts["used"] - accounts["used_at_review"], 0)
    recent_requests = totals.recent_requests + totals.seen - totals.seen_at_review
    ahead = np.maximum(requests_to_come(view) - accounts["requests_after_end"], 0) / max(recent_requests, 1)
    floor = floors_over(accounts, expected_requests(view))
    projected = accounts["used"] + ahead * recent_use
    unit = np.maximum(accounts["max_use"], accounts["largest_use"])
    unit = np.where(unit > 0, unit, np.minimum(floor, 1))
    error = np.where(ahead > 0, DEVIATIONS * ahead * np.sqrt((recent_use + unit) * unit) + NOTABLE * floor, 0)
    begun = (accounts["opens"] <= totals.clock) & (totals.seen_at_review > 0)
    limit = np.maximum(caps_over(accounts, expected_requests(view)), accounts["used"])
    return np.minimum(projected, limit), begun & (projected + error < floor * (1 - SLACK))
