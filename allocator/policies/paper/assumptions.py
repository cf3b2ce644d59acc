"""Check the paper's assumptions: free rejection, no negative revenue, a counted horizon, and plain contracts."""

from allocator.contracts.pool import Pool
from allocator.errors import shown

_BEYOND_THE_PAPER = ("penalty", "daily_cap", "limits", "pacing", "start", "end", "rebate", "priority")
UNBOUNDED = "a negative revenue, a revenue above `max_revenue` or a use above `max_use`"


def no_guarantee(assumption: str) -> str:
    """Return the warning that a broken assumption voids the guarantee."""
    return f"The paper's guarantee does not hold: it has no place for {assumption}."


def broken_assumption(pool: Pool) -> str | None:
    """Return a noun phrase for the first thing in the contracts that the paper does not allow, or None."""
    if pool.must_assign:
        return "`must_assign`"
    if pool.max_revenue is not None and pool.max_revenue <= 0:
        return f"costs (`max_revenue` is {pool.max_revenue:g})"
    if pool.timed:
        return f"a horizon in time (`{'period' if pool.period else 'end'}`)"
    if pool.cancellable:
        return "`cancellable`"
    for name, resource in pool.resources.items():
        for base in resource.bases.values():
            return f"a share of {shown(base)} (on resource {shown(name)})"
        for key in _BEYOND_THE_PAPER:
            if getattr(resource, key) is not None:
                return f"`{key}` (on resource {shown(name)})"
    return None
