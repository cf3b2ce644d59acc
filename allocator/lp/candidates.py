"""Generate improving pairs of dual prices and primal fractions: by Newton's method, then by HiGHS if that stalls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.continuation import LAST_TEMPERATURE, REACH, box_around, continuation_path, descend, held_by_box
from allocator.lp.curvature import MOST_DENSE_RESOURCES, dot
from allocator.lp.dual import Dual
from allocator.lp.highs import solve_core
from allocator.lp.identical_requests import merged
from allocator.lp.newton import StoppingRule, is_minimum, minimise
from allocator.requests.options import join_options, members

# A use may pass its floor or cap by this share of it, which allows for rounding in long sums.
ROUNDING = 1e-9
# HiGHS is given at most this many distinct undecided requests. It takes over early only below the second limit.
MOST_EXACT = 50_000
MOST_QUICKLY_EXACT = 5_000


class Candidate(NamedTuple):
    """Prices with the upper bound that they prove, and the revenue and use of the fractions that go with them."""

    prices: Floats
    bound: float
    revenue: float
    used: Floats
    fractions: Callable[[], Floats]


def allowance(dual: Dual) -> Floats:
    """Return how far each use may pass its floor or cap."""
    limit = np.minimum(np.where(dual.floor > 0, dual.floor, dual.cap), dual.supply)
    return ROUNDING * np.maximum(np.maximum(limit, dual.turnover), 1e-3 * dual.unit)


def candidates(
    dual: Dual, tolerance: float, start: Floats | None = None, *, strict: bool = False
) -> Iterator[Candidate]:
    """Yield a candidate for each temperature, and then an exact one from HiGHS.

    Candidates meet the floors and caps once smoothing loses less than the share `tolerance` of the bound. The exact one
    is left out if too many distinct requests are tied, or if HiGHS fails.
    """
    stopping = StoppingRule(allowance(dual) / 2)
    for core, point, temperature in continuation_path(dual, start, LAST_TEMPERATURE, stopping if strict else None):
        converged = True
        if (
            tolerance == np.inf
            or point.regret <= tolerance * abs(point.bound)
            or temperature <= LAST_TEMPERATURE * dual.scale
        ):
            point, converged = minimise(core, point, temperature, stopping)
            if held_by_box(dual, core, point.prices).any() and not is_minimum(dual, point, stopping.slack):
                (core, point, _), converged = descend(
                    dual, point.prices, temperature, stopping, 4 * REACH * temperature
                )
                if not (converged or strict) and len(stopping.slack) <= MOST_DENSE_RESOURCES:
                    # Rough minima stop early in a long, flat valley, which Newton follows only with more smoothing.
                    yield from candidates(dual, tolerance, point.prices, strict=True)
                    return
        fractions = partial(_fractions, dual, point.prices, temperature)
        yield Candidate(point.prices, point.bound, point.revenue, point.used, fractions)
        if not converged and temperature < 1e-3 * dual.scale and core.requests <= MOST_QUICKLY_EXACT:
            break
    yield from _exact(dual, point.prices, temperature)


def _exact(dual: Dual, prices: Floats, temperature: float) -> Iterator[Candidate]:
    """Solve exactly in a box around the prices, widening the box until it contains the optimum."""
    radius = (4 * temperature + 1e-7 * float(np.abs(prices * dual.unit).max(initial=0.0))) / dual.unit
    while True:
        core = dual.narrowed(*box_around(dual, prices, radius), 0.0)
        if core is None or core.requests > MOST_EXACT or (solved := solve_core(core)) is None:
            return
        prices, shares = solved
        (options,) = core.blocks
        taken = shares * np.repeat(core.copies, np.diff(options.first_option))
        amounts = np.repeat(taken, np.diff(options.first_use)) * options.amount
        used = core.settled_used + np.bincount(options.resource, amounts, len(prices))
        # The box holds a price back only if the use then differs from the limit that this price stands for.
        short = (core.lower > dual.lower) & (used < np.where(core.lower > 0, dual.cap, dual.floor) - allowance(dual))
        over = (core.upper < dual.upper) & (used > np.where(core.upper < 0, dual.floor, dual.cap) + allowance(dual))
        if not (short | over).any():
            revenue = core.settled_revenue + dot(taken, options.revenue)
            fractions = partial(_exact_fractions, dual, core, shares)
            yield Candidate(prices, core.at(prices, 0.0).bound, revenue, used, fractions)
            return
        radius = radius * 8


def _fractions(dual: Dual, prices: Floats, temperature: float) -> Floats:
    ignored = np.zeros(len(prices))
    return np.concatenate(
        [np.empty(0), *(dual.respond(block, prices, temperature, ignored)[0] for block in dual.blocks)]
    )


def _exact_fractions(dual: Dual, core: Dual, shares: Floats) -> Floats:
    """Return every option's fraction.

    A settled request takes its best option, and any other is split as in the core.
    """
    (distinct,) = core.blocks
    ignored, fractions = np.zeros(len(dual.unit)), [np.empty(0)]
    for block in dual.blocks:
        part, listed, _ = dual.open_choices(block, core.lower, core.upper, 0.0, ignored)
        both = join_options([distinct, part])
        kinds = merged(both, np.ones(both.requests))[2][distinct.requests :]
        fraction = dual.respond(block, (core.lower + core.upper) / 2, 0.0, ignored)[0]
        fraction[listed[listed >= 0]] = shares[members(distinct.first_option, kinds)[1]][listed >= 0]
        fractions.append(fraction)
    return np.concatenate(fractions)
