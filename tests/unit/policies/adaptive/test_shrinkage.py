"""Shrinkage is applied where the resources are similar, and only there."""

import numpy as np

from allocator.policies.adaptive import response
from allocator.policies.adaptive.statistics import residuals
from allocator.requests.options import Options
from allocator.sequencing.stages import Sample

RESOURCES, OFFERS = 300, 4


def _sample(rng, requests, quality, share):
    """Return a sample in which each request suits a few resources, and each cap is `share` of an even split."""
    resource = np.argsort(rng.random((requests, RESOURCES)))[:, :OFFERS].ravel().astype(np.int32)
    places = np.arange(len(resource) + 1, dtype=np.int32)
    revenue = quality[resource] * rng.lognormal(0, 0.4, len(resource))
    options = Options(places[::OFFERS].copy(), revenue, places, resource, np.ones(len(resource)))
    cap = share * requests / RESOURCES
    return Sample("p", 0, requests, options, np.zeros(RESOURCES), cap, np.full(RESOURCES, np.inf), False)


def _error_with_the_discount_over_that_without(monkeypatch, quality, share):
    rng = np.random.default_rng(1)
    thin, ample = (_sample(rng, requests, quality, share) for requests in (3000, 40_000))
    discounted = response.estimate_response(thin, 0)["price"]
    monkeypatch.setattr(response, "price_noise", lambda *_: 0.0)
    plain, true = (response.estimate_response(sample, 0)["price"] for sample in (thin, ample))
    return np.std(discounted - true) / np.std(plain - true)


def test_prices_that_follow_the_revenues_are_learnt_sooner(monkeypatch):
    quality = np.random.default_rng(0).uniform(1, 2, RESOURCES)
    assert _error_with_the_discount_over_that_without(monkeypatch, quality, np.full(RESOURCES, 0.7)) < 0.95


def test_prices_that_follow_something_else_are_left_alone(monkeypatch):
    share = np.random.default_rng(0).choice([0.3, 1.2], RESOURCES)
    assert _error_with_the_discount_over_that_without(monkeypatch, np.ones(RESOURCES), share) < 1.05


def test_residuals_are_those_of_least_squares_even_with_a_column_twice():
    values, first, second, weight = np.random.default_rng(0).random((4, 50))
    columns, root = np.column_stack([first, second]), np.sqrt(weight)
    fit = np.linalg.lstsq(columns * root[:, None], values * root)[0]
    np.testing.assert_allclose(residuals(values, [first, 3 * first, second], weight), values - columns @ fit)
