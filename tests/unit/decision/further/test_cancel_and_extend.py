"""The events `cancel` and `extend`."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from allocator import Allocator, BadRecord, Pool
from allocator.state.paged_log import PAGE
from tests.markets import used_by
from tests.unit.decision.further.logs import either_horizon, horizon, log_of, option
from tests.unit.sequencing.logs import Run, amend, at, evenly, request, requests_at


def cancel(name, time=None):
    return {"id": f"cancel-{name}", "cancel": name, "time": time}


def test_a_parcel_cancelled_the_next_day_frees_room_in_the_month_and_not_in_that_day():
    pool = Pool("p", {"van": {"cap": 4, "daily_cap": 2}}, period="month", cancellable=100, policy="greedy")
    days = enumerate([1, 1, 2, 2, 2, 3, 3])
    log = [request(f"r{number}", f"2026-04-0{day}T1{number}:00:00Z", van=5) for number, day in days]
    run = Run(pool, [*log[:4], cancel("r0"), *log[4:]])
    assert [each.reason for each in run.assignments[4:]] == ["at_cap", None, "at_cap"]
    assert (run.used("van"), run.status["revenue"], run.status["cancelled"]) == (4, 20, 1)


def test_each_bad_cancellation_says_which_it_is():
    allocator = Allocator(Pool("p", {"van": {}}, requests=99, cancellable=3))
    allocator.decide_many([*(request(f"r{number}", van=1) for number in range(5)), cancel("r2")])
    for event, cause in [
        (cancel("r2") | {"id": "again"}, "cancelled already"),
        (cancel("r9"), "is unknown"),
        (cancel("r1"), "too old, as `cancellable` reaches back 3 requests"),
    ]:
        (letter,) = allocator.decide_many([event]).dead_letters
        assert cause in letter.detail
    assert allocator.status()["resources"]["van"]["used"] == 4
    with pytest.raises(BadRecord, match="set its `cancellable`"):
        Allocator(Pool("p", requests=9)).decide(cancel("r1"))


def test_cancellations_reach_back_exactly_as_far_in_a_long_log():
    allocator = Allocator(Pool("p", {"van": {}}, requests=40_000, cancellable=9000, policy="greedy"))
    allocator.decide_many(request(number, van=number) for number in range(30_000))
    allocator = Allocator.restore(allocator.snapshot())
    letters = allocator.decide_many(map(cancel, ["5", "20999", "21000", "29999"])).dead_letters
    assert ["too old" in letter.detail for letter in letters] == [True, True]
    assert allocator.status()["revenue"] == sum(range(30_000)) - 21_000 - 29_999


def test_cancelling_a_rejected_request_takes_nothing_back():
    run = Run(
        Pool("p", {"van": {"cap": 1}}, requests=2, cancellable=5, policy="greedy"),
        [request("a", van=1), request("b", van=1), cancel("b")],
    )
    assert (run.used("van"), run.status["revenue"], run.dead_letters) == (1, 1, [])


def test_a_late_cancellation_revises_the_period_that_has_closed():
    van = {"floor": 2, "rebate": 10, "penalty": 3, "limits": [{"period": "hour", "floor": 1}]}
    pool = Pool("p", {"van": van}, period="day", start=at(22), cancellable=9, policy="greedy")
    log = [request(f"r{hour}", at(hour + 0.5), van=5) for hour in (22, 23, 24, 25)]
    before, after = Run(pool, log).status, Run(pool, [*log, cancel("r23")])
    keys = ("revenue", "rebates", "penalties", "floors_missed")
    assert [before[key] for key in keys] == [20, 20, 0, 0]
    assert [after.status[key] for key in keys] == [15, 10, 3, 2]
    assert [after.status["periods"][0][key] for key in keys] == [5, 0, 3, 2]
    assert after.by_period("van") == [1, 2]
    assert after.status["resources"]["van"]["limits"][0]["floors_missed"] == 1


@either_horizon
@pytest.mark.parametrize("cap", [None, 1500])
def test_with_30_percent_cancelled_an_hour_later_every_floor_is_met(timed, cap):
    rng = np.random.default_rng(3)

    def options(*_):
        return [option("x", rng.uniform(0.5, 3))] + [option(k, 0.2, **{k: 1}) for k in "abc" if rng.random() < 0.6]

    log = log_of(rng, 7000, 7, options)
    gone = {
        r["id"]: (datetime.fromisoformat(r["time"]) + timedelta(hours=1)).isoformat() for r in log if rng.random() < 0.3
    }
    daily = {"limits": [{"period": "day", "floor": 100}]} if timed else {"floor": 700}
    resources = {"a": {"floor": 1500, "cap": cap}, "b": {"floor": "10% of offers"}, "c": daily}
    pool = Pool("p", resources, cancellable=1000, **horizon(timed, 7000, 7))
    run = Run(pool, sorted([*log, *map(cancel, gone, gone.values())], key=lambda record: record["time"]), bound=True)
    used = used_by(log, [{"id": each.id, "channel": each.channel} for each in run.assignments if each.id not in gone])
    assert {name: run.used(name) for name in resources} == used
    assert 1500 <= used["a"] <= 1560
    assert (run.status["floors_missed"], run.dead_letters) == (0, [])
    assert run.status["ratio"] > (0.8 if timed else 0.95)  # A plan with no history delivers early in its first week.


@pytest.mark.parametrize("sent_at", [100, 260], ids=["before the end", "after it"])
def test_a_flight_amended_past_the_old_end_delivers_there_after_an_extension(sent_at):
    pool = Pool("p", {"flight": {"floor": 100, "end": "2026-03-11"}, "x": {}}, start="2026-03-02", end="2026-03-11")
    log, moved = requests_at(evenly(2000, 0, 480), flight=(0, 0), x=(1, 3)), {"floor": 1200, "end": "2026-03-21"}
    place = sent_at * 2000 // 480 + 1
    events = [amend("early", flight=moved), {"id": "e", "extend": "2026-03-21"}, amend("longer", flight=moved)]
    run = Run(
        pool,
        [*log[:place], *events, *log[place:]]
        if sent_at == 100
        else [*log[:place], *events[:2], amend("longer", flight=moved | {"floor": 700}), *log[place:]],
    )
    assert ["outside the pool's dates" in letter.detail for letter in run.dead_letters] == [True]
    assert run.served("flight")[1000:].sum() >= 400
    assert run.status["floors_missed"] == 0
    assert run.status.get("outside_dates", 0) == max(place - 1000, 0)


def test_an_extension_completes_a_period_that_the_end_cut_short_and_goes_on_into_more():
    pool = Pool("p", {"van": {"floor": 70}}, period="week", prorate=True, start="2026-03-02", end="2026-03-04")
    log = requests_at(evenly(280, 0, 336), van=(-1, -1))
    assert Run(pool, log).by_period("van", "floor") == [30]
    run = Run(pool, [*log[:20], {"id": "e", "extend": "2026-03-13"}, *log[20:]])
    assert run.by_period("van", "floor") == [70, 50]
    assert run.status["floors_missed"] == 0


@pytest.mark.parametrize(
    ("settings", "cause"), [({"end": "2026-03-11"}, "is not after"), ({"period": "day"}, "no `end`")]
)
def test_an_extension_needs_an_earlier_end(settings, cause):
    with pytest.raises(BadRecord, match=cause):
        Allocator(Pool("p", **settings)).decide({"id": "e", "extend": "2026-03-11"})


def test_a_billing_month_from_the_15th_is_one_period():
    pool = Pool("p", {"van": {"cap": 40}}, period="month", anchor="2026-01-15", start="2026-03-15", policy="greedy")
    run = Run(pool, requests_at(evenly(62, 13 * 24, 44 * 24), van=(1, 1)))
    assert {each.period for each in run.assignments} == {"2026-03-15"}
    assert run.by_period("van") == [40]


def test_a_cancellation_of_the_oldest_request_within_reach_survives_a_stray():
    allocator = Allocator(Pool("p", {"van": {}}, period="month", cancellable=100, policy="greedy"))
    allocator.decide_many(request(n, at(n / 1000), van=1) for n in range(PAGE + 99))
    allocator.decide_many([cancel(str(PAGE - 1), at(100)), request("later", at(100), van=1)])
    allocator = Allocator.restore(allocator.snapshot())
    allocator.decide(request("back", at(9), van=1))
    assert allocator.status()["revenue"] == PAGE + 100


def test_a_cancellation_frees_nothing_under_terms_that_never_counted_its_request():
    pool = Pool("p", {"van": {}, "bike": {}}, period="month", cancellable=99, policy="greedy")
    hourly = {"period": "hour", "cap": 2}
    terms = amend("new", van={"limits": [hourly]}, bike={"limits": [{"period": "day", "floor": "50% of van"}]})
    early, late = ([request(f"{name}{n}", at(5), van=1) for n in range(3)] for name in ("early", "late"))
    run = Run(pool, [*early, terms, *late[:2], cancel("early0"), late[2]])
    assert run.assignments[-1].reason == "at_cap"
    assert run.status["resources"]["bike"]["limits"][0]["current_floor"] == 1


@pytest.mark.parametrize("own_time", [None, at(480)], ids=["after a stray", "itself the stray"])
def test_an_extension_stands_when_the_pool_goes_back_from_a_stray(own_time):
    log = requests_at(evenly(100, 0, 100), van=(1, 1))
    odd = [request("stray", at(480), van=1)] * (not own_time) + [{"id": "e", "extend": at(96), "time": own_time}]
    run = Run(Pool("p", {"van": {}}, start=at(0), end=at(48)), [*log[:20], *odd, *log[20:]], bound=True)
    assert (run.dead_letters, run.used("van"), run.status["bound"]) == ([], 96, pytest.approx(96))


@pytest.mark.parametrize("weekly", ["limit", "pool"])
def test_the_weeks_between_the_end_and_a_late_extension_owe_nothing(weekly):
    van = {"limits": [{"period": "week", "floor": 70}]} if weekly == "limit" else {"floor": 70}
    settings = {"period": "week", "prorate": True} if weekly == "pool" else {}
    pool, log = (
        Pool("p", {"van": van}, start=at(0), end=at(240), **settings),
        requests_at(evenly(1344, 0, 672), van=(-1, -1)),
    )
    run = Run(pool, [*log[:1056], {"id": "e", "extend": at(672), "time": at(528)}, *log[1056:]], bound=True)
    assert (run.status["floors_missed"], run.status["bound"]) == (0, pytest.approx(-(70 + 30 + 60), rel=1e-4))
    assert run.served("van")[1056:].sum() == 60
