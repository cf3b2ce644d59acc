"""Shares, dates, daily caps, pacing, penalties and oversold floors each affect decisions as documented."""

import numpy as np
import pytest

from allocator import Pool
from tests.markets import market
from tests.unit.sequencing.logs import Run, at, evenly, request, requests_at

DAY = {"start": "2026-03-02", "end": "2026-03-02"}
TEN_DAYS = {"start": "2026-03-02", "end": "2026-03-11"}
in_any_horizon = pytest.mark.parametrize(
    "horizon", [{"requests": 100}, DAY | {"requests": 100}, DAY], ids=["counted", "forecast", "unknown"]
)


@in_any_horizon
@pytest.mark.parametrize("revenues", [((1, 1), (1, 1)), ((1, 2), (3, 4))], ids=["equal", "unequal"])
def test_oversold_floors_fall_short_in_proportion(horizon, revenues):
    log = requests_at(evenly(100, 0, 24), a=revenues[0], b=revenues[1])
    run = Run(Pool("p", {"a": {"floor": 80}, "b": {"floor": 60}}, **horizon), log)
    assert run.status["assigned"] == 100
    assert [run.used("a"), run.used("b")] == pytest.approx([57, 43], abs=2)
    assert run.status["floors_missed"] == 2


@in_any_horizon
def test_oversold_floors_with_penalties_serve_the_dearer_first(horizon):
    resources = {"a": {"floor": 80, "penalty": 5}, "b": {"floor": 60, "penalty": 1}}
    run = Run(Pool("p", resources, **horizon), requests_at(evenly(100, 0, 24), a=(1, 1), b=(1, 1)), bound=True)
    assert [run.used("a"), run.used("b")] == pytest.approx([80, 20], abs=2)
    assert run.status["penalties"] == 5 * max(80 - run.used("a"), 0) + 60 - run.used("b")
    assert run.status["bound"] == pytest.approx(100 - 40, rel=1e-4)


def test_a_floor_is_given_up_where_its_penalty_is_cheaper():
    log = requests_at(evenly(100, 0, 24), owed=(0, 1), rich=(3, 4))
    run = Run(Pool("p", {"owed": {"floor": 50, "penalty": 1}, "rich": {}}, requests=100), log)
    assert (run.used("owed"), run.status["penalties"]) == (0, 50)


@pytest.mark.parametrize("horizon", [{"requests": 70}, DAY, TEN_DAYS, {"period": "day"}, {"period": "month"}], ids=str)
def test_a_daily_cap_of_10_serves_exactly_10_of_a_burst(horizon):
    run = Run(Pool("p", {"a": {"daily_cap": 10}}, **horizon), [request(index, at(9), a=1) for index in range(70)])
    assert run.served("a").sum() == 10


def test_a_daily_cap_starts_afresh_at_local_midnight():
    log = [request(index, at(hour), a=1) for index, hour in enumerate([1, 2, 3, 4, 26, 27])]
    run = Run(Pool("p", {"a": {"daily_cap": 1}}, requests=6, timezone="America/Sao_Paulo", policy="greedy"), log)
    assert [a.reason for a in run.assignments] == [None, "at_cap", None, "at_cap", "at_cap", None]


def test_a_floor_that_needs_every_days_cap_is_met():
    log = requests_at(evenly(3000, 0, 240), owed=(0, 1), rich=(1, 2))
    run = Run(Pool("p", {"owed": {"floor": 950, "daily_cap": 100}, "rich": {}}, **TEN_DAYS), log)
    assert run.served("owed").reshape(10, -1).sum(axis=1).max() <= 100
    assert run.used("owed") >= 950


@pytest.mark.parametrize("forecast", [None, 2100, 3900])
def test_a_resource_is_served_only_within_its_dates_and_meets_its_floor(forecast):
    hours = evenly(3000, 0, 240)
    resources = {"owed": {"floor": 500, "start": "2026-03-05", "end": "2026-03-07"}, "rich": {}}
    run = Run(Pool("p", resources, requests=forecast, **TEN_DAYS), requests_at(hours, owed=(0, 1.2), rich=(1, 2)))
    served = hours[run.served("owed")]
    assert 72 <= served.min() <= served.max() < 144
    assert 500 <= len(served) <= 525


