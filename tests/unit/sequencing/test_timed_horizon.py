"""Floors and caps start afresh with each local day, week or month."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from allocator import Allocator, Pool
from tests.unit.sequencing.logs import Run, at, evenly, request, requests_at

QUIET_EVENING = np.array([5.0] * 18 + [1.0] * 6)


def days_with_a_quiet_evening(days, seed):
    rng = np.random.default_rng(seed)
    hours = [hour + np.sort(rng.random(int(10 * QUIET_EVENING[hour % 24]))) for hour in range(24 * days)]
    return requests_at(np.concatenate(hours), seed=seed, owed=(0, 1), rich=(1, 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("forecast", [None, 960])
@pytest.mark.parametrize("profile", [None, QUIET_EVENING.tolist()], ids=["learnt", "given"])
def test_a_daily_floor_is_met_though_traffic_falls_to_a_fifth_in_the_evening(profile, forecast, seed):
    pool = Pool("p", {"owed": {"floor": 0.6 * 960}, "rich": {}}, period="day", profile=profile, requests=forecast)
    used = Run(pool, days_with_a_quiet_evening(5, seed)).by_period("owed")
    assert min(used if profile else used[1:]) >= 576
    assert max(used[1:]) <= 1.05 * 576


def test_three_hours_behind_utc_half_past_one_belongs_to_the_day_before():
    allocator = Allocator(Pool("p", {"a": {}}, period="day", timezone="America/Sao_Paulo"))
    times = ["2026-03-09T01:30:00Z", "2026-03-09T02:59:59.999Z", "2026-03-09T03:00:00Z"]
    assert [allocator.decide(request(time, time, a=1)).period for time in times] == ["2026-03-08"] * 2 + ["2026-03-09"]


def test_a_time_with_no_offset_is_in_the_pools_zone():
    pool = Pool("p", {"a": {}}, period="day", timezone="America/Sao_Paulo")
    log = [request(time, time, a=1) for time in ("2026-03-08T23:30:00", "2026-03-09T01:30:00")]
    assert [a.period for a in Allocator(pool).decide_many(log)] == ["2026-03-08", "2026-03-09"]


@pytest.mark.parametrize(("first", "hours"), [("2026-03-06", 23), ("2026-10-30", 25)])
@pytest.mark.parametrize("floor", [600, "60%"])
def test_days_of_23_and_25_hours_meet_their_floors(first, hours, floor):
    opens = datetime.fromisoformat(first).replace(tzinfo=ZoneInfo("America/New_York")).timestamp()
    log = requests_at(np.zeros(40 * (72 + hours)), owed=(0, 1), rich=(1, 2))
    log = [record | {"time": opens + 45 + 90 * index} for index, record in enumerate(log)]
    run = Run(Pool("p", {"owed": {"floor": floor}, "rich": {}}, period="day", timezone="America/New_York"), log)
    assert [period["requests"] for period in run.status["periods"]] == [960, 960, 40 * hours, 960]
    assert run.status["floors_missed"] == 0


def test_a_day_with_no_requests_is_reported_with_its_floors_missed():
    log = requests_at([*evenly(200, 0, 24), *evenly(200, 48, 72)], a=(1, 2), b=(1, 2))
    status = Run(Pool("p", {"a": {"floor": 20}, "b": {"floor": 30}}, period="day"), log).status
    assert [(day["period"], day["requests"], day["floors_missed"]) for day in status["periods"]] == [
        ("2026-03-02", 200, 0),
        ("2026-03-03", 0, 2),
        ("2026-03-04", 200, 0),
    ]
    assert status["floors_missed"] == 2
    assert status["warnings"] == ['Floor missed in the period of 2026-03-03: "a", "b".']


@pytest.mark.parametrize(
    ("period", "names"),
    [("week", ["2026-02-23", "2026-03-02", "2026-03-02"]), ("month", ["2026-02-01", "2026-03-01", "2026-03-01"])],
)
def test_weeks_begin_on_monday_and_months_on_the_first(period, names):
    log = [request(hour, at(hour), a=1) for hour in (-25, 0, 167)]
    run = Run(Pool("p", {"a": {"cap": 1}}, period=period, policy="greedy"), log)
    assert [(a.period, a.reason) for a in run.assignments] == list(zip(names, [None, None, "at_cap"], strict=True))


def test_a_time_that_runs_backwards_counts_as_the_latest_and_reopens_nothing():
    log = [request(index, at(hour), a=1) for index, hour in enumerate([10, 25, 11, 12, 26])]
    run = Run(Pool("p", {"a": {"cap": 2}}, period="day", policy="greedy"), log)
    assert [a.period for a in run.assignments] == ["2026-03-02"] + ["2026-03-03"] * 4
    assert run.by_period("a") == [1, 2]


def test_a_request_with_no_time_is_a_dead_letter_and_may_be_sent_again():
    run = Run(Pool("p", {"a": {}}, period="day"), [request("r", a=1), request("r", at(1), a=1)])
    assert [(letter.reason, letter.detail[:13]) for letter in run.dead_letters] == [("bad_field", "time: missing")]
    assert [a.seq for a in run.assignments] == [0]


def test_times_as_coarse_as_a_date_still_meet_a_daily_floor():
    log = requests_at(np.repeat(24 * np.arange(6), 400), owed=(0, 1), rich=(1, 2))
    used = Run(Pool("p", {"owed": {"floor": 200}, "rich": {}}, period="day"), log).by_period("owed")
    assert min(used[1:]) >= 200


def test_totals_are_the_sums_of_the_periods():
    log = requests_at(evenly(600, 0, 72), a=(1, 2), b=(0, 1))
    run = Run(Pool("p", {"a": {"cap": 120}, "b": {"floor": "10%"}}, period="day"), log, bound=True)
    for key in ("requests", "assigned", "revenue", "bound", "floors_missed"):
        assert run.status[key] == pytest.approx(sum(period[key] for period in run.status["periods"]))
    for period in run.status["periods"]:
        assert period["revenue"] == pytest.approx(
            sum(a.revenue for a in run.assignments if a.period == period["period"])
        )
