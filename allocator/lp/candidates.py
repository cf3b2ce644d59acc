"""Ever better pairs of prices and fractions: from Newton's method while it works, then from HiGHS on the near-ties."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.continuation import LAST_HEAT, REACH, at_walls, box_around, cool, descend
from allocator.lp.curvature import MOST_DENSE_RESOURCES, dot
from allocator.lp.dual import Dual
from allocator.lp.highs import solve_core
from allocator.lp.identical_requests import merged
from allocator.lp.newton import Effort, is_minimum, minimise
from allocator.requests.options import join_options, members

# A use may pass its floor or cap by this share of it: room for rounding in long sums.
ROUNDING = 1e-9
# Distinct open requests that HiGHS is given. It takes over from a stalled Newton only if that will be quick.
MOST_EXACT = 50_000
MOST_QUICKLY_EXACT = 5_000


class Candidate(NamedTuple):
    prices: Floats
    bound: float
    revenue: float
    used: Floats
    fractions: Callable[[], Floats]


def allowance(dual: Dual) -> Floats:
    """How far each use may pass its floor or cap."""
    limit = np.minimum(np.where(dual.floor > 0, dual.floor, dual.cap), dual.supply)
    return ROUNDING * np.maximum(limit, 1e-3 * dual.unit)


def candidates(
    dual: Dual, tolerance: float, start: Floats | None = None, *, strict: bool = False
) -> Iterator[Candidate]:
    """They meet floors and caps once splitting loses under `tolerance` of the bound.

    The last is exact, unless too many distinct requests are tied or HiGHS gives up.
    """
    effort = Effort(allowance(dual) / 2)
    for core, point, heat in cool(dual, start, LAST_HEAT, effort if strict else None):
        converged = True
        if tolerance == np.inf or point.regret <= tolerance * abs(point.bound) or heat <= LAST_HEAT * dual.scale:
            point, converged = minimise(core, point, heat, effort)
            if at_walls(dual, core, point.prices).any() and not is_minimum(dual, point, effort.slack):
                (core, point, _), converged = descend(dual, point.prices, heat, effort, 4 * REACH * heat)
                if not (converged or strict) and len(effort.slack) <= MOST_DENSE_RESOURCES:
                    # Rough minima stop early in a long, flat valley, which Newton can follow only while it is warm.
                    yield from candidates(dual, tolerance, point.prices, strict=True)
                    return
        fractions = partial(_fractions, dual, point.prices, heat)
        yield Candidate(point.prices, point.bound, point.revenue, point.used, fractions)
        if not converged and heat < 1e-3 * dual.scale and core.requests <= MOST_QUICKLY_EXACT:
            break
    yield from _exact(dual, point.prices, heat)


def _exact(dual: Dual, prices: Floats, heat: float) -> Iterator[Candidate]:
    radius = (4 * heat + 1e-7 * float(np.abs(prices * dual.unit).max(initial=0.0))) / dual.unit
    while True:
        core = dual.narrowed(*box_around(dual, prices, radius), 0.0)
        if core is None or core.requests > MOST_EXACT or (solved := solve_core(core)) is None:
            return
        prices, shares = solved
        (options,) = core.blocks
        taken = shares * np.repeat(core.copies, np.diff(options.first_option))
        amounts = np.repeat(taken, np.diff(options.first_use)) * options.amount
        used = core.settled_used + np.bincount(options.resource, amounts, len(prices))
        # A wall holds a price back only if the use then differs from what that price asks.
        short = (core.lower > dual.lower) & (used < np.where(core.lower > 0, dual.cap, dual.floor) - allowance(dual))
        over = (core.upper < dual.upper) & (used > np.where(core.upper < 0, dual.floor, dual.cap) + allowance(dual))
        if not (short | over).any():
            revenue = core.settled_revenue + dot(taken, options.revenue)
            fractions = partial(_exact_fractions, dual, core, shares)
            yield Candidate(prices, core.at(prices, 0.0).bound, revenue, used, fractions)
            return
        radius = radius * 8


def _fractions(dual: Dual, prices: Floats, heat: float) -> Floats:
    ignored = np.zeros(len(prices))
    return np.concatenate([np.empty(0), *(dual.respond(block, prices, heat, ignored)[0] for block in dual.blocks)])


def _exact_fractions(dual: Dual, core: Dual, shares: Floats) -> Floats:
    """A settled request takes its best option, and an open one the shares of its kind in the core."""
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
