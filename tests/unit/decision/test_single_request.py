"""`decide` takes a fast path where it can. It must give what `decide_many` gives, and leave the same state."""

import json
import random
from dataclasses import replace

import pytest

from allocator import Allocator, BadRecord, Pool
from allocator.decision.single_request import SingleRequestPath
from testkit.generators import GENERATORS

START = 1_772_928_000  # 8 March 2026
TIMES = {
    "counted": {},
    "dated": {"start": "2026-03-08", "end": "2026-03-09"},
    "daily": {"period": "day", "timezone": "America/New_York"},
}


def with_irregular_records(chance, records, pool):
    """Yield a log of three days, with every kind of record that the fast path must decline."""
    first = next(iter(pool.resources))
    for number, record in enumerate(records):
        record["time"] = START + number * 3 * 86_400 // len(records) - chance.choice([0, 0, 0, 500])
        for option in record["options"]:
            option["revenue"] *= chance.choice([1, 1 + chance.random() / 100])
            option["uses"] = {name: amount / chance.choice([1, 3]) for name, amount in reversed(option["uses"].items())}
        yield record
        if chance.random() < 0.03:
            other = record | {"id": f"other {number}"}
            yield chance.choice(
                [
                    record,
                    records[0],
                    other | {"id": f'a "quoted" {number}'},
                    other | {"id": f"größe {number}", "options": []},
                    other | {"pool": "another"},
                    other | {"time": "soon"},
                    other | {"time": START + 10**8},
                    other | {"note": "x" * chance.choice([3000, 70_000])},
                    other | {"options": [{"channel": "new", "revenue": 9, "uses": {"late": 1}}]},
                    other | {"options": [{"channel": "x", "revenue": float("nan")}]},
                    {"id": other["id"], "options": record["options"]},
                    {"id": other["id"], "amend": {"late": {"cap": number, "daily_cap": 5}}},
                    {"id": other["id"], "adjust": {"uses": {first: -1}}},
                    json.dumps(other),
                    json.dumps(other).encode().replace(b"other", b"\xff"),
                ]
            )


@pytest.mark.parametrize("horizon", TIMES)
@pytest.mark.parametrize("generator", ["carriers", "campaigns"])
def test_one_at_a_time_agrees_with_all_at_once(generator, horizon, monkeypatch):
    chance, market = random.Random(1), GENERATORS[generator](3000, 1)
    pool = replace(market.pool, requests=2500, **TIMES[horizon])
    records = list(with_irregular_records(chance, list(market.records()), pool))
    fast, decide = [], SingleRequestPath.decide
    monkeypatch.setattr(SingleRequestPath, "decide", lambda *arguments: fast.append(decide(*arguments)) or fast[-1])

    single, assignments, refused = Allocator(pool), [], []
    for record in records:
        try:
            assignments += filter(None, [single.decide(record)])
        except BadRecord as fault:
            refused.append((fault.reason, fault.detail))
        if chance.random() < 0.002:
            single = Allocator.restore(single.snapshot())
    whole = Allocator(pool)
    expected = whole.decide_many(records)

    assert assignments == list(expected)
    assert refused == [(letter.reason, letter.detail) for letter in expected.dead_letters]
    assert single.status() == whole.status()
    assert single._engine.decider.state().keys() == whole._engine.decider.state().keys()
    for ours, theirs in zip(single._engine.decider.view, whole._engine.decider.view, strict=True):
        assert ours.tolist() == theirs.tolist()
    assert sum(map(bool, fast)) > len(records) / 2


def test_many_deferred_requests_are_sequenced_in_parts():
    allocator = Allocator(Pool("p", {"a": {"cap": 1500}}, requests=10**9, policy="greedy"))
    options = [{"channel": "a", "revenue": 1, "uses": {"a": 1}}]
    assert [allocator.decide({"id": number, "options": options}).seq for number in range(2500)] == list(range(2500))
    assert allocator.status()["rejections"] == {"at_cap": 1000}


def test_a_late_request_after_an_event_that_moved_the_clock_gets_a_new_forecast():
    options = [{"channel": "a", "revenue": 1, "uses": {"a": 1}}]
    log = [{"id": number, "time": START + number, "options": options} for number in range(12)]
    log.insert(10, {"id": "event", "time": START + 3 * 3600, "adjust": {"revenue": 1}})
    single, whole = (Allocator(Pool("p", {"a": {"cap": 50}}, period="day", policy="greedy")) for _ in range(2))
    assert [assignment for record in log if (assignment := single.decide(record))] == list(whole.decide_many(log))
    assert single.snapshot() == whole.snapshot()
