"""Copy a topic in transactions with a client's public classes and nothing else, as a yardstick for the stream."""

import time
from contextlib import closing

import confluent_kafka
import kafka

from pipelines.kafka.topics import ensure_topic
from testkit.stream_workload import PARTITIONS, Workload

# This is about as many messages as a full round of the stream holds.
_MESSAGES_PER_TRANSACTION = 10_000
_BATCH_BYTES = 512 << 10


def copy_rate(workload: Workload) -> float:
    """Return how many messages a second the workload's client copies, once it has started."""
    target = workload.output("copy")
    ensure_topic(workload.kafka, target)
    copy = _with_kafka_python if workload.kafka.client == "kafka-python" else _with_confluent_kafka
    return workload.requests / copy(workload, target)


def copy_at_once(workload: Workload, target: str) -> None:
    """Copy with confluent-kafka until this process is killed, and commit whatever has arrived without waiting."""
    ensure_topic(workload.kafka, target)
    _with_confluent_kafka(workload, target, live=True)


def _with_kafka_python(workload: Workload, target: str) -> float:
    brokers = workload.kafka.brokers
    reading = {"isolation_level": "read_committed", "enable_auto_commit": False, "metrics_enabled": False}
    writing = {"batch_size": _BATCH_BYTES, "linger_ms": 20, "retry_backoff_ms": 2, "metrics_enabled": False}
    with (
        closing(kafka.KafkaConsumer(bootstrap_servers=brokers, **reading)) as consumer,
        closing(kafka.KafkaProducer(bootstrap_servers=brokers, transactional_id=target, **writing)) as producer,
    ):
        partitions = [kafka.TopicPartition(workload.input, each) for each in range(PARTITIONS)]
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        producer.init_transactions()
        producer.partitions_for(target)
        began, copied = time.monotonic(), 0
        while copied < workload.requests:
            producer.begin_transaction()
            for records in consumer.poll(1000, _MESSAGES_PER_TRANSACTION).values():
                for record in records:
                    producer.send(target, record.value, record.key)
                copied += len(records)
            offsets = {each: kafka.OffsetAndMetadata(consumer.position(each), "", -1) for each in partitions}
            producer.send_offsets_to_transaction(offsets, target)
            producer.commit_transaction()
        return time.monotonic() - began


def _with_confluent_kafka(workload: Workload, target: str, live: bool = False) -> float:
    brokers = {"bootstrap.servers": workload.kafka.brokers, "log_level": 0, "socket.nagle.disable": True}
    reading = {"group.id": target, "enable.auto.commit": False, "fetch.queue.backoff.ms": 5}
    producer = confluent_kafka.Producer(brokers | {"transactional.id": target, "retry.backoff.ms": 2})
    producer.init_transactions()
    producer.list_topics(target)
    with closing(confluent_kafka.Consumer(brokers | reading)) as consumer:
        partitions = [confluent_kafka.TopicPartition(workload.input, each, 0) for each in range(PARTITIONS)]
        consumer.assign(partitions)
        if live:
            consumer.committed(partitions)  # This finds the group's coordinator, which a new broker has yet to start.
            print("Ready", flush=True)
        began, copied = time.monotonic(), 0
        while live or copied < workload.requests:
            if live:
                messages = consumer.consume(_MESSAGES_PER_TRANSACTION, 0) or consumer.consume(1, 60)
            else:
                messages = consumer.consume(min(_MESSAGES_PER_TRANSACTION, workload.requests - copied), 1)
            producer.begin_transaction()
            for message in messages:
                producer.produce(target, message.value(), message.key())
            copied += len(messages)
            producer.send_offsets_to_transaction(consumer.position(partitions), consumer.consumer_group_metadata())
            producer.commit_transaction()
        return time.monotonic() - began
