"""Find how much of each resource the traffic allows beside the other contracts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from allocator.analysis.checking.declared import ResourceFindings
from allocator.analysis.checking.evidence import Evidence
from allocator.analysis.checking.limits import FLOOR, Limits, use_by_option
from allocator.analysis.checking.rounding import rounded, rounded_safely
from allocator.analysis.horizon_programs import PACING
from allocator.analysis.term_windows import OWN
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.resource import Resource, ratio_and_base
from allocator.contracts.windows import calendar_of, window_at
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Program, solve
from allocator.lp.extra_rows import option_of_use
from allocator.lp.identical_requests import merged
from allocator.requests.options import Options
from allocator.sequencing.steps import Open

TOLERANCE, LOOSE_TOLERANCE = 1e-8, 1e-4  # The loose one is up to twenty times as quick.
LEAST_ERROR = 3e-4  # A smaller relative error may be only that of the solver's prices.
# An amount is only the solver's noise if it is below these shares of both the whole supply and the largest use.
LEAST_OF_SUPPLY, LEAST_OF_A_USE = 1e-4, 0.05


class Available(NamedTuple):
    """An amount at the size of the program, and each request's part in it: what one more such request would add."""

    amount: float
    parts: Floats
    supply: Floats  # Each request could give this much, were there no other contract.


class Availability:
    """One horizon's program without revenue. Requests that differ only in revenue are merged, which makes it small."""

    def __init__(self, limits: Limits, *, exact: bool) -> None:
        self.limits, self._tolerance = limits, TOLERANCE if exact and not limits.is_large else LOOSE_TOLERANCE

    def of(self, column: int) -> Available | None:
        """Maximise a resource's use without its own floor, cap and pacing. Return None if the caps conflict."""
        limits, horizon, (options, copies, kind) = self.limits, self.limits.horizon, self._merged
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
        supply = _best_scores(program, np.zeros(len(solution.prices)))
        parts = (_best_scores(program, solution.prices) / copies)[kind] + self._through_shares(solution.prices)
        noise = min(LEAST_OF_SUPPLY * supply.sum(), LEAST_OF_A_USE * limits.largest_use[column])
        return Available(amount if amount > noise else 0.0, parts, (supply / copies)[kind])

    def _through_shares(self, prices: Floats) -> float:
        """Return what any request adds by raising the floors and caps that are shares of the requests."""
        floors, caps = self.limits.horizon.per_request
        own = prices[: len(floors)]
        return float(own @ np.where(own < 0, floors, caps))

    def _mended(self, program: Program) -> Program:
        """Lower the floors, which conflict even without the resource, by as little as will do."""
        (options,), unit = program.blocks, self.limits.largest_use
        plain = replace(program, blocks=[options._replace(revenue=np.zeros(len(options.revenue)))])
        nearest = solve(replace(plain, penalty=1 / np.where(unit > 0, unit, 1.0)), self._tolerance)
        reached = nearest.used - self._tolerance * np.abs(nearest.used)
        return replace(program, floor=np.minimum(program.floor, reached))

    @cached_property
    def _merged(self) -> tuple[Options, Floats, Longs]:
        options = self.limits.options
        options, copies, kind = merged(
            options._replace(revenue=np.zeros(len(options.revenue))), np.ones(options.requests)
        )
        return options._replace(amount=options.amount * copies[options.request_of_use()]), copies, kind


def add_available(found: ResourceFindings, evidence: Evidence, horizons: Sequence[Availability], column: int) -> None:
    """Add the least of a resource that is available in any horizon within its dates, with the likely error."""
    pool, programs = evidence.pool, [each.limits.horizon for each in horizons]
    terms = pool.resources.get(programs[-1].names[column]) or Resource()
    is_share, (opens, closes) = is_bare_share(terms.floor), span_of(terms, pool.zone)
    firsts, candidates = accumulate((each.requests for each in programs), initial=0), []
    for horizon, availability, first in zip(programs, horizons, firsts, strict=False):
        is_live = column < len(horizon.names) and opens < horizon.span.closes and horizon.span.opens < closes
        if is_live and (horizon.requests or not is_share):
            if (available := availability.of(column)) is None:
                return
            part = _prorated(pool, terms, horizon.span) if pool.prorate else 1.0
            candidates.append((available.amount / part / (horizon.requests if is_share else 1), first, part, available))
    if candidates:
        level, first, part, (amount, parts, supply) = min(candidates, key=lambda each: each[0])
        found["available"] = rounded_safely(amount * evidence.weight / part, FLOOR)
        # A share grows with the traffic, so only what a request adds beyond that share is in doubt.
        error = evidence.likely_error(first, parts / part - level * is_share)
        # Prices hold only for small changes. The truth lies between nothing and the whole supply, whatever they say.
        most = float(supply.sum()) * evidence.weight + evidence.likely_error(first, supply)
        error = min(error, max(amount * evidence.weight, most - amount * evidence.weight) / part)
        found["available_error"] = rounded(error * (error > LEAST_ERROR * amount * evidence.weight), 3)
        if is_share:
            found["available_share"] = rounded_safely(level, FLOOR)


def is_bare_share(floor: float | str | None) -> bool:
    return isinstance(floor, str) and not ratio_and_base(floor)


def _prorated(pool: Pool, terms: Resource, span: Open) -> float:
    """Return the part of a resource's floor that it is owed in a period, which dates may cut short."""
    opens, closes = span_of(terms, pool.zone)
    whole = window_at(calendar_of(pool.period, pool.anchor, pool.zone), span.opens)
    whole = (span.opens, span.closes) if is_bare_share(terms.floor) else whole
    return (min(closes, span.closes) - max(opens, span.opens)) / (whole[1] - whole[0])


def _best_scores(program: Program, prices: Floats) -> Floats:
    """Return each request's best revenue less the prices of its uses, which is its term in the dual."""
    (options,) = program.blocks
    charges = np.bincount(option_of_use(options), options.amount * prices[options.resource], len(options.revenue))
    best, offered = np.zeros(options.requests), np.diff(options.first_option) > 0
    best[offered] = np.maximum.reduceat(options.revenue - charges, options.first_option[:-1][offered])
    return best if program.must_assign else np.maximum(best, 0)
