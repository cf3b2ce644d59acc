"""Build a pool's status: its counts, its warnings and each contract's progress, as `summary.json` holds them."""

import math
from typing import NotRequired, TypedDict

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, local
from allocator.contracts.pool import span_of
from allocator.decision import pace
from allocator.decision.actual.status import ActualStatus, actual_status, missed_floors
from allocator.decision.decider import Decider
from allocator.decision.further_status import FurtherStatus, further_statuses, shares_of_requests
from allocator.decision.judging import lifetime_counts, own_windows
from allocator.decision.limit_status import LimitStatus, above_unbroken, limits_status, nearly_met
from allocator.decision.periods import HorizonCounts, HorizonResult
from allocator.formats.wording import count_of, naming, rounded_amount
from allocator.kernels.compilation import Flags, Floats
from allocator.policies.adaptive.planning.outlook import Outlook


class ResourceStatus(FurtherStatus):
    """One resource's entry in a status. A floor or cap that it does not have is None."""

    floor: float | None
    cap: float | None
    used: float
    planned: float  # The plan expected this use by now, or by the end in a closed period.
    price: float
    projected: float  # The resource will end at this use, by the plan or else at its recent pace.
    at_risk: bool
    behind: bool  # The use is clearly below `planned`, and there is still time to meet the floor.
    met: NotRequired[bool]  # This is there, and true, while a share is short by less than one use.
    cap_kept: NotRequired[bool]  # This is there, and true, while the use is above the cap and does not break it.
    limits: NotRequired[list[LimitStatus]]  # A limit's windows need not be periods, so those have none.


class StatusCounts(TypedDict):
    """The figures of a status that add up over periods. `bound` and `ratio` are None until the bound is solved."""

    requests: int
    assigned: int
    unassigned: NotRequired[int]  # Only a pool with `must_assign` has this.
    revenue: float
    penalties: NotRequired[float]  # Only a pool with a `penalty` has this.
    rebates: NotRequired[float]  # Only a pool with a `rebate` has this.
    bound: float | None
    ratio: float | None
    floors_missed: int
    caps_broken: int


class HorizonStatus(StatusCounts):
    """The status of one horizon, such as one of a pool's periods."""

    period: NotRequired[str | None]  # Only a pool with a `period` has this.
    policy: str
    rejections: dict[str, int]  # These are counted by reason.
    warnings: list[str]
    resources: dict[str, ResourceStatus]


class Status(HorizonStatus):
    """A pool's entry in `summary.json`. With periods, the counts cover all of them and `resources` the latest."""

    options_passed_over: int
    cancelled: NotRequired[int]  # Only a pool with `cancellable` has this.
    outside_dates: NotRequired[int]  # A pool has this once a request has come outside its dates.
    actual: NotRequired[ActualStatus]  # A pool has this once a request within its dates has named an `actual`.
    periods: NotRequired[list[HorizonStatus]]
    earlier_periods: NotRequired[int]  # A stream has so many before `periods`, in its state folder's `periods.jsonl`.


