"""Report a conflict, and the changes that mend it, in the words and amounts of the contracts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from allocator.analysis.checking import conflict
from allocator.analysis.checking.declared import ConflictMember, FloorChange, Infeasibility
from allocator.analysis.checking.headroom import mending_ratio
from allocator.analysis.checking.limits import CAP, FLOOR, Limit, Limits, conflict_weights
from allocator.analysis.checking.rounding import rounded, rounded_safely, rounded_share
from allocator.analysis.horizon_programs import PACING, PLAIN
from allocator.analysis.term_windows import OWN
from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource
from allocator.kernels.compilation import Floats

MAX_LEVELS_SOLVED = 8  # A larger conflict gets no level for each limit, since each takes a program of its own.


def infeasibility_of(pool: Pool, limits: Limits, weight: float) -> Infeasibility:
    """Explain an infeasible horizon, each of whose requests stands for `weight` requests."""
    return _Explanation(pool, limits, weight).infeasibility()


def stops_at_its_floor(terms: Resource) -> bool:
    """Return whether the resource is paced with no cap, so that delivery stops once its floor is met."""
    return terms.pacing is not None and terms.cap is None


class _Explanation:
    def __init__(self, pool: Pool, limits: Limits, weight: float) -> None:
        self.pool, self.limits, self.weight, self.names = pool, limits, weight, limits.horizon.names

    def _terms(self, name: str) -> Resource:
        return self.pool.resources.get(name) or Resource()

    def _amount(self, column: int, level: float) -> float:
        """Convert a level in a program back to an amount in the contracts."""
        return (level + float(self.limits.horizon.adjusted[column])) * self.weight

    def infeasibility(self) -> Infeasibility:
        limits = self.limits
        members, floor = conflict.small_conflict(limits), limits.program.floor
        short, unassigned, delivered = conflict.least_shortfalls(limits)
        mend: list[FloorChange] = [
            {
                "resource": self.names[column],
                "floor": rounded(self._amount(column, floor[column]), 11),
                "mended_at": rounded_safely(self._amount(column, floor[column] - short[column]), FLOOR),
            }
            for column in np.flatnonzero(short[: len(limits.horizon.names)]).tolist()
        ]
        mend += [*self._further_floors_to_lower(short), *self._shares_to_lower(short, delivered)]
        others = replace(limits.keeping(members), must_assign=False)
        conflicting = [self._member(limit, members) for limit in members]
        if self.pool.must_assign and conflict_weights(others) is None:
            conflicting.append({"resource": None, "limit": "must_assign", "amount": None, "mended_at": None})
        return {
            "lacking": rounded(float(short.sum()) * self.weight) or 0,
            "unassigned": rounded(unassigned * self.weight) or 0,
            "conflict": conflicting,
            "mend": mend,
        }

    def _further_floors_to_lower(self, short: Floats) -> Iterator[FloorChange]:
        """Yield a change for each further limit that falls short, which is enough for its worst window."""
        limits, horizon = self.limits, self.limits.horizon
        floor, rows = (
            limits.program.floor,
            np.flatnonzero((short > 0) & (horizon.group != OWN) & (horizon.term == PLAIN)),
        )
        worst = {limits.of_row(row, FLOOR): row for row in rows[np.argsort(short[rows] / floor[rows])].tolist()}
        for limit, row in sorted(worst.items()):
            whole = self._declared(limit) or floor[row] * self.weight
            yield {
                "resource": self.names[limit.column],
                "period": limit.group or None,
                "floor": rounded(whole, 11),
                "mended_at": rounded_safely(whole * (1 - short[row] / floor[row]), FLOOR),
            }

    def _shares_to_lower(self, short: Floats, delivered: Floats) -> Iterator[FloorChange]:
        """Yield a change for each "N% of NAME" that falls short, which is enough for its worst window."""
        limits, delivered = self.limits, np.maximum(delivered, 0)
        rows = np.flatnonzero((short > 0) & (limits.horizon.term != PLAIN))
        rows = rows[np.argsort(short[rows] / (delivered + short)[rows])]
        for limit, row in sorted({limits.of_row(row, FLOOR): row for row in rows.tolist()}.items()):
            share, owed = limits.horizon.terms[limit.term], delivered[row] + short[row]
            change: FloorChange = {
                "resource": self.names[limit.column],
                "floor": rounded(owed * self.weight),
                "mended_at": rounded_safely(delivered[row] * self.weight, FLOOR),
                "share": share.written,
                "mended_share": rounded_share(share, share.level * delivered[row] / owed, FLOOR),
            }
            if limit.group != OWN:
                change["period"] = limit.group or None
            yield change

    def _declared(self, limit: Limit) -> float | None:
        """Return the amount that the contracts give a further limit's floor or cap, unless it is a share."""
        further = self._terms(self.names[limit.column]).further_limits
        alike = (each for each in further if (each.period or self.pool.period or "") == limit.group and not each.per)
        amounts = [amount for each in alike if isinstance(amount := getattr(each, limit.kind), float)]
        return (max if limit.kind == FLOOR else min)(amounts, default=None)

    def _member(self, limit: Limit, members: list[Limit]) -> ConflictMember:
        (column, kind, group, term), name = limit, self.names[limit.column]
        limits, terms = self.limits, self._terms(name)
        if term != PLAIN:
            return self._further_member(limit, members)
        if group == PACING or ((kind, group) == (CAP, OWN) and stops_at_its_floor(terms)):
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
            "amount": rounded(self._amount(column, level), 11),
            "mended_at": None if feasible is None else rounded_safely(self._amount(column, feasible), kind),
        }

    def _further_member(self, limit: Limit, members: list[Limit]) -> ConflictMember:
        """Describe a share of another quantity, or a frequency cap."""
        term, name = self.limits.horizon.terms[limit.term], self.names[limit.column]
        member: ConflictMember = {"resource": name, "limit": limit.kind, "amount": None, "mended_at": None}
        if limit.group != OWN:
            member["period"] = limit.group or None
        if term.per:
            return member | {"amount": rounded(term.level, 11), "per": term.per}
        ratio = mending_ratio(self.limits, members, limit) if len(members) <= MAX_LEVELS_SOLVED else None
        mended = None if ratio is None else rounded_share(term, ratio, limit.kind)
        return member | {"share": term.written, "mended_share": mended}
