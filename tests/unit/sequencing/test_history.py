"""A pool's history is read once, into the state, and one that cannot be used is explained."""

import pytest

from allocator import Allocator, InputError, Pool
from tests.markets import write_log
from tests.unit.sequencing.logs import at, evenly, request, requests_at

LOG = requests_at(evenly(480, 0, 48), item=(0, 0.1), exchange=(1, 2))


def pool_with(history):
    resources = {"item": {"floor": 100}, "exchange": {}}
    return Pool("p", resources, start="2026-03-02", end="2026-03-03", history=history and str(history))


def first_days(start):
    """Return a week of history in which only the first day suits the line item."""
    later = requests_at(evenly(1440, start + 24, start + 168), seed=2, exchange=(1, 2))
    return requests_at(evenly(240, start, start + 24), seed=1, item=(0, 0.1), exchange=(1, 2)) + later


@pytest.mark.parametrize("weeks", [-1, -30, 3], ids=["last week", "long ago", "later"])
def test_a_history_of_any_date_is_laid_on_its_own_weekdays(weeks, tmp_path):
    allocator = Allocator(pool_with(write_log(tmp_path / "past.jsonl", first_days(168 * weeks))))
    allocator.decide_many(LOG[:240])
    assert allocator.status()["resources"]["item"]["used"] == 100


@pytest.mark.parametrize("decided", [0, 100])
def test_the_files_may_go_once_the_pool_has_started(decided, tmp_path):
    path = write_log(tmp_path / "past.jsonl", first_days(-168))
    allocator = Allocator(pool_with(path))
    allocator.decide_many(LOG[:decided])
    snapshot = allocator.snapshot()
    path.unlink()
    assert Allocator.restore(snapshot).decide_many(LOG[decided:]) == allocator.decide_many(LOG[decided:])


@pytest.mark.parametrize(
    ("records", "message"),
    [
        (None, r"pools\.p\.history: .*past\.jsonl"),
        ([request("a", item=1)], r"past\.jsonl has no request of this pool with a time\. Name a log"),
        ([{"id": "a", "time": at(-1), "options": 3}], r"The first bad record is .*past\.jsonl:1: .*options"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused_with_the_reason(records, message, tmp_path):
    if records:
        write_log(tmp_path / "past.jsonl", records)
    with pytest.raises(InputError, match=message):
        Allocator(pool_with(tmp_path / "past.jsonl"))


def test_a_bad_record_in_a_history_is_skipped_with_a_warning(tmp_path):
    allocator = Allocator(pool_with(write_log(tmp_path / "past.jsonl", [*first_days(-168), {"id": "a", "options": 3}])))
    allocator.decide_many(LOG[:10])
    assert "past.jsonl:1681" in allocator.status()["warnings"][0]
