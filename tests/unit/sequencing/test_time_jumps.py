"""A stray time changes nothing for the other requests, and a true gap loses none."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from allocator import Allocator, BadRecord, Pool
from allocator.sequencing.time_jumps import MANY
from tests.unit.sequencing.logs import Run, adjust, amend, at, evenly, request, requests_at

DAY, YEAR = 24, 365 * 24
OWED = {"owed": {"floor": 12}, "rich": {}}
POOLS = {
    "daily": Pool("p", OWED, period="day"),
    "dated": Pool("p", {"owed": {"floor": 50}, "rich": {}}, start="2026-03-02", end="2026-03-05"),
    "counted": Pool("p", {"owed": {"floor": 50, "daily_cap": 30}, "rich": {}}, requests=96),
}
LOG = requests_at(evenly(96, 0, 4 * DAY), owed=(0, 1), rich=(1, 2))


def outcomes(assignments):
    return [(each.id, each.channel, each.period) for each in assignments if not each.id.startswith("stray")]


@pytest.fixture(scope="module")
def clean():
    return {kind: outcomes(Run(pool, LOG).assignments) for kind, pool in POOLS.items()}


@pytest.mark.parametrize("kind", POOLS)
@pytest.mark.parametrize(
    ("place", "off", "ids"),
    [
        *((30, off, ["stray"]) for off in (DAY, 2 * DAY, 150 * DAY, 3 * YEAR, -2 * DAY, -YEAR, None)),
        *((0, off, ["stray"]) for off in (2 * DAY, YEAR, -3 * DAY, -150 * DAY, None)),
        *((1, off, ["stray"]) for off in (YEAR, None)),
        *((place, YEAR, ["stray"] * 3) for place in (0, 30)),
        *((place, off, ["stray", "stray2", "stray3"]) for place, off in ((0, None), (30, 9 * DAY), (30, YEAR))),
    ],
)
def test_a_stray_time_changes_no_other_request_and_is_named(clean, kind, place, off, ids):
    strays = [request(name, 0 if off is None else at(place + off), owed=3) for name in ids]
    run = Run(POOLS[kind], [*LOG[:place], *strays, *LOG[place:]])
    assert outcomes(run.assignments) == clean[kind]
    assert len(run.assignments) + len(run.dead_letters) == len(LOG) + len(ids)
    named = [warning for warning in run.status["warnings"] if "is far in time" in warning]
    assert all('"stray' in warning for warning in named)
    assert named or b"stray" in run.dead_letters[0].raw
    assert run.status["assigned"] == sum(each.channel is not None for each in run.assignments)
    assert run.status["revenue"] == pytest.approx(sum(each.revenue for each in run.assignments))


@pytest.mark.parametrize("gap", [2.6 * DAY, 31 * DAY])
@pytest.mark.parametrize("before", [1, 2, 20])
def test_a_true_gap_loses_and_misbooks_no_request(gap, before):
    hours = [*evenly(before, 8, 17), *(gap + evenly(20, 17, 22))]
    run = Run(Pool("p", {"a": {"cap": 20}}, period="day", policy="greedy"), requests_at(hours, a=(1, 2)))
    days = [at(hour)[:10] for hour in hours]
    assert [(each.channel, each.period) for each in run.assignments] == [("a", day) for day in days]
    listed = zip(run.status["periods"], run.by_period("a"), strict=True)
    assert {period["period"]: used for period, used in listed if used} == Counter(days)


def test_a_request_that_is_late_across_a_weekend_is_answered_in_its_own_day():
    hours = [9, 10, 11, 12, 13, 14, 80, 81, 15, 82, 83, 84, 85, 86]
    run = Run(Pool("p", {"a": {}}, period="day"), [request(hour, at(hour), a=1) for hour in hours])
    assert [each.period for each in run.assignments] == [at(hour)[:10] for hour in hours]
    assert [warning[:15] for warning in run.status["warnings"]] == ['The record "15"']


@pytest.mark.parametrize("terms", [{"cap": 5}, {"limits": [{"period": "week", "cap": 8}]}])
def test_a_strays_use_counts_against_the_caps_of_its_own_time(terms):
    log = requests_at(evenly(40, 0, 4 * DAY), a=(1, 2))
    log.insert(6, request("stray", at(2.5 * DAY), a=9))
    run = Run(Pool("p", {"a": terms}, period="day", policy="greedy"), log, bound=True)
    served = Counter(each.period for each in run.assignments if each.channel)
    assert run.assignments[6].channel == "a"
    assert run.by_period("a") == [served[period["period"]] for period in run.status["periods"]]
    assert run.by_period("a") == ([5, 5, 5, 5] if "cap" in terms else [7, 0, 1, 0])
    assert run.status["caps_broken"] == 0
    assert run.status["ratio"] <= 1


def test_control_events_stand_when_the_pool_goes_back():
    stray = request("stray", at(90 * DAY), a=1)
    log = requests_at(evenly(12, 0, 12), a=(1, 2), b=(3, 4))
    events = [amend("more", a={"cap": 9}, b={"cap": 2}), adjust("refund", -1, a=-1)]
    pool = Pool("p", {"a": {"cap": 8}}, period="day", policy="greedy")
    run, clean = (Run(pool, [*log[:8], *extra, *events, *log[8:]], bound=True) for extra in ([stray], []))
    assert outcomes(run.assignments) == outcomes(clean.assignments)
    assert run.status["periods"] == clean.status["periods"]


def test_a_dated_control_event_bears_a_jump_out_and_frees_no_room_before_it():
    log = [request(hour, at(hour), a=1) for hour in [9, 10, 11, 12, 13, 14, 80, 81, 15, 16, 82]]
    log.insert(8, adjust("refund", a=-2) | {"time": at(81.5)})
    run = Run(Pool("p", {"a": {"cap": 6}}, period="day", policy="greedy"), log)
    assert Counter(each.period for each in run.assignments if each.channel) == {"2026-03-02": 6, "2026-03-05": 3}


@pytest.mark.parametrize(("strays", "pause"), [([32], 5), ([100 * DAY] * 4, 1)])
def test_the_pool_comes_back_after_a_pause_or_four_strays(strays, pause):
    log = [request(hour, at(hour), a=1) for hour in [*range(1, 9), *range(8 + pause, 24)]]
    log[8:8] = [request(f"stray{index}", at(hour), a=1) for index, hour in enumerate(strays)]
    run = Run(Pool("p", {"a": {}}, period="day", policy="greedy"), log)
    assert [period for _, _, period in outcomes(run.assignments)] == ["2026-03-02"] * (len(log) - len(strays))


@pytest.mark.parametrize("command", ["replay", "check"])
@pytest.mark.parametrize(("after", "named"), [(0, True), (3, True), (5, False)])
def test_a_jump_at_the_logs_end_is_named(ask, tmp_path, command, after, named):
    log = [*LOG[:12], request("last", at(9 * DAY), owed=1), *requests_at([9 * DAY] * after, seed=1, owed=(0, 1))]
    flags = ["--engine=local", f"--out={tmp_path / 'run'}"] * (command == "replay")
    output = ask(command, replace(POOLS["daily"], policy="greedy"), log, *flags)[1]
    assert ('too soon after the record "last"' in " ".join(output.split())) == named


def test_a_pool_that_no_longer_reads_times_keeps_no_mark():
    allocator = Allocator(Pool("p", {"a": {"daily_cap": 30}}, requests=100, policy="greedy"))
    log = requests_at(evenly(20, 1, 2), a=(1, 2))
    allocator.decide_many([log[0], amend("unlimited", a={"daily_cap": None}), *log[1:]])
    assert Allocator.restore(allocator.snapshot()).status()["assigned"] == 20


def test_a_control_event_with_a_stray_time_closes_no_period():
    log = requests_at(evenly(12, 0, 12), a=(1, 2))
    log.insert(8, amend("less", a={"cap": 9}) | {"time": at(40 * DAY)})
    run = Run(Pool("p", {"a": {}}, period="day", policy="greedy"), log)
    assert run.by_period("a") == [9]


def test_a_silence_of_over_half_a_year_is_believed_at_the_third_record():
    log = [request(index, at(hour), a=1) for index, hour in enumerate([10, 11, *[200 * DAY] * 4])]
    run = Run(Pool("p", {"a": {}}, period="month"), log)
    assert [(each.id, each.period) for each in run.assignments[2:]] == [("4", "2026-09-01"), ("5", "2026-09-01")]
    assert "more than 180 days after 2026-03-02" in run.dead_letters[0].detail


def test_many_requests_far_behind_the_clock_are_decided_with_a_warning():
    log = requests_at([*evenly(10, 9 * DAY, 10 * DAY), *evenly(40, 0, DAY)], a=(1, 2))
    run = Run(Pool("p", {"a": {}}, period="day"), log)
    assert len(run.dead_letters) == MANY
    assert "is 9 days behind the pool's clock" in run.dead_letters[0].detail
    assert [each.period for each in run.assignments] == ["2026-03-11"] * (50 - MANY)
    assert run.status["warnings"][0].startswith("Many requests lie far behind the pool's clock")


def test_a_sender_whose_clock_stays_wrong_never_moves_the_pool():
    hours = evenly(120, 0, 12) + 30 * DAY * (np.arange(120) % 6 == 5)
    run = Run(Pool("p", {"a": {}}, period="day", policy="greedy"), requests_at(hours[:-1], a=(1, 2)))
    assert run.by_period("a") == [100]
    assert len(run.dead_letters) == 19 - MANY
    assert "on a day with many stray times" in run.dead_letters[0].detail


@pytest.mark.parametrize("seed", range(6))
def test_blocks_single_requests_and_restores_agree_among_stray_times(seed):
    rng = np.random.default_rng(seed)
    hours = np.cumsum(rng.choice([0.5, 30], 40, p=[0.9, 0.1])) + rng.choice([0, 0, 0, 0, 0, 50, -50, YEAR], 40)
    log = requests_at(hours, seed=seed, owed=(0, 1), rich=(1, 2))
    log.insert(rng.integers(40), amend("cap", rich={"daily_cap": 4}))
    pool = replace(list(POOLS.values())[seed % 3], seed=seed)
    whole, single, decided = Allocator(pool), Allocator(pool), []
    expected = whole.decide_many(log)
    for place, record in enumerate(log):
        single = Allocator.restore(single.snapshot()) if place % 3 == 0 else single
        try:
            decided += filter(None, [single.decide(record)])
        except BadRecord:
            continue
    assert decided == list(expected)
    assert single.status() == whole.status()
