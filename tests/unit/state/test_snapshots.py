import struct
from collections import deque

import numpy as np
import pytest

from allocator import Allocator, InputError
from allocator.requests.texts import Texts
from allocator.sequencing import deduplication
from allocator.state.journal import Journal
from allocator.state.snapshot import FORMAT
from tests.markets import market


@pytest.fixture(scope="module")
def snapshot():
    pool, records = market(1)
    allocator = Allocator(pool)
    allocator.decide_many(records[:333])
    return allocator.snapshot()


def test_a_damaged_snapshot_is_refused(snapshot):
    for place in np.random.default_rng(0).integers(0, len(snapshot), 50):
        flipped = bytearray(snapshot)
        flipped[place] ^= 1
        for damaged in (flipped, snapshot[:place]):
            with pytest.raises(InputError, match="snapshot"):
                Allocator.restore(damaged)


def test_a_snapshot_from_a_later_release_asks_for_an_upgrade(snapshot):
    later = snapshot.replace(b"\n" + struct.pack("<I", FORMAT), b"\n" + struct.pack("<I", FORMAT + 1), 1)
    with pytest.raises(InputError, match="Upgrade"):
        Allocator.restore(later)


def test_a_journal_gives_back_the_last_parts_and_writes_little_more_than_changed():
    rng = np.random.default_rng(0)
    large, parts = rng.random(50_000), {}
    journal, stored, written = Journal(), [], 0
    for step in range(400):
        large[rng.integers(0, len(large), 20)] += 1
        parts = parts | {"large": large.tobytes() + b"x" * (step % 13), f"small{rng.integers(9)}": rng.bytes(3000)}
        parts.pop(f"small{rng.integers(9)}", None)
        restart, entries = journal.record(parts)
        stored = entries if restart else stored + entries
        written += sum(map(len, entries))
        if step % 37 == 0:
            journal = Journal(stored)
            assert journal.parts == parts
        assert sum(map(len, stored)) < 3 * large.nbytes
    assert written < 400 * 10_000


def test_recent_ids_agree_with_a_queue_and_a_set(monkeypatch):
    monkeypatch.setattr(deduplication, "WINDOW", 1200)
    monkeypatch.setattr(deduplication, "PAGE", 100)
    rng = np.random.default_rng(0)
    ids, window = deduplication.Deduplicator(), deque(maxlen=1200)
    for _ in range(80):
        batch = [f"an-id-longer-than-a-word-{n}".encode() for n in rng.integers(0, 2500, rng.integers(1, 300))]
        expected = []
        for name in batch:
            expected.append(name not in window)
            window.extend([name] * expected[-1])
        assert ids.admit(Texts.of(batch)).tolist() == expected
        state = ids.state()
        if rng.random() < 0.3:
            ids = deduplication.Deduplicator()
            ids.load(state)


def test_an_id_is_a_repeat_for_exactly_a_million_ids():
    ids = deduplication.Deduplicator()
    assert ids.admit(Texts.of([b"%d" % n for n in range(1_000_000)])).all()
    assert ids.admit(Texts.of([b"0", b"one more", b"1", b"0"])).tolist() == [False, True, False, True]
