"""The cluster's own steps, given what a shuffle or a restore may do to them. Kafka is real."""

import json
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from allocator import Allocator
from allocator.decision.decider import Decider
from allocator.engine import Engine
from allocator.errors import InputError
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from allocator.sequencing.stages import Sample
from allocator.state.packing import pack
from pipelines.kafka import client_cache, source
from pipelines.kafka.failures import FencedError
from pipelines.kafka.job_offsets import refuse_a_clusters_group
from pipelines.kafka.sink import OrderedAssignments, PoolWriter
from pipelines.kafka.stream_config import StreamConfig
from pipelines.kafka.writer import Writer
from pipelines.transforms import background_estimate
from pipelines.transforms.decide import OrderedDecider
from pipelines.transforms.elements import DeciderInput, Instructions, PoolBlock
from pipelines.transforms.order import InOrder, Span
from pipelines.transforms.routing import Contents, Gaps
from pipelines.transforms.sequence import OrderedSequencer
from tests.markets import market


@pytest.fixture
def job(kafka_settings, new_topic):
    pool = market(1, 300)[0]
    return StreamConfig(
        {pool.name: pool}, kafka_settings, topic := new_topic(3), new_topic(), new_topic(), f"of-{topic}"
    )


def blocks_of(pool, records):
    return [block for decoded in decode_any(records, Decoder.for_pools({pool.name: pool})) for block in decoded.blocks]


def runs_of(pool, records, size, explain=False):
    engine, answers = Engine.start(pool, explain=explain), OrderedAssignments()
    parts = (
        block for start in range(0, len(records), size) for block in blocks_of(pool, records[start : start + size])
    )
    decided = [block for part in parts for block in engine.push(part).assignments]
    return [run for block in reversed(decided) for run in answers.push(block)]


def publish(job, runs):
    writer = PoolWriter(job, "market")
    for run in runs:
        writer.publish(run)
    return writer


def test_answers_that_come_again_in_other_blocks_are_written_once(job, read_committed):
    pool, records = market(1, 300)
    zombie = publish(job, runs_of(pool, records[:130], 50, explain=True))
    publish(job, runs_of(pool, records[:290], 70)).close()
    with pytest.raises(FencedError):
        for run in runs_of(pool, records, 300):
            zombie.publish(run)
    zombie.close()
    publish(job, runs_of(pool, records, 41)).close()
    written = [json.loads(each.value) for each in read_committed(job.output, 300)]
    expected = Allocator(pool).decide_many(records)
    assert [(each["id"], each["seq"], each["channel"]) for each in written] == [
        (a.id, a.seq, a.channel) for a in expected
    ]


@pytest.mark.parametrize("size", [100, 300])
def test_a_job_that_would_answer_differently_writes_nothing(job, read_committed, size):
    pool, records = market(1, 300)
    publish(job, runs_of(pool, records[:200], 50)).close()
    with pytest.raises(InputError, match="first 200 answers"):
        publish(job, runs_of(pool, records[::-1], size))
    assert len(read_committed(job.output, 200)) == 200


def test_a_restored_decider_does_not_start_again(monkeypatch):
    pool, first = market(1, 1)[0], DeciderInput(Instructions(0, 0))
    decider = OrderedDecider(pool, False, None)
    assert not list(decider.push(first))
    monkeypatch.setattr(Decider, "start", None)
    restored = OrderedDecider(pool, False, None)
    restored.load(decider.state())
    assert not list(restored.push(first))
    assert restored.state() == decider.state()


def test_saved_state_refuses_other_contracts():
    pool = market(1, 1)[0]
    saved = OrderedSequencer(pool, 0).state()
    OrderedSequencer(replace(pool, distribution="moved.jsonl"), 3).load(saved)
    with pytest.raises(InputError, match="other contracts"):
        OrderedSequencer(replace(pool, requests=2), 0).load(saved)


