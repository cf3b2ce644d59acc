"""Find how much of each resource the traffic allows beside the other contracts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allocator.analysis.checking.limits import Limits, use_by_option
from allocator.analysis.horizon_programs import PACING
from allocator.analysis.term_windows import OWN
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Program, solve
from allocator.lp.extra_rows import option_of_use
from allocator.lp.identical_requests import merged
from allocator.requests.options import Options

TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-4  # The loose one is up to twenty times as quick.


class Available(NamedTuple):
    """An amount at the size of the program, and each request's part in it: what one more such request would add."""

    amount: float
    parts: Floats


class Availability:
    """One horizon's program without revenue. Requests that differ only in revenue are merged, which makes it small."""

    def __init__(self, limits: Limits, *, exact: bool) -> None:
        self._limits, self._tolerance = limits, TOLERANCE if exact and not limits.is_large else LOOSE_TOLERANCE

    def of(self, column: int) -> Available | None:
        """Maximise a resource's use without its own floor, cap and pacing. Return None if the caps conflict."""
        limits, horizon, (options, copies, kind) = self._limits, self._limits.horizon, self._merged
        own = (horizon.owner == column) & np.isin(horizon.group, (OWN, PACING))
        options = options._replace(revenue=use_by_option(options, column))
        program = replace(limits.program, blocks=[options], cap=np.where(own, np.inf, limits.program.cap))
        program = program.keeping_floors(~own)
        solution = solve(program, self._tolerance)
        if not solution.feasible:
            solution = solve(self._mended(program), self._tolerance)
        if not solution.feasible:
            return None
        amount = max(float(solution.used[column] + horizon.adjusted[column]), 0.0)
        return Available(amount, (_best_scores(program, solution.prices) / copies)[kind])

    def _mended(self, program: Program) -> Program:
        """Lower the floors, which conflict even without the resource, by as little as will do."""
        (options,), unit = program.blocks, self._limits.largest_use
        plain = replace(program, blocks=[options._replace(revenue=np.zeros(len(options.revenue)))])
        nearest = solve(replace(plain, penalty=1 / np.where(unit > 0, unit, 1.0)), self._tolerance)
        reached = nearest.used - self._tolerance * np.abs(nearest.used)
        return replace(program, floor=np.minimum(program.floor, reached))

    @cached_property
    def _merged(self) -> tuple[Options, Floats, Longs]:
        options = self._limits.options
        options, copies, kind = merged(
            options._replace(revenue=np.zeros(len(options.revenue))), np.ones(options.requests)
        )
        return options._replace(amount=options.amount * copies[options.request_of_use()]), copies, kind


def _best_scores(program: Program, prices: Floats) -> Floats:
    """Return each request's best revenue less the prices of its uses, which is its term in the dual."""
    (options,) = program.blocks
    charges = np.bincount(option_of_use(options), options.amount * prices[options.resource], len(options.revenue))
    best, offered = np.zeros(options.requests), np.diff(options.first_option) > 0
    best[offered] = np.maximum.reduceat(options.revenue - charges, options.first_option[:-1][offered])
    return best if program.must_assign else np.maximum(best, 0)
