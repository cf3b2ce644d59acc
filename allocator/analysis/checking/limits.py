"""Treat one horizon's contracts as a set of limits, any of which can be dropped or moved."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allocator.analysis.horizon_programs import PLAIN, HorizonProgram
from allocator.analysis.term_windows import OWN
from allocator.kernels.compilation import Flags, Floats
from allocator.lp import Program
from allocator.lp.dual import dual_of
from allocator.lp.extra_rows import option_of_use
from allocator.lp.feasibility import find_conflict
from allocator.requests.options import Options, join_options

FLOOR, CAP = "floor", "cap"
# A program with more options × limits is large. Exact results near its feasibility boundary would take minutes.
LARGE = 10_000_000
SLACK = 0.01  # In a large program, a margin or a highest floor may be too low by this share.


class Limit(NamedTuple):
    """A resource's floor, or its cap, in one group of rows: its own, its pacing, or all its windows of one period.

    Each share of another quantity, and each frequency cap, is a limit of its own.
    """

    column: int
    kind: str
    group: str = OWN
    term: int = PLAIN


@dataclass(frozen=True, eq=False)
class Limits:
    """One horizon's limits. `program` has only the hard floors, since a floor with a penalty may be missed."""

    horizon: HorizonProgram
    program: Program

    @classmethod
    def of(cls, horizon: HorizonProgram) -> Limits:
        priced = replace(horizon.program, blocks=[join_options(list(horizon.program.blocks))])
        hard = priced.keeping_floors(np.isinf(priced.shortfall_cost))
        return cls(horizon._replace(program=priced), replace(hard, penalty=None))

    def with_ratios(self, rows: Flags, factor: float) -> Limits:
        """Return the limits with the ratios of the shares in these rows multiplied by `factor`."""
        return Limits.of(self.horizon._replace(program=self.horizon.scaled(np.where(rows, factor, 1.0))))

    @property
    def ratio_floors(self) -> Flags:
        """Flag the hard floors that are shares of a resource's use, and so are no fixed amounts."""
        return self.program.floored & self.program.signed_rows

    @property
    def options(self) -> Options:
        return self.program.blocks[0]

    @property
    def is_large(self) -> bool:
        limits = int(np.count_nonzero(self.program.floored | np.isfinite(self.program.cap)))
        return len(self.options.revenue) * limits > LARGE

    @property
    def slack(self) -> float:
        return SLACK if self.is_large else 0.0

    @cached_property
    def largest_use(self) -> Floats:
        """Return each row's largest use. An unused row gets its floor per request, so that its units still cancel."""
        largest = np.zeros(len(self.program.floor))
        np.maximum.at(largest, self.options.resource, self.options.amount)
        largest = np.where(self.program.signed_rows, largest[self.horizon.owner], largest)
        return np.where(largest > 0, largest, np.maximum(self.program.floor, 0) / max(self.options.requests, 1))

    def of_row(self, row: int, kind: str) -> Limit:
        horizon = self.horizon
        return Limit(int(horizon.owner[row]), kind, str(horizon.group[row]), int(horizon.term[row]))

    def rows_of(self, limits: Collection[Limit], kind: str) -> Flags:
        """Flag the rows of those of these limits that are floors, or of those that are caps."""
        horizon, rows = self.horizon, np.zeros(len(self.horizon.owner), np.bool_)
        for group, term in {limit[2:] for limit in limits if limit.kind == kind}:
            columns = [limit.column for limit in limits if limit[1:] == (kind, group, term)]
            rows |= np.isin(horizon.owner, columns) & (horizon.group == group) & (horizon.term == term)
        return rows

    def keeping(self, limits: Collection[Limit]) -> Program:
        """Return the program with only these limits, and only the options that affect whether they can be kept."""
        program, options = self.program.keeping_floors(floors := self.rows_of(limits, FLOOR)), self.options
        caps = self.rows_of(limits, CAP)
        if not program.must_assign:  # An option that serves no floor, and makes no room, is no better than a rejection.
            serving = floors | (caps & program.signed_rows)
            options = options.keeping(~options.without_any(serving[options.resource]))
            options = options.take(np.flatnonzero(np.diff(options.first_option)))
        return replace(program, blocks=[options], cap=np.where(caps, program.cap, np.inf))


def conflict_weights(program: Program) -> Floats | None:
    """Return weights that prove the program infeasible, negative on floors, or None if it is feasible."""
    if (crossed := program.floor > program.cap).any():
        return np.where(crossed, -1.0, 0.0)
    conflict = find_conflict(dual_of(program))
    return None if conflict is None else conflict.weights


def use_by_option(options: Options, column: int) -> Floats:
    """Return the amount of one resource that each option uses."""
    option = option_of_use(options)
    return np.bincount(option, options.amount * (options.resource == column), len(options.revenue)).astype(np.float64)
