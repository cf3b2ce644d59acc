"""The weekly sample stays bounded, and stands in for an hour with the most similar one that it has."""

import numpy as np

from allocator.forecast.weekly_sample import PER_HOUR, SIZE_PER_HOUR, TimedRequests, WeeklySample
from allocator.requests.options import Options, offsets


def sample_of(*stages, options=1):
    sample = WeeklySample()
    for hours in stages:
        count = len(hours) * options
        no_uses = np.zeros(count + 1, np.int32), np.empty(0, np.int32), np.empty(0)
        sample.add(TimedRequests(Options(offsets(np.full(len(hours), options)), np.ones(count), *no_uses), hours))
    return sample


def within(hour, count=100):
    return hour + np.arange(count) / count


def test_an_hour_is_drawn_from_its_weekday_or_else_its_hour_of_the_day_or_else_any():
    sample, wanted = sample_of(within(9), within(24 + 9), within(15)), np.repeat([168 + 9, 48 + 9, 20.0], 30)
    (_, hours, *_), choices, same_weekday = sample.draw(wanted, np.full(90, 100), 0.0)
    assert [set(part // 1) for part in hours.reshape(3, 30)] == [{9}, {9, 33}, {9, 15, 33}]
    assert (choices[::30].tolist(), same_weekday[::30].tolist()) == ([100, 200, 300], [True, False, False])


def test_each_hour_of_the_week_keeps_its_latest_requests_within_a_bound():
    hours = sample_of(*(within(168 * week, 200) for week in range(5))).requests.hours
    assert np.bincount((hours // 168).astype(int)).tolist() == [0, 0, 0, PER_HOUR - 200, 200]
    assert len(sample_of(within(0), options=1000).requests.hours) == SIZE_PER_HOUR // 1000
