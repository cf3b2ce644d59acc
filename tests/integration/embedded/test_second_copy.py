from dataclasses import replace

import pytest

from tests.markets import decided, market

POOL, RECORDS = market(0, 3000)


@pytest.fixture
def first(site):
    site.contracts(POOL)
    site.send(RECORDS[:300])
    stream = site.start()
    site.assignments(300, stream)
    return stream


def test_a_copy_on_the_same_folder_stops_at_once(site, first):
    assert "another copy of the stream is using this folder" in site.run(status=1)
    site.send(RECORDS[300:])
    assert site.assignments(3000) == decided(POOL, RECORDS)
    assert first.stop() == 0


@pytest.mark.parametrize("state", [True, False], ids=["its own folder", "no folder"])
def test_a_copy_elsewhere_takes_over_while_requests_flow_and_the_first_says_why(site, first, state):
    second = site.start(*(["--state", site.folder / "other"] * state), state=False)
    for start in range(300, 3000, 100):
        site.send(RECORDS[start : start + 100])
    assert first.wait() == 1
    assert f"Another copy with group '{site.group}' has taken over" in first.said
    site.assignments(3000, second)
    assert second.stop() == 0
    assert site.assignments(3000) == decided(POOL, RECORDS)


def test_a_copy_that_would_decide_otherwise_stops_and_leaves_the_first_running(site, first):
    site.contracts(replace(POOL, policy="greedy"))
    assert "If another copy is running, leave it" in site.run(state=False, status=2)
    site.send(RECORDS[300:])
    assert site.assignments(3000) == decided(POOL, RECORDS)
    assert first.stop() == 0
