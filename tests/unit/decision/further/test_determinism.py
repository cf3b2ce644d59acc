"""Pools with further terms decide the same, however the log is handed over and whichever engine runs it."""

from contextlib import suppress

import numpy as np
import pytest

from allocator import Allocator, BadRecord
from tests.further_terms import HORIZONS, with_every_term
from tests.markets import decided, replayed


def one_by_one(allocator, records):
    for record in records:
        with suppress(BadRecord):
            yield from filter(None, [allocator.decide(record)])


@pytest.mark.parametrize(
    ("horizon", "seed", "policy"),
    [*((horizon, seed, "adaptive") for horizon in HORIZONS for seed in (0, 1)), ("daily", 2, "greedy")],
)
def test_one_by_one_in_blocks_and_through_snapshots_all_agree(horizon, seed, policy):
    rng, (pool, log) = np.random.default_rng(seed), with_every_term(seed, horizon, policy=policy)
    whole, single, parts, answers = Allocator(pool), Allocator(pool), Allocator(pool), []
    expected = whole.decide_many(log)
    assert all("too old" in letter.detail for letter in expected.dead_letters)
    assert list(one_by_one(single, log)) == list(expected)
    stray = next(place for place, record in enumerate(log) if record["id"] == "r300")
    for rows in np.split(np.arange(len(log)), np.sort([*rng.integers(0, len(log), 30), *range(stray, stray + 4)])):
        answers += parts.decide_many([log[row] for row in rows])
        parts = Allocator.restore(parts.snapshot())
    assert answers == list(expected)
    assert single.status() == parts.status() == whole.status()
    assert whole.status()["caps_broken"] == 0 < whole.status()["cancelled"]
    assert not any("failed" in warning for warning in whole.status()["warnings"])


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_agrees_with_the_library(tmp_path, engine):
    pool, log = with_every_term(3)
    assignments, summary = replayed(tmp_path, pool, log, engine, range(0, 1200, 300))
    assert assignments == decided(pool, log)
    assert (summary["floors_missed"], summary["caps_broken"]) == (0, 0)
