import numpy as np

from allocator.state.journal import Journal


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
