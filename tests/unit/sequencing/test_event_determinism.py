"""Periods and control events decide the same, however the log is handed over."""

import numpy as np
import pytest

from allocator import Allocator
from tests.markets import decided, replayed
from tests.unit.sequencing.logs import Run, eventful


@pytest.mark.parametrize(("seed", "cuts"), [(0, 600), (1, 40), (2, 5)])
def test_any_blocks_with_snapshots_between_them_agree_with_one_block(seed, cuts):
    rng = np.random.default_rng(seed)
    pool, log = eventful(seed)
    whole, parts, answers = Allocator(pool), Allocator(pool), []
    expected = whole.decide_many(log)
    assert [letter.reason for letter in expected.dead_letters] == ["bad_field", "duplicate"]
    for rows in np.split(np.arange(len(log)), np.sort(rng.integers(0, len(log), cuts))):
        answers += parts.decide_many([log[row] for row in rows])
        if rng.random() < 30 / cuts:
            parts = Allocator.restore(parts.snapshot())
    assert expected == answers
    assert parts.status() == whole.status()


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_agrees_with_the_library(tmp_path, engine):
    pool, log = eventful(3)
    assignments, summary = replayed(tmp_path, pool, log, engine, range(0, 1000, 200))
    assert assignments == decided(pool, log)
    for period, expected in zip(summary["periods"], Run(pool, log, bound=True).status["periods"], strict=True):
        assert period["resources"] == expected["resources"]
        assert period["bound"] == pytest.approx(expected["bound"], rel=1e-3)
