"""Where a pool and each of its contracts stand, in the shape of `summary.json`."""

import math
from typing import Any

import numpy as np

from allocator.contracts.local_time import DAY, local
from allocator.contracts.pool import span_of
from allocator.decision import pace
from allocator.decision.decider import Decider
from allocator.decision.periods import Counts, Standing
from allocator.errors import shown
from allocator.kernels.compilation import Flags, Floats

Status = dict[str, Any]
_NAMED_IN_A_WARNING = 5


def pool_status(decider: Decider, *, ended: bool = False) -> Status:
    """`ended` says that no more requests will come, so that shares are of those that did.

    With periods, the counts are sums over all of them, and `resources` are those of the latest.
    """
    view, tally, past = decider.view, decider.tally, decider.past
    now = decider.standing(ended=ended)
    projected, at_risk = (now.used, now.missed) if ended else pace.projection(view)
    at_risk = (at_risk | now.missed) & (now.used < now.floor * (1 - pace.SLACK))
    latest = _status(decider, now, projected, at_risk)
    earlier = list(past)

    status = latest | _counts(decider, past.counts.plus(now.counts))
    status |= {"requests": tally.requests, "rejections": dict(sorted(tally.rejections.items()))}
    status["options_passed_over"] = tally.passed_over
    status["warnings"] = [
        *tally.warnings,
        *(_about_an_early_end(decider) if ended else ()),
        *_about_the_past(decider, earlier),
        *latest["warnings"],
    ]
    if decider.pool.period:
        periods = [_status(decider, closed, closed.used, closed.missed) for closed in earlier]
        status["periods"] = [*periods, latest] if now.period else []
    return status


def _status(decider: Decider, horizon: Standing, projected: Floats, at_risk: Flags) -> Status:
    names = decider.contracts.names
    columns = (horizon.floor, horizon.cap, horizon.used, horizon.price, projected, at_risk)
    return {
        **({"period": horizon.period} if decider.pool.period else {}),
        "policy": decider.pool.policy,
        **_counts(decider, horizon.counts),
        "rejections": dict(sorted(horizon.rejections.items())),
        "warnings": [
            *_about(names, horizon.missed, "Floor missed"),
            *_about(names, at_risk & ~horizon.missed, "Floor at risk at the present pace"),
            *_about(names, horizon.broken, "Over the cap after an adjustment"),
        ],
        "resources": dict(zip(names, map(_resource, *(column.tolist() for column in columns)), strict=False)),
    }


def _counts(decider: Decider, counts: Counts) -> Status:
    fined = counts.penalties or np.isfinite(decider.contracts.terms["penalty"]).any()
    return {
        "requests": counts.requests,
        "assigned": counts.assigned,
        "revenue": counts.revenue,
        **({"penalties": counts.penalties} if fined else {}),
        "bound": None,
        "ratio": None,
        "floors_missed": counts.floors_missed,
        "caps_broken": counts.caps_broken,
    }


def _about_an_early_end(decider: Decider) -> list[str]:
    pool, totals = decider.pool, decider.view.totals[0]
    if totals["seen"] < totals["assured"]:
        return [
            f"The log ended after {totals['seen']:,} of the horizon's {totals['assured']:,.0f} requests. "
            "Lower `requests`, or leave it out to have the log counted."
        ]
    if pool.timed and decider.tally.requests and not decider.past.counts.requests + totals["seen"]:
        return ["No request came within the pool's dates. Check `start` and `end` against the log's times."]
    if pool.end and totals["seen"] and span_of(pool, pool.zone)[1] - totals["clock"] > DAY:
        last = local(totals["clock"], pool.zone).date()
        return [f"The log ended on {last}, before the pool's end, {pool.end}. Floors are judged as they stood then."]
    return []


def _about_the_past(decider: Decider, earlier: list[Standing]) -> list[str]:
    names, warnings = decider.contracts.names, []
    if short := [closed for closed in earlier if closed.counts.floors_missed]:
        missed = np.zeros(len(names), np.bool_)
        for closed in short:
            missed[: len(closed.missed)] |= closed.missed
        when = f"{len(short):,} earlier periods, the last" if len(short) > 1 else "the period of"
        warnings += _about(names, missed, f"Floor missed in {when} {short[-1].period}")
    if forgotten := decider.past.forgotten:
        warnings.append(f"The first {forgotten:,} periods count in the totals, but are no longer listed.")
    return warnings


def _resource(floor: float, cap: float, used: float, price: float, projected: float, at_risk: bool) -> Status:
    return {
        "floor": _tidy(floor) if floor else None,
        "cap": _tidy(cap) if cap < math.inf else None,
        "used": _tidy(used),
        "price": price + 0.0,
        "projected": _tidy(projected),
        "at_risk": at_risk,
    }


def _tidy(amount: float) -> float:
    """Without the last digits that summing leaves, and with no ".0"."""
    if not amount.is_integer():
        amount = float(f"{amount:.11g}")
    return int(amount) if amount.is_integer() and abs(amount) < 2**53 else amount


def _about(names: list[str], flagged: np.ndarray, problem: str) -> list[str]:
    columns = np.flatnonzero(flagged)
    listed = ", ".join(shown(names[column]) for column in columns[:_NAMED_IN_A_WARNING])
    more = len(columns) - _NAMED_IN_A_WARNING
    return [f"{problem}: {listed}{f' and {more:,} more' if more > 0 else ''}."] if listed else []
