"""The paper's Algorithm P̃, which knows the distribution and assigns at random by the LP's fractions."""

import math
from collections.abc import Iterator

import numpy as np

from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Floats, kernel, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.lp import Solution
from allocator.policies.paper.base import PARAMETER_COUNT, Parameters
from allocator.policies.paper.known_parameters import KnownParameters
from allocator.policies.paper.theorems import lift_of
from allocator.policies.view import View
from allocator.requests.options import Options, members, uses_of
from allocator.state.packing import require

TIE = 1e-9  # Scores that differ by less than this share of their largest term may swap places by rounding.
URGENT = 1e9  # Past the horizon, an unmet floor is worth this many times the largest revenue.


class LotteryResource:
    """The policy's state for one resource."""

    price: float  # This is the resource's dual price in E(τ).


class LotteryOverall:
    """The parameters of the random draw, and its result for the current request."""

    epsilon: float
    max_revenue: float
    seed: float
    types_at: float  # The codes of the tied request types begin at this index of the table.
    types: float  # This many request types are tied.
    drawn: float  # This option was drawn for the current request, or -1 if none was.


LotteryView = View[LotteryResource, LotteryOverall]


class KnownDistribution(KnownParameters):
    """Solve E(τ) once, then give a request of type j its option i with probability (1 − ε) x_ij.

    The LP's prices determine x for every type whose options do not tie, so x is stored only for the tied types. The
    prices also serve a request whose type is not in the distribution. The drawn option scores 1, and the others -1.
    """

    resource_fields = field_names(LotteryResource)
    overall_fields = field_names(LotteryOverall)

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if not pool.distribution:
            self.refuse("must be told the distribution", "Set `distribution` to a log of typical requests, or use")

    def table(self) -> Floats:
        """Return the parameters, then the prices, then the arrays of `_tied_types`."""
        expected = self.distribution()
        known = self.parameters_from(expected)
        solution = expected.nearest_feasible(lift_of(self.pool.policy, known.epsilon))
        return np.concatenate([known.numbers(), solution.prices, *_tied_types(expected.options, solution)])

    def start(self, view: LotteryView) -> Iterator[str]:
        known, overall, end = Parameters.of(view.table), view.overall[0], PARAMETER_COUNT + len(view.resources)
        view.resources["price"] = view.table[PARAMETER_COUNT:end]
        overall.epsilon, overall.max_revenue = known.epsilon, known.sizes.max_revenue
        overall.types, overall.types_at = view.table[end], end + 1
        overall.seed = np.random.PCG64(self.pool.seed).random_raw() >> 11
        return self.parameter_warnings(known)

    def check_state(self, view: LotteryView) -> None:
        overall, at = view.overall[0], PARAMETER_COUNT + len(self.pool.resources) + 1
        types = view.table[at - 1]
        require(overall.types_at == at and 0 <= overall.types == types <= (len(view.table) - at) // 2, "table")
        begins = view.table[at + int(types) : at + 2 * int(types)]
        require(((begins >= 0) & (begins <= len(view.table))).all(), "table")

    @staticmethod
    def begin(view: LotteryView, options: Options, request: int) -> float:
        totals, overall, table = view.totals[0], view.overall[0], view.table
        first, last = options.first_option[request], options.first_option[request + 1]
        overall.drawn = -1
        if totals.left <= 0:
            return 0.0
        uniform = draw(overall.seed, totals.seen) / (1 - overall.epsilon)
        if uniform >= 1:
            return 0.0
        code, types = _type_code(options, request), int(overall.types)
        codes = table[int(overall.types_at) : int(overall.types_at) + types]
        place = np.searchsorted(codes, code)
        if place < types and codes[place] == code:
            shares = table[int(overall.types_at) + 2 * types + int(table[int(overall.types_at) + types + place]) :]
            for slot in range(min(last - first, len(shares))):
                uniform -= shares[slot]
                if uniform < 0:
                    overall.drawn = first + slot
                    break
            return 0.0
        best = 0.0
        for option in range(first, last):
            worth = options.revenue[option]
            for use in uses_of(options, option):
                worth -= view.resources[unsigned(options.resource[use])].price * options.amount[use]
            if worth > best:
                overall.drawn, best = option, worth
        return 0.0

    @staticmethod
    def score(view: LotteryView, options: Options, option: int) -> float:
        totals, overall = view.totals[0], view.overall[0]
        if totals.left > 0:
            return 1.0 if option == overall.drawn else -1.0
        worth = options.revenue[option]
        for use in uses_of(options, option):
            account = view.accounts[unsigned(options.resource[use])]
            floor = account.floor + account.floor_share * totals.assured
            if account.used < floor:
                worth += URGENT * (overall.max_revenue or 1.0) * options.amount[use] / floor
        return worth


def _tied_types(options: Options, solution: Solution) -> list[Floats]:
    """Return the number of tied request types, their sorted codes, the offset of each one's fractions, and those."""
    sizes, fractions = np.diff(options.first_option), solution.fractions()
    owner, count = np.repeat(np.arange(options.requests), sizes), len(options.revenue)
    charges = solution.prices[options.resource] * options.amount
    user = np.repeat(np.arange(count), np.diff(options.first_use))
    worth = options.revenue - np.bincount(user, charges, count)
    best = np.zeros(options.requests)
    np.maximum.at(best, owner, worth)
    near = best - TIE * max(options.revenue.max(initial=0.0), np.abs(charges).max(initial=0.0))
    leading = worth >= near[owner]
    leaders = np.bincount(owner, leading, options.requests) + (near <= 0)
    unclear = (leaders > 1) | (np.bincount(owner, np.abs(fractions - leading), options.requests) > TIE)

    codes = np.empty(options.requests)
    _fill_codes(options, codes)
    tied = np.flatnonzero(np.isin(codes, codes[unclear]))
    kept, firsts, kinds, copies = np.unique(codes[tied], return_index=True, return_inverse=True, return_counts=True)
    begins = np.append(0, np.cumsum(sizes[tied[firsts]]))
    offsets, places = members(options.first_option, tied)
    slots = np.repeat(begins[kinds] - offsets[:-1], sizes[tied]) + np.arange(len(places))
    shares = np.bincount(slots, fractions[places] / np.repeat(copies[kinds], sizes[tied]), begins[-1])
    return [np.array([len(kept)], np.float64), kept, begins[:-1].astype(np.float64), shares.astype(np.float64)]


@kernel
def draw(seed: float, position: int) -> float:
    """Return a uniform number in [0, 1) that depends only on the seed and the position, by SplitMix64."""
    return _unit(_mixed(np.uint64(seed) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)))


@kernel
def _type_code(options: Options, request: int) -> float:
    """Return a hash that is equal for requests whose options have the same numbers in the same order."""
    code = np.uint64(1)
    for option in range(options.first_option[request], options.first_option[request + 1]):
        code = _mixed(code + np.float64(options.revenue[option] + 0.0).view(np.uint64))
        for use in uses_of(options, option):
            code = _mixed(code ^ np.float64(options.amount[use]).view(np.uint64)) + np.uint64(options.resource[use])
    return _unit(_mixed(code))


@kernel
def _fill_codes(options: Options, codes: Floats) -> None:
    for request in range(len(codes)):
        codes[request] = _type_code(options, request)


@kernel
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _unit(bits: np.uint64) -> float:
    return math.ldexp(float(bits >> np.uint64(11)), -53)