def pool_status(decider: Decider, *, ended: bool = False, with_closed: bool = True) -> Status:
    """Return the pool's status. `ended` says that no more requests will come, so shares are of those that did.

    Without `with_closed`, `periods` lists only the current one, and the cost does not grow with the pool's age.
    """
    lifetime, past = decider.ledger.lifetime, decider.ledger.past
    now, limits = decider.horizon_result(ended=ended), limits_status(decider.ledger, ended=ended)
    now = msgspec.structs.replace(now, counts=now.counts.plus(limits.counts))
    outlook = Outlook(now.planned, now.used, now.missed, now.price) if ended else decider.outlook()
    met = nearly_met(own_windows(decider.ledger, ended=ended))
    short = (now.used < now.floor * (1 - pace.SLACK)) & ~met
    at_risk = (outlook.at_risk | now.missed) & short | outlook.limit_at_risk
    # Once the log has run to the pool's end, an unmet floor is missed, and no longer merely behind.
    over = ended and decider.pool.timed and not pace.time_is_left(decider.view)
    behind = None if over else pace.behind_plan(decider.view, now.floor, now.planned)
    latest = _horizon_status(decider, now, outlook.projected, at_risk, behind)
    _add_further_terms(decider, latest, now, met, ended | pace.out_of_time(decider.view))
    in_dates = lifetime_counts(decider.ledger, now.counts)
    outside = lifetime.requests - in_dates.requests if decider.pool.timed else 0

    status: Status = {
        **latest,
        **_counts(decider, msgspec.structs.replace(in_dates, requests=lifetime.requests)),
        "rejections": dict(sorted(lifetime.rejections.items())),
        "options_passed_over": lifetime.passed_over,
        "warnings": [
            *([decider.stopped.warning(decider.pool.name)] if decider.stopped else ()),
            *lifetime.warnings,
            *([*decider.unconfirmed_jumps, *_early_end_warnings(decider)] if ended else ()),
            *_past_period_warnings(decider),
            *latest["warnings"],
            *limits.warnings,
        ],
        "resources": {
            name: {**entry, "limits": limits.entries.get(column, [])}
            for column, (name, entry) in enumerate(latest["resources"].items())
        },
    }
    for column, share in shares_of_requests(decider.ledger.accounts, int(decider.ledger.totals[0].seen)).items():
        status["resources"][decider.contracts.names[column]]["share_of_requests"] = share
    if decider.pool.cancellable:
        status["cancelled"] = lifetime.cancelled
    if outside:
        status["outside_dates"] = outside
    if decider.actual.ledger:
        missed = missed_floors(decider.ledger, now, limits)
        status["actual"] = actual_status(decider.actual, in_dates, missed, ended=ended)
    if decider.pool.must_assign and outside and not ended:  # A finished run tells of these among its shortcomings.
        status["warnings"].append("Requests came outside the pool's dates, and so were left unassigned.")
    if decider.pool.must_assign and (unassigned := status["unassigned"] - outside):
        # A stream logs each new warning, so only a final one has the count.
        how_many = count_of(unassigned, "request") if ended else "Requests"
        status["warnings"].append(f"{how_many} went unassigned in spite of `must_assign`. The rejections say why.")
    if decider.pool.period:
        periods = [closed_status(decider, closed) for closed in (past if with_closed else ())]
        status["periods"] = [*periods, latest] if now.period else []
    return status


def closed_status(decider: Decider, closed: HorizonResult) -> HorizonStatus:
    """Return the entry of one of the pool's closed periods."""
    status = _horizon_status(decider, closed, closed.used, closed.missed)
    met = (closed.used < closed.floor * (1 - pace.SLACK)) & ~closed.missed
    met[[owner for owner, earned in closed.earned.items() if not earned]] = False
    _add_further_terms(decider, status, closed, met, np.ones(len(met), np.bool_))
    return status


def _add_further_terms(
    decider: Decider, status: HorizonStatus, horizon: HorizonResult, met: Flags, over: Flags
) -> None:
    """Add the terms as they stand now, and flag the shares that are `met` only to within one use."""
    names, resources = decider.contracts.names, status["resources"]
    for column, terms in further_statuses(decider.ledger, horizon.earned, over).items():
        if names[column] in resources:
            resources[names[column]].update(terms)
    for column in np.flatnonzero(met).tolist():
        resources[names[column]]["met"] = True


