"""Why a horizon's promises cannot all be kept, and what would mend that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from allocator.analysis.checking.limits import CAP, FLOOR, TIMING, Limit, Limits, conflict_weights, use_by_option
from allocator.kernels.compilation import Floats
from allocator.lp import Program, feasibility_margin, solve
from allocator.requests.options import offsets

# Pruning stops after so many programs, unless few limits are left. A large conflict may so keep some that it need not.
MOST_TRIES, FEW_LIMITS = 40, 20
TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-3
# Of changes that are equally small, the one to the largest floor wins by this much, so that few floors are touched.
PREFERENCE = 1e-3


def small_conflict(limits: Limits) -> list[Limit]:
    """Limits that cannot all be kept, though they could be without any one of them."""
    program, resources = limits.program, len(limits.horizon.names)
    if (crossed := np.flatnonzero(program.floor > program.cap)).size:
        return [Limit(int(crossed[0]), FLOOR), Limit(int(crossed[0]), CAP)]
    supply = np.bincount(limits.options.resource, limits.options.amount, len(program.floor))
    if (excess := (program.floor - supply) / np.maximum(program.floor, 1e-300)).max() > 1e-6:
        return [Limit(int(excess.argmax()), FLOOR)]
    weights = conflict_weights(program)
    assert weights is not None
    rows = np.argsort(-np.abs(weights) * limits.largest_use, kind="stable")[: np.count_nonzero(weights)].tolist()
    kinds = (FLOOR if weights[row] < 0 else CAP if row < resources else TIMING for row in rows)
    suspects = list(dict.fromkeys(map(Limit, limits.horizon.owner[rows].tolist(), kinds)))
    # Try without runs of suspects, the lightest first, and halve the runs until each has been tried alone.
    run, tries = len(suspects), 0
    while run > 1 and (tries < MOST_TRIES or len(suspects) <= FEW_LIMITS):
        run = (min(run, len(suspects)) + 1) // 2
        for start in reversed(range(0, len(suspects), run)):
            others, tries = suspects[:start] + suspects[start + run :], tries + 1
            if others and conflict_weights(limits.keeping(others)) is not None:
                suspects = others
    return sorted(suspects, key=lambda limit: (limit.kind != FLOOR, limit))


def mending_level(program: Program, limit: Limit) -> float | None:
    """The nearest level of this floor or cap at which all can be kept; None if moving it alone cannot do that."""
    (options,), column = program.blocks, limit.column
    own = np.arange(len(program.floor)) == column
    if limit.kind == FLOOR:
        highest = feasibility_margin(replace(program, floor=program.floor * ~own), 1.0 * own)
        return highest if highest >= 0 else None
    if limit.kind == TIMING:
        return None
    sparing = options._replace(revenue=-use_by_option(options, column))
    solution = solve(replace(program, blocks=[sparing], cap=np.where(own, np.inf, program.cap)), TOLERANCE)
    return -solution.value if solution.feasible else None


def least_shortfalls(limits: Limits) -> tuple[Floats, float]:
    """How far to lower each floor, and how many requests of a `must_assign` pool no cap has room for.

    The sum of the shortfalls is the least there is, each counted in its resource's largest use.
    """
    program, unassigned = limits.program, 0.0
    floor, unit = program.floor, np.where(limits.largest_use > 0, limits.largest_use, 1.0)
    penalty = (1 + PREFERENCE * np.argsort(np.argsort(-floor / unit, kind="stable")) / len(floor)) / unit
    if program.must_assign and conflict_weights(replace(program, floor=0 * floor)) is not None:
        program, penalty = _assigning_as_a_floor(program), np.append(penalty, len(floor) + 2.0)
    unpaid = program.blocks[0]._replace(revenue=np.zeros(len(limits.options.revenue)))
    used = solve(
        replace(program, blocks=[unpaid], penalty=penalty), LOOSE_TOLERANCE if limits.is_large else TOLERANCE
    ).used
    short = np.where(used < program.floor * (1 - TOLERANCE), program.floor - used, 0.0)
    if len(short) > len(floor):
        unassigned = float(short[-1])
    return short[: len(floor)], unassigned


def _assigning_as_a_floor(program: Program) -> Program:
    """With one more row, which every option uses once, and whose floor is the requests that have an option."""
    (options,), row = program.blocks, len(program.floor)
    counted = options._replace(
        first_use=offsets(np.diff(options.first_use) + 1),
        resource=np.insert(options.resource, options.first_use[1:], row),
        amount=np.insert(options.amount, options.first_use[1:], 1.0),
    )
    assignable = np.count_nonzero(np.diff(options.first_option))
    return Program([counted], np.append(program.floor, assignable), np.append(program.cap, np.inf))
