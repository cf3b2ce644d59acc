import itertools
import random
from types import SimpleNamespace

import pytest
from kafka import KafkaProducer, TopicPartition

from allocator.errors import AllocatorError, InputError
from pipelines.kafka.client import ClientError, Problem
from pipelines.kafka.failures import InputLostError
from pipelines.kafka.reader import Reader
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.transactions import TransactionalWriter
from pipelines.kafka.writer import Writer


def numbered(count):
    return [b"%d" % number for number in range(count)]


def fill(settings, topic, values):
    with Writer(settings) as writer:
        writer.send(topic, [(None, value) for value in values])


def read_all(reader):
    return list(reader.read_until(reader.end_offsets()))


def values_of(chunks):
    return [value for chunk in chunks for value in chunk.values]


@pytest.fixture(scope="module")
def gappy_topic(broker, new_topic):
    """Give a topic in which two producers interleaved transactions and aborted some, and what they committed."""
    topic, elsewhere, chance, kept = new_topic(2), new_topic(), random.Random(1), []
    producers = [
        KafkaProducer(bootstrap_servers=broker.address, transactional_id=f"{topic}-{each}", retry_backoff_ms=5)
        for each in "ab"
    ]
    for producer in producers:
        producer.init_transactions()
    for turn in range(6):
        sent = [[], []]
        for producer in producers:
            producer.begin_transaction()
        for index in range(12):
            which, value = index % 2, None if index % 5 == 0 else b"%d/%d" % (turn, index)
            stored = producers[which].send(topic, value, key=b"k", partition=chance.randrange(2)).get(30)
            sent[which].append((stored.partition, stored.offset, value))
        for which, producer in enumerate(producers):
            if (turn + which) % 3:
                producer.commit_transaction()
                kept += sent[which]
            else:
                producer.abort_transaction()
    for producer in producers:
        producer.begin_transaction()  # It can send only once the last one's markers are written.
        producer.send(elsewhere, b"").get(30)
        producer.commit_transaction()
        producer.close()
    return topic, sorted(kept)


@pytest.mark.parametrize(("max_bytes", "limit"), [(1 << 20, 1000), (1, 1000), (1 << 20, 3)])
def test_chunks_chain_over_markers_and_aborted_messages(kafka, gappy_topic, max_bytes, limit):
    topic, kept = gappy_topic
    seen, reached = [], {0: 0, 1: 0}
    with Reader(kafka, topic, max_bytes=max_bytes) as reader:
        while reader.positions != reader.end_offsets():
            chunks = reader.poll(30, limit)
            assert len(values_of(chunks)) <= limit
            for chunk in chunks:
                assert chunk.start == reached[chunk.partition] < chunk.end
                assert all(chunk.start <= offset < chunk.end for offset in chunk.offsets)
                reached[chunk.partition] = chunk.end
                seen += [(chunk.partition, *each) for each in zip(chunk.offsets, chunk.values, strict=True)]
        assert reached == reader.positions == reader.end_offsets()
        assert reader.lag == 0
    assert sorted(seen) == kept


def test_any_range_is_read_again_exactly(kafka, gappy_topic):
    topic, kept = gappy_topic
    chance = random.Random(2)
    for _ in range(15):
        start, end = sorted(chance.sample(range(30), 2))
        with Reader(kafka, topic, {0: start, 1: 2}) as reader:
            chunks = list(reader.read_until({0: end}))
            assert reader.positions == {0: end, 1: 2}
        assert values_of(chunks) == [value for part, offset, value in kept if part == 0 and start <= offset < end]


def test_an_open_transaction_is_not_read_until_it_commits(kafka, new_topic):
    topic = new_topic()
    with TransactionalWriter(kafka, topic) as writer, Reader(kafka, topic) as reader:
        writer.send(topic, [(None, b"a")])
        assert reader.poll(0.1) == []
        writer.commit()
        assert values_of(reader.poll(30)) == [b"a"]


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_topic_that_the_broker_compressed_is_read(kafka, admin, codec):
    topic = f"compressed-{codec}-{kafka.client}"
    admin.create_topics({topic: {"num_partitions": 1, "replication_factor": 1, "configs": {"compression.type": codec}}})
    values = [value * 30 for value in numbered(3000)]
    fill(kafka, topic, values)
    with Reader(kafka, topic, {0: 7}) as reader:
        assert values_of(read_all(reader)) == values[7:]


def test_a_backlog_comes_in_bounded_polls_however_well_it_compresses(kafka, admin):
    topic = f"compressed-backlog-{kafka.client}"
    admin.create_topics(
        {topic: {"num_partitions": 1, "replication_factor": 1, "configs": {"compression.type": "zstd"}}}
    )
    fill(kafka, topic, itertools.repeat(bytes(10_000), 2000))
    with Reader(kafka, topic, max_bytes=1 << 20) as reader:
        assert reader.lag == 2000
        counts = [len(chunk.values) for chunk in read_all(reader)]
    assert sum(counts) == 2000
    assert max(counts) * 10_000 < 2 << 20


