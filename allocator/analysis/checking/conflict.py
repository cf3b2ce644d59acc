"""Explain why a horizon's contracts cannot all be kept, and find the changes that would make them feasible."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from allocator.analysis.checking.limits import CAP, FLOOR, Limit, Limits, conflict_weights, use_by_option
from allocator.kernels.compilation import Floats
from allocator.lp import Program, feasibility_margin, solve
from allocator.requests.options import offsets

# Pruning stops after this many programs unless few limits are left, so a large conflict may not be minimal.
MOST_TRIES, FEW_LIMITS = 40, 20
TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-3
# Among equally small changes, lowering the largest floor is preferred by this much, so that few floors change.
PREFERENCE = 1e-3


def small_conflict(limits: Limits) -> list[Limit]:
    """Return an irreducible infeasible set: limits that conflict, but would not without any one of them."""
    program = limits.program
    if (crossed := np.flatnonzero(program.floor > program.cap)).size:
        return [limits.of_row(crossed[0], FLOOR), limits.of_row(crossed[0], CAP)]
    supply = np.bincount(limits.options.resource, limits.options.amount, len(program.floor))
    if (excess := (program.floor - supply) / np.maximum(program.floor, 1e-300)).max() > 1e-6:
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
        highest = feasibility_margin(replace(program, floor=program.floor * ~own), 1.0 * own)
        return highest if highest >= 0 else None
    sparing = options._replace(revenue=-use_by_option(options, column))
    solution = solve(replace(program, blocks=[sparing], cap=np.where(own, np.inf, program.cap)), TOLERANCE)
    return -solution.value if solution.feasible else None


def least_shortfalls(limits: Limits) -> tuple[Floats, float]:
    """Return how far to lower each floor, and how many requests of a `must_assign` pool fit under no cap.

    The sum of the shortfalls is minimal, with each measured in units of its resource's largest use.
    """
    program, unassigned = limits.program, 0.0
    floor, unit = program.floor, np.where(limits.largest_use > 0, limits.largest_use, 1.0)
    penalty = (1 + PREFERENCE * np.argsort(np.argsort(-floor / unit, kind="stable")) / len(floor)) / unit
    if program.must_assign and conflict_weights(replace(program, floor=0 * floor)) is not None:
        program, penalty = _assigning_as_a_floor(program), np.append(penalty, len(floor) + 2.0)
    without_revenue = program.blocks[0]._replace(revenue=np.zeros(len(limits.options.revenue)))
    used = solve(
        replace(program, blocks=[without_revenue], penalty=penalty), LOOSE_TOLERANCE if limits.is_large else TOLERANCE
    ).used
    short = np.where(used < program.floor * (1 - TOLERANCE), program.floor - used, 0.0)
    if len(short) > len(floor):
        unassigned = float(short[-1])
    return short[: len(floor)], unassigned


def _assigning_as_a_floor(program: Program) -> Program:
    """Replace `must_assign` with a row that every option uses once, whose floor counts the requests with options."""
    (options,), row = program.blocks, len(program.floor)
    counted = options._replace(
        first_use=offsets(np.diff(options.first_use) + 1),
        resource=np.insert(options.resource, options.first_use[1:], row),
        amount=np.insert(options.amount, options.first_use[1:], 1.0),
    )
    assignable = np.count_nonzero(np.diff(options.first_option))
    return Program([counted], np.append(program.floor, assignable), np.append(program.cap, np.inf))
