"""Turn what is left of every limit into the rows of the planning LP: its current window, and its later ones."""

from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.terms import caps_over, floors_over
from allocator.contracts.windows import window_edges
from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.adaptive.planning.scenario import Scenario
from allocator.policies.view import Account, View
from allocator.requests.options import members, offsets

PACING_BAND = 0.12  # Even pacing keeps each day or hour within this share of its part. Wider waits for cheaper days.
LATER_CAPS = 0.97  # A floor may count on this share of a limit's later caps, and takes the rest now.
# Later windows are merged into rows of at least FEWEST_IN_A_ROW requests, and into about MOST_LATER_ROWS rows in all.
FEWEST_IN_A_ROW, MOST_LATER_ROWS = 32, 512


class Limits(NamedTuple):
    """The resources' own limits and then the further ones. The arrays of floats have one entry for each."""

    lines: StructuredArray[Account]  # These are the ledger's, with the floors and caps that the plan works to.
    calendar: Longs
    evenly: Flags  # The limit's resource is paced evenly.
    whole: dict[str, Floats]  # These are the terms of a whole window.


class LaterRows(NamedTuple):
    """The rows that follow those of the current windows."""

    limit: Longs
    floor: Floats
    cap: Floats


def limits_of(contracts: Contracts, view: View, forecast: TrafficForecast) -> Limits:
    """Return the limits, with a band on each pacing row, and with the floors that longer windows imply."""
    lines = cast("StructuredArray[Account]", np.concatenate([view.accounts, view.limits]))
    keys = ("floor", "floor_share", "cap", "cap_share", "opens", "closes")
    whole = {key: np.append(contracts.terms[key], contracts.limits[key]) for key in keys}
    whole["opens"], whole["closes"] = (np.clip(whole[key], *contracts.dates) for key in ("opens", "closes"))
    resources = len(contracts.terms)
    calendar = np.append(np.zeros(resources, np.int64), contracts.limits["calendar"])
    limits = Limits(lines, calendar, lines["paced"][lines["owner"]], whole)
    requests = view.totals[0].seen - lines["seen_before"] + forecast.until(np.maximum(lines["closes"], forecast.opens))
    floor, cap = floors_over(lines, requests), caps_over(lines, requests)
    for place in np.unique(limits.calendar[resources:]).tolist():
        rows = resources + np.flatnonzero(limits.calendar[resources:] == place)
        edges = window_edges(contracts.calendars[place], forecast.opens, float(lines["closes"].max()))
        if np.isfinite(edges[-1]):
            _pace(limits, rows[lines["paced"][rows]], floor, cap, edges[1] - edges[0])
            _imply_floors(
                limits, rows[np.isfinite(lines["cap"][rows]) & ~lines["paced"][rows]], floor, edges, resources
            )
    # A paced resource with no cap stops at its floor. Only its pacing row is steered as one.
    stops = np.flatnonzero((lines["paced"] & np.isinf(cap))[:resources])
    lines["cap"][stops], lines["cap_share"][stops] = lines["floor"][stops], lines["floor_share"][stops]
    lines["paced"][:resources] = False
    return limits


def _pace(limits: Limits, rows: Longs, floor: Floats, cap: Floats, length: float) -> None:
    """Put a band around each window's part of the goal, and widen it as far as catching up or slowing down needs."""
    lines = limits.lines
    own, parent = lines[rows], lines[lines["owner"][rows]]
    floor, cap = floor[own["owner"]], cap[own["owner"]]
    span, rest = (np.maximum(parent["closes"] - each["opens"], 1) for each in (parent, own))
    least, most = np.where((floor > 0) | np.isinf(cap), floor, cap), np.where(np.isinf(cap), floor, cap)
    bands = ("floor", least, most, np.minimum, -PACING_BAND), ("cap", most, least, np.maximum, PACING_BAND)
    for key, goal, binding, wider, band in bands:
        remaining = np.maximum(binding - parent["used"] + own["used"], 0) / np.minimum(rest, span)
        # Only the current window has slack beyond the rate that is left, or each plan would put more off.
        later, now = (wider(goal / span * (1 + band), remaining * (1 + slack)) for slack in (0, band / 3))
        lines[key][rows], limits.whole[key][rows] = now * np.maximum(own["closes"] - own["opens"], 0), later * length