def test_requests_outside_the_pools_dates_are_closed_and_count_toward_no_share():
    log = [request(index, at(hour), a=1) for index, hour in enumerate([-0.001, 0, 23.999, 24])]
    run = Run(Pool("p", {"a": {"floor": "100%"}}, **DAY), log)
    assert [(a.seq, a.reason) for a in run.assignments] == [(0, "closed"), (1, None), (2, None), (3, "closed")]
    assert (run.status["resources"]["a"]["floor"], run.status["floors_missed"]) == (2, 0)


@pytest.mark.parametrize(
    ("terms", "revenue"),
    [({"cap": 500}, (2, 3)), ({"floor": 500}, (2, 3)), ({"floor": 500}, (0, 1)), ({"floor": 500, "cap": 500}, (0, 3))],
    ids=str,
)
@pytest.mark.parametrize("horizon", [{"requests": 5000}, TEN_DAYS], ids=["counted", "dated"])
def test_even_pacing_is_never_5_percent_ahead_and_ends_at_the_goal(horizon, terms, revenue):
    hours = evenly(5000, 0, 240)
    log = requests_at(hours, paced=revenue, other=(1, 2))
    delivered = Run(Pool("p", {"paced": terms | {"pacing": "even"}, "other": {}}, **horizon), log).served("paced")
    assert (delivered.cumsum() / 500 - hours / 240).max() <= 0.05 + 1e-9
    assert delivered.sum() == 500


def test_even_pacing_follows_the_clock_and_not_the_traffic():
    hours = np.concatenate([evenly(4000, 0, 6), evenly(1000, 6, 24)])
    run = Run(Pool("p", {"a": {"floor": 500, "pacing": "even"}}, **DAY), requests_at(hours, a=(1, 2)))
    assert (run.served("a").cumsum() / 500 - hours / 24).max() <= 0.05 + 1e-9
    assert run.used("a") == 500


def test_a_paced_goal_smaller_than_twenty_uses_is_still_reached():
    run = Run(Pool("p", {"a": {"floor": 3, "pacing": "even"}}, **DAY), requests_at(evenly(30, 0, 24), a=(1, 2)))
    assert run.used("a") == 3


@pytest.mark.parametrize("forecast", [None, 700, 3000])
def test_shares_are_of_the_requests_that_came_whatever_the_forecast(forecast):
    resources = {"owed": {"floor": "7%"}, "rich": {"cap": "30%"}, "plain": {}}
    log = requests_at(evenly(2000, 0, 24), owed=(0, 1), rich=(2, 4), plain=(1, 2))
    run = Run(Pool("p", resources, requests=forecast, **DAY), log)
    assert (run.status["resources"]["owed"]["floor"], run.status["resources"]["rich"]["cap"]) == (140, 600)
    assert 140 <= run.used("owed") <= 170
    assert run.used("rich") >= 570
    assert (run.served("rich").cumsum() <= 0.3 * np.arange(1, 2001) + 1e-9).all()


def test_in_a_counted_horizon_a_share_decides_as_its_amount():
    pool, log = market(1, 800)
    shares = {name: {"floor": "10%", "cap": "40%", "max_use": 1} for name in pool.resources}
    shares["quality"] = {"floor": "50%", "max_use": 1}
    assert Run(Pool(pool.name, shares, requests=800), log).assignments == Run(pool, log).assignments


@pytest.mark.parametrize("policy", ["adaptive", "greedy", "dual-descent"])
def test_a_pool_with_none_of_these_keys_takes_no_notice_of_times(policy):
    pool, log = market(2, policy=policy)
    hours = np.random.default_rng(0).uniform(-20_000, 20_000, len(log))
    plain, dated = Run(pool, log), Run(pool, [r | {"time": at(hour)} for r, hour in zip(log, hours, strict=True)])
    assert (dated.assignments, dated.status) == (plain.assignments, plain.status)
    assert not {"periods", "penalties"} & set(plain.status)
