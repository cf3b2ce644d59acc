"""The checks that every policy passes. A policy is covered as soon as it is in the registry."""

import json
import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from allocator import Allocator
from allocator.contracts.policy_names import BUILT_IN
from tests.markets import decided, used_by

pytestmark = [pytest.mark.parametrize("policy", [*BUILT_IN, "pacer"]), pytest.mark.usefixtures("with_pacer")]


def with_events(records):
    """Insert an amendment, an added resource that is then used, and a cancellation."""
    late = [
        record | {"options": [*record["options"], {"channel": "new", "revenue": 4.5, "uses": {"new": 2}}]}
        for record in records[300:]
    ]
    amend = {"id": "amend", "amend": {"channel_b": {"cap": 200}, "new": {"floor": 10, "cap": 40}}}
    adjust = {"id": "adjust", "adjust": {"revenue": -3, "uses": {"channel_a": -1}}}
    return [*records[:300], amend, *late[:100], adjust, *late[100:]]


def blocks(records, seed):
    edges = [0, *sorted(np.random.default_rng(seed).integers(len(records), size=12)), len(records)]
    return [records[start:stop] for start, stop in pairwise(edges)]


def test_no_cap_is_broken_even_past_the_horizon(told, policy):
    pool, records = told(policy, 0)
    caps = {"channel_a": 0, "channel_b": 7.5, "channel_c": 60, "channel_d": 90, "quality": 100}
    pool = replace(pool, requests=200, resources={name: {"floor": cap / 2, "cap": cap} for name, cap in caps.items()})
    assignments = decided(pool, records)
    used = used_by(records, assignments)
    assert all(used[name] <= cap for name, cap in caps.items())
    assert "at_cap" in {assignment["reason"] for assignment in assignments}


def test_the_same_log_gets_the_same_decisions(told, policy):
    pool, records = told(policy, 1)
    assignments = decided(pool, records)
    assert assignments == decided(pool, records)
    assert len({assignment["channel"] for assignment in assignments}) >= 3


def test_block_sizes_decide_nothing(told, policy):
    pool, records = told(policy, 2)
    records, whole, single, blockwise = with_events(records), *(Allocator(pool) for _ in range(3))
    expected = list(whole.decide_many(records))
    assert [answer for record in records if (answer := single.decide(record))] == expected
    assert [answer for block in blocks(records, 2) for answer in blockwise.decide_many(block)] == expected
    assert single.status() == blockwise.status() == whole.status()


@pytest.mark.parametrize("lag", [None, 0, 170])
def test_a_restored_allocator_decides_as_one_that_never_stopped(told, policy, lag):
    pool, records = told(policy, 3, estimate_lag=lag, epsilon=0.05)
    records, whole, restored, answers = with_events(records), Allocator(pool), Allocator(pool), []
    Path(pool.distribution).unlink()
    for block in blocks(records, lag or 0):
        restored = Allocator.restore(restored.snapshot())
        answers += restored.decide_many(block)
    assert answers == list(whole.decide_many(records))
    assert restored.status() == whole.status()


def test_explaining_changes_nothing_and_every_figure_is_finite(told, policy):
    pool, records = told(policy, 4)
    odd = [[], [{"channel": "free", "revenue": 0}], [{"channel": "x", "revenue": -1e9, "uses": {"quality": 0}}]]
    odd.append([{"channel": "huge", "revenue": 1e9, "uses": {"quality": 1e9, "channel_a": 1e-9}}])
    for place in (500, 0):
        records[place:place] = [{"id": f"odd-{place}-{n}", "options": options} for n, options in enumerate(odd)]
    allocator = Allocator(pool, explain=True)
    explained = allocator.decide_many(records)
    assert [answer.channel for answer in explained] == [answer["channel"] for answer in decided(pool, records)]
    assert all(math.isfinite(option["score"]) for answer in explained for option in answer.explain)
    json.dumps(allocator.status(), allow_nan=False)


def test_floors_out_of_reach_stop_nothing(told, policy):
    pool, records = told(policy, 5)
    resources = {**pool.resources, "quality": {"floor": 6000}, "never_offered": {"floor": 5}}
    allocator = Allocator(replace(pool, resources=resources), prices={"quality": -1.0})
    assert len(allocator.decide_many(records)) == len(records)
    status = allocator.status()
    assert status["assigned"] > 100
    assert status["floors_missed"] >= 2


@pytest.mark.parametrize("requests", [1, 2, 9])
def test_a_tiny_horizon_with_no_resources_is_served(told, policy, requests):
    pool, _ = told(policy, 6)
    records = [{"id": str(n), "options": [{"channel": "x", "revenue": 1}]} for n in range(20)]
    Path(pool.distribution).write_text(json.dumps(records[0]))
    allocator = Allocator(replace(pool, resources={}, requests=requests))
    assert allocator.decide_many(records)[-1].channel == "x"
    assert Allocator.restore(allocator.snapshot()).status() == allocator.status()
