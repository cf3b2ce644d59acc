"""Describe the further limits for a pool's status. A window that is still open is judged as the horizon is."""

import math
from collections import defaultdict
from typing import NamedTuple, NotRequired

import numpy as np

from allocator.contracts.terms import floors_over
from allocator.decision import pace
from allocator.decision.further_status import WrittenShares, shares_of_requests, written_shares
from allocator.decision.ledger import Ledger
from allocator.decision.limit_ledger import Windows
from allocator.decision.periods import HorizonCounts, is_short, judge, one_use_of
from allocator.formats.wording import count_of, limit_name, naming, rounded_amount
from allocator.kernels.compilation import Flags, Floats


class LimitStatus(WrittenShares):
    """One further limit's entry in a status. A share is given as an amount, for the current window's requests."""

    period: str | None
    floor: float | None  # This is the floor of a whole window, and `current_floor` that of the current one.
    cap: float | None
    current_floor: float | None
    used: float
    windows: int  # This many have begun within the resource's dates.
    floors_missed: int
    per: NotRequired[str]  # `cap` is for each value of this attribute, and `used` is of all together.
    met: NotRequired[bool]  # This is there, and true, while a share is short by less than one use.
    cap_kept: NotRequired[bool]  # This is there, and true, while the use is above the cap and does not break it.


class LimitsStatus(NamedTuple):
    """The limits' entries by their resource's column, what the current windows add to the counts, and warnings."""

    entries: dict[int, list[LimitStatus]]
    counts: HorizonCounts
    warnings: list[str]


def nearly_met(windows: Windows) -> Flags:
    """Flag the floors that count as met, because they are shares and lack less than one use."""
    used, floor = windows.held["used"], windows.floor
    return is_short(used, floor) & ~is_short(used, floor, one_use_of(windows.held, "floor_share"))


def above_unbroken(used: Floats, cap: Floats, broken: Flags) -> Flags:
    """Flag the caps that are passed and yet kept, as a share is by less than one use, or a cap that was lowered."""
    return (used > cap * (1 + pace.SLACK)) & ~broken


def limits_status(ledger: Ledger, *, ended: bool) -> LimitsStatus:
    """Return the status of every limit but the pacing rows. `ended` says that no more requests will come."""
    contracts, limits, totals = ledger.contracts, ledger.limits, ledger.totals[0]
    rows = np.flatnonzero(~limits.rows["paced"])
    now, history, terms = ledger.limit_windows(rows), limits.history[rows], contracts.limits[rows]
    over = ended | (now.held["closes"] <= max(totals.clock, limits.position.time))
    missed, broken, penalties = (each * now.repeats for each in judge(now.held, now.floor, now.cap, over))
    counts = HorizonCounts(0, 0, 0.0, math.fsum(penalties), int(missed.sum()), int(broken.sum()))
    cap_kept = above_unbroken(now.held["used"], now.cap, broken > 0)
    missed, broken = missed + history["floors_missed"], broken + history["caps_broken"]

    entries, periods = defaultdict(list), [contracts.calendars[place].period for place in terms["calendar"].tolist()]
    whole = floors_over(terms, totals.seen - now.held["seen_before"])
    whole = np.where(now.held["floor_share"] > terms["floor_share"], now.floor, whole)
    columns = (terms["owner"], whole, now.cap, now.floor, now.held["used"], history["windows"] + now.repeats, missed)
    for period, owner, floor, cap, current_floor, used, windows, floors_missed in zip(
        periods, *(column.tolist() for column in columns), strict=True
    ):
        entry: LimitStatus = {
            "period": period,
            "floor": rounded_amount(floor) or None,
            "cap": rounded_amount(cap) if cap < math.inf else None,
            "current_floor": rounded_amount(current_floor) or None,
            "used": rounded_amount(used),
            "windows": windows,
            "floors_missed": floors_missed,
        }
        entries[owner].append(entry)
    in_order = [entry for own in entries.values() for entry in own]
    for row in np.flatnonzero(nearly_met(now)).tolist():
        in_order[row]["met"] = True
    for row in np.flatnonzero(cap_kept).tolist():
        in_order[row]["cap_kept"] = True
    for row, share in shares_of_requests(limits.rows[rows], int(totals.seen)).items():
        in_order[row]["share_of_requests"] = share
    for owner in {*contracts.further.shares["owner"].tolist(), *contracts.further.frequency_caps["owner"].tolist()}:
        for entry, limit in zip(entries.get(owner, ()), contracts.resources[owner].further_limits, strict=True):
            entry.update(written_shares(limit))
            if limit.per:
                entry["per"], entry["cap"] = limit.per, rounded_amount(float(limit.cap or 0))

    warnings = []
    for problem, failures in (("Floor missed", missed), ("Over the cap after an adjustment", broken)):
        for period in dict.fromkeys(periods[row] for row in np.flatnonzero(failures).tolist()):
            own = failures * np.array([each == period for each in periods])
            windows = count_of(int(own.sum()), limit_name("window", period or "horizon"))
            owners = [contracts.names[column] for column in np.unique(terms["owner"][own > 0])]
            warnings.append(naming(f"{problem} in {windows}", owners))
    return LimitsStatus(entries, counts, warnings)
