from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from allocator import Pool
from allocator.analysis.checking import layout
from tests.markets import write_log
from tests.unit.analysis.checking.test_check import check, members, offers

FEBRUARY = datetime(2026, 2, 2)  # This is a Monday, and so is the start of MARCH.
MARCH = {"start": "2026-03-02", "end": "2026-03-29"}


def traffic(names=lambda time: ["a"], days=28, start=FEBRUARY, hours=(9, 15), each=10):
    """Return `each` requests at those hours of every day. Each is from one of 100 users, who comes twice in a day."""
    times = [start + timedelta(day, hours=hour) for day in range(days) for hour in hours]
    return [
        offers(1, *names(time), first=step * each + place, time=time.isoformat())[0]
        | {"attributes": {"user": (time.day * each + place) % 100}}
        for step, time in enumerate(times)
        for place in range(each)
    ]


def supply(found, name="a"):
    return found["resources"][name]["available"]


def near(amount):
    return pytest.approx(amount, rel=0.04)


def test_a_few_days_cannot_hold_what_the_month_could(ask):
    pool = Pool("p", {"a": {"floor": 300, "start": "2026-03-16", "end": "2026-03-20"}}, **MARCH)
    found = check(ask, pool, traffic())
    assert (found["feasible"], supply(found), found["requests"], found["horizon"]) == (False, near(100), 560, near(560))
    assert (found["forecast"]["start"], found["forecast"]["end"]) == tuple(MARCH.values())
    assert "100 ± " in ask("check", pool, traffic())[1]


def test_supply_follows_the_local_weekday_and_hour_across_a_change_of_the_clocks(ask):
    log = traffic(lambda time: ["a"] * (time.weekday() == 0 and time.hour == 9))
    dates = {"start": "2026-03-16T09:00:00", "end": "2026-03-16T10:00:00"}
    pool = Pool("p", {"a": dates}, timezone="America/New_York", **MARCH)
    assert supply(check(ask, pool, log)) == pytest.approx(10, abs=1)
    pool = replace(pool, resources={"a": {"start": "2026-03-16T10:00:00", "end": "2026-03-22"}})
    assert supply(check(ask, pool, log)) == 0


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ({"floor": 100, "daily_cap": 3}, "daily_cap"),
        ({"limits": [{"period": "day", "floor": 5}]}, "floor"),
        ({"limits": [{"period": "week", "floor": 110}]}, "floor"),
        ({"floor": "80%"}, "floor"),
        ({"floor": 250, "limits": [{"per": "user", "period": "day", "cap": 1}]}, "cap"),
    ],
    ids=str,
)
def test_every_limit_is_checked_on_the_pools_dates(ask, terms, limit):
    log = traffic(lambda time: ["a"] * (time.weekday() < 5))
    assert check(ask, Pool("p", {"a": {"floor": 380}}, **MARCH), log)["feasible"]
    found = check(ask, Pool("p", {"a": terms}, **MARCH), log)
    assert (found["feasible"], members(found)[-1][1]) == (False, limit)


def test_the_last_days_are_checked_even_if_no_request_is_expected_in_them(ask):
    log = [each for each in traffic(days=29) if datetime.fromisoformat(each["time"]).weekday() < 5]
    pool = Pool("p", {"a": {"floor": 5}}, period="day", start="2026-03-02", end="2026-03-08")
    assert [period["feasible"] for period in check(ask, pool, log[:-20])["periods"]] == [True] * 5 + [False] * 2


@pytest.mark.parametrize("dates", [{}, {"start": "2026-02-02"}, {"end": "2026-04-30"}, MARCH], ids=str)
def test_a_pool_with_periods_is_checked_in_a_resources_later_dates(ask, dates):
    pool = Pool("p", {"a": {"floor": 30, "start": "2026-03-16", "end": "2026-03-17"}}, period="day", **dates)
    found = check(ask, pool, traffic())
    assert [period["period"] for period in found["periods"] if not period["feasible"]] == ["2026-03-16", "2026-03-17"]
    assert supply(found) == near(20)


def test_a_floor_whose_window_outlasts_the_pools_period_is_not_approved(ask):
    pool = Pool("p", {"a": {"limits": [{"period": "month", "floor": 5000}]}}, period="day")
    found = check(ask, pool, traffic(days=3))
    assert (found["feasible"], found["unchecked"]) == (None, ["a"])


