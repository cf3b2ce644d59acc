"""Each of the paper's policies decides as the paper's formulas do."""

from collections import Counter

import numpy as np
import pytest

from allocator import Allocator
from tests.markets import write_log
from tests.unit.analysis.dense import Instance
from tests.unit.policies.paper import transcription


def instance(seed, requests):
    """Return an instance with a wide margin: a binding floor, a binding cap, and both on a third resource."""
    rng = np.random.default_rng(seed)
    units = np.array([1.0, 5.0, 0.2])
    typical = np.array([[0.95, 0.1, 0.9], [0.05, 0.95, 0.0], [0.0, 0.6, 0.5], [0.9, 0.0, 0.95]])
    a = typical * rng.uniform(0.9, 1.05, (requests, 4, 3)) * units
    w = np.array([1.2, 3.0, 2.0, 1.0]) * rng.uniform(0.7, 1.0, (requests, 4))
    floor, cap = np.array([0.15, 0.0, 0.1]) * units * requests, np.array([np.inf, 0.45, 0.92]) * units * requests
    return Instance(w, a, rng.random((requests, 4)) < 0.9, floor, cap, units, 3.0, requests)


def assert_same(dense, expected, **keys):
    channels = [assignment.channel for assignment in Allocator(dense.pool(**keys)).decide_many(dense.records())]
    assert channels == expected
    assert sum(count > len(expected) / 50 for count in Counter(expected).values()) >= 3, "too plain to tell much"


@pytest.mark.parametrize(("seed", "epsilon"), [(0, 0.02), (1, 0.1), (2, 0.25), (3, 0.05)])
def test_known_distribution_is_algorithm_p(tmp_path, seed, epsilon):
    rng, kinds = np.random.default_rng(seed), instance(seed, 1000)
    listed = np.append(np.arange(9), rng.integers(9, size=40))
    types = rng.choice(listed, 1000)
    dense, distribution = kinds.part(types), kinds.part(listed)
    path = write_log(tmp_path / "distribution.jsonl", distribution.records())
    expected = transcription.algorithm_p(dense, types, distribution, listed, epsilon, seed)
    assert_same(dense, expected, policy="known-distribution", epsilon=epsilon, distribution=path, seed=seed)


@pytest.mark.parametrize(("seed", "epsilon"), [(0, 0.003), (1, 0.02), (2, 0.1), (3, 0.2)])
def test_known_optimum_is_algorithm_a(tmp_path, seed, epsilon):
    dense = instance(seed, 800)
    optimum, _ = dense.expected(epsilon / (1 - epsilon))
    expected = transcription.algorithm_a(dense, epsilon, optimum)
    assert_same(dense, expected, policy="known-optimum", epsilon=epsilon, optimum=optimum)
    path = write_log(tmp_path / "distribution.jsonl", dense.records())
    assert_same(dense, expected, policy="known-optimum", epsilon=epsilon, distribution=path)


@pytest.mark.parametrize(("seed", "epsilon", "lagging"), [(0, 1 / 16, False), (1, 0.1, False), (2, 0.05, True)])
def test_staged_is_algorithm_a1(seed, epsilon, lagging):
    dense = instance(seed, 4000)
    expected = transcription.algorithm_a1(dense, epsilon, 0.7, lagging=lagging)
    assert_same(dense, expected, policy="staged", epsilon=epsilon, margin=0.7, estimate_lag=None if lagging else 0)


@pytest.mark.parametrize(("seed", "epsilon", "lagging"), [(0, 1 / 8, False), (1, 0.1, True)])
def test_staged_auto_is_algorithm_a2(seed, epsilon, lagging):
    dense = instance(seed, 8000)
    expected = transcription.algorithm_a2(dense, epsilon, lagging=lagging)
    assert_same(dense, expected, policy="staged-auto", epsilon=epsilon, estimate_lag=None if lagging else 0)
