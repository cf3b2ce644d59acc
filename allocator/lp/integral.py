"""Solve the integer program, in which no request is split, for small logs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from allocator.errors import AllocatorError, InputError
from allocator.kernels.compilation import Floats
from allocator.lp.dual import dual_of
from allocator.lp.highs import matrices
from allocator.lp.program import Program
from allocator.lp.rebates import least_uses, solve_with_rebates
from allocator.lp.solution import Solution, infeasible
from allocator.requests.options import Options, join_options

# Branch and bound may take exponential time. Past this size the fractional bound is nearly the same anyway.
MOST_INTEGRAL_OPTIONS = 20_000


def solve_integral(program: Program, seconds: float = 60.0, rebate: Floats | None = None) -> Solution:
    """Return the best assignment in which every fraction is 0 or 1, with the prices of the relaxation.

    Row k earns `rebate[k]` if it reaches its floor. If time runs out, the result is the best one found, and its `bound`
    is above its `value`.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    options, rebate = _small_log(program), np.zeros(len(program.floor)) if rebate is None else rebate
    program = replace(program, blocks=[options])
    relaxed = solve_with_rebates(program, rebate).solution
    if not relaxed.feasible or not len(options.revenue):
        return relaxed
    dual, hard = dual_of(program), np.isinf(program.shortfall_cost)
    penalty, count, unit = np.where(hard, 0.0, program.shortfall_cost), len(options.revenue), dual.unit
    uses, owners = matrices(options, unit)

    # The columns are the options, each row's shortfall, and a 0 or 1 for each rebate, which raises its row's least use.
    rebated = np.flatnonzero(rebate)
    least_use = least_uses(program)[0][rebated]
    steps = sparse.diags_array((least_use - program.floor[rebated]) / unit[rebated], shape=(len(rebated),) * 2)
    least = program.must_assign * (np.diff(options.first_option) > 0)
    blocks = [[uses, sparse.eye_array(len(hard)), None], [uses, None, None], [owners, None, None]]
    rows = sparse.block_array([*blocks, [uses.tocsr()[rebated], None, steps]])
    unbounded = np.full(len(hard), np.inf)
    lowest = np.concatenate([program.floor / unit, -unbounded, least, least_use / unit[rebated]])
    highest = np.concatenate([unbounded, program.cap / unit, np.ones(options.requests), unbounded[rebated]])
    most = np.concatenate([np.ones(count), np.where(hard, 0.0, np.inf), np.ones(len(rebated))])
    result = milp(
        np.concatenate([-options.revenue, penalty * unit, -rebate[rebated]]) / dual.scale,
        constraints=LinearConstraint(rows, lowest, highest),
        integrality=most == 1,
        bounds=Bounds(0.0, most),
        options={"time_limit": seconds, "mip_rel_gap": 1e-9},
    )
    if result.status == 2:
        return infeasible(program, np.zeros(len(hard)))
    if result.x is None:
        raise AllocatorError(f"No whole assignment was found in {seconds:g} s. Use fewer requests, or allow fractions.")
    taken, earned = np.round(result.x[:count]) + 0.0, rebate[rebated] @ np.round(result.x[count + len(hard) :])
    used = np.bincount(options.resource, np.repeat(taken, np.diff(options.first_use)) * options.amount, len(hard))
    value = float(options.revenue @ taken - penalty @ np.maximum(program.floor - used, 0.0) + earned)
    bound = value if result.success else max(value, min(relaxed.bound, -result.mip_dual_bound * dual.scale))
    return Solution(True, bound, value, relaxed.prices, used.astype(np.float64), taken.copy)


def _small_log(program: Program) -> Options:
    blocks, count = [], 0
    for block in program.blocks:
        blocks.append(block)
        count += len(block.revenue)
        if count > MOST_INTEGRAL_OPTIONS:
            raise InputError(
                f"The log has more than {MOST_INTEGRAL_OPTIONS:,} options, too many to solve in whole assignments. "
                "Use fewer requests, or allow fractions."
            )
    return join_options(blocks)
