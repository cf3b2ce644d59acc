"""Compute the figures that the HTML report shows for one pool, with the contracts that need attention first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from allocator.contracts.terms import zero_padded
from allocator.decision import pace
from allocator.decision.decider import Decider
from allocator.decision.measurement import Measurement
from allocator.decision.pool_status import HorizonStatus, Status
from allocator.formats.wording import (
    actual_entry,
    as_written,
    current_window,
    describe_limit,
    is_cost,
    price_that_matters,
    shares_beside_use,
    use_as_written,
    who_is_behind,
)
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.reporting.gain import both_results, gain_caveats, gain_headline, gain_size, is_incomparable
from allocator.reporting.shortcomings import failures

Figures = dict[str, Any]  # Only the page's script reads these, as JSON.

_COUNTS = (
    "requests",
    "assigned",
    "unassigned",
    "revenue",
    "penalties",
    "rebates",
    "bound",
    "ratio",
    "floors_missed",
    "caps_broken",
)
_FURTHER = frozenset(
    ("floor_share", "cap_share", "share_of_requests", "met", "cap_kept", "priority", "rebate", "rebate_status")
)
_CHARTED_DIGITS = 5


def pool_figures(status: Status, decider: Decider, measurements: Sequence[Measurement], points: int) -> Figures:
    """Return a pool's figures, with about `points` numbers for charts. Other contracts get only their final figures."""
    horizons = status.get("periods") or [status]
    names = list(status["resources"])
    floor, cap, used, planned, price, missed = (
        _by_horizon(horizons, key, len(names)) for key in ("floor", "cap", "used", "planned", "price", "at_risk")
    )
    entries: list[Mapping[str, Any]] = list(status["resources"].values())
    limits = [each.get("limits", ()) for each in entries]
    unfinished = ~pace.out_of_time(decider.view) & pace.time_is_left(decider.view)
    behind = np.array([each["behind"] for each in entries], np.bool_)
    # A floor that had time left is judged by its plan, and one with nothing due yet comes last.
    due = np.where(unfinished, np.where(planned > 0, np.minimum(planned, floor), np.nan), floor)
    misses = np.nansum(missed, axis=0) - unfinished * missed[-1]
    misses += [sum(limit["floors_missed"] for limit in own) for own in limits]
    further = [_further_terms(name, entry, horizons) for name, entry in zip(names, entries, strict=True)]
    # A rebate that is out of reach is no trouble, and nor is a use above a cap that was kept.
    due[:, np.array([bool(terms and "rebate" in terms) for terms in further], np.bool_) & (misses == 0)] = np.nan
    kept = _by_horizon(horizons, "cap_kept", len(names)) == 1
    order = _most_at_risk_first(due, np.where(kept, used, cap), used, misses, behind)
    figures: Figures = {key: status.get(key) for key in (*_COUNTS, "cancelled", "policy", "rejections", "warnings")}
    figures |= {"name": decider.pool.name, "period": decider.pool.period, "contracts": len(names), "timeline": None}
    figures |= {"failures": failures(status), "costs": is_cost(status)}
    figures["resources"] = {
        "name": [names[column] for column in order.tolist()],
        **{key: values[-1, order].tolist() for key, values in (("floor", floor), ("cap", cap), ("used", used))},
        "price": _rounded(np.array([price_that_matters(status, name) for name in names])[order], 7),
        "missed": np.nansum(missed, axis=0)[order].astype(int).tolist(),
    }
    figures["behind"] = who_is_behind(status["resources"])
    figures["missed_with_time_left"] = int(missed[-1, unfinished].sum())
    if (unfinished | behind).any():
        progress = {"unfinished": unfinished, "behind": behind, "planned": planned[-1]}
        figures["resources"] |= {key: _rounded(values[order] * 1.0, 7) for key, values in progress.items()}
    if "actual" in status:
        figures["actual"] = _actual_figures(status)
        figures["resources"]["actual"] = _actual_uses(status, figures["resources"]["name"])
    if any(limits):
        figures["resources"]["limits"] = [list(map(_limit_figures, limits[column])) for column in order.tolist()]
    if any(further):
        figures["resources"]["further"] = [further[column] for column in order.tolist()]
    if status.get("periods") and (charted := points // (5 * len(horizons))):
        series = {"floor": floor, "cap": cap, "used": used, "planned": planned, "price": price, "missed": missed}
        figures["timeline"] = {
            "axis": "periods",
            "x": [period["period"] for period in horizons],
            **{key: [period.get(key) for period in horizons] for key in _COUNTS},
            "resources": {key: _rounded(values[:, order[:charted]].T, 7) for key, values in series.items()},
        }
    elif status["requests"] and not decider.pool.period and (charted := points // (3 * len(measurements) + 6)):
        figures["timeline"] = _timeline(decider, measurements, order[:charted])
    return figures


def _actual_figures(status: Status) -> Figures:
    actual: Mapping[str, Any] = status["actual"]
    counts = {key: actual.get(key) for key in ("revenue", "penalties", "rebates", "left_out", "gain")}
    words = {"headline": gain_headline(status), "results": both_results(status), "caveats": gain_caveats(status)}
    return counts | words | {"size": None if is_incomparable(status) else gain_size(status)}


def _actual_uses(status: Status, names: Sequence[str]) -> list[tuple[str, str]]:
    """Return each resource's use under the actual routing, and "floor" or "cap" if that routing failed one."""
    missed, entries = set(status["actual"]["missed"]), {name: actual_entry(status, name) for name in names}
    return [
        (use_as_written(entry), "floor" if name in missed else "cap" if entry["cap_broken"] else "")
        for name, entry in entries.items()
    ]


def _further_terms(name: str, entry: Mapping[str, Any], horizons: Sequence[HorizonStatus]) -> Figures | None:
    """Return what a resource's card says of its shares, priority and rebate, or None if it has none."""
    if _FURTHER.isdisjoint(entry):
        return None
    terms = {key: value for key, value in entry.items() if key in _FURTHER}
    terms["achieved"] = shares_beside_use(entry)
    terms["written"] = {side: as_written(entry, side) for side in ("floor", "cap")} | {"used": use_as_written(entry)}
    if "rebate" in entry:
        states = [each["resources"][name].get("rebate_status") for each in horizons if name in each["resources"]]
        terms |= {"earned": states.count("earned"), "horizons": len(states)}
    return terms


def _limit_figures(limit: Mapping[str, Any]) -> Figures:
    window = current_window(limit)
    written = {side: as_written(window, side) for side in ("floor", "cap")} | {"used": use_as_written(window)}
    return {key: limit[key] for key in ("period", "floors_missed")} | written | {"words": describe_limit(limit)}


def _by_horizon(horizons: Sequence[HorizonStatus], key: str, resources: int) -> Floats:
    """Tabulate one figure by horizon and resource. A missing limit or resource is NaN, which JSON writes as null."""
    values = np.full((len(horizons), resources), np.nan)
    for row, horizon in zip(values, horizons, strict=True):
        row[: len(horizon["resources"])] = np.array(
            [each.get(key) for each in horizon["resources"].values()], np.float64
        )
    return values


def _most_at_risk_first(floor: Floats, cap: Floats, used: Floats, missed: Floats, behind: Flags) -> Longs:
    """Order the resources: missed floors, broken caps, those behind plan, the narrowest floors, the fullest caps."""
    with np.errstate(all="ignore"):
        of_floor, of_cap = np.fmin.reduce(used / floor), np.fmax.reduce(used / cap)
    return np.lexsort((-of_cap, of_floor, ~behind, ~(of_cap > 1 + 1e-9), -missed))


def _timeline(decider: Decider, measurements: Sequence[Measurement], columns: Longs) -> Figures:
    """Return the series of use, planned use and price over a single horizon, for the resources in `columns`."""
    pool, terms = decider.pool, decider.contracts.terms
    x = [float(decider.view.totals["opens"][0]) / 1000 if pool.timed else 0]
    requests, revenue, actual = [0], [0.0], [0.0]
    used, planned, price = [np.zeros(len(columns))], [np.zeros(len(columns))], [np.full(len(columns), np.nan)]
    flagged = np.full(len(terms), -1)
    for place in range(len(measurements) + 1):
        measurement = measurements[place] if place < len(measurements) else decider.measure()
        while len(x) > 1 and pool.timed and x[-1] > measurement.clock / 1000:  # That point was at a stray time.
            for series in (x, requests, revenue, actual, used, planned, price):
                series.pop()
            flagged[flagged >= len(x)] = -1
        flagged[measurement.at_risk[flagged[measurement.at_risk] < 0]] = len(x)
        x.append(measurement.clock / 1000 if pool.timed else measurement.seq)
        requests.append(measurement.seq)
        revenue.append(measurement.revenue)
        actual.append(measurement.actual_revenue)
        used.append(zero_padded(measurement.used, len(terms))[columns])
        planned.append(zero_padded(measurement.planned, len(terms))[columns])
        price.append(zero_padded(measurement.price, len(terms))[columns])
    return {
        "axis": "time" if pool.timed else "requests",
        "zone": pool.timezone or "UTC",
        "x": x,
        "requests": requests,
        "revenue": revenue,
        "actual": actual if decider.actual.ledger else None,
        "resources": {
            "used": _rounded(np.transpose(used), 7),
            "planned": _rounded(np.transpose(planned)),
            "price": _rounded(np.transpose(price)),
            "end": float(decider.view.totals["closes"][0]) / 1000,
            "flagged": flagged[columns].tolist(),
            **{key: (terms[key][columns] / 1000).tolist() for key in ("opens", "closes")},
        },
    }


def _rounded(values: Floats, digits: int = _CHARTED_DIGITS) -> list[Any]:
    """Round to this many significant digits, which keeps the page small."""
    with np.errstate(all="ignore"):
        places = np.clip(np.nan_to_num(digits - 1 - np.floor(np.log10(np.abs(values)))), 0, 22)
    return (np.round(values * 10**places) / 10**places).tolist()
