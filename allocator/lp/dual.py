"""The program's dual: a convex function of one price per resource.

    Σ over requests of the best score  +  Σ over resources of price × (cap if price > 0, else floor)

Prices are confined to a box. In the primal, that lets a floor or cap be broken at a cost, so a solution always exists.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, Indices
from allocator.lp.choices import choose, measure, shortlist
from allocator.lp.curvature import Hessian, Ties, dot, zero_hessian
from allocator.lp.identical_requests import merged
from allocator.lp.program import Program
from allocator.requests.options import Options, join_options

# At most this many options and uses, of 12 bytes each, are held in memory. More saves passes over a long log.
MOST_HELD = 3_000_000
# An estimate charges a typical use at most this many mean revenues, or twice the largest revenue.
# Higher follows a barely feasible sample further; lower keeps an infeasible one from drowning out revenue.
PRICE_LIMIT = 20.0
# A typical amount or revenue is a mean, but at most this many geometric means, so that no outlier sets the scale.
MOST_SKEW = 30.0


class DualPoint(NamedTuple):
    """The dual's value at some prices, and the fractional solution that smoothing gives there."""

    prices: Floats
    bound: float  # This value of the exact dual is an upper bound on the optimum.
    smoothed: float  # This is the value of the smoothed dual.
    revenue: float
    regret: float  # The fractions score this much less than each request's best option would.
    used: Floats
    curvature: Hessian


@dataclass(frozen=True, eq=False)
class Dual:
    """The dual function, with the box from `lower` to `upper` that confines its prices.

    A narrowed dual, called a core, holds only the requests whose choice can change within its box. The others are
    settled, and count only through `settled_used` and `settled_revenue`.
    """

    blocks: Sequence[Options]
    idle: float
    floor: Floats  # A signed row's missing floor is stored as the cap, with a `lower` of 0.
    cap: Floats  # A missing cap is stored as the floor, with an `upper` of 0.
    lower: Floats
    upper: Floats
    unit: Floats  # This typical amount of each resource, and `scale`, make the solver independent of units.
    supply: Floats  # This is the sum of all options' absolute amounts.
    signed: Flags
    scale: float  # This is a typical revenue.
    has_revenue: bool
    price_limit: Floats
    requests: int
    size: int  # This counts options and uses together.
    settled_used: Floats
    settled_revenue: float = 0.0
    copies: Floats = field(default_factory=lambda: np.empty(0))  # In a core, each request counts this many times.

    @property
    def turnover(self) -> Floats:
        """Return the size of the terms that may cancel in each signed row's use, and 0 for any other row."""
        return np.where(self.signed, np.minimum(self.supply, self.unit * self.requests), 0.0)

    def at(self, prices: Floats, temperature: float) -> DualPoint:
        """Evaluate the dual, its gradient and its Hessian in one pass over the blocks."""
        used, curvature = self.settled_used.copy(), zero_hessian(len(prices))
        best, regret, bonus = self.settled_revenue - dot(prices, used), 0.0, 0.0
        for block in self.blocks:
            _, ties, sums = self.respond(block, prices, temperature, used)
            curvature.add(ties)
            best, regret, bonus = best + sums[0], regret + sums[1], bonus + sums[2]
        bound = best + dot(prices, np.where(prices > 0, self.cap, self.floor))
        return DualPoint(
            prices, bound, bound - regret + bonus, best - regret + dot(prices, used), regret, used, curvature
        )

    def respond(
        self, block: Options, prices: Floats, temperature: float, used: Floats
    ) -> tuple[Floats, Ties, list[float]]:
        """Return one block's fractions, ties and sums from `choose`, and add its use to `used`."""
        fraction, tied = np.empty(len(block.revenue)), np.empty(len(block.revenue), np.int32)
        first_tied, ways = np.empty(block.requests + 1, np.int32), np.empty(block.requests, np.int32)
        weights = np.empty(block.requests)
        *sums, splits = choose(
            *block, self.copies, self.idle, prices, temperature, used, fraction, tied, first_tied, ways, weights
        )
        ties = Ties(block, tied[: first_tied[splits]], first_tied[: splits + 1], ways[:splits], weights[:splits])
        return fraction, ties, sums

    def limited(self, limit: Floats) -> Dual:
        """Return the same dual with each price confined to ± `limit`."""
        return replace(self, lower=np.maximum(self.lower, -limit), upper=np.minimum(self.upper, limit))

    def open_choices(
        self, block: Options, lower: Floats, upper: Floats, temperature: float, used: Floats
    ) -> tuple[Options, Indices, float]:
        """Return one block's options from `shortlist`, their indices in the block, and the settled revenue."""
        options = len(block.revenue)
        listed, first = np.empty(options + block.requests + 1, np.int32), np.empty(block.requests + 1, np.int32)
        settled, requests = shortlist(
            *block, self.idle, lower, upper, temperature, used, np.empty(options), listed, first
        )
        listed = listed[: first[requests]]
        return block.gathered(first[: requests + 1], listed), listed, settled

    def narrowed(self, lower: Floats, upper: Floats, temperature: float) -> Dual | None:
        """Return the core for a smaller box, with identical requests merged, or None if it would be too large."""
        used, revenue = np.zeros(len(lower)), 0.0
        parts, copies, size = [], [np.empty(0)], 0
        for block in self.blocks:
            part, _, settled = self.open_choices(block, lower, upper, temperature, used)
            part, counts, _ = merged(part, np.ones(part.requests))
            parts.append(part)
            copies.append(counts)
            revenue, size = revenue + settled, size + size_of(part)
            if size > MOST_HELD:
                return None
        core, counts = join_options(parts), np.concatenate(copies)
        if len(parts) > 1:
            core, counts, _ = merged(core, counts)
        box = replace(self, lower=lower, upper=upper, settled_used=used, settled_revenue=revenue)
        return replace(box, blocks=[core], copies=counts, idle=-np.inf, requests=core.requests, size=size_of(core))

    def sampled(self, share: float) -> Dual:
        """Return the dual of about this share of the requests, spread evenly but in step with no period of the log."""
        parts, passed = [], 0
        for block in self.blocks:
            places = np.arange(passed, passed + block.requests, dtype=np.uint32)
            parts.append(block.take(np.flatnonzero(places * np.uint32(0x9E3779B9) < share * 2**32)))
            passed += block.requests
        sample = join_options(parts)
        share = sample.requests / self.requests
        limits = replace(self, floor=self.floor * share, cap=self.cap * share, supply=self.supply * share)
        return replace(limits, blocks=[sample], requests=sample.requests, size=size_of(sample))


