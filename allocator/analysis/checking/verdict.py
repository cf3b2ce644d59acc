"""Decide from a log whether a pool's contracts can be kept, and what each one costs."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Mapping
from itertools import islice

import numpy as np

from allocator.analysis.checking.available import Availability, add_available, is_bare_share
from allocator.analysis.checking.contradictions import contradictions
from allocator.analysis.checking.declared import (
    Infeasibility,
    PeriodFindings,
    PoolFindings,
    ResourceFindings,
    unchecked,
)
from allocator.analysis.checking.evidence import Evidence
from allocator.analysis.checking.headroom import headroom as headroom_of
from allocator.analysis.checking.headroom import highest_floor, highest_ratio, least_lift
from allocator.analysis.checking.infeasibility import infeasibility_of, stops_at_its_floor
from allocator.analysis.checking.limits import FLOOR, Limits
from allocator.analysis.checking.notes import examined_days, has_hard_floor
from allocator.analysis.checking.rounding import rounded, rounded_safely
from allocator.analysis.guarantee import guarantee_over
from allocator.analysis.horizon_programs import PART_OF_A_REBATE, PLAIN, HorizonProgram
from allocator.analysis.term_windows import OWN
from allocator.contracts.pool import span_of
from allocator.contracts.resource import Resource
from allocator.contracts.terms import zero_padded
from allocator.formats.wording import some_names
from allocator.kernels.compilation import Floats
from allocator.lp import RebateSolution, Solution, solve_with_rebates

TOLERANCE = 1e-8  # This is relative to the optimum. Prices need a tighter tolerance than a bound does.
SECONDS_FOR_HIGHEST_FLOORS, LEAST_HIGHEST_FLOORS = 10.0, 5  # Each highest floor takes a program of its own.
SECONDS_FOR_AVAILABLE = 30.0  # So does each available amount.
PERIODS = ("hour", "day", "week", "month", "quarter", "year")
POOLS_WITH_FULL_EFFORT = 12  # More pools than this share the time and the least count of this many.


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
    return found | {
        "notes": [*found["notes"], *evidence.causes, *evidence.notes, "The log has no request of this pool."]
    }


class _PoolCheck:
    """Solve one pool's programs at the size of the log, and report their amounts scaled up to the horizon."""

    def __init__(self, evidence: Evidence, effort: float = 1.0) -> None:
        self.effort = effort
        self.evidence, self.pool, self.weight = evidence, evidence.pool, evidence.weight
        self.horizons = [Limits.of(horizon) for horizon in evidence.horizons()]
        self.optima = [
            solve_with_rebates(each.horizon.program, each.horizon.rebate, TOLERANCE) for each in self.horizons
        ]
        self.solutions = [optimum.solution for optimum in self.optima]
        self.availabilities = [Availability(each, exact=not evidence.layout) for each in self.horizons]
        self.names = self.horizons[-1].horizon.names
        relaxations = dict.fromkeys(note for limits in self.horizons for note in limits.horizon.relaxations)
        self.causes = [*evidence.causes, *contradictions(self.pool)]
        self.notes = [*evidence.notes, *self.causes, *relaxations]
        self.notes += [PART_OF_A_REBATE] * (not all(optimum.exact for optimum in self.optima))

    def findings(self, wanted: Collection[str]) -> PoolFindings:
        failing = [limits for limits, each in zip(self.horizons, self.solutions, strict=True) if not each.feasible]
        judged = failing or self.horizons
        margin, headroom, place = math.nan, math.nan, 0
        if not any(limits.is_large for limits in failing):
            margin, _ = least_lift(judged, self._by_largest_use)
            headroom, place = headroom_of(judged)
        tightest = judged[place]
        if not failing:  # Rounding must not contradict the verdict.
            margin, headroom = max(margin, 0.0), max(headroom, 0.0)
        infeasibility = (
            infeasibility_of(self.pool, tightest, self.weight)
            if failing
            else Infeasibility(lacking=0, unassigned=0, conflict=[], mend=[])
        )
        promises = guarantee_over(self.pool, self.evidence.log, tightest.slack).promises if not failing else {}
        layout, unchecked_floors = self.evidence.layout, self._unchecked_floors()
        found: PoolFindings = {
            "feasible": False if failing else None if unchecked_floors else True,
            "requests": layout.log.counts.total() or layout.log.untimed if layout else self.evidence.requests,
            "horizon": round(self.evidence.requests * self.weight),
            "margin": rounded(margin),
            "headroom": rounded(headroom) if headroom >= -1 else None,
            "bound": None if failing else rounded(sum(map(self._bound, self.horizons, self.solutions)), 10),
            **infeasibility,
            "guarantee": {name: {"holds": each.holds, "summary": each.summary} for name, each in promises.items()},
            "notes": self.notes,
            "causes": self.causes,
            "resources": self._resources(tightest, wanted, infeasibility),
        }
        if unchecked_floors:
            found["unchecked"] = unchecked_floors
        if layout:
            start, end = examined_days(layout)
            error = self.evidence.likely_error(0, np.ones(self.evidence.requests))
            found["forecast"] = {"start": start, "end": end, "error": round(error)}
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
            if not layout and (self.horizons[0] in failing or self.horizons[-1] in failing):
                self.notes.append("If the log holds only part of its first or last period, leave that part out.")
        return found

    def _unchecked_floors(self) -> list[str]:
        """Return the resources with a hard floor that no program holds.

        Its supply is unknown, its dates end before the first period, or its window outlasts a period.
        """
        pool, opens = self.pool, self.horizons[0].horizon.span.opens
        longer = PERIODS[PERIODS.index(pool.period) + 1 :] if pool.period else ()
        hard = {name: terms for name, terms in pool.resources.items() if has_hard_floor(terms)}
        ended = [name for name, terms in hard.items() if pool.period and span_of(terms, pool.zone)[1] <= opens]
        if ended:
            self.notes.append(f"The dates of {some_names(ended)} end before these periods. Give the pool a `start`.")
        return [
            name
            for name, terms in hard.items()
            if name in self.evidence.unknown
            or name in ended
            or any(limit.floor and limit.penalty is None and limit.period in longer for limit in terms.limits or ())
        ]

    def _terms(self, name: str) -> Resource:
        return self.pool.resources.get(name) or Resource()

    def _by_largest_use(self, limits: Limits) -> tuple[Floats, Floats]:
        """Return the floors and the lift of the paper's ξ: every request, at the resource's largest use."""
        floor = limits.program.floor
        declared = zero_padded(
            np.array([self._terms(name).max_use or 0.0 for name in limits.horizon.names]), len(floor)
        )
        unit = np.where(declared > 0, declared, limits.largest_use)
        return floor, np.where(limits.program.floored, unit * max(limits.horizon.requests, 1), 0.0)

    def _bound(self, limits: Limits, solution: Solution) -> float:
        return (solution.bound + limits.horizon.adjusted_revenue) * self.weight

    def _period(self, limits: Limits, solution: Solution) -> PeriodFindings:
        bound = rounded(self._bound(limits, solution), 10)
        horizon = limits.horizon
        requests = round(horizon.requests * self.weight) if self.evidence.layout else horizon.requests
        return {"period": horizon.period, "requests": requests, "feasible": solution.feasible, "bound": bound}

    def _resources(
        self, shown: Limits, wanted: Collection[str], infeasibility: Infeasibility
    ) -> dict[str, ResourceFindings]:
        """Return each resource's findings.

        Amounts are those of `shown`, and prices are means over feasible horizons.
        """
        count, solution = len(shown.horizon.names), self.solutions[self.horizons.index(shown)]
        prices = [
            zero_padded(limits.horizon.prices(each.prices), len(self.names))[:count]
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
                "floor": rounded(floor, 11) or None,
                "cap": None if stops_at_its_floor(self._terms(name)) else rounded(cap, 11),
                "used": rounded(used),
                "price": rounded(price),
                "highest_floor": None,
                "available": None,
                "available_error": None,
            }
            for name, floor, cap, used, price in zip(self.names, *(each.tolist() for each in columns), strict=False)
        }
        _add_further_terms(resources, shown.horizon, self.optima[self.horizons.index(shown)], self.weight)
        # The costliest floors come first. A share's use stands in for its amount.
        floor = np.where(["floor_share" in each for each in resources.values()], np.nan_to_num(columns[2]), floor)
        chosen = np.lexsort((floor == 0, np.nan_to_num(np.minimum(price, 0)) * floor)).tolist()
        for name in self.evidence.unknown:
            declared = self._terms(name).floor
            resources[name] |= {"floor": declared if isinstance(declared, float) else None, "used": None, "price": None}
        chosen = [column for column in chosen if self.names[column] not in self.evidence.unknown]
        if wanted:
            chosen = [column for column in chosen if self.names[column] in wanted]
        named = {member["resource"] for member in infeasibility["conflict"] if member["limit"] == FLOOR}
        first = sorted(chosen, key=lambda column: self.names[column] not in named)
        for column in first if wanted else self._while_there_is_time(first, SECONDS_FOR_AVAILABLE, "Available amounts"):
            add_available(resources[self.names[column]], self.evidence, self.availabilities, column)
        if infeasibility["conflict"] and not wanted:  # Lowering one floor helps only if it is in every conflict.
            alone = all(change["resource"] in named for change in infeasibility["mend"])
            chosen = [column for column in chosen if alone and self.names[column] in named]
        for column in (
            chosen if wanted else self._while_there_is_time(chosen, SECONDS_FOR_HIGHEST_FLOORS, "Highest floors")
        ):
            self._add_highest_floor(resources[self.names[column]], column, shown)
        return resources

    def _while_there_is_time(self, columns: list[int], seconds: float, what: str) -> Iterator[int]:
        deadline = time.process_time() + seconds * self.effort
        for done, column in enumerate(columns):
            if done >= LEAST_HIGHEST_FLOORS * self.effort and time.process_time() >= deadline:
                self.notes.append(
                    f"{what} are worked out for the {done:,} dearest contracts of {len(columns):,}. "
                    "Name any others with --resource."
                )
                return
            yield column

    def _add_highest_floor(self, found: ResourceFindings, column: int, shown: Limits) -> None:
        terms = self._terms(self.names[column])
        if stops_at_its_floor(terms):  # Its pacing would change with its floor.
            return
        horizons = [each for each in self.horizons if column < len(each.horizon.names)]
        if "floor_share" in found:
            if (ratio := highest_ratio(horizons, column)) is not None:
                found["highest_share"] = rounded(ratio)
            return
        if terms.start or terms.end:
            horizons = [each for each in horizons if each.horizon.program.floor[column] > 0] or [shown]
        share = is_bare_share(terms.floor)
        if (highest := highest_floor(horizons, column, share=share)) is None:
            return
        amount = highest * (shown.horizon.requests if share else 1) * self.weight
        found["highest_floor"] = rounded_safely(amount, FLOOR)
        if found["available"] is not None and not self.pool.period:  # It may have been found less exactly.
            found["available"] = max(found["available"], found["highest_floor"] or 0)
        if share:
            found["highest_share"] = rounded_safely(highest, FLOOR)


def _add_further_terms(
    resources: dict[str, ResourceFindings], horizon: HorizonProgram, optimum: RebateSolution, weight: float
) -> None:
    """Add each resource's own floor and cap of the form "N% of NAME", and its rebate."""
    for row in np.flatnonzero((horizon.group == OWN) & (horizon.term != PLAIN)).tolist():
        found, share = resources[horizon.names[horizon.owner[row]]], horizon.terms[horizon.term[row]].written
        found["cap_share" if horizon.program.cap[row] < math.inf else "floor_share"] = share
    for row in np.flatnonzero(horizon.rebate).tolist():
        found = resources[horizon.names[horizon.owner[row]]]
        found["rebate"] = rounded(horizon.rebate[row] * weight, 11) or 0
        found["rebate_earned"] = bool(optimum.earned[row]) if optimum.solution.feasible else None
