"""Compute the best result that knowing the whole log would allow: the paper's ILP (1), or its relaxation."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from allocator.analysis.horizon_programs import PART_OF_A_REBATE, hindsight_programs
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.lp import solve_integral, solve_with_rebates
from allocator.sequencing.sequenced_log import Log, sequenced

TOLERANCE = 1e-7  # This is relative to the optimum. A replay's bound is looser, so that it finishes sooner.

_log = logging.getLogger("allocator")


@dataclass(frozen=True)
class Hindsight:
    """The offline optimum, with revenue ≤ the optimum ≤ bound. Both are None if it is infeasible.

    Both are net: less penalties, and with rebates.
    """

    feasible: bool
    requests: int  # The log has this many, not counting duplicates and bad records.
    revenue: float | None  # The best assignment found earns this.
    bound: float | None  # No assignment earns more than this.
    used: dict[str, float]  # The best assignment uses this much of each resource.
    prices: dict[str, float]  # A shadow price is what one more unit of cap earns, or of floor costs if it is negative.


def hindsight(pool: Pool, requests: Log, *, integral: bool = False) -> Hindsight:
    """Return the offline optimum over `requests`, which are records, an Arrow table, or the path of a log.

    A request may be split between its options unless `integral` is set, which takes logs of up to 20,000 options.
    """
    pool, log = sequenced(pool, requests)
    if pool.period:
        raise InputError(
            f"pools.{pool.name}: each `period` has an optimum of its own. Give one period's dates instead."
        )
    (horizon,) = hindsight_programs(pool, log)
    if integral:
        solution, exact = solve_integral(horizon.program, rebate=horizon.rebate), True
    else:
        solution, _, exact = solve_with_rebates(horizon.program, horizon.rebate, TOLERANCE)
    for relaxation in horizon.relaxations + [PART_OF_A_REBATE] * (not exact):
        _log.warning("%s", relaxation)
    if not solution.feasible:
        return Hindsight(False, horizon.requests, None, None, {}, {})
    used = dict(zip(horizon.names, (solution.used[: len(horizon.names)] + horizon.adjusted).tolist(), strict=True))
    prices = dict(zip(horizon.names, horizon.prices(solution.prices).tolist(), strict=True))
    revenue, bound = solution.value + horizon.adjusted_revenue, solution.bound + horizon.adjusted_revenue
    return Hindsight(True, horizon.requests, revenue, bound, used, prices)
