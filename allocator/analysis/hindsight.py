"""The best that could have been done with the whole log in hand: the paper's ILP (1), or its relaxation."""

from __future__ import annotations

from dataclasses import dataclass

from allocator.analysis.horizon_programs import hindsight_programs
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.lp import solve, solve_integral
from allocator.sequencing.sequenced_log import Log, sequenced

TOLERANCE = 1e-7  # of the optimum; a replay's bound settles for less, to finish sooner


@dataclass(frozen=True)
class Hindsight:
    """revenue ≤ the optimum ≤ bound, net of penalties. Where the floors cannot be met they are None."""

    feasible: bool
    requests: int  # in the log, without repeats and bad records
    revenue: float | None  # of the best assignment found
    bound: float | None  # that no assignment can beat
    used: dict[str, float]  # by that assignment, of each resource
    prices: dict[str, float]  # what a unit more of a cap would earn; if negative, what a unit more floor would cost


def hindsight(pool: Pool, requests: Log, *, integral: bool = False) -> Hindsight:
    """The optimum over `requests`: records, an Arrow table, or the path of a log.

    A request may be split between its options, unless `integral`, which takes logs of up to 20,000 options.
    """
    pool, log = sequenced(pool, requests)
    if pool.period:
        raise InputError(
            f"pools.{pool.name}: each `period` has an optimum of its own. Give one period's dates instead."
        )
    (horizon,) = hindsight_programs(pool, log)
    solution = solve_integral(horizon.program) if integral else solve(horizon.program, TOLERANCE)
    if not solution.feasible:
        return Hindsight(False, horizon.requests, None, None, {}, {})
    used = dict(zip(horizon.names, (solution.used[: len(horizon.names)] + horizon.adjusted).tolist(), strict=True))
    prices = dict(zip(horizon.names, solution.prices.tolist(), strict=False))
    revenue, bound = solution.value + horizon.adjusted_revenue, solution.bound + horizon.adjusted_revenue
    return Hindsight(True, horizon.requests, revenue, bound, used, prices)
