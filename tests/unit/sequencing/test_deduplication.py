from collections import deque

import numpy as np

from allocator.requests.texts import Texts
from allocator.sequencing import deduplication


def test_recent_ids_agree_with_a_queue_and_a_set(monkeypatch):
    monkeypatch.setattr(deduplication, "WINDOW", 1200)
    monkeypatch.setattr(deduplication, "PAGE", 100)
    rng = np.random.default_rng(0)
    ids, window = deduplication.Deduplicator(), deque(maxlen=1200)
    for _ in range(80):
        block = [f"an-id-longer-than-a-word-{n}".encode() for n in rng.integers(0, 2500, rng.integers(1, 300))]
        expected = []
        for name in block:
            expected.append(name not in window)
            window.extend([name] * expected[-1])
        assert ids.admit(Texts.of(block)).tolist() == expected
        state = ids.state()
        if rng.random() < 0.3:
            ids = deduplication.Deduplicator()
            ids.load(state)


def test_an_id_is_a_repeat_for_exactly_a_million_ids():
    ids = deduplication.Deduplicator()
    assert ids.admit(Texts.of([b"%d" % n for n in range(1_000_000)])).all()
    assert ids.admit(Texts.of([b"0", b"one more", b"1", b"0"])).tolist() == [False, True, False, True]
