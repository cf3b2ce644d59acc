"""Each period's bound agrees with HiGHS on a program that is built from the log alone."""

from datetime import datetime

import numpy as np
import pytest
from scipy.optimize import linprog

from allocator import Pool
from allocator.lp import solution
from tests.markets import market
from tests.unit.sequencing.logs import MONDAY, Run, adjust, amend, at, evenly, request, requests_at


def hour_of(time):
    return (datetime.fromisoformat(time) - MONDAY).total_seconds() / 3600


def highs_bound(resources, log, *, closed=lambda name, hour: False):
    """Solve the LP whose variables are a fraction for each option, followed by a shortfall for each resource."""
    options = [
        (place, hour, option)
        for place, hour in enumerate(hour_of(record["time"]) for record in log)
        for option in log[place]["options"]
        if not any(closed(name, hour) for name in option["uses"])
    ]
    place, hour = np.array([entry[:2] for entry in options]).T
    none_short = np.zeros(len(resources))
    rows = [(np.append(place == index, none_short), 1) for index in range(len(log))]
    for short, (name, terms) in zip(np.eye(len(resources)), resources.items(), strict=True):
        use = np.array([option["uses"].get(name, 0) for *_, option in options])
        floor, cap = (
            float(limit[:-1]) * len(log) / 100 if isinstance(limit, str) else limit
            for limit in (terms.get("floor", 0), terms.get("cap", 1e9))
        )
        rows += [(-np.append(use, short * ("penalty" in terms)), -floor), (np.append(use, none_short), cap)]
        rows += [
            (np.append(use * (hour // 24 == day), none_short), terms.get("daily_cap", 1e9)) for day in set(hour // 24)
        ]
    costs = [-option["revenue"] for *_, option in options] + [terms.get("penalty", 0) for terms in resources.values()]
    solved = linprog(costs, np.array([row for row, _ in rows]), [limit for _, limit in rows])
    return -solved.fun if solved.status == 0 else None


def timed_log(seed, count, hours):
    times = np.sort(np.random.default_rng(seed).uniform(0, hours, count))
    return [record | {"time": at(time)} for record, time in zip(market(seed, count)[1], times, strict=True)]


RESOURCES = {
    "channel_a": {"cap": "30%", "daily_cap": 6},
    "channel_b": {"floor": 5, "cap": 25},
    "channel_c": {"floor": "40%", "penalty": 0.3},
    "channel_d": {"floor": "10%"},
    "quality": {"floor": "45%"},
}


@pytest.mark.parametrize(("period", "hours"), [("day", 24), ("week", 168)])
@pytest.mark.parametrize("seed", range(2))
def test_each_periods_bound_is_that_of_highs(period, hours, seed):
    log = timed_log(seed, 300, 3 * hours)
    periods = Run(Pool("market", RESOURCES, period=period), log, bound=True).status["periods"]
    expected = [highs_bound(RESOURCES, [r for r in log if hour_of(r["time"]) // hours == index]) for index in range(3)]
    assert [each["bound"] for each in periods] == pytest.approx(expected, rel=2e-4)
    for each in periods:
        assert each["ratio"] == pytest.approx((each["revenue"] - each["penalties"]) / each["bound"])


def test_hindsight_keeps_the_dates_and_the_pauses_and_has_the_last_terms():
    log = timed_log(2, 200, 96)
    resources = RESOURCES | {"channel_d": {"floor": 20, "start": at(24), "end": at(72)}}
    paused, resumed = hour_of(log[50]["time"]), hour_of(log[150]["time"])
    events = amend("1", channel_b={"paused": True}), amend("2", channel_b={"paused": False, "cap": 45})
    pool = Pool("market", resources, start="2026-03-02", end="2026-03-05")
    run = Run(pool, [*log[:50], events[0], *log[50:150], events[1], *log[150:]], bound=True)

    def closed(name, hour):
        return {"channel_b": paused <= hour < resumed, "channel_d": not 24 <= hour < 72}.get(name, False)

    expected = highs_bound(resources | {"channel_b": {"floor": 5, "cap": 45}}, log, closed=closed)
    assert run.status["bound"] == pytest.approx(expected, rel=2e-4)


def test_hindsight_gets_the_freed_capacity_and_the_revenue_of_a_cancellation():
    log = [request(1, a=4), adjust("cancel", -4, a=-1), request(2, a=3), request(3, a=5)]
    run = Run(Pool("p", {"a": {"cap": 1}}, requests=3, policy="greedy"), log, bound=True)
    assert (run.status["revenue"], run.status["bound"]) == pytest.approx((3, 5), rel=2e-4)


def test_hindsight_cannot_run_ahead_of_an_even_pace():
    log = requests_at(evenly(500, 0, 12), a=(2, 2)) + requests_at(evenly(500, 12, 24), seed=1, a=(1, 1))
    pool = Pool("p", {"a": {"cap": 100, "pacing": "even"}}, start="2026-03-02", end="2026-03-02")
    assert Run(pool, log, bound=True).status["bound"] == pytest.approx(55 * 2 + 45, rel=2e-4)


def test_a_period_whose_floors_cannot_be_met_has_no_bound_and_the_others_keep_theirs():
    log = requests_at([*evenly(20, 0, 24), *evenly(3, 24, 48), *evenly(20, 72, 96)], a=(1, 1))
    status = Run(Pool("p", {"a": {"floor": 5}}, period="day"), log, bound=True).status
    assert [period["bound"] and round(period["bound"], 2) for period in status["periods"]] == [20, None, None, 20]
    assert status["bound"] is status["ratio"] is None
    assert "in 2 of 4 periods" in status["warnings"][-1]


def test_a_program_that_cannot_be_solved_costs_a_run_only_its_bound(monkeypatch):
    monkeypatch.setattr(solution, "WIDENINGS", ())
    status = Run(Pool("p", {"a": {}}, requests=1, policy="greedy"), [request(1, a=4)], bound=True).status
    assert (status["revenue"], status["bound"], status["ratio"]) == (4, None, None)
    assert "could not be solved" in status["warnings"][0]


def highs_with_windows(log, windows):
    """Solve the LP that has a row for each (resource, first hour, last hour, floor, cap, penalty)."""
    options = [(place, hour_of(record["time"]), each) for place, record in enumerate(log) for each in record["options"]]
    place, hour = np.array([entry[:2] for entry in options]).T
    rows = [(np.append(place == index, np.zeros(len(windows))), 1) for index in range(len(log))]
    for short, (name, opens, closes, floor, cap, penalty) in zip(np.eye(len(windows)), windows, strict=True):
        use = np.array([each["uses"].get(name, 0) for *_, each in options]) * (opens <= hour) * (hour < closes)
        rows += [(-np.append(use, short * (penalty is not None)), -floor), (np.append(use, 0 * short), cap)]
    costs = [-each["revenue"] for *_, each in options] + [window[-1] or 0 for window in windows]
    return -linprog(costs, np.array([row for row, _ in rows]), [limit for _, limit in rows]).fun


@pytest.mark.parametrize("seed", range(2))
def test_every_window_of_every_limit_is_in_the_bound(seed):
    log = [record for record in timed_log(seed, 300, 240) if not 72 <= hour_of(record["time"]) < 150]
    hours = np.array([hour_of(record["time"]) for record in log])
    limits = {
        "channel_a": [{"period": "day", "anchor": at(6), "cap": 4}, {"period": "week", "floor": 14}],
        "channel_b": [{"period": "day", "floor": 9, "penalty": 0.7}, {"cap": 50}],
        "channel_c": [{"period": "week", "floor": "30%"}],
        "channel_d": [{"period": "hour", "cap": 1}],
        "quality": [],
    }
    windows = [
        *(("channel_a", hour, hour + 24, 0, 4, None) for hour in range(-18, 240, 24)),
        ("channel_a", 0, 168, 14, 1e9, None),
        ("channel_a", 168, 240, 6, 1e9, None),
        *(("channel_b", hour, hour + 24, 9, 1e9, 0.7) for hour in range(0, 240, 24)),
        ("channel_b", 0, 240, 0, 50, None),
        ("channel_c", 0, 168, 0.3 * (hours < 168).sum(), 1e9, None),
        ("channel_c", 168, 240, 0.3 * (hours >= 168).sum(), 1e9, None),
        *(("channel_d", hour, hour + 1, 0, 1, None) for hour in range(240)),
    ]
    resources = {name: {"limits": each} for name, each in limits.items()}
    run = Run(Pool("market", resources, start="2026-03-02", end="2026-03-11", policy="greedy"), log, bound=True)
    assert run.status["bound"] == pytest.approx(highs_with_windows(log, windows), rel=2e-4)


def test_a_window_that_spans_periods_bounds_each_by_its_cap_and_not_by_its_floor():
    pool = Pool("p", {"a": {"limits": [{"period": "week", "floor": 3, "cap": 3}]}}, period="day", policy="greedy")
    log = [request(0, at(1), a=1), *(request(n, at(25), a=2) for n in range(1, 6))]
    status = Run(pool, log, bound=True).status
    assert [each["bound"] for each in status["periods"]] == pytest.approx([1, 6], rel=2e-4)


def test_a_floor_in_a_window_with_no_requests_cannot_be_met_even_in_hindsight():
    pool = Pool("p", {"a": {"limits": [{"period": "day", "floor": 1}]}}, end="2026-03-04", policy="greedy")
    status = Run(pool, [request(1, at(1), a=1), request(2, at(49), a=1)], bound=True).status
    assert (status["bound"], status["floors_missed"]) == (None, 1)


@pytest.mark.parametrize("seed", range(12))
def test_no_run_beats_the_bound_however_its_limits_are_amended(seed):
    rng = np.random.default_rng(seed)

    def limits():
        periods = rng.choice(["hour", "day", "week", None], rng.integers(3))
        return [
            {"period": each, "floor": rng.integers(4).item(), "cap": rng.integers(4, 9).item(), "penalty": 1}
            for each in periods
        ]

    log = requests_at(np.sort(rng.uniform(0, 200, 60)), seed=seed, a=(1, 2), b=(-1, 2))
    for number, place in enumerate(rng.integers(0, 60, 5)):
        log.insert(place, amend(f"e{number}", **{rng.choice(["a", "b"]).item(): {"limits": limits()}}))
    horizon = {"period": "day"} if seed % 2 else {"end": "2026-03-10"}
    status = Run(Pool("p", {"a": {"limits": limits()}, "b": {}}, policy="greedy", **horizon), log, bound=True).status
    assert status["caps_broken"] == 0
    for each in status.get("periods", [status]):
        assert each["revenue"] - each.get("penalties", 0) <= each["bound"] + 1e-6
