"""The demo's publisher has a weekly rhythm, staggered dates, and floors that hindsight can meet."""

import numpy as np
import pytest

from allocator import hindsight, load_pools
from allocator.contracts.local_time import DAY, HOUR
from allocator.requests.example_ads import START, ads_example, publisher_book, weekday_of
from testkit.dated_markets import publisher
from testkit.judging import dated_bound_of


def test_the_log_and_its_history_are_quiet_at_night_and_at_weekends():
    book = publisher_book(20_000, 1)
    assert book.history.time.max() < START <= book.impressions.time.min()
    for time in (book.history.time, book.impressions.time):
        by_day, by_hour = np.bincount(weekday_of(time)), np.bincount(time % DAY // HOUR)
        assert len(time) == pytest.approx(20_000, rel=0.05)
        assert by_day[5:].max() < by_day[:5].min() and by_hour[4] < by_hour[16] / 3


def test_another_size_keeps_the_line_items_dates():
    small, large = ([(item.opens, item.closes) for item in publisher_book(size, 3).items] for size in (500, 1000))
    assert small == large and len(set(small)) > 20


def test_the_demos_files_are_the_market_that_tests_use_and_its_floors_can_be_met(tmp_path):
    for name, content in ads_example(1500, 6, seed=2).items():
        (tmp_path / name).write_bytes(content)
    best = hindsight(load_pools(tmp_path / "pools.toml")["ads"], tmp_path / "requests.jsonl")
    assert best.bound == pytest.approx(dated_bound_of(publisher(1500, 2, items=6)), rel=1e-3)
    assert best.bound == pytest.approx(dated_bound_of(publisher(1500, 2, items=6, always_listed=False)), rel=1e-3)
