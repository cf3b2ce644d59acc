"""The paper's policies behave as documented in the cases that the paper leaves open."""

from dataclasses import replace

import pytest

from allocator import Allocator, InputError, Pool, guarantee
from allocator.policies.paper.schedule import MOST_SAMPLED, DoublingSchedule
from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES
from tests.markets import decided, market, write_log

each_policy = pytest.mark.parametrize("policy", [*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES])


def request(name, *options):
    return {"id": str(name), "options": [{"channel": c, "revenue": w, "uses": uses} for c, w, uses in options]}


def warnings_of(pool, records):
    allocator = Allocator(pool)
    allocator.decide_many(records)
    return "\n".join(allocator.status()["warnings"])


@each_policy
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"must_assign": True}, "must_assign"),
        ({"max_revenue": -1}, "costs"),
        ({"period": "day"}, "a horizon in time"),
        ({"resources": {"a": {"floor": 1, "penalty": 2}}}, "penalty"),
    ],
)
def test_a_pool_beyond_the_paper_is_refused(told, policy, keys, cause):
    with pytest.raises(InputError, match=f'{cause}.*"adaptive"'):
        Allocator(replace(told(policy, 0, 20)[0], **keys))


@pytest.mark.parametrize(
    ("policy", "key"), [("known-distribution", "distribution"), ("known-optimum", "optimum"), ("staged", "margin")]
)
def test_knowledge_that_is_missing_or_unfit_is_named(tmp_path, policy, key):
    costs = write_log(tmp_path / "costs.jsonl", [request(0, ("x", -1, {}))])
    for path, cause in [(None, f"Set `{key}`"), (tmp_path / "gone.jsonl", "gone.jsonl"), (costs, "negative revenue")]:
        with pytest.raises(InputError, match=f'{cause}.*"adaptive"'):
            Allocator(Pool("p", requests=9, policy=policy, distribution=path))


@each_policy
def test_a_run_says_what_it_worked_out_and_that_the_guarantee_fails(told, policy):
    pool, records = told(policy, 1)
    warnings, epsilon = warnings_of(pool, records), guarantee(pool).promises[policy].epsilon
    assert f"`epsilon` is not set: using {epsilon:g}," in warnings
    assert "guarantee does not hold" in warnings
    assert ("`optimum` is not set" in warnings) == (policy == "known-optimum")
    assert ("`margin` is not set" in warnings) == (policy == "staged")
    assert decided(replace(pool, epsilon=epsilon), records) == decided(pool, records)


@pytest.mark.parametrize("policy", STAGED_POLICIES)
def test_the_warm_up_serves_nobody_until_its_estimate_comes(told, policy):
    for lag, idle in [(None, 60), (25, 85)]:
        pool, records = told(policy, 2, epsilon=0.1, estimate_lag=lag)
        answers = decided(pool, records)
        assert {answer["reason"] for answer in answers[:idle]} <= {"warm_up", "no_option"}
        assert "warm_up" not in {answer["reason"] for answer in answers[idle:]}


def test_stages_double_and_the_last_ends_at_the_horizon():
    assert DoublingSchedule(1600, 1, 1 / 8).lengths == [200, 200, 400, 800]
    assert DoublingSchedule(1001, 1, 0.1).lengths == [101, 101, 202, 404, 193]
    assert DoublingSchedule(10**8, 1, 0.001).sampled(9) == MOST_SAMPLED


@each_policy
def test_past_the_horizon_unmet_floors_come_first(tmp_path, policy):
    early = [request(n, ("rich", 100, {"rich": 1})) for n in range(10)]
    late = [request(10 + n, ("rich", 100, {"rich": 1}), ("owed", 1, {"owed": 1})) for n in range(7)]
    path = write_log(tmp_path / "log.jsonl", early)
    pool = Pool("p", {"owed": {"floor": 5}, "rich": {"cap": 12}}, requests=10, policy=policy, distribution=path)
    assert [answer["channel"] for answer in decided(pool, early + late)[10:]] == ["owed"] * 5 + ["rich"] * 2


def test_potentials_beyond_any_float_still_order_the_options():
    """After 3,000 empty requests ψ is about e^75,000, and the two floor potentials are e^1,500 times that."""
    resources = {"a": {"floor": 200_000, "max_use": 1}, "b": {"floor": 200_100, "max_use": 1}, "c": {"cap": 1e9}}
    pool = Pool("p", resources, requests=4000, policy="known-optimum", epsilon=0.4, optimum=980_000, max_revenue=1)
    allocator = Allocator(pool, explain=True)
    allocator.decide_many(request(n) for n in range(3000))
    rising = [("c2", 0, {"c": 1}), ("c1", 0, {"c": 0.5}), ("poor", 0.1, {}), ("rich", 1, {})]
    rising += [("a1", 0, {"a": 0.5}), ("a2", 0, {"a": 1}), ("b", 0, {"b": 0.5})]
    scores = [option["score"] for option in allocator.decide(request("last", *rising)).explain]
    assert scores == sorted(set(scores))
    assert scores[1] < 0 < scores[2]


def test_a_decision_touches_only_the_resources_of_its_request():
    pool = Pool("p", {f"r{k}": {"floor": 1} for k in range(50)}, requests=500, policy="known-optimum", optimum=400)
    allocator = Allocator(pool)
    before = allocator._engine.decider.view.resources.copy()
    allocator.decide_many(request(n, ("x", 1, {"r7": 1})) for n in range(300))
    assert (allocator._engine.decider.view.resources != before).nonzero()[0].tolist() == [7]


def test_known_distribution_prices_a_type_that_the_distribution_lacks(tmp_path):
    typical = [request(n, ("x", n / 100, {"a": 1})) for n in range(100)]
    path = write_log(tmp_path / "log.jsonl", typical)
    pool = Pool("p", {"a": {"cap": 305}}, requests=1000, policy="known-distribution", epsilon=1e-9, distribution=path)
    unseen = [request(n, ("x", revenue, {"a": 1})) for n, revenue in enumerate([0.689, 0.691, 5])]
    assert [answer["channel"] for answer in decided(pool, unseen)] == [None, "x", "x"]


def test_a_use_above_its_declared_maximum_voids_the_guarantee():
    pool, records = market(3, policy="staged-auto", max_revenue=1)
    assert "no place for a negative revenue, a revenue above `max_revenue`" in warnings_of(pool, records)