def test_a_busy_partition_does_not_starve_the_others(kafka, new_topic):
    topic = new_topic(3)
    with Writer(kafka) as writer:
        writer.send(topic, [(None, bytes(1000))] * 20_000 + [(key, b"v") for key in numbered(30)])
    with Reader(kafka, topic, max_bytes=100_000) as reader:
        while not all(reader.positions.values()):
            assert reader.poll(30)
        assert reader.positions[0] < 10_000
    with Reader(kafka, topic, only=[1]) as reader:
        assert {chunk.partition for chunk in read_all(reader)} == {1}


def test_partitions_that_are_read_in_turns_lose_nothing_while_they_wait(kafka, new_topic):
    topic, keys = new_topic(3), [b"e", b"a", b"f"]
    with Writer(kafka) as writer:
        for turn in range(20):
            writer.send(topic, [(key, b"%0500d" % (100 * turn + number)) for key in keys for number in range(100)])
    with Reader(kafka, topic, max_bytes=20_000) as reader:
        ends, seen = reader.end_offsets(), {0: [], 1: [], 2: []}
        assert ends == dict.fromkeys(seen, 2000)
        for end, partition in itertools.product((1, 700, 701, 2000), seen):
            seen[partition] += map(int, values_of(reader.read_until({partition: end})))
    assert seen == {partition: list(range(2000)) for partition in seen}


def test_latest_skips_what_was_there_but_nothing_in_a_partition_added_later(kafka, new_topic, admin):
    topic = new_topic()
    fill(kafka, topic, [b"old"])
    with Reader(kafka, topic, latest=True) as reader:
        admin.create_partitions({topic: 3})
        while len(admin.describe_topics([topic])[0]["partitions"]) < 3:
            pass
        with Writer(kafka) as writer:
            writer.send(topic, [(key, key) for key in numbered(30)])
        values = []
        while len(values) < 30 and (chunks := reader.poll(30)):
            values += values_of(chunks)
        assert list(reader.positions) == [0, 1, 2]
    assert sorted(values) == sorted(numbered(30))


def test_offsets_that_retention_removed_are_an_error(kafka, new_topic, admin):
    topic = new_topic()
    fill(kafka, topic, numbered(10))
    admin.delete_records({TopicPartition(topic, 0): 6})
    with Reader(kafka, topic, {0: 2}) as reader, pytest.raises(InputLostError, match="2 to 5 were removed"):
        reader.poll(30)
    with Reader(kafka, topic) as reader:
        assert values_of(read_all(reader)) == numbered(10)[6:]


def test_a_topic_shorter_than_what_was_read_is_an_error(kafka, new_topic):
    topic = new_topic()
    fill(kafka, topic, numbered(3))
    with Reader(kafka, topic, {0: 4}) as reader, pytest.raises(InputLostError, match="not reach offset 4"):
        reader.poll(30)
    with Reader(kafka, topic) as reader, pytest.raises(InputLostError, match="not reach offset 4"):
        list(reader.read_until({0: 4}))
    with pytest.raises(InputLostError, match="partition 1"):
        Reader(kafka, topic, {0: 0, 1: 0})


def test_a_recreated_topic_is_an_error_even_when_it_is_longer(kafka, new_topic, admin):
    topic = new_topic()
    with Reader(kafka, topic) as reader:
        admin.delete_topics([topic])
        while not ensure_topic(kafka, topic):
            pass
        fill(kafka, topic, numbered(3))
        with pytest.raises(InputLostError, match="created again"):
            reader.poll(30)
    with pytest.raises(InputLostError, match="created again"):
        Reader(kafka, topic, {0: 0}, topic_id=reader.topic_id)


def test_a_missing_or_misnamed_topic_is_named(kafka):
    with pytest.raises(AllocatorError, match="'absent' does not exist"):
        Reader(kafka, "absent")
    with pytest.raises(InputError, match="cannot name a topic"):
        Reader(kafka, "two words")


def test_a_fetch_that_always_fails_is_reported(kafka, new_topic, monkeypatch):
    with Writer(kafka) as writer:
        writer.send(topic := new_topic(), [(None, b"damaged")])
    failing = itertools.cycle([False, True])

    def fetch(seconds):
        if next(failing):
            raise ClientError(Problem.UNAVAILABLE, "corrupt message")
        return []

    consumer = SimpleNamespace(fetch=fetch, pause=len)
    with Reader(kafka, topic, patience=2) as reader, pytest.raises(AllocatorError, match="corrupt message"):
        monkeypatch.setattr(reader, "_assigned_consumer", lambda: consumer)
        reader.poll(60)
