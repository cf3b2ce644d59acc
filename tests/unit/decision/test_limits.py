"""Further limits are kept, judged in every window, and carried through amendments and snapshots."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from allocator import Allocator, InputError, Limit, Pool, Resource
from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES
from tests.markets import market_with_distribution
from tests.unit.sequencing.logs import Run, adjust, amend, at, evenly, request, requests_at

FORTNIGHT = {"start": "2026-03-02", "end": "2026-03-15"}


def greedy(resource, **settings):
    return Pool("p", {"a": resource}, policy="greedy", **settings)


def offers(*hours):
    return [request(f"{hour}-{place}", at(hour), a=1) for place, hour in enumerate(hours)]


def limits_of(status, *keys):
    return [tuple(limit[key] for key in keys) for limit in status["resources"]["a"]["limits"]]


@pytest.mark.parametrize("horizon", [FORTNIGHT, {"period": "day"}, {"period": "hour"}, {"requests": 400}], ids=str)
def test_greedy_takes_exactly_what_every_cap_allows_whatever_the_pools_horizon(horizon):
    windows = {
        "hour": (1, 0.5, 2),
        "day": (24, 6, 14),
        "week": (168, 48, 60),
    }  # Each has a length, an anchor and a cap.
    limits = [{"period": period, "anchor": at(anchor), "cap": cap} for period, (_, anchor, cap) in windows.items()]
    hours = np.sort(np.random.default_rng(0).uniform(0, 120, 400))
    run = Run(greedy({"limits": [*limits, {"period": "day", "cap": "25%"}]}, **horizon), offers(*hours))
    used, seen, expected = Counter(), Counter(), []
    for hour in hours:
        seen[hour // 24] += 1
        caps = {(period, (hour - anchor) // length): cap for period, (length, anchor, cap) in windows.items()}
        caps["share", hour // 24] = seen[hour // 24] / 4
        expected.append(all(used[window] + 1 <= cap for window, cap in caps.items()))
        used.update(dict.fromkeys(caps, int(expected[-1])))
    assert run.served("a").tolist() == expected
    assert run.status["caps_broken"] == 0


@pytest.mark.parametrize("horizon", [{}, {"period": "day"}, {"period": "month"}], ids=str)
def test_every_window_is_judged_and_those_without_requests_too(horizon):
    limits = [{"period": "day", "floor": 2, "penalty": 10}, {"period": "week", "floor": 7}]
    pool = greedy({"limits": limits, "start": at(12), "end": at(300)}, **FORTNIGHT, **horizon)
    status = Run(pool, offers(13, 30, 31, 50, 250, 251, 252, 253, *range(400, 405))).status
    # The first and the thirteenth day are halves. Days 1, 2 and 11 are met, and day 3 has one of two.
    assert limits_of(status, "period", "floor", "windows", "floors_missed") == [("day", 2, 13, 10), ("week", 7, 2, 2)]
    assert (status["floors_missed"], status["penalties"]) == (12, pytest.approx(10 * (1 + 8 * 2 + 1)))
    assert status["warnings"] == ['Floor missed in 10 daily windows: "a".', 'Floor missed in 2 weekly windows: "a".']
    assert sum(period["floors_missed"] for period in status.get("periods", [status])) == 12


def test_an_open_window_is_judged_only_once_the_log_has_ended():
    pool, log = (
        greedy({"limits": [Limit(period="week", floor=7)]}, start="2026-03-04", end="2026-03-15"),
        offers(50, 60),
    )
    allocator = Allocator(pool)
    allocator.decide_many(log)
    keys = ("floor", "current_floor", "used", "windows", "floors_missed")
    assert limits_of(allocator.status(), *keys) == [(7, 5, 2, 1, 0)]
    assert limits_of(Run(pool, log).status, *keys) == [(7, 5, 2, 1, 1)]


def test_a_pool_with_no_start_owes_nothing_for_the_time_before_its_first_request():
    status = Run(greedy({"limits": [{"period": "week", "floor": 14}]}, end="2026-03-08"), offers(144, 145)).status
    assert limits_of(status, "current_floor", "floors_missed") == [(2, 0)]


def test_a_share_is_of_the_requests_in_its_window():
    log = [*offers(1), *(request(n, at(2), other=1) for n in range(3)), request("x", at(30), other=1), *offers(31)]
    pool = Pool(
        "p",
        {"a": {"limits": [{"period": "day", "floor": "50%", "penalty": 1}]}, "other": {}},
        **FORTNIGHT,
        policy="greedy",
    )
    status = Run(pool, log).status
    assert (limits_of(status, "floors_missed"), status["penalties"]) == ([(1,)], 1)


@pytest.mark.parametrize(("horizon", "served"), [({"period": "day"}, 4), (FORTNIGHT, 2), ({"requests": 6}, 2)])
def test_a_limit_with_no_period_has_the_horizon_as_its_window(horizon, served):
    assert Run(greedy({"limits": [{"cap": 2}]}, **horizon), offers(1, 2, 3, 25, 26, 27)).served("a").sum() == served


def test_a_limit_with_no_period_needs_no_times_and_its_share_is_open_from_the_start_of_a_count():
    run = Run(greedy({"limits": [{"cap": "50%"}]}, requests=4), [request(n, a=1) for n in range(4)])
    assert run.served("a").tolist() == [True, True, False, False]


@pytest.mark.parametrize(("prorate", "floors"), [(False, [70, 70]), (True, [50, 20])])
def test_prorate_cuts_a_pools_own_floors(prorate, floors):
    pool = greedy({"floor": 70, "end": "2026-03-10"}, period="week", start="2026-03-04", prorate=prorate)
    assert Run(pool, offers(50, 170)).by_period("a", "floor") == floors


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"period": "hour"}, ["2026-03-02T00:00+00:00", "2026-03-02T07:00+00:00"]),
        ({"period": "day", "anchor": at(6)}, ["2026-03-01", "2026-03-02"]),
        ({"period": "month", "anchor": "2025-01-15"}, ["2026-02-15"] * 2),
        ({"period": "quarter"}, ["2026-01-01"] * 2),
        ({"period": "year", "anchor": "2020-04-06"}, ["2025-04-06"] * 2),
    ],
)
def test_a_pools_periods_are_named_by_their_beginning(settings, names):
    assert [each.period for each in Run(greedy({}, **settings), offers(0.5, 7.5)).assignments] == names


def test_an_amended_limit_keeps_its_use_while_the_rows_of_others_move():
    weekly = {"period": "week", "cap": 3}
    pool = Pool("p", {"first": {}, "a": {"limits": [weekly]}, "last": {"daily_cap": 1}}, **FORTNIGHT, policy="greedy")
    events = [
        amend("1", first={"limits": [{"period": "hour", "cap": 1}]}),
        amend("2", a={"limits": [{"period": "month", "cap": 99}, weekly | {"cap": 4, "anchor": "2026-03-09"}]}),
    ]
    run = Run(
        pool,
        [*offers(1, 30, 60), request("l1", at(60), last=1), *events, request("l2", at(61), last=1), *offers(61, 62)],
    )
    assert (run.used("a"), run.used("last")) == (4, 1)
    assert limits_of(run.status, "period", "used") == [("month", 4), ("week", 4)]


@pytest.mark.parametrize(("period", "used", "floor"), [("hour", 0, 42), ("day", 2, 84), ("week", 2, 72)])
def test_a_new_limit_starts_from_the_use_that_is_known_and_owes_nothing_for_the_time_before(period, used, floor):
    event = amend("1", a={"limits": [{"period": period, "floor": 84}]}) | {"time": at(26.5)}
    status = Run(greedy({}, start="2026-02-01", end="2026-03-15"), [*offers(1, 25, 26.2), event]).status
    assert limits_of(status, "used", "current_floor") == [(used, floor)]


def test_limits_and_daily_cap_are_amended_apart():
    pool = greedy({"daily_cap": 1, "limits": [{"period": "week", "floor": 9}]}, **FORTNIGHT)
    status = Run(pool, [*offers(1, 170), amend("1", a={"limits": None})]).status
    assert (limits_of(status, "period", "cap"), status["floors_missed"]) == ([("day", 1)], 1)
    assert 'Floor missed under a limit that an amendment has removed: "a".' in status["warnings"]


def test_only_an_adjustment_breaks_a_limits_cap():
    pool, lower = greedy({"limits": [{"period": "day", "cap": 3}]}, **FORTNIGHT), [{"period": "day", "cap": 1}]
    log = [*offers(1, 2, 3), amend("1", a={"limits": lower}), *offers(4, 25), adjust("2", a=-5), *offers(26, 27)]
    run = Run(pool, [*log, adjust("3", a=1), *offers(49)])
    assert run.served("a").tolist() == [True] * 3 + [False, True, True, False, True]
    assert run.status["caps_broken"] == 1
    assert 'Over the cap after an adjustment in 1 daily window: "a".' in run.status["warnings"]


@pytest.mark.parametrize("horizon", [FORTNIGHT, {"period": "day"}], ids=str)
def test_limits_survive_a_snapshot_after_every_record(horizon):
    limits = [{"period": "week", "floor": "90%", "penalty": 1}, {"period": "hour", "floor": 1}, {"cap": 40}]
    pool = greedy({"limits": limits, "daily_cap": 3, "floor": 30, "pacing": "even"}, **horizon)
    log = requests_at(evenly(40, 0, 200), a=(1, 2))
    log[9:9] = [amend("1", b={"daily_cap": 1}, a={"limits": [{"period": "month", "cap": 20}, *limits]})]
    whole, restored = Allocator(pool), Allocator(pool)
    whole.decide_many(log)
    for record in log:
        restored.decide_many([record])
        restored = Allocator.restore(restored.snapshot())
    assert restored.status() == whole.status()
    assert restored.snapshot() == whole.snapshot()


def window_of(hour, period, anchor):
    """Number a window by plain arithmetic. The anchor is in hours after MONDAY, and the logs stay within March."""
    return (hour - anchor) // {"hour": 1, "day": 24, "week": 168, "month": 1000}[period]


@pytest.mark.parametrize("policy", ["adaptive", "greedy", "dual-descent"])
@pytest.mark.parametrize("seed", range(3))
def test_no_cap_of_any_window_is_broken_and_every_missed_floor_is_counted(policy, seed):
    rng, counted = np.random.default_rng(seed), seed % 3 == 0
    horizon = {"requests": 150} if counted else {"start": at(0), "end": at(60), "period": [None, "day"][seed % 3 - 1]}
    limits = [
        (name, period, rng.choice([0, 6.5, 30]).item(), rng.uniform(0, cap) * (not counted), cap)
        for name in "ab"
        for period, cap in zip(("hour", "day", "week", "month"), np.sort(rng.uniform(1, 30, 4)), strict=True)
    ]
    resources = {name: {"floor": 40, "limits": []} for name in "ab"}
    for name, period, anchor, floor, cap in limits:
        resources[name]["limits"].append({"period": period, "anchor": at(anchor), "floor": floor, "cap": cap})
    hours = np.sort(rng.uniform(0, 60, 150))
    log = requests_at(hours, seed=seed, a=(0, 2), b=(-1, 1))
    for option in (option for record in log for option in record["options"]):
        option["uses"] = {"a": rng.uniform(0, 0.5), "b": rng.uniform(0, 0.5), option["channel"]: rng.uniform(0, 2)}
    run = Run(
        Pool("p", resources, policy=policy, must_assign=bool(seed % 2), **horizon), [*log, request("last", at(59.999))]
    )
    taken = [
        next((option["uses"] for option in record["options"] if option["channel"] == answer.channel), {})
        for record, answer in zip(log, run.assignments, strict=False)
    ]
    missed = []
    for name, period, anchor, floor, cap in limits:
        used = Counter()
        for hour, uses in zip(hours, taken, strict=True):
            used[window_of(hour, period, anchor)] += uses.get(name, 0)
        assert max(used.values()) <= cap + 1e-9
        if period != "month":  # Months differ in length, so their floors are left to the tests of windows.
            halves = Counter(window_of(hour, period, anchor) for hour in np.arange(0, 60, 0.5))
            whole = 2 * {"hour": 1, "day": 24, "week": 168}[period]
            missed.append(sum(used[window] < floor * part / whole for window, part in halves.items()))
    entries = [each for name in "ab" for each in run.status["resources"][name]["limits"] if each["period"] != "month"]
    assert [each["floors_missed"] for each in entries] == missed
    assert run.status["caps_broken"] == 0
    assert "at_cap" in {answer.reason for answer in run.assignments}


@pytest.mark.parametrize("policy", [*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES])
def test_the_papers_policies_refuse_limits_and_keep_a_cap_that_an_amendment_brings(policy, tmp_path):
    pool, records = market_with_distribution(tmp_path, policy, 0, 200)
    limits = [{"period": "hour", "cap": 3}]
    with pytest.raises(InputError, match=r'`limits` \(on resource "a"\).*adaptive'):
        Allocator(replace(pool, resources={"a": Resource(limits=limits)}))
    log = [record | {"time": at(number / 50)} for number, record in enumerate(records)]
    run = Run(pool, [amend("1", channel_b={"limits": limits}), *log])
    assert run.served("channel_b").reshape(4, 50).sum(1).max() == 3
    assert any("guarantee does not hold" in warning for warning in run.status["warnings"])