def dual_of(program: Program) -> Dual:
    """Build the dual in one pass over the program. Hard floors and caps leave its box unbounded, so limit it first."""
    resources = len(program.floor)
    revenue_sums, sums, largest = np.zeros(4), np.zeros((resources, 4)), 0.0
    requests = options = uses = 0
    held: list[Options] = []
    for block in program.blocks:
        largest = max(largest, measure(block.revenue, block.resource, block.amount, revenue_sums, sums))
        requests, options, uses = requests + block.requests, options + len(block.revenue), uses + len(block.amount)
        held = [*held, block] if options + uses <= MOST_HELD else []

    supply, squares, total = sums[:, 1].copy(), sums[:, 2], float(revenue_sums[1])
    signed = program.signed_rows
    floor, cap, floored = finite_limits(program.floor, program.cap, signed)
    unit = np.divide(squares, supply, out=np.where(floor > 0, floor, 1.0), where=squares > 0)
    unit = np.where(supply > 0, np.minimum(unit, MOST_SKEW * _geometric_means(sums)), unit)
    lower = np.where(floored, -program.shortfall_cost, 0.0)
    penalties = (-lower * unit)[np.isfinite(lower)]
    if total:
        scale = min(total / options, MOST_SKEW * float(_geometric_means(revenue_sums[None])[0]))
    else:
        scale = float(penalties.max(initial=0.0)) or 1.0
    return Dual(
        blocks=[join_options(held)] if held else program.blocks,
        idle=-np.inf if program.must_assign else 0.0,
        floor=floor,
        cap=cap,
        lower=lower,
        upper=np.where(np.isfinite(program.cap), np.inf, 0.0),
        unit=unit,
        supply=supply,
        signed=signed,
        scale=scale,
        has_revenue=total > 0,
        price_limit=max(PRICE_LIMIT * scale, 2 * largest) / unit,
        requests=requests,
        size=options + uses,
        settled_used=np.zeros(resources),
    )


def finite_limits(floor: Floats, cap: Floats, signed: Flags) -> tuple[Floats, Floats, Flags]:
    """Return the floors and caps as a dual stores them, and flag the rows that have a floor."""
    floor, capped = np.clip(floor, np.where(signed, -np.inf, 0.0), cap).astype(np.float64), np.isfinite(cap)
    floored = np.where(signed, floor > -np.inf, floor > 0)
    floor = np.where(floor > -np.inf, floor, np.where(capped, cap, 0.0))
    return floor, np.where(capped, cap, floor), floored


def _geometric_means(statistics: Floats) -> Floats:
    """Return geometric means to within 6%, without a logarithm, whose last bit would depend on the processor."""
    return (statistics[:, 3] / np.maximum(statistics[:, 0], 1.0)).astype(np.int64).view(np.float64)


def size_of(options: Options) -> int:
    return len(options.revenue) + len(options.amount)
