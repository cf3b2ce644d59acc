"""Make the ledger that a pool would have by now if no request had been assigned."""

from allocator.decision.ledger import Ledger
from allocator.decision.periods import PastPeriods

_OF_ASSIGNMENTS = [
    *("used", "reserved", "largest_use", "largest_in_window", "tolerated", "recent_use", "used_at_review"),
    *("unreachable", "early", "cancelled_share", "pending", "unsettled"),
]


def blank_copy(own: Ledger) -> Ledger:
    """Return a ledger with the same contracts, clock and open windows, and with no revenue, use or past result."""
    blank = Ledger(own.pool)
    blank.load(own.state())
    blank.accounts[_OF_ASSIGNMENTS] = blank.limits.rows[_OF_ASSIGNMENTS] = 0
    blank.totals[["revenue", "assigned"]] = 0
    lifetime = blank.lifetime
    lifetime.rejections, lifetime.period_rejections, lifetime.warnings, lifetime.strays = {}, {}, [], []
    blank.past = PastPeriods()
    blank.past.closed = own.past.closed
    blank.limits.forget_assignments()
    if blank.further:
        blank.further.forget_assignments()
    return blank
