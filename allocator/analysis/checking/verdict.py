"""Decide from a log whether a pool's contracts can be kept, and what each one costs."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from allocator.analysis.checking import conflict
from allocator.analysis.checking.contradictions import contradictions
from allocator.analysis.checking.declared import (
    ConflictMember,
    FloorChange,
    Infeasibility,
    PeriodFindings,
    PoolFindings,
    ResourceFindings,
    unchecked,
)
from allocator.analysis.checking.evidence import Evidence
from allocator.analysis.checking.headroom import highest_floor, least_lift
from allocator.analysis.checking.limits import CAP, FLOOR, Limit, Limits, conflict_weights
from allocator.analysis.guarantee import guarantee_over
from allocator.analysis.horizon_programs import OWN, PACING
from allocator.contracts.resource import Resource
from allocator.contracts.terms import zero_padded
from allocator.kernels.compilation import Floats
from allocator.lp import Solution, solve

TOLERANCE = 1e-8  # This is relative to the optimum. Prices need a tighter tolerance than a bound does.
MAX_LEVELS_SOLVED = 8  # A larger conflict gets no level for each limit, since each takes a program of its own.
SECONDS_FOR_HIGHEST_FLOORS, LEAST_HIGHEST_FLOORS = 10.0, 5  # Each highest floor takes a program of its own.
POOLS_WITH_FULL_EFFORT = 12  # More pools than this share the time and the least count of this many.
DIGITS = 7  # The solver's results are accurate to this many digits.


def check_pools(
    pools: Mapping[str, Evidence], wanted: Collection[str] = (), most: int | None = None
) -> dict[str, PoolFindings]:
    """Return the findings of every pool, or of the `most` pools that come first when those that fail are put first.

    `wanted` names the resources whose highest floors to compute. By default they are the costliest that time allows.
    """
    if most is not None and len(pools) > most:  # A verdict takes one program, and the other findings take many.
        failing = list(islice((name for name, each in pools.items() if _fails(each)), most))
        pools = {name: pools[name] for name in islice(dict.fromkeys([*failing, *pools]), most)}
    effort = min(POOLS_WITH_FULL_EFFORT / len(pools), 1.0)
    return {
        name: _PoolCheck(each, effort).findings(wanted) if each.requests else _without_requests(each)
        for name, each in pools.items()
    }


def _fails(evidence: Evidence) -> bool:
    if not evidence.requests:
        return unchecked(evidence.pool)["feasible"] is False
    return not all(solution.feasible for solution in _PoolCheck(evidence).solutions)


def _without_requests(evidence: Evidence) -> PoolFindings:
    found = unchecked(evidence.pool)
    return found | {"notes": [*found["notes"], *evidence.notes, "The log has no request of this pool."]}


class _PoolCheck:
    """Solve one pool's programs at the size of the log, and report their amounts scaled up to the horizon."""

    def __init__(self, evidence: Evidence, effort: float = 1.0) -> None:
        self.effort = effort
        self.evidence, self.pool, self.weight = evidence, evidence.pool, evidence.weight
        self.horizons = [Limits.of(horizon) for horizon in evidence.horizons()]
        self.solutions = [solve(limits.horizon.program, TOLERANCE) for limits in self.horizons]
        self.names = self.horizons[-1].horizon.names
        self.notes = [*evidence.notes, *contradictions(self.pool)]

    def findings(self, wanted: Collection[str]) -> PoolFindings:
        failing = [limits for limits, each in zip(self.horizons, self.solutions, strict=True) if not each.feasible]
        judged = failing or self.horizons
        margin, headroom, place = math.nan, math.nan, 0
        if not any(limits.is_large for limits in failing):
            margin, _ = least_lift(judged, self._by_largest_use)
            headroom, place = least_lift(judged, lambda limits: (limits.program.floor, limits.program.floor))
        tightest = judged[place]
        if not failing:  # Rounding must not contradict the verdict.
            margin, headroom = max(margin, 0.0), max(headroom, 0.0)
        infeasibility = (
            self._infeasibility(tightest) if failing else Infeasibility(lacking=0, unassigned=0, conflict=[], mend=[])
        )
        promises = guarantee_over(self.pool, self.evidence.log, tightest.slack).promises if not failing else {}
        found: PoolFindings = {
            "feasible": not failing,
            "requests": self.evidence.requests,
            "horizon": round(self.evidence.requests * self.weight),
            "margin": _rounded(margin),
            "headroom": _rounded(headroom) if headroom >= -1 else None,
            "bound": None if failing else _rounded(sum(map(self._bound, self.horizons, self.solutions)), 10),
            **infeasibility,
            "guarantee": {name: {"holds": each.holds, "summary": each.summary} for name, each in promises.items()},
            "notes": self.notes,
            "resources": self._resources(tightest, wanted, infeasibility),
        }
        if self.pool.period:
            found |= {
                "period": tightest.horizon.period,
                "periods": list(map(self._period, self.horizons, self.solutions)),
            }
            if any(limits.horizon.spanned for limits in self.horizons):
                self.notes.append(
                    "Each period is checked alone, so a limit's window that spans several has only its cap checked, "
                    "against each of them."
                )
            if self.horizons[0] in failing or self.horizons[-1] in failing:
                self.notes.append("If the log holds only part of its first or last period, leave that part out.")
        return found

    def _terms(self, name: str) -> Resource:
        return self.pool.resources.get(name) or Resource()

    def _by_largest_use(self, limits: Limits) -> tuple[Floats, Floats]:
        """Return the floors and the lift of the paper's ξ: every request, at the resource's largest use."""
        floor = limits.program.floor
        declared = zero_padded(
            np.array([self._terms(name).max_use or 0.0 for name in limits.horizon.names]), len(floor)
        )
        unit = np.where(declared > 0, declared, limits.largest_use)
        return floor, np.where(floor > 0, unit * max(limits.horizon.requests, 1), 0.0)

    def _bound(self, limits: Limits, solution: Solution) -> float:
        return (solution.bound + limits.horizon.adjusted_revenue) * self.weight

    def _period(self, limits: Limits, solution: Solution) -> PeriodFindings:
        bound = _rounded(self._bound(limits, solution), 10)
        horizon = limits.horizon
        return {"period": horizon.period, "requests": horizon.requests, "feasible": solution.feasible, "bound": bound}

    def _amount(self, limits: Limits, column: int, level: float) -> float:
        """Convert a level in a program back to an amount in the contracts."""
        return (level + float(limits.horizon.adjusted[column])) * self.weight

    def _infeasibility(self, limits: Limits) -> Infeasibility:
        members, floor = conflict.small_conflict(limits), limits.program.floor
        short, unassigned = conflict.least_shortfalls(limits)
        mend: list[FloorChange] = [
            {
                "resource": self.names[column],
                "floor": _rounded(self._amount(limits, column, floor[column]), 11),
                "mended_at": _rounded_safely(self._amount(limits, column, floor[column] - short[column]), FLOOR),
            }
            for column in np.flatnonzero(short[: len(limits.horizon.names)]).tolist()
        ]
        mend += self._further_floors_to_lower(limits, short)
        others = replace(limits.keeping(members), must_assign=False)
        conflicting = [self._member(limits, limit, members) for limit in members]
        if self.pool.must_assign and conflict_weights(others) is None:
            conflicting.append({"resource": None, "limit": "must_assign", "amount": None, "mended_at": None})
        return {
            "lacking": _rounded(float(short.sum()) * self.weight) or 0,
            "unassigned": _rounded(unassigned * self.weight) or 0,
            "conflict": conflicting,
            "mend": mend,
        }

    def _further_floors_to_lower(self, limits: Limits, short: Floats) -> Iterator[FloorChange]:
        """Yield a change for each further limit that falls short, which is enough for its worst window."""
        floor, rows = limits.program.floor, np.flatnonzero((short > 0) & (limits.horizon.group != OWN))
        worst = {limits.of_row(row, FLOOR): row for row in rows[np.argsort(short[rows] / floor[rows])].tolist()}
        for limit, row in sorted(worst.items()):
            whole = self._declared(limit) or floor[row] * self.weight
            yield {
                "resource": self.names[limit.column],
                "period": limit.group or None,
                "floor": _rounded(whole, 11),
                "mended_at": _rounded_safely(whole * (1 - short[row] / floor[row]), FLOOR),
            }

    def _declared(self, limit: Limit) -> float | None:
        """Return the amount that the contracts give a further limit's floor or cap, unless it is a share."""
        further = self._terms(self.names[limit.column]).further_limits
        alike = (each for each in further if (each.period or self.pool.period or "") == limit.group)
        amounts = [amount for each in alike if isinstance(amount := getattr(each, limit.kind), float)]
        return (max if limit.kind == FLOOR else min)(amounts, default=None)

    def _member(self, limits: Limits, limit: Limit, members: list[Limit]) -> ConflictMember:
        (column, kind, group), name = limit, self.names[limit.column]
        terms = self._terms(name)
        if group == PACING or ((kind, group) == (CAP, OWN) and _stops_at_its_floor(terms)):
            return {"resource": name, "limit": "pacing", "amount": None, "mended_at": None}
        if group != OWN:
            amount = self._declared(limit)
            if (kind, group) == (CAP, "day") and amount is not None and amount == terms.daily_cap:
                return {"resource": name, "limit": "daily_cap", "amount": amount, "mended_at": None}
            return {"resource": name, "limit": kind, "period": group or None, "amount": amount, "mended_at": None}
        level = (limits.program.floor if kind == FLOOR else limits.program.cap)[column]
        feasible = (
            conflict.feasible_level(limits.keeping(members), limit) if len(members) <= MAX_LEVELS_SOLVED else None
        )
        return {
            "resource": name,
            "limit": kind,
            "amount": _rounded(self._amount(limits, column, level), 11),
            "mended_at": None if feasible is None else _rounded_safely(self._amount(limits, column, feasible), kind),
        }

    def _resources(
        self, shown: Limits, wanted: Collection[str], infeasibility: Infeasibility
    ) -> dict[str, ResourceFindings]:
        """Return each resource's findings.

        Amounts are those of `shown`, and prices are means over feasible horizons.
        """
        count, solution = len(shown.horizon.names), self.solutions[self.horizons.index(shown)]
        prices = [
            zero_padded(each.prices[: len(limits.horizon.names)], len(self.names))[:count]
            for limits, each in zip(self.horizons, self.solutions, strict=True)
            if each.feasible and limits.horizon.requests
        ]
        unknown = np.full(count, np.nan)
        price = np.mean(prices, axis=0) if prices else unknown
        program, adjusted = shown.horizon.program, shown.horizon.adjusted
        floor = np.where(program.floor[:count] > 0, program.floor[:count] + adjusted, 0.0) * self.weight
        cap = (program.cap[:count] + adjusted) * self.weight
        columns = (
            floor,
            cap,
            (solution.used[:count] + adjusted) * self.weight if solution.feasible else unknown,
            price,
        )
        resources: dict[str, ResourceFindings] = {
            name: {
                "floor": _rounded(floor, 11) or None,
                "cap": None if _stops_at_its_floor(self._terms(name)) else _rounded(cap, 11),
                "used": _rounded(used),
                "price": _rounded(price),
                "highest_floor": None,
            }
            for name, floor, cap, used, price in zip(self.names, *(each.tolist() for each in columns), strict=False)
        }
        # The costliest floors come first.
        chosen = np.lexsort((floor == 0, np.nan_to_num(np.minimum(price, 0)) * floor)).tolist()
        if wanted:
            chosen = [column for column in chosen if self.names[column] in wanted]
        elif infeasibility["conflict"]:  # Lowering one floor helps only if it is in every conflict.
            named = {member["resource"] for member in infeasibility["conflict"] if member["limit"] == FLOOR}
            alone = all(change["resource"] in named for change in infeasibility["mend"])
            chosen = [column for column in chosen if alone and self.names[column] in named]
        for column in chosen if wanted else self._while_there_is_time(chosen):
            self._add_highest_floor(resources[self.names[column]], column, shown)
        return resources

    def _while_there_is_time(self, columns: list[int]) -> Iterator[int]:
        deadline = time.process_time() + SECONDS_FOR_HIGHEST_FLOORS * self.effort
        for done, column in enumerate(columns):
            if done >= LEAST_HIGHEST_FLOORS * self.effort and time.process_time() >= deadline:
                self.notes.append(
                    f"Highest floors are worked out for the {done:,} dearest contracts of {len(columns):,}. "
                    "Name any others with --resource."
                )
                return
            yield column

    def _add_highest_floor(self, found: ResourceFindings, column: int, shown: Limits) -> None:
        terms = self._terms(self.names[column])
        if _stops_at_its_floor(terms):  # Its pacing would change with its floor.
            return
        horizons = [each for each in self.horizons if column < len(each.horizon.names)]
        if terms.start or terms.end:
            horizons = [each for each in horizons if each.horizon.program.floor[column] > 0] or [shown]
        share = isinstance(terms.floor, str)
        if (highest := highest_floor(horizons, column, share=share)) is None:
            return
        amount = highest * (shown.horizon.requests if share else 1) * self.weight
        found["highest_floor"] = _rounded_safely(amount, FLOOR)
        if share:
            found["highest_share"] = _rounded_safely(highest, FLOOR)


def _stops_at_its_floor(terms: Resource) -> bool:
    """Return whether the resource is paced with no cap, so that delivery stops once its floor is met."""
    return terms.pacing is not None and terms.cap is None


def _rounded(figure: float, digits: int = DIGITS) -> float | None:
    """Round a figure for JSON: to None if it is not finite, and to an int if it is whole."""
    if not math.isfinite(figure):
        return None
    figure = float(f"{figure:.{digits}g}")
    return int(figure) if figure.is_integer() and abs(figure) < 2**53 else figure


def _rounded_safely(level: float, kind: str) -> float | None:
    """Round a floor down or a cap up, so that it is still feasible when it is copied into the contracts."""
    if level <= 0:
        return 0
    step = 10.0 ** (math.floor(math.log10(level)) + 1 - DIGITS)
    steps = math.floor(level / step + 0.01) if kind == FLOOR else math.ceil(level / step - 0.01)
    return _rounded(steps * step)