@pytest.mark.parametrize("seed", range(3))
def test_a_pool_gets_its_spans_in_order_without_hearing_of_all_others(seed):
    rng = np.random.default_rng(seed)
    spans = [
        Contents(Span("0", start, start + 5), [f"pool {n}" for n in rng.choice(40, rng.integers(3), replace=False)])
        for start in range(0, 500, 5)
    ]
    gaps, pieces = Gaps(), [(pool, each.span, each.span) for each in spans for pool in each.pools]
    own = len(pieces)
    for place in rng.permutation(len(spans)):
        saved, gaps = gaps.state(), Gaps()
        gaps.load(saved)
        pieces += [(pool, span, None) for pool, span in gaps.push(spans[place])]
    assert len(pieces) <= 2 * own
    for pool in {pool for pool, _, _ in pieces}:
        waiting, taken = InOrder(object), []
        for place in rng.permutation(len(pieces)):
            if pieces[place][0] == pool:
                waiting.add(*pieces[place][1:])
                taken += [due[0] for due in iter(lambda waiting=waiting: waiting.pop("0"), None) if due[0]]
        assert taken == [each.span for each in spans if pool in each.pools]


def poll(job, lane, offsets):
    """One turn, as a runner gives it: the feeds, and the restriction that is left."""
    tracker, left = source.OffsetsTracker(offsets), []
    tracker.defer_remainder = lambda _: left.append(tracker.try_split(0)[1])
    feeds = [each.value for each in source._Poll(job).process(lane, tracker)]
    tracker.check_done()
    return feeds, left[0]


def test_the_source_goes_back_to_a_restored_restriction_and_finds_added_partitions(job):
    with Writer(job.kafka) as writer:
        writer.send(job.input, [(b"%d" % n, b"%d" % n) for n in range(60)])
    lane = json.dumps({"first": 0, "step": 1, "origin": {0: 2}, "topic_id": None}).encode()

    def read_all():
        offsets, feeds = source._Restrictions().initial_restriction(lane), []
        while sum(json.loads(offsets).values()) < 60:
            more, offsets = poll(job, lane, offsets)
            feeds += more
        return sorted(feeds, key=lambda feed: feed.span)

    for feeds in (read_all(), read_all()):
        assert [feed.span[:2] for feed in feeds] == [("0", 0), ("1", 0), ("2", 0)]
        assert sum(len(feed.chunk.records) for feed in feeds) == 58
    with pytest.raises(InputError, match="belongs to a stream on a cluster"):
        refuse_a_clusters_group(job)


class Bag(list):
    add, read = list.append, list.copy


def test_a_slow_lp_ends_its_bundle_at_once_and_is_solved_again_after_a_restore(monkeypatch):
    pool, records = market(1, 800)
    results = OrderedSequencer(pool, 0).push(PoolBlock(blocks_of(pool, records)[0], None, 0, None, False))
    slow, quick, *_ = (each for each in results if isinstance(each, Sample))
    released, solve = threading.Event(), background_estimate.estimate_stage
    monkeypatch.setattr(
        background_estimate,
        "estimate_stage",
        lambda policy, sample: (sample.stage or released.wait(600)) and solve(policy, sample),
    )
    step, timers = background_estimate.Solve({pool.name: pool}), []
    slow_state, quick_state = ((Bag(), Bag(), SimpleNamespace(set=timers.append)) for _ in range(2))

    def looked_for(state, found=()):
        while not (found := list(found) or list(step.look(*state))):
            released.wait(0.01)
        return [estimate.stage for estimate in found]

    assert not list(step.process(("slow", pack(slow)), *slow_state))
    assert timers
    assert looked_for(quick_state, step.process(("quick", pack(quick)), *quick_state)) == [1]
    background_estimate._BEGUN.clear()
    released.set()
    assert looked_for(slow_state) == [0]
    assert slow_state[:2] == quick_state[:2] == ([], [])


def test_a_worker_closes_failed_clients_and_keeps_only_so_many(monkeypatch):
    monkeypatch.setattr(client_cache, "MOST_KEPT", 2)
    kept, closed = client_cache.Clients(), []

    def borrow(name):
        return kept.borrowed(name, lambda: SimpleNamespace(close=lambda: closed.append(name)))

    for name in "abac":
        with borrow(name):
            pass
    with pytest.raises(OSError), borrow("a"):
        raise OSError
    assert closed == ["b", "a"]
