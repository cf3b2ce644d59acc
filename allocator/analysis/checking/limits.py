"""Treat one horizon's contracts as a set of limits, any of which can be dropped or moved."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allocator.analysis.horizon_programs import OWN, HorizonProgram
from allocator.kernels.compilation import Floats
from allocator.lp import Program
from allocator.lp.dual import dual_of
from allocator.lp.feasibility import find_conflict
from allocator.requests.options import Options, join_options

FLOOR, CAP = "floor", "cap"
# A program with more options × limits is large. Exact results near its feasibility boundary would take minutes.
LARGE = 10_000_000
SLACK = 0.01  # In a large program, a margin or a highest floor may be too low by this share.


class Limit(NamedTuple):
    """A resource's floor, or its cap, in one group of rows: its own, its pacing, or all its windows of one period."""

    column: int
    kind: str
    group: str = OWN


@dataclass(frozen=True, eq=False)
class Limits:
    """One horizon's limits. `program` has only the hard floors, since a floor with a penalty may be missed."""

    horizon: HorizonProgram
    program: Program

    @classmethod
    def of(cls, horizon: HorizonProgram) -> Limits:
        priced = replace(horizon.program, blocks=[join_options(list(horizon.program.blocks))])
        hard = np.where(np.isinf(priced.shortfall_cost), priced.floor, 0.0)
        return cls(horizon._replace(program=priced), replace(priced, floor=hard, penalty=None))

    @property
    def options(self) -> Options:
        return self.program.blocks[0]

    @property
    def is_large(self) -> bool:
        limits = int(np.count_nonzero((self.program.floor > 0) | np.isfinite(self.program.cap)))
        return len(self.options.revenue) * limits > LARGE

    @property
    def slack(self) -> float:
        return SLACK if self.is_large else 0.0

    @cached_property
    def largest_use(self) -> Floats:
        """Return each row's largest use. An unused row gets its floor per request, so that its units still cancel."""
        largest = np.zeros(len(self.program.floor))
        np.maximum.at(largest, self.options.resource, self.options.amount)
        return np.where(largest > 0, largest, self.program.floor / max(self.options.requests, 1))

    def of_row(self, row: int, kind: str) -> Limit:
        return Limit(int(self.horizon.owner[row]), kind, str(self.horizon.group[row]))

    def keeping(self, limits: Collection[Limit]) -> Program:
        """Return the program with only these limits, and only the options that affect whether they can be kept."""
        program, owner = self.program, self.horizon.owner
        kept = {kind: np.zeros(len(owner), np.bool_) for kind in (FLOOR, CAP)}
        for kind, group in {limit[1:] for limit in limits}:
            columns = [limit.column for limit in limits if limit[1:] == (kind, group)]
            kept[kind] |= np.isin(owner, columns) & (self.horizon.group == group)
        options = self.options
        if not program.must_assign:  # An option that serves no floor is no better than a rejection.
            options = options.keeping(~options.without_any(kept[FLOOR][options.resource]))
            options = options.take(np.flatnonzero(np.diff(options.first_option)))
        return Program(
            [options], program.floor * kept[FLOOR], np.where(kept[CAP], program.cap, np.inf), program.must_assign
        )


def conflict_weights(program: Program) -> Floats | None:
    """Return weights that prove the program infeasible, negative on floors, or None if it is feasible."""
    if (crossed := program.floor > program.cap).any():
        return np.where(crossed, -1.0, 0.0)
    conflict = find_conflict(dual_of(program))
    return None if conflict is None else conflict.weights


def use_by_option(options: Options, column: int) -> Floats:
    """Return the amount of one resource that each option uses."""
    option = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))
    return np.bincount(option, options.amount * (options.resource == column), len(options.revenue)).astype(np.float64)
