"""One horizon's promises as a set of limits, any of which can be set aside or moved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allocator.analysis.horizon_programs import HorizonProgram
from allocator.kernels.compilation import Floats
from allocator.lp import Program
from allocator.lp.dual import dual_of
from allocator.lp.feasibility import find_conflict
from allocator.requests.options import Options, join_options

FLOOR, CAP, TIMING = "floor", "cap", "timing"
# Options times limits. At the edge of what a larger program can meet, exact answers take minutes, so near ones must do.
LARGE = 10_000_000
SLACK = 0.01  # the share by which a margin or a highest floor may then be too low


class Limit(NamedTuple):
    """A resource's floor, its cap, or its daily cap and pacing together."""

    column: int
    kind: str


@dataclass(frozen=True, eq=False)
class Limits:
    """`program` has only the floors that must be met: one with a penalty may be missed."""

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
        """Of each row. Where nothing uses a floor, the floor's share of one request stands in, so units cancel."""
        largest = np.zeros(len(self.program.floor))
        np.maximum.at(largest, self.options.resource, self.options.amount)
        return np.where(largest > 0, largest, self.program.floor / max(self.options.requests, 1))

    def keeping(self, limits: Iterable[Limit]) -> Program:
        """The program with these limits only, and only the options that matter to whether they can be kept."""
        program, owner = self.program, self.horizon.owner
        kept = {kind: np.zeros(len(owner), np.bool_) for kind in (FLOOR, CAP, TIMING)}
        for column, kind in limits:
            kept[kind][column] = True
        capped = np.where(np.arange(len(owner)) < len(self.horizon.names), kept[CAP], kept[TIMING][owner])
        options = self.options
        if not program.must_assign:  # rejecting is as good as an option that serves no floor
            options = options.keeping(~options.without_any(kept[FLOOR][options.resource]))
            options = options.take(np.flatnonzero(np.diff(options.first_option)))
        return Program(
            [options], program.floor * kept[FLOOR], np.where(capped, program.cap, np.inf), program.must_assign
        )


def conflict_weights(program: Program) -> Floats | None:
    """None if every floor and cap can be kept; else weights that prove otherwise, negative on floors."""
    if (crossed := program.floor > program.cap).any():
        return np.where(crossed, -1.0, 0.0)
    conflict = find_conflict(dual_of(program))
    return None if conflict is None else conflict.weights


def use_by_option(options: Options, column: int) -> Floats:
    option = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))
    return np.bincount(option, options.amount * (options.resource == column), len(options.revenue)).astype(np.float64)
