"""Caps for each value of an attribute, such as a user or a page."""

from collections import Counter

import numpy as np
import pyarrow
import pytest

from allocator import Allocator, Pool
from allocator.decision.further import frequency_counts
from tests.unit.decision.further.logs import either_horizon, horizon, log_of, option
from tests.unit.sequencing.logs import Run, amend, at, request

THREE_A_DAY = {"per": "user", "period": "day", "cap": 3}


def seen_by(user, name, hour):
    return request(name, at(hour), ad=1) | {"attributes": {"user": user}}


def channels(limits, log, **settings):
    pool = Pool("p", {"ad": {"limits": limits}}, **{"policy": "greedy", "period": "month"} | settings)
    return "".join("x" if each.channel else "-" for each in Allocator(pool).decide_many(log))


@either_horizon
def test_no_user_sees_a_fourth_and_the_floors_within_reach_are_met(timed):
    rng, items = np.random.default_rng(0), [f"item_{number}" for number in range(4)]

    def options(*_):
        return [option("exchange", rng.uniform(0.5, 3))] + [option(k, 0, **{k: 1}) for k in items if rng.random() < 0.6]

    log = log_of(rng, 14_000, 14, options)
    log = [record | {"attributes": {"user": int(150 * rng.random() ** 3)}} for record in log]
    offers = Counter((r["time"][:10], r["attributes"]["user"], o["channel"]) for r in log for o in r["options"][1:])
    reach = sum(min(count, 3) for (*_, item), count in offers.items() if item == items[0])
    assert reach < 0.55 * 0.6 * 14_000
    floors = dict(zip(items, [0.85 * reach, 0.5 * reach, 500, 500], strict=True))
    resources = {item: {"floor": floor, "limits": [THREE_A_DAY]} for item, floor in floors.items()}
    run = Run(Pool("p", resources, **horizon(timed, 14_000, 14)), log)
    views = Counter(
        (record["time"][:10], record["attributes"]["user"], assignment.channel)
        for record, assignment in zip(log, run.assignments, strict=True)
        if assignment.channel != "exchange"
    )
    assert max(views.values()) == 3
    assert run.status["floors_missed"] == 0
    assert run.status["resources"]["item_0"]["limits"][0].items() >= {"per": "user", "cap": 3}.items()


def test_a_cap_of_one_for_each_page_keeps_rivals_apart():
    rng, rivals = np.random.default_rng(0), [option(name, 0, **{name: 1, "cars": 1}) for name in ("ford", "fiat")]
    log = log_of(rng, 3000, 3, lambda *_: [option("exchange", rng.uniform(0.5, 3)), *rivals])
    log = [record | {"attributes": {"page": f"view-{number // 3}"}} for number, record in enumerate(log)]
    resources = {"ford": {"floor": 400}, "fiat": {"floor": 400}, "cars": {"limits": [{"per": "page", "cap": 1}]}}
    run = Run(Pool("p", resources, **horizon(True, 3000, 3)), log)
    assert (run.served("ford") | run.served("fiat")).reshape(-1, 3).sum(axis=1).max() == 1
    assert run.status["floors_missed"] == 0


def test_each_window_and_each_limit_counts_apart():
    log = [seen_by("ann", hour, hour) for hour in range(0, 72, 4)]
    assert channels([THREE_A_DAY], log) == "xxx---" * 3
    assert channels([THREE_A_DAY, THREE_A_DAY | {"cap": 2}], log) == "xx----" * 3
    assert channels([THREE_A_DAY, {"per": "user", "cap": 7}], log) == "xxx---xxx---x-----"
    assert channels([THREE_A_DAY, {"per": "user", "cap": 4}], log, period="day") == "xxx---" * 3


def test_a_request_without_the_attribute_is_not_capped_and_a_warning_says_so():
    log = [seen_by(user, number, number) for number, user in enumerate([7, "7", 7.0, 7, None, None, None, None])]
    run = Run(Pool("p", {"ad": {"limits": [THREE_A_DAY]}}, period="day"), log)
    assert [each.reason for each in run.assignments] == [None] * 3 + ["at_cap"] + [None] * 4
    assert run.status["warnings"] == [
        'Some requests have no "user" in their `attributes`, so no cap per "user" holds them.'
    ]


