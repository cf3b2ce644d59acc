"""Decisions are a function of the contracts and the log alone, however the log is handed over."""

import json

import numpy as np
import pyarrow
import pytest

from allocator import Allocator, BadRecord, InputError, Option, Pool, Request
from tests.markets import decided, market, used_by

POLICIES = ["adaptive", "greedy", "dual-descent"]


def as_dicts(assignments):
    return [json.loads(assignment.to_json()) for assignment in assignments]


def random_blocks(records, rng, cuts):
    edges = [0, *sorted(rng.integers(0, len(records), cuts).tolist()), len(records)]
    return [records[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_one_by_one_in_blocks_and_through_snapshots_all_agree(policy, seed):
    rng = np.random.default_rng(seed)
    pool, records = market(seed, 900, policy=policy, seed=seed, estimate_lag=[None, 0, 250][seed])
    whole = Allocator(pool)
    expected = list(whole.decide_many(records))

    single = Allocator(pool)
    assert [single.decide(record) for record in records] == expected

    blockwise = Allocator(pool)
    assert [a for block in random_blocks(records, rng, 25) for a in blockwise.decide_many(block)] == expected

    restored, answers = Allocator(pool), []
    for block in random_blocks(records, rng, 25):
        answers += restored.decide_many(block) if rng.random() < 0.5 else map(restored.decide, block)
        restored = Allocator.restore(restored.snapshot())
    assert answers == expected
    assert single.status() == blockwise.status() == restored.status() == whole.status()


def test_dicts_requests_json_and_tables_agree():
    pool, records = market(4)
    requests = [Request(r["id"], [Option(**option) for option in r["options"]]) for r in records]
    expected = decided(pool, records)
    assert as_dicts(Allocator(pool).decide_many(requests)) == expected
    assert as_dicts(map(Allocator(pool).decide, requests)) == expected
    assert as_dicts(Allocator(pool).decide_many(map(json.dumps, records))) == expected
    assert as_dicts(Allocator(pool).decide_many(pyarrow.Table.from_pylist(records))) == expected


def test_the_order_of_an_options_uses_decides_nothing():
    pool, records = market(5)
    reversed_uses = [
        record | {"options": [o | {"uses": dict(reversed(o["uses"].items()))} for o in record["options"]]}
        for record in records
    ]
    first, second = Allocator(pool, explain=True), Allocator(pool, explain=True)
    assert first.decide_many(records) == second.decide_many(reversed_uses)


@pytest.mark.parametrize("policy", POLICIES)
def test_explaining_changes_no_decision(policy):
    pool, records = market(6, policy=policy)
    explained = as_dicts(Allocator(pool, explain=True).decide_many(records))
    for assignment, record in zip(explained, records, strict=True):
        options = assignment.pop("explain")
        assert [(o["channel"], o["revenue"]) for o in options] == [
            (o["channel"], o["revenue"]) for o in record["options"]
        ]
        if assignment["channel"]:
            best = max((o for o in options if "blocked_by" not in o), key=lambda o: o["score"])
            assert best["channel"] == assignment["channel"]
    assert explained == decided(pool, records)


def test_status_adds_up_what_was_assigned():
    pool, records = market(7)
    allocator = Allocator(pool)
    assignments = as_dicts(allocator.decide_many(records))
    status = allocator.status()
    assert {name: r["used"] for name, r in status["resources"].items()} == pytest.approx(used_by(records, assignments))
    assert status["revenue"] == pytest.approx(sum(a["revenue"] for a in assignments))
    assert status["assigned"] == sum(a["channel"] is not None for a in assignments)


def request(name, *options):
    return {"id": name, "options": [{"channel": c, "revenue": revenue, "uses": uses} for c, revenue, uses in options]}


def test_each_rejection_has_its_reason():
    allocator = Allocator(Pool("p", {"a": {"cap": 0.3}}, requests=9, policy="greedy"), explain=True)
    assert allocator.decide(request("1")).reason == "no_option"
    assert allocator.decide(request("2", ("x", -1, {}))).reason == "priced_out"
    assert allocator.decide(request("3", ("x", 1, {"a": 0.1}))).channel == "x"
    assert allocator.decide(request("4", ("x", 1, {"a": 0.2}))).channel == "x"
    full = allocator.decide(request("5", ("x", 1, {"a": 1e-6})))
    assert (full.channel, full.revenue, full.reason, full.seq) == (None, 0, "at_cap", 4)
    assert full.explain == [{"channel": "x", "revenue": 1, "score": 1, "blocked_by": "a"}]


@pytest.mark.parametrize("policy", POLICIES)
def test_must_assign_takes_a_loss_while_anything_fits(policy):
    allocator = Allocator(Pool("p", {"a": {"cap": 2}}, requests=3, must_assign=True, policy=policy))
    answers = allocator.decide_many(request(str(i), ("x", -5, {"a": 1})) for i in range(3))
    assert [(a.channel, a.reason) for a in answers] == [("x", None), ("x", None), (None, "at_cap")]


def test_an_option_on_an_undeclared_resource_is_passed_over_with_one_warning():
    allocator = Allocator(Pool("p", {"carrier_a": {}}, requests=9))
    for index in range(3):
        answer = allocator.decide(request(str(index), ("x", 9, {"carier_a": 1}), ("y", 1, {"carrier_a": 1})))
        assert answer.channel == "y"
    status = allocator.status()
    assert status["options_passed_over"] == 3
    assert len(status["warnings"]) == 1
    assert 'Did you mean "carrier_a"?' in status["warnings"][0]


def test_past_the_horizon_unmet_floors_come_first_and_caps_hold():
    allocator = Allocator(Pool("p", {"owed": {"floor": 5}, "rich": {"cap": 12}}, requests=10))
    allocator.decide_many(request(f"early{i}", ("rich", 100, {"rich": 1})) for i in range(10))
    late = allocator.decide_many(
        request(f"late{i}", ("rich", 100, {"rich": 1}), ("owed", -1, {"owed": 1})) for i in range(9)
    )
    assert [a.channel for a in late] == ["owed"] * 5 + ["rich"] * 2 + [None] * 2
    assert "More requests came than the 10" in allocator.status()["warnings"][0]


def test_a_bad_record_raises_and_changes_nothing():
    pool, records = market(8, 50)
    allocator = Allocator(pool)
    first = allocator.decide(records[0])
    for bad, reason in [(records[0], "duplicate"), (records[1] | {"pool": "other"}, "unknown_pool"), ("{", "bad_json")]:
        with pytest.raises(BadRecord) as raised:
            allocator.decide(bad)
        assert raised.value.reason == reason
    with pytest.raises(BadRecord, match=r"options\[0\].revenue: .* got NaN"):
        allocator.decide(request(records[1]["id"], ("x", float("nan"), {})))
    rest = allocator.decide_many([records[1], {"id": "no options"}, records[1], *records[2:]])
    assert [(letter.reason, letter.source) for letter in rest.dead_letters] == [
        ("bad_field", "record:2"),
        ("duplicate", "record:3"),
    ]
    assert as_dicts([first, *rest]) == decided(pool, records)
    assert (rest[0].seq, rest[-1].seq, [a.seq for a in rest[1:3]]) == (1, 49, [2, 3])


def test_a_pool_with_no_horizon_is_refused():
    with pytest.raises(InputError, match="Set `requests`"):
        Allocator(Pool("p"))
