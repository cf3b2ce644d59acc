"""What the paper assumes of a pool: free rejection, revenue of 0 or more, a counted horizon, and plain contracts."""

from allocator.contracts.pool import Pool
from allocator.errors import shown

_BEYOND_THE_PAPER = ("penalty", "daily_cap", "pacing", "start", "end")
UNBOUNDED = "a negative revenue, a revenue above `max_revenue` or a use above `max_use`"


def no_guarantee(premise: str) -> str:
    return f"The paper's guarantee does not hold: it has no place for {premise}."


def broken_premise(pool: Pool) -> str | None:
    """The first thing in the contracts that the paper has no place for, as a noun phrase."""
    if pool.must_assign:
        return "`must_assign`"
    if pool.max_revenue is not None and pool.max_revenue <= 0:
        return f"costs (`max_revenue` is {pool.max_revenue:g})"
    if pool.timed:
        return f"a horizon in time (`{'period' if pool.period else 'end'}`)"
    for name, resource in pool.resources.items():
        for key in _BEYOND_THE_PAPER:
            if getattr(resource, key) is not None:
                return f"`{key}` (on resource {shown(name)})"
    return None
