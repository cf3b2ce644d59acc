"""The default policy keeps contracts that have dates and windows of their own, on traffic that follows the week."""

import numpy as np
import pytest

from allocator import Allocator, Pool
from testkit.dated_markets import dear_evenings, late_booking, part_time, publisher
from testkit.judging import dated_bound_of, run
from tests.markets import write_log
from tests.unit.sequencing.logs import Run, amend, at, request, requests_at


def weekly_hours(days, daily, seed=0):
    """Return the times of traffic with quiet nights and weekends."""
    rng, hour = np.random.default_rng(seed), np.arange(days * 24)
    weight = (1 + 0.7 * np.sin((hour - 9) * np.pi / 12)) * np.where(hour // 24 % 7 < 5, 1, 0.6)
    return np.sort(rng.choice(hour, days * daily, p=weight / weight.sum()) + rng.random(days * daily))


def dated(days, resources, **settings):
    return Pool("p", resources | {"exchange": {}}, start=at(0)[:10], end=at(days * 24 - 1)[:10], **settings)


def offered(hours, **suits):
    """Return requests that the exchange bids for, and that list each line item where its flags say so."""
    bids = np.random.default_rng(1).uniform(0.5, 3, len(hours)).round(3)
    return [
        request(place, at(hour), exchange=bids[place], **{item: 0.2 for item in suits if suits[item][place]})
        for place, hour in enumerate(hours)
    ]


def served_by(run_, channel, hours, length):
    return np.bincount((hours // length).astype(int), run_.served(channel))


@pytest.mark.parametrize(
    ("market", "cold", "warm"),
    [
        pytest.param(lambda: late_booking(8000, 1, days=14), 0.96, 0.98, id="late booking"),
        pytest.param(lambda: part_time(8000, 1, days=14, weekdays=(2, 3)), 0.97, 0.99, id="midweek"),
        pytest.param(lambda: dear_evenings(8000, 1, days=14), 0.985, 0.995, id="dear evenings"),
        pytest.param(lambda: publisher(20_000, 1, days=14, items=10), 0.93, 0.95, id="publisher"),
    ],
)
def test_every_floor_is_met_near_hindsight_and_nearer_with_a_history(market, cold, warm, tmp_path):
    market = market()
    bound = dated_bound_of(market)
    without, knowing = run(market, bound), run(market.with_history(tmp_path), bound)
    assert without[1:] == knowing[1:] == (0, 0, 0)
    assert (without.ratio > cold, knowing.ratio > max(warm, without.ratio)) == (True, True), (without, knowing)


def test_a_line_item_that_is_listed_only_in_its_dates_is_planned_for_before_them():
    market = late_booking(8000, 2, days=14, always_listed=False)
    assert run(market, 1.0)[1:] == (0, 0, 0)


@pytest.mark.parametrize(("requests", "seed"), [(5000, 2), (20_000, 2), (10_000, 3)], ids=["half", "twice", "another"])
def test_a_wrong_history_misses_no_floor(requests, seed, tmp_path):
    market = publisher(10_000, 2, days=14, items=6)
    wrong = market.with_history(tmp_path, of=publisher(requests, seed, days=14, items=6))
    assert run(wrong, 1.0)[1:] == (0, 0, 0)


@pytest.mark.parametrize("amended", [False, True])
def test_one_contract_hands_over_to_another(amended):
    hours = np.sort(np.random.default_rng(0).uniform(0, 240, 1000))
    log = offered(hours, old=hours < 120, new=hours >= 96)
    old, new = {"floor": 100, "cap": 100, "end": at(120)}, {"floor": 100, "cap": 100, "start": at(96)}
    if amended:
        log.insert(np.searchsorted(hours, 96), amend("booking", new=new) | {"time": at(96)})
    done = Run(dated(10, {"old": old} | ({} if amended else {"new": new}), requests=1000), log)
    assert (done.used("old"), done.used("new")) == (100, 100)


@pytest.mark.parametrize(
    ("days", "suits"),
    [
        pytest.param(4, lambda hours: (hours % 24 >= 6) & (hours % 24 < 11), id="mornings"),
        pytest.param(2, lambda hours: hours % 24 < 2, id="small hours"),
        pytest.param(2, lambda hours: hours % 24 >= 22, id="late evenings"),
        pytest.param(10, lambda hours: hours // 24 % 7 == 0, id="Mondays"),
        pytest.param(14, lambda hours: hours // 24 % 7 < 5, id="working days"),
    ],
)
def test_a_floor_is_met_though_its_supply_ends_before_its_dates(days, suits):
    hours = weekly_hours(days, 4000 // days)
    goal = int(suits(hours).sum() // 2)
    done = Run(dated(days, {"item": {"floor": goal, "cap": goal}}), offered(hours, item=suits(hours)))
    assert done.used("item") == goal


@pytest.mark.parametrize(("items", "floor", "daily"), [(34, "1%", 1400), (12, "5%", 150), (20, 3, 300)])
def test_small_daily_floors_are_all_met(items, floor, daily):
    revenues = {f"item{k}": 0.01 * (1 + k % 5) * (k < items * 2 // 3) for k in range(items)}
    log = [request(place, at(hour), **revenues) for place, hour in enumerate(weekly_hours(3, daily))]
    pool = Pool("p", {item: {"floor": floor} for item in revenues}, period="day", must_assign=True)
    assert Run(pool, log).status["floors_missed"] == 0


@pytest.mark.parametrize(("channels", "requests"), [("abc", 30), ("ab", 12), ("abcde", 200)])
def test_equal_channels_get_equal_shares(channels, requests):
    hours = np.sort(np.random.default_rng(0).uniform(0, 6 * 24, requests))
    log = [request(place, at(hour), **dict.fromkeys(channels, 1)) for place, hour in enumerate(hours)]
    done = Run(Pool("p", {name: {"cap": requests} for name in channels}, period="week", must_assign=True), log)
    assert [done.used(name) for name in channels] == pytest.approx([requests / len(channels)] * len(channels), abs=2)


@pytest.mark.parametrize(("floor", "daily_cap"), [(1000, 200), (1550, 80)], ids=["weeks bind", "days bind"])
def test_a_long_floor_a_weekly_floor_and_a_daily_cap_hold_together(floor, daily_cap):
    hours, limits = weekly_hours(21, 200), [{"period": "week", "floor": 400}, {"period": "day", "cap": daily_cap}]
    pool = dated(21, {"road": {"floor": floor, "limits": limits}}, must_assign=True)
    done = Run(pool, requests_at(hours, road=(-12, -8), exchange=(-11, -6)), bound=True)
    by_day = served_by(done, "road", hours, 24)
    assert by_day.sum() >= floor
    assert by_day.reshape(3, 7).sum(1).min() >= 400
    assert by_day.max() <= min(daily_cap, 400 / 2)
    assert done.status["ratio"] > 0.99


def test_an_hourly_floor_is_met_in_every_hour():
    hours = weekly_hours(2, 2400)
    pool = dated(2, {"item": {"limits": [{"period": "hour", "floor": 8}]}})
    done = Run(pool, requests_at(hours, item=(0, 1), exchange=(0.5, 3)), bound=True)
    assert served_by(done, "item", hours, 1).min() >= 8
    assert done.status["ratio"] > 0.95


@pytest.mark.parametrize("terms", [{"floor": 700, "cap": 700}, {"floor": 700}, {"cap": 700}], ids=str)
def test_even_pacing_does_not_wait_for_a_cheap_weekend(terms):
    hours = weekly_hours(7, 600)
    log = requests_at(hours, item=(0, 3), exchange=(2, 3) if "floor" in terms else (0, 3))
    for record in log[np.searchsorted(hours, 5 * 24) :]:
        record["options"][1]["revenue"] *= 0.3
    done = Run(dated(7, {"item": terms | {"pacing": "even"}}), log)
    assert served_by(done, "item", hours, 24) == pytest.approx([100] * 7, rel=0.25)


def test_a_floor_is_flagged_within_a_day_of_losing_its_supply_and_not_before():
    hours = weekly_hours(14, 500)
    suits = (np.arange(len(hours)) % 3 == 0) & (hours < 8 * 24)
    allocator, log, days = Allocator(dated(14, {"item": {"floor": 1000}})), offered(hours, item=suits), []
    for day in range(9):
        allocator.decide_many(log[slice(*np.searchsorted(hours, [day * 24, day * 24 + 24]))])
        days.append(allocator.status()["resources"]["item"])
    assert [day["at_risk"] for day in days] == [False] * 8 + [True]
    assert days[7]["used"] == pytest.approx(days[7]["planned"], rel=0.1)
    assert days[7]["projected"] == 1000
    assert days[8]["projected"] == days[8]["used"] < days[8]["planned"]


def test_the_price_shown_is_the_shadow_price_even_while_a_floor_is_urgent():
    hours = weekly_hours(2, 1000)
    allocator, log, prices = Allocator(dated(2, {"item": {"floor": 1000}})), offered(hours, item=hours >= 0), []
    for start in range(1000, 2000, 50):
        allocator.decide_many(log[start if prices else 0 : start + 50])
        prices.append(allocator.status()["resources"]["item"]["price"])
    # Half of the bids are below 1.75, of which the line item pays 0.2. A cold start delivers early, so less is left.
    assert -1.55 < np.median(prices) < -0.8
    assert -10 < min(prices) <= max(prices) <= 0


def test_a_weekly_floor_is_flagged_when_its_supply_stops():
    hours = weekly_hours(4, 500)
    allocator = Allocator(dated(14, {"item": {"limits": [{"period": "week", "floor": 1000}]}}))
    log, first_day = offered(hours, item=hours < 48), np.searchsorted(hours, 47)
    for part, flagged in ((log[:first_day], False), (log[first_day:], True)):
        allocator.decide_many(part)
        assert allocator.status()["resources"]["item"]["at_risk"] == flagged


def test_a_history_still_counts_after_a_contract_that_it_lists_has_ended(tmp_path):
    past, hours = weekly_hours(7, 500) - 168, weekly_hours(3, 500, seed=1)
    history = str(write_log(tmp_path / "past.jsonl", offered(past, item=past < 0)))
    allocator = Allocator(dated(7, {"item": {"floor": 100, "end": at(24)}}, history=history))
    allocator.decide_many(offered(hours, item=hours < 24))
    assert allocator.status()["warnings"] == []


def test_many_line_items_that_the_history_never_lists_are_treated_alike(tmp_path):
    past, hours, items = weekly_hours(7, 200) - 168, weekly_hours(2, 200), [f"item{k}" for k in range(50)]
    history = str(write_log(tmp_path / "past.jsonl", offered(past)))
    allocator = Allocator(dated(7, {item: {"floor": 12} for item in items}, history=history))
    allocator.decide_many(offered(hours, **dict.fromkeys(items, hours >= 0)))
    assert not any(each["at_risk"] or each["used"] > 9 for each in map(allocator.status()["resources"].get, items))
