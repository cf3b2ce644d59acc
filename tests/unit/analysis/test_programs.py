"""The library's programs agree with HiGHS on the same programs written out in full."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from allocator import InputError, Pool, estimate_feasibility, estimate_objective, hindsight, sensitivity
from tests.markets import market, write_log
from tests.unit.analysis.dense import Instance
from tests.unit.policies.paper.transcription import feas_estimator

SEEDS = range(120)
# These scale the money and the first resources.
SCALES = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6), (1e-6, 1e-6), (1e6, 1e6)]


def awkward(seed, most_requests=25):
    """Return an often infeasible instance with ties, copies, empty requests, unused resources and degenerate limits."""
    rng = np.random.default_rng(seed)
    n, channels, resources = rng.integers(1, most_requests + 1), rng.integers(1, 4), rng.integers(1, 5)
    shape = (n, channels, resources)
    a = [rng.random(shape), np.ones(shape), rng.integers(1, 3, shape) / 2][rng.integers(3)] * (rng.random(shape) < 0.7)
    w = [rng.random(shape[:2]), np.ones(shape[:2]), rng.integers(0, 3, shape[:2]) / 2][rng.integers(3)]
    kinds = rng.integers(min(n, 3), size=n) if rng.random() < 0.25 else np.arange(n)
    a, w, offered = a[kinds], w[kinds], (rng.random(shape[:2]) < 0.85)[kinds]
    reached = (a * offered[..., None])[np.arange(n), rng.integers(channels, size=n)].sum(axis=0)
    floor = reached * rng.choice([0, 0.25, 0.5, 0.75, 1], resources)
    cap = np.where(rng.random(resources) < 0.3, np.inf, reached * rng.choice([1, 1.25, 2], resources))
    if rng.random() < 0.35:
        floor[0], cap[0] = [(0, 0), (1.5 * reached[0] + 1, np.inf), (n + 1, n + 1)][rng.integers(3)]
    return Instance(w, a, offered, floor, cap, np.ones(resources), 1.0, int(n))


def versions(seed, stretch=1):
    """Return the instance, on a longer horizon if asked, with a copy in other units and that copy's scale of money."""
    dense, (money, unit) = awkward(seed), SCALES[seed % len(SCALES)]
    dense = replace(dense, T=dense.T * stretch, L=dense.L * stretch, U=dense.U * stretch)
    return dense, dense.scaled(money, np.where(np.arange(len(dense.L)) < 2, unit, 1.0)), money


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-8)


def test_the_instances_are_of_every_kind():
    margins = [awkward(seed).margin() for seed in SEEDS]
    kinds = Counter("none" if m == np.inf else "tight" if abs(m) < 1e-9 else bool(m > 0) for m in margins)
    assert min(kinds[kind] for kind in ("none", "tight", True, False)) >= 5


@pytest.mark.parametrize("seed", SEEDS)
def test_hindsight_is_the_relaxed_optimum(seed):
    dense, scaled, money = versions(seed)
    optimum, _ = dense.expected(0.0)
    found = hindsight(scaled.pool(), scaled.records())
    assert found.feasible == (optimum is not None)
    if found.feasible:
        assert (found.revenue / money, found.bound / money) == (near(optimum), near(optimum))
        used = np.array(list(found.used.values())) / scaled.a_bar
        assert (used >= dense.L - 1e-6).all() and (used <= dense.U + 1e-6).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_objective_estimate_is_the_lifted_optimum(seed):
    dense, scaled, money = versions(seed, 8)
    lift = [0.0, 0.01, 0.07][seed % 3]
    optimum, _ = dense.expected(lift)
    found = estimate_objective(scaled.pool(), scaled.records(), lift=lift)
    assert found.feasible == (optimum is not None)
    if found.feasible:
        assert (found.revenue / money, found.sample_revenue / money) == (near(optimum), near(optimum / 8))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_feasibility_estimate_is_the_margin_less_twice_its_error(seed):
    dense, scaled, _ = versions(seed, 8)
    found = estimate_feasibility(scaled.pool(), scaled.records(), delta=0.01)
    assert found.sample_margin == near(dense.margin())
    if (dense.U > 0).all() and (dense.L < dense.T).all():
        assert found.margin == near(feas_estimator(dense, 0.01))


