"""The routing that `actual` describes is judged as the pool's own is, and the gain over it is never flattered."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from allocator import Allocator, BadRecord, Pool
from allocator.decision.actual.routing import MOST_NOT_OFFERED
from tests.further_terms import HORIZONS, with_every_term
from tests.markets import market, replayed, used_by

JUDGED = ("revenue", "assigned", "floors_missed", "caps_broken", "penalties", "rebates")


def status_of(pool, records):
    allocator = Allocator(pool)
    allocator.decide_many(records)
    return allocator.status()


def with_actual(records, channels):
    return [record | {"actual": channels[record["id"]]} if channels.get(record["id"]) else record for record in records]


def routed_by(pool, records):
    return {each.id: each.channel for each in Allocator(pool).decide_many(records)}


def at_random(records, seed, first):
    """From the record `first` on, name one of the options, or none, or one that is not offered."""
    rng = np.random.default_rng(seed)
    choices = {each["id"]: [o["channel"] for o in each["options"]] for each in records[first:] if "options" in each}
    return with_actual(records, {key: [*own, None, "gone"][rng.integers(len(own) + 2)] for key, own in choices.items()})


def parcel(number, actual, **revenues):
    revenues = revenues or {"van": -1, "air": -3}
    options = [{"channel": name, "revenue": revenue, "uses": {name: 1}} for name, revenue in revenues.items()]
    return {"id": f"r{number}", "options": options, "actual": actual}


def shipper(van=None, air=None, **keys):
    settings = {"requests": 4, "must_assign": True, "policy": "greedy", "cancellable": 9} | keys
    return Pool("p", {"van": van or {}, "air": air or {}}, **settings)


@pytest.mark.parametrize("horizon", HORIZONS)
def test_another_policys_routing_is_judged_as_that_policys_own_run_is(horizon):
    pool, log = with_every_term(1, horizon, 450, policy="adaptive" if horizon == "counted" else "dual-descent")
    pool = replace(pool, resources=pool.resources | {"value": {"floor": 5000, "penalty": 0.1}})
    pool = replace(pool, requests=400) if horizon == "counted" else pool  # The horizon ends within the log.
    greedy = replace(pool, policy="greedy")
    expected, named = status_of(greedy, log), with_actual(log, routed_by(greedy, log))
    status = status_of(pool, named)
    actual = status.pop("actual")
    assert status == status_of(pool, log)
    assert {key: actual.get(key, 0) for key in JUDGED} == pytest.approx({key: expected.get(key, 0) for key in JUDGED})
    for name, resource in expected["resources"].items():
        keys = resource.keys() & {"floor", "cap", "used", "share_of_requests"}
        assert actual["resources"][name] == {key: resource[key] for key in keys} | {"cap_broken": 0}
    assert actual["floors_missed"] > 0 and "over_frequency_caps" not in actual
    assert status_of(greedy, named)["actual"]["gain"] == 0


@pytest.mark.parametrize(
    ("horizon", "first", "must_assign"),
    [("dated", 0, False), ("daily", 150, True), ("counted", 50, True), ("dated", "stray", True)],
)
def test_one_by_one_in_blocks_and_through_snapshots_all_agree(horizon, first, must_assign):
    rng, (pool, log) = (
        np.random.default_rng(0),
        with_every_term(0, horizon, 240, must_assign=must_assign, policy="greedy"),
    )
    stray = next(place for place, record in enumerate(log) if record["id"] == "r80")
    log = at_random(log, 0, stray if first == "stray" else first)
    whole, single, parts = Allocator(pool), Allocator(pool), Allocator(pool)
    whole.decide_many(log)
    for record in log:
        with suppress(BadRecord):
            single.decide(record)
    for rows in np.split(np.arange(len(log)), np.sort([*rng.integers(0, len(log), 6), *range(stray, stray + 4)])):
        parts.decide_many([log[row] for row in rows])
        parts = Allocator.restore(parts.snapshot())
    assert single.status() == parts.status() == whole.status()
    assert whole.status()["actual"]["not_offered"] > 0


def test_the_gain_is_that_of_the_uncancelled_requests_whose_actual_is_known():
    pool, log = with_every_term(2, "counted", must_assign=True)
    pool = replace(pool, resources={name: {} for name in pool.resources}, cancellable=1000)
    log = at_random([record for record in log if "amend" not in record], 1, 200)
    own, cancelled = (
        {each.id: each.revenue for each in Allocator(pool).decide_many(log)},
        {r.get("cancel") for r in log},
    )
    taken = {r["id"]: o["revenue"] for r in log for o in r.get("options", ()) if o["channel"] == r.get("actual")}
    actual = status_of(pool, log)["actual"]
    assert actual["gain"] == pytest.approx(sum(own[key] - taken[key] for key in taken.keys() - cancelled))
    assert actual["left_out"] == actual["not_named"] + actual["not_offered"] == len(own) - len(taken)


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_adds_up_the_actual_options(tmp_path, engine):
    pool, log = market(0)
    log = at_random(log, 0, 250)
    actual = replayed(tmp_path, pool, log, engine, range(0, 600, 200))[1]["actual"]
    used = used_by(log, [{"id": record["id"], "channel": record.get("actual")} for record in log])
    assert {name: each["used"] for name, each in actual["resources"].items()} == pytest.approx(used)
    revenue = sum(o["revenue"] for r in log for o in r["options"] if o["channel"] == r.get("actual"))
    missed = [name for name, resource in pool.resources.items() if used[name] < resource.floor]
    assert (actual["revenue"], actual["missed"]) == (pytest.approx(revenue), missed)
    assert actual["floors_missed"] == len(missed) > 0


def test_a_pool_whose_requests_name_no_actual_keeps_nothing_for_it():
    allocator = Allocator(shipper())
    allocator.decide_many([parcel(0, None)])
    assert "actual" not in allocator.status() and b"decider/actual" not in allocator.snapshot()


def test_no_guard_holds_the_actual_routing_to_its_caps():
    pool = shipper(air={"cap": 1, "limits": [{"per": "user", "cap": 2}]})
    actual = status_of(pool, [parcel(n, "air") | {"attributes": {"user": "u"}} for n in range(3)])["actual"]
    assert (actual["resources"]["air"]["used"], actual["caps_broken"], actual["over_frequency_caps"]) == (3, 1, 1)


def test_a_use_outside_a_contracts_dates_is_paid_for_and_does_not_meet_its_floor():
    pool = shipper(air={"floor": 3, "start": "2026-03-03", "end": "2026-03-04"}, end="2026-03-06")
    log = [parcel(day, "air") | {"time": f"2026-03-0{day}"} for day in range(2, 7)]
    actual = status_of(pool, log)["actual"]
    assert (actual["revenue"], actual["resources"]["air"]["used"], actual["missed"]) == (-15, 2, ["air"])


@pytest.mark.parametrize("period", [None, "day"])
@pytest.mark.parametrize("first", ["van", None])
def test_windows_that_ended_before_the_first_request_are_judged_as_the_pools_own(period, first):
    van = {"limits": [{"period": "day", "floor": 1, "penalty": 5}]}
    pool = shipper(van, {"floor": 1}, start="2026-03-01", end="2026-03-03", period=period, requests=None)
    log = [parcel(number, name) | {"time": "2026-03-03"} for number, name in enumerate([first, "van"])]
    allocator = Allocator(pool)
    for record in log:
        allocator.decide(record)
    status = allocator.status()
    assert status == status_of(pool, log) and "windows_not_judged" not in status["actual"]
    assert [status["actual"][key] for key in ("penalties", "floors_missed")] == [10, status["floors_missed"]]


def test_shares_are_of_the_requests_whose_channel_is_known():
    pool = shipper({"floor": "50%"}, {"floor": "50% of offers"}, requests=6)
    allocator = Allocator(pool)
    for number, name in enumerate([None, "van", "N/A", "air", None, "N/A"]):
        allocator.decide(parcel(number, name))
    actual = allocator.status()["actual"]
    assert [each["floor"] for each in actual["resources"].values()] == [1, 1] and actual["floors_missed"] == 0
    assert actual["resources"]["van"]["share_of_requests"]["requests"] == 2


def test_only_so_many_names_that_were_not_offered_are_kept():
    log = [parcel(number, f"c{number % 30}") for number in range(60)]
    names = status_of(shipper(requests=60), log)["actual"]["not_offered_by_name"]
    assert names == {f"c{number}": {"requests": 2, "first_id": f"r{number}"} for number in range(MOST_NOT_OFFERED)}


def test_a_request_left_unassigned_is_no_saving():
    actual = status_of(shipper({"cap": 1}, {"cap": 0}), [parcel(n, "air") for n in range(4)])["actual"]
    assert (actual["revenue"], actual["left_out"], actual["gain"], actual["gain_share"]) == (-12, 3, 2, 2 / 3)


@pytest.mark.parametrize(("actual", "gain"), [(None, 3), ("gone", 1)])
def test_an_unfilled_request_counts_as_nothing_and_one_not_offered_is_left_out(actual, gain):
    log = [parcel(0, actual, van=2), parcel(1, "air", van=2, air=1)]
    assert status_of(shipper(must_assign=False), log)["actual"]["gain"] == gain


def test_a_penalty_that_gaps_may_have_caused_is_no_saving():
    log = [parcel(n, name) for n, name in enumerate([None, None, "van", "van"])]
    actual = status_of(shipper({"floor": 4, "penalty": 10}), log)["actual"]
    assert (actual["penalties"], actual["gain"]) == (20, 0)


def test_an_opening_balance_counts_for_both_routings():
    balance = {"id": "b", "adjust": {"revenue": -50, "uses": {"van": 5}}}
    allocator = Allocator(shipper({"floor": 6}))
    allocator.decide_many([balance, parcel(0, None)])
    allocator = Allocator.restore(allocator.snapshot())
    allocator.decide_many([parcel(1, "van"), parcel(2, "air"), parcel(3, "air")])
    actual = allocator.status()["actual"]
    assert (actual["revenue"], actual["resources"]["van"]["used"], actual["floors_missed"]) == (-57, 6, 0)
    assert actual["gain"] == 4


def test_a_gain_across_opposite_signs_has_no_share():
    actual = status_of(shipper(), [parcel(0, "air", van=2, air=-1)])["actual"]
    assert (actual["gain"], actual["gain_share"]) == (3, None)
