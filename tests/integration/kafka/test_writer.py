import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import pytest
from kafka import KafkaProducer, TopicPartition

from allocator.errors import AllocatorError
from pipelines.kafka import transactions
from pipelines.kafka.admin import Admin
from pipelines.kafka.client import Committed
from pipelines.kafka.failures import FencedError, RetryableError
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.transactions import TransactionalWriter
from pipelines.kafka.writer import Writer
from services.kafka import Broker


def pairs(records):
    return [(record.key, record.value) for record in records]


@pytest.fixture
def narrow_topic(admin, new_topic):
    topic, configs = f"{new_topic()}-narrow", {"max.message.bytes": "2000"}
    admin.create_topics({topic: {"num_partitions": 1, "replication_factor": 1, "configs": configs}})
    return topic


def test_each_key_keeps_its_order_in_the_usual_partition(broker, kafka, new_topic, read_committed):
    topic, keys = new_topic(3), [b"pool-%d" % number for number in range(7)]
    messages = [(keys[number % 7], b"%0500d" % number) for number in range(10_000)]
    with Writer(kafka) as writer:
        writer.send(topic, iter(messages))
    records = read_committed(topic)
    with KafkaProducer(bootstrap_servers=broker.address) as producer:
        usual = {key: producer.send(topic, b"", key=key).get(30).partition for key in keys}
    assert pairs(records) == sorted(messages, key=lambda message: usual[message[0]])
    assert all(record.partition == usual[record.key] for record in records)


def test_a_topic_is_created_once_and_takes_messages_over_a_mebibyte(kafka):
    topic = f"roomy-{kafka.client}"
    assert [ensure_topic(kafka, topic), ensure_topic(kafka, topic, 5)] == [True, False]
    values = [b"before", bytes(3 << 20), b"", b"after"]
    with Writer(kafka) as writer:
        writer.send(topic, [(None, value) for value in values])
    with Reader(kafka, topic) as reader:
        assert [value for chunk in reader.read_until({0: 4}) for value in chunk.values] == values