def _imply_floors(limits: Limits, capped: Longs, floor: Floats, edges: Floats, resources: int) -> None:
    """Raise the floor of each capped window to the part of a longer window's floor that later caps cannot hold."""
    lines, owner = limits.lines, limits.lines["owner"][capped]
    first, siblings = members(np.append(lines["first_limit"][:resources], len(lines) - resources), owner)
    row, longer = np.append(capped, np.repeat(capped, np.diff(first))), np.append(owner, resources + siblings)
    hard = np.isinf(lines["penalty"][longer]) & ~lines["paced"][longer] & (lines["closes"][longer] > edges[1])
    row, longer = (
        each[hard & (lines["cap_share"][row] == 0) & (lines["floor_share"][row] == 0)] for each in (row, longer)
    )
    later = LATER_CAPS * limits.whole["cap"][row] * (np.searchsorted(edges, lines["closes"][longer]) - 1)
    owed = lines["used"][row] + floor[longer] - lines["used"][longer] - later
    np.maximum.at(lines["floor"], row, np.minimum(owed, lines["cap"][row]))


def with_rows(
    scenario: Scenario, limits: Limits, contracts: Contracts, forecast: TrafficForecast, end: float
) -> tuple[Scenario, LaterRows]:
    """Return the scenario with each use booked to a row of each of its resource's limits, and the later rows.

    Row r is the current window of limit r.
    """
    options, lines, whole, resources = scenario.options, limits.lines, limits.whole, len(contracts.terms)
    group = np.zeros((len(contracts.calendars), len(scenario.time)), np.int64)
    first_later, later = np.zeros(len(lines), np.int64), [(np.empty(0, np.int64), np.empty(0), np.empty(0))]
    for place, calendar in enumerate(contracts.calendars):
        rows, edges = np.flatnonzero(limits.calendar == place), window_edges(calendar, forecast.opens, end)
        if len(edges) == 2 or not len(rows):
            continue
        laid = max(FEWEST_IN_A_ROW, len(scenario.time) * len(rows) // MOST_LATER_ROWS)
        starts = 1 + np.unique(np.searchsorted(scenario.time, edges[1:-1]) // laid, return_index=True)[1]
        group[place] = np.searchsorted(edges[starts], scenario.time, "right")
        first_later[rows] = len(lines) + sum(len(each[0]) for each in later) + len(starts) * np.arange(len(rows))
        terms = {key: values[rows, None] for key, values in whole.items()}
        floor, cap = _merged_terms(terms, edges, np.append(starts, len(edges) - 1), forecast, end)
        later.append((np.repeat(rows, len(starts)), floor.ravel(), cap.ravel()))
    if len(lines) > resources or len(later) > 1:
        counts = 1 + (lines["last_limit"] - lines["first_limit"])[options.resource]
        first = offsets(counts)
        resource, nth = np.repeat(options.resource, counts), np.arange(first[-1]) - np.repeat(first[:-1], counts)
        limit = np.where(nth == 0, resource, resources + lines["first_limit"][resource] + nth - 1)
        request = options.request_of_use().repeat(counts)
        window = group[limits.calendar[limit], request]
        row = np.where(window == 0, limit, first_later[limit] + window - 1).astype(np.int32)
        options = options._replace(
            first_use=first[options.first_use], resource=row, amount=options.amount.repeat(counts)
        )
    return scenario._replace(options=options), LaterRows(*map(np.concatenate, zip(*later, strict=True)))


def _merged_terms(
    terms: dict[str, Floats], edges: Floats, starts: Longs, forecast: TrafficForecast, end: float
) -> tuple[Floats, Floats]:
    """Add up each limit's floors and caps over the runs of windows that begin at `starts`."""
    numbers = np.arange(len(edges), dtype=np.float64)
    bounds = np.minimum(starts, np.interp(end, edges, numbers))
    opens, closes = (np.interp(terms[key], edges, numbers) for key in ("opens", "closes"))
    requests = np.diff(forecast.until(np.interp(bounds, numbers, edges)))
    inside, touched = (
        np.diff(np.clip(bounds, opens, closes)),
        np.diff(np.clip(bounds, np.floor(opens), np.ceil(closes))),
    )
    floor = terms["floor"] * inside + terms["floor_share"] * requests * (inside > 0)
    return floor, terms["cap"] * np.maximum(touched, 1e-9) + terms["cap_share"] * requests
