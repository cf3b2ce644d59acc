"""The paper's E(β): the linear program over the expected requests, with every floor lifted by β."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool, require_pool
from allocator.contracts.terms import caps_over, floors_over
from allocator.errors import InputError
from allocator.kernels.compilation import Floats
from allocator.lp import Margin, Program, Solution, explain_margin, solve
from allocator.policies.paper.sizes import ProblemSize, sizes_of
from allocator.requests.options import Options, join_options
from allocator.sequencing.sequenced_log import Log, sequenced
from allocator.sequencing.steps import SequencedBlock, Step

TOLERANCE = 1e-7  # This is the default relative tolerance of W_β.
FINE = 1e-6  # This is the tolerance of a W_β that sets a policy's potentials.
ROUGH = 1e-3  # This suffices for a W_β that only chooses ε or tests a condition, or that no theorem covers.
# At ξ* itself the prices are unbounded and the LP is slow, so a lift stays this share of ξ* below it.
CLEARANCE = 0.02
LEAST_CLEARANCE = 1e-6


@dataclass(frozen=True, eq=False)
class ExpectedProgram:
    """E(β), with the requests in `options` standing for the distribution.

    Floors, caps and optima are those of the whole horizon, however many requests `options` holds.
    """

    options: Options
    horizon: float
    floor: Floats
    cap: Floats
    max_use: Floats  # It is 0 for a resource that declares none and is never used.
    max_revenue: float
    must_assign: bool = False
    slack: float = 0.0  # ξ* may come out too low by this share, which lets it be found sooner.

    @classmethod
    def of(cls, pool: Pool, options: Options, horizon: float, floor: Floats, cap: Floats) -> ExpectedProgram:
        """Build the program. A largest use or revenue that the contracts leave out is taken from the requests."""
        max_use = np.zeros(len(floor))
        np.maximum.at(max_use, options.resource, options.amount)
        for column, resource in enumerate(pool.resources.values()):
            max_use[column] = resource.max_use or max_use[column]
        max_revenue = pool.max_revenue or float(options.revenue.max(initial=0.0))
        return cls(options, horizon, floor, cap, max_use, max_revenue, pool.must_assign)

    @classmethod
    def read(cls, pool: Pool, requests: Log) -> ExpectedProgram:
        """Build the program from a log and the declared contracts.

        A distribution has no order, so any control events in the log are ignored.
        """
        require_pool(pool)
        if pool.timed:
            raise InputError(
                f"pools.{pool.name}: the paper's programs need a horizon of so many `requests`, not one in time. "
                "Use `hindsight`, or give a pool without `end` and `period`."
            )
        return cls.of_steps(*sequenced(pool, requests))

    @classmethod
    def of_steps(cls, pool: Pool, log: list[list[Step]]) -> ExpectedProgram:
        """Build the program from a sequenced log, without the options that use a resource added by an amendment."""
        options = join_options(
            [step.requests.options for steps in log for step in steps if isinstance(step, SequencedBlock)]
        )
        if (added := options.resource >= len(pool.resources)).any():
            options = options.keeping(options.without_any(added))
        terms, horizon = Contracts(pool).terms, pool.requests or options.requests
        return cls.of(pool, options, horizon, floors_over(terms, horizon), caps_over(terms, horizon))

    @property
    def sizes(self) -> ProblemSize:
        return sizes_of(self.horizon, self.floor, self.cap, self.max_use, self.max_revenue)

    @cached_property
    def explained_margin(self) -> Margin:
        """Return the solution of the paper's LP (5), with the weights of its dual."""
        return explain_margin(self._program(0.0), self._unit_lift, self.slack)

    @property
    def margin(self) -> float:
        """Return ξ*. It is inf if there is no floor, and -inf if no lift is feasible, however negative."""
        return self.explained_margin.value

    @property
    def ceiling(self) -> float:
        """Return the largest lift that is ever solved for, which lies just below ξ*."""
        margin = self.margin
        return margin - max(CLEARANCE * abs(margin), LEAST_CLEARANCE) if math.isfinite(margin) else margin

    @property
    def is_bounded(self) -> bool:
        """Return whether Assumption 2 holds: every revenue lies in [0, w̄], and no use is above its ā."""
        revenue, within = self.options.revenue, self.options.amount <= self.max_use[self.options.resource]
        return bool(within.all() and ((revenue >= 0) & (revenue <= self.max_revenue)).all())

    def solve(self, lift: float, tolerance: float = TOLERANCE) -> Solution:
        """Solve E(lift), scaled down to the requests in `options`."""
        return solve(self._program(lift), tolerance)

    def optimum(self, solution: Solution) -> float:
        """Return W_β: a solution's value, scaled up to the whole horizon."""
        return solution.value * self.horizon / self.options.requests

    def feasible_lift(self, lift: float) -> float:
        """Return `lift` if it is feasible, and otherwise the ceiling.

        The margin costs more to compute than E(lift), so it is computed only in the second case.
        """
        return lift if self._solution(lift, ROUGH).feasible else min(lift, self.ceiling)

    def nearest_feasible(self, lift: float, tolerance: float = FINE) -> Solution:
        """Solve E(lift) if it is feasible, and otherwise solve E roughly at the ceiling, or with no floors at -inf."""
        feasible = self.feasible_lift(lift)
        return self._solution(feasible, tolerance if feasible == lift else ROUGH)

    def optimum_near(self, lift: float, tolerance: float = FINE) -> float:
        """Return W_β at `lift`, or at the ceiling if that lift is infeasible."""
        return max(self.optimum(self.nearest_feasible(lift, tolerance)), 0.0)

    def rough_optimum(self, lift: float) -> float:
        return self.optimum_near(lift, ROUGH)

    def _solution(self, lift: float, tolerance: float) -> Solution:
        if (lift, tolerance) not in self._solved:
            self._solved[lift, tolerance] = self.solve(lift, tolerance)
        return self._solved[lift, tolerance]

    @cached_property
    def _solved(self) -> dict[tuple[float, float], Solution]:
        return {}

    @property
    def _unit_lift(self) -> Floats:
        return np.where(self.floor > 0, self.max_use * self.options.requests, 0.0)

    def _program(self, lift: float) -> Program:
        share = self.options.requests / self.horizon
        program = Program([self.options], np.zeros(len(self.floor)), self.cap * share, self.must_assign)
        if lift == -math.inf:
            return program
        return replace(program, floor=np.maximum(self.floor * share + lift * self._unit_lift, 0.0))