def _horizon_status(
    decider: Decider, horizon: HorizonResult, projected: Floats, at_risk: Flags, behind: Flags | None = None
) -> HorizonStatus:
    names = decider.contracts.names
    planned = horizon.planned if len(horizon.planned) else np.where(horizon.floor > 0, horizon.floor, horizon.used)
    behind = np.zeros_like(at_risk) if behind is None else behind
    columns = (horizon.floor, horizon.cap, horizon.used, planned, horizon.price, projected, at_risk, behind)
    status: HorizonStatus = {
        "policy": decider.pool.policy,
        **_counts(decider, horizon.counts),
        "rejections": dict(sorted(horizon.rejections.items())),
        "warnings": [
            *_warning_naming(names, horizon.missed, "Floor missed"),
            *_warning_naming(names, at_risk & ~horizon.missed, "Floor at risk at the present pace"),
            *_warning_naming(names, horizon.broken, "Over the cap after an adjustment"),
        ],
        "resources": dict(zip(names, map(_resource_status, *(column.tolist() for column in columns)), strict=False)),
    }
    for column in np.flatnonzero(above_unbroken(horizon.used, horizon.cap, horizon.broken)).tolist():
        status["resources"][names[column]]["cap_kept"] = True
    return {"period": horizon.period, **status} if decider.pool.period else status


def _counts(decider: Decider, counts: HorizonCounts) -> StatusCounts:
    figures: StatusCounts = {
        "requests": counts.requests,
        "assigned": counts.assigned,
        "unassigned": counts.requests - counts.assigned,
        "revenue": counts.revenue,
        "penalties": counts.penalties,
        "rebates": counts.rebates,
        "bound": None,
        "ratio": None,
        "floors_missed": counts.floors_missed,
        "caps_broken": counts.caps_broken,
    }
    if not decider.pool.must_assign:
        del figures["unassigned"]
    contracts = decider.contracts
    owners, own = contracts.further.rebates["owner"], np.isfinite(contracts.terms["penalty"])
    own[owners] = contracts.terms["penalty"][owners] > 0
    if not (counts.penalties or own.any() or np.isfinite(contracts.limits["penalty"]).any()):
        del figures["penalties"]
    if not (counts.rebates or len(owners)):
        del figures["rebates"]
    return figures


def _early_end_warnings(decider: Decider) -> list[str]:
    pool, totals = decider.contracts.pool, decider.view.totals[0]
    if totals.seen < totals.assured:
        return [
            f"The log ended after {totals.seen:,} of the horizon's {totals.assured:,.0f} requests. "
            "Lower `requests`, or leave it out to have the log counted."
        ]
    if pool.timed and decider.ledger.lifetime.requests and not decider.ledger.past.counts.requests + totals.seen:
        return ["No request came within the pool's dates. Check `start` and `end` against the log's times."]
    if pool.end and totals.seen and span_of(pool, pool.zone)[1] - totals.clock > DAY:
        last = local(totals.clock, pool.zone).date()
        return [f"The log ended on {last}, before the pool's end, {pool.end}. Floors are judged as they stood then."]
    return []


def _past_period_warnings(decider: Decider) -> list[str]:
    missed = decider.ledger.past.missed
    when = f"{missed.periods:,} earlier periods, the last" if missed.periods > 1 else "the period of"
    warnings = _warning_naming(decider.contracts.names, missed.resources, f"Floor missed in {when} {missed.last}")
    if forgotten := decider.ledger.past.forgotten:
        warnings.append(f"The first {forgotten:,} periods count in the totals, but are no longer listed.")
    return warnings


def _resource_status(
    floor: float, cap: float, used: float, planned: float, price: float, projected: float, at_risk: bool, behind: bool
) -> ResourceStatus:
    return {
        "floor": rounded_amount(floor) if floor else None,
        "cap": rounded_amount(cap) if cap < math.inf else None,
        "used": rounded_amount(used),
        "planned": rounded_amount(planned),
        "price": price + 0.0,
        "projected": rounded_amount(projected),
        "at_risk": at_risk,
        "behind": behind,
    }


def _warning_naming(names: list[str], flagged: np.ndarray, problem: str) -> list[str]:
    """Return a warning that names the first few flagged resources, or no warning if none is flagged."""
    return [naming(problem, [names[column] for column in np.flatnonzero(flagged)])] if flagged.any() else []
