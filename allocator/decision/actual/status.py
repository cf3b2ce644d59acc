"""Judge the actual routing for a pool's status, and work out the pool's gain over it."""

import math
from typing import NotRequired, TypedDict, cast

import msgspec
import numpy as np

from allocator.decision.actual.routing import ActualRouting, Tally
from allocator.decision.further_status import ShareOfRequests, shares_of_requests
from allocator.decision.judging import horizon_result, lifetime_counts
from allocator.decision.ledger import Ledger
from allocator.decision.limit_status import LimitsStatus, limits_status
from allocator.decision.periods import HorizonCounts, HorizonResult
from allocator.formats.wording import rounded_amount
from allocator.kernels.compilation import Flags

ROUNDING = 1e-11  # Two sums that differ by less than this share are equal.


class ActualResource(TypedDict):
    """One resource under the actual routing, in the current horizon. A share's amount is of that routing's base."""

    floor: float | None
    cap: float | None
    used: float
    cap_broken: bool
    share_of_requests: NotRequired[ShareOfRequests]  # A bare share is of the requests whose channel is known.


class NotOfferedStatus(TypedDict):
    """The requests that named one `actual` outside their options."""

    requests: int
    first_id: str


class Compared(TypedDict):
    """Each routing's net revenue on the requests that count in the gain, which is their difference."""

    policy: float
    actual: float


class ActualStatus(TypedDict):
    """The routing that the requests' `actual` channels describe, judged on the same options and contracts."""

    revenue: float
    penalties: NotRequired[float]
    rebates: NotRequired[float]
    assigned: int
    floors_missed: int
    caps_broken: int
    over_frequency_caps: NotRequired[int]  # This many requests broke a frequency cap. It is there only if any did.
    windows_not_judged: NotRequired[int]  # These ended before the first `actual`. It is there only if any did.
    not_named: int
    not_offered: int
    not_offered_by_name: NotRequired[dict[str, NotOfferedStatus]]
    compared: Compared
    left_out: int  # This many requests do not count in `gain`.
    gain: float
    gain_share: float | None  # This is None if the actual result is 0, or the two have opposite signs.
    missed: list[str]  # These resources missed a floor in any window,
    missed_by_policy: list[str]  # and these did so under the pool's own routing.
    resources: dict[str, ActualResource]


def missed_floors(ledger: Ledger, now: HorizonResult, limits: LimitsStatus) -> Flags:
    """Flag the resources that have missed a floor in any period or window."""
    missed = now.missed.copy()
    missed[np.flatnonzero(ledger.past.missed.resources)] = True
    missed[[column for column, own in limits.entries.items() if any(each["floors_missed"] for each in own)]] = True
    return missed


def actual_status(routing: ActualRouting, own: HorizonCounts, own_missed: Flags, *, ended: bool) -> ActualStatus:
    """Return the status of a routing that has a ledger. `own` has the pool's counts within its dates."""
    ledger, tally = routing.ledger, routing.tally
    assert ledger
    now, limits, names = horizon_result(ledger, ended=ended), limits_status(ledger, ended=ended), ledger.contracts.names
    counts = lifetime_counts(ledger, now.counts.plus(limits.counts))
    counts.revenue += routing.early.revenue
    not_named = own.requests - counts.assigned - tally.not_offered
    unknown = tally.not_offered + not_named * ledger.pool.must_assign
    compared = _compared(own, counts, tally, has_gaps=unknown > 0)
    gain, gain_share = _gain(compared, noise=ROUNDING * max(abs(own.revenue), abs(counts.revenue)))
    columns = now.floor, now.cap, now.used, now.broken
    status: ActualStatus = {
        "revenue": counts.revenue,
        "penalties": counts.penalties,
        "rebates": counts.rebates,
        "assigned": counts.assigned,
        "floors_missed": counts.floors_missed,
        "caps_broken": counts.caps_broken,
        "over_frequency_caps": tally.over_frequency_caps,
        "windows_not_judged": tally.windows_before,
        "not_named": not_named,
        "not_offered": tally.not_offered,
        "not_offered_by_name": msgspec.to_builtins(tally.not_offered_by_name),
        "compared": compared,
        "left_out": unknown + tally.dropped,
        "gain": gain,
        "gain_share": gain_share,
        "missed": [names[column] for column in np.flatnonzero(missed_floors(ledger, now, limits))],
        "missed_by_policy": [names[column] for column in np.flatnonzero(own_missed)],
        "resources": dict(zip(names, map(_resource, *(column.tolist() for column in columns)), strict=True)),
    }
    for column, share in shares_of_requests(ledger.accounts, int(ledger.totals[0].seen)).items():
        status["resources"][names[column]]["share_of_requests"] = share
    rare = ActualStatus.__optional_keys__
    return cast(ActualStatus, {key: value for key, value in status.items() if value or key not in rare})


def _compared(own: HorizonCounts, actual: HorizonCounts, tally: Tally, *, has_gaps: bool) -> Compared:
    own_terms, actual_terms = own.rebates - own.penalties, actual.rebates - actual.penalties
    if has_gaps and own_terms > actual_terms:  # Gaps use nothing, and so may be the only cause of that difference.
        own_terms = actual_terms = 0.0
    return {
        "policy": own.revenue - tally.own_left_out - tally.own_left_out_before + own_terms,
        "actual": actual.revenue - tally.actual_left_out + actual_terms,
    }


def _gain(compared: Compared, noise: float) -> tuple[float, float | None]:
    """Return the gain, and its share of the actual result. An amount within the `noise` of rounding counts as 0."""
    after, before = compared["policy"], compared["actual"]
    gain = after - before if abs(after - before) > noise else 0.0
    return gain, gain / abs(before) if abs(before) > noise and after * math.copysign(1, before) >= -noise else None


def _resource(floor: float, cap: float, used: float, broken: bool) -> ActualResource:
    return {
        "floor": rounded_amount(floor) or None,
        "cap": rounded_amount(cap) if cap < math.inf else None,
        "used": rounded_amount(used),
        "cap_broken": broken,
    }
