"""Make the ledger that a pool would have by now if no request had been assigned."""

from msgspec.structs import replace

from allocator.decision.ledger import Ledger
from allocator.decision.periods import PastPeriods

_OF_ASSIGNMENTS = [
    *("used", "reserved", "largest_use", "largest_in_window", "tolerated", "recent_use", "used_at_review"),
    *("unreachable", "early", "cancelled_share", "pending", "unsettled"),
]


def blank_copy(own: Ledger) -> Ledger:
    """Return a ledger with the same contracts, clock and open windows, and with no revenue or use.

    It keeps the results of the windows that have ended only if those are the same under every routing.
    """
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
    if own.pool.must_assign:
        _forget_requests(blank)
    if only_empty_windows_ended(own):
        blank.limits.history[:], blank.limits.position.counts = own.limits.history, own.limits.position.counts
        blank.past.counts, blank.past.missed = replace(own.past.counts, revenue=0.0), own.past.missed
    return blank


def only_empty_windows_ended(ledger: Ledger) -> bool:
    """Tell whether every period and every limit's window that has ended did so before the first request."""
    limits = ledger.limits
    had_requests = ledger.past.counts.requests or limits.rows["seen_before"][limits.history["windows"] > 0].any()
    # Nothing says whether a limit that an amendment has removed had requests in the windows that it missed.
    removed = limits.position.counts.floors_missed > limits.history["floors_missed"].sum()
    return not (had_requests or removed or ledger.lifetime.strays)


def _forget_requests(blank: Ledger) -> None:
    """Take the requests so far out of the bases of shares, since where they went is not known."""
    blank.totals[["seen", "seen_at_review"]] = blank.limits.rows["seen_before"] = 0
    blank.limits.position.seen_before_today = 0
    if blank.further:
        blank.further.tables.shares["base_use"] = 0
