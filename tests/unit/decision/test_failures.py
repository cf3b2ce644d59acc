"""An estimate that fails stops nothing, and any other exception of a pool's code stops that pool alone."""

import json
from dataclasses import replace

import pytest

from allocator import Allocator, AllocatorError, InputError, Policy, Pool, hindsight, register_policy
from allocator.decision.ledger import MAX_WARNINGS, Ledger
from allocator.engine import Engine
from allocator.policies.adaptive.planning import planner
from allocator.policies.adaptive.policy import Adaptive
from allocator.policies.registry import make_policy
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from tests.markets import market
from tests.unit.sequencing.logs import Run, amend, evenly, request, requests_at


def fail(*_):
    raise ValueError("no answer")


def failing_at(monkeypatch, pool, stages):
    policy = type(make_policy(pool))
    estimate = policy.estimate
    monkeypatch.setattr(policy, "estimate", lambda self, s: fail() if s.stage in stages else estimate(self, s))


@pytest.mark.parametrize("policy", ["adaptive", "staged-auto"])
@pytest.mark.parametrize("stage", [0, 1])
def test_a_pool_goes_on_after_an_estimate_fails(monkeypatch, policy, stage):
    pool = Pool("p", {"a": {"floor": 200}, "b": {"cap": 900}}, requests=2000, policy=policy, epsilon=0.1)
    log = requests_at(evenly(2000, 0, 1), a=(0, 1), b=(1, 2))
    failing_at(monkeypatch, pool, [stage])
    run, allocator, decided = Run(pool, log), Allocator(pool), []
    for start in range(0, 2000, 101):
        allocator = Allocator.restore(allocator.snapshot())
        decided += allocator.decide_many(log[start : start + 101])
    assert decided == run.assignments
    assert (run.status["floors_missed"], run.status["caps_broken"]) == (0, 0)
    warning = f'The estimate of stage {stage} failed (ValueError: no answer). The pool "p" goes on from its last one.'
    assert warning in run.status["warnings"]


def test_a_pool_goes_on_after_a_plan_fails(monkeypatch):
    allocator, log = Allocator(Pool("p", {"a": {"cap": 20}}, period="day")), requests_at(evenly(90, 0, 48), a=(1, 2))
    allocator.decide_many(log[:45])
    monkeypatch.setattr(planner, "make_plan", fail)
    assert 0 < sum(each.channel == "a" for each in allocator.decide_many(log[45:])) <= 20
    assert any(warning.startswith("The plan failed") for warning in allocator.status()["warnings"])


class Fragile(Policy):
    @staticmethod
    def score(view, options, option):
        if options.revenue[option] == 13:
            raise ValueError("unlucky")
        return options.revenue[option]


register_policy("fragile", Fragile)
FRAGILE = Pool("p", {"a": {}}, requests=6, policy="fragile")
LOG = [request(index, a=revenue) for index, revenue in enumerate([1, 2, 13, 4])]


def pushed(engine, records):
    (decoded,) = decode_any(records, Decoder.for_pools({"p": FRAGILE}))
    return [each.reason for block in engine.push(*decoded.blocks).assignments for each in block]


def test_a_policy_that_raises_stops_its_pool_at_that_request_until_an_amendment():
    status = Run(FRAGILE, LOG).status
    assert status["rejections"] == {"stopped": 2}
    assert status["warnings"][0].startswith('The pool has stopped at the request "2", as its code raised ValueError')

    engine = Engine.start(FRAGILE)
    assert pushed(engine, LOG) == [None, None, "stopped", "stopped"]
    engine = Engine.restore(engine.snapshot())
    resume = json.loads(status["warnings"][0].partition("such as ")[2].rstrip("."))
    assert resume == {"id": "resume-2", "pool": "p", "amend": {}}
    assert pushed(engine, [request("late", a=1), resume, request("next", a=1)]) == ["stopped", None]