def test_batches_and_messages_shrink_to_a_topics_limit(kafka, narrow_topic, read_committed):
    small = [(b"k", b"%0300d" % number) for number in range(20)]
    with Writer(kafka) as writer:
        writer.send(narrow_topic, [*small, (b"k", bytes(6000)), *small], lambda value: value[: len(value) // 2])
    assert pairs(read_committed(narrow_topic)) == [*small, (b"k", bytes(1500)), *small]


def test_a_refused_message_fails_its_whole_transaction(kafka, narrow_topic, read_committed):
    with TransactionalWriter(kafka, narrow_topic) as writer:
        with pytest.raises(AllocatorError, match=r"5,000 bytes.*max\.message\.bytes"):
            writer.send(narrow_topic, [(None, b"fits"), (None, bytes(5000))])
        with pytest.raises(AllocatorError, match="too large"):
            writer.commit()
    assert read_committed(narrow_topic) == []


def test_messages_and_offsets_commit_together(kafka, new_topic, read_committed, admin):
    source, first, second = new_topic(3), new_topic(), new_topic()
    with TransactionalWriter(kafka, source) as writer:
        assert writer.committed(source) == {}
        writer.commit()
        for turn in range(1, 4):
            writer.send(first, [(b"k", b"%d" % turn)])
            writer.send(second, [(None, b"%d" % -turn)])
            writer.commit(source, {0: Committed(turn, f"turn {turn}"), 2: Committed(10 * turn, f"turn {turn}")})
        writer.send(first, [(b"k", b"never committed")])
    with TransactionalWriter(kafka, source) as writer:
        assert writer.committed(source) == {0: (3, "turn 3"), 2: (30, "turn 3")}
    assert [record.value for record in read_committed(first)] == [b"1", b"2", b"3"]
    assert [record.value for record in read_committed(second)] == [b"-1", b"-2", b"-3"]
    assert admin.list_group_offsets(source)[source][TopicPartition(source, 2)].offset == 30


@pytest.mark.parametrize("midway", [False, True])
@pytest.mark.parametrize("step", ["send", "commit"])
def test_a_second_copy_fences_the_first(kafka, new_topic, read_committed, midway, step):
    topic = new_topic()
    with TransactionalWriter(kafka, topic) as old:
        if midway:
            old.send(topic, [(None, b"old")])
        with TransactionalWriter(kafka, topic) as new:
            with pytest.raises(FencedError, match=f"Another copy with group '{topic}' has taken over"):
                old.send(topic, [(None, b"old")]) if step == "send" else old.commit(topic, {0: Committed(9)})
            assert new.committed(topic) == {}
            new.send(topic, [(None, b"new")])
            new.commit()
    assert pairs(read_committed(topic, at_least=1)) == [(None, b"new")]


def test_a_transaction_that_timed_out_is_not_taken_for_a_second_copy(kafka, new_topic, monkeypatch):
    monkeypatch.setattr(transactions, "_TRANSACTION_SECONDS", 1.5)
    topic = new_topic()
    with (
        TransactionalWriter(kafka, topic) as writer,
        Reader(kafka, topic) as reader,
        pytest.raises(RetryableError, match=r"aborted a transaction|no longer knows"),
    ):
        writer.send(topic, [(None, b"slow")])  # On a busy machine, this is already too late.
        assert [chunk.values for chunk in reader.poll(120)] == [[]]
        writer.commit()


def test_each_client_reads_the_offset_metadata_that_either_commits(kafka, new_topic):
    # Whether a client reads past the text's end depends on its length.
    topic, offsets = new_topic(24), {each: Committed(3, f'{{"a":"{"x" * 3 * each}"}}') for each in range(24)}
    with TransactionalWriter(kafka, topic) as writer:
        writer.commit(topic, offsets)
    for client in ("kafka-python", "confluent-kafka"):
        with TransactionalWriter(replace(kafka, client=client), topic) as writer:
            assert writer.committed(topic) == offsets


def test_a_commit_past_its_deadline_ends_the_writer_and_repeats_nothing(broker, kafka, new_topic, read_committed):
    topic = new_topic()
    with TransactionalWriter(kafka, topic, patience=2) as writer:
        writer.send(topic, [(None, b"a")])
        with broker.frozen(), pytest.raises(RetryableError, match="unavailable"):
            writer.commit(topic, {0: Committed(1)})
        with pytest.raises(RetryableError):
            writer.send(topic, [(None, b"never")])
    # The commit that was given up may have taken effect. The next writer's offsets say which it was.
    with TransactionalWriter(kafka, topic) as writer:
        if not writer.committed(topic):
            writer.send(topic, [(None, b"a")])
            writer.commit(topic, {0: Committed(1)})
    assert pairs(read_committed(topic, at_least=1)) == [(None, b"a")]


@pytest.fixture(scope="module")
def small_broker():
    """The shared broker has hundreds of topics by now, and recovering those after a crash can outlast a transaction."""
    with Broker() as broker:
        yield broker


def test_clients_go_on_through_a_crash_of_the_broker_or_give_up_retryably(small_broker, kafka_client):
    broker, kafka, topic = small_broker, KafkaSettings(small_broker.address, client=kafka_client), kafka_client
    ensure_topic(kafka, topic)
    with (
        TransactionalWriter(kafka, topic, patience=120) as writer,
        Reader(kafka, topic, patience=120) as reader,
        Writer(kafka, patience=2) as hasty_writer,
        Reader(kafka, topic, patience=2) as hasty_reader,
    ):
        writer.commit(topic, {0: Committed(0)})  # The client now remembers the group's coordinator.
        writer.send(topic, [(None, b"before")])
        broker.kill()
        starting = threading.Thread(target=broker.start)
        try:
            assert reader.poll(0.1) == []
            with pytest.raises(RetryableError, match="unavailable"):
                hasty_writer.send(topic, [(None, b"lost")])
            with pytest.raises(RetryableError, match="unavailable"):
                hasty_reader.poll(30)
            starting.start()
            writer.send(topic, [(None, b"after")])
            writer.commit(topic, {0: Committed(1)})
        finally:
            starting.join() if starting.ident else broker.start()
        assert [value for chunk in reader.poll(30) for value in chunk.values] == [b"before", b"after"]


def test_stable_offsets_wait_for_a_transaction_and_others_do_not(kafka, new_topic):
    topic = new_topic()
    with TransactionalWriter(kafka, topic) as writer, Admin(kafka) as admin, ThreadPoolExecutor(1) as thread:
        writer.commit(topic, {0: Committed(1)})
        assert writer.committed(topic) == {0: Committed(1)}
        writer.add_offsets(topic, {0: Committed(2)})
        writer.send(topic, [(None, b"the offsets go with this")])
        assert admin.committed(topic, topic) == {0: Committed(1)}
        stable = thread.submit(writer.committed, topic)
        assert not wait([stable], 2).done
        writer.commit()
        assert stable.result() == {0: Committed(2)}
