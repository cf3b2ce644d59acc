"""Enforce caps, dates, pauses and pacing. Whatever a policy prefers, it cannot take an option that is blocked here."""

import math

from allocator.kernels.compilation import inlined, unsigned
from allocator.policies.view import Account, Totals, View
from allocator.requests.options import Options, uses_of

REASONS = (None, "priced_out", "at_cap", "closed", "no_option", "warm_up", "stopped")
TAKEN, PRICED_OUT, AT_CAP, CLOSED, NO_OPTION, WARM_UP, STOPPED = range(len(REASONS))

ROUNDING = 1e-12  # This relative tolerance lets 0.1 + 0.2 fit under a cap of 0.3.
PACING_LEAD = 0.05  # A paced resource may run ahead of the clock by this share of its goal.


@inlined
def obstacle(view: View, options: Options, option: int, lenient: bool) -> tuple[int, int]:
    """Return why an option cannot be taken and which resource blocks it, or (TAKEN, -1) if it can be taken.

    If `lenient`, a cap that is a share may be passed by less than this one use.
    """
    totals = view.totals[0]
    for use in uses_of(options, option):
        resource, amount = options.resource[use], options.amount[use]
        account = view.accounts[unsigned(resource)]
        if account.paused or not account.opens <= totals.clock < account.closes:
            return CLOSED, resource
        if _over_cap(account, totals, amount, lenient):
            return AT_CAP, resource
        for row in range(account.first_limit, account.last_limit):
            if _over_cap(view.limits[unsigned(row)], totals, amount, lenient):
                return AT_CAP, resource
        if account.paced and _ahead_of_pace(account, totals, amount):
            return CLOSED, resource
    return TAKEN, -1


@inlined
def _over_cap(account: Account, totals: Totals, amount: float, lenient: bool) -> bool:
    """Return whether this amount would break a resource's cap, or a further limit's, in the current window."""
    cap = account.cap
    if account.cap_share:  # A share must hold even if this request is the last, unless the window is a counted horizon.
        assured = totals.assured if account.closes == math.inf else 0.0
        cap += account.cap_share * max(assured, totals.seen - account.seen_before + 1.0)
        if lenient:
            return account.used + account.reserved >= cap * (1 - ROUNDING)
    return account.used + account.reserved + amount > cap * (1 + ROUNDING)


@inlined
def _ahead_of_pace(account: Account, totals: Totals, amount: float) -> bool:
    """Return whether this amount would put a paced resource too far ahead of even delivery.

    The goal is the cap. Without a cap it is the floor, and delivery stops once the floor is met.
    """
    horizon = totals.seen + max(totals.left, 1.0)
    goal = account.cap + account.cap_share * horizon
    if goal > 1e300:
        goal = account.floor + account.floor_share * horizon
        if account.used >= goal:
            return True
    opens, closes = max(account.opens, totals.opens), min(account.closes, totals.closes)
    allowed = (totals.clock - opens) / (closes - opens) + PACING_LEAD
    return allowed < 1 and account.used + amount > allowed * goal


@inlined
def book(view: View, options: Options, option: int) -> None:
    """Add the revenue and the uses of a chosen option to the ledger."""
    totals = view.totals[0]
    totals.revenue += options.revenue[unsigned(option)]
    totals.assigned += 1
    for use in uses_of(options, option):
        account, amount = view.accounts[unsigned(options.resource[use])], options.amount[use]
        account.used += amount
        account.largest_use = max(account.largest_use, amount)
        account.largest_in_window = max(account.largest_in_window, amount)
        for row in range(account.first_limit, account.last_limit):
            line = view.limits[unsigned(row)]
            line.used, line.largest_in_window = line.used + amount, max(line.largest_in_window, amount)
