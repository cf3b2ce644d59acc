"""The control events `amend` and `adjust` take effect at their place in the log."""

import pytest

from allocator import Allocator, BadRecord, Pool
from tests.unit.sequencing.logs import Run, adjust, amend, at, evenly, request, requests_at

in_both_horizons = pytest.mark.parametrize(
    "horizon", [{"requests": 1000}, {"start": "2026-03-02", "end": "2026-03-03"}], ids=["counted", "dated"]
)


def two_days(**more):
    return requests_at(evenly(1000, 0, 48), owed=(0, 1.2), rich=(1, 2), **more)


def greedy(requests=6, **resources):
    return Pool("p", resources, requests=requests, policy="greedy")


@in_both_horizons
def test_a_paused_resource_gets_nothing_and_meets_its_floor_once_resumed(horizon):
    log = two_days()
    log = [*log[:200], amend("1", owed={"paused": True}), *log[200:600], amend("2", owed={"paused": False}), *log[600:]]
    run = Run(Pool("p", {"owed": {"floor": 400}, "rich": {}}, **horizon), log)
    assert not run.served("owed")[200:600].any()
    assert run.used("owed") >= 400
    assert [a.seq for a in run.assignments] == list(range(1000))


@in_both_horizons
def test_a_raised_floor_is_met(horizon):
    log = two_days()
    log.insert(600, amend("raise", owed={"floor": 350}))
    run = Run(Pool("p", {"owed": {"floor": 100}, "rich": {}}, **horizon), log)
    assert run.status["resources"]["owed"]["floor"] == 350
    assert 350 <= run.used("owed") <= 370


@in_both_horizons
def test_an_added_resource_is_met(horizon):
    log = two_days(new=(0, 0.5))
    log.insert(600, amend("add", new={"floor": 150}))
    run = Run(Pool("p", {"owed": {"floor": 100}, "rich": {}}, **horizon), log)
    assert run.status["options_passed_over"] == 600
    assert run.used("new") >= 150
    assert run.status["floors_missed"] == 0


def test_a_cancellation_frees_its_capacity_once_even_when_sent_twice():
    cancel = adjust("cancel", -1, a=-1)
    run = Run(
        greedy(a={"cap": 2}), [*(request(i, a=1) for i in "123"), cancel, cancel, *(request(i, a=1) for i in "45")]
    )
    assert [a.reason for a in run.assignments] == [None, None, "at_cap", None, "at_cap"]
    assert [letter.reason for letter in run.dead_letters] == ["duplicate"]
    assert (run.used("a"), run.status["revenue"], run.status["caps_broken"]) == (2, 2, 0)


def test_a_cap_lowered_below_use_stops_further_use_and_is_not_broken():
    log = [*(request(i, a=1) for i in range(5)), amend("lower", a={"cap": 2}), request("late", a=1)]
    run = Run(greedy(a={"cap": 10}), log, bound=True)
    assert run.assignments[-1].reason == "at_cap"
    assert (run.used("a"), run.status["caps_broken"], run.status["warnings"]) == (5, 0, [])
    assert run.status["ratio"] == pytest.approx(1, abs=1e-4)


def test_an_adjustment_past_the_cap_is_reported_even_after_another_amendment():
    log = [request(1, a=1), adjust("more", a=5), amend("unrelated", a={"floor": 1})]
    status = Run(greedy(1, a={"cap": 2}), log).status
    assert (status["caps_broken"], status["warnings"]) == (1, ['Over the cap after an adjustment: "a".'])


def test_pausing_a_mistyped_name_gives_a_warning():
    status = Run(greedy(1, carrier_a={}), [amend("pause", carier_a={"paused": True}), request(1, carrier_a=1)]).status
    assert status["warnings"] == ['An amendment added "carier_a" with no terms. Did you mean "carrier_a"?']


def test_null_removes_a_key_and_other_keys_stay():
    run = Run(greedy(a={"floor": 1, "cap": 1}), [request(1, a=1), amend("open", a={"cap": None}), request(2, a=1)])
    assert {key: run.status["resources"]["a"][key] for key in ("floor", "cap", "used")} == {
        "floor": 1,
        "cap": None,
        "used": 2,
    }