@pytest.mark.parametrize("seed", [seed for seed in range(200) if 1e-9 < awkward(seed).margin() < np.inf])
def test_a_lift_costs_no_more_than_its_share_of_the_margin(seed):
    dense, scaled, money = versions(seed, 8)
    margin = dense.margin()
    lift = margin * [0.1, 0.6, 0.999][seed % 3]
    found = sensitivity(scaled.pool(), scaled.records(), lift=lift)
    assert found.optimum / money == near(dense.expected(0.0)[0])
    assert found.lifted_optimum / money == near(dense.expected(lift)[0])
    assert found.margin == near(margin)
    assert found.lower_bound == pytest.approx((1 - lift / margin) * found.optimum, abs=1e-6 * found.optimum)
    assert found.lifted_optimum >= found.lower_bound * (1 - 1e-6)
    assert found.factor == near(dense.factor(lift))
    assert found.factor <= lift / margin * (1 + 1e-6)


def test_sensitivity_promises_nothing_beyond_its_premises():
    records = [{"id": "1", "options": [{"channel": "x", "revenue": 1, "uses": {"a": 1}}]}]
    beyond = sensitivity(Pool("p", {"a": {"floor": 6}}, requests=10), records, lift=0.5)
    assert (beyond.margin, beyond.optimum, beyond.lifted_optimum) == (near(0.4), near(10), None)
    assert beyond.lower_bound is None
    unmet = sensitivity(Pool("p", {"a": {"floor": 12}}, requests=10), records, lift=0.1)
    assert (unmet.margin, unmet.optimum, unmet.factor) == (near(-0.2), None, None)


@pytest.mark.parametrize("seed", range(60))
def test_the_integral_optimum_is_that_of_brute_force(seed):
    dense, (money, unit) = awkward(seed, 6), SCALES[seed % len(SCALES)]
    w, a = np.pad(dense.w, [(0, 0), (0, 1)]), np.pad(dense.a, [(0, 0), (0, 1), (0, 0)])
    choices = np.array(list(product(*([*np.flatnonzero(offered), -1] for offered in dense.offered))))
    used, earned = a[np.arange(dense.T), choices].sum(axis=1), w[np.arange(dense.T), choices].sum(axis=1)
    allowed = ((used >= dense.L - 1e-12) & (used <= dense.U + 1e-12)).all(axis=1)
    scaled = dense.scaled(money, unit)
    found = hindsight(scaled.pool(), scaled.records(), integral=True)
    assert found.feasible == allowed.any()
    if found.feasible:
        assert found.revenue / money == near(earned[allowed].max())


def test_a_file_is_read_as_a_replay_reads_it(tmp_path, caplog):
    pool, records = market(0, 80)
    path = write_log(tmp_path / "log.jsonl", [*records, records[0], b"{"])
    assert hindsight(replace(pool, requests=None), path) == hindsight(pool, records)
    assert "Bad records are left out" in caplog.text


def test_mistakes_are_named(tmp_path):
    pool, records = market(0, 20)
    for call, message in [
        (lambda: hindsight({"market": pool}, records), "expected one Pool"),
        (lambda: hindsight(pool, []), "no request of this pool"),
        (lambda: hindsight(pool, tmp_path / "missing.jsonl"), "missing.jsonl"),
        (lambda: estimate_objective(pool, records, lift="1%"), "lift: expected a number"),
        (lambda: estimate_feasibility(pool, records, delta=0), "delta: expected a number"),
        (lambda: sensitivity(replace(pool, period="day"), records, lift=0.1), "not one in time"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
