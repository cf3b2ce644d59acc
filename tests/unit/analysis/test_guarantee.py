"""`guarantee` agrees with the theorems' conditions worked out independently, and with real runs."""

import re
import tomllib
from dataclasses import replace
from math import log, sqrt

import pytest

from allocator import Allocator, Pool, guarantee
from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES
from testkit.paper_instances import roomy

# There is one type of request. ξ* = 0.9, and W_β = T (1 − (0.1 + β) / 2) while the cap is slack.
TYPE = [
    {
        "id": "0",
        "options": [
            {"channel": "rich", "revenue": 1, "uses": {"budget": 0.5}},
            {"channel": "poor", "revenue": 0.5, "uses": {"owed": 1}},
        ],
    }
]
RESOURCES = {"budget": {"cap": "50%", "max_use": 1}, "owed": {"floor": "10%", "max_use": 1}}
each_policy = pytest.mark.parametrize("policy", [*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES])


def pool_of(requests, **keys):
    return Pool("p", RESOURCES, requests=requests, max_revenue=1, **keys)


def test_the_figures_are_those_of_the_theorems():
    found, eps, gamma = guarantee(pool_of(2**22), TYPE, epsilon=1 / 64), 1 / 64, 2 / 2**22
    assert found.margin == pytest.approx(0.9)
    knowing, staged = found.promises["known-optimum"], found.promises["staged"]
    assert (knowing.gamma, knowing.ratio, knowing.probability) == pytest.approx(
        (gamma, 1 - (2 + 1 / 0.9) * eps, 1 - eps)
    )
    assert knowing.requests_needed == pytest.approx(2 * 2 * (1 - 2 * eps / 3) * log(5 / eps) / eps**2, abs=1)

    def error(gamma, share):
        return sqrt(4 * gamma * log(5 / (eps / 18)) / share)

    shares = [eps * 2**r for r in range(6)]
    values = [1 / 7 + eps, sum(error(gamma, share) * share for share in shares), error(gamma, eps)]
    assert [condition.value for condition in staged.conditions] == pytest.approx(values)
    assert found.promises["staged-auto"].conditions[0].value == pytest.approx(1 / 7 + 4 / 8 + eps)
    assert all(promise.holds for promise in found.promises.values())
    assert 0.5 < found.promises["staged-auto"].ratio < staged.ratio < knowing.ratio


@each_policy
def test_the_horizon_that_it_asks_for_is_the_shortest(policy):
    promise = guarantee(pool_of(1000), TYPE, epsilon=0.02).promises[policy]
    assert (promise.holds, promise.ratio, promise.epsilon_needed) == (False, None, 0.02)
    assert f"from {promise.requests_needed:,} requests" in promise.summary
    for requests, holds in [(promise.requests_needed, True), (promise.requests_needed - 1, False)]:
        assert guarantee(pool_of(requests), TYPE, epsilon=0.02).promises[policy].holds is holds


def test_a_narrow_margin_asks_for_a_smaller_epsilon_and_none_for_the_impossible():
    narrow = replace(pool_of(10**6), resources=RESOURCES | {"owed": {"floor": "90%", "max_use": 1}})
    promise = guarantee(narrow, TYPE, epsilon=0.02).promises["staged"]
    assert not promise.holds and promise.epsilon_needed < 0.01
    longer = replace(narrow, requests=promise.requests_needed)
    assert guarantee(longer, TYPE, epsilon=promise.epsilon_needed).promises["staged"].holds

    impossible = guarantee(replace(narrow, resources=RESOURCES | {"owed": {"floor": 1.5e6}}), TYPE)
    assert impossible.margin == pytest.approx(-0.5)
    assert all(p.holds is False and "No horizon" in p.summary for p in impossible.promises.values())


def test_without_requests_the_pools_own_keys_are_believed():
    assert guarantee(pool_of(10**6, epsilon=0.02)).promises["known-optimum"].holds is None
    told = pool_of(10**6, epsilon=0.02, margin=0.9, optimum=9e5, policy="known-optimum")
    assert guarantee(told).promises["known-optimum"].holds
    assert Allocator(told).status()["warnings"] == []