def test_an_amendment_holds_in_later_periods_and_leaves_earlier_ones_as_they_were():
    log = requests_at(evenly(30, 0, 72), a=(1, 2))
    log.insert(15, amend("raise", a={"cap": 7}))
    run = Run(Pool("p", {"a": {"cap": 3}}, period="day", policy="greedy"), log)
    assert run.by_period("a", "cap") == run.by_period("a") == [3, 7, 7]


def test_an_event_with_a_time_acts_in_that_times_period():
    log = [request(1, at(23), a=1), amend("raise", a={"cap": 7}) | {"time": at(24)}]
    assert Run(Pool("p", {"a": {"cap": 3}}, period="day", policy="greedy"), log).by_period("a", "cap") == [3, 7]


def test_what_is_booked_before_the_first_request_counts_in_the_first_period():
    log = [adjust("opening", 5, a=2), *requests_at([1, 2, 25, 26], a=(1, 1))]
    run = Run(Pool("p", {"a": {"cap": 3}}, period="day", policy="greedy"), log, bound=True)
    assert run.served("a").tolist() == [True, False, True, True]
    assert [period["bound"] for period in run.status["periods"]] == pytest.approx([6, 2], rel=1e-4)


def test_a_cancellation_in_a_later_period_frees_no_more_than_that_period_used():
    log = [*requests_at([1, 2], a=(1, 1)), adjust("cancel", a=-2) | {"time": at(24)}]
    log += requests_at([25, 26, 27, 28], seed=1, a=(1, 1))
    run = Run(Pool("p", {"a": {"cap": 2}}, period="day", policy="greedy"), log)
    assert run.served("a").tolist() == [True] * 4 + [False] * 2


def test_a_daily_cap_set_by_an_amendment_counts_from_then_on():
    log = requests_at([1, 25, 26, 27, 28, 49], a=(1, 2))
    log.insert(2, amend("limit", a={"daily_cap": 2}))
    assert Run(greedy(a={}), log).served("a").tolist() == [True, True, True, True, False, True]


@pytest.mark.parametrize(
    ("event", "said"),
    [
        (amend("e", owed={"flor": 5}), 'Did you mean "floor"?'),
        (amend("e", owed={"cap": 5}), "floor 100 is above cap 5"),
        (amend("e", rich={"cap": 1}, owed={"floor": -1}), "amend.owed.floor: expected an amount"),
        (amend("e", new={"cap": 1}, owed={"paused": "yes"}), "true or false"),
        (amend("e", owed=7), "expected a table"),
        (amend("e", owed={"end": "2027-01-01"}), "outside the pool's dates"),
        (amend("e", owed={"cap": float("nan")}), "amend.owed.cap"),
        (amend("e", owed={"cap": 5}) | {"time": at(47)}, "above cap"),
        (adjust("e", 9, rich=1, owd=-1), 'Did you mean "owed"?'),
        (adjust("e", "n/a"), "adjust.revenue"),
        (adjust("e", 1) | amend("e", owed={}), "send two records"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_control_event_is_refused_and_changes_nothing(event, said):
    allocator = Allocator(Pool("p", {"owed": {"floor": 100}, "rich": {}}, start="2026-03-02", end="2026-03-03"))
    allocator.decide_many(requests_at(evenly(20, 0, 2), owed=(0, 1), rich=(1, 2)))
    before = allocator.snapshot()
    with pytest.raises(BadRecord) as raised:
        allocator.decide(event)
    assert raised.value.reason == "bad_field"
    assert said in raised.value.detail
    assert allocator.snapshot() == before


@pytest.mark.parametrize("resources", [3, 1000])
def test_resources_added_one_by_one_are_found_and_limited_as_after_a_restore(resources):
    terms = {"cap": 3, "limits": [{"period": "hour", "cap": 1}]}
    kept = Allocator(Pool("p", {f"r{number}": terms for number in range(resources)}, period="day"))
    for number in range(12):
        name = f"new{number}"
        records = [amend(name, **{name: terms if number % 3 else {"cap": 1}})]
        records += [request(f"{name}-{each}", at(number / 20), **{name: 1}) for each in range(2)]
        restored, decided = Allocator.restore(kept.snapshot()), kept.decide_many(records)
        assert decided == restored.decide_many(records)
        assert kept.snapshot() == restored.snapshot()
        assert sum(each.channel == name for each in decided) == 1
