"""A slow pool waits alone, and nothing that a stream sends or stores depends on which pools were slow."""

from threading import Event, Timer

import pytest

from allocator.policies.adaptive.policy import Adaptive
from pipelines.embedded import late_pools, stream_engine
from pipelines.kafka.offset_metadata import group_progress, with_metadata
from tests.markets import decided, market

(SLOW, SLOW_LOG), (QUIET, QUIET_LOG) = market(0, 200, "slow"), market(1, 200, "quiet")
LOG = [record for turn in zip(SLOW_LOG, QUIET_LOG, strict=True) for record in turn]


@pytest.fixture
def solved(monkeypatch):
    """Give an event, and make the LPs of every pool but the quiet one last until it is set."""
    decided(SLOW, SLOW_LOG)  # A kernel's first call would make any pool late.
    event, estimate = Event(), Adaptive.estimate

    def slowly(policy, sample):
        assert sample.pool == "quiet" or event.wait(60)
        return estimate(policy, sample)

    monkeypatch.setattr(Adaptive, "estimate", slowly)
    yield event
    event.set()


def push_until_answered(stream, records, count):
    """Push in small rounds, and go on until the quiet pool has so many answers."""
    for first in range(0, len(records), 50):
        stream.push(records[first : first + 50], None)
    while len(stream.answers_of(QUIET)) < count:
        stream.push([], None)


def test_the_others_go_on_while_a_pool_waits_and_all_get_the_answers_of_a_replay(start, solved):
    stream = start(SLOW, QUIET)
    push_until_answered(stream, LOG, 200)
    assert stream.answers_of(QUIET) == decided(QUIET, QUIET_LOG)
    assert list(stream.waiting.values()) == [200 - len(stream.answers_of(SLOW))] != [0]
    solved.set()
    while stream.waiting:
        stream.push([], None)
    assert stream.answers_of(SLOW) == decided(SLOW, SLOW_LOG)


@pytest.mark.parametrize("size", [33, 400])
def test_a_recovery_in_other_rounds_finds_the_digest_and_then_sends_just_what_waited(start, solved, size):
    killed = start(SLOW, QUIET)
    killed.push(LOG[:20], {})
    push_until_answered(killed, LOG[20:], 200)
    group = group_progress(with_metadata({0: 400, 1: 0}, {}, killed.processor.totals.digest, killed.waiting))
    solved.set()

    stream = start(SLOW, QUIET)
    for first in range(0, len(LOG), size):
        stream.push(LOG[first : first + size], group.waiting)
    assert (stream.processor.totals.digest, stream.waiting) == (group.digest, group.waiting)
    stream.answers.clear()
    stream.push([], {})
    assert killed.answers_of(SLOW) + stream.answers == decided(SLOW, SLOW_LOG)


def test_all_wait_once_too_much_has_been_read_behind_a_late_pool(start, solved, monkeypatch):
    stream = start(SLOW, QUIET)
    push_until_answered(stream, LOG[:300], 150)
    assert stream.waiting
    monkeypatch.setattr(stream_engine, "MOST_BYTES_WHILE_LATE", 1000)
    Timer(0.1, solved.set).start()
    stream.push(LOG[300:], None)
    assert (stream.waiting, len(stream.answers)) == ({}, 400)


def test_no_more_than_a_few_pools_are_late_at_once(start, solved, monkeypatch):
    monkeypatch.setattr(late_pools, "MOST_LATE", 1)
    other, log = market(2, 200, "other")
    stream = start(SLOW, other)
    Timer(0.2, solved.set).start()
    stream.push(SLOW_LOG + log, None)
    assert len(stream.waiting) <= 1
    stream.push([], {})
    assert stream.answers_of(other) == decided(other, log)


def test_an_error_on_a_pools_thread_reaches_the_loop():
    def fail(block):
        raise MemoryError

    pools = late_pools.LatePools(fail)
    pools.add([late_pools.Block("pool", [], {}, None, None)])
    with pytest.raises(MemoryError):
        pools.decide_promptly(60)
