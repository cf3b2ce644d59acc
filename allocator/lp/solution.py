"""Solve the program with a certificate: prices that bound the optimum from above, and fractions that come near it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from allocator.errors import AllocatorError
from allocator.kernels.compilation import Floats
from allocator.lp.candidates import Candidate, candidates
from allocator.lp.continuation import held_by_box
from allocator.lp.curvature import dot
from allocator.lp.dual import Dual, dual_of
from allocator.lp.feasibility import find_conflict, violation
from allocator.lp.program import Program

# Prices are bounded by these multiples of an estimate's limit. Each is tried only if the one before was too tight.
WIDENINGS = (1.0, 1e2, 1e4, 1e7, 1e10)


class UnsolvedError(AllocatorError):
    """The solver found neither a solution nor a proof that there is none."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved program, with value ≤ the optimum ≤ bound. `fractions()` makes one more pass for each option's x.

    If the program is infeasible, `bound` and `value` are -inf, nothing is assigned, and `prices` are the certificate:
    weights under which the hard floors (negative) and the caps (positive) ask more than any assignment gives.
    """

    feasible: bool
    bound: float
    value: float
    prices: Floats
    used: Floats
    fractions: Callable[[], Floats] = field(repr=False)


def infeasible(program: Program, weights: Floats) -> Solution:
    """Return the solution of an infeasible program, with these weights as its certificate."""

    def nothing() -> Floats:
        return np.zeros(sum(len(block.revenue) for block in program.blocks))

    return Solution(False, -np.inf, -np.inf, weights, np.zeros(len(weights)), nothing)


def solve(program: Program, tolerance: float = 1e-5) -> Solution:
    """Solve until bound − value ≤ tolerance × abs(bound), or until rounding or size allows no smaller gap."""
    hard, beyond_cap = np.isinf(program.shortfall_cost), np.maximum(program.floor - program.cap, 0.0)
    if beyond_cap[hard].any():
        return infeasible(program, np.where(hard & (beyond_cap > 0), -1.0, 0.0))
    forfeit = dot(np.where(hard, 0.0, program.shortfall_cost), beyond_cap)

    dual, start = dual_of(program), None
    for widening in WIDENINGS:
        bounded, solution = dual.limited(widening * dual.price_limit), None
        for candidate in candidates(bounded, tolerance if dual.has_revenue else np.inf, start):
            broken = violation(dual, candidate.used)
            solution = _proved(dual, candidate, broken, forfeit) or solution
            if solution and solution.bound - solution.value <= tolerance * abs(solution.bound):
                return solution
            if (held_by_box(dual, bounded, candidate.prices) & (broken != 0)).any():
                break
        else:
            if solution:
                return solution
        if start is None and not solution and (conflict := find_conflict(dual)):
            return infeasible(program, conflict.weights)
        start = candidate.prices
    raise UnsolvedError("The linear program could not be solved: its amounts or penalties span too many magnitudes.")


def _proved(dual: Dual, candidate: Candidate, broken: Floats, forfeit: float) -> Solution | None:
    """Return the candidate as a solution net of penalties, or None if it breaks a cap or a hard floor."""
    penalties = dot(np.where(broken < 0, dual.lower, np.where(broken > 0, dual.upper, 0.0)), broken)
    if penalties == np.inf:
        return None
    bound, value = candidate.bound - forfeit, candidate.revenue - penalties - forfeit
    solution = Solution(True, bound, min(value, bound), candidate.prices + 0.0, candidate.used, candidate.fractions)
    if dual.has_revenue or penalties:
        return solution
    return replace(solution, bound=0.0 - forfeit, value=0.0 - forfeit, prices=np.zeros(len(broken)))
