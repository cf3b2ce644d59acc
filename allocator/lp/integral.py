"""Solve the integer program, in which no request is split, for small logs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from allocator.errors import AllocatorError, InputError
from allocator.lp.dual import dual_of
from allocator.lp.highs import matrices
from allocator.lp.program import Program
from allocator.lp.solution import Solution, infeasible, solve
from allocator.requests.options import Options, join_options

# Branch and bound may take exponential time. Past this size the fractional bound is nearly the same anyway.
MOST_INTEGRAL_OPTIONS = 20_000


def solve_integral(program: Program, seconds: float = 60.0) -> Solution:
    """Return the best assignment in which every fraction is 0 or 1, with the prices of the relaxation.

    If time runs out, the result is the best one found, and its `bound` is above its `value`.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    options = _small_log(program)
    program = replace(program, blocks=[options])
    relaxed = solve(program)
    if not relaxed.feasible or not len(options.revenue):
        return relaxed
    dual, hard = dual_of(program), np.isinf(program.shortfall_cost)
    penalty, count = np.where(hard, 0.0, program.shortfall_cost), len(options.revenue)
    uses, owners = matrices(options, dual.unit)
    shortfalls, unrelated = sparse.eye_array(len(hard)), sparse.csr_array((len(hard), len(hard)))
    least = program.must_assign * (np.diff(options.first_option) > 0)
    rows = sparse.block_array([[uses, shortfalls], [uses, unrelated], [owners, None]])
    lowest = np.concatenate([program.floor / dual.unit, np.full(len(hard), -np.inf), least])
    highest = np.concatenate([np.full(len(hard), np.inf), program.cap / dual.unit, np.ones(options.requests)])
    result = milp(
        np.concatenate([-options.revenue, penalty * dual.unit]) / dual.scale,
        constraints=LinearConstraint(rows, lowest, highest),
        integrality=np.arange(count + len(hard)) < count,
        bounds=Bounds(0.0, np.concatenate([np.ones(count), np.where(hard, 0.0, np.inf)])),
        options={"time_limit": seconds, "mip_rel_gap": 1e-9},
    )
    if result.status == 2:
        return infeasible(program, np.zeros(len(hard)))
    if result.x is None:
        raise AllocatorError(f"No whole assignment was found in {seconds:g} s. Use fewer requests, or allow fractions.")
    taken = np.round(result.x[:count]) + 0.0
    used = np.bincount(options.resource, np.repeat(taken, np.diff(options.first_use)) * options.amount, len(hard))
    value = float(options.revenue @ taken - penalty @ np.maximum(program.floor - used, 0.0))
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