def test_a_floor_whose_dates_end_before_the_logs_periods_is_not_approved(ask):
    found = check(ask, Pool("p", {"a": {"floor": 5000, "end": "2026-01-20"}}, period="day"), traffic(days=3))
    assert (found["feasible"], found["unchecked"]) == (None, ["a"])


def test_a_log_of_the_first_days_counts_as_it_came_and_the_rest_is_forecast(ask):
    log = traffic(lambda time: ["a", "early"] if time.day == 3 else ["a"], days=26, start=datetime(2026, 3, 2))
    log.append({"id": "more", "amend": {"a": {"floor": 30}}})
    pool = Pool("p", {"early": {"end": "2026-03-03"}, "a": {"start": "2026-03-28"}}, **MARCH)
    found = check(ask, pool, log)
    assert (found["feasible"], supply(found), found["resources"]["a"]["floor"]) == (True, near(40), 30)
    assert (supply(found, "early"), found["resources"]["early"]["available_error"]) == (20, 0)


def test_an_event_of_other_dates_does_not_change_these_contracts(ask):
    log = [*traffic(), {"id": "less", "time": "2026-03-01T16:00:00", "amend": {"a": {"floor": 1}}}]
    found = check(ask, Pool("p", {"a": {"floor": 900}}, **MARCH), log)
    assert (found["feasible"], "1 event" in found["notes"][-1]) == (False, True)


def test_strays_and_duplicates_do_not_move_the_forecast(ask):
    log = traffic(days=14)
    log += [*log[:100], *offers(1, "a", first=9000, time="2062-02-03T09:00:00")]
    status, found = ask("check", Pool("p", {"a": {}}, **MARCH), log, "--json")
    assert (status, found["dead_letters"], supply(found["pools"]["p"])) == (0, 100, near(560))


def test_a_log_with_dates_alone_serves_and_a_huge_one_is_thinned_as_it_is_read(ask, monkeypatch):
    monkeypatch.setattr(layout, "MOST_REQUESTS", 200)
    log = traffic(lambda time: ["a"] * (time.weekday() == 6), hours=[0], each=100)
    found = check(ask, Pool("p", {"a": {}}, **MARCH), log)
    assert (found["horizon"], supply(found)) == (near(2800), near(400))


def test_a_log_with_no_times_is_spread_over_the_dates_if_their_count_is_given(ask):
    pool = Pool("p", {"a": {"floor": 800, "end": "2026-03-08"}}, requests=2800, **MARCH)
    found = check(ask, pool, offers(100, "a"))
    assert (found["feasible"], supply(found)) == (False, near(700))
    assert supply(check(ask, replace(pool, profile=(1, 1, 1, 1, 1, 0, 0), end="2026-03-13"), offers(100, "a"))) == near(
        1400
    )
    status, output = ask("check", replace(pool, requests=None), offers(100, "a"))
    assert (status, "give the pool `requests`" in output) == (2, True)


def test_a_resource_that_an_earlier_log_never_lists_is_neither_approved_nor_refused(ask):
    pool = Pool("p", {"a": {"floor": 10}, "new": {"floor": 10, "pacing": "even"}}, **MARCH)
    found = check(ask, pool, traffic())
    assert (found["feasible"], found["unchecked"], supply(found, "new")) == (None, ["new"], None)
    assert "can all be met" not in ask("check", pool, traffic())[1]


@pytest.mark.parametrize("start", [FEBRUARY, datetime(2026, 3, 2)], ids=["an earlier log", "the first weeks"])
def test_a_resources_absence_before_it_was_listed_is_no_evidence(ask, start):
    listed = start + timedelta(days=14)
    log = traffic(lambda time: ["a"] * (time >= listed and time.hour == 9), days=21, start=start)
    pool = Pool("p", {"a": {"start": "2026-03-16"}}, **MARCH)
    assert supply(check(ask, pool, log)) == near(140)


def test_a_history_serves_when_no_log_is_named_and_its_attributes_are_matched(ask, tmp_path):
    history = [{key: each[key] for key in ("id", "time", "attributes")} for each in traffic()]
    channels = {"a": [{"if weekday": "sat", "revenue": "1"}], "b": [{"if tier": "gold", "revenue": "1"}]}
    pool = Pool("p", {"a": {"floor": 100}, "b": {}}, channels=channels, **MARCH)
    found = check(ask, replace(pool, history=write_log(tmp_path / "past.jsonl", history)), None)
    assert (found["feasible"], supply(found), supply(found, "b")) == (False, near(80), 0)
    assert any('"tier", which no request in the log has' in note for note in found["notes"])


