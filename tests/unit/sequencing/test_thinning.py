"""Every sample is bounded in bytes, however the log is cut into blocks."""

from itertools import pairwise

import numpy as np
import pytest

from allocator import Allocator, Pool
from allocator.contracts.local_time import HOUR
from allocator.forecast import weekly_sample
from allocator.forecast.weekly_sample import DrawTooLargeError, TimedRequests, WeeklySample
from allocator.requests.options import Options, offsets
from allocator.sequencing import stages, timed_stages
from allocator.sequencing.stages import Stage, StageSampler
from allocator.sequencing.timed_stages import HourlySampler
from allocator.state.packing import pack
from tests.markets import market
from tests.unit.sequencing.logs import at, evenly

POOL, COUNT, MOST = Pool("p", {"a": {"cap": 5}}, requests=10), 3000, 20_000


def numbered(count=COUNT):
    """Return requests of 1 to 30 options, each of which earns its request's number."""
    sizes = np.random.default_rng(0).integers(1, 31, count)
    revenue, ones = np.repeat(np.arange(count, dtype=float), sizes), np.ones(sizes.sum(), np.int32)
    return Options(offsets(sizes), revenue, offsets(ones), 0 * ones, ones.astype(float))


def cuts(seed, *fixed):
    return pairwise(np.unique([0, COUNT, *fixed, *np.random.default_rng(seed).integers(0, COUNT, 15 * seed)]).tolist())


def reloaded(sampler, new, position):
    new.load(sampler.state(), position)
    new.check(position, 1)
    return new


def stage_samples(seed):
    def schedule(index, start):
        return Stage(start + 1500, 1000, 0, 10)

    sampler, log = StageSampler(POOL, schedule), numbered()
    for start, stop in cuts(seed, 1500):
        sampler.collect(start, log.between(start, stop))
        assert sum(map(len, sampler.state().values())) < 1.2 * MOST
        if closed := sampler.close(stop):
            yield closed[1]
        sampler = reloaded(sampler, StageSampler(POOL, schedule), stop) if seed == 2 else sampler


def test_a_stage_is_thinned_evenly_and_alike_for_any_blocks_and_restarts(monkeypatch):
    monkeypatch.setattr(stages, "MOST_SAMPLE_BYTES", MOST)
    first, second = whole = list(stage_samples(0))
    assert all(0.6 * MOST < sample.nbytes <= MOST for sample in whole)
    assert np.ptp(np.histogram(np.unique(first.revenue), 3, (0, 1500))[0]) <= 2
    assert second.revenue.max() > 2900
    assert pack(list(stage_samples(1))) == pack(list(stage_samples(2))) == pack(whole)


def hourly_samples(seed):
    sampler, log = HourlySampler(POOL), numbered()
    for start, stop in cuts(seed, 2500, 2520, *(1 << power for power in range(12))):
        time = HOUR * ((start >= 2500) + (start >= 2520))
        sampler.collect(start, TimedRequests(log.between(start, stop), np.empty(0)), time)
        if closed := sampler.close(stop, time if stop < COUNT else 9 * HOUR):
            yield closed[1]
        sampler = reloaded(sampler, HourlySampler(POOL), stop) if seed == 2 else sampler


def test_each_hour_is_thinned_alone_and_alike_for_any_blocks_and_restarts(monkeypatch):
    monkeypatch.setattr(timed_stages, "MOST_HOUR_BYTES", MOST)
    whole = list(hourly_samples(0))
    assert max(np.bincount(each.hours.astype(int), each.options.request_bytes()).max() for each in whole) <= MOST
    assert np.count_nonzero(whole[-1].hours // 1 == 1) == 20  # The quiet hour between two busy ones is whole.
    assert pack(list(hourly_samples(1))) == pack(list(hourly_samples(2))) == pack(whole)


def test_a_history_gives_one_bounded_sample_for_any_blocks(monkeypatch):
    monkeypatch.setattr(weekly_sample, "SIZE_PER_HOUR", 200)
    monkeypatch.setattr(weekly_sample, "MOST_BYTES", MOST)
    log = TimedRequests(numbered(), np.arange(COUNT) // 200 + np.random.default_rng(0).random(COUNT))
    whole, cut = (WeeklySample.of(log.take(np.arange(*each)) for each in cuts(seed)).requests for seed in (0, 5))
    assert 0.8 * MOST < whole.options.nbytes <= MOST
    assert whole.hours.max() == log.hours.max()
    assert pack(cut) == pack(whole)


def test_a_plan_draws_fewer_requests_if_they_are_large(monkeypatch):
    monkeypatch.setattr(weekly_sample, "MOST_DRAWN_BYTES", 3000)
    with pytest.raises(DrawTooLargeError):
        WeeklySample.of([TimedRequests(numbered(5), np.zeros(5))]).draw(np.zeros(50), np.ones(50), 0)
    pool, records = market(1, 300, start=at(0), end=at(2))
    allocator = Allocator(pool)
    allocator.decide_many(each | {"time": at(hour)} for each, hour in zip(records, evenly(300, 0, 2), strict=True))
    assert all(each["used"] >= each["floor"] for each in allocator.status()["resources"].values())


def test_a_staged_policy_says_that_its_sample_was_thinned(monkeypatch):
    monkeypatch.setattr(stages, "MOST_SAMPLE_BYTES", 5000)
    pool, records = market(1, 200, policy="staged-auto", epsilon=0.25)
    allocator = Allocator(pool)
    allocator.decide_many(records)
    assert any("sample was thinned" in warning for warning in allocator.status()["warnings"])