@pytest.mark.parametrize(
    ("keys", "void", "remedy"),
    [
        ({"optimum": 1.5 * 2**22}, {"known-optimum"}, "`optimum = 3951000`"),  # W_τ = (0.95 − 1/126) T
        ({"margin": 0.95}, {"staged"}, "`margin = 0.9`"),
        ({"estimate_lag": 10**6}, {"staged", "staged-auto"}, "`estimate_lag = 0`"),
    ],
)
def test_a_wrong_key_voids_the_policies_that_use_it_until_it_is_set_as_told(keys, void, remedy):
    found = guarantee(pool_of(2**22, epsilon=1 / 64, **keys), TYPE).promises
    assert {policy for policy, promise in found.items() if not promise.holds} == void
    for promise in map(found.get, void):
        assert (promise.ratio, promise.conditions[-1].holds, f"Use {remedy}." in promise.summary) == (None, False, True)
    mended = guarantee(pool_of(2**22, epsilon=1 / 64, **tomllib.loads(remedy.strip("`"))), TYPE)
    assert all(promise.holds for promise in mended.promises.values())


def test_a_staged_policys_optimum_is_tested_where_it_sets_gamma():
    pool = replace(pool_of(2**24, epsilon=1 / 64, optimum=2**24), max_revenue=4)
    assert "the requests give W_(ε+τ1)" in guarantee(pool, TYPE).promises["staged-auto"].summary


def test_a_sample_that_would_be_thinned_voids_the_staged_policies():
    wide = [
        TYPE[0]
        | {"options": [each | {"channel": f"{each['channel']}{n}"} for each in TYPE[0]["options"] for n in range(5)]}
    ]
    found = guarantee(pool_of(2**22), wide, epsilon=1 / 64).promises
    assert [promise.holds for promise in found.values()] == [True, True, False, False]
    assert "thinned to 48" in found["staged"].summary


def test_keys_that_are_too_low_are_promised_less():
    right, low = (
        guarantee(pool_of(2**22, epsilon=1 / 64, **keys), TYPE).promises
        for keys in ({}, {"optimum": 2**21, "margin": 0.5})
    )
    share = 0.5 / (0.95 - 1 / 126)
    assert low["known-optimum"].ratio == pytest.approx(share * right["known-optimum"].ratio, rel=1e-3)
    assert f"{low['known-optimum'].ratio:.3f} of" in low["known-optimum"].summary
    assert low["staged"].ratio < right["staged"].ratio
    assert guarantee(pool_of(2**22, epsilon=1 / 64, margin=0.1), TYPE).promises["staged"].holds is False


@each_policy
def test_the_remedy_offers_the_least_larger_epsilon_before_a_longer_horizon(policy):
    pool = pool_of(10**6)
    summary = guarantee(pool, TYPE, epsilon=0.001).promises[policy].summary
    larger = float(re.search(r"`epsilon = (.*?)`.* from [\d,]+ requests", summary)[1])
    assert [guarantee(pool, TYPE, epsilon=e).promises[policy].holds for e in (0.9 * larger, larger)] == [False, True]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"optimum": 1.5e6}, "`optimum` is 1500000, but"),
        ({"max_revenue": 0.9}, "above `max_revenue`"),
        ({"resources": RESOURCES | {"budget": {"cap": "50%", "max_use": 0.4}}}, "above `max_use`"),
    ],
)
def test_check_tests_the_pools_keys_against_the_log(ask, keys, words):
    pool = replace(pool_of(10**6, epsilon=0.02, optimum=9e5, policy="known-optimum"), **keys)
    output = ask("check", pool, TYPE)[1]
    assert "guarantee does not hold" in output and words in output


def test_a_pool_beyond_the_paper_is_promised_nothing():
    for pool in (pool_of(10**6, must_assign=True), pool_of(10**6, period="day")):
        assert [promise.holds for promise in guarantee(pool, TYPE).promises.values()] == [False] * 4
    assert "above `max_revenue`" in guarantee(replace(pool_of(9), max_revenue=0.9), TYPE).promises["staged"].summary


@pytest.mark.parametrize(
    ("policy", "epsilon"), [*((policy, 0.05) for policy in KNOWN_PARAMETER_POLICIES), ("staged", 0.04)]
)
def test_a_run_keeps_the_promise_on_the_shortest_horizon(tmp_path, policy, epsilon):
    instance = roomy(tmp_path)
    requests = guarantee(instance.pool, epsilon=epsilon).promises[policy].requests_needed
    promise = guarantee(replace(instance.pool, requests=requests), epsilon=epsilon).promises[policy]
    run = instance.run(requests, 0, policy=policy, epsilon=epsilon)
    assert (run.shortfall, run.near_cap) == (0, False)
    assert instance.bound(requests, 0) > run.revenue > promise.ratio * instance.optimum(requests) > 0