def test_an_amended_cap_keeps_the_counts_and_a_new_one_starts_then():
    log = [seen_by("ann", hour, hour) for hour in range(8)]
    raised = amend("more", ad={"limits": [{"period": "hour", "cap": 9}, THREE_A_DAY | {"cap": 4}]})
    assert channels([THREE_A_DAY], [*log[:4], raised, *log[4:]]) == "xxx-x---"
    assert channels(None, [*log[:2], raised, *log[2:]]) == "xxxxxx--"


def test_a_cancelled_view_is_given_back_and_a_stray_counts_on_its_own_day():
    log = [seen_by("ann", hour, hour) for hour in range(6)]
    assert channels([THREE_A_DAY], [*log[:4], {"id": "c", "cancel": "1"}, *log[4:]], cancellable=9) == "xxx-x-"
    later = [seen_by("ann", hour, hour) for hour in (20, 30, 40, 49, 50, 51)]
    assert channels([THREE_A_DAY], [*log[:2], seen_by("ann", "stray", 60), *log[2:], *later]) == "xxxx----xxxx-"


def test_the_state_is_flat_from_day_to_day():
    allocator, sizes = Allocator(Pool("p", {"ad": {"limits": [THREE_A_DAY]}}, policy="greedy", period="year")), []
    for day in range(12):
        allocator.decide_many(seen_by(f"{day}-{n}", f"{day}-{n}", 24 * day + n / 100) for n in range(2000))
        further = allocator._engine.decider.ledger.further
        sizes.append((sum(map(len, further.counts.state().values())), further.counts.slots.nbytes))
    assert (np.max(sizes[6:], axis=0) <= np.max(sizes[:3], axis=0)).all()


@pytest.mark.parametrize("merged_from", [10, 10**9])
def test_many_small_uses_are_merged_without_changing_a_decision(monkeypatch, merged_from):
    monkeypatch.setattr(frequency_counts, "MERGED_FROM", merged_from)
    log = [{"id": n, "options": [option("ad", 1, ad=0.01)], "attributes": {"user": n % 3}} for n in range(3000)]
    allocator = Allocator(Pool("p", {"ad": {"limits": [{"per": "user", "cap": 8}]}}, policy="greedy", requests=3000))
    allocator.decide_many(log[:2000])
    stored = sum(map(len, allocator._engine.decider.ledger.further.counts.state().values()))
    assert (stored < 5000) == (merged_from == 10)
    assert sum(each.channel == "ad" for each in Allocator.restore(allocator.snapshot()).decide_many(log[2000:])) == 400


@pytest.mark.parametrize("cancellable", [None, 9])
def test_a_cap_that_is_removed_and_added_again_starts_afresh(cancellable):
    log = [seen_by("ann", hour, hour) for hour in range(8)]
    events = [amend("off", ad={"limits": None}), amend("on", ad={"limits": [THREE_A_DAY]})]
    assert channels([THREE_A_DAY], [*log[:4], *events, *log[4:]], cancellable=cancellable) == "xxx-xxx-"


def test_a_cap_that_is_added_just_after_a_stray_holds_through_snapshots():
    allocator, answers = Allocator(Pool("p", {"ad": {}}, policy="greedy", period="month")), []
    hourly = amend("cap", ad={"limits": [{"per": "user", "period": "hour", "cap": 1}]})
    log = [seen_by("bo", n, n / 2) for n in range(8)] + [seen_by("bo", "stray", 300), hourly]
    for record in [*log, *(seen_by("ann", f"a{n}", 3.6 + n / 100) for n in range(4))]:
        answers += allocator.decide_many([record])
        allocator = Allocator.restore(allocator.snapshot())
    assert [each.channel for each in answers[-4:]] == ["ad", None, None, None]


def test_an_attribute_that_no_limit_names_may_differ_between_a_requests_rows():
    table = pyarrow.table({"id": [1, 1], "channel": ["a", "b"], "revenue": [1, 2], "attributes.user": ["x", "y"]})
    plain, capped = ({"a": {"limits": limits}} for limits in (None, [{"per": "user", "cap": 1}]))
    assert Allocator(Pool("p", plain, requests=1)).decide_many(table)[0].channel == "b"
    assert "different values" in Allocator(Pool("p", capped, requests=1)).decide_many(table).dead_letters[0].detail
