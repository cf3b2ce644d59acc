"""One LP solver for the stage estimates, the hindsight bound and the feasibility margin. docs/lp.md explains it."""

from allocator.lp.continuation import estimate_prices
from allocator.lp.feasibility import Margin, explain_margin, feasibility_margin
from allocator.lp.integral import solve_integral
from allocator.lp.program import Program
from allocator.lp.rebates import RebateSolution, solve_with_rebates
from allocator.lp.solution import Solution, UnsolvedError, solve

__all__ = [
    "Margin",
    "Program",
    "RebateSolution",
    "Solution",
    "UnsolvedError",
    "estimate_prices",
    "explain_margin",
    "feasibility_margin",
    "solve",
    "solve_integral",
    "solve_with_rebates",
]
