"""Solve a program in which some floors pay a rebate, whole or not at all, by branch and bound.

A rebate is a step in its row's use. The concave envelope of that step rises in a straight line from the least possible
use to the floor, which is the same as paying the rebate and charging a penalty for each unit short.
"""

from __future__ import annotations

import heapq
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats
from allocator.lp.extra_rows import option_of_use
from allocator.lp.program import Program
from allocator.lp.solution import Solution, solve

# Each node is a whole solve. There are at most this many, and fewer where they would pass the work limit below.
MOST_NODES, FEWEST_NODES = 500, 9
MOST_NODES_TIMES_OPTIONS = 200_000_000
_ROUNDING = 1e-8  # A use that is short by this share of its range has reached its floor.


class RebateSolution(NamedTuple):
    """A solution whose value and bound include the rebates. Its prices hold with the `earned` floors taken as hard."""

    solution: Solution
    earned: Flags
    exact: bool = True  # Otherwise the search was cut short, and the bound counts a part of some rebates.


class _Node(NamedTuple):
    """The rebates that are decided, and the optimum with each of the others replaced by its envelope."""

    taken: Flags
    undecided: Flags
    solution: Solution
    reached: Flags
    overstated: Floats  # The envelope counts this much of each rebate that the solution does not earn.

    @property
    def value(self) -> float:
        return self.solution.value - float(self.overstated.sum())


def solve_with_rebates(program: Program, rebate: Floats, tolerance: float = 1e-5) -> RebateSolution:
    """Solve as `solve` does, with `rebate[k]` earned if row k reaches its floor."""
    if not rebate.any():
        return RebateSolution(solve(program, tolerance), rebate > 0)
    least, options = least_uses(program)
    span = np.where(rebate > 0, program.floor - least, 0.0)
    slope = np.divide(rebate, span, out=np.zeros(len(span)), where=span > 0)

    def node(taken: Flags, undecided: Flags) -> _Node:
        penalty = np.where(taken, np.inf, program.shortfall_cost + slope * undecided)
        solution, paid = solve(replace(program, penalty=penalty), tolerance), float(rebate @ (taken | undecided))
        short = np.where(span > 0, program.floor - solution.used, 0.0)
        reached = taken | ((rebate > 0) & (short <= _ROUNDING * np.maximum(span, 0)))
        # A rebate that was given up, and then reached anyway, counts in the other branch.
        overstated = np.where(undecided & ~reached, np.maximum(rebate - slope * short, 0.0), 0.0)
        solution = replace(solution, bound=solution.bound + paid, value=solution.value + paid)
        return _Node(taken, undecided, solution, reached & (taken | undecided), overstated)

    def is_settled(bound: float) -> bool:
        return bound - best.value <= 2 * tolerance * abs(bound)

    best = node((rebate > 0) & (span <= 0), span > 0)
    if not best.solution.feasible:
        return RebateSolution(best.solution, np.zeros(len(rebate), np.bool_))
    most, numbers = np.clip(MOST_NODES_TIMES_OPTIONS // max(options, 1), FEWEST_NODES, MOST_NODES), count()
    queue, solved = [(-best.solution.bound, next(numbers), best)], 1
    while not is_settled(bound := -queue[0][0]) and queue[0][2].overstated.any() and solved + 2 <= most:
        parent = heapq.heappop(queue)[2]
        branch = np.arange(len(rebate)) == parent.overstated.argmax()
        for taken in (parent.taken | branch, parent.taken):
            child, solved = node(taken, parent.undecided & ~branch), solved + 1
            heapq.heappush(queue, (-min(child.solution.bound, bound), next(numbers), child))
            best = max(best, child, key=lambda each: each.value)

    if best.undecided.any() and (decided := node(best.reached, best.undecided & False)).solution.feasible:
        best = decided
    exact = is_settled(bound) or not queue[0][2].overstated.any()
    return RebateSolution(replace(best.solution, bound=bound, value=min(best.value, bound)), best.reached, exact)


def least_uses(program: Program) -> tuple[Floats, int]:
    """Return a lower bound on each row's use, which is 0 without negative amounts, and the number of options."""
    rows = len(program.floor)
    least, options = np.zeros(rows), 0
    for block in program.blocks:
        options, negative = options + len(block.revenue), np.flatnonzero(block.amount < 0)
        if len(negative):
            request = np.searchsorted(block.first_option, option_of_use(block)[negative], "right") - 1
            cells, place = np.unique(request * rows + block.resource[negative], return_inverse=True)
            lowest = np.zeros(len(cells))
            np.minimum.at(lowest, place, block.amount[negative])
            least += np.bincount(cells % rows, lowest, rows)
    return least, options