@pytest.mark.parametrize("method", ["table", "start", "stage", "end_stage", "adopt"])
def test_each_method_of_a_policy_can_only_stop_its_pool(monkeypatch, method):
    pool, records = market(0, 600)
    monkeypatch.setattr(type(make_policy(pool)), method, fail)
    run = Run(pool, records)
    first = next(each for each in run.assignments if each.reason == "stopped")
    assert [each.reason for each in run.assignments[first.seq :]] == ["stopped"] * (600 - first.seq)
    assert f'stopped at the request "{first.id}", as its code raised ValueError' in run.status["warnings"][0]


def test_a_policy_that_gives_no_prices_still_decides(monkeypatch):
    pool, records = market(0, 300)
    expected = Run(pool, records).assignments
    monkeypatch.setattr(type(make_policy(pool)), "prices", fail)
    assert Run(pool, records).assignments == expected


@pytest.mark.parametrize("after", [[], [amend("resume")]])
def test_the_library_passes_the_exception_on_and_names_the_request(after):
    allocator = Allocator(FRAGILE)
    with pytest.raises(ValueError, match='stopped at the request "2"'):
        allocator.decide_many([*LOG, *after])
    with pytest.raises(AllocatorError, match="Restore it from a snapshot"):
        allocator.status()


def test_a_single_request_that_raises_cuts_the_allocator_short_too():
    allocator = Allocator(replace(FRAGILE, requests=1000))
    with pytest.raises(ValueError, match="unlucky"):
        list(map(allocator.decide, LOG))
    with pytest.raises(AllocatorError, match="Restore it from a snapshot"):
        allocator.decide(LOG[3])


def test_a_pool_that_fails_to_start_twice_can_be_restored_and_resumed(monkeypatch):
    def refuse(*_):
        raise InputError("not yet")

    pool = replace(FRAGILE, policy="adaptive")
    monkeypatch.setattr(Adaptive, "table", fail)
    engine = Engine.start(pool)
    monkeypatch.setattr(Adaptive, "table", refuse)
    assert pushed(engine, [amend("first"), LOG[0]]) == ["stopped"]
    monkeypatch.undo()
    assert pushed(Engine.restore(engine.snapshot()), [amend("second"), LOG[1]]) == [None]


def test_many_warnings_of_one_kind_push_no_other_out():
    ledger = Ledger(FRAGILE)
    ledger.warn(["A rare one", *(f"The record {number} is a stray" for number in range(300))])
    first, *others = ledger.lifetime.warnings
    assert (first, len(others), others[-1]) == ("A rare one", MAX_WARNINGS - 1, "The record 299 is a stray")


@pytest.mark.parametrize(
    ("option", "excess"),
    [({"revenue": 11}, "a revenue of 11, above `max_revenue`"), ({"uses": {"a": 2}}, 'a use of 2 of "a", above its')],
)
@pytest.mark.parametrize("singly", [False, True])
def test_a_value_above_its_declared_bound_voids_the_guarantee(option, excess, singly):
    pool = replace(FRAGILE, resources={"a": {"max_use": 1}}, requests=1000, policy="greedy", max_revenue=10)
    log, allocator = [request(index, a=10) for index in range(8)], Allocator(pool)
    allocator.decide_many(log[:2])
    assert allocator.status()["warnings"] == []
    for record in log[5:]:
        record["options"][0] |= option
    list(map(allocator.decide, log[2:])) if singly else allocator.decide_many(log[2:])
    (warning,) = allocator.status()["warnings"]
    assert warning.startswith(f'The paper\'s guarantee is void: the request "5" offers {excess}')


@pytest.mark.parametrize("command", ["check", "replay"])
def test_a_huge_use_leaves_hindsight_as_it_is_without_that_option(ask, tmp_path, command):
    pool, log = market(0, 200)
    flags = ["--engine=local", f"--out={tmp_path / 'run'}"] if command == "replay" else []
    best = hindsight(pool, [*log[:5], log[5] | {"options": []}, *log[6:]]).bound
    log[5]["options"] = [{"channel": "huge", "revenue": 1, "uses": {"channel_a": 2**63 - 1}}]
    status, output = ask(command, pool, log, *flags)
    assert (status, f"{best:.0f}" in output or f"{int(best)}." in output) == (0, True), output
