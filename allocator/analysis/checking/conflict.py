"""Explain why a horizon's contracts cannot all be kept, and find the changes that would make them feasible."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from allocator.analysis.checking.limits import CAP, FLOOR, Limit, Limits, conflict_weights, use_by_option
from allocator.analysis.horizon_programs import PLAIN
from allocator.kernels.compilation import Floats
from allocator.lp import Program, Solution, feasibility_margin, solve
from allocator.requests.options import offsets

# Pruning stops after this many programs unless few limits are left, so a large conflict may not be minimal.
MOST_TRIES, FEW_LIMITS = 40, 20
TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-3
# Among equally small changes, lowering the largest floor is preferred by this much, so that few floors change.
PREFERENCE = 1e-3
MOST_TIERS = 8  # Each tier of priorities takes a program of its own. Past this many, neighbouring priorities share one.


class Shortfalls(NamedTuple):
    """The least change that makes a horizon's contracts feasible."""

    short: Floats  # Each row's floor must fall by this much.
    unassigned: float  # This many requests of a `must_assign` pool fit under no cap.
    delivered: Floats  # In each share's row, its resource then has this use, adjustments included.


def small_conflict(limits: Limits) -> list[Limit]:
    """Return an irreducible infeasible set: limits that conflict, but would not without any one of them."""
    program = limits.program
    if (crossed := np.flatnonzero(program.floor > program.cap)).size:
        return [limits.of_row(crossed[0], FLOOR), limits.of_row(crossed[0], CAP)]
    supply = np.bincount(limits.options.resource, np.maximum(limits.options.amount, 0), len(program.floor))
    excess = np.divide(program.floor - supply, program.floor, out=np.zeros(len(supply)), where=program.floor > 0)
    if excess.max() > 1e-6:
        return [limits.of_row(int(excess.argmax()), FLOOR)]
    weights = conflict_weights(program)
    assert weights is not None
    rows = np.argsort(-np.abs(weights) * limits.largest_use, kind="stable")[: np.count_nonzero(weights)].tolist()
    suspects = list(dict.fromkeys(limits.of_row(row, FLOOR if weights[row] < 0 else CAP) for row in rows))
    # Try dropping runs of suspects, the lightest first, and halve the runs until each suspect has been tried alone.
    run, tries = len(suspects), 0
    while run > 1 and (tries < MOST_TRIES or len(suspects) <= FEW_LIMITS):
        run = (min(run, len(suspects)) + 1) // 2
        for start in reversed(range(0, len(suspects), run)):
            others, tries = suspects[:start] + suspects[start + run :], tries + 1
            if others and conflict_weights(limits.keeping(others)) is not None:
                suspects = others
    return sorted(suspects, key=lambda limit: (limit.kind != FLOOR, limit))


def feasible_level(program: Program, limit: Limit) -> float | None:
    """Return the nearest level of a resource's own floor or cap that makes the program feasible, or None."""
    (options,), column = program.blocks, limit.column
    own = np.arange(len(program.floor)) == column
    if limit.kind == FLOOR:
        highest = feasibility_margin(replace(program, floor=np.where(own, 0.0, program.floor)), 1.0 * own)
        return highest if highest >= 0 else None
    sparing = options._replace(revenue=-use_by_option(options, column))
    solution = solve(replace(program, blocks=[sparing], cap=np.where(own, np.inf, program.cap)), TOLERANCE)
    return -solution.value if solution.feasible else None


def least_shortfalls(limits: Limits) -> Shortfalls:
    """Return how far to lower each floor.

    The sum of the shortfalls is minimal, with each measured in units of its resource's largest use: first among the
    floors of the highest priority, then with those held among the next, and last among the floors that have none.
    """
    program, horizon, rows = limits.program, limits.horizon, len(limits.program.floor)
    unit = np.where(limits.largest_use > 0, limits.largest_use, 1.0)
    penalty = (1 + PREFERENCE * np.argsort(np.argsort(-program.floor / unit, kind="stable")) / rows) / unit
    tier = np.ceil(horizon.rank[horizon.owner] * MOST_TIERS / max(horizon.rank.max(), 1))
    tiers = np.unique(tier[program.floored])[::-1].tolist() or [0]
    if program.must_assign and conflict_weights(program.keeping_floors(np.zeros(rows, np.bool_))) is not None:
        program, penalty, tier = _assigning_as_a_floor(program), np.append(penalty, rows + 2.0), np.append(tier, np.inf)
    program = replace(program, blocks=[program.blocks[0]._replace(revenue=np.zeros(len(limits.options.revenue)))])
    floor, tolerance = program.floor, LOOSE_TOLERANCE if limits.is_large else TOLERANCE
    sizes = np.bincount(program.blocks[0].resource, np.abs(program.blocks[0].amount), len(floor))
    rounding = TOLERANCE * np.where(program.signed_rows, sizes, floor)
    for turn in tiers:
        solution = solve(replace(program.keeping_floors(tier >= turn), penalty=penalty), tolerance)
        # What this tier has reached is now held, less a hair so that rounding cannot make it infeasible.
        reached = np.minimum(floor, solution.used) - rounding / 4
        program = replace(program, floor=np.where(tier == turn, reached, program.floor))
        penalty = np.where(tier == turn, np.inf, penalty)
    short = np.where(solution.used < floor - rounding, floor - solution.used, 0.0)
    return Shortfalls(short[:rows], float(short[rows:].sum()), _delivered(limits, solution, short[:rows]))


def _delivered(limits: Limits, solution: Solution, short: Floats) -> Floats:
    """Return the use in each share's row under these fractions. At a ratio of 0, such a row counts nothing else."""
    shares = limits.horizon.term != PLAIN
    if not short[shares].any():
        return np.zeros(len(short))
    options = limits.with_ratios(shares, 0.0).options
    taken = np.repeat(solution.fractions(), np.diff(options.first_use)) * options.amount
    return np.bincount(options.resource, taken, len(short)) + limits.horizon.share_adjusted


def _assigning_as_a_floor(program: Program) -> Program:
    """Replace `must_assign` with a row that every option uses once, whose floor counts the requests with options."""
    (options,), row = program.blocks, len(program.floor)
    counted = options._replace(
        first_use=offsets(np.diff(options.first_use) + 1),
        resource=np.insert(options.resource, options.first_use[1:], row),
        amount=np.insert(options.amount, options.first_use[1:], 1.0),
    )
    assignable = np.count_nonzero(np.diff(options.first_option))
    floor, cap = np.append(program.floor, float(assignable)), np.append(program.cap, np.inf)
    return Program([counted], floor, cap, signed=np.append(program.signed_rows, False))