def test_without_a_log_a_row_that_can_never_match_is_named(ask):
    pool = Pool("p", {"a": {}}, channels={"a": [{"revenue": "1"}, {"if kg": "<2", "revenue": "2"}]})
    assert "can never match" in check(ask, pool, None)["notes"][0]


def test_long_dates_are_thinned_by_whole_users_so_that_a_frequency_cap_still_binds(ask, monkeypatch):
    monkeypatch.setattr(layout, "MOST_REQUESTS", 2000)
    pool = Pool(
        "p", {"a": {"limits": [{"per": "user", "period": "day", "cap": 1}]}}, start="2026-03-02", end="2026-04-26"
    )
    found = check(ask, pool, traffic(days=7, each=100))
    assert "One request in 6 " in found["notes"][1]
    assert (found["horizon"], supply(found)) == (near(56 * 200), pytest.approx(56 * 100, rel=0.1))


def test_the_likely_error_holds_most_real_months_and_is_not_far_too_wide(ask):
    def month(rng, start):
        counts = rng.poisson(40 * rng.lognormal(0, 0.1, 28))
        times = [
            start + timedelta(day + part) for day, count in enumerate(counts) for part in np.sort(rng.random(count))
        ]
        return [
            offers(1, *["a"] * (rng.random() < 0.3), first=n, time=time.isoformat())[0] for n, time in enumerate(times)
        ]

    pool, misses = Pool("p", {"a": {"start": "2026-03-09", "end": "2026-03-15"}}, **MARCH), []
    for rng in map(np.random.default_rng, range(12)):
        found = check(ask, pool, month(rng, FEBRUARY))["resources"]["a"]
        real = [each for each in month(rng, datetime(2026, 3, 2)) if "2026-03-09" <= each["time"] < "2026-03-16"]
        misses.append(abs(found["available"] - sum(len(each["options"]) for each in real)) / found["available_error"])
    assert np.mean(np.array(misses) < 1) > 0.8
    assert np.mean(misses) > 0.2


def carriers():
    """Return a month of orders. Only a third can go by post if 93% are to be on time."""
    options = [
        {"channel": name, "revenue": -1, "uses": {name: 1, "on_time": rate}}
        for name, rate in (("post", 0.89), ("road", 0.95))
    ]
    return [each | {"options": options} for each in traffic(each=40)]


def test_a_share_of_the_requests_grows_with_them_and_so_adds_little_to_the_error_of_others(ask):
    pool = Pool("p", {"post": {"floor": 300}, "road": {}, "on_time": {"floor": "93%"}}, must_assign=True, **MARCH)
    found = check(ask, pool, carriers())
    post = found["resources"]["post"]
    assert (post["available"], post["available_error"]) == (near(2240 / 3), near(found["forecast"]["error"] / 3))
    assert "Too close" not in ask("check", pool, carriers())[1]


def test_an_error_never_reaches_past_the_whole_supply(ask):
    pool = Pool("p", {"post": {}, "road": {}, "on_time": {"floor": 2080}}, must_assign=True, **MARCH)
    found = check(ask, pool, carriers())
    post = found["resources"]["post"]
    assert post["available"] + post["available_error"] == near(found["horizon"] + found["forecast"]["error"])


def test_what_conflicting_floors_leave_is_nothing_and_not_the_solvers_noise(ask):
    resources = {"post": {}, "road": {}, "on_time": {"floor": "96%"}}
    assert supply(check(ask, Pool("p", resources, must_assign=True), carriers()), "post") == 0


def test_a_log_that_lacks_only_an_empty_day_is_not_called_a_forecast(ask):
    log = [each for each in traffic(start=datetime(2026, 3, 2)) if datetime.fromisoformat(each["time"]).weekday() < 5]
    output = ask("check", Pool("p", {"a": {"floor": 5}}, start="2026-03-01", end="2026-03-27"), log)[1]
    assert ("p: 400 requests\n" in output, "forecast" in output) == (True, False)
